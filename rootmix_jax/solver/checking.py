"""The check of an answer against a statement: one forward pass, with the core's duals as multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from rootmix_jax.backend import stop_gradient, with_jacobian, xp
from rootmix_jax.inputs import replaced
from rootmix_jax.solver.conclusion import Check
from rootmix_jax.specs.bands import Band
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.reading import conditions_of
from rootmix_jax.statement.conditions import Statement
from rootmix_jax.statement.survey import Survey


def checked(
    specs: Sequence[Spec],
    statement: Statement,
    survey: Survey,
    w: Sequence[Array],
    duals: Sequence[Any],
    rounding: Array,
    leniency: Any = 10.0,
) -> Check:
    """`w` holds each condition's places. The tolerance grows by `leniency` times the rounding error."""
    findings = [own.finding(survey, *pair) for own, *pair in zip(statement.conditions, w, duals, strict=True)]
    for finding in findings:
        rounding = rounding if finding.rounding is None else xp.maximum(rounding, finding.rounding)
    violations = xp.asarray([finding.violation for finding in findings], float)
    allowed = xp.asarray([finding.allowed for finding in findings], float)
    is_missed = ~(violations <= xp.maximum(survey.tol + leniency * rounding, allowed))
    shapes = [spec.shape_for(()) or () for spec in specs]
    achieved = tuple(own.values.reshape(shape) for own, shape in zip(findings, shapes, strict=True))
    multipliers = [own.multipliers.reshape(shape) for own, shape in zip(findings, shapes, strict=True)]
    multipliers = _through_lower_moments(multipliers, specs, survey)
    return Check(achieved, multipliers, violations, is_missed, rounding)


def _through_lower_moments(
    multipliers: list[Array], specs: Sequence[Spec], survey: Survey
) -> tuple[Array, ...]:
    """A higher moment is stated about the lower ones that are fixed, so its row moves with their targets."""
    moments = {index: own for index, spec in enumerate(specs) if (own := spec.statistics(()).moments)}
    fixed = [index for index in moments if not isinstance(specs[index].target, Band)]
    # A variance is stationary in the mean that it is taken about.
    if not fixed or all(
        m.order == 1 or (m.order, m.kind) == (2, "central") for own in moments.values() for m in own
    ):
        return tuple(multipliers)
    stating, transform = {index: specs[index] for index in moments}, survey.transform
    unmoved = dict(zip(stating, conditions_of(list(stating.values())), strict=True))
    steps = [stop_gradient(unmoved[i].units * unmoved[i].bounds(transform, survey.tol)[1]) for i in fixed]
    ends, steps = np.cumsum(list(map(len, steps)))[:-1], xp.concatenate(steps)

    def lagrangian(shifts: Array) -> Array:
        moved = dict(stating)
        for index, shift in zip(fixed, xp.split(steps * shifts, ends), strict=True):
            target: Any = stating[index].target
            moved[index] = replaced(stating[index], target=target + shift.reshape(target.shape))
        conditions = zip(moved, conditions_of(list(moved.values())), strict=True)
        return xp.stack([multipliers[i].ravel() @ own.values(survey, xp.zeros(0)) for i, own in conditions])

    slopes = with_jacobian(lagrangian, xp.zeros(len(steps)))[1].sum(0) / steps
    for index, slope in zip(fixed, xp.split(slopes, ends), strict=True):
        multipliers[index] = multipliers[index] - slope.reshape(multipliers[index].shape)
    return tuple(multipliers)
