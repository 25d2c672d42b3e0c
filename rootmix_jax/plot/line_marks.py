"""Specifications drawn over a scalar density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rootmix_jax.interop.extras import require
from rootmix_jax.plot import style
from rootmix_jax.plot.views import Curve
from rootmix_jax.specs.bands import Band, limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.masses.mean_between import MeanBetween
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.points import Derivative, Value
from rootmix_jax.specs.samples import Samples

MOST_CAPTIONS = 9
_MOST_MARKERS = 30
MOST_TICKS = 500
_MOST_BINS = 60


class Panel(NamedTuple):
    """Axes that show a scalar density from `lower` to `upper`."""

    ax: Any
    curve: Curve
    lower: float
    upper: float
    peak: float


def floats(*arrays: Any) -> list[np.ndarray]:
    """Flat float64 arrays of one length."""
    return [array.ravel() for array in np.broadcast_arrays(*(np.asarray(a, np.float64) for a in arrays))]


def percent(lower: float, upper: float) -> str:
    """A probability, or a band of them."""
    least, most = (f"{100 * edge:.3g}" for edge in (lower, upper))
    if lower == upper:
        return f"{least}%"
    return f"≤ {most}%" if lower <= 0 else f"≥ {least}%" if upper >= 1 else f"{least}–{most}%"


def caption(
    ax: Any, text: str, place: tuple[float, float], colour: str, lift: float = 5, side: int = 0
) -> None:
    """A short text just above a place: centred, or with a `side` of −1 or 1 to its left or right."""
    options = {"gid": "caption", "fontsize": "small", "parse_math": False, "usetex": False}
    options["ha"] = {-1: "right", 0: "center", 1: "left"}[side]
    options["path_effects"] = [
        require("matplotlib.patheffects", "plot").withStroke(linewidth=2, foreground="w")
    ]
    ax.annotate(text, place, (3 * side, lift), textcoords="offset points", color=colour, zorder=6, **options)


def _value(panel: Panel, spec: Value, colour: str, label: str) -> None:
    ax = panel.ax
    x, lower, upper = floats(spec.x, *limits(spec.target))
    order = np.argsort(x)
    x = x[order]
    lower, upper = (edge[order] * panel.curve.stretch(x) for edge in (lower, upper))
    if not isinstance(spec.target, Band):
        size = 6.5 if len(x) <= _MOST_MARKERS else 3
        ax.plot(
            x, lower, "o", color=colour, markersize=size, mec="white", mew=size / 8, zorder=5, label=label
        )
    elif len(x) > _MOST_MARKERS:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        for edge in (lower, upper):
            ax.plot(x, edge, "--", color=colour, linewidth=1.2, zorder=4, label=label)
    else:
        is_closed = np.isfinite(lower) & np.isfinite(upper)
        if is_closed.any():
            middle, half = (upper[is_closed] + lower[is_closed]) / 2, (upper - lower)[is_closed] / 2
            ax.errorbar(
                x[is_closed], middle, half, fmt="none", color=colour, capsize=4, zorder=5, label=label
            )
        for edge, marker in ((lower, "^"), (upper, "v")):
            if (shown := np.isfinite(edge) & ~is_closed).any():
                ax.plot(x[shown], edge[shown], marker, color=colour, zorder=5, label=label)


def _derivative(panel: Panel, spec: Derivative, colour: str, label: str) -> None:
    x, lower, upper = floats(spec.x, *limits(spec.target))
    heights, width = panel.curve.pdf(x), panel.upper - panel.lower
    if spec.order > 1 or panel.curve.is_log:
        panel.ax.plot(x, heights, "D", color=colour, markerfacecolor="none", zorder=5, label=label)
        return
    line = {"linestyle": "--" if isinstance(spec.target, Band) else "-", "color": colour, "zorder": 5}
    for slopes in (lower, upper) if isinstance(spec.target, Band) else (lower,):
        for place, height, slope in np.column_stack([x, heights, slopes])[np.isfinite(slopes)]:
            # Tangents look equally long whatever their slope.
            half = min(0.07, 0.4 / len(x)) / np.hypot(1 / width, 0.6 * slope / panel.peak) * np.array([-1, 1])
            panel.ax.plot(place + half, height + slope * half, label=label, **line)
    panel.ax.plot(x, heights, "o", color=colour, markersize=3.5, zorder=5)


def _mean(panel: Panel, spec: Mean, colour: str, label: str) -> None:
    ends = np.concatenate(floats(*limits(spec.target)))
    marks = {"color": colour, "transform": panel.ax.get_xaxis_transform(), "zorder": 5}
    if isinstance(spec.target, Band):
        panel.ax.plot(ends.clip(panel.lower, panel.upper), [0.02, 0.02], "|-", mew=1.5, label=label, **marks)
    else:
        panel.ax.plot(ends[0], 0.017, "^", markersize=7, label=label, **marks)


def _mean_between(panel: Panel, spec: MeanBetween, colour: str, label: str) -> None:
    x = np.concatenate(floats(*limits(spec.target)))
    marks = {"color": colour, "transform": panel.ax.get_xaxis_transform(), "zorder": 5}
    panel.ax.plot(
        x[np.isfinite(x)], np.full(np.isfinite(x).sum(), 0.017), "d", markersize=5, label=label, **marks
    )


def _quantile(panel: Panel, spec: Quantile, colour: str, label: str) -> None:
    levels, *ends = floats(spec.p, *limits(spec.target), *spec.accepted())
    # Tied values share one band. The ranges that sampling error allows would cover the whole picture.
    for lower, upper in np.unique(np.column_stack(ends[2:] if spec.samples is None else ends[:2]), axis=0):
        if lower < upper and np.isfinite([lower, upper]).any():
            _shade(panel, lower, upper, colour, None)
    for level, lower, upper in dict.fromkeys(zip(levels, *ends[:2], strict=True)):
        x = np.array([end for end in {lower, upper} if np.isfinite(end)])
        if not len(x):
            continue
        if panel.curve.is_log:
            x = np.maximum(x, panel.lower)
        heights = np.maximum(panel.curve.pdf(x), 0.06 * panel.peak)
        panel.ax.vlines(x, 0, heights, color=colour, linewidth=1.3, zorder=4, label=label)
        if len(levels) <= MOST_CAPTIONS:
            side = "" if np.isfinite(upper - lower) else "← " if np.isfinite(upper) else "→ "
            _caption_over(panel, side + percent(level, level), panel.curve.middle(x), colour)


def _caption_over(panel: Panel, text: str, x: float, colour: str) -> None:
    """A caption that clears the curve, and the captions beside it. On a steep flank it stands downhill."""
    curve = panel.curve
    place, ends = curve.to_page(x), curve.to_page([panel.lower, panel.upper])
    width = np.ptp(ends)

    def top(side: int) -> float:
        """Of the curve under the text."""
        span = place + 0.03 * width * np.array([side - 1, side + 1])
        if side and not (ends[0] <= span[0] and span[1] <= ends[1]):
            return np.inf
        return np.clip(curve.pdf(curve.grid(*curve.from_page(span))).max(), 0.06 * panel.peak, panel.peak)

    tops = {side: top(side) for side in (0, -1, 1)}
    side = min(tops, key=lambda side: tops[side] + 0.08 * panel.peak * abs(side))
    height = tops[side]
    others = [other.xy for other in panel.ax.texts if other.get_gid() == "caption"]
    for other_x, other_height in sorted(others, key=lambda place: place[1]):
        if (
            abs(curve.to_page(other_x) - place) < 0.07 * width
            and abs(other_height - height) < 0.06 * panel.peak
        ):
            height = other_height + 0.06 * panel.peak
    caption(panel.ax, text, (x, height), colour, side=side)


def _shade(panel: Panel, lower: float, upper: float, colour: str, label: str | None) -> None:
    lower, upper = np.clip([lower, upper], panel.lower, panel.upper)
    x = panel.curve.grid(lower, upper)
    panel.ax.fill_between(x, panel.curve.pdf(x), color=colour, alpha=0.3, linewidth=0, zorder=2, label=label)


def _probability(panel: Panel, spec: Probability, colour: str, label: str) -> None:
    regions = np.column_stack(floats(spec.lower, spec.upper, *limits(spec.target)))
    for lower, upper, least, most in regions:
        _shade(panel, lower, upper, colour, label)
        ends = np.array([end for end in (lower, upper) if np.isfinite(end)])
        heights = np.maximum(panel.curve.pdf(ends), 0.04 * panel.peak)
        panel.ax.vlines(ends, 0, heights, color=colour, linewidth=1, zorder=4)
        if len(regions) <= MOST_CAPTIONS and lower < panel.upper and upper > panel.lower:
            text = percent(least, most) + (" in all" if spec.union else "")
            _caption_over(
                panel, text, panel.curve.middle(np.clip([lower, upper], panel.lower, panel.upper)), colour
            )


def _support(panel: Panel, spec: Support, colour: str, label: str) -> None:
    lower, upper = (np.sort(ends) for ends in floats(spec.lower, spec.upper))
    gaps = np.column_stack([np.append(-np.inf, upper), np.append(lower, np.inf)]).clip(
        panel.lower, panel.upper
    )
    for start, end in gaps[gaps[:, 0] < gaps[:, 1]]:
        panel.ax.axvspan(start, end, color=style.DATA, alpha=0.2, linewidth=0, label=f"outside {label}")


def _bars(panel: Panel, heights: np.ndarray, ends: np.ndarray, label: str) -> None:
    look = {"color": style.DATA, "alpha": 0.22, "edgecolor": "white", "linewidth": 1, "zorder": 0.5}
    panel.ax.bar(ends[:-1], heights, np.diff(ends), align="edge", label=label, **look)


def bin_masses(spec: Histogram) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mass to draw in each bin, and the least and the most that it may hold."""
    counts, least, most = floats(spec.counts, *limits(spec.target))
    return np.where(least > 0, (least + most) / 2, np.minimum(counts / counts.sum(), most)), least, most


