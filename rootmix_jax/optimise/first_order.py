"""An Optax optimiser as the inner minimiser, with nothing but the merit and its gradient."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from rootmix_jax.families.family import Parameters
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.optimise.lagrangian import Method, Penalty, Point, Report, Run, remaining_gain, select
from rootmix_jax.optimise.problem import Problem
from rootmix_jax.optimise.quasi_newton import linearise

_WINDOW = 50
"""Steps between tests of progress, since single steps of such optimisers are noisy."""
_PROJECTIONS = 8
"""Gauss-Newton converges quadratically, so these take a small violation to rounding error."""
_INNER_DECREASE, _INNER_GRADIENT = 0.005, 0.003
"""The subproblem is solved when a window lowers the merit by less than the first times weight · |gaps|², or
the gradient is below the second times weight · |gaps|. Lower ones buy better multipliers with more steps."""
_SHRINK, _GROW, _LEAST_STEP_SCALE = 0.3, 2.0, 1e-10
"""Factors on the step scale after a window that overshoots, and after one that does not. Their product is
below one, so that alternating windows still shrink it. Near the floor, steps no longer move the point."""

_EXTRA_ARGUMENTS = (
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("value", "grad", "value_fn"),
    ("grad_fn",),
    ("obj_fn",),
    ("value",),
    (),
)
"""What Optax's optimisers ask for beside the gradient. Some refuse an argument that they do not know."""

_Merit = Callable[[Parameters], Float[Array, ""]]


class _Stepper(NamedTuple):
    """An optimiser, with the way in which it must be called."""

    optimizer: optax.GradientTransformation
    extras: tuple[str, ...]
    looks_ahead: bool
    """Whether it takes fast and slow parameters. The state then holds how far the slow ones lag."""

    def _argument(self, parameters: Parameters, lag: Parameters) -> Any:
        return optax.LookaheadParams(parameters, parameters + lag) if self.looks_ahead else parameters

    def init(self, parameters: Parameters) -> Any:
        lag = jnp.zeros_like(parameters)
        return self.optimizer.init(self._argument(parameters, lag)), lag

    def update(
        self, state: Any, parameters: Parameters, merit: _Merit, value: Array, gradient: Parameters
    ) -> tuple[Parameters, Any]:
        inner, lag = state
        offered = {"value": value, "grad": gradient, "value_fn": merit, "obj_fn": merit}
        offered["grad_fn"] = lambda x, _: jax.grad(merit)(x)
        updates: Any
        updates, inner = self.optimizer.update(
            gradient, inner, self._argument(parameters, lag), **{name: offered[name] for name in self.extras}
        )
        if self.looks_ahead:
            updates, lag = updates.fast, lag + updates.slow - updates.fast
        if updates.shape != parameters.shape:
            raise ValueError(f"its updates have shape {updates.shape}, for parameters of {parameters.shape}")
        return updates.astype(parameters.dtype), (inner, lag)


@functools.lru_cache(maxsize=8)
def _find_stepper(optimizer: optax.GradientTransformation, size: int, dtype: Any) -> _Stepper:
    """Optax does not declare what an optimiser needs, so each way of calling it is tried on a parabola."""

    def trial_step(stepper: _Stepper, x: Parameters) -> Any:
        return stepper.update(stepper.init(x), x, lambda x: x @ x, x @ x, 2 * x)

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    parameters, looks_ahead, errors = jax.ShapeDtypeStruct((size,), dtype), False, []
    with contextlib.suppress(Exception):
        state = jax.eval_shape(_Stepper(optimizer, (), True).init, parameters)
        looks_ahead = any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))
    for extras in _EXTRA_ARGUMENTS:
        stepper = _Stepper(optimizer, extras, looks_ahead)
        try:
            jax.eval_shape(functools.partial(trial_step, stepper), parameters)
        except Exception as error:
            errors.append(error)
        else:
            return stepper
    cause = next((error for error in errors if "unexpected keyword" not in str(error)), errors[0])
    raise TypeError(
        "`optimizer` must minimise over one flat vector, given the gradient and at most "
        f"{', '.join(_EXTRA_ARGUMENTS[0])}. This one failed with: {cause}"
    ) from cause


class _State(NamedTuple):
    parameters: Parameters
    optimizer: Any
    step_scale: Float[Array, ""]
    """Scales the updates down while they overshoot, so that a fixed learning rate still converges."""
    opening_merit: Float[Array, ""]
    """At the start of the window."""
    last_gap: Float[Array, ""]
    """|gaps|² at the end of the last subproblem."""
    least_slope: Float[Array, ""]


