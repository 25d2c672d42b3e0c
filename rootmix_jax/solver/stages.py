"""The compiled solve in stages: launch a search, run it, and conclude with a fresh check."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Density
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.family import LEVELS
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.optimise.implicit import Optimum, nan_gradients_unless, with_tangent_of
from rootmix_jax.optimise.lagrangian import Outcome
from rootmix_jax.optimise.problem import Constraints, Problem
from rootmix_jax.optimise.search import Answer, Job, Plan, Start
from rootmix_jax.solver.request import Request, tolerance_rule
from rootmix_jax.solver.solution import Freedom, History, Memory, Solution
from rootmix_jax.solver.standardise import Setup, set_up
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.bands import shape_of
from rootmix_jax.specs.base import Candidate
from rootmix_jax.specs.reading import AXES, Units, frames_of, stated_constraints, statistics_of
from rootmix_jax.specs.transformed import as_given, restated

_DEFAULT_STEPS = 20_000
"""Enough for twenty rough starts at every level of easing, and a polish."""
_AGREEING_STARTS = 5
"""By default, if this many starts end at one minimum, no more are tried."""
_WILD_MULTIPLIER = 1e4
"""A greater one comes from a failed solve, and would mislead the next."""
_MOST_ROUNDING = 1e-3
"""The share of the density's scale that rounding may take before the problem is refused."""


def launch(request: Request) -> tuple[Setup, Job]:
    """The standardised problem, and the search for its minimum, through which no gradient flows."""
    asked_tol, seed = jax.lax.stop_gradient(request.settings)
    tol = jnp.where(asked_tol > 0, asked_tol, default_tolerance())
    setup = set_up(request, tol)
    setup = setup._replace(is_valid=setup.is_valid & ((asked_tol == 0) | tolerance_rule(asked_tol).holds))
    problem, method, start = jax.lax.stop_gradient(setup.problem), setup.method, None
    if request.init is not None:
        init, memory, units = jax.lax.stop_gradient((request.init, request.memory, setup.units))
        multipliers = jnp.zeros_like(problem.constraints.lower)
        is_kept = problem.constraints.is_kept
        if memory is not None and memory.multipliers.shape == is_kept.shape:
            earlier = jnp.asarray(memory.multipliers, float)[is_kept]
            multipliers = jnp.where(abs(earlier) < _WILD_MULTIPLIER, earlier, 0.0)
        root, levels = _standardised(init, units), jnp.arange(1 if method.is_global else LEVELS)
        parameters = jax.vmap(lambda level: problem.chart.loosened(level).encode(root))(levels)
        start = Start(parameters.astype(float), multipliers)
    starts = problem.chart.default_starts if start is None else problem.chart.fewest_starts
    defaults = np.array([starts, min(starts, _AGREEING_STARTS), _DEFAULT_STEPS * method.pace], np.int32)
    asked = request.counts[np.array([0, 0, 1])] * np.array([not method.is_global] * 2 + [True], np.int32)
    floors = np.array([problem.chart.fewest_starts] * 2 + [1], np.int32)
    plan = Plan(tol, *jnp.where(asked > 0, jnp.maximum(asked, floors), defaults), seed)  # pyright: ignore[reportCallIssue]
    return setup, Job(problem, method, plan, start, _refusal(setup) != Status.SUCCESS)


def _standardised(density: Density, units: Units) -> Any:
    centre, scale = units[AXES]
    return density.affine(-centre, 1.0).affine(0.0, 1 / scale)


def _first_of(*cases: tuple[Bool[Array, ""], Status | Array]) -> Int[Array, ""]:
    status = jnp.int32(Status.SUCCESS)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.int32(value), status)
    return status


def _refusal(setup: Setup) -> Int[Array, ""]:
    return _first_of(
        (~setup.is_valid, Status.BAD_INPUT),
        (~setup.has_scale.all(), Status.NO_SCALE),
        (~(setup.rounding <= _MOST_ROUNDING), Status.LOW_PRECISION),
    )


class _Audit(NamedTuple):
    achieved: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    violations: Float[Array, " S"]
    is_missed: Bool[Array, " S"]


def _audit(request: Request, setup: Setup, candidate: Candidate, multipliers: Array, tol: Array) -> _Audit:
    """Measure the returned mixture afresh. Multipliers are the Lagrangian's slopes in the targets."""

    def lagrangian(shifts: list[Array]) -> tuple[Array, Any]:
        specs = [
            spec
            if spec.target is None
            else eqx.tree_at(lambda s: s.target, spec, jax.tree.map(shift.__add__, spec.target))
            for spec, shift in zip(request.specs, shifts, strict=True)
        ]
        specs = restated(specs, request.transform)
        frames = frames_of(specs, statistics_of(specs, request.event_shape), setup.units)
        stated = stated_constraints(zip(specs, frames, strict=True), request.idle)
        units = setup.problem.constraints.split(setup.problem.constraints.units)
        for (index, constraint), unit in zip(stated.items(), units, strict=True):
            stated[index] = dataclasses.replace(constraint, unit=unit.reshape(constraint.lower.shape))
        constraints = Constraints(list(stated.values()), setup.tol)
        values = constraints(candidate)
        violations = dict(zip(stated, constraints.split(constraints.violations(values)), strict=True))
        worst = [violations.get(index, jnp.zeros(1)).max(initial=0.0) for index in range(len(specs))]
        allowed = [stated[index].accuracy if index in stated else 0.0 for index in range(len(specs))]
        return -multipliers @ constraints.excess(values, multipliers), (jnp.array(worst), jnp.array(allowed))

    shifts = [jnp.zeros(() if spec.target is None else shape_of(spec.target)) for spec in request.specs]
    slopes, (violations, accuracies) = jax.grad(lagrangian, has_aux=True)(shifts)
    specs = restated(request.specs, request.transform)
    frames = frames_of(specs, statistics_of(specs, request.event_shape), setup.units)
    achieved = tuple(spec.achieved(candidate, frame) for spec, frame in zip(specs, frames, strict=True))
    return _Audit(achieved, tuple(slopes), violations, ~(violations <= jnp.maximum(tol, accuracies)))


