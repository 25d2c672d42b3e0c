"""A solve whose specifications all have conditions, on a local basis: the convex core finds the minimum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rootmix_jax.backend import with_tangent_of
from rootmix_jax.solver.checking import checked
from rootmix_jax.solver.conclusion import Run, status_of
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.standardise import place
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.reading import conditions_of, have_conditions
from rootmix_jax.statement import direct
from rootmix_jax.statement.conditions import Mesh, Statement
from rootmix_jax.statement.survey import KnotSurvey, Survey


def is_convex(request: Request) -> bool:
    """Whether a request takes this path. Only its structure is read."""
    is_plain = request.objective == "fisher" and request.optimizer is None
    return is_plain and request.family.is_local and have_conditions(request.specs)


def solve(request: Request, is_padding: Any = False, report: Callable[..., None] | None = None) -> Solution:
    """The host may `report` each descent. Padding takes no step."""
    specs, (placement, _) = request.specs, place(request)
    chart: Any = placement.chart
    transform, tol, reference = placement.standardised, placement.tol, placement.reference
    points = Hints.merge([Hints(), *(spec.hints(()) for spec in specs)]).points()
    statement = Statement(tuple(conditions_of(specs, request.exact)), points)
    _, *w = statement.placed(transform)
    factor = transform.scale**-2 if reference is None else 1.0

    def at_level(level: Array) -> Callable[[Array], direct.Stated]:
        basis = chart.basis.loosened(level)
        objective = basis.fisher_form() if reference is None else basis.relative_form(reference)
        return direct.by_rung(
            statement, w, Mesh(basis, transform, basis.unit_guess(chart.bins), tol), objective
        )

    def on_descent(count: Array, steps: Array, objective: Array, miss: Array) -> None:
        jax.debug.callback(report, count, steps, factor * objective, miss)  # pyright: ignore[reportArgumentType]

    is_attempted, max_steps = placement.refusal == Status.SUCCESS, request.step_limit()
    start = None if request.init is None else placement.encoded(request.init, jnp.int32(0))
    budget = jnp.where(is_attempted & ~jnp.asarray(is_padding), max_steps, 0)
    optimum = direct.minimise(statement, at_level, chart.basis, budget, start, report and on_descent)

    chart = chart.loosened(optimum.level)
    answer = placement.answer(chart, optimum.weights)
    # The objective's derivative comes from the multipliers, and needs no linear solve.
    if reference is None:
        information = placement.returned_information(chart, answer.root)
        answer = answer._replace(fisher_information=with_tangent_of(information, factor * optimum.objective))
    else:
        answer = answer._replace(relative_information=jnp.maximum(optimum.objective, 0.0))

    kind = KnotSurvey if chart.basis.is_relative and chart.basis.holds_cuts else Survey
    survey = kind(answer.mixture._in_units(transform.centre, transform.scale), transform, tol, optimum.rung)
    duals = jax.tree.map(lambda dual: factor * dual, optimum.duals)
    check = checked(specs, statement, survey, w, duals, placement.rounding, request.leniency)
    history = optimum.history.T * jnp.stack([1.0, factor, 1.0])[:, None]
    run = Run(optimum.is_converged, optimum.steps, history, optimum.steps >= max_steps)
    status = status_of(placement.refusal, answer, run, check, tol)
    return request.solution(answer, run, check, status, chart.size, optimum.level, jnp.zeros(0))
