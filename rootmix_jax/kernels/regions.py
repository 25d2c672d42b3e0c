"""The mass of normal densities inside and outside intervals and boxes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from rootmix_jax.kernels.regions_interval import (
    interval_mass,
    interval_outside,
    normal_cdf,
    standard_bounds,
    standard_mass,
)

__all__ = ["MAX_BOX_DIMENSION", "box_mass", "box_outside", "interval_mass", "interval_outside", "normal_cdf"]

MAX_BOX_DIMENSION = 16


def _rule(dimension):
    if dimension <= 3:
        t, w = np.polynomial.legendre.leggauss(96 if dimension == 2 else 32)
        t = (t + 1) / 2
        u, w = t**3 * (10 - 15 * t + 6 * t * t), w * 15 * t**2 * (1 - t) ** 2
        index = np.indices((len(u),) * (dimension - 1)).reshape(dimension - 1, -1)
        return u[index], w[index].prod(0)
    from scipy.stats import qmc

    return qmc.Sobol(dimension - 1, seed=0).random(4096).T, np.full(4096, 1 / 4096)


def _one_box(mean, covariance, lower, upper):
    dimension = mean.shape[0]
    stds = jnp.sqrt(jnp.diagonal(covariance))
    a, b = standard_bounds(mean, stds, lower, upper)
    if dimension == 1:
        return standard_mass(a, b)[0]
    order = jnp.argsort(standard_mass(a, b))
    a, b = a[order], b[order]
    factor = jnp.linalg.cholesky((covariance / stds / stds[:, None])[order][:, order])
    nodes, mass = _rule(dimension)
    shift = jnp.zeros((dimension, 1))
    for i in range(dimension):
        low, high = (a[i] - shift[i]) / factor[i, i], (b[i] - shift[i]) / factor[i, i]
        step = standard_mass(low, high)
        mass = mass * step
        if i < dimension - 1:
            below, above = normal_cdf(low) + nodes[i] * step, normal_cdf(-high) + (1 - nodes[i]) * step
            y = ndtri(jnp.maximum(jnp.where(below < above, below, above), 1e-30))
            shift = shift + factor[:, i, None] * jnp.where(below < above, y, -y)
    return mass.sum()


def box_mass(means, covariances, lower, upper):
    """P(lower ≤ x ≤ upper) for each of L normal densities."""
    if means.shape[-1] > MAX_BOX_DIMENSION:
        raise ValueError(f"Boxes under full covariances are limited to {MAX_BOX_DIMENSION} dimensions")
    return jax.vmap(_one_box, (0, 0, None, None))(means, covariances, jnp.asarray(lower), jnp.asarray(upper))


def box_outside(means, covariances, lower, upper):
    """One minus `box_mass`, keeping its relative accuracy when it is small."""
    eye = np.eye(means.shape[-1], dtype=bool)
    before = np.tri(means.shape[-1], k=-1, dtype=bool)
    low, high = jnp.where(before, lower, -jnp.inf), jnp.where(before, upper, jnp.inf)
    lows = jnp.concatenate([low, jnp.where(eye, upper, low)])
    highs = jnp.concatenate([jnp.where(eye, lower, high), high])
    return jax.vmap(box_mass, (None, None, 0, 0))(means, covariances, lows, highs).sum(0)
