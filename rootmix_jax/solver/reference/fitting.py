"""A reference that is fitted to the specifications, one axis at a time, after any transform."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.laws import Johnson, Law, SinhArcsinh
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.densities.transforms import Axes, Transform
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Shape, Spec
from rootmix_jax.specs.hints import CdfPoints, positive_or
from rootmix_jax.specs.reading import AXES, hints_of, statistics_of
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.transformed import restated
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import scale_axes

_MOST_SKEW = 0.9
"""One tail is then 19 times as long as the other. At 1 the shorter would end."""
_STAGES, _NEWTON_STEPS, _LONGEST_STEP = 24, 8, 0.5
"""Continuation stages from the Gaussian, full steps after them, and the longest step over 1 + |x|. The counts
are fixed so that the loop can be differentiated. More stages reach more extreme shapes, and cost time."""
_NEAR_ENOUGH = 0.2
"""The residual up to which a curve is used. The solve meets the moments, so a reference need only be near."""
_VARIANCE_SCORE = 4.0
"""The score at which a law must reach as far as a Gaussian of the stated variance. It is empirical: widening
keeps a heavy tail within the scores that a family reaches, and loosens the fit to the quantiles."""
_TAIL_SCORE, _SHARE_OF_ROOM = 2.5, 0.95
"""With one peak, a law covers a tail's least length by this score, or this share of the way to a bound."""
_SCORES = np.linspace(-10, 10, 161)
"""Of the trapezoidal rule for a law's moments. Gauss-Hermite would not resolve a U-shaped curve."""


class OnePeak(NamedTuple):
    """Increasing quantiles of a scalar density, which is to be unimodal if `is_wanted`."""

    p: Float[Array, " K"]
    x: Float[Array, " K"]
    is_wanted: Bool[Array, ""]


def fitted(
    specs: Sequence[Spec], axes: Axes | None, event_shape: Shape, is_skewed: bool, peak: OnePeak | None = None
) -> tuple[tuple[Scores, ...], Float[Array, "..."], Bool[Array, " D"]]:
    """The transform of each axis to scores, their correlation, and where the specifications fix a scale."""
    dimension, moved = math.prod(event_shape), restated(specs, axes)
    statistics, hints = statistics_of(moved, event_shape)[AXES], hints_of(moved, event_shape)
    scaling = scale_axes(statistics, hints, dimension)
    if hints.probes and not hints.probes_need_family and not any(m.order == 2 for m in statistics.moments):
        covariance = jnp.eye(dimension).reshape(1, *event_shape * 2)
        scaling = probe(scaling, GaussianMixture(jnp.ones(1), jnp.zeros((1, *event_shape)), covariance))
    none = CdfPoints(*(jnp.zeros((0, dimension), kind) for kind in (float, float, bool)))
    points = CdfPoints(*map(jnp.concatenate, zip(none, *hints.cdf_points, strict=True)))
    stated, scores = statistics_of(specs, event_shape)[AXES], []
    for axis, first in enumerate(axes or (None,) * dimension):
        guess = SinhArcsinh(scaling.centre[axis], positive_or(scaling.scale[axis], 1.0), jnp.zeros(()))
        moments = _moments_of(stated, axis)
        moments = moments if is_skewed else {order: moments[order] for order in (1, 2) if order in moments}
        law = _from_moments(guess, moments, first) if 2 in moments or max(moments, default=0) > 2 else guess
        if len(points.x) and max(moments, default=0) <= 2:
            own = CdfPoints(*(column[:, axis] for column in points))
            law = _from_points(own, law, is_skewed, fewest=3 if 2 in moments else 2)  # pyright: ignore[reportArgumentType]
            if is_skewed and first is None and {1, 2} <= moments.keys():
                law = _with_room_for_variance(law, moments[1], moments[2])
        if peak is not None and is_skewed and isinstance(law, SinhArcsinh):
            law = _with_room_for_tails(law, first, peak)
        scores.append(Scores.of(law, first))
    correlation = hints.correlations[0] if hints.correlations else jnp.eye(dimension)
    return tuple(scores), correlation.reshape(event_shape * 2), scaling.scale > 0


