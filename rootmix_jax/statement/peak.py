"""One peak, as limits on the ratios of neighbouring heights."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import cummax, get_at, stop_gradient, with_slope, xp
from rootmix_jax.convex.programme import OUTWARDS, Order, unlimited
from rootmix_jax.inputs import default_tolerance, epsilon
from rootmix_jax.statement.conditions import Condition, Finding, Mesh, Points
from rootmix_jax.statement.parts import Part
from rootmix_jax.statement.survey import Survey

LogSlope = Callable[[Array], Array]
"""log dx/dz up to a constant, for the caller's variable x and a basis's z."""

RUNGS = (0.0, 0.0), (3e-3, 1e-5), (1e-2, 1e-4)
"""Relaxations, since bins of one height need a constant density, which no basis here has. Each has the cut in
the margin against a basis's ripple, and the slack in log r between neighbouring functions. The values are
empirical: larger ones are feasible more often, and dip more."""
ALLOWED_DIPS = 0.0, 2e-3, 1e-2
"""In log f, for each rung."""
_PREFERRED_RUNGS = RUNGS[0], RUNGS[2], (3e-2, 1e-3), (0.0, 0.0)
"""Where one peak is only preferred, a dip of some per cent is better than the last, which has no rows."""
_STEEPEST = 1e-3
"""The floor on a ratio of neighbouring heights, which keeps its logarithm finite."""
_BESIDE_MODE = 0.1
"""In spacings: the density is the same this far to either side of a stated mode that is on no knot."""


def hat_ratios(z: Float[Array, " N"], log_slope: LogSlope) -> tuple[Float[Array, "3 N"], Float[Array, " N"]]:
    """log(vᵢ₊₁ / vᵢ) at which the density of x is flat, rises and falls, if the root of z is linear in v.

    r² dz/dx is log-concave on a cell, so its slope at one end decides. Also half the slopes of `log_slope`.
    """
    logs, slopes = with_slope(log_slope, z)
    changes = xp.diff(z) * xp.stack([-slopes[1:], slopes[:-1]]) / 2
    ratios = OUTWARDS * xp.where(changes > -1, xp.log1p(xp.where(changes > -1, changes, 0.0)), -np.inf)
    return xp.pad(xp.vstack([xp.diff(logs) / 2, ratios]), ((0, 0), (0, 1))), slopes / 2


def modulated_ratios(z: Float[Array, " N"], log_inverse: LogSlope) -> Float[Array, "3 N"]:
    """The same for the heights of h, where `log_inverse` is that of the reference's density of x.

    A skewed reference need not be log-concave, so the slopes at both ends of a cell count.
    """
    ((flat, rising, falling), rates), widths = hat_ratios(z, log_inverse), xp.diff(z)
    changes = xp.pad(widths * xp.stack([rates[:-1], -rates[1:]]), ((0, 0), (0, 1)))
    others = xp.log1p(xp.maximum(changes, _STEEPEST - 1))
    rising, falling = xp.maximum(rising, others[0]), xp.minimum(falling, -others[1])
    # Within a cell the slope may pass that at both ends, by a term of the third order.
    third = xp.pad(abs(widths * (rates[1:] + rates[:-1]) / 2 - flat[:-1]), (0, 1))
    return xp.stack([flat, rising + 2 * third, falling - 2 * third])


def order_limits(
    z: Float[Array, " N"], ratios: Float[Array, "3 N"], is_used: Bool[Array, " N"], rung: Float[Array, "2"]
) -> tuple[Float[Array, "2 N"], Bool[Array, " N"]]:
    """The limits of an `Order` under one of the `RUNGS`, and the weights that it leaves free."""
    flat, margins, (margin_cut, slack) = ratios[0], abs(ratios[1:] - ratios[0]), rung
    # The support ends where a cell is too wide to be monotone.
    is_wide = (margins == np.inf) & (OUTWARDS * z > 0)
    first, last = xp.where(is_wide[0], z, -np.inf).max(), xp.where(is_wide[1], z, np.inf).min()
    is_free = is_used & (xp.append(z[0], z[:-1]) > first) & (z < last)
    # A slack far below `tol` keeps a strict interior, also where only a constant density is feasible.
    limits = flat - OUTWARDS * (xp.maximum(margins - margin_cut, 0.0) - slack - default_tolerance() / 1000)
    return xp.where(is_free & xp.pad(is_free[1:], (0, 1)) & (margins < np.inf), limits, unlimited()), is_free


def sides_of(z: Float[Array, " N"], mode: Array) -> Bool[Array, "2 N"]:
    """The cells that lie wholly before a stated mode, and those wholly after it."""
    rounding = 16 * epsilon() * (1 + abs(z))
    return xp.stack([xp.append(z[1:], np.inf) <= mode + rounding, z >= mode - rounding])


def bins_show_one_peak(
    points: Points, lower: Array, upper: Array
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether the bins, with those next to the bounds, have no valley; and the middle of the highest."""
    x, below, lower, upper = stop_gradient((*points, lower, upper))
    edges = xp.concatenate([lower[None], x, upper[None]])
    masses, widths = xp.diff(below, prepend=0.0, append=1.0), xp.diff(edges)
    heights = xp.where(widths > 0, masses / xp.where(widths > 0, widths, 1.0), 0.0)
    lesser_peaks, slack = xp.minimum(cummax(heights), cummax(heights, reverse=True)), 10 * default_tolerance()
    # The density falls to zero at a bound, so of equally high bins, one beside a bound has the peak.
    top = (heights * (1 + slack * np.isin(np.arange(len(masses)), [0, len(masses) - 1]))).argmax()
    middle = xp.where(heights[top] > 0, edges[top] / 2 + edges[top + 1] / 2, edges[1])
    return (~(widths > 0) | (heights >= lesser_peaks * (1 - slack))).all(), middle


