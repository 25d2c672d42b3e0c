"""A two-way table of counts, as a likelihood for a density on the normal scores of its two marginals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from rootmix_jax.backend import ndtri, stop_gradient, xp
from rootmix_jax.convex.plane import Likelihood
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.mixtures.lattice import Lattice
from rootmix_jax.kernels.regions.bivariate import bivariate_cdf

REACH, COUNT = 5.0, 28
"""In scores, and the Gaussians on each axis."""
_FAR = 12.0
"""A score past all of the mass."""
_SMOOTHING = 20.0
"""The relative information counts this many times as much as the log-likelihood."""
_MARGINAL_CUTS, _HOLD = np.r_[-_FAR, np.linspace(-3.6, 3.6, 25), _FAR], 10.0
"""Strips on each axis hold its marginal, with this many times the weight of the table."""
_LEAST_HELD = 2000.0
"""A small table holds its marginals as firmly as one of this many observations."""
_ANGLES = np.linspace(-4.0, 4.0, 33)
"""Values of artanh ρ. The last is that of 0.9993."""


class Crosstab(NamedTuple):
    """The share of each cell, and the number of observations."""

    shares: Float[Array, "K L"]
    samples: Float[Array, ""]

    @property
    def cuts(self) -> list[Array]:
        """The scores of the edges on each axis."""

        def scores(shares: Array) -> Array:
            below, above = xp.pad(xp.cumsum(shares), (1, 0)), xp.pad(xp.cumsum(shares[::-1])[::-1], (0, 1))
            tail = xp.minimum(below, above)
            distance = xp.where(
                tail > 0, -ndtri(xp.where(tail > 0, xp.where(below < above, below, above), 0.5)), _FAR
            )
            return xp.where(below < above, -distance, distance)

        return [scores(self.shares.sum(1)), scores(self.shares.sum(0))]

    def correlation(self) -> Float[Array, ""]:
        """That of the likeliest Gaussian copula."""

        def scores(table: Crosstab, angles: Array) -> Array:
            first, second = table.cuts
            below = bivariate_cdf(first[:, None, None], second[:, None], xp.tanh(angles))
            masses = xp.maximum(xp.diff(xp.diff(below, axis=0), axis=1), 0.0) + 1e-7 + 10 * epsilon()
            # The last term decides only where a single row or column says nothing of dependence.
            return (table.shares[..., None] * xp.log(masses)).sum((0, 1)) - (
                1e-6 + 30 * epsilon()
            ) * angles**2

        def newton(table: Crosstab, angle: Array) -> Array:
            step = max(0.01, epsilon() ** 0.15)
            left, middle, right = scores(table, angle + step * xp.asarray([-1.0, 0.0, 1.0], float))
            change = step * (right - left) / 2 / xp.maximum(2 * middle - left - right, epsilon())
            return xp.clip(angle + xp.clip(change, -0.15, 0.15), *_ANGLES[[0, -1]].tolist())

        fixed, angles = stop_gradient(self), xp.asarray(_ANGLES, float)
        angle = loops.fori_loop(
            0, 3, lambda _, angle: newton(fixed, angle), angles[scores(fixed, angles).argmax()]
        )
        return xp.tanh(newton(self, angle))


def likelihood_of(table: Crosstab | None, lattice: Lattice) -> Likelihood:
    """Of the cells of any table, and then of strips that keep each score standard normal."""
    strips, whole = xp.asarray(_MARGINAL_CUTS, float), xp.asarray([-_FAR, _FAR], float)
    normal = xp.asarray(np.tile(np.diff(ndtr(_MARGINAL_CUTS)), 2), float)
    tables = xp.concatenate([lattice.cell_masses(strips, whole), lattice.cell_masses(whole, strips)])
    samples = _LEAST_HELD if table is None else xp.maximum(table.samples, _LEAST_HELD)
    held = Likelihood(tables, normal, xp.full(len(normal), _HOLD * samples / _SMOOTHING))
    if table is None:
        return held
    shares = table.shares.ravel()
    cells = lattice.cell_masses(*table.cuts), shares, xp.full(len(shares), table.samples / _SMOOTHING)
    return Likelihood(*map(xp.concatenate, zip(cells, held, strict=True)))
