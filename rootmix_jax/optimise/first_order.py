"""Any Optax optimiser as the inner minimiser, with nothing but the merit's value and gradient."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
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
from rootmix_jax.optimise.quasi_newton import linearise

_WINDOW = 50
"""Steps between looks at the progress, since single steps of such optimisers say little."""
_PROJECTIONS = 8
_SOLVED = 0.005
"""The inner problem is solved when a window gains less than this share of what the gaps cost."""
_LEVEL = 0.003
"""Or at once, when the merit's slope is this share of the pull that the gaps exert."""


class _State(NamedTuple):
    parameters: Parameters
    optimizer: Any
    throttle: Float[Array, ""]
    """Scales the updates down while they overshoot, so that a fixed learning rate still converges."""
    opening_merit: Float[Array, ""]
    last_gap: Float[Array, ""]
    least_slope: Float[Array, ""]


class FirstOrder(Method):
    """The classical method of multipliers. The optimiser starts afresh whenever the merit changes."""

    optimizer: optax.GradientTransformation = eqx.field(static=True)
    first_weight: ClassVar[float] = 30.0
    pace: ClassVar[int] = 20
    least_violation: ClassVar[float] = 1e-4
    least_stall: ClassVar[float] = 1e-6

    def init(self, problem: Problem, point: Point) -> _State:
        state = self.optimizer.init(point.parameters)
        return _State(point.parameters, state, jnp.ones_like(point.cost), point.cost, point.cost, point.cost)

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[_State, Report]:
        state, penalty = run.inner, run.penalty(problem)

        def merit(parameters: Parameters) -> tuple[Array, Point]:
            point = Point(parameters, *problem(parameters))
            return point.merit(penalty), point

        (value, trial), gradient = jax.value_and_grad(merit, has_aux=True)(state.parameters)
        is_best = value <= run.point.merit(penalty)
        best = select(is_best, trial, run.point)
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.optimizer,
            state.parameters,
            value=value,
            grad=gradient,
            value_fn=lambda x: merit(x)[0],
        )
        parameters = state.parameters + state.throttle * jnp.asarray(updates)

        looks = run.steps % _WINDOW == _WINDOW - 1
        fall, gaps = state.opening_merit - best.merit(penalty), penalty.gaps(best.values)
        gap = gaps @ gaps
        overshoots = looks & ~(value - best.merit(penalty) <= fall / 2)
        slope = jnp.linalg.norm(gradient * problem.chart.natural_steps(best.parameters))
        has_slowed = (fall < _SOLVED * penalty.weight * gap) | is_finishing
        is_solved = looks & ((has_slowed & ~overshoots) | (state.throttle < 1e-9))
        is_solved |= is_best & (slope < _LEVEL * penalty.weight * jnp.sqrt(gap))
        multipliers = jnp.where(is_solved, penalty.slopes(best.values), penalty.multipliers)
        restarts = is_solved | (looks & (fall <= 0))
        throttle = jnp.where(overshoots, 0.3, jnp.where(looks & ~is_solved, 2.0, 1.0)) * state.throttle
        remaining = jnp.where(is_best, remaining_gain(slope, penalty.weight, gap), jnp.inf)
        slope = jnp.where(
            is_best & (gap < 1e-4), slope / (1 + jnp.minimum(abs(multipliers).sum(), 5)), jnp.inf
        )
        state = _State(
            jnp.where(restarts, best.parameters, parameters),
            select(restarts, self.optimizer.init(best.parameters), optimizer_state),
            jnp.clip(throttle, 1e-10, 1.0),
            jnp.where(is_solved, jnp.inf, jnp.where(looks, best.merit(penalty), state.opening_merit)),
            jnp.where(is_solved, gap, state.last_gap),
            jnp.fmin(state.least_slope, slope),
        )
        # The first window after a restart has no opening merit, and so leaves the progress as it was.
        is_telling = looks & ~overshoots & (fall < jnp.inf)
        progress = jnp.where(is_telling, run.progress / 3 + jnp.minimum(fall, 1.0), run.progress)
        is_stuck = is_solved & (gap > run.inner.last_gap / 4)
        return state, Report(best, jnp.minimum(progress, remaining), multipliers, is_stuck, state.least_slope)

    def settle(self, problem: Problem, parameters: Parameters, multipliers: Array) -> Parameters:
        """Gauss-Newton projections onto the constraints, whose last digits gradient steps find slowly."""
        if not len(multipliers):
            return parameters
        # So stiff a penalty counts a row as active only if it presses on an edge that it is near.
        penalty = Penalty(multipliers, jnp.array(1e3), problem.constraints.lower, problem.constraints.upper)
        steps = problem.chart.natural_steps(parameters)

        def project(_: Array, parameters: Parameters) -> Parameters:
            point, slopes = linearise(problem, parameters)
            gaps = penalty.gaps(point.values)
            is_active = (penalty.slopes(point.values) != 0) | (penalty.lower == penalty.upper)
            move = (
                steps * jnp.linalg.lstsq(is_active[:, None] * slopes[1:] * steps, gaps, epsilon() ** 0.5)[0]
            )
            return jnp.where(abs(move).max() < 1, parameters - move, parameters)

        return jax.lax.fori_loop(0, _PROJECTIONS, project, parameters)


@functools.cache
def limited_memory() -> FirstOrder:
    """The default where dense matrices are too large. Cached, since Optax optimisers never compare equal."""
    return FirstOrder(optax.lbfgs(memory_size=20))
