"""Knots on given anchors, and between them at even steps of ∫ dx / s, where s grows away from each detail.

Knots move smoothly with the anchors, except where one passes from a gap between them to the next.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import greatest, summed, xp
from rootmix_jax.families.grading import GROWTH, details_of
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import clamp, positive_or
from rootmix_jax.units.scaling import Scaling

_ROUNDING_POINT = 0.47
"""For rounding the counts of knots. At a half, rounding error would decide every symmetric problem."""
_MOST_NAMED = 0.75
"""The share of the inner knots that named points may take, so that some remain for the tails."""


class Spacing(NamedTuple):
    """Across each gap between two anchors, s rises from either end to a peak."""

    anchors: Float[Array, " A"]
    sizes: Float[Array, " A"]
    """s there."""
    rises: Float[Array, " A-1"]
    falls: Float[Array, " A-1"]
    """The integrals from the two ends up to the peak, times the growth."""

    @staticmethod
    def of(anchors: Float[Array, " A"], places: Float[Array, " P"], lengths: Float[Array, " P"]) -> "Spacing":
        """For details of these lengths at these places."""
        candidates = lengths + GROWTH * abs(anchors[:, None] - places) + 100 * epsilon()
        # A soft minimum, (Σ s⁻⁸)^(−1/8), has no kinks. Relative to the least s, no power overflows.
        unit = -greatest(-candidates)
        sizes = unit * summed((unit[:, None] / candidates) ** 8) ** -0.125
        peaks = (sizes[:-1] + sizes[1:] + GROWTH * xp.diff(anchors)) / 2
        return Spacing(anchors, sizes, xp.log(peaks / sizes[:-1]), xp.log(peaks / sizes[1:]))

    def knots(
        self,
        count: int,
        least: Array,
        shares: Array,
        back: tuple[Array, Callable[[Array], Array]] | None = None,
        used: Any = None,
    ) -> Float[Array, " N"]:
        """Each gap gets its `least` number of cells, and `shares` times its integral claims the others.

        `back` is for anchors that were mapped: their exact originals, and the inverse map. If fewer knots are
        `used`, the others divide the last cell.
        """
        anchors, sizes, rises, falls = self
        least, claims = xp.cumsum(xp.stack([least.astype(rises.dtype), shares * (rises + falls)]), 1)
        index, cells = np.arange(count, dtype=claims.dtype), count - 1
        if used is not None:
            cells = used.astype(claims.dtype) - 1
            index = xp.minimum(index, cells - (count - 1 - index) / (count - cells))
        stops = least + xp.floor((cells - least[-1]) * (claims / claims[-1]) + _ROUNDING_POINT)
        gap = hats.count_below(stops[:-1], index)
        columns = (
            xp.pad(stops[:-1], (1, 0)),
            stops,
            anchors[:-1],
            anchors[1:],
            sizes[:-1],
            sizes[1:],
            rises,
            falls,
        )
        first, last, left, right, left_size, right_size, rise, fall = xp.stack(columns)[:, gap]
        level = (index - first) / xp.maximum(last - first, 1) * (rise + fall)
        from_left = left + left_size * xp.expm1(level) / GROWTH
        from_right = right - right_size * xp.expm1(rise + fall - level) / GROWTH
        between = xp.where(level < rise, from_left, from_right)
        if back is not None:
            exact, inverse = back
            left, right, between = exact[gap], exact[gap + 1], inverse(between)
        return xp.where(index == first, left, xp.where(index == last, right, clamp(between, left, right)))


def is_within(intervals: Float[Any, "K 2"], x: Float[Any, " P"], margin: Array | float = 0.0) -> Any:
    """Whether each point is in an interval, by more than `margin`. For NumPy and JAX arrays alike."""
    return ((x - margin > intervals[:, :1]) & (x + margin < intervals[:, 1:])).any(0)


def named_points(scaling: Scaling, intervals: int, count: int) -> tuple[Array, Array, bool]:
    """The statement's cuts, the ends of the local masses, and whether all of the cuts have room.

    If they are too many for `count` knots, they are thinned evenly.
    """
    room, kept = math.ceil(_MOST_NAMED * max(count - 3 * intervals, 0)), []
    ends = [xp.where(local.stated, local.edges, np.inf).ravel() for local in scaling.hints.local_masses]
    for points in (xp.asarray(scaling.cuts, float), xp.concatenate([xp.zeros(0), *ends])):
        if len(points) > room:
            points = xp.sort(points)[((np.arange(room) + 0.5) * len(points) / max(room, 1)).astype(int)]
        kept.append(points)
        room -= len(points)
    return kept[0], kept[1], len(kept[0]) == len(scaling.cuts)


def default_knots(
    intervals: Float[Array, "K 2"], scaling: Scaling, count: int
) -> tuple[Float[Array, " R"], bool]:
    """`count` knots on finite intervals, in the caller's units, and whether every cut within them has one."""
    centre, scale, ends = scaling.centre[0], scaling.scale[0], intervals.ravel()
    cuts, others, holds_cuts = named_points(scaling, len(intervals), count - 1)
    points = xp.concatenate([cuts, others, centre[None]])

    def rounding(x: Array) -> Array:
        return 2 * epsilon() * (abs(x) + 2 * abs(x - centre))

    # Past the places that are named the root dies away, so there the cells grow faster than s does.
    core = scale + scaling.extent[0] / 2
    points = xp.where(is_within(intervals, points, rounding(points)), points, ends[-1])
    anchors = xp.sort(xp.append(ends, points))
    is_gap = xp.diff(anchors) > rounding(anchors[1:])
    is_live = is_gap & is_within(intervals, anchors[:-1] / 2 + anchors[1:] / 2)
    # An interval with no named point needs a knot inside, or zero edges would leave it no mass.
    is_whole = ((anchors[:-1] == intervals[:, :1]) & (anchors[1:] == intervals[:, 1:])).any(0)
    places, lengths = details_of(scaling)
    places, stretches = places * (scale / core), scale / core / xp.sqrt(1 + (places * (scale / core)) ** 2)
    lengths = xp.where(lengths < np.inf, positive_or(lengths, 0.0) * stretches, np.inf)
    spacing = Spacing.of(xp.arcsinh((anchors - centre) / core), xp.arcsinh(places), lengths)
    back = anchors, lambda u: centre + core * xp.sinh(u)
    return spacing.knots(count, 1.0 * is_gap + is_whole, is_live, back), holds_cuts