def _histogram(panel: Panel, spec: Histogram, colour: str, label: str) -> None:
    # An open bin is drawn with its mass spread up to the border of the picture.
    ends = np.nan_to_num(np.asarray(spec.edges[0], np.float64), neginf=panel.lower, posinf=panel.upper)
    masses, least, most = bin_masses(spec)
    if panel.curve.is_log:
        ends = np.where(ends > 0, ends, min(panel.lower, ends[ends > 0].min(initial=np.inf)))
    places = panel.curve.to_page(ends)
    widths = np.where(np.diff(places) > 0, np.diff(places), np.inf)
    _bars(panel, masses / widths, ends, label)
    panel.ax.vlines(
        panel.curve.from_page((places[:-1] + places[1:]) / 2),
        least / widths,
        most / widths,
        color=style.DATA,
        linewidth=1,
    )


def sample_points(spec: Samples, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper ends `(N, D)` of the samples, equal for exact ones, and weights that sum to one."""
    lower, upper = (np.asarray(end, np.float64).reshape(-1, dimension) for end in limits(spec.x))
    weights = np.ones(len(lower)) if spec.weights is None else np.asarray(spec.weights, np.float64)
    is_used = weights > 0
    return lower[is_used], upper[is_used], weights[is_used] / weights.sum()


def draw_samples(panel: Panel, lower: np.ndarray, upper: np.ndarray, weights: np.ndarray, label: str) -> None:
    """A histogram and a rug. A rounded sample is spread over its interval; a censored one is only marked."""
    if panel.curve.is_log:
        lower = np.where(lower > 0, lower, -np.inf)
    is_closed, exact = np.isfinite(upper - lower), lower[lower == upper]
    for ends, marker in ((lower[upper == np.inf], ">"), (upper[lower == -np.inf], "<")):
        if len(ends):
            _rug(panel, ends, marker, "censored")
    lower, upper, weights = lower[is_closed], upper[is_closed], weights[is_closed]
    inside = np.concatenate([lower, upper])
    inside = np.unique(inside[(inside >= panel.lower) & (inside <= panel.upper)])
    lower, upper, inside = map(panel.curve.to_page, (lower, upper, inside))
    if len(inside) < 2:
        return
    count = int(np.clip(2 * (weights.sum() ** 2 / (weights**2).sum()) ** 0.4, 4, _MOST_BINS))
    bins, step = np.linspace(inside[0], inside[-1], count + 1), np.diff(inside).min()
    is_exact = lower == upper
    if step > (bins[1] - bins[0]) / 8 and np.allclose(
        np.diff(inside) / step, np.round(np.diff(inside) / step)
    ):
        # Data on a lattice would alias with bins that hold a varying number of its points.
        width = step * max(1, round((bins[1] - bins[0]) / step))
        bins = np.arange(inside[0] - is_exact.all() * step / 2, inside[-1] + width, width)
    masses = np.histogram(lower[is_exact], bins, weights=weights[is_exact])[0]
    starts, lengths, shares = lower[~is_exact], (upper - lower)[~is_exact], weights[~is_exact]
    masses = masses + np.diff([shares @ np.clip((end - starts) / lengths, 0, 1) for end in bins])
    if len(weights) >= 20:
        _bars(panel, masses / np.diff(bins), panel.curve.from_page(bins), label)
    if 0 < is_exact.sum() <= MOST_TICKS:
        _rug(panel, exact, "|", label if len(weights) < 20 else None)


def _rug(panel: Panel, x: np.ndarray, marker: str, label: str | None) -> None:
    x = np.unique(x)
    look = {
        "color": "#444444",
        "alpha": 0.6,
        "markersize": 7 if marker == "|" else 5,
        "mew": 0.7,
        "zorder": 4,
    }
    panel.ax.plot(x, 0 * x + 0.015, marker, transform=panel.ax.get_xaxis_transform(), label=label, **look)


def _samples(panel: Panel, spec: Samples, colour: str, label: str) -> None:
    lower, upper, weights = sample_points(spec, 1)
    draw_samples(panel, lower[:, 0], upper[:, 0], weights, label)


def draw_given(panel: Panel, given: Curve, colour: str) -> None:
    """The mixture of a `Near`."""
    x = given.grid(panel.lower, panel.upper)
    panel.ax.plot(x, given.pdf(x), "--", color=colour, linewidth=1.3, zorder=4, label="given mixture")


def _near(panel: Panel, spec: Near, colour: str, label: str) -> None:
    draw_given(panel, Curve(spec.mixture, np.ones(1), panel.curve.is_log), colour)


class Mark(NamedTuple):
    """How to draw one kind of specification."""

    draw: Callable[[Panel, Any, str, str], None]
    places: Callable[[Any], Any]
    """Where it speaks of, to be brought into view."""


_MARKS: dict[type, Mark] = {
    Value: Mark(_value, lambda spec: spec.x),
    Derivative: Mark(_derivative, lambda spec: spec.x),
    Mean: Mark(_mean, lambda spec: limits(spec.target)),
    MeanBetween: Mark(_mean_between, lambda spec: limits(spec.target)),
    Quantile: Mark(_quantile, lambda spec: limits(spec.target)),
    Probability: Mark(_probability, lambda spec: (spec.lower, spec.upper)),
    Support: Mark(_support, lambda spec: (spec.lower, spec.upper)),
    Histogram: Mark(_histogram, lambda spec: spec.edges),
    Samples: Mark(_samples, lambda spec: ()),
    Near: Mark(_near, lambda spec: ()),
}


def mark_of(spec: Spec) -> Mark | None:
    """None for a specification that has no place, such as a variance, or is not one of the library's."""
    return next((mark for kind, mark in _MARKS.items() if isinstance(spec, kind)), None)
