"""The CRPS, conditional means and shares, as integrals of tail masses over x.

A tail mass is bounded and monotone, and point masses and gaps need no case of their own. In an integral
over levels a gap would be a jump, whose place depends on the parameters.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.arguments import precision_advice
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.components import map_in_blocks
from rootmix_jax.kernels.monotone.quadrature import NUMBERS_A_CUT, Mesh, integrate

if TYPE_CHECKING:
    from rootmix_jax.densities.base import Mixture

_LEVELS = np.array([0, 1e-6, 1e-3, 0.02, 0.16, 0.5, 0.84, 0.98, 1 - 1e-3, 1 - 1e-6, 1])
"""Those of the quantiles at which the first panels end."""
_DECADES = {32: (1, 3, 7, 14, 24, 28), 64: (1, 3, 7, 14, 28, 56, 100, 120)}
"""Where further panels end, in multiples of the outermost quantile's distance from the median. A tail
that is too heavy for a mean has not underflowed by the last."""
MOST_ERROR = 2e-4
"""The estimated error, relative to the spread, above which there is no answer."""
MOST_LEFT_OUT = 1e-5
"""The share of an integral in its outermost panel above which it has not converged."""


class Answer(NamedTuple):
    """Values, which are NaN where there are none, and for each possible cause whether it applies."""

    values: Float[Array, "..."]
    is_negative: Bool[Array, "..."]
    diverges: Bool[Array, "..."]
    is_unresolved: Bool[Array, "..."]

    def cause(self) -> str | None:
        """Why a value is missing. The fields are concrete."""
        causes = (
            "needs a quantity that is never negative and has a positive mean; give it a lower bound",
            f"is infinite for a tail this heavy, or {precision_advice(self.values.dtype)}",
            "did not reach its accuracy: the density has too many separate narrow peaks",
        )
        return next((cause for cause, holds in zip(causes, self[1:], strict=True) if np.any(holds)), None)


def answer(values: Array, is_negative: Any, diverges: Array, is_unresolved: Array) -> Answer:
    """The values, with NaN wherever a cause applies."""
    # A factor, so that derivatives are NaN too.
    factor = xp.where(is_negative | diverges | is_unresolved, xp.nan, 1).astype(values.dtype)
    return Answer(values * factor, xp.asarray(is_negative), diverges, is_unresolved)


class _Layout(NamedTuple):
    """Panels across a whole density, and the ends of its support."""

    mesh: Mesh
    first: Array
    last: Array


def _within(x: Array, low: Array, high: Array) -> Array:
    """A clamp under which a point on a limit moves with the limit."""
    return xp.where(x <= low, low, xp.where(x >= high, high, x))


def _layout(density: "Mixture", dtype: Any) -> _Layout:
    marks, jumps = density._landmarks(xp.asarray(_LEVELS, dtype)), density._jumps
    # Only breaks at which the mass may jump move with the parameters.
    first, inner, last = marks[0], stop_gradient(marks[1:-1]), marks[-1]
    centre, info = inner[len(inner) // 2], xp.finfo(dtype)
    distances = abs(inner - centre)
    scale = xp.where(distances > 0, distances, xp.inf).min()
    scale = xp.where(scale < xp.inf, scale, 1)
    decades = np.array(_DECADES[info.bits], dtype) * math.log(10)

    def geometric_breaks(distance: Array) -> Array:
        log = xp.log(xp.maximum(distance, scale))
        return xp.exp(log + decades * xp.minimum((math.log(info.max) - 3 - log) / decades[-1], 1))

    breaks = xp.concatenate(
        [centre - geometric_breaks(distances[0])[::-1], inner, centre + geometric_breaks(distances[-1])]
    )
    breaks = _within(breaks, first, last)
    if jumps is not None:
        breaks = xp.sort(xp.concatenate([breaks, _within(jumps, breaks[0], breaks[-1])]))
    return _Layout(Mesh(breaks, centre, scale), first, last)


def _integrate_about(
    fn: Callable[[Any, Array, Array], tuple[Array, ...]],
    parameters: Any,
    layout: _Layout,
    ends: tuple[Array, Array, Array],
    cuts: int,
) -> tuple[Array, Array, Array]:
    """∫ fn(parameters, x, x > pivot) for ends (lower, pivot, upper); whether it diverges; or is inexact."""
    (lower, pivot, upper), marks = ends, layout.mesh.breaks
    count = len(marks)
    breaks = xp.concatenate([_within(marks, lower, pivot), pivot[None], _within(marks, pivot, upper)])
    mesh = layout.mesh._replace(breaks=breaks)
    values, error = integrate(lambda held, x, panel: fn(held, x, panel >= count), parameters, mesh, cuts)
    size = abs(values[0]).sum()
    is_cut_short = xp.stack(
        [marks[0] > xp.maximum(lower, layout.first), marks[-1] < xp.minimum(upper, layout.last)]
    )
    left_out = xp.where(is_cut_short, values[-1, np.array([0, -1])], 0).sum()
    is_beyond = (is_cut_short[0] & (upper <= marks[1])) | (is_cut_short[1] & (lower >= marks[-2]))
    rounding = 16 * xp.finfo(size.dtype).eps * (size + abs(pivot) + mesh.scale)
    totals = values.sum(-1)
    diverges = is_beyond | (left_out > MOST_LEFT_OUT * totals[-1])
    return totals, diverges, error > MOST_ERROR * totals[-1] + rounding


def at_each(fn: Callable[..., Any], density: "Mixture", *arguments: Array) -> Any:
    """`fn` of each entry of the arguments, which have one shape, in bounded memory."""
    shape, cost = arguments[0].shape, NUMBERS_A_CUT * density._cuts * density._first_field.shape[-1]
    found = map_in_blocks(lambda entries: fn(*entries), tuple(x.ravel() for x in arguments), cost // 8)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


def _squared_tail(density: "Mixture", x: Array, is_above: Array) -> tuple[Array]:
    below, above = density._tails(x)
    return (xp.where(is_above, above, below) ** 2,)


def crps(density: "Mixture", y: Float[Array, "..."]) -> Answer:
    """∫ F² below y, plus ∫ (1 − F)² above it."""
    dtype = xp.result_type(y, density._first_field)
    layout, infinity = _layout(density, dtype), xp.array(xp.inf, dtype)

    def at(y: Array) -> Answer:
        pivot = xp.where(xp.isfinite(y), y, layout.mesh.centre)
        totals, *flags = _integrate_about(
            _squared_tail, density, layout, (-infinity, pivot, infinity), density._cuts
        )
        return answer(xp.where(xp.isfinite(y), totals[0], abs(y)), False, *flags)

    return at_each(at, density, y.astype(dtype))


def _mean_within(
    share: Callable[[Any, Array, Array], Array], parameters: Any, layout: _Layout, lower: Array, upper: Array
) -> tuple[Array, Array, Array, Array]:
    """The mean and half the mean absolute difference of a law on (lower, upper], and the two flags.

    `share` is its mass beyond x, seen from a pivot. The first of its `parameters` is the density.
    """

    def integrands(parameters: Any, x: Array, is_above: Array) -> tuple[Array, Array]:
        tail = share(parameters, x, is_above)
        return xp.where(is_above, tail, -tail), tail * (1 - tail)

    # From the point nearest zero, the mean of a positive quantity is a sum of positive terms.
    pivot = _within(_within(xp.zeros_like(lower), layout.first, layout.last), lower, upper)
    totals, diverges, is_unresolved = _integrate_about(
        integrands, parameters, layout, (lower, pivot, upper), parameters[0]._cuts
    )
    return pivot + totals[0], totals[1], diverges, is_unresolved


def _share_of_interval(parameters: Any, x: Array, is_above: Array) -> Array:
    density, lower, upper, mass = parameters
    return density._mass_inside(xp.where(is_above, x, lower), xp.where(is_above, upper, x)) / mass


def mean_between(density: "Mixture", lower: Float[Array, "..."], upper: Float[Array, "..."]) -> Answer:
    """E[x | lower < x ≤ upper]. It is NaN, with no cause, for an interval without mass."""
    dtype = xp.result_type(lower, upper, density._first_field)
    layout = _layout(density, dtype)

    def at(lower: Array, upper: Array) -> Answer:
        mass = density._mass_inside(lower, upper)
        # With less, the outer part of a heavy tail would underflow while it still moves the mean.
        has_mass = mass > 1e14 * float(xp.finfo(dtype).tiny)
        lower, upper = (xp.where(has_mass, end, layout.mesh.centre) for end in (lower, upper))
        parameters = density, lower, upper, xp.where(has_mass, mass, 1)
        mean, _, *flags = _mean_within(_share_of_interval, parameters, layout, lower, upper)
        return answer(xp.where(has_mass, mean, xp.nan), False, *flags)

    return at_each(at, density, *xp.broadcast_arrays(lower.astype(dtype), upper.astype(dtype)))


def _share_of_lower_tail(parameters: Any, x: Array, is_above: Array) -> Array:
    density, p = parameters
    below, above = density._tails(x)
    return xp.where(is_above, xp.where(p > 0.5, above - (1 - p), p - below), below) / p


def _lower_tail_means(
    density: "Mixture", layout: _Layout, p: Float[Array, " N"], quantiles: Float[Array, " N"]
) -> tuple[Array, ...]:
    """`_mean_within` for the lowest share p of the mass, the last being all of it, and the three flags."""

    def at(p: Array, upper: Array) -> tuple[Array, ...]:
        return _mean_within(_share_of_lower_tail, (density, p), layout, xp.full_like(p, -xp.inf), upper)

    means, spreads, diverges, is_unresolved = at_each(at, density, p, quantiles)
    # A solve holds a bound only to its tolerance, and Gaussian components always leak.
    leak = density._tail_mass(xp.asarray(-4 * xp.finfo(p.dtype).tiny), above=False)
    most_leak = 1e-4 if density._runs_on_numpy else default_tolerance()  # It may be of a float32 solve.
    is_negative = (leak > most_leak) | (means[-1] <= 0) | (spreads[-1] > 1.001 * means[-1])
    return means, spreads, is_negative, diverges.any(), is_unresolved.any()


def gini(density: "Mixture") -> Answer:
    """∫ F (1 − F) over the mean."""
    one = xp.ones(1, density._first_field.dtype)
    means, spreads, *flags = _lower_tail_means(density, _layout(density, one.dtype), one, xp.inf * one)
    return answer(spreads[0] / means[0], *flags)


def lorenz(density: "Mixture", p: Float[Array, "..."]) -> Answer:
    """The integral of the quantile function up to p, over the mean."""
    p = p.astype(xp.result_type(p, density._first_field))
    is_inner = (p > 0) & (p < 1)
    levels = xp.where(is_inner, p, 0.5)
    quantiles = xp.append(density._quantile(levels), xp.inf)
    layout = _layout(density, p.dtype)
    means, _, *flags = _lower_tail_means(density, layout, xp.append(levels, 1), quantiles)
    shares = xp.clip(levels * means[:-1].reshape(p.shape) / means[-1], 0, 1)
    # At 0 and 1 the slope is that end of the support over the mean, or is left out if that is infinite.
    level, slope = stop_gradient((p, xp.where(p == 0, layout.first, layout.last) / means[-1]))
    at_ends = level + (p - level) * xp.where(xp.isfinite(slope), slope, 0)
    return answer(xp.where(is_inner, shares, xp.where((p == 0) | (p == 1), at_ends, xp.nan)), *flags)
