"""The mass of a scalar normal density inside and outside an interval."""

import functools
import math

from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import custom_jvp, erfc, xp
from rootmix_jax.kernels.promotion import standard_promotion

FAR = 40.0
"""Standard deviations beyond which both the density and the tail mass underflow in float64."""


def normal_pdf(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """φ(z)."""
    return xp.exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))


def log_normal_pdf(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """log φ(z)."""
    return -(z * z + math.log(2 * math.pi)) / 2


@custom_jvp
def _cdf(z: Float[Array, "..."]) -> Float[Array, "..."]:
    return 0.5 * erfc(z * -math.sqrt(0.5))


@_cdf.defjvp
@standard_promotion
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,), (dz,) = primals, tangents
    return _cdf(z), normal_pdf(xp.where(xp.abs(z) > FAR, FAR, z)) * dz


def normal_cdf(z: ArrayLike) -> Float[Array, "..."]:
    """Φ(z) from one `erfc`, with relative accuracy for z < 0 and finite derivatives at ±∞."""
    return _cdf(xp.asarray(z, xp.result_type(z, float)))


def standardize(bound: ArrayLike, means: ArrayLike, stds: ArrayLike) -> Float[Array, "..."]:
    """(bound − mean) / std, held at ±`FAR` so that no infinity reaches a derivative."""
    offset = xp.subtract(bound, means)
    is_far = xp.abs(offset) > FAR * stds
    return xp.where(is_far, xp.where(offset > 0, FAR, -FAR), xp.where(is_far, 0.0, offset) / stds)


@custom_jvp
def standard_mass(lower: Float[Array, "..."], upper: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ(upper) − Φ(lower) for finite bounds, as a difference of the two smaller tails."""
    near, far = xp.maximum(lower, -upper), xp.maximum(upper, -lower)
    return 0.5 * (erfc(near * math.sqrt(0.5)) - erfc(far * math.sqrt(0.5)))


@standard_mass.defjvp
@standard_promotion
def _standard_mass_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (lower, upper), (d_lower, d_upper) = primals, tangents
    return standard_mass(lower, upper), normal_pdf(upper) * d_upper - normal_pdf(lower) * d_lower


def standard_outside(lower: Float[Array, "..."], upper: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ(lower) + Φ(−upper)."""
    return _cdf(lower) + _cdf(-upper)


def standard_bounds(
    means: ArrayLike, stds: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Both bounds in standard deviations from the mean. Reversed bounds become an empty interval."""
    upper = xp.where(xp.less(upper, lower), lower, upper)
    return standardize(lower, means, stds), standardize(upper, means, stds)


def interval_mass(
    means: ArrayLike, stds: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Float[Array, "..."]:
    """P(lower ≤ x ≤ upper) for x ~ N(mean, std²), elementwise, with relative accuracy in both tails.

    Bounds may be infinite; derivatives of every order stay finite.

    >>> print(f"{interval_mass(0.0, 1.0, 6.0, xp.inf):.3e}")
    9.866e-10
    """
    return standard_mass(*standard_bounds(means, stds, lower, upper))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def mixture_masses(
    outside: bool,
    weights: Float[Array, " L"],
    means: Float[Array, " L"],
    stds: Float[Array, " L"],
    lower: Float[Array, " N"],
    upper: Float[Array, " N"],
) -> Float[Array, " N"]:
    """The mass of a scalar mixture inside, or outside, each interval."""
    return _mixed(
        _component_masses(outside, *standard_bounds(means, stds, lower[:, None], upper[:, None])), weights
    )


def _component_masses(outside: bool, lower: Array, upper: Array) -> Array:
    # Both answers come from the same two tails, so asking for both costs no more.
    near, far = xp.maximum(lower, -upper), xp.maximum(upper, -lower)
    is_one_sided = near > 0
    near_tail, far_tail = _cdf(xp.where(is_one_sided, -near, near)), _cdf(-far)
    small = xp.where(is_one_sided, near_tail - far_tail, near_tail + far_tail)
    return xp.where(is_one_sided != outside, small, 1 - small)


def _mixed(values: Float[Array, "N L"], weights: Float[Array, " L"]) -> Float[Array, " N"]:
    return xp.matmul(values, weights, precision="highest")


@mixture_masses.defjvp
@standard_promotion
def _mixture_masses_jvp(
    outside: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # As matrix products, the partial derivatives are computed once for all rows of a Jacobian.
    weights, means, stds, lower, upper = primals
    d_weights, d_means, d_stds, d_lower, d_upper = tangents
    low, high = standard_bounds(means, stds, lower[:, None], upper[:, None])
    masses = _component_masses(outside, low, high)
    at_low, at_high = (normal_pdf(z) * (weights / stds) for z in (low, high))
    inflow = _mixed(at_low - at_high, d_means) + _mixed(low * at_low - high * at_high, d_stds)
    inflow += at_high.sum(1) * d_upper - at_low.sum(1) * d_lower
    return _mixed(masses, weights), _mixed(masses, d_weights) + (-inflow if outside else inflow)


def interval_outside(
    means: ArrayLike, stds: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Float[Array, "..."]:
    """One minus `interval_mass`, keeping its relative accuracy when it is small."""
    return standard_outside(*standard_bounds(means, stds, lower, upper))
