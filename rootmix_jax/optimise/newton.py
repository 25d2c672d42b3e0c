"""The method for linear specifications on a local basis: `interior_newton`, and its answer's derivative."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.implicit import Optimum, change_of
from rootmix_jax.optimise.interior_newton import (
    FINAL_BARRIER,
    Multipliers,
    Programme,
    State,
    Weights,
    convexifying_diagonal,
    interior_newton,
    solve_kkt,
)
from rootmix_jax.optimise.lagrangian import Method, Point, Report, Run
from rootmix_jax.optimise.problem import Problem

_MOST_STEPS = 150
"""A feasible problem takes 15 to 50."""
_REFINEMENTS = 3
"""Of a derivative's linear solve, each taking out the regulariser's error once more."""


class _Inner(NamedTuple):
    weights: Weights
    optimizer: Any


class Newton(Method):
    """A step needs no evaluation of the problem, since every function is a quadratic form that is known."""

    programme: Programme | None = None

    first_weight: ClassVar[float] = 1e12
    pace: ClassVar[int] = 1
    least_violation: ClassVar[float] = 0.0
    least_stall: ClassVar[float] = 0.0
    is_global: ClassVar[bool] = True

    def prepared(self, problem: Problem) -> "Newton":
        return Newton(_programme_of(problem))

    def init(self, problem: Problem, point: Point) -> _Inner:
        return _Inner(point.parameters, interior_newton(1 + len(point.values)).init(point.parameters))

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[_Inner, Report]:
        programme, (weights, state) = self.programme, run.inner
        assert programme is not None
        jacobian = banded.matvec(programme.forms, weights)
        factor = jax.lax.rsqrt(jacobian[0] @ weights)
        weights, jacobian = factor * weights, factor * jacobian
        optimizer: Any = interior_newton(len(jacobian))
        change, new_state = optimizer.update(None, state, weights, programme=programme, jacobian=jacobian)
        cost = problem.cost_of(weights @ banded.matvec(programme.fisher, weights))
        measures = (jacobian @ weights)[1:] * problem.constraints.sizes
        point = Point(weights, cost, problem.constraints.link(measures))
        multipliers = state.active_multipliers(programme, jacobian @ weights)
        is_converged, *endings = verdict(programme, state, new_state, change)
        report = Report(
            point,
            jnp.where(is_converged, 0.0, 1.0),
            multipliers[1:] * exchange_rates(problem, cost, measures),
            jnp.array(False),
            jnp.zeros(()),
            *endings,
        )
        return _Inner(weights + change, new_state), report

    def differentiable(self, problem: Problem, found: Optimum) -> Optimum:
        return _optimum(*eqx.partition(problem, eqx.is_inexact_array), found)


def verdict(
    programme: Programme, state: State, new_state: State, change: Weights, most_steps: int = _MOST_STEPS
) -> tuple[Array, Array, Array]:
    """Whether this step began at the minimum, whether the one before did too, and whether to give up."""
    # The step from here says how far off this point is, in every weight relative to its own size.
    is_converged = new_state.change < _converged_change()
    # Weights with no mass to speak of may creep on for ever under a cautious model.
    bulk_change = jnp.sqrt(abs(change @ banded.matvec(programme.forms[0], change)))
    has_moved = (bulk_change > 0) & (state.barrier <= FINAL_BARRIER)
    is_converged |= (state.steps >= _MOST_STEPS // 2) & has_moved & (bulk_change < _converged_change() / 100)
    has_converged_before = is_converged & (state.change < _converged_change())
    return is_converged, has_converged_before, state.steps >= most_steps


def _converged_change() -> float:
    """Convergence is quadratic, so one more step leaves an error of about the default `tol` or less."""
    return 1e-4 if epsilon() < 1e-10 else 2e-2


def _programme_of(problem: Problem) -> Programme:
    chart: Any = problem.chart
    constraints, (overlaps, fisher) = problem.constraints, chart.basis.pair_integrals()
    forms = chart.basis.pair_measures(constraints.measure) / constraints.sizes[:, None, None]
    lower, upper = (
        jnp.append(1.0, limit / constraints.sizes) for limit in (constraints.least, constraints.most)
    )
    return Programme.of(fisher, jnp.concatenate([overlaps[None], forms]), lower, upper, chart.guess())


def exchange_rates(problem: Problem, cost: Array, measures: Array) -> Multipliers:
    """The problem's multipliers for each unit of the programme's, whose functions are not logarithms."""
    constraints = problem.constraints
    slopes = jax.jvp(constraints.link, (measures,), (constraints.sizes,))[1]
    return problem.objective_factor / (problem.cost_unit(cost) * slopes)


@jax.custom_jvp
def _optimum(numbers: Problem, rest: Problem, found: Optimum) -> Optimum:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@standard_promotion
@jax.default_matmul_precision("highest")
def _optimum_jvp(primals: tuple[Problem, Problem, Optimum], tangents: Any) -> tuple[Optimum, Optimum]:
    """Differentiates the conditions that the last step met, barrier and all, so that tails are right too."""
    numbers, rest, found = primals
    optimum = _optimum(*primals)
    weights = optimum.parameters

    def stated(numbers: Problem) -> Programme:
        return _programme_of(eqx.combine(numbers, rest))

    programme, moving = change_of(stated, numbers, tangents[0])
    problem, is_free = eqx.combine(numbers, rest), programme.is_free
    v, jacobian = jnp.where(is_free, weights, 1.0), banded.matvec(programme.forms, weights)
    values = jacobian @ weights
    own = optimum.multipliers / exchange_rates(problem, optimum.cost, values[1:] * problem.constraints.sizes)
    pressures = FINAL_BARRIER * programme.weight_barriers / v
    information = weights @ banded.matvec(programme.fisher, weights)
    multipliers = jnp.append(pressures @ weights - information - own @ values[1:], own)
    is_active = programme.is_equality | jnp.append(True, found.multipliers != 0)
    squares = jnp.where(is_active & ~programme.is_equality, multipliers, jnp.inf) ** 2
    compliances = jax.lax.stop_gradient(FINAL_BARRIER * programme.band_barriers / squares + ~is_active)

    moved = banded.matvec(moving.forms, weights)
    pulls = banded.matvec(moving.fisher, weights)
    limits = jnp.where(multipliers > 0, moving.upper, moving.lower)
    shortfalls = jnp.where(is_active, limits - moved @ weights, 0.0)
    forces = is_free * (FINAL_BARRIER * moving.weight_barriers / v - pulls - multipliers @ moved)
    d_weights, d_multipliers = solve_conditions(
        programme,
        (programme.hessian(multipliers), pressures / v, is_active[:, None] * jacobian, compliances / 2),
        weights,
        (forces, shortfalls / 2),
    )
    d_cost = jax.jvp(problem.cost_of, (information,), (weights @ pulls - multipliers @ shortfalls,))[1]

    def reported(arguments: tuple[Problem, Array, Array, Array]) -> Multipliers:
        numbers, cost, values, own = arguments
        problem = eqx.combine(numbers, rest)
        return own * exchange_rates(problem, cost, values[1:] * problem.constraints.sizes)

    d_values = moved @ weights + 2 * jacobian @ d_weights
    d_own = change_of(
        reported, (numbers, optimum.cost, values, own), (tangents[0], d_cost, d_values, d_multipliers[1:])
    )[1]
    return optimum, Optimum(d_weights, d_own, d_cost)


def solve_conditions(
    programme: Programme, blocks: tuple[Array, ...], weights: Weights, sides: tuple[Weights, Multipliers]
) -> tuple[Weights, Multipliers]:
    def product(blocks: tuple[Array, ...], unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        (hessian, diagonal, jacobian, compliances), (x, y) = blocks, unknowns
        diagonal = jnp.where(programme.is_free, diagonal, 1.0)
        return banded.matvec(hessian, x) + diagonal * x + y @ jacobian, jacobian @ x - compliances * y

    fixed, (hessian, curvature, *others), weights = jax.lax.stop_gradient((programme, blocks, weights))
    diagonal = convexifying_diagonal(fixed, hessian, weights, curvature * weights, 0)
    approximate = functools.partial(solve_kkt, fixed, hessian, diagonal, *others)

    def solve(matvec: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(_: Array, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
            left = approximate(jax.tree.map(jnp.subtract, sides, matvec(unknowns)))
            return jax.tree.map(jnp.add, unknowns, left)

        with jax.default_matmul_precision("highest"):
            return loops.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, sides))

    return jax.lax.custom_linear_solve(
        lambda unknowns: product(blocks, unknowns), sides, solve, symmetric=True
    )
