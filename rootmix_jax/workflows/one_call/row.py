"""One row on the direct path: its numbers become a statement, and the answer a `Solution`."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool

from rootmix_jax.backend import greatest, stop_gradient, uses_numpy, with_jacobian, xp
from rootmix_jax.backend.transfer import default_dtype
from rootmix_jax.densities.scores.modulated import ModulatedRoot
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.family import PRESSING
from rootmix_jax.families.triangular.modulated import ModulatedFamily
from rootmix_jax.inputs import Rule, all_hold, assemble, default_tolerance, enforced, epsilon
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.regions.interval import normal_pdf
from rootmix_jax.optimise.implicit import nan_gradients_unless
from rootmix_jax.solver.solution import Freedom, History, Memory, Solution
from rootmix_jax.solver.status import MOST_ROUNDING, Status, first_status
from rootmix_jax.specs.base import Known, Spec
from rootmix_jax.specs.reading import fixing, known_of
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.transformed import rules_within
from rootmix_jax.statement import direct
from rootmix_jax.statement.conditions import Statement, Survey
from rootmix_jax.statement.integrals import Integrals
from rootmix_jax.statement.mesh import knot_count
from rootmix_jax.workflows.one_call.call import Call, Posed, Row


class Settings(NamedTuple):
    """What a solution takes from the caller's own context, which a solve in float64 does not share."""

    dtype: np.dtype
    """That of the results."""
    unused: float
    """For the entries of the history past its end."""
    is_alone: bool = False
    """For one eager problem: bad input raises, and a failure keeps the density that came nearest."""

    @staticmethod
    def now() -> "Settings":
        return Settings(default_dtype(), np.inf if jax.debug_nans.value else np.nan)


def stated_rules(call: Call, posed: Posed) -> Iterator[Rule]:
    """Those of the specifications: alone, together, and within the bounds."""
    specs = [*posed.specs, *call.specs]
    for spec in specs:
        yield from spec.rules()
    yield from Statistics.merge(spec.statistics(()) for spec in specs).rules()
    if (bounded := posed.reference.scores if posed.reference else posed.transform) is not None:
        yield from rules_within(call.specs, (bounded,), ())


def solve_row(call: Call, row: Row, is_padding: Any = False, *, settings: Settings) -> Solution:
    """On NumPy or traced. Padding takes no step."""
    posed = call.pose(row)
    specs, reference = (*posed.specs, *call.specs), posed.reference
    assert reference is not None
    rules = itertools.chain(call.rules(row), stated_rules(call, posed))
    is_valid = all_hold(enforced(rules) if settings.is_alone else rules)
    rounding = epsilon() * reference.scores.rounding(settings.dtype)
    refusal = first_status(
        (_is_lost_to_rounding(posed.points.x), Status.LOW_PRECISION),
        (~is_valid, Status.BAD_INPUT),
        (~reference.has_scale, Status.NO_SCALE),
        (~(rounding <= MOST_ROUNDING), Status.LOW_PRECISION),
    )
    known = known_of(specs)
    conditions = (posed.conditions.get(index) or spec.condition(known) for index, spec in enumerate(specs))
    count = knot_count(sum(spec.count(()) for spec in specs))
    is_refused = (refusal != Status.SUCCESS) | is_padding
    answer = direct.solve(Statement(tuple(conditions), posed.points), reference, count, is_refused)

    violations = xp.stack([finding.violation for finding in answer.findings])
    allowed = xp.stack([xp.asarray(finding.allowed, float) for finding in answer.findings])
    # The answer need not be more exact than the floating-point type could state the question.
    is_missed = ~(violations <= xp.maximum(default_tolerance() + 10 * rounding, allowed))
    status = first_status(
        (refusal != Status.SUCCESS, refusal),
        (~answer.is_converged & is_missed.any(), Status.INFEASIBLE),
        (~answer.is_converged, Status.STALLED),
        (is_missed.any() & (rounding > default_tolerance() / 10), Status.LOW_PRECISION),
        (is_missed.any() | ~xp.isfinite(answer.relative_information), Status.INACCURATE),
    )
    solution = _solution(specs, known, answer, status, violations.max(), is_missed, settings)
    if not uses_numpy():
        solution = nan_gradients_unless(solution.success, solution, (call, row))
    return dataclasses.replace(solution, specs=specs)


