"""The mass of normal densities inside and outside intervals and boxes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.kernels.regions.bivariate import rectangle_mass
from rootmix_jax.kernels.regions.interval import (
    FAR,
    interval_mass,
    interval_outside,
    normal_cdf,
    standard_bounds,
    standard_mass,
    standard_outside,
)
from rootmix_jax.kernels.regions.plackett import (
    Box,
    BoxRule,
    correlation_integral,
    mass_tangent,
    plackett_mass,
)
from rootmix_jax.kernels.regions.tilted import tilted_mass

__all__ = ["MAX_BOX_DIMENSION", "box_mass", "box_outside", "interval_mass", "interval_outside", "normal_cdf"]

MAX_BOX_DIMENSION = 16

# For each dimension that Plackett's integral serves: its nodes, and the ratio of the mass to the size of
# the terms below which cancellation leaves too few digits.
_PLACKETT = {3: (48, 1e-6), 4: (24, 1e-4), 5: (16, 1e-3)}


def box_mass(
    means: Float[Array, "L D"], covariances: Float[Array, "L D D"], lower: ArrayLike, upper: ArrayLike
) -> Float[Array, " L"]:
    """P(lower ≤ x ≤ upper) under each of L normal densities, by a deterministic and differentiable rule.

    Bounds have shape `(D,)` and may be infinite. Largest errors measured in float64, with correlations
    up to ±0.999 and masses down to 1e-100:

    | D | rule | absolute | relative |
    |---|---|---|---|
    | 2 | one integral across the narrow direction | 1e-13 | 1e-11 |
    | 3 | Plackett's integral, fading into the tilted rule in the tails | 1e-12 | 1e-6 |
    | 4, 5 | the same | 2e-5 | 3e-4 |
    | 8 | tilted separation of variables, which serves every D ≥ 6 | 1e-4 | 2e-4 |

    The tilted rule sorts the axes, so its result can jump by its own error where two of them swap.

    >>> covariances = jnp.array([[[1.0, 0.5], [0.5, 1.0]]])
    >>> print(f"{box_mass(jnp.zeros((1, 2)), covariances, jnp.zeros(2), jnp.full(2, jnp.inf))[0]:.6f}")
    0.333333
    """
    return _inside(_standard_box(means, covariances, lower, upper))


def box_outside(
    means: Float[Array, "L D"], covariances: Float[Array, "L D D"], lower: ArrayLike, upper: ArrayLike
) -> Float[Array, " L"]:
    """One minus `box_mass`, keeping its relative accuracy when it is small."""
    box = _standard_box(means, covariances, lower, upper)
    if len(box.lower) in _PLACKETT:
        return _each(_plackett_outside, box)
    first = standard_outside(box.lower[0], box.upper[0])
    if len(box.lower) == 1:
        return first
    return first + _inside(_first_exits(box)).reshape(-1, len(first)).sum(0)


def _standard_box(means: Array, covariances: Array, lower: ArrayLike, upper: ArrayLike) -> Box:
    dimension = means.shape[-1]
    if dimension > MAX_BOX_DIMENSION:
        raise ValueError(
            f"A box under full covariances has {dimension} axes, above the limit of {MAX_BOX_DIMENSION}; "
            "take the marginal of the bounded axes, or use diagonal covariances"
        )
    stds = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))
    lower, upper = standard_bounds(means, stds, jnp.asarray(lower), jnp.asarray(upper))
    correlation = (covariances + jnp.swapaxes(covariances, 1, 2)) / (2 * stds[:, None] * stds[..., None])
    return Box(lower.T, upper.T, correlation.T.astype(lower.dtype))


def _inside(box: Box) -> Float[Array, " B"]:
    dimension = len(box.lower)
    if dimension == 1:
        return standard_mass(box.lower[0], box.upper[0])
    if dimension == 2:
        return rectangle_mass(box)
    if dimension == 3:
        return _trivariate_mass(box)
    return _each(_plackett_inside if dimension in _PLACKETT else tilted_mass, box)


@jax.custom_jvp
def _trivariate_mass(box: Box) -> Float[Array, " B"]:
    return _each(_plackett_inside, box)


@_trivariate_mass.defjvp
@standard_promotion
def _trivariate_mass_jvp(primals: tuple[Box], tangents: tuple[Box]) -> tuple[Array, Array]:
    # Rectangles keep their relative accuracy, so the closed form serves the tails too.
    return _trivariate_mass(*primals), mass_tangent(*primals, *tangents, rectangle_mass)


def _first_exits(box: Box) -> Box:
    """Disjoint boxes: within bounds on the axes before k and below or above them on axis k, for k ≥ 1."""
    dimension = len(box.lower)
    axis, exit_axis = np.arange(dimension)[:, None, None], np.arange(1, dimension)[:, None]
    lower, upper = box.lower[:, None], box.upper[:, None]
    low, high = jnp.where(axis < exit_axis, lower, -FAR), jnp.where(axis < exit_axis, upper, FAR)
    return Box(
        jnp.stack([low, jnp.where(axis == exit_axis, upper, low)], 1).reshape(dimension, -1),
        jnp.stack([jnp.where(axis == exit_axis, lower, high), high], 1).reshape(dimension, -1),
        jnp.tile(box.correlation, 2 * (dimension - 1)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _each(rule: BoxRule, boxes: Box) -> Float[Array, " B"]:
    """`rule` on one box at a time, so that memory is bounded and a box pays only for its own branch."""
    return lax.map(rule, _batch_first(boxes))


@_each.defjvp
@standard_promotion
def _each_jvp(rule: BoxRule, primals: tuple[Box], tangents: tuple[Box]) -> tuple[Array, Array]:
    # Finishing each gradient inside the loop leaves nothing large to store for the reverse pass.
    masses, slopes = lax.map(jax.value_and_grad(rule), _batch_first(*primals))
    terms = [slope * step for slope, step in zip(slopes, _batch_first(*tangents), strict=True)]
    return masses, (terms[0] + terms[1] + terms[2].sum(-1)).sum(-1)


def _batch_first(boxes: Box) -> Box:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), boxes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _plackett(outside: bool, box: Box) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mass inside or outside one box, and the size of the terms that were summed for it."""
    change, size = correlation_integral(_batch_of_one(box), _PLACKETT[len(box.lower)][0])
    if outside:
        log_inside = jnp.log1p(-jnp.minimum(standard_outside(box.lower, box.upper), 1)).sum()
        return -jnp.expm1(log_inside) - change[0], size[0]
    return standard_mass(box.lower, box.upper).prod() + change[0], size[0]


