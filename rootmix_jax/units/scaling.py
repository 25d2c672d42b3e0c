"""From the specifications' statistics and hints to a centre and a scale for each axis.

Everything here is differentiable, because default bounds follow from it and may shape the answer.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.hints import (
    GAUSSIAN_SPAN,
    CdfPoints,
    Hints,
    LocalMasses,
    least_positive,
)
from rootmix_jax.specs.statistics import AxisMoment, Statistics
from rootmix_jax.statement.fitting import widest_gaussian

_LEAK_ROOM = 8.0
"""A leak m may spread this times m^(1/3) scales past an end: about three of the decay lengths derived in
`details`. More room would let it move far out to meet a moment."""
_TILT = 0.5
"""In a bin's standard deviations: how far a slope can move its mean. A linear density reaches 0.58."""
_MOST_TAIL_DISTANCE = 10.0
"""In extents. An open end with next to no mass would otherwise stretch a grid without limit."""


class Scaling(NamedTuple):
    """What the specifications suggest about each axis, in the caller's units."""

    centre: Float[Array, " D"]
    scale: Float[Array, " D"]
    """Zero where nothing fixes one."""
    is_located: Bool[Array, " D"]
    extent: Float[Array, " D"]
    """The distance from the centre to the farthest place that is spoken of, or that moments force mass to."""
    finest: Float[Array, " D"]
    """How narrow root components must be allowed to get; zero where there is no need."""
    local_masses: LocalMasses | None
    hints: Hints
    cuts: Float[Array, " P"] | tuple[()] = ()
    """Of a scalar density: the places of its statement. Any may be infinite."""

    def confinement(self, margin: float = 0.0) -> Float[Array, "2"]:
        """Of a scalar density, in standard units: how far a tolerated leak may spread, and `margin` more."""
        ends = [jnp.array([-np.inf, np.inf])]
        for stated, leak in self.hints.confinements:
            room = _LEAK_ROOM * jnp.cbrt(jnp.maximum(leak, default_tolerance() / 2)) + margin
            is_finite = jnp.isfinite(stated)
            offsets = jnp.where(is_finite, stated, 0.0) - self.centre[0]
            ends.append(jnp.where(is_finite, offsets / self.scale[0] + room * np.array([-1, 1]), stated))
        return jnp.stack([jnp.stack(ends)[:, 0].max(), jnp.stack(ends)[:, 1].min()])


def scale_axes(statistics: Statistics, hints: Hints, dimension: int) -> Scaling:
    """Local masses give an estimate. Data replace it, and it is then clipped to the stated moments."""
    centre = scale = extent = jnp.zeros(dimension)
    is_located = jnp.zeros(dimension, bool)
    parts, finest, between = list(hints.local_masses), list(hints.finest), None
    if hints.cdf_points:
        between = _masses_between(_stack(hints.cdf_points))
        parts.append(between)
        finest.append(least_positive(between.upper - between.lower) / GAUSSIAN_SPAN)
    local_masses = _stack(parts) if parts else None
    if local_masses is not None:
        x, total = local_masses.middles, local_masses.mass.sum(0)
        is_located, shares = total > 0, local_masses.mass / positive_or(total, 1.0)
        # Summing offsets from a real place gives exactly zero spread when all masses coincide.
        anchor = jnp.where(is_located, jnp.where(shares > 0, x, jnp.inf).min(0), 0.0)
        centre = anchor + (shares * (x - anchor)).sum(0)
    for bulk_centre, bulk_scale in hints.bulk:
        centre, is_located = jnp.where(bulk_scale > 0, bulk_centre, centre), is_located | (bulk_scale > 0)
    for moment in statistics.moments:
        if moment.order == 1:
            centre = jnp.where(moment.stated, jnp.clip(centre, *limits(moment.target)), centre)
            is_located |= moment.stated
    if local_masses is not None:
        scale, extent = _spread_about(centre, local_masses)
    if between is not None and any(moment.order == 1 for moment in statistics.moments):
        extent = jnp.clip(_tail_distance(between, centre), extent, _MOST_TAIL_DISTANCE * extent)
    for _, bulk_scale in hints.bulk:
        scale = positive_or(bulk_scale, scale)
    is_pinned = np.zeros(dimension, bool)
    for moment in sorted(statistics.moments, key=lambda moment: (-moment.order, moment.kind != "raw")):
        if moment.order % 2 == 0 and moment.kind != "standardised":
            least, most, distance = _scale_limits(moment, statistics)
            limited = jnp.clip(positive_or(scale, jnp.inf), least, positive_or(most, jnp.inf))
            scale = jnp.where(moment.stated, positive_or(limited, 0.0), scale)
            extent = jnp.maximum(extent, jnp.where(moment.stated, distance, 0.0))
            is_pinned |= moment.stated
    if hints.volumes:
        scale, narrowest = _share_volume(least_positive(jnp.stack(hints.volumes)), scale, is_pinned)
        finest.append(narrowest)
    finest = least_positive(jnp.stack(finest)) if finest else jnp.zeros(dimension)
    return Scaling(centre, scale, is_located, extent, finest, local_masses, hints)


