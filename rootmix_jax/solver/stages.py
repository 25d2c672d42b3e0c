"""The compiled solve in stages: launch a search, run it, and conclude with a fresh check."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.family import LEVELS
from rootmix_jax.optimise import convex_path, search
from rootmix_jax.optimise.duality import Mesh
from rootmix_jax.optimise.implicit import nan_gradients_unless, with_tangent_of
from rootmix_jax.optimise.problem import Constraints, Found, Problem
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Freedom, History, Memory, Solution
from rootmix_jax.solver.standardise import Setup, set_up
from rootmix_jax.solver.status import MOST_ROUNDING, Status, first_status
from rootmix_jax.specs.bands import shape_of
from rootmix_jax.specs.base import Candidate
from rootmix_jax.specs.reading import AXES, framed, stated_constraints, statistics_of
from rootmix_jax.specs.transformed import as_given, restated

_DEFAULT_STEPS = 20_000
"""Enough for the default starts, the failures at every level of easing, and a polish."""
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
    setup = set_up(request)
    is_refused = (_refusal(setup) != Status.SUCCESS) | is_padding
    if setup.method is not None:
        job = launch(request, setup)._replace(is_refused=is_refused)
        ended = search.complete(job, report)
        return conclude(request, setup, search.found(setup.problem, job, ended.best, ended.steps))
    start = None if request.init is None else _encoded_init(request, setup, jnp.zeros((), jnp.int32))
    found = convex_path.solve(setup.problem, start, _max_steps(request, setup), is_refused, report)
    return conclude(request, setup, found)


def _max_steps(request: Request, setup: Setup) -> Int[Array, ""]:
    default = _DEFAULT_STEPS * (1 if setup.method is None else setup.method.pace)
    return jnp.where(request.counts[1] > 0, request.counts[1], default)


def _encoded_init(request: Request, setup: Setup, level: Array) -> Array:
    chart, init, units = jax.lax.stop_gradient((setup.problem.chart, request.init, setup.units))
    assert init is not None
    return chart.loosened(level).encode(init._in_units(*units[AXES])).astype(float)


def launch(request: Request, setup: Setup) -> search.Job:
    """The search for the minimum, through which no gradient flows."""
    problem, start = jax.lax.stop_gradient(setup.problem), None
    assert setup.method is not None
    if request.init is not None:
        multipliers, is_kept = jnp.zeros_like(problem.constraints.lower), problem.constraints.is_kept
        if request.multipliers is not None and request.multipliers.shape == is_kept.shape:
            earlier = jax.lax.stop_gradient(jnp.asarray(request.multipliers, float)[is_kept])
            multipliers = jnp.where(abs(earlier) < _MOST_WARM_MULTIPLIER, earlier, 0.0)
        parameters = jax.vmap(lambda level: _encoded_init(request, setup, level))(jnp.arange(LEVELS))
        start = search.Start(parameters, multipliers)
    asked, fewest, extent = request.counts[0], problem.chart.fewest_starts, problem.chart.mesh_extent
    starts, mesh = problem.chart.default_starts if start is None else fewest, None
    defaults = starts, min(starts, _AGREEING_STARTS)
    if extent is not None and start is None and problem.is_convex:
        defaults, mesh = (_STARTS_WITH_GAP,) * 2, Mesh.of(problem, extent)
    counts = jnp.where(asked > 0, jnp.maximum(asked, fewest), np.array(defaults, np.int32))
    seed = jax.lax.stop_gradient(request.settings[1])
    plan = search.Plan(setup.tol, counts[0], counts[1], _max_steps(request, setup), seed, asked == 0)
    is_refused = _refusal(setup) != Status.SUCCESS
    return search.Job(problem, setup.method, plan, start, is_refused, setup.has_conflict, mesh)


def _refusal(setup: Setup) -> Int[Array, ""]:
    return first_status(
        (~setup.is_valid, Status.BAD_INPUT),
        (~setup.has_scale.all(), Status.NO_SCALE),
        (~(setup.rounding <= MOST_ROUNDING), Status.LOW_PRECISION),
    )


class _Audit(NamedTuple):
    achieved: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    violations: Float[Array, " S"]
    is_missed: Bool[Array, " S"]


def _audit(
    request: Request, setup: Setup, candidate: Candidate, multipliers: Array, tol: Array, rung: Any
) -> _Audit:
    """Measure the returned mixture afresh. Multipliers are the Lagrangian's slopes in the targets."""

    def lagrangian(shifts: list[Array]) -> tuple[Array, Any]:
        specs = [
            spec
            if spec.target is None
            else eqx.tree_at(lambda s: s.target, spec, jax.tree.map(shift.__add__, spec.target))
            for spec, shift in zip(request.specs, shifts, strict=True)
        ]
        specs = restated(specs, request.transform)
        stated = stated_constraints(
            framed(specs, statistics_of(specs, request.event_shape), setup.units, request.exact)
        )
        units = setup.problem.constraints.split(setup.problem.constraints.units)
        for (index, constraint), unit in zip(stated.items(), units, strict=False):
            stated[index] = dataclasses.replace(constraint, unit=unit.reshape(constraint.lower.shape))
        constraints = Constraints(list(stated.values()), setup.tol)
        values = constraints(candidate)
        violations = dict(zip(stated, constraints.split(constraints.violations(values)), strict=True))
        worst = [violations.get(index, jnp.zeros(1)).max(initial=0.0) for index in range(len(specs))]
        allowed = [
            stated[index].allowed_miss(rung) if index in stated else 0.0 for index in range(len(specs))
        ]
        own = multipliers[: len(values)]  # The solver may have added a constraint of its own.
        return -own @ constraints.excess(values, own), (jnp.array(worst), jnp.array(allowed))

    shifts = [jnp.zeros(() if spec.target is None else shape_of(spec.target)) for spec in request.specs]
    slopes, (violations, accuracies) = jax.grad(lagrangian, has_aux=True)(shifts)
    achieved = tuple(spec.achieved(candidate, frame) for spec, frame in setup.framed)
    return _Audit(achieved, tuple(slopes), violations, ~(violations <= jnp.maximum(tol, accuracies)))


