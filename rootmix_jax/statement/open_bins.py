"""The tails of a table's reference. Each open bin gets its own, from what is known of that end."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.scores.laws import Law, log_above
from rootmix_jax.densities.scores.tails import ExponentialTails, Pair, Tempered
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import masked_range, positive_or
from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.kernels.regions.interval import log_normal_pdf
from rootmix_jax.statement.fitting import Levels
from rootmix_jax.statement.tempering import ENDLESS, FAR_SCORE, FREE_SLOPE, SIDES, turning, with_tails

OUTER, INNER = np.array([0, -1]), np.array([1, -2])
"""The two edges of each outer bin."""
_TRENDS = 0.7, 1.0
"""Limits on the factor by which a tail's slope continues the change between the last two bins."""
LEAST_INDEX = 1.3
"""Of a power law, for each order of moment that is stated. With a lesser one, that moment would depend on
scores past the last quadrature node."""
_BEND_LENGTH = 0.7
"""In scores: about a bin or two. Over this a law's slope turns to that of a power law."""
_RATIOS = 0.3, 7.0
"""Limits on the factor by which it turns. The solve supplies what they cut off."""
_SLACK = 0.1
"""The share of its width by which the mean of a closed bin is in doubt."""


def with_open_bins(
    law: Law, levels: Levels, is_open: Bool[Array, "2"], is_logarithm: Bool[Array, ""], has_moments: bool
) -> Tempered:
    """On a logarithm a tail continues the last bins, and is no longer than a tempered one.

    Otherwise it is exponential, unless a stated moment could move a sliver of mass far along that.
    """
    rises, runs = xp.diff(xp.stack([levels.y, levels.w]))
    is_bin = levels.is_used[1:] & levels.is_used[:-1] & (runs > 0)
    slopes = xp.where(is_bin, rises / xp.where(is_bin, runs, 1.0), 0.0)
    ranks = xp.cumsum(is_bin)
    wanted = xp.stack([xp.ones_like(ranks[-1]), ranks[-1]]) - np.array([[0], [1]], np.int8) * SIDES
    last, before = (slopes * (ranks == wanted[..., None])).sum(-1)
    ends = masked_range(levels.y, levels.is_used)
    stated = SIDES * law.at_point(xp.where(xp.isinf(ends), law.loc, ends))[0]
    far = xp.maximum(stated, FAR_SCORE)
    own, far_slopes = xp.exp(law.log_slope(SIDES * xp.stack([stated, far])))
    continued = positive_or(last, own) * xp.clip(last / positive_or(before, xp.maximum(last, 1e-9)), *_TRENDS)
    least = positive_or(positive_or(slopes, np.inf).min(), 0.0)
    finals = xp.minimum(continued, xp.maximum(least, FREE_SLOPE))
    exponential = xp.stack([far, (not has_moments) * 2 * law.scale / far_slopes, xp.full(2, ENDLESS)])
    starts, bends, lengths = xp.where(is_logarithm, turning(law, stated, finals), exponential)
    return with_tails(law, xp.where(is_open, starts, ENDLESS), is_open * bends, lengths)


