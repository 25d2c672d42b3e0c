"""One row on the direct path: its numbers become a statement, and the answer a `Solution`."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool

from rootmix_jax.backend import stop_gradient, uses_numpy, xp
from rootmix_jax.backend.transfer import default_dtype
from rootmix_jax.families.triangular.modulated import ModulatedFamily, ModulatedHats
from rootmix_jax.families.triangular.on_scores import Shorter, knot_count, laid_out
from rootmix_jax.inputs import Rule, all_hold, default_tolerance, enforced, epsilon, replaced
from rootmix_jax.kernels import loops
from rootmix_jax.optimise.implicit import nan_gradients_unless
from rootmix_jax.solver.checking import checked
from rootmix_jax.solver.conclusion import Answer, Display, Run, solution_of, status_of
from rootmix_jax.solver.reports.caller import Caller
from rootmix_jax.solver.solution import Freedom, Memory, Solution
from rootmix_jax.solver.status import Status, refusal_of
from rootmix_jax.specs.reading import conditions_of
from rootmix_jax.specs.transformed import rules_within
from rootmix_jax.statement import direct
from rootmix_jax.statement.conditions import Mesh, Points, Statement
from rootmix_jax.statement.survey import KnotSurvey
from rootmix_jax.workflows.one_call.call import Call, Posed, Row
from rootmix_jax.workflows.one_call.skipping import switched_off, with_own_values

_MOST_STEPS = 1000
"""More than all attempts together take."""
_CENTRINGS = 3


class Settings(NamedTuple):
    """What a solution takes from the caller's own context, which a solve in float64 does not share."""

    dtype: np.dtype
    """That of the results."""
    display: Display
    """It shows the attempt of one eager problem, whose bad input raises."""

    @staticmethod
    def now(is_alone: bool = False) -> "Settings":
        return Settings(default_dtype(), Display(is_alone, jax.debug_nans.value))


def stated_rules(call: Call, posed: Posed) -> Iterator[Rule]:
    """Those of the specifications: alone, together, and within the bounds."""
    yield from Caller(call.name, len(posed.specs)).rules([*posed.specs, *call.specs])
    if (bounded := posed.reference.scores if posed.reference else posed.transform) is not None:
        for rule in rules_within(call.specs, (bounded,), ()):
            yield rule._replace(message=rule.message.replace(" of `transform`", ""))


def solve_row(call: Call, row: Row, is_padding: Any = False, *, settings: Settings) -> Solution:
    """On NumPy or traced. Padding takes no step."""
    if call.may_lack_mean(row):
        row = row | {"mean": _mean_beside_variance(call, row, is_padding, settings)}
    solution = _solved(call, row, is_padding, settings)
    if uses_numpy():
        return solution
    marked = nan_gradients_unless(solution.success, replaced(solution, specs=()), (call, row))
    return replaced(marked, specs=solution.specs)


def _mean_beside_variance(call: Call, row: Row, is_padding: Any, settings: Settings) -> Array:
    """For a row that states a variance alone, the mean of the smoothest density that has it.

    A spread about a fixed centre is linear in the density. The centre moves to the answer's mean a few times.
    """
    stated = xp.asarray(np.nan if row["mean"] is None else row["mean"], float)
    is_needed, row = xp.isnan(stated) & ~xp.isnan(row["variance"]), row | {"mean": stated}
    # Other rows take no step, and the derivatives of that may be NaN.
    call, row = jax.tree.map(lambda x: xp.where(is_needed, x, stop_gradient(x)), (call, row))
    quiet = settings._replace(display=Display(False, settings.display.avoids_nan))

    def moved(_: Any, centre: Array) -> Array:
        trial = _solved(call, row | {"centre": centre}, is_padding | ~is_needed, quiet)
        mean = trial.achieved[len(trial.specs) - len(call.specs) - 2]
        return xp.where(xp.isfinite(mean), mean, centre)

    start = call.pose(row | {"centre": None}).specs[-2].target
    return xp.where(is_needed, loops.fori_loop(0, _CENTRINGS, moved, start), stated)


