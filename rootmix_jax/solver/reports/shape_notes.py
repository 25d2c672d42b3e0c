"""Notes on a scalar density whose shape says more than its quantiles or bins do.

They read only `pdf`, `cdf` and `quantile`, so they hold for every family and transform.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.modulated import ModulatedMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import bounds_of
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.reports.caller import Caller
from rootmix_jax.solver.reports.tail_notes import assumed_tails
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses.quantile import Quantile

_LEVELS = np.r_[0, 1e-4, np.linspace(0.01, 0.99, 50), 1 - 1e-4, 1]
"""The ends of the support, a level near each that shows whether it is bounded, and the body."""
_QUARTILES = [int(abs(_LEVELS - p).argmin()) for p in (0.25, 0.75)]
_HEAVY_BIN, _HEAVY_TAIL = 0.2, 0.35
"""The most mass of an open bin that gets no note, and of a tail past a quantile, so that tertiles pass."""
_CLOSED = 0.004
"""An edge with less mass beyond it is an end of the support."""
_FULL_BESIDE, _FULL_OVERALL, _EMPTIED = 0.75, 0.4, 0.4
"""An end bin is full at these shares of its neighbour's height and of the greatest. Its outer tenth is
emptied below this share of the bin's height."""
_NEEDLE = 10.0
"""A needle is this many times as high as the bins beside it, and as the central half of the density."""
_VISIBLE, _DEEP = 0.05, 0.15
"""A second peak has this share of the greatest height, and its valley lies this share below it."""
_VALLEYS = 3
"""This many valleys of twice that depth are more likely noise in quantiles than shape."""


class _Survey(NamedTuple):
    """The places at which specifications state masses, and the density there and elsewhere."""

    edges: Float[Any, " K"]
    """Increasing, with NaN for unused and repeated ones at the end."""
    owners: Int[Any, " K"]
    stated: Float[Any, " K"]
    """The mass below each edge as it was stated, or NaN."""
    below: Float[Any, " K"]
    tenths: Float[Any, "2 K"]
    """The masses of the first and of the last tenth of the bin that starts at each edge."""
    solved_edges: Float[Any, " K"]
    """On the scale of the transform."""
    quantiles: Float[Any, " L"]
    solved_range: Float[Any, ""]
    """Between the quartiles, on that scale."""
    x: Float[Any, " N"]
    pdf: Float[Any, " N"]
    may_ask_for_peaks: Any
    """Whether other specifications, such as density values or samples, could explain a peak."""

    @property
    def heights(self) -> Float[np.ndarray, " K-1"]:
        return np.diff(self.below) / np.diff(self.edges)


@QuicklyCompiled
def _survey(specs: Sequence[Spec], mixture: Any) -> _Survey:
    hints, rows = [spec.hints(()) for spec in specs], [xp.full((1, 3), xp.nan)]
    for index, hint in enumerate(hints):
        places = [(points.x, points.below, points.stated) for points in hint.cdf_points] + [
            (edge, xp.nan * edge, local.stated & (local.lower < local.upper))
            for local in (() if hint.bulk else hint.local_masses)
            for edge in (local.lower, local.upper)
        ]
        rows += [xp.hstack([xp.where(on, x, xp.nan), xp.full_like(x, index), p]) for x, p, on in places]
    table, axes = xp.vstack(rows), untransformed(mixture)[1] or (None,)
    lower, upper = bounds_of(axes)
    table = xp.where((table[:, :1] >= lower) & (table[:, :1] <= upper), table, xp.nan)
    table = table[xp.argsort(table[:, 0], stable=True)]
    is_new = xp.diff(table[:, 0], prepend=-xp.inf) > 8 * xp.finfo(table.dtype).eps * abs(table[:, 0])
    edges, owners, stated = xp.where(is_new[:, None], table, xp.nan)[xp.argsort(~is_new, stable=True)].T
    cuts = mixture.cdf(edges + xp.diff(edges, append=xp.nan) * np.array([[0], [0.1], [0.9], [1]]))
    quantiles = mixture.quantile(_LEVELS)
    x = xp.linspace(quantiles[2:-3], quantiles[3:-2], 12, endpoint=False).T.ravel()
    forward = axes[0].forward if axes[0] else xp.asarray
    merged = Hints.merge(hints)
    return _Survey(
        edges,
        owners.astype(int),
        stated,
        mixture.cdf(edges),
        cuts[1::2] - cuts[::2],
        forward(edges),
        quantiles,
        xp.ptp(forward(quantiles[np.array(_QUARTILES)])),
        x,
        mixture.pdf(x),
        bool(merged.invites_kinks or merged.invites_narrow_bumps or merged.probes or merged.bulk),
    )


