"""Where a scalar density is highest, and how far it is from having one peak."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import cummax, stop_gradient, xp
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels.line import positive_or

BELOW_TOP, _BESIDE_TOP = 1e-3, 1e-4
"""A stated mode that is no knot is met if log f there is within the first of its maximum, or if the mass
between it and the maximiser is below the second, as when the mode is on a bound."""
_POINTS = 4096
_ACROSS_CELL = np.arange(4) / 4
_GOLDEN = (5**0.5 - 1) / 2


def peak_of(density: Any, transform: Any, mode: Array | None) -> tuple[Array, Array]:
    """The highest x, and the `_deepest_dip`, for any density of w. A stated `mode` is a w."""

    def log_f(w: Array) -> Array:
        return density.log_prob(w) - transform._log_slope(w)

    w = covering_points(stop_gradient(density), _POINTS)
    x = transform._inverse(w)
    is_inside = (x > transform.lower) & (x < transform.upper)  # The bounds may hold point masses.
    logs = stop_gradient(xp.where(is_inside, finite_logs(log_f(w)), finite_logs(-np.inf * abs(w))))
    top = xp.clip(logs.argmax(), 1, len(w) - 2)
    # A Newton step on the slope gives the last digits, and the derivative.
    slope, curvature = jax.jvp(jax.grad(log_f), (w[top],), (xp.ones_like(w[top]),))
    highest = xp.clip(w[top] + slope / positive_or(-curvature, np.inf), w[top - 1], w[top + 1])
    dip = _deepest_dip(logs, is_inside)
    if mode is not None:
        between = abs(xp.diff(density.cdf(xp.stack([mode, w[logs.argmax()]]))))[0]
        below_top = xp.where(xp.isinf(mode), np.inf, logs.max() - log_f(xp.where(xp.isinf(mode), 0.0, mode)))
        dip = xp.maximum(dip, xp.minimum(below_top - BELOW_TOP, between / _BESIDE_TOP - 1))
    return transform._inverse(highest), stop_gradient(dip)


def peak_on_knots(density: Any, transform: Any, mode: Array | None) -> tuple[Array, Array]:
    """The same for a `ModulatedMixture` on normal scores, with a knot on any `mode`. It needs no JAX."""
    t = _ACROSS_CELL.astype(density.knots.dtype)
    w, h = ((x[:-1, None] + xp.diff(x)[:, None] * t).ravel() for x in (density.knots, density.heights))
    x = transform._inverse(w)
    is_inside = (x > transform.lower) & (x < transform.upper) & (h > 0)
    logs = 2 * xp.log(positive_or(h, 1.0)) - w**2 / 2 - transform._log_slope(w)
    logs = finite_logs(xp.where(is_inside, logs, -np.inf))
    is_before = None if mode is None else w < mode
    return _vertex(x, logs), _deepest_dip(stop_gradient(logs), is_inside, is_before)


def finite_logs(logs: Array) -> Array:
    """With a floor whose differences and their products do not overflow."""
    return xp.maximum(logs, -(xp.finfo(logs.dtype).max ** 0.25))


def _deepest_dip(logs: Float[Array, " X"], is_inside: Bool[Array, " X"], is_before: Any = None) -> Array:
    """The largest gap to the least unimodal majorant, so that a light mode counts too."""
    rising, falling = cummax(logs), cummax(logs, reverse=True)
    majorant = xp.minimum(rising, falling) if is_before is None else xp.where(is_before, rising, falling)
    return xp.where(is_inside, majorant - logs - 16 * epsilon() * abs(majorant), 0.0).max(initial=0.0)


def _vertex(x: Float[Array, " X"], y: Float[Array, " X"]) -> Float[Array, ""]:
    """Of the parabola through the highest point and its neighbours, unless that point is on a knot."""
    top = y.argmax()
    index = xp.clip(top + np.arange(-1, 2), 0, len(x) - 1)
    (left, right), (rise, fall) = xp.diff(x[index]), xp.diff(y[index])
    bend = rise * right - fall * left
    is_curved = (top % len(_ACROSS_CELL) > 0) & (bend > 0) & (rise - fall < 1)
    shift = (rise * right**2 + fall * left**2) / xp.where(is_curved, 2 * bend, 1.0)
    return x[top] + xp.where(is_curved, shift, 0.0)


def covering_points(density: Any, count: int, is_exact: bool = False) -> Float[Array, " P"]:
    """Increasing points that cover every component: at least `count`, or exactly that number."""
    if isinstance(density, TransformedMixture):
        return density.transform.inverse(covering_points(density.base, count, is_exact))
    if (gaussians := density._gaussians) is not None:
        _, means, variances = gaussians
        each = max(-(-count // len(means)), 2)
        # Points within ±4σ, with golden-ratio shifts so that equal components do not repeat them.
        offsets = (np.arange(each)[:, None] + np.arange(1, len(means) + 1) * _GOLDEN % 1) / each * 8 - 4
        marks = xp.sort((means + xp.sqrt(variances) * offsets.astype(means.dtype)).ravel())
    else:
        marks = density._kinks if len(density._kinks) else xp.stack(density._window)
    ranks = np.linspace(0, len(marks) - 1, count if is_exact else max(count, len(marks)))
    below = np.minimum(ranks.astype(int), len(marks) - 2)
    return marks[below] + (ranks - below).astype(marks.dtype) * (marks[below + 1] - marks[below])
