"""From the cells of one row of `from_quantiles` to a `Quantile`: its order, ties, bands and point masses."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import cummax, cummin, ndtri, stop_gradient, xp
from rootmix_jax.densities.scores.transform import Clipped
from rootmix_jax.inputs import assemble, default_tolerance, epsilon
from rootmix_jax.kernels.line import clamp, masked_range, positive_or
from rootmix_jax.specs.bands import Between, typical
from rootmix_jax.specs.masses.quantile import Quantile, Ties, read_ties
from rootmix_jax.statement.conditions import Column, Points
from rootmix_jax.statement.fitting import fit_to_numbers
from rootmix_jax.statement.peak import bins_show_one_peak
from rootmix_jax.workflows.one_call.call import Row, bounds_in, unchecked

_DISTANT = 1e3
"""In ranges of the quantiles. From so far a logarithm is straight, and would only cost digits."""
_CAPPED_GROWTH = 0.5
"""Capped quantiles are taken to rise as those of a lognormal with this σ."""
_NOISY_GAPS = 0.4, 0.8
"""Of the gap that its neighbours suggest. Beside a narrower one than the first, a sorted quantile is noise.
The second holds for one that sorting has moved."""


class Cells(NamedTuple):
    """In increasing order of level. So that shapes stay fixed, the last repeats for each that is skipped."""

    p: Column
    least: Column
    most: Column | None
    """None unless they are bands."""
    steps: Column
    stated: Int[Array, ""] | int
    """How many state something. An `int` if all do."""
    was_moved: Bool[Array, " K"] | None
    """By sorting, if they were sorted."""

    @property
    def is_own(self) -> Any:
        """False for the repeats."""
        return isinstance(self.stated, int) or np.arange(len(self.p)) < self.stated

    def repeated(self, values: Array) -> Array:
        """With the last cell's value for its repeats."""
        is_whole = isinstance(self.stated, int)
        return values if is_whole else values[xp.clip(self.stated - 1, 0, np.arange(len(values)))]


def steps_in(row: Row) -> Column:
    return xp.broadcast_to(
        xp.asarray(0.0 if row["rounding"] is None else row["rounding"], float), row["x"].shape
    )


def given_cells(row: Row, skips: bool) -> Any:
    """Which of them state something, or True for all. A band that reaches both bounds does not."""
    p, least, most, (lower, upper) = row["p"], row["x"], row["most"], bounds_in(row)
    is_given = True if most is None else ~((least <= lower) & (most >= upper))
    for column in (p, least, most) if skips else ():
        is_given = is_given if column is None else is_given & ~xp.isnan(column)
    return is_given


def cells_of(row: Row, is_given: Any, is_in_order: bool, is_sorted: bool) -> Cells:
    p, least = xp.asarray(row["p"]), xp.asarray(row["x"])
    most = None if row["most"] is None else xp.asarray(row["most"])
    cells = Cells(p, least, most, steps_in(row), len(p) if is_given is True else is_given.sum(), None)

    def ordered_by(key: Array) -> Array:
        return cells.repeated(xp.argsort(xp.where(is_given, key, np.inf), stable=True))

    order = slice(None) if is_in_order else ordered_by(p)
    limits: Any = [None if x is None else x[ordered_by(x) if is_sorted else order] for x in (least, most)]
    was_moved = limits[0] != least[order] if is_sorted else None
    if is_sorted:
        limits = [None if x is None else xp.clip(x, *bounds_in(row)) for x in limits]
    return Cells(p[order], limits[0], limits[1], cells.steps[order], cells.stated, was_moved)


def as_quantile(cells: Cells, row: Row, is_alone: Any) -> tuple[Quantile, Clipped | None, Bool[Array, " K"]]:
    """Also the transform for any bounds, and which quantiles lie on one."""
    p, x, most, steps, *_ = cells
    lower, upper = bounds_in(row)
    is_exact: Any = True
    if most is not None:
        within = _band(*clamp(xp.stack([x, most]), lower, upper))
        x, is_exact = typical(within), within.lower == within.upper
    on_bounds = x == (bounds := xp.stack([lower, upper])[:, None])
    # A quantile at p = 0 or 1 on its bound is only the end of the support.
    on_bounds = on_bounds & (on_bounds & (p != np.array([[0], [1]]))).any(1, keepdims=True)
    is_on_bound, rounding = on_bounds.any(0), None if row["rounding"] is None else steps
    if cells.was_moved is not None:
        rounding = steps + _noise(cells, x, is_on_bound | xp.logical_not(is_exact))
    transform, as_masses = None, on_bounds & (steps == 0)
    if row["lower"] is not None or row["upper"] is not None:
        transform = Clipped(lower, upper, *_margins(x, bounds, on_bounds, steps, cells))
        p = _levels_with_point_masses(p, as_masses, is_alone)
    ties = _ties(cells._replace(p=p), x, rounding, is_exact)
    if transform is not None:
        ties = _with_room_on_bounds(ties, x, as_masses, transform)
    if most is None:
        return unchecked(Quantile, x, p=p, ties=ties, samples=row["samples"]), transform, is_on_bound
    # A limit on a bound must leave room for a point mass there.
    least, most = xp.where(cells.least <= lower, -np.inf, cells.least), xp.where(most >= upper, np.inf, most)
    band = _band(xp.where(is_exact, x, least), xp.where(is_exact, x, most))
    likely = _likely(p, x + ties.offsets, band, is_exact, transform)
    if row["mean"] is not None:
        likely = _with_caps_for_mean(p, likely, band, row["mean"], upper)
    offsets = xp.where(is_exact, ties.offsets, likely - typical(band))
    quantile = unchecked(Quantile, band, p=p, ties=ties._replace(offsets=offsets), samples=row["samples"])
    return quantile, transform, is_on_bound


