"""A law that is fitted to points of the distribution function and to moments, after any transform."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import ndtri, stop_gradient, with_jacobian, xp
from rootmix_jax.densities.scores.laws import Johnson, Law, SinhArcsinh
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.densities.transforms import Transform
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import clamp, masked_range, positive_or
from rootmix_jax.statement.conditions import Points

_MOST_SKEW = 0.9
"""One tail is then 19 times as long as the other. At 1 the shorter would end."""
_STAGES, _NEWTON_STEPS, _LONGEST_STEP = 24, 8, 0.5
"""Continuation stages from the Gaussian, full steps after them, and the longest step over 1 + |x|. The counts
are fixed so that the loop can be differentiated. More stages reach more extreme shapes, and cost time."""
_NEAR_ENOUGH = 0.2
"""The residual up to which a curve is used. The solve meets the moments, so a reference need only be near."""
_STEEPEST = 1.3
"""The greatest 1 / δ of a tempered S_B curve. From √2 on it has two spikes. The solve supplies the humps."""
_VARIANCE_SCORE = 4.0
"""The score at which a law must reach as far as a Gaussian of the stated variance. It is empirical: widening
keeps a heavy tail within the scores that a family reaches, and loosens the fit to the quantiles."""
_TAIL_SCORE, _SHARE_OF_ROOM = 2.5, 0.95
"""With one peak, a law covers a tail's least length by this score, or this share of the way to a bound."""
_SCORES = np.linspace(-10, 10, 161)
"""Of the trapezoidal rule for a law's moments. Gauss-Hermite would not resolve a U-shaped curve."""


Moments = dict[int, Any]
"""The mean, the variance, the skewness and the kurtosis by their orders, as far as they are stated."""


class Levels(NamedTuple):
    """Increasing points of a distribution function, on the scale of a law."""

    y: Float[Array, " K"]
    w: Float[Array, " K"]
    """The normal score of the mass below."""
    is_used: Bool[Array, " K"]
    """Whether both are finite. Otherwise they are zero."""

    @staticmethod
    def of(y: Array, below: Array) -> "Levels":
        is_used = xp.isfinite(y) & (below > 4 * epsilon()) & (below < 1 - 4 * len(y) * epsilon())
        return Levels(xp.where(is_used, y, 0.0), ndtri(xp.where(is_used, below, 0.5)), is_used)


class Fit(NamedTuple):
    """A law, and what it was fitted to."""

    law: Any
    levels: Levels
    has_scale: Bool[Array, ""]


class Reference(NamedTuple):
    """The density that an answer should be like, and how the answer may end."""

    scores: Scores
    has_scale: Bool[Array, ""]
    """Whether the numbers that it was fitted to fix its width."""
    support: Any = np.array([-np.inf, np.inf])
    """In scores. At a finite end the density ends, and need not vanish."""
    edge_rates: Float[Array, "2"] | None = None
    """If given, the slopes of log h² at which it meets those ends flat in x, and not as the reference."""
    has_mean: bool = False
    """Whether a mean pulls on the bins between the points. The wide ones are then stiffer."""
    power_law_starts: Float[Array, "2"] | None = None
    """Past these scores, counted outwards, changes of h cost as much as they do there. Otherwise a far sliver
    of a power law would carry the mean for nothing."""


def scores_of_ends(law: Law, ends: Float[Array, "2"]) -> Float[Array, "2"]:
    """Infinite ones stay so."""
    return xp.where(xp.isinf(ends), ends, law.at_point(xp.where(xp.isinf(ends), 0.0, ends))[0])


def fit_law(guess: SinhArcsinh, moments: Moments, levels: Levels, first: Transform | None, name: str) -> Law:
    """The law of y = `first.forward(x)`, for the reference of this name. It is yet to be `tempered`."""
    is_skewed = name != "gaussian"
    moments = moments if is_skewed else {order: moments[order] for order in (1, 2) if order in moments}
    law = guess
    if max(moments, default=0) >= 2:
        law = _from_moments(guess, moments, first, name == "tempered")
    if len(levels.y) and max(moments, default=0) <= 2:
        law = _from_levels(levels, law, is_skewed, fewest=3 if 2 in moments else 2)  # pyright: ignore[reportArgumentType]
        if is_skewed and first is None and {1, 2} <= moments.keys():
            law = _with_room_for_variance(law, moments[1], moments[2])
    return law


