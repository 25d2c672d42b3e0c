"""Multistart: descend from each start to a rough tolerance, polish the best, and ease bounds if all fail.

Where the problem has a duality gap, a small one ends the starts, and its Lagrangian chooses most of them.
The search is a state machine, so that a sweep can pause it, and refill the lanes that have finished.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.families.family import LEVELS, Attempt, Parameters
from rootmix_jax.kernels import loops
from rootmix_jax.optimise.duality import Hamiltonian, Mesh
from rootmix_jax.optimise.implicit import differentiable
from rootmix_jax.optimise.lagrangian import Goal, Method, Outcome, Run, advance, begin, epsilon, select
from rootmix_jax.optimise.problem import Found, Optimum, Problem

_ROUGH_VIOLATION, _ROUGH_STALL = 1e-3, 1e-5
"""Enough to rank starts to within `_AGREEMENT`."""
_LOOSEST_VIOLATION_GOAL = 1e-7
"""The last digits of a violation take a step or two, so a loose `tol` saves steps on the objective alone."""
_STALL_PER_TOL, _LOOSEST_STALL = 1e10, 1e-4
"""Times tol⁴. Gradients need a true stationary point, so the default float64 `tol` gives a stall near
rounding, 1e-14. The fourth power takes that to 1e-6 at the default float32 `tol`."""
_MOST_ROUGH_STEPS, _MOST_FINE_STEPS = 400, 5000
"""So that no one descent takes the budget of the others."""
_STEPS_BEFORE_PRUNING, _PRUNING_FACTOR = 15, 15.0
"""After these steps, a start is dropped if it trails the best by this many times its recent progress."""
_AGREEMENT = 1e-3
"""Starts whose costs end this near each other are as good. In several dimensions many minima tie so."""
_FIRST_GAP, _STARTS_PER_DOUBLING = 0.005, 8
"""The search ends at a duality gap below this share of I. A gap that outlasts many starts is more likely
the family's own than that of a local minimum, so the share doubles at this interval of starts."""
_PATIENCE_AT_FIRST_GAP = 0.125
"""The polish gets patience in proportion to that share. With more components than the answer needs, it would
spend 500 to 1,000 steps on moves among them that lower I by a few parts in a million."""
_FAILURES_PER_LEVEL = 3
"""Descents that must fail in a row before the default bounds are eased."""


class Plan(NamedTuple):
    """The caller's settings. All are numbers, so that changing one never recompiles."""

    tol: Float[Array, ""]
    starts: Int[Array, ""]
    agreeing_starts: Int[Array, ""]
    """Once this many have ended as low as the best, the rest are skipped."""
    max_steps: Int[Array, ""]
    seed: Float[Array, ""]
    stops_within_gap: Bool[Array, ""]
    """False if the caller has asked for a number of starts."""


class Start(NamedTuple):
    """A start that the caller gave. It is tried first at every level, so that each solve begins uneased."""

    parameters: Float[Array, "levels N"]
    multipliers: Float[Array, " M"]


class Job(NamedTuple):
    """Everything that one search reads."""

    problem: Problem
    method: Method
    plan: Plan
    start: Start | None
    is_refused: Bool[Array, ""]
    has_conflict: Bool[Array, ""]
    """Whether a conflict is known, so that the first failure is the last."""
    mesh: Mesh | None
    """For the duality gap, where the problem has one."""


class Answer(NamedTuple):
    """The end of a descent."""

    parameters: Parameters
    multipliers: Float[Array, " M"]
    level: Int[Array, ""]
    cost: Float[Array, ""]
    steps: Int[Array, ""]
    trace: Float[Array, "K 3"]
    outcome: Int[Array, ""]
    score: Float[Array, ""]
    """The Lagrangian if the specifications are about met, and otherwise the violation."""
    is_feasible: Bool[Array, ""]


class Search(NamedTuple):
    """The state of a whole solve."""

    run: Run
    best: Answer
    level: Int[Array, ""]
    attempts: Int[Array, ""]
    compared: Int[Array, ""]
    """Starts since the first that met the specifications, with that one."""
    agreeing: Int[Array, ""]
    """Those of them that ended as low as the best."""
    failures: Int[Array, ""]
    steps: Int[Array, ""]
    """Of the descents that have ended."""
    is_polishing: Bool[Array, ""]
    patience: Float[Array, ""]
    """For `Goal.patience`."""
    is_done: Bool[Array, ""]


