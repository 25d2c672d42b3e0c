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
from rootmix_jax.units.details import bins_of


def is_convex(request: Request) -> bool:
    """Whether a request takes this path. Only its structure is read."""
    is_plain = request.objective == "fisher" and request.optimizer is None
    return is_plain and request.family.is_local and have_conditions(request.specs)


def solve(request: Request, is_padding: Any = False, report: Callable[..., None] | None = None) -> Solution:
    """The host may `report` each descent. Padding takes no step."""
    specs, (placement, family, scaling) = request.specs, place(request)
    first_basis, bins = family.basis(scaling, request.components), bins_of(scaling)
    transform, tol, reference = placement.standardised, placement.tol, placement.reference
    points = Hints.merge([Hints(), *(spec.hints(()) for spec in specs)]).points()
    statement = Statement(tuple(conditions_of(specs, request.exact)), points)
    w = statement.placed(transform)
    factor = transform.scale**-2 if reference is None else 1.0

    def at_level(level: Array) -> Callable[[Array], direct.Stated]:
        basis = first_basis.loosened(level)
        objective = basis.fisher_form() if reference is None else basis.relative_form(reference)
        return direct.by_rung(statement, w, Mesh(basis, transform, basis.unit_guess(bins), tol), objective)

    def on_descent(count: Array, steps: Array, objective: Array, miss: Array) -> None:
        jax.debug.callback(report, count, steps, factor * objective, miss)  # pyright: ignore[reportArgumentType]

    is_attempted, max_steps = placement.refusal == Status.SUCCESS, request.step_limit()
    init = request.init and request.init._in_units(transform.centre, transform.scale)
    start = init and jax.lax.stop_gradient(first_basis.weights_near(init, bins).astype(float))
    budget = jnp.where(is_attempted & ~jnp.asarray(is_padding), max_steps, 0)
    optimum = direct.minimise(statement, at_level, first_basis, budget, start, report and on_descent)

    basis, weights = first_basis.loosened(optimum.level), placement.unless_refused(optimum.weights)
    bounds = jax.lax.stop_gradient(basis).bounds(jax.lax.stop_gradient(weights))
    answer = placement.answer(basis, basis.root(weights), bounds, is_minimised=reference is None)
    # The objective's derivative comes from the multipliers, and needs no linear solve.
    if reference is None:
        information = with_tangent_of(answer.fisher_information, factor * optimum.objective)
        answer = answer._replace(fisher_information=information)
    else:
        answer = answer._replace(relative_information=jnp.maximum(optimum.objective, 0.0))

    kind = KnotSurvey if basis.is_relative and basis.holds_cuts else Survey
    survey = kind(answer.mixture._in_units(transform.centre, transform.scale), transform, tol, optimum.rung)
    duals = jax.tree.map(lambda dual: factor * dual, optimum.duals)
    check = checked(specs, statement, survey, w, duals, placement.rounding, request.leniency)
    history = optimum.history.T * jnp.stack([1.0, factor, 1.0])[:, None]
    run = Run(optimum.is_converged, optimum.steps, history, optimum.steps >= max_steps)
    status = status_of(placement.refusal, answer, run, check, tol)
    return request.solution(answer, run, check, status, len(weights), optimum.level, jnp.zeros(0))
