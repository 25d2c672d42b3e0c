"""Integrals and quantiles of any smooth scalar density, given its values and a window that holds its mass."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.components import map_in_blocks
from rootmix_jax.kernels.regions.cells import unit_rule

_PANEL_NODES = 32

Window = tuple[Float[Array, ""], Float[Array, ""]]


def clamp(x: Array, low: Array | float, high: Array | float) -> Array:
    """Unlike `xp.clip`, this keeps the whole derivative of a value that equals a limit."""
    return xp.where(x < low, low, xp.where(x > high, high, x))


def positive_or(x: Array, fallback: Array | float) -> Array:
    """`x` where it is positive and finite. Guards arguments, so that unused entries give no NaN gradient."""
    return xp.where((x > 0) & (x < xp.inf), x, fallback)


def masked_range(x: Float[Array, "... K"], is_used: Bool[Array, "... K"]) -> Float[Array, "2 ..."]:
    """The least and the greatest used entry, or ∞ and −∞ if there is none, from one reduction."""
    least, negated = xp.where(is_used, xp.stack([x, -x]), np.inf).min(-1, initial=np.inf)
    return xp.stack([least, -negated])


def affine_points(x: Array, shift: Array | float, scale: Array) -> Array:
    """`shift + scale * x`, with finite gradients where x is infinite."""
    return xp.where(xp.isinf(x), x, shift + scale * xp.where(xp.isinf(x), 0.0, x))


def log_abs(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """log |values|, which is −∞ with a zero derivative at zero."""
    values = xp.abs(values)
    return xp.where(values == 0, -xp.inf, xp.log(xp.where(values == 0, 1, values)))


def panel_rule(low: Array, high: Array, panels: int) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
    """Nodes and weights for an integral from `low` to `high`, on equal Gauss-Legendre panels."""
    t, weights = unit_rule(_PANEL_NODES)
    t, weights = (np.arange(panels)[:, None] + t).ravel() / panels, np.tile(weights, panels) / panels
    width = high - low
    return low + width * t.astype(width.dtype), width * weights.astype(width.dtype)


def interval_masses(
    pdf: Callable[[Array], Array], window: Window, panels: int, lower: Array, upper: Array
) -> Float[Array, "..."]:
    """∫ pdf over each interval. Each has a rule of its own, so small masses keep their digits."""
    lower, upper = xp.broadcast_arrays(lower, xp.where(upper < lower, lower, upper))

    def of_interval(ends: tuple[Array, Array]) -> Array:
        nodes, weights = panel_rule(clamp(ends[0], *window), clamp(ends[1], *window), panels)
        return (weights * pdf(nodes)).sum()

    cost = _PANEL_NODES * panels * panels  # a density has about as many terms as panels
    return map_in_blocks(of_interval, (lower.ravel(), upper.ravel()), cost).reshape(lower.shape)


def quantile(
    tail_mass: Callable[..., Array], window: Window, support: tuple[Array | float, Array | float], p: Array
) -> Float[Array, "..."]:
    """The inverse of `tail_mass(x, above=False)` by bisection, from the nearer tail. NaN outside [0, 1]."""
    is_inner = (p > 0) & (p < 1)
    level = xp.where(is_inner, p, 0.5).astype(xp.result_type(p, *window))
    start = tuple(xp.full_like(level, end) for end in stop_gradient(window))

    def excess(x: Array) -> Array:
        return xp.where(
            level > 0.5, (1 - level) - tail_mass(x, above=True), tail_mass(x, above=False) - level
        )

    def bisect(excess: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high = bracket
            middle = 0.5 * low + 0.5 * high
            gap = excess(middle)
            return xp.where(gap < 0, middle, low), xp.where(gap < 0, high, middle + 0 * gap)  # NaN shows

        return loops.fori_loop(0, xp.finfo(level.dtype).nmant + 8, halve, start)[1]

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        density = linear(xp.ones_like(level))
        return change * xp.where(density == 0, 0, 1 / xp.where(density == 0, 1, density))

    inner = jax.lax.custom_root(excess, start[0], bisect, divide)
    return xp.where(is_inner, inner, xp.where(p == 0, support[0], xp.where(p == 1, support[1], xp.nan)))
