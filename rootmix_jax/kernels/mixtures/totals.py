"""The density of a function of a Gaussian mixture, from quasi-random points."""

import functools
import importlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.mixtures import from_standard, scale_factors

_POINTS = 2**16
_RANKS = np.unique(((_POINTS - 1) * np.r_[0, ndtr(np.linspace(-4, 4, 101)), 1]).round().astype(np.int32))
"""Of the points at which the result has a Gaussian."""
_WIDTH = 0.65
"""Of each, over their spacing."""


@functools.cache
def _sobol(dimension: int) -> np.ndarray:
    qmc = importlib.import_module("scipy.stats.qmc")  # which takes a second
    return qmc.Sobol(dimension, seed=0).random(_POINTS) + 2.0**-31


def quasi_random(mixture: Components) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    """Points, and weights of one that carry the derivative in the mixture's weights."""
    uniform, weights = _sobol(mixture.dimension + 1), mixture.weights
    standard, levels = (jnp.asarray(x, weights.dtype) for x in (ndtri(uniform[:, :-1]), uniform[:, -1]))
    ends = jnp.cumsum(jax.lax.stop_gradient(weights))
    index = jnp.searchsorted(ends[:-1], levels * ends[-1])
    points = jax.vmap(from_standard)(mixture.means[index], scale_factors(mixture)[index], standard)
    return points, weights[index] / jax.lax.stop_gradient(weights[index])


def smoothed(values: Float[Array, " N"], weights: Float[Array, " N"]) -> tuple[Array, Array, Array]:
    """Weights, means and variances. Each value is shared between two Gaussians, which keeps the mean."""
    order = jnp.argsort(values)
    values, weights = values[order], weights[order]
    means, cell = values[_RANKS], np.searchsorted(_RANKS[1:-1], np.arange(_POINTS), "right")
    gaps = jnp.diff(means)
    shares = (values - means[cell]) / jnp.where(gaps > 0, gaps, 1)[cell]
    masses = jnp.zeros_like(means).at[cell].add(weights * (1 - shares)).at[cell + 1].add(weights * shares)
    widths = _WIDTH * (jnp.append(gaps[0], gaps) + jnp.append(gaps, gaps[-1])) / 2
    least = 1e-4 * gaps.mean() + 200 * jnp.finfo(means.dtype).eps * abs(means)
    return masses / masses.sum(), means, widths**2 + least**2