def _history(problem: Problem, trace: Float[Array, "K 3"], unused: float) -> History:
    steps, costs, violations = jax.lax.stop_gradient(trace).T
    columns = steps, jax.lax.stop_gradient(problem).objective_value(costs), violations
    return History(*(jnp.where(steps > 0, column, unused) for column in columns))


def _freedom(request: Request, problem: Problem) -> Freedom:
    family = request.family
    given = [getattr(family, bound, None) is not None for bound in ("resolution", "reach")]
    return Freedom(*jnp.array([problem.chart.size, request.components, family.grows, *given], jnp.int32))


def conclude(request: Request, setup: Setup, job: Job, answer: Answer, steps: Int[Array, ""]) -> Solution:
    """The answer in the caller's units, judged afresh, and differentiable in the request's numbers."""
    problem, units, refusal = setup.problem.loosened(answer.level), setup.units, _refusal(setup)
    plan, (centre, scale) = job.plan, units[AXES]
    settled = job.method.settle(job.problem.loosened(answer.level), answer.parameters, answer.multipliers)
    # A refused problem gets NaN, so that nothing that looks like a density comes back.
    found = jnp.where(refusal == Status.SUCCESS, settled, jnp.nan)
    optimum = job.method.differentiable(
        problem, Optimum(found, answer.multipliers, answer.cost), answer.remembered
    )
    candidate, tandem = problem.candidate(optimum.parameters)
    assert candidate.root is not None
    root, mixture = (problem.chart.restored(d, centre, scale) for d in (candidate.root, tandem.mixture))
    information = (tandem.axis_fisher / scale**2).sum()
    if problem.objective == "fisher" and not problem.losses:
        source = problem.objective_value(optimum.cost)
        if request.event_shape:  # What the floor on the axes' weights adds has no envelope.
            source += information - problem.roughness(tandem) * problem.objective_factor
        # Of the root as it is returned, since rounding its means can roughen a fine grid.
        returned = jax.lax.stop_gradient(problem.chart.tandem(_standardised(root, units)))
        information = with_tangent_of((returned.axis_fisher / scale**2).sum(), source)

    # By default the answer need not be more exact than the floating-point type could state the question.
    tol = plan.tol + jnp.where(request.settings[0] > 0, 0.0, 10 * setup.rounding)
    checked = Candidate(_standardised(mixture, units), is_final=True)
    audit = _audit(request, setup, checked, optimum.multipliers * problem.cost_unit(optimum.cost), tol)
    is_wrong = audit.is_missed.any() | ~problem.chart.is_faithful(optimum.parameters, plan.tol)
    is_unsettled = answer.outcome != Outcome.CONVERGED
    status = _first_of(
        (refusal != Status.SUCCESS, refusal),
        (is_unsettled & (steps >= plan.max_steps), Status.MAX_STEPS),
        (is_unsettled & audit.is_missed.any(), Status.INFEASIBLE),
        (is_unsettled, Status.STALLED),
        (~jnp.isfinite(information) | (is_wrong & (setup.rounding > plan.tol / 10)), Status.LOW_PRECISION),
        (is_wrong, Status.INACCURATE),
    )
    violations = [
        abs(achieved - jnp.clip(achieved, *spec.accepted())).max(initial=0.0)
        for spec, achieved in zip(request.specs, audit.achieved, strict=True)
        if spec.target is not None
    ]
    bounds = jax.lax.stop_gradient(problem).chart.bounds(found)
    if request.transform is not None:
        mixture = TransformedMixture(mixture, request.transform)
    # With the idle entries, so that a solution has one shape whether or not its numbers were traced.
    is_kept = problem.constraints.is_kept
    remembered = (
        answer.multipliers if is_kept.all() else jnp.zeros(len(is_kept)).at[is_kept].set(answer.multipliers)
    )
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
        history=_history(problem, answer.trace, jnp.inf if request.avoids_nan else jnp.nan),
        _memory=Memory(remembered, answer.level, audit.is_missed, _freedom(request, problem)),
    )
    inputs = request.specs, request.family, request.transform
    solution = nan_gradients_unless(solution.success, solution, inputs)
    return dataclasses.replace(solution, specs=as_given(request.specs))