def _band(lower: Array, upper: Array) -> Between:
    return assemble(Between, {"lower": lower, "upper": upper})


def _ties(cells: Cells, x: Array, rounding: Any, is_exact: Any) -> Ties:
    """Those among the exact values."""
    if is_exact is True:
        return read_ties(cells.p, x, rounding, cells.is_own)
    index = xp.where(is_exact, np.arange(len(x)), is_exact.argmax())
    half_widths, offsets, step = read_ties(cells.p[index], x[index], rounding, is_exact & cells.is_own)
    return Ties(xp.where(is_exact, half_widths, cells.steps / 2), xp.where(is_exact, offsets, 0.0), step)


def _likely(p: Array, x: Array, band: Between, is_exact: Array, transform: Clipped | None) -> Column:
    """The quantiles of a law that is fitted to the others, within each band. A cap says little of a place."""
    is_closed = xp.isfinite(band.lower) & xp.isfinite(band.upper)
    levels = masked_range(p, is_closed)
    # Of equal caps, the innermost implies the others.
    is_implied = xp.pad(band.lower[1:] == band.lower[:-1], (1, 0)) & (band.lower > -np.inf)
    is_implied = is_implied | (xp.pad(band.upper[1:] == band.upper[:-1], (0, 1)) & (band.upper < np.inf))
    is_used = is_closed | ~((levels[0] < levels[1]) | (is_implied & (xp.ptp(x) > 0)))
    least, most = (
        cummax(xp.where(is_exact, x, band.lower)),
        cummin(xp.where(is_exact, x, band.upper), reverse=True),
    )
    w, likely = ndtri(xp.clip(p, 1e-6, 1 - 1e-6)), x
    for below in (xp.where(is_used, p, 0.0), p):  # A level of zero is not fitted.
        y = fit_to_numbers(Points(likely, below), {}, transform, "skewed", has_levels=True).law.value(w)
        likely = xp.where(is_exact, x, clamp(y if transform is None else transform._inverse(y), least, most))
    return likely


def _with_caps_for_mean(p: Array, x: Array, band: Between, mean: Array, upper: Array) -> Column:
    """Quantiles past the last that has an upper limit, on a curve whose steepness gives about this mean."""
    w, is_capped = ndtri(xp.clip(p, 1e-6, 1 - 1e-6)), cummin(band.upper, reverse=True) == np.inf
    last = xp.maximum((~is_capped).sum() - 1, 0)

    def quantiles(at: Array, slopes: Array) -> Array:
        curve = x[last] + slopes * xp.expm1(_CAPPED_GROWTH * (at - w[last])) / _CAPPED_GROWTH
        known = xp.interp(at, w, xp.where(is_capped, xp.maximum(cummax(band.lower), x[last]), x))
        return xp.where(at > w[last], xp.maximum(curve, known), known)

    slopes, scores = positive_or(x[-1] - x[0], 1.0) * np.geomspace(0.01, 10, 25), np.linspace(-4, 4, 41)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    means = quantiles(xp.asarray(scores, float), slopes[:, None]) @ weights
    moved = quantiles(w, xp.interp(xp.nan_to_num(mean), means, slopes))
    return xp.where(is_capped & ~is_capped[0] & ~xp.isnan(mean) & (moved[-1] < upper), moved, x)


