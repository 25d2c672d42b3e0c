"""A root of equal Gaussians on an even lattice in the plane, with weights V of shape (n, n).

Products with one midpoint are the same Gaussian, so the square has only (2n − 1)² components, whose weights
W are a convolution of V. A linear measure of the density is a *table* G on those, and has the value Σ G W.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import either, xp
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.regions.bivariate import bivariate_cdf

WIDTH = 0.85
"""The standard deviation of a Gaussian, in spacings. A narrower one would leave a ripple."""
_MOST_CORRELATION = 0.9
"""That a square lattice follows well. For more it is stretched along a diagonal."""

Weights = Float[Array, "n n"]
Table = Float[Array, "2*n-1 2*n-1"]


_rows_from = either(jax.lax.dynamic_slice_in_dim, lambda x, first, count, axis: x[:, first : first + count])


class _Pairs(NamedTuple):
    """Of the Gaussians of one axis, at unit spacing."""

    overlaps: np.ndarray
    slopes: np.ndarray
    """∫ bᵢ bₖ′."""
    stiffness: np.ndarray
    """∫ bᵢ′ bₖ′."""
    by_midpoint: np.ndarray
    """At (a, i, k), the overlap if i + k = a."""


@functools.cache
def _pairs(count: int, dtype: np.dtype) -> _Pairs:
    index, spread = np.arange(count), 2 * WIDTH**2
    gaps = index[:, None] - index
    overlaps = np.exp(-(gaps**2) / (2 * spread)) / math.sqrt(2 * math.pi * spread)
    overlaps *= overlaps > 1e-17  # Subnormal numbers are slow.
    is_midpoint = np.arange(2 * count - 1)[:, None, None] == index[:, None] + index
    parts = 1.0, gaps / spread, 1 / spread - (gaps / spread) ** 2, is_midpoint
    return _Pairs(*((overlaps * part).astype(dtype) for part in parts))


def merged(v: Weights) -> Table:
    """W, whose sum is the mass of the square."""
    by_midpoint = _pairs(len(v), v.dtype).by_midpoint
    return xp.tensordot(v.T @ (by_midpoint @ v), by_midpoint, ((1, 2), (1, 2)))


def half_gradients(tables: Float[Array, "M 2*n-1 2*n-1"], v: Weights) -> Float[Array, "M n*n"]:
    """Half of the derivative of each measure in V."""
    count, pairs = len(v), _pairs(len(v), v.dtype)
    # Weights (i, j) and (k, l) meet at the midpoint (i + k, j + l). This has summed over l.
    across = (pairs.by_midpoint @ v.T).transpose(2, 0, 1)

    def of_row(i: Array) -> Array:
        window = _rows_from(tables, i, count, 1).reshape(len(tables), -1)
        return window @ (xp.asarray(pairs.overlaps)[i, :, None, None] * across).reshape(-1, count)

    return loops.in_turn(of_row, np.arange(count)).transpose(1, 0, 2).reshape(len(tables), -1)


def form_of(table: Table) -> Float[Array, "n*n n*n"]:
    """A measure as a quadratic form in V."""
    count = (len(table) + 1) // 2
    overlaps, sums = _pairs(count, table.dtype).overlaps, np.add.outer(*[np.arange(count)] * 2)
    form = table[:, sums][sums].transpose(0, 2, 1, 3) * overlaps[:, None, :, None] * overlaps[:, None]
    return form.reshape(count**2, -1)


def stretch_for(correlation: Array) -> Float[Array, "2 2"]:
    """A symmetric map that keeps the axes' variances, and leaves only what correlation a lattice follows."""
    ratio = (
        (1 - abs(correlation)) / (1 + abs(correlation)) * (1 + _MOST_CORRELATION) / (1 - _MOST_CORRELATION)
    )
    ratio = xp.minimum(ratio, 1.0)
    along, across = xp.sqrt(xp.stack([2 / (1 + ratio), 2 * ratio / (1 + ratio)]))
    own, other = (along + across) / 2, xp.sign(correlation) * (along - across) / 2
    return xp.stack([xp.stack([own, other]), xp.stack([other, own])])


