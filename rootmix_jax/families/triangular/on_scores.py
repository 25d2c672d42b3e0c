"""The knots of `ModulatedHats` on a reference's normal scores, and a first guess at their heights."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.families.triangular.knots import Spacing
from rootmix_jax.inputs import MAX_COMPONENTS, default_tolerance, epsilon
from rootmix_jax.kernels.line import clamp, positive_or
from rootmix_jax.kernels.regions.interval import normal_cdf
from rootmix_jax.statement.conditions import Points

REACH, _PAST_FARTHEST = 7.0, 2.0
"""In scores: the outer knots lie this far out, and this far past any stated point. The reference has 1e-12 of
its mass beyond the first, and there h is constant."""
_BULK_LENGTH = 2.0
"""The distance over which the root of φ falls by a factor of e. No detail is taken to be longer."""
_NO_DETAIL = 1e3
_PLACE_LENGTH = 0.25
"""Of the detail at a place that is not among the points, such as a stated value of the density."""
_FEW_ANCHORS, _TAIL_SHARE = 20, 0.65
"""With so few cuts and ends, even steps would spend half of the knots where φ leaves h little weight. The
gaps that reach into the far tails then get this much of their share."""
_LEAST_BULK = 1e-3
"""A first guess keeps this much of the reference, so that it is nowhere zero."""
_FREE_EASE = math.log(2)
"""A bin is stiffened only if its shape costs less than half as much as is typical."""
_WIDTH_POWER = 0.3
"""A bin's stiffness also grows with this power of its width in x, as the pull of a mean does in proportion.
From about 1 on, the far bins would hold all of the objective, and the core would lose the others."""
_OUTWARDS = np.array([-1, 1], np.int8)


class Shorter(NamedTuple):
    """The problem that a row with skipped cells stands for, so that it gets the same knots."""

    knots: Int[Array, ""]
    cuts: Int[Array, ""]
    is_point: Bool[Array, " K"]
    """False for the repeats of the last point."""


def knot_count(numbers: Any) -> Any:
    """For this many stated numbers."""
    least, most = (min, max) if isinstance(numbers, int) else (xp.minimum, xp.maximum)
    return least(48 + 32 * most(-(-numbers // 8), 2), MAX_COMPONENTS)


def _farthest_score() -> float:
    """There φ is the least float to the power 0.6, which leaves room for products."""
    return math.sqrt(-1.2 * math.log(xp.finfo(xp.result_type(float)).tiny))


def laid_out(
    support: Float[Array, "2"],
    cuts: Float[Array, " C"],
    points: Points,
    places: Float[Array, " P"],
    count: int,
    shorter: Shorter | None = None,
) -> tuple[Float[Array, " N"], Float[Array, "2"], Float[Array, " N"]]:
    """Knots on each of the `cuts`, and finest where the `points` and other `places` ask. All are scores.

    Also 1 for each end that is open, and heights with about the masses of the points.
    """
    reaches = xp.clip(_farthest(cuts) + _PAST_FARTHEST, REACH, _farthest_score())
    is_open = ~(abs(support) < reaches)
    ends = xp.where(is_open, reaches * _OUTWARDS, support)
    if shorter is not None:
        points = Points(
            xp.where(shorter.is_point, points.x, np.inf), xp.where(shorter.is_point, points.below, 1.0)
        )
    bins, anchors = _Bins.of(points, ends), xp.sort(xp.append(ends, clamp(cuts, *ends)))
    shares = is_gap = xp.diff(anchors) > 4 * epsilon() * abs(anchors[1:])
    if (are_few := 2 + (len(cuts) if shorter is None else shorter.cuts) <= _FEW_ANCHORS) is not False:
        is_far = xp.maximum(-anchors[:-1], anchors[1:]) >= REACH
        shares = is_gap * xp.where(is_far & are_few, _TAIL_SHARE, 1.0)
    details, lengths = _details(bins, places)
    if shorter is not None:
        lengths = xp.where(xp.pad(~shorter.is_point, (0, len(places) + 1)), _NO_DETAIL, lengths)
    knots = Spacing.of(anchors, details, lengths).knots(count, is_gap, shares, used=shorter and shorter.knots)
    return knots, is_open.astype(ends.dtype), stop_gradient(bins).guess(stop_gradient(knots))


def stiffness(points: Points, w: Float[Array, " K+1"], at: Float[Array, " N"]) -> Float[Array, " N"]:
    """A factor on the cost of a change in h at these scores, for bins whose edges are `points` and `w`.

    A change of shape costs a bin its mass over the square of its length in w. So a mean would push the mass
    of each light, wide bin against one edge. With this factor it costs them about as much as the others.
    """
    is_edge = xp.isfinite(points.x) & xp.isfinite(w)
    is_bin = is_edge[1:] & is_edge[:-1] & (xp.diff(points.below) > 0)
    sizes = xp.diff(xp.stack([xp.where(is_edge, points.x, 0.0), xp.where(is_edge, w, 0.0), points.below]))
    widths, lengths, masses = xp.log(positive_or(sizes, 1.0))
    eases, weights = 2 * lengths - masses + _WIDTH_POWER * widths, is_bin * sizes[2]
    logs = is_bin * xp.maximum(eases - weights @ eases / positive_or(weights.sum(), 1.0) - _FREE_EASE, 0.0)
    sums, counts = (xp.pad(x, (0, 1)) + xp.pad(x, (1, 0)) for x in (logs, is_bin.astype(logs.dtype)))
    return xp.exp(
        xp.interp(at, xp.clip(w, -_farthest_score(), _farthest_score()), sums / xp.maximum(counts, 1))
    )


def _farthest(w: Float[Array, " P"]) -> Float[Array, "2"]:
    """How far the finite scores reach below zero, and above it."""
    return (_OUTWARDS[:, None] * xp.where(xp.isinf(w), 0.0, w)).max(1, initial=0.0)


class _Bins(NamedTuple):
    """Those that the points mark off, in scores. An open one counts as `_PAST_FARTHEST` long."""

    edges: Float[Array, " K+2"]
    masses: Float[Array, " K+1"]

    @staticmethod
    def of(points: Points, ends: Float[Array, "2"]) -> "_Bins":
        w, below = points
        first, last = _OUTWARDS * xp.minimum(_farthest(w) + _PAST_FARTHEST, _OUTWARDS * ends)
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
    places = xp.clip(places, -2 * _farthest_score(), 2 * _farthest_score())
    gaps = positive_or(abs(places[:, None] - places), 1.0).min(1, initial=1.0)
    return (
        xp.concatenate([bins.edges[1:-1], places, xp.zeros(1)]),
        xp.concatenate([at_points, _PLACE_LENGTH * gaps, xp.full(1, _BULK_LENGTH)]),
    )
