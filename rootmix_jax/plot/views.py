"""Densities as NumPy arrays to draw: their marginals, their values, and the range worth showing.

Gaussian mixtures are evaluated on the host in float64, so that a picture compiles nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from rootmix_jax.densities.gaussian_mixture import GaussianMixture

_TAIL = 1e-3
_VISIBLE = 4e-3
"""The share of the peak's height below which a tail merges with the axis."""
_FAR = 1.5
"""How many widths of the bulk away a place may lie and still be brought into view."""
_POINTS = 600
_BLOCK = 2**21


class Gaussians(NamedTuple):
    """A Gaussian mixture along one or two directions."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The weighted components at points `(N, D)`, as `(L, N)`."""
        factors = np.linalg.cholesky(self.covariances)
        whitened = (x - self.means[:, None]) @ np.linalg.inv(factors).swapaxes(1, 2)
        peaks = self.weights / (np.sqrt(2 * np.pi) * np.diagonal(factors, axis1=1, axis2=2)).prod(1)
        return peaks[:, None] * np.exp(-0.5 * (whitened**2).sum(-1))

    def pdf(self, x: np.ndarray) -> np.ndarray:
        points = x.reshape(-1, self.means.shape[1])
        blocks = np.array_split(points, 1 + len(points) * len(self.weights) // _BLOCK)
        return np.concatenate([self.terms(block).sum(0) for block in blocks])

    def heaviest(self, count: int) -> "Gaussians":
        chosen = np.argsort(-self.weights)[:count]
        return Gaussians(*(field[chosen[self.weights[chosen] > 1e-4]] for field in self))


def projected(mixture: Any, directions: np.ndarray) -> Gaussians:
    """The density of `directions @ x`, for a Gaussian mixture."""
    size, dimension = len(mixture.weights), directions.shape[1]
    weights, means, covariances = (
        np.asarray(field, np.float64) for field in (mixture.weights, mixture.means, mixture.covariances)
    )
    if covariances.ndim < 3:
        covariances = covariances.reshape(size, -1, 1) * np.eye(dimension)
    return Gaussians(weights, means.reshape(size, -1) @ directions.T, directions @ covariances @ directions.T)


class Curve:
    """A scalar density: a scalar mixture of either kind, or a Gaussian one along a direction."""

    def __init__(self, mixture: Any, direction: np.ndarray):
        self._mixture = mixture
        self.gaussians = projected(mixture, direction[None]) if isinstance(mixture, GaussianMixture) else None
        if self.gaussians is None:
            self.knots = np.asarray(self._mixture.knots, np.float64)
            eps = np.finfo(self._mixture.knots.dtype).eps
            hair = 4 * eps * abs(self.knots).max()  # makes the jumps at edges upright
            self._landmarks = np.concatenate([self.knots - hair, self.knots, self.knots + hair])
        else:
            _, means, covariances = self.gaussians.heaviest(100)
            self._landmarks = (means + np.sqrt(covariances[:, 0]) * np.linspace(-4, 4, 25)).ravel()

    def pdf(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, np.float64)
        return np.asarray(self._mixture.pdf(x)) if self.gaussians is None else self.gaussians.pdf(x)

    def grid(self, lower: float, upper: float) -> np.ndarray:
        """Even points, and more where a component is too narrow for them."""
        inside = self._landmarks[(self._landmarks > lower) & (self._landmarks < upper)]
        return np.union1d(np.linspace(lower, upper, _POINTS), inside)

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        if self.gaussians is None:
            return np.asarray(self._mixture.quantile(levels), np.float64)
        weights, means, stds = self.gaussians.weights, self.gaussians.means, self.gaussians.covariances**0.5
        means, stds = means.ravel(), stds.ravel()
        lower, upper = (
            np.full(len(levels), end) for end in ((means - 8 * stds).min(), (means + 8 * stds).max())
        )
        for _ in range(60):
            middle = (lower + upper) / 2
            is_below = ndtr((middle[:, None] - means) / stds) @ weights < levels
            lower, upper = np.where(is_below, middle, lower), np.where(is_below, upper, middle)
        return lower

    def limits(self, places: Sequence[np.ndarray] = ()) -> tuple[float, float]:
        """The bulk, its tails while they are visible, and those of `places` that are not far from it."""
        first, low, high, last = self._quantiles(np.array([_TAIL, 0.03, 0.97, 1 - _TAIL]))
        x = self.grid(max(first, low - _FAR * (high - low)), min(last, high + _FAR * (high - low)))
        heights = self.pdf(x)
        typical = np.median(self.pdf(self._quantiles(np.linspace(0.05, 0.95, 19))))
        shown = np.append(x[heights > _VISIBLE * typical], [low, high])
        lower, upper = shown.min(), shown.max()
        stated = np.concatenate([shown, *map(np.ravel, places)])
        stated = stated[abs(stated - stated.clip(lower, upper)) <= _FAR * (upper - lower)]
        margin = 0.05 * np.ptp(stated)
        return stated.min() - margin, stated.max() + margin
