"""The mean within an interval, as a specification."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import with_tangent_of, xp
from rootmix_jax.inputs import Rule, namespace
from rootmix_jax.specs.bands import (
    Band,
    Target,
    TargetLike,
    as_bounds,
    as_target,
    flat_limits,
    limits,
    typical,
)
from rootmix_jax.specs.base import Constraint, Frame, MassSpec, Shape, fitting
from rootmix_jax.specs.hints import Hints, LocalMasses
from rootmix_jax.statement.integrals import Means
from rootmix_jax.statement.survey import Survey

_TYPICAL_MASS = 0.03
"""Divides the residual in place of the true mass, to keep it linear. Less makes `tol` stricter."""
_ACCURACY = 1e-3
"""In scales. The last check divides by the true mass, and allows this error in the mean."""


class MeanBetween(MassSpec):
    """E[x | lower < x ≤ upper] of a scalar density is `target`. Bounds may be infinite.

    It is stated as E[(x − target); interval] = 0, which is linear in the density.

    >>> import numpy as np, rootmix_jax as rmx
    >>> bracket_averages = rmx.MeanBetween([0, 20, 50], [20, 50, np.inf], [11.0, 33.0, 95.0])
    >>> expected_shortfall = rmx.MeanBetween(-np.inf, -2.0, rmx.Between(-3.0, -2.5))
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    target: Target

    is_local: ClassVar[bool] = False

    def __init__(self, lower: ArrayLike, upper: ArrayLike, target: TargetLike):
        self.lower, self.upper = as_bounds(lower, upper)
        self.target = as_target(target)
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        least, most = limits(self.target)
        yield Rule(self.lower < self.upper, "MeanBetween: `lower` must be below `upper`", self.lower)
        is_inside = (most > self.lower) & (least < self.upper)
        shown = namespace(self).where(most > self.lower, least, most)
        yield Rule(is_inside, "MeanBetween: `target` must lie strictly between `lower` and `upper`", shown)

    def event_shapes(self) -> dict[Shape, Shape]:
        return fitting(self.target, {(): self.lower.shape}, "MeanBetween")

    def hints(self, event_shape: Shape) -> Hints:
        x, nothing = typical(self.target).reshape(-1, 1), xp.zeros((self.lower.size, 1))
        is_stated = xp.isfinite(limits(self.target)[0]) | xp.isfinite(limits(self.target)[1])
        return Hints(local_masses=(LocalMasses(x, x, is_stated.reshape(-1, 1), nothing, nothing),))

    def condition(self, frame: Frame) -> Means:
        edges = xp.stack(flat_limits(self.target)[: 1 + isinstance(self.target, Band)])
        is_limit, sides = xp.isfinite(edges), np.array([[1], [-1]] if len(edges) > 1 else [[0]])
        least = xp.where(is_limit & (sides >= 0), 0.0, -np.inf)
        most = xp.where(is_limit & (sides <= 0), 0.0, np.inf)
        edges = xp.where(is_limit, edges, typical(self.target).ravel())
        return Means(self.lower.ravel(), self.upper.ravel(), edges, least, most)

    def constraint(self, frame: Frame) -> Constraint:
        limits = self.condition(frame).limits
        return Constraint(self._surveying(frame, _excesses), *limits, accuracy=_ACCURACY, linear=True)


def _excesses(means: Means, survey: Survey, w: Array) -> Float[Array, " M"]:
    totals = means.measure(survey, survey.transform, w) / survey.transform.scale
    if not survey.is_final:
        return totals / _TYPICAL_MASS
    masses, (_, most) = means.masses(survey, w), means.limits
    judged = xp.where(masses > 0, totals / masses, xp.where(most > 0, -1.0, 1.0))
    return with_tangent_of(judged, totals / _TYPICAL_MASS)
