"""Densities as NumPy arrays to draw: their marginals, their values, and the range worth showing.

Gaussian mixtures are evaluated on the host in float64, so that a picture compiles nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.kernels.components import BLOCK_SIZE, Components
from rootmix_jax.kernels.on_host import as_components, log_terms

_TAIL = 1e-3
"""The mass on each side that is never brought into view for its own sake."""
_VISIBLE = 4e-3
"""The share of the peak's height below which a tail merges with the axis."""
_FAR = 1.5
"""How many widths of the bulk away a place may lie and still be brought into view."""
_POINTS = 600
"""About one for each pixel of a panel."""


def pdf(mixture: Components, x: np.ndarray) -> np.ndarray:
    """A Gaussian mixture at points, in blocks of bounded memory."""
    points = x.reshape(-1, mixture.dimension)
    blocks = np.array_split(points, 1 + len(points) * mixture.size // BLOCK_SIZE)
    return np.concatenate([np.exp(log_terms(mixture, block)).sum(0) for block in blocks])


def heaviest(mixture: Components, count: int) -> Components:
    """At most so many components, without those that are too light to see."""
    chosen = np.argsort(-mixture.weights)[:count]
    return mixture.take(chosen[mixture.weights[chosen] > 1e-4])


def projected(mixture: Any, directions: np.ndarray) -> Components:
    """The density of `directions @ x`, for a Gaussian mixture."""
    weights, means, covariances = as_components(mixture.weights, mixture.means, mixture.covariances)
    return Components(weights, means @ directions.T, directions @ covariances @ directions.T)  # pyright: ignore[reportArgumentType]


class Curve:
    """A scalar mixture of any family, or a Gaussian one along a direction."""

    def __init__(self, mixture: Any, direction: np.ndarray):
        self._mixture = mixture
        self.gaussians = projected(mixture, direction[None]) if isinstance(mixture, GaussianMixture) else None
        self.knots = np.asarray(getattr(mixture, "knots", ()), np.float64)
        if self.gaussians is None:
            ends = np.asarray(mixture.quantile(np.array([0.0, 1.0])))
            breaks = np.append(self.knots, ends[np.isfinite(ends)])
            hair = 4 * np.finfo(ends.dtype).eps * abs(breaks).max(initial=0.0)  # makes jumps upright
            self._landmarks = np.concatenate([breaks - hair, breaks, breaks + hair])
        else:
            _, means, covariances = heaviest(self.gaussians, 100)
            self._landmarks = (means + np.sqrt(covariances[:, 0]) * np.linspace(-4, 4, 25)).ravel()

    def pdf(self, x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, np.float64)
        return np.asarray(self._mixture.pdf(x)) if self.gaussians is None else pdf(self.gaussians, x)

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
