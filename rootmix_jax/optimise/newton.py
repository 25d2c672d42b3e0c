"""The method for linear specifications on a local basis: `interior_newton`, and its answer's derivative."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.implicit import Optimum, change_of
from rootmix_jax.optimise.increments import Increments
from rootmix_jax.optimise.interior_newton import (
    FINAL_BARRIER,
    Model,
    Multipliers,
    Programme,
    State,
    Weights,
    interior_newton,
    weights_of,
)
from rootmix_jax.optimise.lagrangian import Method, Point, Report, Run
from rootmix_jax.optimise.problem import Problem
from rootmix_jax.optimise.restatement import Restatement, sizes_of

_MOST_STEPS = 150
"""A feasible problem takes 15 to 50."""
_REFINEMENTS = 3
"""Of a derivative's linear solve, each taking out the regulariser's error once more."""


class _Inner(NamedTuple):
    unknowns: Weights
    optimizer: Any
    rising: Int[Array, ""]
    """Where the peak of `Increments` has moved to, if there are any."""


class Newton(Method):
    """A step needs no evaluation of the problem, since every function is a quadratic form that is known."""

    restatement: Any = None

    first_weight: ClassVar[float] = 1e12
    pace: ClassVar[int] = 1
    least_violation: ClassVar[float] = 0.0
    least_stall: ClassVar[float] = 0.0
    is_global: ClassVar[bool] = True

    def prepared(self, problem: Problem) -> "Newton":
        return Newton(Restatement(problem))

    def init(self, problem: Problem, point: Point) -> _Inner:
        rows, extra = sizes_of(problem)
        unknowns = jnp.pad(point.parameters, (0, extra))
        return _Inner(unknowns, interior_newton(rows).init(unknowns), jnp.zeros((), jnp.int32))

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[_Inner, Report]:
        restatement: Restatement = self.restatement
        programme, increments, (unknowns, state, rising) = (
            restatement.programme,
            restatement.increments,
            run.inner,
        )
        unknowns = jnp.where(state.steps == 0, restatement.first(unknowns), unknowns)
        if increments is not None:
            increments = increments._replace(rising=jnp.where(state.steps == 0, increments.rising, rising))
        weights = weights_of(increments, unknowns)
        jacobian = banded.matvec(programme.forms, weights)
        # No form couples the basis's weights to the constraints' own unknowns, which keep their size.
        factors = jax.lax.rsqrt(jacobian[0] @ weights)
        if len(weights) > restatement.size:
            factors = jnp.where(np.arange(len(weights)) < restatement.size, factors, 1.0)
        unknowns, weights, jacobian = factors * unknowns, factors * weights, factors * jacobian

        optimizer: Any = interior_newton(len(jacobian))
        change, moved = optimizer.update(
            None, state, unknowns, programme=programme, jacobian=jacobian, increments=increments
        )
        unknowns += change
        if increments is not None:
            change = increments.weights(unknowns) - weights
            rising, unknowns = increments.turned(unknowns)
            moved = moved._replace(change=jnp.where(rising == increments.rising, moved.change, 1.0))

        cost, values = problem.cost_of(restatement.information(programme, weights)), jacobian @ weights
        active = state.active_multipliers(programme, values)
        measures, multipliers = restatement.reported(weights, values, active, cost)
        is_converged, has_converged_before = _convergence(programme, state, moved, change)
        report = Report(
            Point(weights[: restatement.size], cost, problem.constraints.link(measures)),
            jnp.where(is_converged, 0.0, 1.0),
            multipliers,
            is_stuck=jnp.array(False),
            slope=jnp.zeros(()),
            is_at_rounding=has_converged_before,
            gives_up=state.steps >= _MOST_STEPS,
        )
        return _Inner(unknowns, moved, rising), report

    def remembered(self, inner: _Inner) -> _Inner:
        return inner

    def differentiable(self, problem: Problem, found: Optimum, remembered: Any) -> Optimum:
        return _optimum(*eqx.partition(problem, eqx.is_inexact_array), found, remembered)


def _convergence(programme: Programme, state: State, moved: State, change: Weights) -> tuple[Array, Array]:
    """Whether this step began at the minimum, and whether the one before did too."""
    # Convergence is quadratic, so one more step leaves an error of about the default `tol` or less.
    small = 1e-4 if epsilon() < 1e-10 else 2e-2
    # Weights with no mass to speak of may creep on for ever under a cautious model.
    bulk_change = jnp.sqrt(abs(change @ banded.matvec(programme.forms[0], change)))
    has_moved = (bulk_change > 0) & (state.barrier <= FINAL_BARRIER)
    only_creeps = (state.steps >= _MOST_STEPS // 2) & has_moved & (bulk_change < small / 100)
    is_converged = (moved.change < small) | only_creeps
    return is_converged, is_converged & (state.change < small)


@jax.custom_jvp
def _optimum(numbers: Problem, rest: Problem, found: Optimum, last: _Inner) -> Optimum:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@standard_promotion
@jax.default_matmul_precision("highest")
def _optimum_jvp(primals: tuple[Problem, Problem, Optimum, _Inner], tangents: Any) -> tuple[Optimum, Optimum]:
    numbers, rest, _, (unknowns, state, rising) = primals

    def optimum(numbers: Problem) -> Optimum:
        restatement = Restatement(eqx.combine(numbers, rest))
        programme, increments = restatement.programme, restatement.increments
        increments = increments and increments._replace(rising=rising)
        stated = eqx.partition((programme, increments), eqx.is_inexact_array)
        moved, multipliers, objective = _stationary(*stated, unknowns, state)
        # The squares of the constraints' own unknowns add a constant to the objective.
        information = restatement.information(programme, weights_of(increments, unknowns))
        cost = restatement.problem.cost_of(objective + jax.lax.stop_gradient(information - objective))
        weights = weights_of(increments, moved)
        values = programme.values(weights)[1]
        return Optimum(
            weights[: restatement.size], restatement.reported(weights, values, multipliers, cost)[1], cost
        )

    return _optimum(*primals), change_of(optimum, numbers, tangents[0])[1]


Stated = tuple[Programme, Increments | None]


@jax.custom_jvp
def _stationary(
    numbers: Stated, rest: Stated, unknowns: Weights, state: State
) -> tuple[Weights, Multipliers, Float[Array, ""]]:
    """The unknowns, the multipliers and, up to a constant, the objective, as functions of the programme."""
    return unknowns, state.multipliers, 0 * unknowns[0]


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
@standard_promotion
@jax.default_matmul_precision("highest")
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiates the conditions that the last step met, barrier and all, so that tails are right too."""
    numbers, rest, found, state = primals
    unknowns, multipliers, _ = stationary = _stationary(*primals)
    fixed, fixed_increments = jax.lax.stop_gradient(eqx.combine(numbers, rest))
    is_free, is_band = fixed.is_free, fixed.has_limits.any(0)
    is_used = is_band | fixed.is_equality
    stiffness = (fixed.has_limits * FINAL_BARRIER * fixed.band_barriers / state.margins**2).sum(0)
    compliances = jnp.where(is_band, 1 / jnp.where(is_band, stiffness, 1.0), ~is_used) / 2

    def conditions(numbers: Stated, unknowns: Weights, multipliers: Multipliers) -> tuple[Any, Array]:
        """Half the Lagrangian's slopes in the unknowns and the multipliers, and the Lagrangian itself."""
        programme, increments = eqx.combine(numbers, rest)
        limits = jnp.where(state.multipliers > 0, programme.upper, programme.lower)

        def lagrangian(unknowns: Weights) -> tuple[Array, Multipliers]:
            objective, values = programme.values(weights_of(increments, unknowns))
            excess = jnp.where(is_used, values - jnp.where(jnp.isfinite(limits), limits, 0.0), 0.0)
            return objective + multipliers @ excess, excess

        (value, excess), slopes = jax.value_and_grad(lagrangian, has_aux=True)(unknowns)
        centring = FINAL_BARRIER * programme.weight_barriers / jnp.where(is_free, unknowns, 1.0)
        forces = jnp.where(is_free, slopes / 2 - centring, unknowns)
        return (forces, excess / 2 - compliances * multipliers), value

    drift, d_objective = change_of(lambda n: conditions(n, unknowns, multipliers), numbers, tangents[0])[1]
    product = jax.linearize(lambda point: conditions(numbers, *point)[0], (unknowns, multipliers))[1]
    jacobian = is_used[:, None] * banded.matvec(fixed.forms, weights_of(fixed_increments, found))
    final = state._replace(barrier=FINAL_BARRIER, caution=0)
    model = Model.of(fixed, fixed_increments, found, final, jacobian, compliances)

    def solve(product: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            left = model.solve(*jax.tree.map(jnp.subtract, sides, product(point)))
            return jax.tree.map(jnp.add, point, left)

        with jax.default_matmul_precision("highest"):
            return loops.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, sides))

    moves: Any = jax.lax.custom_linear_solve(
        product, jax.tree.map(jnp.negative, drift), solve, symmetric=True
    )
    return stationary, (moves[0], moves[1], d_objective)