def _solved(call: Call, row: Row, is_padding: Any, settings: Settings) -> Solution:
    posed = call.pose(row)
    specs, reference = (*posed.specs, *call.specs), posed.reference
    assert reference is not None
    rules = itertools.chain(call.rules(row), stated_rules(call, posed))
    is_valid = all_hold(enforced(rules) if settings.display.shows_attempt else rules)
    scores, tol = reference.scores, default_tolerance()
    rounding = epsilon() * scores.rounding(settings.dtype)
    refusal = refusal_of(is_valid, reference.has_scale, rounding)
    refusal = xp.where(_is_lost_to_rounding(posed.points.x), np.int32(Status.LOW_PRECISION), refusal)

    conditions: Any = [posed.conditions.get(index, own) for index, own in enumerate(conditions_of(specs))]
    for index, is_skipped in posed.is_skipped.items():
        conditions[index] = switched_off(conditions[index], is_skipped)
    statement = Statement(tuple(conditions), posed.points)
    at_points, *w = statement.placed(scores, statement.points.x)
    basis = _basis(posed, at_points, w, sum(spec.count(()) for spec in specs))
    mesh = Mesh(basis, scores, basis.first_guess, tol)
    rows = direct.by_rung(statement, w, mesh, basis.objective(reference, posed.points, at_points))
    budget = xp.where((refusal != Status.SUCCESS) | is_padding, 0, _MOST_STEPS)
    optimum = direct.minimise(statement, lambda level: rows, basis, budget)

    mixture, _, relative, fisher, bounds = basis.summary(optimum.weights)
    answer = Answer(basis.root(mixture.heights), mixture, fisher, relative, xp.zeros(()), bounds)
    survey = KnotSurvey(mixture, scores, tol, optimum.rung)
    check = checked(specs, statement, survey, w, optimum.duals, rounding)
    specs, check = with_own_values(specs, check, posed.is_skipped)
    run = Run(optimum.is_converged, optimum.steps, optimum.history.T)
    status, count = status_of(refusal, answer, run, check, tol), len(basis.places)
    freedom = Freedom(*cast(Any, np.array([count, count, 0, 0, 0], np.int32)))
    memory = Memory(xp.zeros(0), optimum.level, None, freedom, ModulatedFamily(), correlation=xp.ones(()))
    if posed.is_skipped:
        flags = [xp.asarray(posed.is_skipped.get(index, False)) for index in range(len(specs))]
        memory = memory._replace(is_skipped=xp.stack(flags))
    solution = solution_of(specs, scores, answer, run, check, status, memory, settings.display)
    return replaced(solution, specs=specs)


def _basis(posed: Any, at_points: Array, w: list[Array], numbers: int) -> ModulatedHats:
    """With a knot on every place of the conditions. Any points stand for those of the first."""
    cuts, others = xp.concatenate(w), xp.concatenate([xp.zeros(0), *w[bool(len(at_points)) :]])
    count, shorter = max(knot_count(numbers), 2 * len(others)), None
    if posed.is_point is not True:
        repeats = (~posed.is_point).sum()
        stated = numbers - repeats - sum(flag.astype(repeats.dtype) for flag in posed.is_skipped.values())
        shorter = Shorter(
            xp.maximum(knot_count(stated), 2 * len(others)), len(cuts) - 2 * repeats, posed.is_point
        )
    support, points = xp.asarray(posed.reference.support, float), Points(at_points, posed.points.below)
    return ModulatedHats.of(*laid_out(support, cuts, points, others, count, shorter))


def _is_lost_to_rounding(x: Array) -> Bool[Array, ""] | bool:
    """Values that are all equal where the precision skips whole numbers were probably distinct."""
    return len(x) > 1 and (x[-1] - x[0] == 0) & (epsilon() * abs(x[0]) > 1)