class Lattice(NamedTuple):
    """Its Gaussian (i, j) has the mean `steps` · (indices[i], indices[j])."""

    steps: Float[Array, "2 2"]
    indices: Float[Array, " n"]

    @staticmethod
    def of(count: int, reach: Float[Array, "2"], correlation: Array) -> "Lattice":
        steps = (2 * reach / (count - 1))[:, None] * stretch_for(correlation)
        return Lattice(steps, xp.asarray(np.arange(count) - (count - 1) / 2, steps.dtype))

    def _points(self, indices: Array) -> Float[Array, "A A 2"]:
        return indices[:, None, None] * self.steps[:, 0] + indices[:, None] * self.steps[:, 1]

    @property
    def places(self) -> Float[Array, "n n 2"]:
        return self._points(self.indices)

    @property
    def midpoints(self) -> Float[Array, "2*n-1 2*n-1 2"]:
        return self._points(xp.linspace(self.indices[0], self.indices[-1], 2 * len(self.indices) - 1))

    @property
    def covariance(self) -> Float[Array, "2 2"]:
        """Of a Gaussian of the root. One of the square has half of it."""
        return WIDTH**2 * self.steps @ self.steps.T

    @property
    def area(self) -> Float[Array, ""]:
        return self.steps[0, 0] * self.steps[1, 1] - self.steps[0, 1] * self.steps[1, 0]

    def fisher_form(self, matrix: Float[Array, "2 2"]) -> Float[Array, "n*n n*n"]:
        """Of tr(matrix · Fisher matrix)."""
        overlaps, slopes, stiffness, _ = _pairs(len(self.indices), self.steps.dtype)
        inverse = _inverse(self.steps)
        (first, mixed), (_, second) = 4 * inverse @ matrix @ inverse.T
        own = xp.kron(first * stiffness, overlaps) + xp.kron(overlaps, second * stiffness)
        return own - xp.kron(2 * mixed * slopes, slopes)

    def fisher_matrix(self, v: Weights) -> Float[Array, "2 2"]:
        """Times the mass."""
        overlaps, slopes, stiffness, _ = _pairs(len(v), v.dtype)
        first, second, mixed = (
            (v * (left @ v @ right.T)).sum()
            for left, right in ((stiffness, overlaps), (overlaps, stiffness), (-slopes, slopes))
        )
        inverse = _inverse(self.steps)
        return 4 * inverse.T @ xp.stack([xp.stack([first, mixed]), xp.stack([mixed, second])]) @ inverse

    def relative_form(self, mean: Float[Array, "2"], covariance: Float[Array, "2 2"]) -> Array:
        """Of the information relative to N(m, C): tr(C J) + E (x − m)ᵀ C⁻¹ (x − m) − 4."""
        precision = _inverse(covariance)
        squares = _squares(self.midpoints - mean, precision) + (precision * self.covariance).sum() / 2
        return self.fisher_form(covariance) + form_of(squares - 4)

    def gaussian(self, mean: Float[Array, "2"], covariance: Float[Array, "2 2"]) -> Weights:
        """About the root of this Gaussian, with a floor, at unit mass."""
        v = xp.exp(-_squares(self.places - mean, _inverse(covariance)) / 4) + 1e-3
        return v / xp.sqrt(merged(v).sum())

    def cell_masses(self, first: Float[Array, " K+1"], second: Float[Array, " L+1"]) -> Array:
        """A table for each cell between these finite cuts on the two axes, of shape (K L, 2n − 1, 2n − 1)."""
        stds, means = xp.sqrt(self.covariance.diagonal() / 2), self.midpoints
        h = (first[:, None, None, None] - means[..., 0]) / stds[0]
        k = (second[:, None, None] - means[..., 1]) / stds[1]
        below = bivariate_cdf(h, k, self.covariance[0, 1] / (2 * stds.prod()))
        return xp.maximum(xp.diff(xp.diff(below, axis=0), axis=1), 0.0).reshape(-1, *means.shape[:2])


def _inverse(matrix: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    (a, b), (c, d) = matrix
    return xp.stack([xp.stack([d, -b]), xp.stack([-c, a])]) / (a * d - b * c)


def _squares(offsets: Array, precision: Array) -> Array:
    return (offsets @ precision * offsets).sum(-1)
