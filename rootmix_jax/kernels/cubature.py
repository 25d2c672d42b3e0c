"""Deterministic rules for expectations under a standard normal density."""

import functools
import math

import numpy as np

from rootmix_jax.inputs import MAX_DIMENSION, as_count

Cubature = tuple[np.ndarray, np.ndarray]

# Gauss-Hermite nodes on each axis, plain and refined.
_HERMITE_NODES = {3: (16, 25), 4: (8, 12), 5: (5, 7), 6: (4, 5)}
# Primitive polynomials over GF(2) by degree m, as bits. They give rules of degree 5 up to 2ᵐ dimensions.
_FIELD_MODULI = {3: 0b1011, 4: 0b10011, 5: 0b100101, 6: 0b1000011}


@functools.cache
def standard_normal_rule(dimension: int, refined: bool = False) -> Cubature:
    """Nodes `(K, D)` and weights `(K,)`, read-only, with Σ wₖ g(xₖ) ≈ E[g(x)] for x ~ N(0, I).

    Weights are positive and nodes come in pairs ±x. `refined` gives three to five times as many nodes,
    in other places, so that the difference between the two estimates the error of the plain rule.

    Largest measured errors of the plain rule, for a function of one axis (relative for exp):

    | D | nodes | rule | exp x, cos x | cos 3x | max(x − k, 0) |
    |---|---|---|---|---|---|
    | 1 | 320 | stretched trapezoid | 1e-15 | 1e-15 | 2e-5 |
    | 2 | 3892 | turned square grid | 1e-14 | 1e-15 | 2e-5 |
    | 3 | 4096 | Gauss-Hermite, degree 31 | 1e-14 | 5e-13 | 1e-3 |
    | 4 | 4096 | Gauss-Hermite, degree 15 | 5e-10 | 2e-3 | 3e-3 |
    | 5 | 3125 | Gauss-Hermite, degree 9 | 2e-6 | 8e-3 | 5e-3 |
    | 6 | 4096 | Gauss-Hermite, degree 7 | 7e-5 | 2e-2 | 1e-2 |
    | 7 to 32 | up to 4224 | spherical-radial, degree 5 | 2e-3 | 7e-2 | 7e-3 |
    | 33 to 64 | up to 16640 | spherical-radial, degree 5 | 4e-4 | 1e-2 | 1e-3 |
    | 65 to 256 | up to 4096 | spherical-radial, degree 3 | 2e-2 | 3e-2 | 7e-3 |

    The last three rows are from D = 7, 8, 16, 32; 64; and 65, 256. A jump costs far more than a kink.

    >>> nodes, weights = standard_normal_rule(2)
    >>> round(float(weights @ nodes[:, 0] ** 4), 10)
    3.0
    """
    dimension = as_count(dimension, "dimension", limit=MAX_DIMENSION)
    # NumPy keeps this generator's stream fixed across versions.
    random = np.random.RandomState(int(refined))
    if dimension == 1:
        nodes, weights = _stretched_trapezoid(1000 if refined else 320)
    elif dimension == 2:
        nodes, weights = _tilted_trapezoid(*((0.15, 10.0, 0.2) if refined else (0.27, 9.5, 0.55)))
    elif dimension in _HERMITE_NODES:
        rule = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[dimension][bool(refined)])
        nodes, weights = _product(*rule, dimension)
        nodes = nodes @ _rotation(dimension, random)
    else:
        nodes, weights = _spherical_radial(dimension, refined, random)
    weights = weights / weights.sum()
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights


@functools.cache
def narrow_rule() -> Cubature:
    """In two dimensions, of degree 7. It is for a function that is smooth across the whole Gaussian."""
    nodes, weights = _product(*np.polynomial.hermite_e.hermegauss(4), 2)
    return nodes, weights / weights.sum()


def _stretched_trapezoid(count: int) -> Cubature:
    """Even steps in t with x = 1.5 sinh t: finest at the centre, where a kink costs most."""
    t = np.linspace(-1, 1, count) * np.arcsinh(13 / 1.5)
    x = 1.5 * np.sinh(t)
    return x[:, None], np.cosh(t) * np.exp(-x * x / 2)


def _tilted_trapezoid(step: float, radius: float, angle: float) -> Cubature:
    """A square grid within a disc, turned so that no row runs along a kink on an axis or a diagonal."""
    half = math.ceil(radius / step)
    x = step * (np.arange(-half, half) + 0.5)
    nodes, weights = _product(x, np.exp(-x * x / 2), 2)
    kept = np.hypot(*nodes.T) <= radius
    cos, sin = math.cos(angle), math.sin(angle)
    return nodes[kept] @ np.array([[cos, sin], [-sin, cos]]), weights[kept]


def _product(nodes: np.ndarray, weights: np.ndarray, dimension: int) -> Cubature:
    index = np.indices((len(nodes),) * dimension).reshape(dimension, -1).T
    return nodes[index], weights[index].prod(1)


def _rotation(dimension: int, random: np.random.RandomState) -> np.ndarray:
    """A generic rotation. It keeps a rule's degree, and gives each axis many distinct coordinates."""
    q, r = np.linalg.qr(random.standard_normal((dimension, dimension)))
    return q * np.sign(np.diagonal(r))


def _spherical_radial(dimension: int, refined: bool, random: np.random.RandomState) -> Cubature:
    """Gauss-Laguerre shells, each with turned copies of one rule on the sphere (Genz and Monahan 1999)."""
    from scipy.special import roots_genlaguerre

    directions, shares = _sphere_rule(dimension)
    shells = 4 if 4 * len(shares) <= 4096 else 2
    copies = max(1, 4096 // (shells * len(shares)))
    if refined:
        shells, copies = shells + 1, 3 * copies
    half_squares, masses = (np.repeat(v, copies) for v in roots_genlaguerre(shells, dimension / 2 - 1))
    nodes = [radius * directions @ _rotation(dimension, random) for radius in np.sqrt(2 * half_squares)]
    return np.concatenate(nodes), np.outer(masses, shares).ravel()


def _sphere_rule(dimension: int) -> Cubature:
    """The 2D ends of the axes (degree 3), and where affordable corners of the cube (degree 5)."""
    axes = np.concatenate([np.eye(dimension), -np.eye(dimension)])
    if dimension > 2 ** max(_FIELD_MODULI):
        return axes, np.ones(len(axes))
    corners = _five_wise_independent_signs(dimension) / math.sqrt(dimension)
    shares = [np.full(len(axes), 2 / len(axes)), np.full(len(corners), dimension / len(corners))]
    return np.concatenate([axes, corners]), np.concatenate(shares)


def _five_wise_independent_signs(dimension: int) -> np.ndarray:
    """At most 8 D² rows of ±1 with the moments of all 2ᴰ up to degree 5: the dual of a BCH code."""
    bits = (dimension - 1).bit_length()
    powers = [1]
    while len(powers) < 2**bits - 1:
        doubled = 2 * powers[-1]
        powers.append(doubled ^ _FIELD_MODULI[bits] if doubled >> bits else doubled)
    columns = [0] + [power << bits | powers[3 * i % len(powers)] for i, power in enumerate(powers)]
    overlaps = np.arange(4**bits)[:, None] & np.array(columns[:dimension])
    signs = 1.0 - 2 * (sum(overlaps >> bit for bit in range(2 * bits)) & 1)
    return np.concatenate([signs, -signs])
