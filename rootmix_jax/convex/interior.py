"""A primal-dual interior-point method for a `Programme`.

Each variable's step is clipped on its own, since a common step length takes twice as many steps. The rows of
an order are strongly coupled, so with those the primal variables share one step length, and the duals one.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import every, greatest, summed, xp
from rootmix_jax.convex.newton import Model, Prepared
from rootmix_jax.convex.programme import OUTWARDS, TINY, Order, Programme, Rows, Weights
from rootmix_jax.convex.slacks import Pairs, Slacks
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops

FINAL_BARRIER = 1e-6
"""About the share by which the barriers raise the objective. They stay, so that no weight reaches zero and
the answer is a smooth function of the programme."""
MOST_STEPS = 150
"""A feasible programme takes 7 to 50."""
_SNAPSHOTS = 48
"""The length of the history, which holds nearly every feasible descent whole."""
_FIRST_BARRIER = 0.1
"""Relative to the guess's objective. A greater one centres a poor guess better, and takes more steps."""
_BARRIER_FACTORS, _ORDERED_BARRIER_FACTORS = (0.05, 0.5), (0.2, 1.0)
"""On the barrier parameter, after a full step and after a heavily clipped one. They are empirical: smaller
ones save steps, but leave the iterate farther from the central path."""
_TO_BOUNDARY = 0.9
"""τ of the fraction-to-the-boundary rule, which holds with an order."""
_WEIGHT_FACTORS, _LEAST_SLACK_FACTOR = (0.1, 4.0), 0.01
"""What one step may multiply a weight by, and a slack or a dual. They keep those positive, and the weights
near where the model was made."""
_NORM_SLOPE, _NORM_FLOOR = 10.0, 1e-3
"""The norm of a step weights δv / v by clip(slope (v / guess)², floor, 1), since a weight that only its
barrier keeps positive needs fewer digits."""
_SMOOTH_SHARE = 0.1
"""Of K's diagonal: about the curvature along a smooth change, in which a weight's neighbours move with it."""
_PEAK_HYSTERESIS = 1.5
"""The peak moves if that frees a row whose slack is smaller by this factor. At 1 it would cycle."""


class Outcome(enum.IntEnum):
    """The status of the iteration."""

    UNSETTLED = 0
    CONVERGED = 1
    INFEASIBLE = 2
    """The multipliers prove that no weights meet the rows."""


class Iterate(NamedTuple):
    """The state of the iteration."""

    weights: Weights
    multipliers: Rows
    slacks: Float[Array, "2 R"]
    """The distances to each band's limits, stored because a small one would cancel if recomputed."""
    duals: Float[Array, "2 R"]
    """Zero for a limit that does not hold."""
    peak: Int[Array, ""] | None
    barrier: Float[Array, ""]
    regularisation: Int[Array, ""]
    """The level of the Hessian's shift. A rejected step raises it, and an accepted one caps it at 1."""
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    is_active: Bool[Array, " R"]
    """False where a band is slack, and its multiplier only the barrier's."""
    history: Float[Array, "H 3"]
    """The count of steps, the objective and the greatest relative miss. The last entry is overwritten."""


def first_iterate(programme: Programme, start: Weights) -> Iterate:
    """The state before the first step."""
    peak = programme.order and programme.order.peak
    limits, zero = programme.all_limits(peak), xp.zeros((), xp.int32)
    # A tridiagonal programme of equalities needs no path following, and starts at the final barrier.
    has_path = ~every((xp.isinf(limits) | (limits[0] == limits[1])).ravel()) | (len(programme.objective) > 2)
    barrier = xp.where(has_path, _FIRST_BARRIER, FINAL_BARRIER).astype(start.dtype)
    outcome = xp.where(every(~(limits[0] > limits[1])), zero, Outcome.INFEASIBLE).astype(zero.dtype)
    both, history = xp.zeros_like(limits), xp.zeros((_SNAPSHOTS, 3))
    return Iterate(start, both[0], both, both, peak, barrier, zero, zero, outcome, both[0] > 0, history)


