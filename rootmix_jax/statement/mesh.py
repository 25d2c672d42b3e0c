"""Knots on a reference's normal scores w, for the density φ(w) h(w)² with h linear between them.

Its Fisher information relative to the reference is 4 ∫ φ h′², so a constant h is the reference itself.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import greatest, stop_gradient, summed, with_slope, xp
from rootmix_jax.densities.scores.modulated import ModulatedMixture
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.inputs import MAX_COMPONENTS, default_tolerance, epsilon
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import clamp, positive_or
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.kernels.regions.interval import normal_cdf, normal_pdf
from rootmix_jax.statement.parts import nearest

REACH, PAST_FARTHEST = 7.0, 2.0
"""In scores: the outer knots lie this far out, and this far past any stated point. The reference has 1e-12 of
its mass beyond the first, and there h is constant."""
GROWTH = 0.7
"""The slope of the cells' length, away from a place. A lower one gives a more even mesh, and leaves fewer
knots for the detail."""
ROUNDING_POINT = 0.47
"""For rounding the counts of knots. At a half, rounding error would decide every symmetric problem."""
_BULK_LENGTH = 2.0
"""The distance over which the root of φ falls by a factor of e. No detail is taken to be longer."""
_PLACE_LENGTH = 0.25
"""Of the detail at a place that is not among the points, such as a stated value of the density."""
_FEW_ANCHORS, _TAIL_SHARE = 20, 0.65
"""With so few cuts and ends, even steps would spend half of the knots where φ leaves h little weight. The
gaps that reach into the far tails then get this much of their share."""
_LEAST_BULK = 1e-3
"""A first guess keeps this much of the reference, so that it is nowhere zero."""
_OUTWARDS = np.array([-1, 1], np.int8)


class Points(NamedTuple):
    """Increasing points of a distribution function. Those at an infinite x are not stated."""

    x: Float[Array, " K"]
    below: Float[Array, " K"]


class Reference(NamedTuple):
    """The density that an answer should be like, and how the answer may end."""

    scores: Scores
    has_scale: Bool[Array, ""]
    """Whether the numbers that it was fitted to fix its width."""
    edges: Float[Array, "2"] | None = None
    """On the scale of its law. At a finite one the density ends, and need not vanish."""
    is_flat_at_edges: bool = False
    """Whether it should meet them flat in x, if nothing else is asked. Otherwise it does as the reference."""
    power_law_start: Float[Array, ""] | None = None
    """Past this score, changes of h cost as much as they do there. Otherwise a far sliver of a power law
    would carry the mean for nothing."""

    @property
    def support(self) -> Float[Array, "2"]:
        """In scores."""
        if self.edges is None:
            return xp.asarray([-np.inf, np.inf])
        is_open = xp.isinf(self.edges)
        return xp.where(is_open, self.edges, self.scores.law.at_point(xp.where(is_open, 0.0, self.edges))[0])


def knot_count(numbers: int) -> int:
    """For so many stated numbers."""
    return min(48 + 32 * max(math.ceil(numbers / 8), 2), MAX_COMPONENTS)


def farthest_score() -> float:
    """There φ is tiny^0.6, which leaves room for products."""
    return math.sqrt(-1.2 * math.log(xp.finfo(xp.result_type(float)).tiny))


class Mesh:
    """A knot on each of the `cuts`, and finest where the `points` and other `places` ask. All are scores."""

    def __init__(self, reference: Reference, cuts: Array, points: Points, places: Array, count: int):
        self.scores, self._reference, support = reference.scores, reference, reference.support
        reaches = xp.clip(_farthest(cuts) + PAST_FARTHEST, REACH, farthest_score())
        is_open = ~(abs(support) < reaches)
        ends = xp.where(is_open, reaches * _OUTWARDS, support)
        bins = _Bins.of(points, ends)
        self.tails = is_open.astype(ends.dtype)
        self.knots = _knots(xp.sort(xp.append(ends, clamp(cuts, *ends))), *_details(bins, places), count)
        self.widths = xp.diff(self.knots)
        self.cells, self._mean_densities = modulated.cell_forms(self.knots, self.widths, self.tails)
        self.overlaps = modulated.band_of(self.cells)
        self.guess = stop_gradient(bins).guess(stop_gradient(self.knots))
        """Heights with about the masses of the points."""

    def knot_at(self, w: Float[Array, " P"]) -> Int[Array, " P"]:
        """The index of the nearest."""
        return nearest(self.knots, w)

    def density(self, heights: Float[Array, " N"]) -> ModulatedMixture:
        """φ h²."""
        return ModulatedMixture(self.knots, heights, xp.zeros(()), xp.ones(()), self.tails)

    def mass(self, heights: Float[Array, " N"]) -> Float[Array, ""]:
        """∫ φ h²."""
        own, shared = self.overlaps
        return summed(heights * (own * heights + 2 * shared * xp.pad(heights[1:], (0, 1))))

    def objective(self) -> Float[Array, "2 N"]:
        """4 ∫ φ h′², as the core takes it."""
        start, densities = self._reference.power_law_start, self._mean_densities
        if start is not None:
            floor = normal_pdf(xp.where(xp.isinf(start), 0.0, start))
            densities = xp.where(self.knots[1:] > start, xp.maximum(densities, floor), densities)
        couplings = -xp.pad(4 * densities / positive_or(self.widths, epsilon() / 1000), (0, 1))
        if not self._reference.is_flat_at_edges:
            return xp.stack([0 * couplings, couplings])
        # A multiple of f at a free edge sets its natural boundary condition. The problem stays convex.
        ends, count = self.knots[np.array([0, -1])], len(self.knots)
        rates = (1 - self.tails) * (with_slope(self.scores._log_slope, ends)[1] + ends)
        first, last = 2 * rates * normal_pdf(ends)
        edges = first * (np.arange(count) == 0) - last * (np.arange(count) == count - 1)
        # A constant, since the mass is fixed. It outweighs the edges' terms, so the form stays positive.
        shift, (own, shared) = stop_gradient(rates**2 + 2 * abs(rates)).sum(), self.overlaps
        row_sums = own + shared + xp.pad(shared[:-1], (1, 0))
        return xp.stack([edges + shift * row_sums, couplings + shift * shared])

    def informations(self, heights: Float[Array, " N"]) -> Float[Array, "2"]:
        """The relative information 4 ∫ φ h′², and the Fisher information ∫ φ (2 h′ − w h)² on the scores."""
        (t, weights), outer = modulated.unit_rule(modulated.NODES, self.knots), np.array([0, -1])
        w, h = (column[:-1] + xp.diff(column) * t[:, None] for column in (self.knots, heights))
        slopes = 2 * xp.diff(heights) / positive_or(self.widths, 1.0)
        terms = (
            weights[:, None] * self.widths * normal_pdf(w) * xp.stack([slopes + 0 * w, slopes - w * h]) ** 2
        )
        ends = abs(self.knots[outer])
        # Beyond an open end, ∫ w² φ by Mills's ratio.
        tails = self.tails * heights[outer] ** 2 * normal_pdf(ends) * (ends + 1 / xp.maximum(ends, REACH))
        return summed(terms.sum(1)) + np.arange(2, dtype=np.int8) * (tails[0] + tails[1])

    @functools.cached_property
    def nodes(self) -> tuple[Float[Array, " X"], Float[Array, " X"]]:
        """The points x at which the answer's moments are taken, and their weights under the reference."""
        _, w, weights, _ = self.density(xp.ones_like(self.knots))._nodes(modulated.RULE_NODES)
        return self.scores._inner_inverse(w.ravel()), weights.ravel()

    def forms_of(self, values: Float[Array, "M X"]) -> Float[Array, "M 2 N"]:
        """∫ g φ h² as a banded form in the heights, for each row of values g at the `nodes`."""
        t, _ = modulated.unit_rule(modulated.RULE_NODES, self.knots)
        shapes = np.tile(np.stack([(1 - t) ** 2, t * (1 - t), t**2])[:, None], (1, len(self.knots) + 1, 1))
        shapes[:, 0], shapes[:, -1] = np.eye(3)[2, :, None], np.eye(3)[0, :, None]  # h is constant there.
        terms = (values * self.nodes[1]).reshape(len(values), 1, *shapes.shape[1:])
        own, shared, following = xp.unstack((terms * shapes).sum(-1), axis=1)
        return xp.stack([own[:, 1:] + following[:, :-1], shared[:, 1:]], 1)

    def forms_below(self, w: Float[Array, " M"], is_upper: Bool[Array, " M"]) -> Float[Array, "M 2 N"]:
        """The same for the mass below each cut, or above it."""
        is_counted = (np.arange(len(self.knots)) < self.knot_at(w)[:, None]) != is_upper[:, None]
        return modulated.band_of(is_counted[:, None] * self.cells)


