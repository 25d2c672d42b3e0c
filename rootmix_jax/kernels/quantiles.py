"""Quantiles of a scalar Gaussian mixture, by bisection, with implicit derivatives."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rootmix_jax.kernels.components import LOG_TWO_PI
from rootmix_jax.kernels.regions import normal_cdf


def quantile(
    weights: Float[Array, " L"], means: Float[Array, " L"], stds: Float[Array, " L"], p: Float[Array, ""]
) -> Float[Array, ""]:
    """The x with F(x) = p: infinite at 0 and 1, NaN outside them."""
    is_inner = (p > 0) & (p < 1)
    # The upper half is the lower half of the mirror image, where small masses keep their digits.
    sign = jnp.where(p > 0.5, -1, 1)
    tail = jnp.where(is_inner, jnp.where(p > 0.5, 1 - p, p), 0.5)
    inner = sign * _lower_quantile(weights, sign * means, stds, tail)
    return jnp.where(is_inner, inner, jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan)))


def _excess(weights: Array, means: Array, stds: Array, p: Array, x: Array) -> Array:
    return (weights * normal_cdf((x - means) / stds)).sum() - p


@jax.custom_jvp
def _lower_quantile(weights: Array, means: Array, stds: Array, p: Array) -> Array:
    candidates = means + stds * ndtri(p)
    resolution = jnp.finfo(candidates.dtype).eps * stds.min()

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        middle = 0.5 * low + 0.5 * high
        return (high - low > resolution) & (low < middle) & (middle < high)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = 0.5 * low + 0.5 * high
        is_below = _excess(weights, means, stds, p, middle) < 0
        return jnp.where(is_below, middle, low), jnp.where(is_below, high, middle)

    _, high = jax.lax.while_loop(is_wide, halve, (candidates.min(), candidates.max()))
    return jnp.where(jnp.isnan(weights.sum() + candidates.sum()), jnp.nan, high)


@_lower_quantile.defjvp
def _lower_quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    weights, means, stds, _ = primals
    x = _lower_quantile(*primals)
    density = (weights / stds * jnp.exp(-0.5 * (((x - means) / stds) ** 2 + LOG_TWO_PI))).sum()
    _, change = jax.jvp(lambda *parameters: _excess(*parameters, x=x), primals, tangents)
    return x, -change / density
