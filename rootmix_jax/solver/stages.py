"""The compiled solve. The general path has stages: launch a search, run it, and conclude with a check."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from rootmix_jax.backend import with_tangent_of
from rootmix_jax.families.family import LEVELS
from rootmix_jax.optimise import search
from rootmix_jax.optimise.duality import Mesh
from rootmix_jax.optimise.problem import Constraints, Found, Optimum, Problem
from rootmix_jax.solver import convex_path, lattice_path
from rootmix_jax.solver.conclusion import Answer, Check, Run, status_of
from rootmix_jax.solver.penalties import Setup, set_up
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.standardise import Placement
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.bands import shape_of
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.reading import AXES, framed, stated_constraints, statistics_of
from rootmix_jax.specs.transformed import restated

_AGREEING_STARTS = 4
"""By default, once this many starts end as low as the best, no more are tried. Three miss better minima."""
_STARTS_WITH_GAP = 40
"""The default where the duality gap ends the search. Only a gap above 15 % lets it take them all."""
_MOST_WARM_MULTIPLIER = 1e4
"""A greater one comes from a failed solve, and would mislead the next."""


def solve_one(
    request: Request, is_padding: Any = False, report: Callable[..., None] | None = None
) -> Solution:
    """The whole of one solve. The host may `report` each descent. Padding takes no step."""
    if convex_path.is_convex(request):
        return convex_path.solve(request, is_padding, report)
    setup = set_up(request)
    if lattice_path.is_convex(request, setup):
        return conclude(request, setup, lattice_path.search(request, setup, is_padding))
    job = launch(request, setup)
    job = job._replace(is_refused=job.is_refused | is_padding)
    ended = search.complete(job, report)
    return conclude(request, setup, search.found(setup.problem, job, ended.best, ended.steps))


def launch(request: Request, setup: Setup) -> search.Job:
    """The search for the minimum, through which no gradient flows."""
    problem, placement = jax.lax.stop_gradient(setup.problem), setup.placement
    chart, start, mesh = problem.chart, _start(request, setup), None
    starts = chart.default_starts if start is None else chart.fewest_starts
    agreeing_starts = min(starts, _AGREEING_STARTS)
    if chart.mesh_extent is not None and start is None and problem.is_convex:
        starts = agreeing_starts = _STARTS_WITH_GAP
        mesh = Mesh.of(problem, chart.mesh_extent)
    is_default, asked = request.starts == 0, jnp.maximum(request.starts, chart.fewest_starts)
    plan = search.Plan(
        tol=placement.tol,
        starts=jnp.where(is_default, starts, asked),
        agreeing_starts=jnp.where(is_default, agreeing_starts, asked),
        max_steps=request.step_limit(setup.method.pace),
        seed=jax.lax.stop_gradient(request.seed),
        stops_within_gap=is_default,
    )
    is_refused = placement.refusal != Status.SUCCESS
    return search.Job(problem, setup.method, plan, start, is_refused, setup.has_conflict, mesh)


def _start(request: Request, setup: Setup) -> search.Start | None:
    if (init := request.init) is None:
        return None
    constraints = setup.problem.constraints
    multipliers = jnp.zeros(constraints.lower.shape)
    if request.multipliers is not None and request.multipliers.shape == constraints.is_kept.shape:
        earlier = jax.lax.stop_gradient(jnp.asarray(request.multipliers, float)[constraints.is_kept])
        multipliers = jnp.where(abs(earlier) < _MOST_WARM_MULTIPLIER, earlier, 0.0)
    chart, init = jax.lax.stop_gradient((setup.problem.chart, init._in_units(*setup.placement.units[AXES])))
    parameters = jax.vmap(lambda level: chart.loosened(level).encode(init).astype(float))(jnp.arange(LEVELS))
    return search.Start(parameters, multipliers)


def conclude(request: Request, setup: Setup, found: Found) -> Solution:
    """The answer in the caller's units, judged afresh, and differentiable in the request's numbers."""
    problem, placement, optimum = setup.problem.loosened(found.level), setup.placement, found.optimum
    answer = _answer(problem, placement, optimum)
    candidate = Candidate(answer.mixture._in_units(*placement.units[AXES]), is_final=True)
    check = _check(request, setup, candidate, optimum.multipliers * problem.cost_unit(optimum.cost))
    steps, costs, violations = found.trace.T
    history = jnp.stack([steps, problem.objective_value(costs), violations])
    run = Run(found.is_converged, found.steps, history, found.steps >= request.step_limit(setup.method.pace))
    is_faithful = problem.chart.is_faithful(optimum.parameters, placement.tol)
    status = status_of(placement.refusal, answer, run, check, placement.tol, is_faithful)
    # With the idle entries, so that a solution has one shape whether or not its numbers were traced.
    parts = zip(problem.constraints.split(optimum.multipliers), problem.constraints.idle, strict=True)
    # A local basis keeps none, since its eager calls pad their specifications.
    kept = [jnp.pad(part, (0, idle)) for part, idle in parts if not request.family.is_local]
    remembered = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(0), *kept]))
    return request.solution(answer, run, check, status, problem.chart.size, found.level, remembered)


def _answer(problem: Problem, placement: Placement, optimum: Optimum) -> Answer:
    chart, parameters = problem.chart, placement.unless_refused(optimum.parameters)
    is_minimised = problem.objective == "fisher" and not problem.losses and problem.reference is None
    bounds = jax.lax.stop_gradient(chart).bounds(jax.lax.stop_gradient(parameters))
    answer = placement.answer(chart, chart.decode(parameters), bounds, is_minimised)
    if problem.reference is not None:
        relative = problem.roughness(*problem.candidate(parameters))
        return answer._replace(relative_information=jnp.maximum(relative, 0.0))
    if not is_minimised:
        return answer
    # The derivative comes from the multipliers, and needs no linear solve.
    source = problem.objective_value(optimum.cost)
    if answer.centre.ndim:  # What the floor on the axes' weights adds has no envelope.
        candidate, tandem = problem.candidate(parameters)
        source += (tandem.axis_fisher / placement.units[AXES][1] ** 2).sum()
        source -= problem.objective_factor * problem.roughness(candidate, tandem)
    return answer._replace(fisher_information=with_tangent_of(answer.fisher_information, source))


def _check(request: Request, setup: Setup, candidate: Candidate, multipliers: Array) -> Check:
    """Measure the returned mixture afresh.

    A constraint may depend on its target, and on others, in any way. So the multipliers of the targets are
    the Lagrangian's slopes in them.
    """
    placement, known = setup.placement, setup.problem.constraints

    def lagrangian(shifts: list[Array]) -> tuple[Array, Any]:
        specs = restated(list(map(_shifted, request.specs, shifts)), request.transform)
        pairs = framed(specs, statistics_of(specs, request.event_shape), placement.units, request.exact)
        stated = stated_constraints(pairs)
        for (index, constraint), unit in zip(stated.items(), known.split(known.units), strict=False):
            stated[index] = dataclasses.replace(constraint, unit=unit.reshape(constraint.lower.shape))
        constraints = Constraints(list(stated.values()), placement.tol)
        values = constraints(candidate)
        violations = dict(zip(stated, constraints.split(constraints.violations(values)), strict=True))
        worst = [violations.get(index, jnp.zeros(1)).max(initial=0.0) for index in range(len(specs))]
        allowed = [stated[index].accuracy if index in stated else 0.0 for index in range(len(specs))]
        own = multipliers[: len(values)]  # The solver may have added a constraint of its own.
        return -own @ constraints.excess(values, own), (jnp.array(worst), jnp.array(allowed))

    shifts = [jnp.zeros(() if spec.target is None else shape_of(spec.target)) for spec in request.specs]
    slopes, (violations, allowed) = jax.grad(lagrangian, has_aux=True)(shifts)
    achieved = tuple(spec.achieved(candidate, frame) for spec, frame in setup.framed)
    is_missed = ~(violations <= jnp.maximum(placement.tol + request.leniency * placement.rounding, allowed))
    return Check(achieved, tuple(slopes), violations, is_missed, placement.rounding)


def _shifted(spec: Spec, shift: Array) -> Spec:
    if spec.target is None:
        return spec
    return eqx.tree_at(lambda spec: spec.target, spec, jax.tree.map(shift.__add__, spec.target))