class Peak(Condition):
    """The density rises to one peak and then falls, apart from point masses. Its value is the mode."""

    mode: Float[Array, ""] | None = None
    is_preferred: Bool[Array, ""] | None = None
    """If given, the rows hold only if this is true, and only if they can be met."""

    @property
    def places(self) -> Float[Array, " P"]:
        return xp.zeros(0) if self.mode is None else self.mode[None]

    @property
    def rungs(self) -> tuple[tuple[float, float], ...]:
        return RUNGS if self.is_preferred is None else _PREFERRED_RUNGS

    def part(self, mesh: Mesh, w: Float[Array, " P"]) -> Part:
        """Only for a mode between two places. The other rows depend on the rung."""
        z, log_slope = mesh.basis.places, mesh.transform._log_slope
        if self.mode is None or mesh.basis.holds_cuts:
            return Part()
        is_between = ~sides_of(z, w[0]).any(0)[:-1]
        mode = xp.clip(w[0], z[0], z[-1])  # It is infinite on the bound of a transform.
        beside = mode + _BESIDE_MODE * (is_between * xp.diff(z)).sum() * OUTWARDS[:, 0]
        heights = mesh.basis.pdf(beside) * xp.exp(log_slope(mode) - log_slope(beside))
        return Part((heights[..., 1] - heights[..., 0])[None], xp.where(is_between.any(), 0.0, unlimited()))

    def order_by_rung(self, mesh: Mesh, w: Float[Array, " P"], points: Points) -> Callable[[Array], Part]:
        """The rows on the ratios of neighbouring weights."""
        z, transform = mesh.basis.places, mesh.transform
        ratios, bounds = mesh.basis.monotone_ratios(transform._log_slope), (transform.lower, transform.upper)
        # The search for the peak starts in the highest bin, or else at the centre.
        middle = bins_show_one_peak(points, *bounds)[1] if len(points.x) else -np.inf
        marks, log_jacobians = transform._at_point(stop_gradient(xp.stack([*bounds, middle])))
        lower, upper, start = xp.where(
            log_jacobians > -np.inf, marks, np.array([-np.inf, np.inf, 0.0], z.dtype)
        )
        holds = (xp.append(z[1:], np.inf) > lower) & (z < upper)  # Beyond these lie the point masses.
        holds = holds if self.mode is None else holds & sides_of(z, w[0])
        peak = abs(z - start).argmin().astype(np.int32) if self.mode is None else None

        def part(rung: Array) -> Part:
            limits, is_free = order_limits(z, ratios, mesh.guess > 0, get_at(xp.asarray(self.rungs), rung))
            is_on = (
                xp.array(True)
                if self.is_preferred is None
                else self.is_preferred & (rung < len(self.rungs) - 1)
            )
            order = Order(xp.where(is_on & holds, limits, unlimited()), peak, mesh.basis.ripple)
            return Part(order=order, is_free=is_free | ~is_on)

        return part

    def finding(self, survey: Survey, w: Float[Array, " P"], duals: None) -> Finding:
        """The violation is the deepest dip in log f."""
        mode, dip = survey.peak(None if self.mode is None else w[0])
        if self.is_preferred is not None:  # A note reports a peak that the bins do not show.
            return Finding(mode, xp.zeros(()), xp.zeros(()))
        allowed = get_at(xp.asarray(ALLOWED_DIPS), xp.minimum(survey.rung, len(RUNGS) - 1))
        return Finding(mode, xp.zeros(()), dip, allowed)