def open_search(job: Job) -> Search:
    """A search before its first step."""
    problem, method, start = job.problem, job.method, job.start
    zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
    parameters, multipliers = jnp.zeros(problem.chart.size), jnp.zeros_like(problem.constraints.lower)
    is_begun = start is not None
    if start is not None:
        parameters, multipliers = start.parameters[0], start.multipliers
    run = begin(problem, method, parameters, multipliers)
    if not is_begun:
        # An empty descent that has already failed, so that the costly starts are compiled once, in `turn`.
        run = run._replace(outcome=zero + Outcome.INFEASIBLE)
    best = _answer(run, zero, run.violation, no)
    return Search(
        run, best, zero, zero, zero, zero, zero - (not is_begun), zero, no, jnp.ones(()), job.is_refused
    )


def _answer(run: Run, level: Array, score: Array, is_feasible: Array) -> Answer:
    point, steps = run.point, run.earlier_steps + run.steps
    return Answer(
        point.parameters,
        run.multipliers,
        level,
        point.cost,
        steps,
        run.trace,
        run.outcome,
        score,
        is_feasible,
    )


def _is_fine(plan: Plan, search: Search) -> Bool[Array, ""]:
    return search.is_polishing | (plan.starts == 1)


def _has_ended(job: Job, search: Search, run: Run) -> Bool[Array, ""]:
    plan, pace = job.plan, job.method.pace
    is_fine = _is_fine(plan, search)
    # Exploring leaves half of the budget for polishing.
    budget = jnp.where(is_fine, plan.max_steps, (plan.max_steps + 1) // 2) - search.steps
    limit = jnp.minimum(budget, pace * jnp.where(is_fine, _MOST_FINE_STEPS, _MOST_ROUGH_STEPS))
    trails = (run.steps > _STEPS_BEFORE_PRUNING * pace) & (
        run.merit - search.best.score > _PRUNING_FACTOR * run.progress
    )
    is_pruned = ~is_fine & (search.compared > 0) & trails
    return (run.outcome != Outcome.RUNNING) | (run.steps >= limit) | is_pruned | search.is_done


def _tolerable(job: Job) -> Float[Array, ""]:
    """A first-order method stops an order of magnitude above its floor, and `settle` closes the rest."""
    return jnp.maximum(job.plan.tol, 20 * job.method.least_violation)


def _goal(job: Job, search: Search) -> Goal:
    tol, is_fine = job.plan.tol, _is_fine(job.plan, search)
    stall = jnp.clip(_STALL_PER_TOL * tol**4, max(job.method.least_stall, 10 * epsilon()), _LOOSEST_STALL)
    violation = jnp.maximum(
        jnp.minimum(tol / 100, _LOOSEST_VIOLATION_GOAL), max(job.method.least_violation, 10 * epsilon())
    )
    fine = jnp.stack([violation, _tolerable(job) / 2, stall, search.patience])
    rough = np.array([_ROUGH_VIOLATION, _ROUGH_VIOLATION, _ROUGH_STALL, 1.0], fine.dtype)
    return Goal(*jnp.where(is_fine, fine, jnp.maximum(fine, rough)))


def descend(job: Job, search: Search, pause_after: int | None = None) -> Search:
    """Go on with the current descent until it ends, or for at most `pause_after` steps."""
    problem = job.problem.loosened(search.level)
    step = functools.partial(advance, problem, job.method, _goal(job, search))
    has_ended = functools.partial(_has_ended, job, search)
    if pause_after is None:
        run = loops.while_loop(lambda run: ~has_ended(run), step, search.run)
    else:
        run = loops.fori_loop(
            0, pause_after, lambda _, run: select(has_ended(run), run, step(run)), search.run
        )
    return search._replace(run=run)


def turn(job: Job, search: Search) -> Search:
    """If the descent has ended, record it, and begin the next one or finish."""
    has_turned = _has_ended(job, search, search.run) & ~search.is_done
    return select(has_turned, _begin_next(job, _record(job, search)), search)


def _record(job: Job, search: Search) -> Search:
    plan = job.plan
    run, best, is_fine = search.run, search.best, _is_fine(plan, search)
    # A rough descent that is pruned or out of steps may stop short of its goal, and can still be ranked.
    is_feasible = run.violation <= jnp.where(
        is_fine, _tolerable(job), 10 * jnp.maximum(plan.tol, _ROUGH_VIOLATION)
    )
    score = jnp.where(is_feasible, run.merit, run.violation)
    is_solved = is_fine & (run.outcome == Outcome.CONVERGED)
    is_better = jnp.where(is_feasible == best.is_feasible, score < best.score, is_feasible)
    replaces = is_better | search.is_polishing | is_solved
    has_failed = jnp.where(is_fine, ~is_solved, ~is_feasible & (search.compared == 0))
    # A failed polish shows that roughly feasible was not feasible, and so counts for a whole level.
    failures = search.failures + has_failed * jnp.where(search.is_polishing, _FAILURES_PER_LEVEL, 1)
    gain = jnp.where(search.compared > 0, best.score - score, jnp.inf)
    agreeing = jnp.where(
        is_better & (gain > _AGREEMENT), 1, search.agreeing + (is_feasible & (gain > -_AGREEMENT))
    )
    steps = search.steps + run.steps
    is_spent = (steps >= plan.max_steps) | (
        failures >= jnp.where(job.has_conflict, 1, _FAILURES_PER_LEVEL * LEVELS)
    )
    return search._replace(
        best=select(replaces, _answer(run, search.level, score, is_feasible), best),
        compared=jnp.where(has_failed, 0, search.compared + 1),
        agreeing=jnp.where(has_failed, 0, agreeing),
        failures=failures.astype(jnp.int32),
        steps=steps,
        is_done=is_solved | is_spent,
    )


def _begin_next(job: Job, search: Search) -> Search:
    plan, best, has_best = job.plan, search.best, search.compared > 0
    eased = jnp.clip(search.failures // _FAILURES_PER_LEVEL, search.level, LEVELS - 1)
    attempt = Attempt(search.attempts, plan.seed, best.parameters, has_best)
    has_enough = (search.compared >= plan.starts) | (search.agreeing >= plan.agreeing_starts)
    has_explored = has_enough | (2 * search.steps >= plan.max_steps)
    patience = search.patience
    if job.mesh is not None:
        optimum = Optimum(best.parameters, best.multipliers, best.cost)
        hamiltonian = Hamiltonian.of(job.mesh, job.problem.loosened(best.level), optimum)
        attempt = attempt._replace(additions=hamiltonian.additions)
        growth = jnp.exp2((search.compared - 1).astype(patience.dtype) / _STARTS_PER_DOUBLING)
        is_within_gap = plan.stops_within_gap & has_best & hamiltonian.has_gap_below(_FIRST_GAP * growth)
        patience = jnp.where(is_within_gap, jnp.minimum(_PATIENCE_AT_FIRST_GAP * growth, 1.0), 1.0)
        has_explored |= is_within_gap
    polishes = (plan.starts > 1) & has_explored
    level = jnp.where(polishes, best.level, eased)
    problem = job.problem.loosened(level)
    start = problem.chart.start(attempt)
    if job.start is not None:
        start = jnp.where(level > search.level, job.start.parameters[level], start)
    multipliers = jnp.where(has_best, best.multipliers, 0.0)
    run = begin(problem, job.method, jnp.where(polishes, best.parameters, start), multipliers)
    run = select(polishes, run._replace(earlier_steps=best.steps, trace=best.trace), run)
    return search._replace(
        run=run, level=level, attempts=search.attempts + 1, is_polishing=polishes, patience=patience
    )


def found(problem: Problem, job: Job, best: Answer, steps: Int[Array, ""]) -> Found:
    """The end of a search, as a function of the numbers of `problem`, which the job holds fixed."""
    parameters = job.method.settle(job.problem.loosened(best.level), best.parameters, best.multipliers)
    optimum = differentiable(problem.loosened(best.level), Optimum(parameters, best.multipliers, best.cost))
    return Found(optimum, best.level, best.outcome == Outcome.CONVERGED, steps, best.trace)


def complete(job: Job, report: Callable[[Array, Array, Array, Array], None] | None = None) -> Search:
    """Run a search to its end. The host may `report` each descent's number, steps, objective and miss."""

    def next_descent(search: Search) -> Search:
        search = descend(job, search)
        if report is not None:
            run, number = search.run, search.attempts + (job.start is not None)
            figures = number, run.steps, job.problem.objective_value(run.point.cost), run.violation
            jax.debug.callback(report, *figures)
        return _begin_next(job, _record(job, search))

    return loops.outer_loop(lambda search: ~search.is_done, next_descent, open_search(job))
