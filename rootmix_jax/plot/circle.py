"""A density on a circle with its specifications, on polar axes or unrolled on ordinary ones."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rootmix_jax.interop.extras import require
from rootmix_jax.plot import style
from rootmix_jax.plot.line_marks import (
    MOST_CAPTIONS,
    MOST_TICKS,
    bin_masses,
    caption,
    floats,
    percent,
    sample_points,
)
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.circular import CircularMoment
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.points import Derivative, Value
from rootmix_jax.specs.samples import Samples

_POINTS = 2048
"""Two for each wave of the longest series."""
_HOLE = 0.5
"""The radius of zero density, over the greatest height. Without one, low stretches would vanish."""
_BINS = np.array([12, 18, 24, 36, 72, 120, 360])
"""Counts that divide a compass and mostly a clock."""


def polar_axes(start: Any, end: Any) -> Any:
    """New axes. Radians run anticlockwise from the right; other units as on a compass or a clock."""
    figure = require("matplotlib.pyplot", "plot").figure(figsize=(5.6, 4.6), layout="constrained")
    ax = figure.add_subplot(projection="polar")
    if not _is_radians(float(end - start)):
        ax.set(theta_zero_location="N", theta_direction=-1)
    return ax


def _is_radians(period: float) -> bool:
    return math.isclose(period, 2 * math.pi, rel_tol=1e-4)


class Ring:
    """Axes that show one turn of a density, or the stretch `span`."""

    def __init__(self, ax: Any, mixture: Any, span: Any):
        start, end = map(float, mixture._turn)
        self.ax, self.mixture, self.start, self.period = ax, mixture, start, end - start
        self.is_polar = ax.name == "polar"
        lower, upper = (start, end) if span is None else span
        self.x = np.linspace(lower, upper, _POINTS + 1)
        self.heights = self.pdf(self.x)

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.mixture.pdf(x), np.float64)

    def to_page(self, x: np.ndarray) -> np.ndarray:
        return 2 * np.pi * x / self.period if self.is_polar else x

    def place(self, x: np.ndarray) -> np.ndarray:
        """On the page, for points on any turn."""
        return self.to_page(self.x[0] + (x - self.x[0]) % self.period)

    def covers(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """For each point of the curve and each arc, whether it lies on it."""
        return (self.x[:, None] - lower) % self.period < upper - lower

    def bars(self, edges: np.ndarray, masses: np.ndarray, label: str) -> None:
        heights = self.covers(edges[:-1], edges[1:]) @ (masses / np.diff(edges))
        look = {"color": style.DATA, "alpha": 0.3, "linewidth": 0, "zorder": 0.5}
        self.ax.fill_between(self.to_page(self.x), heights, label=label, **look)

    def frame(self, is_first: bool) -> None:
        """Limits, ticks and names."""
        ax, peak = self.ax, self.heights.max()
        top = 1.12 * np.clip(ax.dataLim.y1, peak, 2 * peak)
        top = top if is_first else max(top, ax.get_ylim()[1])
        ends = self.to_page(self.x[[0, -1]])
        if not self.is_polar:
            names = {"xlabel": ax.get_xlabel() or "x", "ylabel": ax.get_ylabel() or "density"}
            ax.set(xlim=ends, ylim=(0, top), **names)
            return
        count = int(self.period) if self.period in (7, 12) else 8
        ticks = self.start + self.period * np.arange(count) / count
        ticks = self.x[0] + (ticks - self.x[0]) % self.period
        ticks = ticks[ticks <= self.x[-1]]
        unit, suffix = (np.pi, "π") if _is_radians(self.period) else (1.0, "")
        ax.set_xticks(self.to_page(ticks), [f"{x / unit:.4g}{suffix}" if x else "0" for x in ticks])
        ax.set(xlim=(ends[0], min(ends[1], ends[0] + 2 * np.pi)), ylim=(0, top), rorigin=-_HOLE * top)
        ax.set_rlabel_position(np.degrees(self.to_page(self.x[self.heights.argmin()])))
        ax.yaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(3, prune="both"))
        ax.tick_params(axis="y", labelsize="x-small", labelcolor="#555555")
        ax.grid(alpha=0.35)


def _value(ring: Ring, spec: Value, colour: str) -> None:
    x, lower, upper = floats(spec.x, *limits(spec.target))
    for heights, is_shown, marker in (
        (lower, lower == upper, "o"),
        (lower, (lower < upper) & (lower > 0), "2"),
        (upper, (lower < upper) & (upper < np.inf), "1"),
    ):
        if is_shown.any():
            look = {"color": colour, "zorder": 5, "label": spec.label()}
            ring.ax.plot(ring.place(x[is_shown]), heights[is_shown], marker, **look)


def _derivative(ring: Ring, spec: Derivative, colour: str) -> None:
    (x,) = floats(spec.x)
    look = {"color": colour, "markerfacecolor": "none", "zorder": 5, "label": spec.label()}
    ring.ax.plot(ring.place(x), ring.pdf(x), "D", **look)


def _moment(ring: Ring, spec: CircularMoment, colour: str) -> None:
    """The mean direction. Higher moments have no one place."""
    for order, (real, imaginary) in zip(np.ravel(spec.order), np.reshape(spec.target, (-1, 2)), strict=True):
        if order == 1 and (real or imaginary):
            x = np.array([np.arctan2(imaginary, real) / (2 * np.pi) * ring.period])
            ring.ax.vlines(ring.place(x), 0, ring.pdf(x), color=colour, zorder=4, label="mean direction")


def _probability(ring: Ring, spec: Probability, colour: str) -> None:
    arcs = np.column_stack(floats(spec.lower, spec.upper, *limits(spec.target)))
    look = {"color": colour, "alpha": 0.3, "linewidth": 0, "zorder": 2, "label": spec.label()}
    for lower, upper, least, most in arcs:
        ring.ax.fill_between(
            ring.to_page(ring.x), ring.heights, where=ring.covers(lower, upper)[:, 0], **look
        )
        if len(arcs) <= MOST_CAPTIONS:
            middle = np.array([lower / 2 + upper / 2])
            text = percent(least, most) + (" in all" if spec.union else "")
            caption(ring.ax, text, (ring.place(middle)[0], ring.pdf(middle)[0] / 2), colour, lift=-3)


def _support(ring: Ring, spec: Support, colour: str) -> None:
    is_outside = ~ring.covers(*floats(spec.lower, spec.upper)).any(1)
    look = {"color": style.DATA, "alpha": 0.2, "linewidth": 0, "label": f"outside {spec.label()}"}
    ring.ax.fill_between(ring.to_page(ring.x), ring.heights.max(), where=is_outside, **look)


def _histogram(ring: Ring, spec: Histogram, colour: str) -> None:
    ring.bars(np.asarray(spec.edges[0], np.float64), bin_masses(spec)[0], spec.label())


def _samples(ring: Ring, spec: Samples, colour: str) -> None:
    """A rose and a rug. A rounded sample is spread over its arc."""
    lower, upper, weights = (np.ravel(part) for part in sample_points(spec, 1))
    distinct = np.unique(lower % ring.period)
    step = np.diff(distinct, append=distinct[0] + ring.period).min()
    count = int(_BINS[abs(_BINS - 2 * (weights**2).sum() ** -0.4).argmin()])
    origin = ring.start
    if (places := round(ring.period / max(step, 1e-4 * ring.period))) < 8 * count:
        # Bins that held a varying number of a lattice's points would alias with it.
        count = min(
            (n for n in range(1, places + 1) if places % n == 0), key=lambda n: abs(math.log(n / count))
        )
        origin = distinct[0] - (lower == upper).all() * step / 2
    edges = origin + ring.period * np.arange(count + 1) / count
    parts = 1 if (lower == upper).all() else 32
    x = lower[:, None] + (upper - lower)[:, None] * (np.arange(parts) + 0.5) / parts
    shares = np.repeat(weights / parts, parts)
    ring.bars(
        edges,
        np.histogram(origin + (x.ravel() - origin) % ring.period, edges, weights=shares)[0],
        spec.label(),
    )
    if parts == 1 and len(distinct) <= MOST_TICKS:
        look = {"color": "#444444", "alpha": 0.5, "linewidth": 0.5, "zorder": 4}
        ring.ax.vlines(ring.place(distinct), 0, 0.04 * ring.heights.max(), **look)


_MARKS: dict[type, Callable[[Ring, Any, str], None]] = {
    Value: _value,
    Derivative: _derivative,
    CircularMoment: _moment,
    Probability: _probability,
    Support: _support,
    Histogram: _histogram,
    Samples: _samples,
}


def mark_of(spec: Spec) -> Callable[[Ring, Any, str], None] | None:
    """How to draw a specification, or None if it has no place."""
    return next((mark for kind, mark in _MARKS.items() if isinstance(spec, kind)), None)