def fit_to_numbers(
    points: Points,
    moments: Moments,
    first: Transform | None,
    name: str = "tempered",
    has_levels: bool = False,
) -> Fit:
    """The same from points in x and with no guess.

    Points that are known to have two levels fix the law alone, which spares compiling a careful guess.
    """
    x, count = xp.append(points.x, moments[1]) if 1 in moments else points.x, len(points.x)
    y = x if first is None else first._to_line(x)
    is_stated = xp.isfinite(y)
    (x_low, low), (x_high, high) = masked_range(xp.stack([x, y])[:, :count], is_stated[:count])
    ends = xp.where(low < np.inf, xp.stack([low, high]), 0.0)
    if has_levels and not moments:
        centre, scale = stop_gradient((ends[0], ends[1] - ends[0]))
    else:
        centre, scale = rough_units(
            clamp(y[:count], *ends), points.below, ends, y[-1] if 1 in moments else None
        )
    if 2 in moments and first is not None:  # as for a lognormal
        scale = xp.sqrt(xp.log1p(moments[2] * xp.exp(-2 * first._log_slope(centre))))
    elif 2 in moments:
        scale = xp.sqrt(moments[2])
    # Distinct x that round to one y get a scale which the precision cannot hold.
    guess = SinhArcsinh(centre, positive_or(scale, xp.where(x_low < x_high, epsilon(), 1.0)), xp.zeros(()))
    levels = Levels.of(y[:count], points.below)
    return Fit(fit_law(guess, moments, levels, first, name), levels, (scale > 0) | (x_low < x_high))


def rough_units(y: Array, below: Array, ends: Array, mean: Array | None) -> tuple[Array, Array]:
    """The mean and the deviation of the bins between the points, with each tail's mass on its end."""
    if not len(y):
        return xp.zeros(()) if mean is None else mean, xp.zeros(())
    # From one end, masses that coincide have no spread at all.
    edges = xp.concatenate([ends[:1], y, ends[1:]]) - ends[0]
    masses, lengths = xp.diff(below, prepend=0.0, append=1.0), xp.diff(edges)
    middles = edges[:-1] + lengths / 2
    first, second = (masses * xp.stack([middles, middles**2 + lengths**2 / 12])).sum(1)
    centre = first if mean is None else mean - ends[0]
    widest = positive_or(widest_gaussian(lengths, masses), np.inf).min()
    variance = xp.maximum(second - 2 * centre * first + centre**2, positive_or(widest, 0.0) ** 2)
    return ends[0] + centre, xp.where(variance > 0, xp.sqrt(positive_or(variance, 1.0)), 0.0)


def widest_gaussian(length: Array, mass: Array) -> Array:
    """Roughly the standard deviation at which a Gaussian puts `mass` on a central interval of this length."""
    # Pólya's P(|z| < a)² ≈ 1 − exp(−2a² / π), which compiles faster than Φ⁻¹. The clip keeps 0 < σ < ∞.
    inside = xp.clip(mass, 1e-12, 1 - 1e-4)
    return xp.where(mass > 0, length / xp.sqrt(-2 * np.pi * xp.log1p(-(inside**2))), 0.0)