def _is_lost_to_rounding(x: Array) -> Bool[Array, ""] | bool:
    """Values that are all equal where the precision skips whole numbers were probably distinct."""
    return len(x) > 1 and (x[-1] - x[0] == 0) & (epsilon() * abs(x[0]) > 1)


def _solution(
    specs: Sequence[Spec],
    known: Known,
    answer: direct.Answer,
    status: Array,
    violation: Array,
    is_missed: Array,
    settings: Settings,
) -> Solution:
    """Without its specifications."""
    survey, base = answer.survey, answer.survey.base
    reports = [spec.report(finding, survey) for spec, finding in zip(specs, answer.findings, strict=True)]
    achieved, multipliers = zip(*reports, strict=True)
    distances = [
        abs(value - xp.clip(value, *spec.accepted())).ravel()
        for spec, value in zip(specs, achieved, strict=True)
        if spec.target is not None
    ]
    knots, heights, count = *stop_gradient((base.knots, base.heights)), len(base.knots)
    outer, history = np.array([0, -1]), stop_gradient(answer.history).T
    is_pressing = base.tails * heights[outer] ** 2 * normal_pdf(knots[outer]) > PRESSING
    results = base, answer.fisher_information, answer.relative_information
    if not settings.is_alone:  # Where nothing can raise, a density that is no answer is NaN.
        results = jax.tree.map(lambda x: xp.where(status == Status.SUCCESS, x, np.nan), results)
    base, fisher_information, relative_information = results
    return Solution(
        root=ModulatedRoot(base.knots, base.heights, base.loc, base.scale, base.tails),
        mixture=assemble(TransformedMixture, {"base": base, "transform": survey.scores}),
        fisher_information=fisher_information,
        success=status == Status.SUCCESS,
        status=status,
        max_violation=xp.concatenate(distances).max(initial=0.0),
        scaled_violation=violation,
        steps=answer.steps,
        at_resolution=xp.array(False),
        at_reach=is_pressing[0] | is_pressing[1],
        centre=xp.zeros(()),
        resolution=-greatest(-positive_or(xp.diff(knots), np.inf)),
        reach=xp.maximum(-knots[0], knots[-1]),
        specs=(),
        achieved=achieved,
        multipliers=_through_known(list(multipliers), specs, known, survey),
        history=History(*xp.where(history[0] > 0, history, settings.unused)),
        _memory=Memory(
            multipliers=xp.zeros(0),
            level=xp.zeros((), np.int32),
            is_missed=is_missed,
            freedom=Freedom(*cast(Any, np.array([count, count, 0, 0, 0], np.int32))),
            family=ModulatedFamily(),
            relative_information=relative_information,
            correlation=xp.ones(()),
        ),
    )


def _through_known(
    multipliers: list[Array], specs: Sequence[Spec], known: Known, survey: Survey
) -> tuple[Array, ...]:
    """A higher moment is stated about the mean and the variance, so its row moves with their targets too."""
    dependent = [(spec, own) for spec, own in zip(specs, multipliers, strict=True) if spec.needs()]
    if not dependent:
        return tuple(multipliers)
    x, weights = survey.nodes
    spread = stop_gradient(weights @ abs(x - known.mean))
    units = xp.stack([spread, spread**2])

    def lagrangian(shifts: Array) -> Array:
        moved = Known(
            *(
                None if value is None else value + shift
                for value, shift in zip(known, units * shifts, strict=True)
            )
        )
        rows = [(cast(Integrals, spec.condition(moved)), own.ravel()) for spec, own in dependent]
        return xp.stack([own @ condition.integrand(x) @ weights for condition, own in rows])

    slopes = with_jacobian(lagrangian, xp.zeros(2))[1].sum(0) / units
    for order, index in fixing(specs).items():
        multipliers[index] = multipliers[index] - slopes[order - 1]
    return tuple(multipliers)