def shape_notes(solution: Any) -> Iterator[str]:
    """On open and closed ends, needles and peaks, for a solved problem with concrete values."""
    specs, mixture, caller = solution.specs, solution.mixture, Caller.of(solution)
    if mixture.event_shape or mixture._turn is not None or not any(spec.is_local for spec in specs):
        return
    with jax.debug_nans(False):  # NaN marks the unused edges.
        survey = jax.device_get(_survey(specs, mixture))
    count = np.isfinite(survey.edges).sum()
    survey = _Survey(*(field[..., :count] for field in survey[:6]), *survey[6:])
    tails = dict(assumed_tails(solution, survey.edges[[0, -1]])) if count else {}
    if count > 1 and all(spec.is_local for spec in specs):  # A moment would hold the tails.
        tails = dict(_open_ends(survey, specs, caller)) | tails
    yield from tails.values()
    if count > 2 and not survey.may_ask_for_peaks:
        has_free_edges = (
            isinstance(base := untransformed(mixture)[0], ModulatedMixture) and not base.tails.all()
        )
        causes = [
            *(() if has_free_edges else _closed_ends(survey, specs, caller)),
            *_needle(survey, specs, caller),
        ]
        # Each of those makes peaks of its own, and so do ties, on which their specification has a note.
        yield from causes or (() if _has_ties(specs, survey.owners) else _peaks(survey, specs, caller))


def _has_ties(specs: Sequence[Spec], owners: Any) -> bool:
    return any(isinstance(specs[i], Quantile) and any(specs[i].notes()) for i in np.unique(owners))


def _open_ends(survey: _Survey, specs: Sequence[Spec], caller: Caller) -> Iterator[tuple[int, str]]:
    for end, inner, side, mass in ((0, 1, "below", survey.below[0]), (-1, -2, "above", 1 - survey.below[-1])):
        edge, owner, (last, far) = survey.edges[end], survey.owners[end], survey.quantiles[[end, inner]]
        is_bounded = abs(last - far) < abs(far - edge) / 4 or np.isclose(last, edge, atol=0)
        if mass > (_HEAVY_BIN if isinstance(specs[owner], Histogram) else _HEAVY_TAIL) and not is_bounded:
            note = (
                f"{caller.names(specs, [owner])}: the open bin {side} {edge:.6g} holds {100 * mass:.0f} % "
                f"of the mass, so smoothness alone sets that tail, with 1 % of the mass {side} "
                f"{survey.quantiles[2 * inner - end]:.4g}. Close it with an outer edge or quantile, or state "
                f"{caller.stating('Mean')}."
            )
            yield end, note