def minimise(programme: Programme, start: Weights, most_steps: Array | int = MOST_STEPS) -> Iterate:
    """Iterate from these weights until the outcome is settled, or for `most_steps`."""
    prepared, first = Prepared.of(programme), first_iterate(programme, start)

    def is_running(state: Iterate) -> Bool[Array, ""]:
        return (state.outcome == Outcome.UNSETTLED) & (state.steps < most_steps)

    return loops.while_loop(is_running, lambda state: _step(prepared, state), first)


def _step(prepared: Prepared, state: Iterate) -> Iterate:
    programme, v = prepared.programme, state.weights
    jacobian, limits = prepared.jacobian(v), programme.all_limits(state.peak)
    values, is_equality = programme.values(v, jacobian.sum(1)), limits[0] == limits[1]
    _, local, ordered = programme.split(values)
    sizes = xp.concatenate([summed(abs(jacobian)), local, xp.ones_like(ordered)]) + TINY
    misses = abs(values - xp.clip(values, *limits))
    centring, mu = state.barrier * prepared.weight_barriers, state.barrier * prepared.row_barriers
    bands = Slacks.of(limits, values, state.slacks, state.duals, mu, state.barrier * (sizes + misses))
    multipliers = xp.where(is_equality, state.multipliers, bands.duals[1] - bands.duals[0])

    model = Model.of(
        prepared, v, multipliers, jacobian, bands.row_diagonal / 2, centring, state.regularisation
    )
    u, y = model.solve(centring - model.gradient, bands.row_rhs / 2)
    slack_steps, dual_steps = bands.steps(y)
    # 0 y propagates a NaN among the multipliers.
    change, step_ratio, miss = _step_norms(
        u, v / (programme.guess + TINY), slack_steps, bands.slacks / sizes, misses / sizes + 0 * y
    )
    if programme.order is not None:
        primal, dual = (_TO_BOUNDARY / xp.maximum(-x.min(), _TO_BOUNDARY) for x in (slack_steps, dual_steps))
        u, slack_steps, y, dual_steps = primal * u, primal * slack_steps, dual * y, dual * dual_steps
    slacks = bands.slacks * xp.maximum(1 + slack_steps, _LEAST_SLACK_FACTOR)
    duals = bands.duals * xp.maximum(1 + dual_steps, _LEAST_SLACK_FACTOR)
    peak = state.peak
    if programme.order is not None and peak is not None:
        peak = _moved_peak(programme.order, peak, ordered, programme.split(slacks)[2])
        change = xp.where(peak == state.peak, change, 1.0)

    is_sound = model.inner.is_definite & xp.isfinite(step_ratio + miss)
    is_converged = (
        is_sound & (state.barrier <= FINAL_BARRIER) & _has_converged(state, change, miss, model.information)
    )
    is_infeasible = _is_certificate(programme, model.potential, multipliers, limits)
    outcome = xp.where(is_infeasible, Outcome.INFEASIBLE, is_converged * Outcome.CONVERGED)
    fastest, slowest = _BARRIER_FACTORS if programme.order is None else _ORDERED_BARRIER_FACTORS
    moved = state._replace(
        weights=v * _weight_factors(u, model, centring),
        multipliers=xp.where(is_equality, multipliers + y, duals[1] - duals[0]),
        slacks=slacks,
        duals=duals,
        peak=peak,
        barrier=xp.maximum(state.barrier * (slowest - (slowest - fastest) / step_ratio), FINAL_BARRIER),
    )
    moved = jax.tree.map(lambda new, old: xp.where(is_sound & ~is_infeasible, new, old), moved, state)
    snapshot = xp.stack([state.steps.astype(v.dtype) + 1, model.information, miss])
    is_latest = np.arange(_SNAPSHOTS, dtype=np.int32)[:, None] == xp.minimum(state.steps, _SNAPSHOTS - 1)
    active_slacks = xp.where(multipliers > 0, slacks[1], slacks[0])
    return moved._replace(
        regularisation=xp.where(is_sound, xp.minimum(state.regularisation, 1), state.regularisation + 1),
        steps=state.steps + 1,
        outcome=outcome.astype(state.outcome.dtype),
        is_active=is_equality | (abs(multipliers) * sizes * sizes > prepared.row_barriers * active_slacks),
        history=xp.where(is_latest, snapshot, state.history),
    )