def _farthest(w: Float[Array, " P"]) -> Float[Array, "2"]:
    """How far the finite scores reach below zero, and above it."""
    return (_OUTWARDS[:, None] * xp.where(xp.isinf(w), 0.0, w)).max(1, initial=0.0)


class _Bins(NamedTuple):
    """Those that the points mark off, in scores. An open one counts as `PAST_FARTHEST` long."""

    edges: Float[Array, " K+2"]
    masses: Float[Array, " K+1"]

    @staticmethod
    def of(points: Points, ends: Float[Array, "2"]) -> "_Bins":
        w, below = points
        first, last = _OUTWARDS * xp.minimum(_farthest(w) + PAST_FARTHEST, _OUTWARDS * ends)
        edges = xp.concatenate([first[None], clamp(w, first, last), last[None]])
        return _Bins(edges, xp.maximum(xp.diff(below, prepend=0.0, append=1.0), 0.0))

    def guess(self, w: Float[Array, " N"]) -> Float[Array, " N"]:
        """The root of a ratio of sums of Student-t kernels: with these masses, and with the reference's."""
        left, right = self.edges[:-1], self.edges[1:]
        widths = positive_or((right - left) / 2, 0.5)
        kernels = (1 + ((w[:, None] - (left + right) / 2) / widths) ** 2 / 4) ** -3 / widths
        bulk = _LEAST_BULK * (1 + w**2 / 4) ** -3
        plain = xp.maximum(xp.diff(normal_cdf(self.edges)), 0.0)
        stated, unstated = xp.stack([self.masses, plain]) @ kernels.T + bulk
        return xp.sqrt(stated / unstated)