def _from_points(points: CdfPoints, otherwise: SinhArcsinh, is_skewed: bool, fewest: int) -> SinhArcsinh:
    """The law with quantiles a + b w + c √(1 + w²), by least squares, if `fewest` levels are stated."""
    y, below, is_used = points
    is_used &= (below > 4 * epsilon()) & (below < 1 - 4 * len(y) * epsilon())
    # A level counts once however often it is repeated, as by padding or across an empty bin.
    repeats = (is_used & (below[:, None] == below)).sum(1)
    weights = jnp.where(is_used, 1 / jnp.maximum(repeats, 1), 0.0)
    levels = jax.lax.stop_gradient(weights.sum())
    weights /= jnp.maximum(levels, 0.5)
    w = ndtri(jnp.where(is_used, below, 0.5))
    columns = jnp.stack([w, jnp.sqrt(1 + w**2), jnp.where(is_used, y - otherwise.loc, 0.0) / otherwise.scale])
    means = (columns * weights).sum(1)
    offsets = columns - means[:, None]
    (ww, wh, wy), (_, hh, hy) = (offsets[:2, None] * offsets * weights).sum(2)
    b, c = hh * wy - wh * hy, ww * hy - wh * wy  # Cramer's rule, without the determinant that both share
    has_skew = is_skewed & (levels > 2.5) & (b > 0)
    skew = jnp.where(has_skew, jnp.clip(c / jnp.where(has_skew, b, 1.0), -_MOST_SKEW, _MOST_SKEW), 0.0)
    slope = (wy + skew * hy) / positive_or(ww + 2 * skew * wh + skew**2 * hh, 1.0)
    is_enough = (levels > fewest - 0.5) & (slope > 0) & (is_skewed or fewest == 2)
    slope, skew = jnp.where(is_enough, slope, 1.0), jnp.where(is_enough, skew, 0.0)
    # Fewer levels still place a law whose scale is known otherwise, unless moments have placed it.
    shift = jnp.where(is_enough | (fewest == 2), means[2] - slope * (means[0] + skew * means[1]), 0.0)
    return SinhArcsinh(otherwise.loc + otherwise.scale * shift, otherwise.scale * slope, skew)


def _with_room_for_variance(law: SinhArcsinh, mean: Array, variance: Array) -> SinhArcsinh:
    """Quantiles do not show a heavy tail, so its side must reach as far as a Gaussian of this variance."""
    sides = (np.array([-1, 1]) + law.skew) / (1 + abs(law.skew))
    return law.reaching(_VARIANCE_SCORE, mean + _VARIANCE_SCORE * jnp.sqrt(variance) * sides)


def _with_room_for_tails(law: SinhArcsinh, first: Transform | None, peak: OnePeak) -> SinhArcsinh:
    """With one peak, a tail is no higher than the bin before it, which sets its least length.

    A reference that ends sooner could hold the tail's mass only in a second peak.
    """
    (p, x, is_wanted), scores = peak, Scores.of(law, first)
    spreads, outer = jnp.diff(x) / positive_or(jnp.diff(p), 1.0), np.array([0, -1])
    lengths = jnp.stack([p[0], 1 - p[-1]]) * spreads[outer]
    rooms = _SHARE_OF_ROOM * jnp.stack([x[0] - scores.lower, scores.upper - x[-1]])
    ends = x[outer] + np.array([-1, 1]) * jnp.where(lengths < rooms, lengths, rooms)
    is_used = is_wanted & (spreads[outer] > spreads.min()) & (lengths > 0)
    ends = ends if first is None else first._at_point(ends)[0]
    return law.reaching(_TAIL_SCORE, jnp.where(is_used, ends, law.value(jnp.zeros(()))))


def _moments_of(statistics: Statistics, axis: int) -> dict[int, Any]:
    """The mean, the variance, the skewness and the kurtosis, as far as they are stated."""
    raw, central = (
        {order: values[axis] for order, (values, on) in statistics.fixed(kind).items() if on[axis]}
        for kind in ("raw", "central")
    )
    for order in (2, 3, 4):
        if order not in central and all(k in raw for k in range(1, order + 1)):
            terms = (
                math.comb(order, k) * (-raw[1]) ** (order - k) * raw.get(k, 1.0) for k in range(order + 1)
            )
            central[order] = jnp.asarray(sum(terms))
    found = {1: raw[1]} if 1 in raw else {}
    if 2 in central:
        found[2] = variance = positive_or(central[2], 1.0)
        found |= {order: central[order] / variance ** (order / 2) for order in (3, 4) if order in central}
    for moment in statistics.moments:
        if moment.kind == "standardised" and moment.stated[axis]:
            lower, upper = limits(moment.target)
            found[moment.order] = jnp.clip(3.0 * (moment.order == 4), lower[axis], upper[axis])
    return found