def _from_levels(stated: Levels, otherwise: SinhArcsinh, is_skewed: bool, fewest: int) -> SinhArcsinh:
    """The law with quantiles a + b w + c √(1 + w²), by least squares, if `fewest` levels are stated."""
    y, w, is_used = stated
    # A level counts once however often it is repeated, as by padding or across an empty bin.
    repeats = (is_used & (w[:, None] == w)).sum(1)
    weights = xp.where(is_used, 1 / xp.maximum(repeats, 1), 0.0)
    levels = stop_gradient(weights.sum())
    weights = weights / xp.maximum(levels, 0.5)
    # The values stay apart from the columns of the levels, through which a gradient seldom flows.
    columns, values = (
        xp.stack([w, xp.sqrt(1 + w**2)]),
        is_used * (y - otherwise.loc) / otherwise.scale,
    )
    means = (columns * weights).sum(1)
    offsets = columns - means[:, None]
    (ww, wh), (_, hh) = (offsets[:, None] * offsets * weights).sum(2)
    wy, hy, mean = (xp.pad(offsets, ((0, 1), (0, 0)), constant_values=1.0) * weights * values).sum(1)
    b, c = hh * wy - wh * hy, ww * hy - wh * wy  # Cramer's rule, without the determinant that both share
    has_skew = is_skewed & (levels > 2.5) & (b > 0)
    skew = xp.where(has_skew, xp.clip(c / xp.where(has_skew, b, 1.0), -_MOST_SKEW, _MOST_SKEW), 0.0)
    slope = (wy + skew * hy) / positive_or(ww + 2 * skew * wh + skew**2 * hh, 1.0)
    is_enough = (levels > fewest - 0.5) & (slope > 0) & (is_skewed or fewest == 2)
    slope, skew = xp.where(is_enough, slope, 1.0), xp.where(is_enough, skew, 0.0)
    # Fewer levels still place a law whose scale is known otherwise, unless moments have placed it.
    shift = xp.where(is_enough | (fewest == 2), mean - slope * (means[0] + skew * means[1]), 0.0)
    return SinhArcsinh(otherwise.loc + otherwise.scale * shift, otherwise.scale * slope, skew)


def _with_room_for_variance(law: SinhArcsinh, mean: Array, variance: Array) -> SinhArcsinh:
    """Quantiles do not show a heavy tail, so its side must reach as far as a Gaussian of this variance."""
    sides = (np.array([-1, 1]) + law.skew) / (1 + abs(law.skew))
    return law.reaching(_VARIANCE_SCORE, mean + _VARIANCE_SCORE * xp.sqrt(variance) * sides)


def with_room_for_tails(
    law: SinhArcsinh, first: Transform | None, points: Points, is_wanted: Array, count: Any
) -> SinhArcsinh:
    """With one peak, a tail is no higher than the bin before it, which sets its least length.

    A reference that ends sooner could hold the tail's mass only in a second peak. After the first
    `count` points come repeats of the last.
    """
    (x, p), scores = points, Scores.of(law, first)
    spreads, outer = xp.diff(x) / positive_or(xp.diff(p), 1.0), np.array([0, -1])
    if not isinstance(count, int):
        spreads = spreads[xp.minimum(np.arange(len(spreads)), count - 2)]
    lengths = xp.stack([p[0], 1 - p[-1]]) * spreads[outer]
    rooms = _SHARE_OF_ROOM * xp.stack([x[0] - scores.lower, scores.upper - x[-1]])
    ends = x[outer] + np.array([-1, 1]) * xp.where(lengths < rooms, lengths, rooms)
    is_used = is_wanted & (spreads[outer] > spreads.min()) & (lengths > 0)
    ends = ends if first is None else first._at_point(ends)[0]
    return law.reaching(_TAIL_SCORE, xp.where(is_used, ends, law.value(xp.zeros(()))))


