"""Specifications drawn over the contours of a planar density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import Components
from rootmix_jax.plot import style
from rootmix_jax.plot.line_marks import MOST_CAPTIONS, caption, floats, percent, sample_points
from rootmix_jax.plot.views import pdf, projected
from rootmix_jax.specs.bands import Band, limits, typical
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.points import Derivative, Value
from rootmix_jax.specs.samples import Samples

_MOST_DOTS = 3000


class Plane(NamedTuple):
    """Axes that show a planar density in the box from `lower` to `upper`."""

    ax: Any
    lower: np.ndarray
    upper: np.ndarray
    grid: np.ndarray
    levels: np.ndarray
    stretch: np.ndarray
    """The factor that turns a density into a height, which is not 1 on logarithmic axes."""

    def heights(self, density: Components) -> np.ndarray:
        return self.stretch * pdf(density, self.grid).reshape(self.grid.shape[:2])


def _points(x: Any) -> np.ndarray:
    return np.asarray(x, np.float64).reshape(-1, 2)


def _value(plane: Plane, spec: Value, colour: str, label: str) -> None:
    x = _points(spec.x)
    plane.ax.plot(*x.T, "o", color=colour, markeredgecolor="white", zorder=5, label=label)
    if len(x) <= MOST_CAPTIONS:
        for *point, lower, upper in zip(
            *floats(*x.T, *(np.ravel(e) for e in limits(spec.target))), strict=True
        ):
            text = f"{lower:.3g}" if lower == upper else f"{lower:.3g}–{upper:.3g}"
            text = f"≥ {lower:.3g}" if upper == np.inf else f"≤ {upper:.3g}" if lower == -np.inf else text
            caption(plane.ax, text, tuple(point), colour, 6)


def _derivative(plane: Plane, spec: Derivative, colour: str, label: str) -> None:
    x, size = _points(spec.x), plane.upper - plane.lower
    plane.ax.plot(*x.T, "D", color=colour, markerfacecolor="none", zorder=5, label=label)
    if spec.order == 1 and not isinstance(spec.target, Band):
        for point, slope in zip(x, _points(spec.target) * size, strict=True):
            if slope.any():  # uphill, square to the contours as they are drawn
                tip = point + 0.1 * size * slope / np.hypot(*slope)
                plane.ax.annotate("", tip, point, arrowprops={"arrowstyle": "->", "color": colour}, zorder=5)


def _mean(plane: Plane, spec: Mean, colour: str, label: str) -> None:
    if isinstance(spec.target, Band):
        _box(plane, *floats(*limits(spec.target)), fill=False, edgecolor=colour, label=label)
    else:
        plane.ax.plot(*_points(spec.target).T, "+", color=colour, markersize=10, mew=2, zorder=5, label=label)


def _box(plane: Plane, lower: np.ndarray, upper: np.ndarray, **look: Any) -> None:
    # Open sides end outside the picture.
    size = plane.upper - plane.lower
    lower, upper = np.clip([lower, upper], plane.lower - size, plane.upper + size)
    rectangle = require("matplotlib.patches", "plot").Rectangle(lower, *(upper - lower), zorder=4, **look)
    plane.ax.add_patch(rectangle)


def _probability(plane: Plane, spec: Probability, colour: str, label: str) -> None:
    boxes = _points(spec.lower), _points(spec.upper)
    least, most, _ = floats(*limits(spec.target), np.zeros(np.shape(spec.lower)[:-1]))
    for lower, upper, *mass in zip(*boxes, least, most, strict=True):
        _box(plane, lower, upper, facecolor=(colour, 0.12), edgecolor=colour, label=label)
        if len(least) <= MOST_CAPTIONS:
            middle = np.clip([lower, upper], plane.lower, plane.upper).mean(0)
            caption(plane.ax, percent(*mass) + (" in all" if spec.union else ""), tuple(middle), colour, -3)


def _support(plane: Plane, spec: Support, colour: str, label: str) -> None:
    for lower, upper in zip(_points(spec.lower), _points(spec.upper), strict=True):
        _box(plane, lower, upper, fill=False, edgecolor="#444444", linestyle="--", label=label)


def _histogram(plane: Plane, spec: Histogram, colour: str, label: str) -> None:
    x, y = (np.clip(ends, *view) for ends, *view in zip(spec.edges, plane.lower, plane.upper, strict=True))
    plane.ax.vlines(x, y[0], y[-1], color=style.DATA, linewidth=0.6, zorder=4, label=label)
    plane.ax.hlines(y, x[0], x[-1], color=style.DATA, linewidth=0.6, zorder=4)
    counts = np.asarray(spec.counts).T
    middles = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    areas = counts / counts.max() * min(120, 8000 / counts.size)
    plane.ax.scatter(*middles, s=areas, color=colour, alpha=0.7, linewidth=0, zorder=4)


def draw_samples(plane: Plane, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray, label: str) -> None:
    """Dots whose areas follow the weights, in the middles of rounded samples."""
    shown = np.flatnonzero(np.isfinite(upper - lower).all(1))
    shown = shown[:: 1 + len(shown) // _MOST_DOTS]
    if len(shown):
        areas = np.clip(200 / len(shown) ** 0.5, 3, 20) * np.minimum(weights[shown] / weights.mean(), 10)
        x = (lower[shown] + upper[shown]) / 2
        plane.ax.scatter(*x.T, s=areas, color="#333333", alpha=0.55, linewidth=0, zorder=4, label=label)


def draw_given(plane: Plane, given: Components, colour: str) -> None:
    """The mixture of a `Near`, at the same levels as the density."""
    x, y = np.moveaxis(plane.grid, -1, 0)
    look = {"colors": colour, "linestyles": "--", "linewidths": 0.9}
    plane.ax.contour(x, y, plane.heights(given), plane.levels[:-1:2], zorder=4, **look)
    plane.ax.plot([], [], "--", color=colour, linewidth=0.9, label="given mixture")


def draw_along(plane: Plane, direction: np.ndarray, spec: Spec, colour: str) -> None:
    """The lines on which direction · x takes the values that a scalar specification speaks of."""
    if isinstance(spec, Quantile):
        places, levels = floats(typical(spec.target), spec.p)
        texts = [percent(level, level) for level in levels]
    elif isinstance(spec, Probability | Support):
        places = np.concatenate(floats(spec.lower, spec.upper))
        texts = [""] * len(places)
    elif isinstance(spec, Mean | Value | Derivative | Histogram):
        stated = typical(spec.target) if isinstance(spec, Mean) else getattr(spec, "x", None)
        (places,) = floats(spec.edges[0] if isinstance(spec, Histogram) else stated)
        texts = [""] * len(places)
    else:
        return
    size = plane.upper - plane.lower
    normal = direction * size  # In the unit square the line is normal · u = level.
    tangent = np.array([-normal[1], normal[0]]) / np.hypot(*normal)
    for place, text in zip(places, texts, strict=True):
        if not np.isfinite(place):
            continue
        foot = 0.5 + normal * (place - direction @ (plane.lower + size / 2)) / (normal @ normal)
        line = plane.lower + size * (foot + np.linspace(-1, 1, 201)[:, None] * tangent)
        plane.ax.plot(*line[[0, -1]].T, color=colour, linewidth=1.1, zorder=4, label=spec.label())
        inside = line[(abs(line - plane.lower - size / 2) < 0.45 * size).all(1)]
        if text and len(inside) and len(places) <= MOST_CAPTIONS:
            caption(plane.ax, text, tuple(inside[0]), colour, 3)


_MARKS: dict[type, Callable[[Plane, Any, str, str], None]] = {
    Value: _value,
    Derivative: _derivative,
    Mean: _mean,
    Probability: _probability,
    Support: _support,
    Histogram: _histogram,
    Samples: lambda plane, spec, _, label: draw_samples(plane, *sample_points(spec, 2), label),
    Near: lambda plane, spec, colour, _: draw_given(plane, projected(spec.mixture, np.eye(2)), colour),
}


def draw(plane: Plane, spec: Spec, colour: str) -> None:
    """A specification of both axes, unless it has no place or is not one of the library's."""
    for kind, mark in _MARKS.items():
        if isinstance(spec, kind):
            mark(plane, spec, colour, spec.label())


def places(spec: Spec, axis: int) -> np.ndarray:
    """Where on one axis a specification of both speaks of."""
    if isinstance(spec, Value | Derivative):
        return _points(spec.x)[:, axis]
    if isinstance(spec, Probability | Support):
        return _points([spec.lower, spec.upper])[:, axis]
    return np.asarray(spec.edges[axis]) if isinstance(spec, Histogram) else np.zeros(0)