def _closed_ends(survey: _Survey, specs: Sequence[Spec], caller: Caller) -> Iterator[str]:
    heights, masses = survey.heights, np.diff(survey.below)
    beyond = np.fmin(survey.below[0], survey.stated[0]), 1 - np.fmax(survey.below[-1], survey.stated[-1])
    for end, inner, tenth in ((0, 1, survey.tenths[0, 0]), (-1, -2, survey.tenths[1, -2])):
        is_full = heights[end] > max(_FULL_BESIDE * heights[inner], _FULL_OVERALL * heights.max())
        if beyond[end] < _CLOSED and is_full and tenth < _EMPTIED * masses[end] / 10:
            remedy = (
                'use `family=TriangularFamily((lower, upper), edges="free")` with no `transform`, or make '
                "the edge a bound of `Log` or `Logit`"
            )
            yield (
                f"{caller.names(specs, [survey.owners[end]])}: the closed edge at {survey.edges[end]:.6g} "
                "forces the density to zero, although the bin beside it is full: its outer tenth holds "
                f"{100 * tenth / masses[end]:.2g} % of it. If the density need not vanish there, "
                f"{remedy if caller.has_family else 'give the edge as `lower` or `upper`'}."
            )


def _needle(survey: _Survey, specs: Sequence[Spec], caller: Caller) -> Iterator[str]:
    """On the scale of the solve, where a skewed density's first bin is no needle."""
    heights = np.diff(survey.below) / np.diff(survey.solved_edges)
    top, body = int(np.nanargmax(heights)), 0.5 / survey.solved_range
    low = np.flatnonzero(heights < heights[top] / _NEEDLE)
    first, last = low[low < top].max(initial=-1) + 1, low[low > top].min(initial=len(heights))
    beside = heights[[i for i in (first - 1, last) if 0 <= i < len(heights)]]
    is_needle = beside.size and heights[first:last].min() > _NEEDLE * max(beside.max(), body)
    if is_needle and not _has_ties(specs, survey.owners[first : last + 1]):
        yield (
            f"{caller.names(specs, np.unique(survey.owners[first : last + 1]))}: "
            f"{100 * (survey.below[last] - survey.below[first]):.2g} % of the mass lies between "
            f"{survey.edges[first]:.7g} and {survey.edges[last]:.7g}, a needle {heights[top] / body:.0f} "
            f"times as high as the body. If the numbers are not that accurate, {caller.loosening}."
        )


def _depths(heights: Float[np.ndarray, " N"]) -> Float[np.ndarray, " N"]:
    """The share by which each height lies below the lesser of the peaks on its two sides."""
    lesser_peaks = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return np.where(
        lesser_peaks > _VISIBLE * heights.max(),
        1 - heights / np.where(lesser_peaks > 0, lesser_peaks, 1),
        0.0,
    )


def _peaks(survey: _Survey, specs: Sequence[Spec], caller: Caller) -> Iterator[str]:
    # Between a bound and the nearest edge lies a bin too.
    widths = np.diff(np.r_[survey.quantiles[0], survey.edges, survey.quantiles[-1]])
    heights = np.diff(np.r_[0, survey.below, 1])[widths > 0] / widths[widths > 0]
    depths, shown = _depths(survey.pdf), _depths(heights).max()
    valley = depths.argmax()
    if depths[valley] > max(_DEEP, 4 * shown):
        left, right = survey.pdf[:valley].argmax(), valley + survey.pdf[valley:].argmax()
        slack = f", and for the bins' own slight dip {caller.loosening}" if shown > 1e-3 else ""
        yield (
            f"The density has peaks near {survey.x[left]:.4g} and {survey.x[right]:.4g}, though the bins of "
            f"{caller.names(specs, np.unique(survey.owners))} show one. If you expect one, add "
            f"{caller.stating('Unimodal')}{slack}."
        )
    elif (np.diff(1 * (depths > 2 * _DEEP)) > 0).sum() >= _VALLEYS and all(
        isinstance(specs[index], Quantile) for index in survey.owners
    ):
        count = '`samples`, or `samples="auto"`' if caller.name == "from_quantiles" else "`samples`"
        yield (
            f"The uneven gaps of {caller.names(specs, np.unique(survey.owners))} make {_VALLEYS + 1} or "
            f"more peaks. If the values were rounded or read off draws, give their `rounding` or {count}."
        )
