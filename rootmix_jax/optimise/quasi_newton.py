"""The default inner method: `structured_bfgs` with the rows' Jacobian, and its multiplier updates."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rootmix_jax.families.family import Parameters
from rootmix_jax.optimise.lagrangian import (
    Method,
    Penalty,
    Point,
    Report,
    Run,
    epsilon,
    remaining_gain,
    select,
)
from rootmix_jax.optimise.problem import Problem
from rootmix_jax.optimise.structured_bfgs import Linearisation, State, structured_bfgs

_MEMORY = 0.55
"""The factor of the exponential moving sum of decreases, which so spans two or three steps."""
_TRUSTED_CHANGE = 0.3
"""The relative change up to which the model's multipliers are adopted at every accepted step."""
_SOLVED = 0.05
"""The inner problem is solved when the model's gain is below this share of the penalty on the gaps."""
_CONVERGED_DAMPING = 1e4
"""Above this damping the inner problem may count as solved after a rejected step too."""


class _Inner(NamedTuple):
    parameters: Parameters
    """The point on trial."""
    optimizer: Any
    last_gap: Float[Array, ""]
    """The squared gaps when the multipliers last changed."""


class QuasiNewton(Method):
    """Close to sequential quadratic programming, since the multipliers change at most steps."""

    first_weight: ClassVar[float] = 100.0
    pace: ClassVar[int] = 1
    least_violation: ClassVar[float] = 0.0
    least_stall: ClassVar[float] = 0.0

    def init(self, problem: Problem, point: Point) -> _Inner:
        steps = problem.chart.natural_steps(point.parameters)
        state = structured_bfgs(len(point.values), problem.has_bands, steps).init(point.parameters)
        return _Inner(point.parameters, state, jnp.full_like(point.cost, jnp.inf))

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[_Inner, Report]:
        parameters, state, last_gap = run.inner
        penalty, trial = run.penalty(problem), linearise(problem, parameters)
        merit, noise = trial.point.merit(penalty), 4 * epsilon() * (1 + abs(penalty.multipliers).sum())
        gain = jnp.where(jnp.isfinite(merit + trial.slopes.sum()), run.point.merit(penalty) - merit, -jnp.inf)
        is_accepted = gain > -noise
        accepted = select(is_accepted, trial, state.accepted)

        gaps = penalty.gaps(accepted.point.values)
        adopts, is_stuck = _judge_multipliers(state, penalty, gaps, last_gap, is_accepted)
        multipliers = jnp.where(adopts, state.multipliers, penalty.multipliers)
        change, new_state = structured_bfgs(len(multipliers), problem.has_bands).update(
            trial.lagrangian_gradient(multipliers),
            state,
            parameters,
            trial=trial,
            gain=gain,
            is_accepted=is_accepted,
            is_finishing=is_finishing,
            penalty=penalty._replace(multipliers=multipliers),
        )

        # A rejected or shortened step is no sign of a stall, unless its model's gain is small too.
        predicted = jnp.minimum(state.expected_gain, (1 - _MEMORY) * run.progress)
        decrease = jnp.where(is_accepted & state.is_full_step, gain - noise, predicted)
        slopes = jnp.stack([accepted.lagrangian_gradient(multipliers), accepted.slopes[0]])
        slope, cost_slope = jnp.sqrt((slopes**2 / state.metric).sum(1))
        remaining = remaining_gain(slope, penalty.weight, gaps @ gaps)
        progress = jnp.minimum(_MEMORY * run.progress + jnp.clip(decrease, 0.0, 1.0), remaining)
        report = Report(
            accepted.point, progress, multipliers, is_stuck | is_finishing, slope / (1 + cost_slope)
        )
        return _Inner(parameters + change, new_state, jnp.where(adopts, gaps @ gaps, last_gap)), report


def _judge_multipliers(
    state: State, penalty: Penalty, gaps: Float[Array, " M"], last_gap: Array, is_accepted: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether to adopt the model's multipliers, and whether the penalty is too soft to close the gaps."""
    gap, change = gaps @ gaps, state.multipliers - penalty.multipliers
    is_modelled = state.is_full_step & (is_accepted | (state.damping > _CONVERGED_DAMPING))
    is_solved = is_modelled & (state.expected_gain < _SOLVED * penalty.weight * gap + 4 * epsilon())
    is_small = abs(change).max(initial=0.0) < _TRUSTED_CHANGE * (
        1 + abs(penalty.multipliers).max(initial=0.0)
    )
    # Gaps that the model predicts come from too small a weight; others from the rows' curvature.
    model_error = gaps - change / penalty.weight
    is_stuck = is_solved & (gap > last_gap / 4) & (model_error @ model_error < gap / 10)
    return is_solved | (is_modelled & is_small), is_stuck


def linearise(problem: Problem, parameters: Parameters) -> Linearisation:
    """The problem's functions and their Jacobian, by the cheaper mode of differentiation."""

    def stacked(parameters: Parameters) -> tuple[Array, Point]:
        cost, values = problem(parameters)
        return jnp.append(cost, values), Point(parameters, cost, values)

    is_tall = len(problem.constraints.lower) >= len(parameters)
    slopes, point = (jax.jacfwd if is_tall else jax.jacrev)(stacked, has_aux=True)(parameters)
    return Linearisation(point, slopes)
