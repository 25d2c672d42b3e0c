"""Searches within a bracket: for where a function turns positive, and for the least of many minima."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import bitcast, custom_jvp, stop_gradient, uses_numpy, with_slope, xp
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion

Objective = Callable[[Any, Array], Array]
"""From parameters and points to the logarithm of what is minimised. It closes over no tracer."""

_HALVINGS = 40
"""They place a minimum to 1e-12 of its cell."""
_INTERPOLATIONS = 30


def _flipped(code: Array) -> Array:
    """Sign and magnitude to two's complement, and back."""
    return xp.where(code < 0, xp.iinfo(code.dtype).min - code, code)


def _rank(x: Array) -> Array:
    """A float's place among all floats."""
    return _flipped(bitcast(x, xp.dtype(f"int{xp.finfo(x.dtype).bits}")))


def _ranked(rank: Array, dtype: Any) -> Array:
    """The float in this place."""
    return bitcast(_flipped(rank), dtype)


def _middle(first: Array, last: Array) -> Array:
    """Of two ranks, without overflow."""
    return (first & last) + ((first ^ last) >> 1)


def first_float(holds: Callable[[Array], Bool[Array, "..."]], low: Array, high: Array) -> Float[Array, "..."]:
    """The least float from `low` to `high` at which an increasing condition holds, or else `high`.

    Halving the count of floats in the bracket ends exactly on a jump, whatever the bracket's scale.
    """

    # A call of `holds` costs NumPy the same for a few points as for a thousand, so it halves several times.
    halvings = 1 if not uses_numpy() or low.size > 1024 else 2 if low.size > 128 else 4

    def middles(first: Array, last: Array, depth: int) -> list[Array]:
        if not depth:
            return []
        middle = _middle(first, last)
        return [*middles(first, middle, depth - 1), middle, *middles(middle, last, depth - 1)]

    def narrow(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        first, last = bracket
        ranks = xp.stack(middles(first, last, halvings))
        last = xp.where(holds(_ranked(ranks, low.dtype)), ranks, last).min(0)
        return xp.where(ranks < last, ranks + 1, first).max(0), last

    rounds = xp.finfo(low.dtype).bits // halvings
    x = _ranked(loops.fori_loop(0, rounds, narrow, (_rank(low), _rank(high)))[1], low.dtype)
    return xp.where(abs(x) < xp.finfo(x.dtype).tiny, 0, x)


def first_root(excess: Callable[[Array], Array], low: Array, high: Array) -> Float[Array, "..."]:
    """Where an increasing function turns from negative, to within rounding. It is for a costly function.

    Chandrupatla's interpolation (1997) takes about ten values if the function is smooth. At a jump or a flat
    stretch the search goes on by halving the count of floats, as `first_float` does.
    """
    info = xp.finfo(low.dtype)

    def room(a: Array, b: Array) -> Array:
        return (info.eps * xp.maximum(abs(a), abs(b)) + info.tiny) / xp.maximum(abs(b - a), info.tiny)

    def step(state: Any) -> Any:
        """The newest point is a. The root lies between it and b, and c is the one that was dropped."""
        count, (a, b, c), (fa, fb, fc) = state
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        t = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        t = xp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), t, 0.5)
        t = xp.clip(t, xp.minimum(room(a, b), 0.5), xp.maximum(1 - room(a, b), 0.5))
        middle = _ranked(_middle(_rank(a), _rank(b)), a.dtype)
        # The first value is that of the low end, where a point mass often is.
        x = xp.where(count == 0, a, xp.where(count < _INTERPOLATIONS, a + t * (b - a), middle))
        fx = excess(x)
        is_beside_a = (fx < 0) == (fa < 0)
        points = x, xp.where(is_beside_a, b, a), xp.where(is_beside_a, a, b)
        values = fx, xp.where(is_beside_a, fb, fa), xp.where(is_beside_a, fa, fb)
        return count + 1, points, values

    def goes_on(state: Any) -> Array:
        count, (a, b, _), _ = state
        return (room(a, b) < 0.5).any() & (count < _INTERPOLATIONS + info.bits)

    unknown = xp.full_like(low, xp.inf)
    start = xp.int32(0), (low, high, high), (-unknown, unknown, unknown)
    _, (a, b, _), _ = loops.while_loop(goes_on, step, start)
    return xp.where(abs(xp.maximum(a, b)) < 4 * info.tiny, 0, xp.maximum(a, b))