def _margins(
    x: Array, bounds: Float[Array, "2 1"], is_on: Bool[Array, "2 K"], steps: Array, cells: Cells
) -> Float[Array, "2"]:
    """Room past each bound for its point mass: half the typical distance from it, which avoids a pole.

    If the bounds are distant it is infinite, so that they only clip.
    """
    distances = abs(x - xp.where(xp.isinf(bounds), 0.0, bounds))
    logs = xp.log(positive_or(distances, 1.0))
    is_left_out = is_on if cells.is_own is True else is_on | ~cells.is_own
    logs, others = xp.where(is_left_out, 0.0, xp.stack([logs, xp.ones_like(logs)])).sum(-1)
    step, least = steps.max(), x[0]
    span = x[-1] - least
    usual = xp.where(others > 0, xp.exp(logs / xp.maximum(others, 1)), positive_or(2 * step, 1.0))
    is_distant = (span > 0) & (abs(least - bounds).min() > _DISTANT * span)
    return xp.where(is_distant, np.inf, xp.maximum((others < cells.stated) * usual, step) / 2)


def _levels_with_point_masses(p: Array, on_bounds: Bool[Array, "2 K"], is_alone: Any) -> Column:
    """Of the quantiles on a bound the innermost implies the rest: at least its level lies on that bound."""
    low, high = on_bounds
    least_levels, most_levels = masked_range(p[None], xp.stack([low, ~low, high, ~high]))
    last, first = xp.maximum(most_levels[0], 0.0), xp.minimum(least_levels[2], 1.0)
    inner, outer = least_levels[1], most_levels[3]  # The nearest levels off each bound.
    # A little more, so that the quantile is the bound itself in spite of the tolerance.
    spare = 10 * default_tolerance()
    last = last + xp.minimum(spare, abs(inner - last) / 4)
    first = first - xp.minimum(spare, abs(first - outer) / 4)
    # If nothing is known to lie off a bound, all of the mass is on it.
    is_low, is_high = (
        (inner > 1, outer < 0) if is_alone is True else is_alone & xp.stack([inner > 1, outer < 0])
    )
    last, first = xp.where(is_low, 1 - spare, last), xp.where(is_high, spare, first)
    return xp.where(low, last, xp.where(high, first, p))


def _with_room_on_bounds(ties: Ties, x: Array, on_bounds: Bool[Array, "2 K"], transform: Clipped) -> Ties:
    """A band about a bound is open on its outer side, where the transform is infinite."""
    low, high = on_bounds
    margins = xp.where(low, transform.lower_margin, transform.upper_margin)
    least = default_tolerance() / 100 * margins + 16 * epsilon() * (abs(x) + margins)
    half_widths = xp.maximum(ties.half_widths, stop_gradient(xp.where(low | high, least, 0.0)))
    # It is infinite on the upper bound too, so the reference is fitted to a point just inside.
    inside = xp.where(x == transform.upper, -half_widths / 2, xp.inf)
    return Ties(half_widths, xp.where(ties.offsets < inside, ties.offsets, inside), ties.step)


def _noise(cells: Cells, x: Array, is_kept: Array) -> Column:
    """For sorted quantiles, a `rounding` that frees those beside a narrow gap. It is zero for the rest."""
    w, index, last = ndtri(xp.clip(cells.p, 1e-4, 1 - 1e-4)), np.arange(len(x) - 1), cells.stated - 1

    def slope(start: Any, stop: Any) -> Array:
        start, stop = np.maximum(start, 0), np.minimum(stop, len(x) - 1)
        return (x[stop] - x[start]) / positive_or(w[stop] - w[start], 1.0)

    before, after = slope(index - 2, index), slope(index + 1, index + 3)
    # A gap is a needle only if it is narrow beside both sides. An outer one may just be a short tail.
    local = xp.where((index == 0) | (index == last - 1), (before + after) / 2, xp.minimum(before, after))
    expected = xp.maximum(local, slope(0, len(x)) / 10) * xp.diff(w)
    was_moved: Any = cells.was_moved
    share = xp.where(was_moved[1:] | was_moved[:-1], _NOISY_GAPS[1], _NOISY_GAPS[0])
    lack = xp.clip(4 * (expected - xp.diff(x) / share), 0.0, expected)
    lack, gaps = (
        xp.maximum(xp.pad(own, (0, 1)), xp.pad(own, (1, 0)))
        for own in (lack, xp.maximum(expected, xp.diff(x)))
    )
    gaps = xp.where((np.arange(len(x)) == 0) | (np.arange(len(x)) == last), 3 * gaps, gaps)
    # Unless sorting has left a smooth row, those that crossed may lie anywhere up to their neighbours.
    # An outer one has none, and gets the room of a tail.
    is_rough = (lack * was_moved > 0).any() | ~bins_show_one_peak(
        Points(x, cells.p), *xp.asarray([-np.inf, np.inf])
    )[0]
    return cells.repeated(xp.where(is_kept, 0.0, 2 * xp.where(is_rough & was_moved, gaps, lack)))