class FirstOrder(Method):
    """The classical method of multipliers. The optimiser starts afresh whenever the merit changes."""

    optimizer: optax.GradientTransformation = eqx.field(static=True)
    first_weight: ClassVar[float] = 30.0
    pace: ClassVar[int] = 20
    least_violation: ClassVar[float] = 1e-4
    least_stall: ClassVar[float] = 1e-6

    def _stepper(self, parameters: Parameters) -> _Stepper:
        return _find_stepper(self.optimizer, len(parameters), parameters.dtype)

    def init(self, problem: Problem, point: Point) -> _State:
        state = self._stepper(point.parameters).init(point.parameters)
        return _State(point.parameters, state, jnp.ones_like(point.cost), point.cost, point.cost, point.cost)

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[_State, Report]:
        state, penalty = run.inner, run.penalty(problem)

        def merit(parameters: Parameters) -> tuple[Array, Point]:
            point = Point(parameters, *problem(parameters))
            return point.merit(penalty), point

        (value, trial), gradient = jax.value_and_grad(merit, has_aux=True)(state.parameters)
        is_best = value <= run.point.merit(penalty)
        best = select(is_best, trial, run.point)
        stepper = self._stepper(state.parameters)
        updates, optimizer_state = stepper.update(
            state.optimizer, state.parameters, lambda x: merit(x)[0], value, gradient
        )
        parameters = state.parameters + state.step_scale * updates

        ends_window = run.steps % _WINDOW == _WINDOW - 1
        decrease, gaps = state.opening_merit - best.merit(penalty), penalty.gaps(best.values)
        gap = gaps @ gaps
        overshoots = ends_window & ~(value - best.merit(penalty) <= decrease / 2)
        slope = jnp.linalg.norm(gradient * problem.chart.natural_steps(best.parameters))
        has_slowed = (decrease < _INNER_DECREASE * penalty.weight * gap) | is_finishing
        is_solved = ends_window & ((has_slowed & ~overshoots) | (state.step_scale < 10 * _LEAST_STEP_SCALE))
        is_solved |= is_best & (slope < _INNER_GRADIENT * penalty.weight * jnp.sqrt(gap))
        multipliers = jnp.where(is_solved, penalty.slopes(best.values), penalty.multipliers)
        restarts = is_solved | (ends_window & (decrease <= 0))
        factor = jnp.where(overshoots, _SHRINK, jnp.where(ends_window & ~is_solved, _GROW, 1.0))
        remaining = jnp.where(is_best, remaining_gain(slope, penalty.weight, gap), jnp.inf)
        # Stationarity is judged only near feasibility, and relative to the multipliers up to a cap.
        slope = jnp.where(
            is_best & (gap < 1e-4), slope / (1 + jnp.minimum(abs(multipliers).sum(), 5)), jnp.inf
        )
        state = _State(
            jnp.where(restarts, best.parameters, parameters),
            select(restarts, stepper.init(best.parameters), optimizer_state),
            jnp.clip(factor * state.step_scale, _LEAST_STEP_SCALE, 1.0),
            jnp.where(is_solved, jnp.inf, jnp.where(ends_window, best.merit(penalty), state.opening_merit)),
            jnp.where(is_solved, gap, state.last_gap),
            jnp.fmin(state.least_slope, slope),
        )
        # The first window after a restart has no opening merit, and so leaves the progress as it was.
        is_measured = ends_window & ~overshoots & (decrease < jnp.inf)
        progress = jnp.where(is_measured, run.progress / 3 + jnp.minimum(decrease, 1.0), run.progress)
        # The violation should halve with each subproblem.
        is_stuck = is_solved & (gap > run.inner.last_gap / 4)
        return state, Report(best, jnp.minimum(progress, remaining), multipliers, is_stuck, state.least_slope)

    def settle(self, problem: Problem, parameters: Parameters, multipliers: Array) -> Parameters:
        """Gauss-Newton projections onto the constraints, whose last digits gradient steps find slowly."""
        if not len(multipliers):
            return parameters
        # With this weight, a row is active if it lies within multiplier / 1000 of the limit, or beyond it.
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

        return loops.fori_loop(0, _PROJECTIONS, project, parameters)


@functools.cache
def limited_memory() -> FirstOrder:
    """The default where dense matrices are too large. Cached, since Optax optimisers never compare equal."""
    return FirstOrder(optax.lbfgs(memory_size=20))
