"""The mass of a normal box by separation of variables (Genz 1992) with an exponential tilt (Botev 2017).

Every term is positive, so the relative error stays small however far out the box lies.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rootmix_jax.kernels import loops
from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.kernels.regions.interval import FAR, normal_cdf, standard_mass
from rootmix_jax.kernels.regions.plackett import Box

_NEWTON_STEPS = 20
_SHARPNESS = 1.5


def tilted_mass(box: Box) -> Float[Array, ""]:
    """The mass of one box of three or more axes."""
    dimension, dtype = len(box.lower), box.lower.dtype
    # The tightest axes go first. An unbounded one goes last, where it contributes a factor of exactly one.
    order = jnp.argsort(jnp.minimum(box.upper, -box.lower) + 1e-3 * (box.upper - box.lower))
    identity = jnp.eye(dimension, dtype=dtype)
    jitter = dimension * jnp.finfo(dtype).eps
    factor = jnp.linalg.cholesky(box.correlation[order[:, None], order] + jitter * identity)
    pivots = jnp.diagonal(factor)
    factor, lower, upper = factor / pivots[:, None], box.lower[order] / pivots, box.upper[order] / pivots
    nodes, weights = (jnp.asarray(v, dtype) for v in _unit_cube_rule(dimension - 1))

    def next_axis(state: tuple[Array, Array], axis: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (weights, shifts), (index, low, high, tilt, column, u) = state, axis
        draws, ratios = _draw(low - shifts[index], high - shifts[index], tilt, u)
        return (weights * ratios, shifts + column[:, None] * draws), None

    axes = (jnp.arange(dimension), lower, upper, _tilts(*lax.stop_gradient((factor, lower, upper))), factor.T)
    start = weights, jnp.zeros((dimension, len(weights)), dtype)
    (weights, shifts), _ = loops.scan(next_axis, start, (*(v[:-1] for v in axes), nodes))
    return jnp.sum(weights * standard_mass(lower[-1] - shifts[-1], upper[-1] - shifts[-1]))


def _draw(low: Array, high: Array, tilt: Array, u: Array) -> tuple[Array, Array]:
    """Quantiles `u` of N(tilt, 1) cut to [low, high], and the ratio of φ to that density."""
    precision = jnp.finfo(low.dtype)
    # Far out the cut density is exponential, and a narrower normal has the same rate without underflow.
    limit = 15.0 if precision.bits > 32 else 6.0
    gap = jnp.clip(tilt, low, high) - tilt
    std = limit / jnp.maximum(jnp.abs(gap), limit)
    centre = tilt + gap * (1 - std**2)
    low, high = (jnp.clip((bound - centre) / std, -FAR, FAR) for bound in (low, high))
    ends = jnp.stack([low, -high])
    tails = normal_cdf(jnp.where(ends < 0, ends, -ends))
    below, above = jnp.where(ends < 0, tails, 1 - tails)
    mass = jnp.where(low >= 0, tails[0] - above, jnp.where(high <= 0, tails[1], 1 - above) - below)
    below, above = below + u * mass, above + (1 - u) * mass
    z = ndtri(jnp.maximum(jnp.where(below < above, below, above), precision.tiny**0.4))
    z = jnp.where(below < above, z, -z)
    draws = centre + std * z
    return draws, std * mass * jnp.exp(0.5 * (z - draws) * (z + draws))


def _tilts(factor: Float[Array, "D D"], lower: Array, upper: Array) -> Float[Array, " D"]:
    """Botev's minimax tilt, with a softplus for the mean of a cut normal. No tilt changes the integral."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    coupling = factor @ factor.T - identity

    def cut_means(shifts: Array) -> Array:
        ends = jax.nn.softplus(_SHARPNESS * jnp.stack([lower - shifts, shifts - upper]))
        return (ends[0] - ends[1]) / _SHARPNESS

    def newton_step(_: int, shifts: Array) -> Array:
        means, slopes = jax.jvp(cut_means, (shifts,), (jnp.ones_like(shifts),))
        return shifts - jnp.linalg.solve(identity - coupling * slopes, shifts - coupling @ means)

    shifts = loops.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.zeros_like(lower))
    tilts = cut_means(shifts) @ (factor - identity)
    return jnp.where(jnp.isfinite(tilts), tilts, 0)


@functools.cache
def _unit_cube_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension == 2:
        t, weights = unit_rule(24)
        # The substitution flattens the ends, where the normal quantile function is singular.
        nodes, weights = t**2 * (3 - 2 * t), 6 * t * (1 - t) * weights
        index = np.indices((len(t), len(t))).reshape(2, -1)
        return nodes[index], weights[index].prod(0)
    from scipy.stats import qmc  # Slow to import, and needed only here.

    count = 2048 if dimension < 5 else 8192
    return qmc.Sobol(dimension, scramble=False).random(count).T + 0.5 / count, np.full(count, 1 / count)