def _from_moments(guess: SinhArcsinh, moments: Moments, first: Transform | None, is_tempered: bool) -> Law:
    """Johnson's curve. Under a transform it may have no moments, so there the law is the sinh-arcsinh."""
    if first is not None:
        return _from_moments_under(first, guess, moments) if {1, 2} <= moments.keys() else guess
    if max(moments) <= 2:
        return guess
    zero, one, skewness = xp.zeros(()), xp.ones(()), moments.get(3, 0.0)

    def residuals(shape: Array) -> Array:
        _, _, third, fourth = _standard_moments(Johnson(zero, one, *shape).value)
        if 4 not in moments:
            return xp.stack([xp.arcsinh(third) - xp.arcsinh(skewness), shape[1]])
        # Pearson's inequality keeps these positive.
        room, stated = fourth - third**2 - 1, positive_or(moments[4] - skewness**2 - 1, 1.0)
        miss = xp.log(room / stated)
        if is_tempered:  # Either the kurtosis is met, or the curve is as flat as it may be.
            miss = xp.minimum(miss, shape[1] + xp.maximum(_STEEPEST**2 - shape[0] ** 2, 0.0) / 2)
        return xp.stack([xp.arcsinh(third) - xp.arcsinh(skewness), miss])

    # From the lognormal of this skewness, whose coefficient of variation solves a cubic.
    variation = stop_gradient(2 * xp.sinh(xp.arcsinh(skewness / 2 + zero) / 3))
    lognormal = xp.stack([xp.sign(variation) * xp.sqrt(xp.log1p(variation**2)), zero])
    shape = newton(residuals, lognormal, _STAGES)
    # Very near two point masses the curve is not found, nor always very near that lognormal.
    is_found = abs(residuals(stop_gradient(shape))).max() < _NEAR_ENOUGH
    curve = Johnson(zero, one, *xp.where(is_found, shape, is_tempered * lognormal))
    mean, variance, *_ = _standard_moments(curve.value)
    scale = guess.scale / xp.sqrt(variance)
    return curve.affine(guess.loc - scale * mean, scale)


def _from_moments_under(first: Transform, guess: SinhArcsinh, moments: Moments) -> SinhArcsinh:
    def law_of(changes: Array) -> SinhArcsinh:
        skew = _MOST_SKEW * xp.tanh(changes[2]) if 3 in moments else guess.skew
        scale = guess.scale * xp.exp(changes[1])
        return SinhArcsinh(guess.loc + guess.scale * changes[0] - scale * skew, scale, skew)

    def residuals(changes: Array) -> Array:
        law, std = law_of(changes), xp.sqrt(moments[2])
        mean, variance, third, _ = _standard_moments(lambda w: first._inverse(law.value(w)))
        found = [
            (first.forward(mean) - first.forward(moments[1])) / guess.scale,
            xp.log(variance / std**2) / 2,
        ]
        return xp.stack(found + ([xp.arcsinh(third) - xp.arcsinh(moments[3])] if 3 in moments else []))

    return law_of(newton(residuals, xp.zeros(2 + (3 in moments)), _STAGES // 3))


def _standard_moments(value: Callable[[Array], Array]) -> tuple[Array, Array, Array, Array]:
    weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
    x = value(xp.asarray(_SCORES, float))
    mean = (weights * x).sum()
    # Each factor takes its share of the weight, so that no power overflows.
    variance = ((weights**0.5 * (x - mean)) ** 2).sum()
    z = (x - mean) / xp.sqrt(variance)
    return mean, variance, ((weights ** (1 / 3) * z) ** 3).sum(), ((weights**0.25 * z) ** 4).sum()


def _inverse(matrix: Float[Array, "K K"]) -> Float[Array, "K K"]:
    """NaN for a singular one, for which NumPy would raise."""
    try:
        return xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def newton(residuals: Callable[[Array], Array], start: Array, stages: int = 1) -> Array:
    """A zero, by continuation in `stages` and then damped Newton steps. Only the last is differentiated."""

    def step(count: Array, x: Array) -> Array:
        residual, jacobian = with_jacobian(residuals, stop_gradient(x))
        jacobian = stop_gradient(jacobian)
        normal = jacobian.T @ jacobian + epsilon() ** 0.75 * xp.eye(len(x))
        stages_left = xp.maximum(stages - count, 1).astype(x.dtype)
        change = _inverse(normal) @ jacobian.T @ residual / stages_left
        longest = _LONGEST_STEP * (1 + abs(x).max())
        change = change * stop_gradient(xp.minimum(longest / abs(change).max(), 1.0))
        return stop_gradient(x) - xp.where(xp.isfinite(change).all(), change, 0.0)

    return loops.fori_loop(0, stages + _NEWTON_STEPS, step, start)
