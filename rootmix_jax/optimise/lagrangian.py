"""The augmented Lagrangian, and one descent on it from one start."""

import abc
import enum
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.families.family import Parameters
from rootmix_jax.inputs import epsilon
from rootmix_jax.optimise.problem import Problem

Tree = TypeVar("Tree")

_SNAPSHOTS = 48
"""Ten to each e-fold of steps, which covers the default budget."""
_PENALTY_FACTOR, _MOST_PENALTY_INCREASES = 4.0, 20
"""Together they span 1e12. If that much has not halved the violation, no weight will."""
_HEAVIEST_PENALTY_POWER = -0.62
"""The weight stops at eps to this power, which leaves the cost's curvature a third of the digits."""
_LEAST_CURVATURE = 1e-3
"""The flattest direction that is still worth following, in natural steps."""
_LOOSEST_STALL = 1e-5
"""The ceiling on the loosened `Goal.stall`: a relative fall of I over a few steps."""
_PATIENCE, _LEAST_PATIENCE, _MOST_PATIENCE = 15_000, 150, 1000
"""Steps times parameters before `Goal.stall` is loosened, so that all sizes take about equally long."""
_STATIONARY = 0.03
"""The Lagrangian's slope, in natural steps, above which a stall is not a minimum."""


def select(condition: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def remaining_gain(slope: Array, weight: Array, squared_gaps: Array) -> Float[Array, ""]:
    """A bound on how far the merit can still fall if no curvature is below `_LEAST_CURVATURE`."""
    return (slope**2 + weight * squared_gaps) / _LEAST_CURVATURE


class Penalty(NamedTuple):
    """Powell, Hestenes and Rockafellar's (weight / 2) dist(values + multipliers / weight, the band)²."""

    multipliers: Float[Array, " M"]
    weight: Float[Array, ""]
    lower: Float[Array, " M"]
    upper: Float[Array, " M"]

    def _nearest(self, values: Float[Array, "... M"]) -> Float[Array, "... M"]:
        return jnp.clip(values + self.multipliers / self.weight, self.lower, self.upper)

    def gaps(self, values: Float[Array, " M"]) -> Float[Array, " M"]:
        """Zero exactly where a constraint is feasible and complementary to its multiplier."""
        return values - self._nearest(values)

    def value(self, values: Float[Array, "... M"]) -> Float[Array, "..."]:
        """The penalty, less a constant that would swamp small changes."""
        gaps = self.gaps(values)
        return (gaps * (self.multipliers + self.weight / 2 * gaps)).sum(-1)

    def slopes(self, values: Float[Array, " M"]) -> Float[Array, " M"]:
        """The penalty's derivative, and so the next estimate of the multipliers. Exactly 0 if slack."""
        shifted = values + self.multipliers / self.weight
        return self.weight * (shifted - jnp.clip(shifted, self.lower, self.upper))


class Point(NamedTuple):
    """Parameters with the problem's functions there."""

    parameters: Parameters
    cost: Float[Array, ""]
    values: Float[Array, " M"]

    def merit(self, penalty: Penalty) -> Float[Array, ""]:
        """The augmented Lagrangian."""
        return self.cost + penalty.value(self.values)


class Report(NamedTuple):
    """What one step of the inner minimisation tells the outer loop."""

    point: Point
    """The best point so far."""
    progress: Float[Array, ""]
    """The recent fall of the merit, over a few steps."""
    multipliers: Float[Array, " M"]
    """The multipliers to go on with."""
    is_stuck: Bool[Array, ""]
    """Whether the inner problem is solved and the violation has not fallen."""
    slope: Float[Array, ""]
    """The size of the Lagrangian's gradient, relative to the cost's."""


class Method(eqx.Module):
    """An Optax optimiser, with the way to evaluate the merit for it and to tell when it has done enough."""

    first_weight: eqx.AbstractClassVar[float]
    pace: eqx.AbstractClassVar[int]
    """About how many of its steps achieve what one quasi-Newton step does."""
    least_violation: eqx.AbstractClassVar[float]
    """Violations below this are left to `settle`."""
    least_stall: eqx.AbstractClassVar[float]
    """Progress below this is not worth its steps."""

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """The state before the first evaluation, which will be at `point.parameters`."""

    @abc.abstractmethod
    def step(self, problem: Problem, run: "Run", is_finishing: Bool[Array, ""]) -> tuple[Any, Report]:
        """One evaluation and one update. While finishing, it seeks only to meet the specifications."""

    def settle(self, problem: Problem, parameters: Parameters, multipliers: Array) -> Parameters:
        """The answer of the whole search, with any misses that were left to this point closed."""
        return parameters


class Outcome(enum.IntEnum):
    """How a descent stands."""

    RUNNING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    STALLED = 3


class Goal(NamedTuple):
    """When a descent may stop."""

    violation: Float[Array, ""]
    """The violation to aim for."""
    tolerable_violation: Float[Array, ""]
    """The violation to settle for, if rounding allows no better."""
    stall: Float[Array, ""]
    """The progress below which the cost has stopped improving."""
    patience: Float[Array, ""]
    """A factor on the steps after which `stall` is loosened."""


class Run(NamedTuple):
    """The state of one descent."""

    point: Point
    multipliers: Float[Array, " M"]
    weight: Float[Array, ""]
    inner: Any
    progress: Float[Array, ""]
    merit: Float[Array, ""]
    violation: Float[Array, ""]
    violation_to_beat: Float[Array, ""]
    penalty_increases: Int[Array, ""]
    """Increases of the penalty since the violation last halved."""
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    earlier_steps: Int[Array, ""]
    """Of the descent that this one continues."""
    trace: Float[Array, "K 3"]
    """Snapshots of the step count, the cost and the violation."""

    def penalty(self, problem: Problem) -> Penalty:
        """The current penalty."""
        return Penalty(self.multipliers, self.weight, problem.constraints.lower, problem.constraints.upper)


def begin(problem: Problem, method: Method, parameters: Parameters, multipliers: Float[Array, " M"]) -> Run:
    """A descent that has not yet evaluated anything, so that the problem is traced only once."""
    far, zero = jnp.full((), jnp.inf, parameters.dtype), jnp.zeros((), jnp.int32)
    point = Point(parameters, far, jnp.zeros_like(multipliers))
    weight = jnp.full_like(far, method.first_weight)
    return Run(
        point,
        multipliers,
        weight,
        method.init(problem, point),
        jnp.ones_like(far),
        far,
        far,
        far,
        zero,
        zero,
        zero,
        zero,
        jnp.zeros((_SNAPSHOTS, 3)),
    )


def _stall_threshold(goal: Goal, steps: Float[Array, ""], size: int) -> Float[Array, ""]:
    """The goal's at first, then eight decades looser with each further `patience` steps.

    That ends the slow convergence at a singular minimum. Small problems get more steps, which are cheap.
    """
    patience = goal.patience * min(max(_PATIENCE / size, _LEAST_PATIENCE), _MOST_PATIENCE)
    decades = jnp.clip(8 * (steps / patience - 1), 0, 20).astype(goal.stall.dtype)
    return jnp.maximum(goal.stall, jnp.minimum(goal.stall * 10**decades, _LOOSEST_STALL))


def advance(problem: Problem, method: Method, goal: Goal, run: Run) -> Run:
    """One step of the optimiser, then the multipliers, the penalty's weight and the verdict."""
    stall = _stall_threshold(goal, run.steps / method.pace, problem.chart.size)
    inner, report = method.step(problem, run, run.progress < stall)
    # Gaps also count a constraint that is held inside its band by a multiplier that should have gone.
    penalty = run.penalty(problem)._replace(multipliers=report.multipliers)
    gaps = penalty.gaps(report.point.values)
    violation = jnp.max(abs(gaps) / problem.constraints.stiffness, initial=0.0)
    has_halved = violation < run.violation_to_beat
    has_stalled = report.progress < stall
    increases_penalty = report.is_stuck & (violation > goal.violation)
    penalty_increases = jnp.where(has_halved, 0, run.penalty_increases + increases_penalty)
    settles = penalty_increases >= _MOST_PENALTY_INCREASES // 2
    is_met = (violation <= goal.violation) | (settles & (violation <= goal.tolerable_violation))
    verdict = jnp.where(report.slope < _STATIONARY, Outcome.CONVERGED, Outcome.STALLED)
    has_failed = (penalty_increases >= _MOST_PENALTY_INCREASES) | ~jnp.isfinite(report.point.cost)
    outcome = jnp.where(
        is_met & has_stalled, verdict, jnp.where(has_failed, Outcome.INFEASIBLE, Outcome.RUNNING)
    )
    count = (run.earlier_steps + run.steps).astype(violation.dtype)
    slot = jnp.minimum(10 * jnp.log1p(count / (10 * method.pace)), _SNAPSHOTS - 1).astype(jnp.int32)
    return Run(
        report.point,
        report.multipliers,
        jnp.where(
            increases_penalty,
            jnp.minimum(run.weight * _PENALTY_FACTOR, epsilon() ** _HEAVIEST_PENALTY_POWER),
            run.weight,
        ),
        inner,
        report.progress,
        report.point.merit(penalty),
        violation,
        # After a hundredfold rise the descent is elsewhere, and the old violation is no fair reference.
        jnp.where(
            has_halved | (violation > 100 * run.violation_to_beat), violation / 2, run.violation_to_beat
        ),
        penalty_increases,
        run.steps + 1,
        outcome.astype(jnp.int32),
        run.earlier_steps,
        jnp.where(
            (np.arange(_SNAPSHOTS) == slot)[:, None],
            jnp.stack([count + 1, report.point.cost, violation]),
            run.trace,
        ),
    )