class Table(NamedTuple):
    """With its edges in x and on the scale of a law."""

    edges: Float[Array, " K+1"]
    y: Float[Array, " K+1"]
    shares: Float[Array, " K"]
    mean: Any
    bin_means: Any
    """NaN where they state nothing."""

    def open_means(self, law: Law, to_x: Any) -> tuple[Pair, Bool[Array, "2"]]:
        """How far the mean of each open bin lies from its edge, and whether the numbers pin it."""
        edges, shares = self.edges, self.shares
        is_open = xp.isinf(edges[OUTER]) & (abs(shares[OUTER] - 0.5) < 0.5 - default_tolerance())
        known = xp.full(len(shares), np.nan) if self.bin_means is None else self.bin_means
        is_known, means = ~xp.isnan(known), xp.nan_to_num(known)
        is_pinned, outer_means = is_open & is_known[OUTER], means[OUTER]
        if self.mean is not None:
            means = xp.where(is_known, means, self._means_under(law, to_x))
            is_free, lack = is_open & ~is_pinned, self.mean - shares @ means
            # Of two free ends, the one that the mean leans to takes what the closed bins cannot.
            slack = _SLACK * (~is_known * shares) @ positive_or(xp.diff(edges), 0.0)
            parts = xp.where(is_free.all(), SIDES * xp.maximum(SIDES * lack - slack, 0.0), lack) * is_free
            is_pinned = is_pinned | (parts != 0)
            outer_means = means[OUTER] + parts / xp.where(is_open, shares[OUTER], 1.0)
        inner = xp.where(is_pinned, edges[INNER], 0.0)
        return xp.where(is_pinned, SIDES * (outer_means - inner), 1.0), is_pinned

    def _means_under(self, law: Law, to_x: Any) -> Float[Array, " K"]:
        """By quadrature in the scores, where an open bin counts as three long."""
        is_finite = xp.isfinite(self.y)
        w = law.at_point(xp.where(is_finite, self.y, law.loc))[0]
        starts = xp.where(is_finite[:-1], w[:-1], xp.minimum(w[1:], 0.0) - 3)
        stops = xp.where(is_finite[1:], w[1:], xp.maximum(w[:-1], 0.0) + 3)
        t, weights = unit_rule(6, w.dtype)
        nodes = starts[:, None] + (stops - starts)[:, None] * t
        # The shift cancels. Its derivative would be NaN wherever XLA rounds two copies of a node apart.
        weights = weights * xp.exp((stop_gradient(nodes**2).min(1, keepdims=True) - nodes**2) / 2)
        return (weights * to_x(law.value(nodes))).sum(1) / weights.sum(1)


def power_law_indices(excess: Pair, offsets: Pair, slopes: Pair) -> Pair:
    """Those at which the mean lies `excess` past an edge, where x is eʸ or sinh y.

    At the edge x is `offsets` outwards of its origin, and has these `slopes`. The excess is then
    (offset + α slope) / (α² − 1).
    """
    excess = xp.maximum(excess, 1e-3 * slopes)
    squares = xp.maximum(slopes**2 + 4 * excess * (offsets + excess), 1e-12 * slopes**2)
    return (slopes + xp.sqrt(squares)) / (2 * excess)


def with_power_laws(
    law: Tempered, y: Pair, indices: Pair, is_used: Bool[Array, "2"], support: Pair, least: float
) -> ExponentialTails:
    """Past these edges the tails are exponential. So that the density is continuous, it bends before them.

    That leaves `support`, the scores of closed edges, as it is. No index is below the `least`.
    """
    indices = xp.maximum(indices, least)
    u = (xp.where(is_used, y, law.loc) - law.loc) / law.scale
    knees, others = xp.clip(SIDES * law.body._score(u), -5.0, 5.0), xp.stack([-law.first, law.last])
    room = xp.where(is_used, knees, xp.minimum(others, SIDES * support)).sum() / xp.where(
        is_used.all(), 2.0, 1.0
    )
    starts = xp.where(is_used, knees - xp.clip(room, 1e-3, _BEND_LENGTH), others)
    starts = xp.where(is_used, starts, xp.maximum(starts, -starts[::-1]))
    slopes = xp.exp(law.body._log_slope(SIDES * starts))
    spans = SIDES * (
        law.body._value(SIDES * xp.where(is_used, knees, starts + 1)) - law.body._value(SIDES * starts)
    )

    def ratios_for(lengths: Array) -> Array:
        ends = xp.where(is_used, starts + lengths, 0.0)
        return xp.exp(log_normal_pdf(ends) - log_above(ends)) / (indices * law.scale * slopes)

    def lengths_for(_: Any, lengths: Array) -> Array:
        return xp.sqrt(lengths * 2 * spans / (slopes * (1 + xp.clip(ratios_for(lengths), *_RATIOS))))

    lengths = loops.fori_loop(0, 8, lengths_for, spans / slopes)
    wanted = ratios_for(lengths)
    ratios = xp.minimum(xp.clip(wanted, *_RATIOS), wanted * indices / least)
    own = xp.stack([(ratios - 1) / lengths, lengths, indices * law.scale * wanted / ratios])
    fields = xp.where(is_used, own, xp.stack([law.bends, law.lengths, xp.zeros(2)]))
    return ExponentialTails(
        law.loc, law.scale, law.body, -starts[0], xp.maximum(starts[1], -starts[0]), *fields
    )


def has_power_law(transform: Any) -> bool:
    """Of a concrete transform, or none."""
    indices = getattr(transform, "_tail_indices", None)
    return indices is not None and bool(np.isfinite(indices).any())