def root_near(fn: Callable[[Array], tuple[Array, Array]], start: Array) -> Float[Array, "..."]:
    """Where an increasing function is zero, by Newton's method. `fn` gives relative misses and their slopes.

    No bracket is needed. A step that would leave the one found so far halves its count of floats instead.
    """
    info = xp.finfo(start.dtype)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, _ = state
        miss, slope = fn(x)
        low, high = xp.where(miss < 0, x, low), xp.where(miss < 0, high, x)
        newton, middle = x - miss / slope, _ranked(_middle(_rank(low), _rank(high)), x.dtype)
        is_open = (abs(miss) > 8 * info.eps) & (newton != x) & (low < middle)
        is_inside = (low < newton) & (newton < high) & (count < _INTERPOLATIONS)
        x = xp.where(is_open, xp.where(is_inside, newton, middle), xp.where(xp.isnan(miss), miss, x))
        return count + 1, x, low, high, is_open.any() & (count < _INTERPOLATIONS + info.bits)

    # The caller has often measured the start already, and the compiler then shares that work.
    miss, slope = fn(start)
    far = xp.full_like(start, info.max**0.5)
    start = xp.where(abs(miss / slope) < far, start - miss / slope, start)
    first = xp.int32(0), start, -far, far, xp.array(True)
    return loops.while_loop(lambda state: state[-1], step, first)[1]


def as_root(excess: Callable[[Array], Array], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`x`, with the implicit derivatives of a root of `excess`, which acts on each entry."""
    if uses_numpy():
        return x

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(xp.ones_like(change))
        is_flat = abs(slope) < xp.finfo(slope.dtype).tiny
        return change * xp.where(is_flat, 0, 1 / xp.where(is_flat, 1, slope))

    return jax.lax.custom_root(excess, stop_gradient(x), lambda _, root: root, divide)


def least_in_cells(
    fn: Objective, parameters: Any, starts: Float[Array, " C"], stops: Float[Array, " C"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The place and value of the least minimum, from bisecting the slope in each cell. No derivatives."""
    parameters, starts, stops = stop_gradient((parameters, starts, stops))
    # Values place a minimum only to √eps, so slopes decide among points that are this close in value.
    slack = float(xp.finfo(starts.dtype).eps) ** 0.5 / 10

    def halve(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, best, least = state
        middle = 0.5 * low + 0.5 * high
        value, slope = with_slope(functools.partial(fn, parameters), middle, stops - starts)
        is_better = value <= least + slack
        bracket = xp.where(slope < 0, middle, low), xp.where(slope < 0, high, middle)
        return *bracket, xp.where(is_better, middle, best), xp.where(is_better, value, least)

    start = starts, stops, starts, xp.full_like(starts, xp.inf)
    low, high, best, least = loops.fori_loop(0, _HALVINGS, halve, start)
    ran_to_an_edge = (low == starts) != (high == stops)
    chosen = xp.argmin(xp.where(ran_to_an_edge, least + slack, least))
    return best[chosen], least[chosen]


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def as_minimum(fn: Objective, parameters: Any, x: Array, step: Array, is_inner: Array) -> Float[Array, ""]:
    """`x`, with the derivatives of a minimum of `fn` if `is_inner`, and else with none.

    dx = −Δ(∂fn/∂θ) / Δ(∂fn/∂x), with differences from x − step to x + step. That is the implicit function
    theorem at a smooth minimum, and the motion of the kink at a sharp one. At a jump it is NaN.
    """
    return x


@as_minimum.defjvp
@standard_promotion
def _as_minimum_jvp(fn: Objective, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, _, step, is_inner = primals
    x = as_minimum(fn, *primals)
    sides = xp.stack([x - step, x + step])
    values, slopes = with_slope(functools.partial(fn, parameters), sides)
    _, changes = jax.jvp(lambda parameters: fn(parameters, sides), (parameters,), (tangents[0],))
    bend = slopes[1] - slopes[0]
    is_used = is_inner & (bend != 0)
    factor = xp.where(abs(values[1] - values[0]) < 0.1, 1 / xp.where(is_used, bend, 1), xp.nan)
    return x, xp.where(is_used, (changes[0] - changes[1]) * xp.where(is_used, factor, 0), 0)
