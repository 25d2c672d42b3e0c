"""Descents from several starts: explore each roughly, polish the best, and ease default bounds if all fail.

The search is a state machine, so that a sweep can pause it, and refill the lanes that have finished.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.solver.family import Attempt, Parameters
from rootmix_jax.solver.lagrangian import Goal, Method, Outcome, Run, advance, begin, epsilon, select
from rootmix_jax.solver.problem import Problem

_ROUGH_MISS = 1e-3
_ROUGH_STALL = 1e-5
_FINE = 1e-4
_ROUGH_STEPS = 400
_FINE_STEPS = 5000
_FAILURES_PER_LEVEL = 3
_LEVELS = 4


class Plan(NamedTuple):
    """The caller's settings. All are numbers, so that changing one never recompiles."""

    tol: Float[Array, ""]
    starts: Int[Array, ""]
    max_steps: Int[Array, ""]
    seed: Float[Array, ""]


class Start(NamedTuple):
    """A start that the caller gave."""

    parameters: Parameters
    multipliers: Float[Array, " M"]
    level: Int[Array, ""]
    """How often the default bounds were eased."""


class Job(NamedTuple):
    """Everything that one search reads."""

    problem: Problem
    method: Method
    plan: Plan
    start: Start | None
    is_refused: Bool[Array, ""]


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
    """The Lagrangian if the specifications are about met, and otherwise the miss."""
    is_feasible: Bool[Array, ""]


class Search(NamedTuple):
    """The state of a whole solve."""

    run: Run
    best: Answer
    level: Int[Array, ""]
    attempts: Int[Array, ""]
    successes: Int[Array, ""]
    failures: Int[Array, ""]
    steps: Int[Array, ""]
    """Of the descents that have ended."""
    is_polishing: Bool[Array, ""]
    is_done: Bool[Array, ""]


def open_search(job: Job) -> Search:
    """A search before its first step."""
    problem, method, start = job.problem, job.method, job.start
    zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
    if start is None:
        # An empty descent that has already failed: `turn` then makes the first start like any other.
        run = begin(problem, method, jnp.zeros(problem.chart.size), jnp.zeros_like(problem.rows.lower))
        run, level, failures = run._replace(outcome=zero + Outcome.INFEASIBLE), zero, zero - 1
    else:
        run = begin(problem.loosened(start.level), method, start.parameters, start.multipliers)
        level, failures = start.level, zero
    best = _answer(run, level, run.miss, no)
    return Search(run, best, level, zero, zero, failures, zero, no, job.is_refused)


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


def _has_ended(method: Method, plan: Plan, search: Search, run: Run) -> Bool[Array, ""]:
    is_fine = _is_fine(plan, search)
    # Exploring leaves half of the budget for polishing.
    budget = jnp.where(is_fine, plan.max_steps, (plan.max_steps + 1) // 2) - search.steps
    limit = jnp.minimum(budget, method.pace * jnp.where(is_fine, _FINE_STEPS, _ROUGH_STEPS))
    return (run.outcome != Outcome.RUNNING) | (run.steps >= limit) | search.is_done


def descend(job: Job, search: Search, pause_after: int | None = None) -> Search:
    """Go on with the current descent until it ends, or for at most `pause_after` steps."""
    problem, method, plan = job.problem, job.method, job.plan
    fine = Goal(
        jnp.maximum(plan.tol / 100, 10 * epsilon()), plan.tol / 2, jnp.maximum(plan.tol * _FINE, epsilon())
    )
    rough = Goal(
        *(
            jnp.maximum(bound, least)
            for bound, least in zip(fine, (_ROUGH_MISS, _ROUGH_MISS, _ROUGH_STALL), strict=True)
        )
    )
    goal, loosened = select(_is_fine(plan, search), fine, rough), problem.loosened(search.level)
    if pause_after is None:
        run = jax.lax.while_loop(
            lambda run: ~_has_ended(method, plan, search, run),
            lambda run: advance(loosened, method, goal, run),
            search.run,
        )
    else:

        def step(_: Array, run: Run) -> Run:
            return select(_has_ended(method, plan, search, run), run, advance(loosened, method, goal, run))

        run = jax.lax.fori_loop(0, pause_after, step, search.run)
    return search._replace(run=run)


def turn(job: Job, search: Search) -> Search:
    """If the descent has ended, record it, and begin the next one or finish."""
    problem, method, plan = job.problem, job.method, job.plan
    run, is_fine = search.run, _is_fine(plan, search)
    is_feasible = jnp.where(
        is_fine, run.miss <= plan.tol, run.miss <= 10 * jnp.maximum(plan.tol, _ROUGH_MISS)
    )
    score = jnp.where(is_feasible, run.point.merit(run.penalty(problem)), run.miss)
    answer = _answer(run, search.level, score, is_feasible)
    is_solved = is_fine & (run.outcome == Outcome.CONVERGED)
    is_better = jnp.where(is_feasible == search.best.is_feasible, score < search.best.score, is_feasible)
    best = select(is_better | search.is_polishing | is_solved, answer, search.best)

    has_failed = jnp.where(is_fine, ~is_solved, ~is_feasible)
    steps, failures = search.steps + run.steps, search.failures + has_failed
    successes = jnp.where(search.is_polishing, 0, search.successes + (~has_failed | (search.successes > 0)))
    is_spent = failures >= _FAILURES_PER_LEVEL * _LEVELS
    is_late = 2 * steps >= plan.max_steps
    polishes = ~is_fine & ((successes >= plan.starts) | is_late) | (search.is_polishing & is_late)
    is_done = is_solved | (steps >= plan.max_steps) | (is_spent & (successes == 0))
    eased = jnp.clip(failures // _FAILURES_PER_LEVEL, search.level, _LEVELS - 1)
    level = jnp.where(polishes, best.level, jnp.where(successes > 0, search.level, eased))

    loosened = problem.loosened(level)
    attempt = Attempt(search.attempts, plan.seed, best.parameters, successes > 0)
    parameters = jnp.where(polishes, best.parameters, loosened.chart.start(attempt))
    multipliers = jnp.where(best.is_feasible & (polishes | attempt.has_best), best.multipliers, 0.0)
    run = begin(loosened, method, parameters, multipliers)
    run = select(polishes, run._replace(earlier_steps=best.steps, trace=best.trace), run)
    turned = Search(run, best, level, search.attempts + 1, successes, failures, steps, polishes, is_done)
    return select(_has_ended(method, plan, search, search.run) & ~search.is_done, turned, search)


def complete(job: Job, report: Callable[[Array, Array, Array, Array], None] | None = None) -> Search:
    """Run a search to its end. After each descent the host may `report` its number, steps, objective and miss."""

    def next_descent(search: Search) -> Search:
        search = descend(job, search)
        if report is not None:
            run, number = search.run, search.attempts + (job.start is not None)
            figures = number, run.steps, job.problem.objective_value(run.point.cost), run.miss
            jax.debug.callback(lambda *figures: report(*figures) if figures[1] else None, *figures)
        return turn(job, search)

    return jax.lax.while_loop(lambda search: ~search.is_done, next_descent, open_search(job))
