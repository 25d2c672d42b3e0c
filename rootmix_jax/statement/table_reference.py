"""The reference for a table of bins: its scale, a law that is fitted there, and its free closed edges."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import ndtri, with_slope, xp
from rootmix_jax.densities.scores.laws import SinhArcsinh
from rootmix_jax.densities.scores.tails import ExponentialTails, Pair, Stretched
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.fitting import Fit, Reference, fit_to_numbers, scores_of_ends
from rootmix_jax.statement.open_bins import (
    INNER,
    LEAST_INDEX,
    OUTER,
    Table,
    power_law_indices,
    with_open_bins,
    with_power_laws,
)
from rootmix_jax.statement.tempering import SIDES

_PAST_EDGE = 0.1
"""Past the last finite edge on each side, the reference has at least this share of the outer bin's mass.
Otherwise it would leave part of a closed bin empty, or an open one out of reach."""
_FLAT = 10.0
"""A Gaussian this many times as wide as a table is flat across it, to a part in 800."""
_STRETCH = 1.5
"""In interquartile ranges from the median: where an arcsinh turns from straight to logarithmic."""


def reference_for(points: Points, shares: Array, mean: Any, bin_means: Any, order: int) -> Reference:
    """`points` are at the edges, and `order` is that of the highest further moment, or zero."""
    edges, has_means = points.x, mean is not None or bin_means is not None
    is_open, quartiles = xp.isinf(edges[OUTER]), _rough_quartiles(edges, shares)
    first, x = _one_sided_log(edges, quartiles[1], mean), edges if mean is None else xp.append(edges, mean)
    y = first._mapped(x)[2]
    # A mean may ask for a power law, so then a table with two open ends is on the scale of an arcsinh.
    is_stretched = is_open.all() & has_means
    spread = 1.0 if mean is None else positive_or(abs(mean - quartiles[1]), 1.0)
    centre, width = quartiles[1], _STRETCH * positive_or(quartiles[2] - quartiles[0], spread)
    y = xp.where(xp.isinf(x), x, xp.where(is_stretched, xp.arcsinh((y - centre) / width), y))
    table = Table(edges, y[: len(edges)], shares, mean, bin_means)

    plain, levels, has_scale = _fitted(table, points.below, {} if mean is None else {1: y[-1]})
    support = scores_of_ends(plain, table.y[OUTER])
    ends = xp.where(is_open, 0.0, support)
    # Beside a closed edge log dx/dy is y, −y or zero.
    (log_slopes, changes), sign = with_slope(plain.log_slope, ends), -(SIDES * first._logarithms).sum()
    rates = changes + sign.astype(ends.dtype) * xp.exp(log_slopes) + ends
    is_logarithm = (is_open.sum() == 1) | is_stretched
    law = with_open_bins(plain, levels, is_open & (shares[OUTER] > 0), is_logarithm, order > 0)
    if not has_means:
        return Reference(Scores.of(law, first), has_scale, support, rates)

    def to_x(y: Array) -> Array:
        return first._inverse(xp.where(is_stretched, centre + width * xp.sinh(is_stretched * y), y))

    excess, is_pinned = table.open_means(law, to_x)
    inner = xp.where(is_pinned, table.y[INNER], 0.0)
    # x is eʸ, or else (eʸ − e⁻ʸ) times half the width.
    outwards = xp.exp(SIDES * inner) * xp.where(is_stretched, width / 2, 1.0)
    inwards = xp.exp(-SIDES * inner) * xp.where(is_stretched, width / 2, 0.0)
    indices = power_law_indices(excess, outwards - inwards, outwards + inwards)
    law = with_power_laws(law, inner, indices, is_pinned, support, LEAST_INDEX * max(order, 1))
    starts = xp.where(is_pinned, xp.stack([-law.first, law.last]) + law.lengths, np.inf)
    scores = Scores.of(_stretched(law, xp.stack([centre, width]), is_stretched), first)
    return Reference(scores, has_scale, support, rates, mean is not None, starts)


def _stretched(law: ExponentialTails, units: Pair, is_stretched: Bool[Array, ""]) -> Stretched:
    own = xp.stack([law.loc, law.scale])
    (loc, scale), inner = (
        xp.where(is_stretched, units, own),
        xp.where(is_stretched, own, np.arange(2, dtype=np.int8)),
    )
    return Stretched(loc, scale, replaced(law, loc=inner[0], scale=inner[1]), is_stretched.astype(own.dtype))


def _fitted(table: Table, below: Array, moments: dict[int, Any]) -> Fit:
    """A skewed law, or between two closed edges a flat one."""
    edges, y, shares = table[:3]
    fitted, levels, has_scale = fit_to_numbers(Points(y, below), moments, None)
    is_closed = xp.isfinite(edges[OUTER])
    finite = xp.where(is_closed, edges[OUTER], 0.0)
    flat = SinhArcsinh(finite.mean(), _FLAT * (finite[1] - finite[0]), xp.zeros(()))
    # One closed bin with all the mass states no level to fit.
    full = shares.argmax() + np.arange(2)
    is_lone = ((shares > 0).sum() == 1) & xp.isfinite(edges[full]).all()
    low, high = xp.where(is_lone, y[full], np.arange(2.0))
    lone = SinhArcsinh((low + high) / 2, (high - low) / 2, xp.zeros(()))
    law = jax.tree.map(
        lambda *laws: xp.where(is_closed.all(), laws[0], xp.where(is_lone, *laws[1:])), flat, lone, fitted
    )
    last = xp.where(is_closed, y[OUTER], y[INNER])
    reached = xp.where((shares[OUTER] > 0) & xp.isfinite(last), last, law.value(xp.zeros(())))
    law = law.reaching(-ndtri(_PAST_EDGE * xp.maximum(shares[OUTER], 1e-6)), reached)
    return Fit(law, levels, has_scale | is_closed.all() | is_lone)


def _rough_quartiles(edges: Float[Array, " K+1"], shares: Float[Array, " K"]) -> Float[Array, "3"]:
    """With even bins, and the mass of an open one on its edge."""
    finite = xp.where(xp.isfinite(edges), edges, xp.where(edges < 0, edges[1], edges[-2]))
    finite, levels = xp.where(xp.isfinite(finite), finite, 0.0), xp.asarray([[0.25], [0.5], [0.75]], float)
    parts = (levels - xp.cumsum(shares) + shares) / positive_or(shares, 1e-9)
    return finite[0] + (xp.diff(finite) * xp.clip(parts, 0.0, 1.0)).sum(1)


def _one_sided_log(edges: Float[Array, " K+1"], median: Array, mean: Any) -> Clipped:
    """With one closed edge, the logarithm of the distance from a point half a median past it. Otherwise x."""
    is_closed = xp.isfinite(edges[OUTER])
    closed = xp.where(is_closed[0], edges[0], xp.where(is_closed[1], edges[-1], median))
    distance = positive_or(
        abs(median - closed), 1.0 if mean is None else positive_or(abs(mean - closed), 1.0)
    )
    margin = xp.where(is_closed.all(), xp.inf, distance / 2)
    return Clipped(edges[0], edges[-1], margin, margin)