def _from_moments(guess: SinhArcsinh, moments: dict[int, Any], first: Transform | None) -> Law:
    """Johnson's curve. Under a transform it may have no moments, so there the law is the sinh-arcsinh."""
    if first is not None:
        return _from_moments_under(first, guess, moments) if {1, 2} <= moments.keys() else guess
    if max(moments) <= 2:
        return guess
    zero, one, skewness = jnp.zeros(()), jnp.ones(()), moments.get(3, 0.0)

    def residuals(shape: Array) -> Array:
        _, _, third, fourth = _standard_moments(Johnson(zero, one, *shape).value)
        if 4 not in moments:
            return jnp.stack([jnp.arcsinh(third) - jnp.arcsinh(skewness), shape[1]])
        # Pearson's inequality keeps these positive.
        room, stated = fourth - third**2 - 1, positive_or(moments[4] - skewness**2 - 1, 1.0)
        return jnp.stack([jnp.arcsinh(third) - jnp.arcsinh(skewness), jnp.log(room / stated)])

    shape = newton(residuals, jnp.zeros(2), _STAGES)
    # Very near two point masses the curve is not found, and the Gaussian stands in.
    is_found = abs(residuals(jax.lax.stop_gradient(shape))).max() < _NEAR_ENOUGH
    curve = Johnson(zero, one, *jnp.where(is_found, shape, 0.0))
    mean, variance, *_ = _standard_moments(curve.value)
    scale = guess.scale / jnp.sqrt(variance)
    return curve.affine(guess.loc - scale * mean, scale)


def _from_moments_under(first: Transform, guess: SinhArcsinh, moments: dict[int, Any]) -> SinhArcsinh:
    def law_of(changes: Array) -> SinhArcsinh:
        skew = _MOST_SKEW * jnp.tanh(changes[2]) if 3 in moments else guess.skew
        scale = guess.scale * jnp.exp(changes[1])
        return SinhArcsinh(guess.loc + guess.scale * changes[0] - scale * skew, scale, skew)

    def residuals(changes: Array) -> Array:
        law, std = law_of(changes), jnp.sqrt(moments[2])
        mean, variance, third, _ = _standard_moments(lambda w: first._inverse(law.value(w)))
        found = [
            (first.forward(mean) - first.forward(moments[1])) / guess.scale,
            jnp.log(variance / std**2) / 2,
        ]
        return jnp.stack(found + ([jnp.arcsinh(third) - jnp.arcsinh(moments[3])] if 3 in moments else []))

    return law_of(newton(residuals, jnp.zeros(2 + (3 in moments)), _STAGES // 3))


def _standard_moments(value: Callable[[Array], Array]) -> tuple[Array, Array, Array, Array]:
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    x = value(jnp.asarray(_SCORES, float))
    mean = (weights * x).sum()
    # Each factor takes its share of the weight, so that no power overflows.
    variance = ((weights**0.5 * (x - mean)) ** 2).sum()
    z = (x - mean) * jax.lax.rsqrt(variance)
    return mean, variance, ((weights ** (1 / 3) * z) ** 3).sum(), ((weights**0.25 * z) ** 4).sum()


def newton(residuals: Callable[[Array], Array], start: Array, stages: int = 1) -> Array:
    """A zero, by continuation in `stages` and then damped Newton steps. Only the last is differentiated."""

    def step(count: Array, x: Array) -> Array:
        jacobian, residual = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(jax.lax.stop_gradient(x))
        jacobian = jax.lax.stop_gradient(jacobian)
        normal = jacobian.T @ jacobian + epsilon() ** 0.75 * jnp.eye(len(x))
        stages_left = jnp.maximum(stages - count, 1).astype(x.dtype)
        change = jnp.linalg.inv(normal) @ jacobian.T @ residual / stages_left
        longest = _LONGEST_STEP * (1 + abs(x).max())
        change *= jax.lax.stop_gradient(jnp.minimum(longest / abs(change).max(), 1.0))
        return jax.lax.stop_gradient(x) - jnp.where(jnp.isfinite(change).all(), change, 0.0)

    return loops.fori_loop(0, stages + _NEWTON_STEPS, step, start)