@_plackett.defjvp
@standard_promotion
def _plackett_jvp(outside: bool, primals: tuple[Box], tangents: tuple[Box]) -> tuple[tuple, tuple]:
    (box,), (tangent,) = primals, tangents
    mass, size = _plackett(outside, box)
    rule = functools.partial(plackett_mass, nodes=_PLACKETT[len(box.lower)][0])
    slope = mass_tangent(_batch_of_one(box), _batch_of_one(tangent), rule)[0]
    return (mass, size), (-slope if outside else slope, jnp.zeros_like(size))


def _batch_of_one(box: Box) -> Box:
    return jax.tree.map(lambda leaf: leaf[..., None], box)


def _plackett_outside(box: Box) -> Float[Array, ""]:
    # Correlation changes the mass outside by at most a factor of D, so nothing cancels.
    return _plackett(True, box)[0]


def _plackett_inside(box: Box) -> Float[Array, ""]:
    """Plackett's integral, fading into the tilted rule where its terms cancel."""
    mass, size = _plackett(False, box)
    precision = jnp.finfo(mass.dtype)
    least = max(_PLACKETT[len(box.lower)][1], 1e4 * precision.eps)
    fade = jnp.clip(lax.stop_gradient(mass) / size / least - 1, 0, 1)
    blend = jnp.where(size > 0, fade**2 * (3 - 2 * fade), 1)
    return blend * mass + (1 - blend) * lax.cond(blend < 1, tilted_mass, lambda _: jnp.zeros_like(mass), box)
