"""Densities as NumPy arrays to draw: their marginals, their values, and the range worth showing.

Gaussian mixtures are evaluated on the host in float64, so that a picture of one compiles nothing.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from rootmix_jax.backend import using_numpy
from rootmix_jax.backend.transfer import to_numpy
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Transform, bounds_of, in_float64
from rootmix_jax.kernels.components import BLOCK_SIZE, Components
from rootmix_jax.kernels.on_host import as_components, log_terms

_TAIL = 1e-3
"""The mass on each side that is never brought into view for its own sake."""
_VISIBLE = 4e-3
"""The share of the peak's height below which a tail merges with the axis."""
_FAR = 1.5
"""How many widths of the bulk away a place may lie and still be brought into view."""
_SKEWED = 8.0
"""The 97 % quantile over the median, beyond which a logarithmic axis helps."""
_POINTS = 600
"""About one for each pixel of a panel."""


def pdf(mixture: Components, x: np.ndarray) -> np.ndarray:
    """A Gaussian mixture at points, in blocks of bounded memory."""
    points = x.reshape(-1, mixture.dimension)
    blocks = np.array_split(points, 1 + len(points) * mixture.size // BLOCK_SIZE)
    return np.concatenate([np.exp(log_terms(mixture, block)).sum(0) for block in blocks])


def heaviest(mixture: Components, count: int) -> Components:
    """At most this many components, without those that are too light to see."""
    chosen = np.argsort(-mixture.weights)[:count]
    return mixture.take(chosen[mixture.weights[chosen] > 1e-4])


def projected(mixture: Any, directions: np.ndarray) -> Components:
    """The density of `directions @ x`, for a Gaussian mixture."""
    weights, means, covariances = as_components(*mixture._gaussians)
    return Components(weights, means @ directions.T, directions @ covariances @ directions.T)  # pyright: ignore[reportArgumentType]


def _finite_forward(transform: Transform, x: Any) -> Any:
    return transform._at_point(x)[0]


class Curve:
    """A scalar mixture of any family, or a Gaussian one along a direction or, if transformed, an axis.

    Places are always values of x. On a logarithmic axis, heights are the density of log x, so that an area on
    the page is still a mass.
    """

    def __init__(self, mixture: Any, direction: np.ndarray, is_log: bool = False):
        self._mixture, axes = untransformed(mixture)
        self._transform, self.is_log = axes[int(direction.argmax())] if axes else None, is_log
        self.bounds = np.array(bounds_of((self._transform,)), np.float64).ravel()
        mixture = self._mixture
        self.gaussians = mixture._gaussians and projected(mixture, direction[None])
        """On the transformed scale, if there is one."""
        knots = np.asarray(mixture._kinks, np.float64)
        if self.gaussians is None:
            ends = np.asarray(mixture.quantile(np.array([0.0, 1.0])))
            breaks = np.append(knots, ends[np.isfinite(ends)])
            offset = 4 * np.finfo(ends.dtype).eps * abs(breaks).max(initial=0.0)  # makes jumps upright
            landmarks = np.concatenate([breaks - offset, breaks, breaks + offset])
        else:
            _, means, covariances = heaviest(self.gaussians, 100)
            landmarks = (means + np.sqrt(covariances[:, 0]) * np.linspace(-4, 4, 25)).ravel()
        self.knots, self._landmarks = self.inverse(knots), self.inverse(landmarks)

    def _mapped(self, method: Any, x: np.ndarray) -> np.ndarray:
        assert self._transform is not None
        if self._transform._runs_on_numpy:
            with using_numpy():
                return method(to_numpy(self._transform), np.asarray(x, np.float64))
        # Padding to few lengths keeps a picture from compiling for each of its arrays.
        flat = np.ravel(x)
        padded = np.pad(flat, (0, -len(flat) % 4096))
        return in_float64(jax.jit(method), self._transform, padded)[: len(flat)].reshape(np.shape(x))

    def inverse(self, y: Any) -> np.ndarray:
        """The x of points on the transformed scale."""
        return y if self._transform is None else self._mapped(Transform.inverse, y)

    def forward(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Finite points on the transformed scale, and the factor that turns its density into a height."""
        x = np.asarray(x, np.float64)
        if self._transform is None:
            return x, self.stretch(x)
        y, logs = self._mapped(_finite_forward, x), self._mapped(Transform.log_jacobian, x)
        return y, np.exp(np.minimum(logs, 700.0)) * self.stretch(x)

    @functools.cached_property
    def point_masses(self) -> list[tuple[float, float]]:
        """Each bound that holds a visible mass, and that mass."""
        if self._transform is None:
            return []
        below = self._base_cdf(self._mapped(_finite_forward, self.bounds))
        is_closed = np.isfinite(self._mapped(Transform.log_jacobian, self.bounds))
        masses = np.array([below[0], 1 - below[1]]) * is_closed
        return [(bound, mass) for bound, mass in zip(self.bounds, masses, strict=True) if mass > _TAIL]

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """The factor that turns a density of x into a height."""
        return np.maximum(x, 0.0) if self.is_log else np.ones(np.shape(x))

    def to_page(self, x: Any) -> np.ndarray:
        """The coordinate that is even on the page."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x, 0.0)) if self.is_log else np.asarray(x)

    def from_page(self, u: Any) -> np.ndarray:
        return np.exp(u) if self.is_log else np.asarray(u)

    def middle(self, x: Any) -> float:
        """Halfway between some places, on the page."""
        return float(self.from_page(self.to_page(x).mean()))

    def pdf(self, x: np.ndarray) -> np.ndarray:
        y, factor = self.forward(x)
        return factor * (
            np.asarray(self._mixture.pdf(y)) if self.gaussians is None else pdf(self.gaussians, y)
        )

    def grid(self, lower: float, upper: float) -> np.ndarray:
        """Even points, and more where a component is too narrow for them."""
        inside = self._landmarks[(self._landmarks > lower) & (self._landmarks < upper)]
        return np.union1d(
            self.from_page(np.linspace(self.to_page(lower), self.to_page(upper), _POINTS)), inside
        )

    def peak(self, x: np.ndarray, heights: np.ndarray) -> float:
        """The greatest height worth showing. At a bound of a transform a density may have no limit."""
        if self._transform is None or self.is_log:
            return heights.max()
        return heights[abs(x[:, None] - self.bounds).min(1) > np.ptp(x) / 100].max()

    def _base_cdf(self, y: np.ndarray) -> np.ndarray:
        if self.gaussians is None:
            return np.asarray(self._mixture.cdf(y), np.float64)
        weights, means, covariances = self.gaussians
        return ndtr((y[:, None] - means.ravel()) / np.sqrt(covariances.ravel())) @ weights

    def mass_outside(self, lower: float, upper: float) -> float:
        ends = np.array([lower, upper], np.float64)
        below = self._base_cdf(ends if self._transform is None else self._mapped(Transform.forward, ends))
        return float((1 - below[1]) * (upper < self.bounds[1]) + below[0] * (lower > self.bounds[0]))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        if self.gaussians is None:
            return self.inverse(np.asarray(self._mixture.quantile(levels), np.float64))
        means, stds = self.gaussians.means.ravel(), self.gaussians.covariances.ravel() ** 0.5
        lower, upper = (
            np.full(len(levels), end) for end in ((means - 8 * stds).min(), (means + 8 * stds).max())
        )
        for _ in range(60):
            middle = (lower + upper) / 2
            is_below = self._base_cdf(middle) < levels
            lower, upper = np.where(is_below, middle, lower), np.where(is_below, upper, middle)
        return self.inverse(lower)

    def spans_decades(self) -> bool:
        """Whether this is a positive quantity whose bulk an even axis would squeeze against zero."""
        if self.bounds[0] < 0 or self.bounds[1] < np.inf or self.point_masses:
            return False
        median, high = self.quantiles(np.array([0.5, 0.97]))
        return high > _SKEWED * median

    def limits(self, places: Sequence[np.ndarray] = ()) -> tuple[float, float]:
        """The bulk, its tails while they are visible, and those of `places` that are not far from it."""
        first, low, high, last = self.to_page(self.quantiles(np.array([_TAIL, 0.03, 0.97, 1 - _TAIL])))
        if not np.isfinite(low):
            raise ValueError("`log=True` needs a density of positive values, or positive `limits`")
        x = self.grid(
            *self.from_page([max(first, low - _FAR * (high - low)), min(last, high + _FAR * (high - low))])
        )
        typical = np.median(self.pdf(self.quantiles(np.linspace(0.05, 0.95, 19))))
        shown = np.append(self.to_page(x[self.pdf(x) > _VISIBLE * typical]), [low, high])
        lower, upper = shown.min(), shown.max()
        stated = np.concatenate([shown, *(self.to_page(np.ravel(x)) for x in places)])
        stated = stated[abs(stated - stated.clip(lower, upper)) <= _FAR * (upper - lower)]
        margin = 0.05 * np.ptp(stated)
        lower, upper = self.from_page([stated.min() - margin, stated.max() + margin]).clip(
            self.bounds[0], self.bounds[1]
        )
        return lower, upper
