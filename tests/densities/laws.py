"""Densities with point masses and power-law tails, whose answers are known exactly."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import rootmix_jax as rmx
from rootmix_jax.kernels.regions.interval import normal_cdf

ByDistances = rmx.Log.__base__
"""The kind of transform that is a function of the distances to its bounds."""


class Floor(ByDistances):
    """x = max(y, lower), which puts the mass below `lower` on it."""

    lower: jnp.ndarray
    upper = property(lambda self: np.inf)

    def _forward(self, below, above):
        return self.lower + below

    def _inverse(self, y):
        return jnp.where(y > self.lower, y, self.lower)

    def _log_slope(self, y):
        return jnp.zeros_like(y)

    _affine = None


class Pareto(ByDistances):
    """x = Φ(−y)^(−1 / exponent), so that for a standard normal y the mass above x is x^−exponent."""

    exponent: jnp.ndarray
    name: str = eqx.field(static=True, default="income")
    lower = property(lambda self: 1.0)
    upper = property(lambda self: np.inf)

    def _forward(self, below, above):
        log = -self.exponent * jnp.log1p(below)
        tail = jnp.clip(jnp.where(log < -0.7, jnp.exp(log), -jnp.expm1(log)), jnp.finfo(log.dtype).tiny, 1)
        return jnp.where(log < -0.7, jnp.where(jnp.exp(log) > 0, -ndtri(tail), 39), ndtri(tail))

    def _inverse(self, y):
        return normal_cdf(-y) ** (-1 / self.exponent)

    def _log_slope(self, y):
        log_pdf = -(y * y + np.log(2 * np.pi)) / 2
        return log_pdf - jnp.log(self.exponent) - (1 + 1 / self.exponent) * jnp.log(normal_cdf(-y))

    _affine = None


def normal(mean=0.0, std=1.0):
    return rmx.GaussianMixture([1.0], [mean], [std**2])


def lognormal(std, mean=0.0):
    return rmx.TransformedMixture(normal(mean, std), rmx.Log())


def censored(mean, floor=0.0):
    return rmx.TransformedMixture(normal(mean), Floor(jnp.asarray(floor)))


def pareto(exponent):
    return rmx.TransformedMixture(normal(), Pareto(exponent))