def _stack(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)


def _root(x: Array, order: int) -> Array:
    """The root of x where it is positive and finite, and otherwise zero."""
    return jnp.where((x > 0) & (x < jnp.inf), positive_or(x, 1.0) ** (1 / order), 0.0)


def _spread_about(centre: Array, local: LocalMasses) -> tuple[Array, Array]:
    """The scale and the extent of these masses."""
    offsets, shares = jnp.where(local.stated, abs(local.middles - centre), 0.0), local.mass
    variance = (shares * (offsets**2 + local.stds**2)).sum(0) / positive_or(shares.sum(0), 1.0)
    scale = jnp.maximum(_root(variance, 2), least_positive(local.widest))
    return scale, (offsets + 3**0.5 * local.stds).max(0)


def _masses_between(cdf_points: CdfPoints) -> LocalMasses:
    """The bins that points of a distribution function mark off. The outer two are open."""
    x = jnp.where(cdf_points.stated, cdf_points.x, jnp.inf)
    x, below = jax.lax.sort((x, jnp.where(cdf_points.stated, cdf_points.below, 1.0)), 0, num_keys=2)
    edges = jnp.pad(x, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
    masses = jnp.maximum(jnp.diff(below, axis=0, prepend=0.0, append=1.0), 0.0)
    stated = jnp.isfinite(edges[:-1]) | jnp.isfinite(edges[1:])
    lower, upper, masses = (jnp.where(stated, column, 0.0) for column in (edges[:-1], edges[1:], masses))
    return LocalMasses(lower, upper, stated, masses, widest_gaussian(positive_or(upper - lower, 0.0), masses))


def _tail_distance(bins: LocalMasses, mean: Array) -> Float[Array, " D"]:
    """How far out an open bin's mass must lie to give the mean. Less room forces a spike in every bin."""
    shortfall = (bins.mass * (mean - bins.middles)).sum(0)
    excess = jnp.maximum(abs(shortfall) - _TILT * (bins.mass * bins.stds).sum(0), 0.0)
    tail_mass = jnp.where(jnp.isinf(jnp.where(shortfall > 0, bins.upper, bins.lower)), bins.mass, 0.0).sum(0)
    return (tail_mass > 0) * excess / positive_or(tail_mass, 1.0)


def _scale_limits(moment: AxisMoment, statistics: Statistics) -> tuple[Array, Array, Array]:
    """The range of scales of Gaussians with this even moment, and how far out it may force the mass."""
    order = moment.order
    gaussian = math.prod(range(order - 1, 0, -2))
    lower, upper = limits(moment.target)
    least, most = _root(lower / gaussian, order), _root(upper / gaussian, order)
    if moment.kind == "central":
        return least, most, _root(lower, order)
    mean, has_mean = statistics.fixed("raw").get(1, (jnp.zeros_like(lower), np.False_))
    if not (has_mean & moment.stated).any():
        return 0 * least, most, _root(lower, order)

    def about_mean(edge: Array) -> Array:
        excess = positive_or(edge - mean**order, 0.0)
        if order == 2:
            return _root(excess, 2)
        # Near the origin the highest power of the scale dominates the excess; far from it, the lowest.
        far = _root(excess / positive_or(math.comb(order, 2) * mean ** (order - 2), jnp.inf), 2)
        return least_positive(jnp.stack([_root(excess / gaussian, order), far]))

    least, most = jnp.where(has_mean, about_mean(lower), 0.0), jnp.where(has_mean, about_mean(upper), most)
    return least, most, jnp.where(has_mean, least, _root(lower, order))


def _share_volume(volume: Array, scale: Array, is_pinned: np.ndarray) -> tuple[Array, Array]:
    """Widen the axes that no moment pins until a Gaussian is as low as the highest value asked for."""
    is_missing = scale == 0
    grows = jnp.where(is_missing.any(), is_missing, ~is_pinned) & (volume > 0)
    known = positive_or(scale, 1.0)
    deficit = (jnp.log(positive_or(volume, 1.0)) - jnp.log(known)).sum()
    growth = deficit / jnp.maximum(grows.sum(), 1)
    growth = jnp.where(is_missing.any(), growth, jnp.maximum(growth, 0.0))
    scale = jnp.where(grows, known * jnp.exp(growth), scale)
    remaining = (deficit - growth * grows.sum()) / len(scale)
    # A root component of 0.7 σ squares to σ / 2, which leaves a factor of two in each width.
    return scale, jnp.where(volume > 0, 0.7 * scale * jnp.exp(remaining), 0.0)


def on_scores(scaling: Scaling, correlation: Float[Array, "..."]) -> Scaling:
    """For a reference's normal scores. What the specifications leave open is as in the reference."""
    scale = positive_or(scaling.scale, 1.0)
    hints = scaling.hints._replace(correlations=(correlation,)) if correlation.ndim else scaling.hints
    return scaling._replace(
        scale=scale, extent=jnp.maximum(scaling.extent, abs(scaling.centre) + 1), hints=hints
    )


def with_lines(axes: Scaling, directions: Float[Array, "K D"], lines: Sequence[Scaling]) -> Scaling:
    """The scaling of the axes, completed by scalar scalings of direction · x."""
    centres, scales, located, extents, finests = (
        jnp.concatenate([getattr(line, name) for line in lines])
        for name in ("centre", "scale", "is_located", "extent", "finest")
    )
    # A line of scale s limits each axis that it involves, and the tightest limit holds.
    involved = (directions != 0).sum(1, keepdims=True)
    spans = jnp.where(directions != 0, 1 / positive_or(abs(directions) * jnp.sqrt(involved), 1.0), 0.0)
    scale = positive_or(axes.scale, least_positive(scales[:, None] * spans))
    units = positive_or(scale, 1.0)
    widths = jnp.sqrt(((directions * units) ** 2).sum(1))
    # The least-norm move of the unlocated axes that puts every located line at its centre, by iterated
    # Tikhonov regularisation, since the lines may be dependent.
    rows = located[:, None] * directions * units * ~axes.is_located / widths[:, None]
    gram = rows @ rows.T + math.sqrt(jnp.finfo(rows.dtype).eps) * jnp.eye(len(rows))
    inverse, centre = jnp.linalg.inv(gram), axes.centre
    for _ in range(4):
        residuals = located * (centres - directions @ centre) / widths
        centre = centre + units * (rows.T @ (inverse @ residuals))
    distances = located * abs(centres - directions @ centre) + extents
    finest = jnp.stack(
        [axes.finest, units * least_positive(jnp.append(finests / widths, scales / widths / 2))]
    )
    return axes._replace(
        centre=centre,
        scale=scale,
        extent=jnp.maximum(axes.extent, units * (distances / widths).max()),
        finest=least_positive(finest),
        hints=axes.hints._replace(
            invites_narrow_bumps=any(scaling.hints.invites_narrow_bumps for scaling in [axes, *lines]),
            beyond_covariance=any(scaling.hints.beyond_covariance for scaling in [axes, *lines]),
        ),
    )