def _history(problem: Problem, trace: Float[Array, "K 3"], unused: float) -> History:
    steps, costs, violations = jax.lax.stop_gradient(trace).T
    columns = steps, jax.lax.stop_gradient(problem).objective_value(costs), violations
    return History(*(jnp.where(steps > 0, column, unused) for column in columns))


def _freedom(request: Request, problem: Problem) -> Freedom:
    family = request.family
    given = [getattr(family, bound, None) is not None for bound in ("resolution", "reach")]
    return Freedom(*jnp.array([problem.chart.size, request.components, family.grows, *given], jnp.int32))


def _without_attempt(solution: Solution) -> Solution:
    """NaN in place of a density that is no answer, for where nothing can raise."""

    def densities(solution: Solution) -> tuple[Any, ...]:
        base, relative = (
            getattr(solution.mixture, "base", solution.mixture),
            solution._memory.relative_information,
        )
        return (
            solution.root,
            base,
            solution.fisher_information,
            *(() if solution._memory.correlation is None else [relative]),
        )

    hidden = jax.tree.map(lambda x: jnp.where(solution.success, x, jnp.nan), densities(solution))
    return eqx.tree_at(densities, solution, hidden)


def conclude(request: Request, setup: Setup, found: Found) -> Solution:
    """The answer in the caller's units, judged afresh, and differentiable in the request's numbers."""
    problem, units, refusal = setup.problem.loosened(found.level), setup.units, _refusal(setup)
    optimum, steps, (centre, scale) = found.optimum, found.steps, units[AXES]
    # A refused problem gets NaN, so that nothing that looks like a density comes back.
    optimum = optimum._replace(parameters=jnp.where(refusal == Status.SUCCESS, optimum.parameters, jnp.nan))
    candidate, tandem = problem.candidate(optimum.parameters)
    assert candidate.root is not None
    root, mixture = (problem.chart.restored(d, centre, scale) for d in (candidate.root, tandem.mixture))
    information = (tandem.axis_fisher / scale**2).sum()
    relative = None if problem.reference is None else jnp.maximum(problem.roughness(candidate, tandem), 0.0)
    if problem.objective == "fisher" and not problem.losses and relative is None:
        source = problem.objective_value(optimum.cost)
        if request.event_shape:  # What the floor on the axes' weights adds has no envelope.
            source += information - problem.roughness(candidate, tandem) * problem.objective_factor
        # Of the root as it is returned, since rounding its means can roughen a fine grid.
        returned = jax.lax.stop_gradient(problem.chart.tandem(root._in_units(centre, scale)))
        information = with_tangent_of((returned.axis_fisher / scale**2).sum(), source)

    # By default the answer need not be more exact than the floating-point type could state the question.
    tol = setup.tol + jnp.where(request.settings[0] > 0, 0.0, 10 * setup.rounding)
    checked = Candidate(mixture._in_units(centre, scale), is_final=True)
    audit = _audit(
        request, setup, checked, optimum.multipliers * problem.cost_unit(optimum.cost), tol, found.rung
    )
    is_wrong = audit.is_missed.any() | ~problem.chart.is_faithful(optimum.parameters, setup.tol)
    is_unsettled = ~found.is_converged
    status = first_status(
        (refusal != Status.SUCCESS, refusal),
        (is_unsettled & (steps >= _max_steps(request, setup)), Status.MAX_STEPS),
        (is_unsettled & audit.is_missed.any(), Status.INFEASIBLE),
        (is_unsettled, Status.STALLED),
        (~jnp.isfinite(information) | (is_wrong & (setup.rounding > setup.tol / 10)), Status.LOW_PRECISION),
        (is_wrong, Status.INACCURATE),
    )
    violations = [
        abs(achieved - jnp.clip(achieved, *spec.accepted())).max(initial=0.0)
        for spec, achieved in zip(request.specs, audit.achieved, strict=True)
        if spec.target is not None
    ]
    bounds = jax.lax.stop_gradient(problem).chart.bounds(jax.lax.stop_gradient(optimum.parameters))
    if request.transform is not None:
        mixture = TransformedMixture(mixture, request.transform)
    # With the idle entries, so that a solution has one shape whether or not its numbers were traced.
    parts = zip(problem.constraints.split(optimum.multipliers), problem.constraints.idle, strict=True)
    # A local basis keeps none, since its eager calls pad their specifications.
    kept = [jnp.pad(part, (0, idle)) for part, idle in parts if problem.chart.local_basis is None]
    remembered = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(0), *kept]))
    solution = Solution(
        root=root.with_full_covariances(),
        mixture=mixture.with_full_covariances(),
        fisher_information=information,
        success=status == Status.SUCCESS,
        status=status,
        max_violation=jnp.array(violations).max(initial=0.0),
        scaled_violation=audit.violations.max(initial=0.0),
        steps=steps,
        at_resolution=bounds.at_resolution,
        at_reach=bounds.at_reach,
        centre=centre,
        resolution=bounds.resolution.reshape(request.event_shape) * scale,
        reach=bounds.reach.reshape(request.event_shape) * scale,
        specs=(),
        achieved=audit.achieved,
        multipliers=audit.multipliers,
        history=_history(problem, found.trace, jnp.inf if request.avoids_nan else jnp.nan),
        _memory=Memory(
            remembered,
            found.level,
            audit.is_missed,
            _freedom(request, problem),
            request.family.inherited(),
            relative,
            request.reference and request.reference.correlation,
        ),
    )
    if not request.shows_attempt:
        solution = _without_attempt(solution)
    inputs = request.specs, request.family, request.transform
    solution = nan_gradients_unless(solution.success, solution, inputs)
    return dataclasses.replace(solution, specs=as_given(request.specs))
