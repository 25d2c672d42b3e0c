"""Quantiles of a scalar Gaussian mixture, by Halley's method within a bracket, with implicit derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rootmix_jax.kernels import loops
from rootmix_jax.kernels.regions.interval import normal_cdf, normal_pdf

_MOST_FAST_STEPS = 12
"""After these, only bisection is used, which always ends."""


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    steps: Array
    is_done: Array


def quantile(
    weights: Float[Array, " L"], means: Float[Array, " L"], stds: Float[Array, " L"], p: Float[Array, ""]
) -> Float[Array, ""]:
    """The x with F(x) = p: infinite at 0 and 1, NaN outside them."""
    is_inner = (p > 0) & (p < 1)
    # The upper half is the lower half of the mirror image, where small masses keep their digits.
    sign = jnp.where(p > 0.5, -1, 1)
    tail = jnp.where(is_inner, jnp.where(p > 0.5, 1 - p, p), 0.5)
    # Narrow components act almost as points, so the mean at which their weights reach p is a near guess.
    ordered, shares = jax.lax.sort(jax.lax.stop_gradient((means, weights)), num_keys=1, is_stable=False)
    guess = ordered[jnp.minimum((jnp.cumsum(shares) < p).sum(), len(means) - 1)]
    inner = sign * _lower_quantile(weights, sign * means, stds, tail, sign * guess)
    return jnp.where(is_inner, inner, jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan)))


def _excess(weights: Array, means: Array, stds: Array, p: Array, x: Array) -> Array:
    return (weights * normal_cdf((x - means) / stds)).sum() - p


@jax.custom_jvp
def _lower_quantile(weights: Array, means: Array, stds: Array, p: Array, guess: Array) -> Array:
    candidates, eps = means + stds * ndtri(p), jnp.finfo(means.dtype).eps
    resolution = eps * stds.min()

    def improve(state: _Search) -> _Search:
        z = (state.x - means) / stds
        heights = weights / stds * normal_pdf(z)
        mass, density, slope = (weights * normal_cdf(z)).sum(), heights.sum(), -(heights * z / stds).sum()
        low, high = jnp.where(mass < p, state.x, state.low), jnp.where(mass < p, state.high, state.x)
        # The logarithm of the mass is nearly straight in a tail, where the mass itself is far from it.
        newton = jnp.log(p / mass) * mass / density
        step = newton / jnp.maximum(1 + newton / 2 * (slope / density - density / mass), 0.5)
        # The error left is about the cube of the step, in widths of the components that matter here.
        width = density / (heights * (1 + abs(z)) / stds).sum()
        is_done, middle = abs(step) < eps ** (1 / 3) / 4 * width, 0.5 * low + 0.5 * high
        is_inside = (state.x + step > low) & (state.x + step < high) & (state.steps < _MOST_FAST_STEPS)
        is_narrow = ~((high - low > resolution) & (low < middle) & (middle < high))
        x = jnp.where(is_done | is_inside, state.x + step, jnp.where(is_narrow, high, middle))
        return _Search(x, low, high, state.steps + 1, is_done | is_narrow)

    low, high = candidates.min(), candidates.max()
    start = _Search(jnp.clip(guess, low, high), low, high, jnp.int32(0), jnp.array(False))
    x = loops.while_loop(lambda state: ~state.is_done, improve, start).x
    return jnp.where(jnp.isnan(weights.sum() + candidates.sum()), jnp.nan, x)


@_lower_quantile.defjvp
def _lower_quantile_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    weights, means, stds, *_ = primals
    x = _lower_quantile(*primals)
    density = (weights / stds * normal_pdf((x - means) / stds)).sum()
    _, change = jax.jvp(lambda *parameters: _excess(*parameters, x=x), primals[:-1], tangents[:-1])
    return x, -change / density