def _step_norms(
    u: Weights, weights: Weights, slack_steps: Pairs, slacks: Pairs, misses: Rows
) -> Float[Array, "3"]:
    """A step's norm, its ratio to a full step that is trusted, and the greatest miss. All are relative.

    They are found in one reduction, since each would be a kernel to compile.
    """
    of_weights = abs(u) * xp.clip(_NORM_SLOPE * weights**2, _NORM_FLOOR, 1.0)
    # The step of a slack within rounding of zero is noise, and no longer moves the answer.
    of_slacks = abs(slack_steps) * slacks / (slacks + 100 * epsilon())
    ratios = xp.maximum(xp.maximum(-u / (1 - _WEIGHT_FACTORS[0]), u / 2), 1.0)
    of_rows = xp.stack([xp.maximum(*of_slacks), -xp.minimum(*slack_steps), misses])
    return greatest(xp.concatenate([xp.stack([of_weights, ratios, 0 * u]), of_rows], 1))


def _has_converged(state: Iterate, change: Array, miss: Array, information: Array) -> Bool[Array, ""]:
    # Convergence is quadratic, so the step leaves an error of step_tol², within the default `tol`. A miss
    # that is several times the step belongs to a row that cannot be met.
    step_tol, miss_tol = (3e-4, 1e-6) if epsilon() < 1e-10 else (1e-2, 4e-5)
    is_small = (change < step_tol) & (miss < xp.minimum(4 * change, miss_tol) + 100 * epsilon())
    # Under a shifted Hessian negligible weights converge slowly, and a peak may wander along a flat top. So
    # once the history is full, and ends with the last step, a stationary objective is enough.
    is_level = abs(information - state.history[-1, 1]) < step_tol**2 * (information + 1)
    return is_small | (is_level & (miss < min(step_tol**2, miss_tol)) & (state.steps > _SNAPSHOTS))


def _weight_factors(u: Weights, model: Model, centring: Weights) -> Weights:
    """1 + u, with each weight's barrier taken exactly: the positive root of a quadratic."""
    curvature = xp.maximum(model.gradient, 0.0) + _SMOOTH_SHARE * model.diagonal
    share = centring / curvature
    middle = (1 + u - share * (1 - u)) / 2
    root = xp.sqrt(middle**2 + share)
    return xp.clip(xp.where(middle > 0, middle + root, share / (root - middle + TINY)), *_WEIGHT_FACTORS)


def _moved_peak(order: Order, peak: Array, ratios: Weights, slacks: Float[Array, "2 N"]) -> Int[Array, ""]:
    """The row at the peak has no limits. Move on if it would have more slack than a neighbouring row has."""
    offsets = np.arange(len(ratios)) - peak
    moved = xp.stack([order.limits_about(peak + 1)[0], order.limits_about(peak - 1)[1]])
    own_slacks = xp.where(offsets == 0, OUTWARDS * (moved - ratios), 0.0).sum(1)
    beside = xp.where((offsets == -OUTWARDS) & xp.isfinite(order.limits[::-1]), slacks[::-1], np.inf).min(1)
    onwards, back = (own_slacks > _PEAK_HYSTERESIS * beside).astype(peak.dtype)
    return peak + onwards - back


def _is_certificate(
    programme: Programme, potential: Array, multipliers: Rows, limits: Array
) -> Bool[Array, ""]:
    """Farkas: Σ λₖ Gₖ exceeds c S in every entry, while the limits hold Σ λₖ vᵀGₖv below c."""
    count = len(multipliers) - len(programme.split(multipliers)[2])
    active_limits = xp.where(multipliers == 0, 0.0, xp.where(multipliers > 0, limits[1], limits[0]))
    terms = (multipliers * active_limits)[:count]
    level = summed(terms + epsilon() ** 0.5 * (abs(terms) + abs(multipliers[:count])))
    is_counted = programme.guess * banded.neighbours(programme.guess, len(potential)) > 0
    return every(((potential > level * programme.overlaps) | ~is_counted).ravel())