def _details(bins: _Bins, places: Float[Array, " P"]) -> tuple[Array, Array]:
    """Scores, and the distances over which the smoothest root changes there.

    A root with slope s that meets a stretch of small mass m decays within (2 m / s²)^(1/3), and a bin of
    mass M and length l has s² of about M / l³.
    """
    lengths = xp.diff(bins.edges)
    is_bin = lengths > 0
    lengths = xp.where(is_bin, xp.minimum(lengths, _BULK_LENGTH), _BULK_LENGTH)
    densities = (bins.masses + default_tolerance() / 2) / lengths
    ratios = xp.where(is_bin[1:] & is_bin[:-1], densities[1:] / densities[:-1], 1.0)
    before, after = xp.cbrt(xp.minimum(2 * xp.stack([ratios, 1 / ratios]), 1.0))
    at_points = xp.minimum(lengths[:-1] * before, lengths[1:] * after)
    places = xp.clip(places, -2 * farthest_score(), 2 * farthest_score())
    gaps = positive_or(abs(places[:, None] - places), 1.0).min(1, initial=1.0)
    return (
        xp.concatenate([bins.edges[1:-1], places, xp.zeros(1)]),
        xp.concatenate([at_points, _PLACE_LENGTH * gaps, xp.full(1, _BULK_LENGTH)]),
    )


def _knots(anchors: Float[Array, " A"], places: Array, lengths: Array, count: int) -> Float[Array, " N"]:
    """On each anchor, and between them at even steps of ∫ dw / s, where s grows away from each detail.

    They move smoothly with the anchors, except where a knot passes from one gap to the next.
    """
    candidates = lengths + GROWTH * abs(anchors[:, None] - places) + 100 * epsilon()
    # A soft minimum, (Σ s⁻⁸)^(−1/8), has no kinks. It is relative to the least s, so that no power overflows.
    unit = -greatest(-candidates)
    sizes = unit * ((unit[:, None] / candidates) ** 8).sum(1) ** -0.125
    gaps = xp.diff(anchors)
    is_gap = gaps > 4 * epsilon() * abs(anchors[1:])
    # Across a gap, s rises from each end to a peak. These are the integrals up to it, times the growth.
    peaks = (sizes[:-1] + sizes[1:] + GROWTH * gaps) / 2
    rises, falls = xp.log(peaks / sizes[:-1]), xp.log(peaks / sizes[1:])
    spans = xp.where(is_gap, rises + falls, 0.0)
    if len(anchors) <= _FEW_ANCHORS:
        spans = spans * xp.where(xp.maximum(-anchors[:-1], anchors[1:]) >= REACH, _TAIL_SHARE, 1.0)
    least, shares = xp.cumsum(xp.stack([is_gap.astype(gaps.dtype), spans]), 1)
    stops = least + xp.floor((count - 1 - least[-1]) * (shares / shares[-1]) + ROUNDING_POINT)

    index = np.arange(count, dtype=stops.dtype)
    gap = hats.count_below(stops[:-1], index)
    columns = [
        xp.pad(stops[:-1], (1, 0)),
        stops,
        anchors[:-1],
        anchors[1:],
        sizes[:-1],
        sizes[1:],
        rises,
        falls,
    ]
    first, last, left, right, left_size, right_size, rise, fall = xp.stack(columns)[:, gap]
    level = (index - first) / xp.maximum(last - first, 1) * (rise + fall)
    from_left = left + left_size * xp.expm1(level) / GROWTH
    from_right = right - right_size * xp.expm1(rise + fall - level) / GROWTH
    between = clamp(xp.where(level < rise, from_left, from_right), left, right)
    return xp.where(index == first, left, xp.where(index == last, right, between))
