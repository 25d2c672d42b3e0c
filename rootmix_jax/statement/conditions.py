"""What can be stated of a density f of x, as data in the caller's units.

The density is found on another scale, w = transform(x). A condition names its `places` in x, and its methods
get them as w. The kinds are in `masses`, `bins`, `integrals`, `draws` and `peak`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.inputs import Record
from rootmix_jax.kernels.line import affine_points, positive_or
from rootmix_jax.statement.parts import Limits, Part
from rootmix_jax.statement.survey import Survey

Column = Float[Array, " K"]
Places = Float[Array, "P *event"]


class Integrator(Protocol):
    """Takes linear measures of a density of w. The last axis of a result has one entry for each.

    A `Survey` gives their values, a basis their quadratic forms in its weights, and `PointMasses` their
    integrands.
    """

    def probability(self, lower: Array, upper: Array) -> Array: ...

    def probability_outside(self, lower: Array, upper: Array) -> Array: ...

    def probability_beyond(self, w: Array, is_upper: Array) -> Array:
        """The mass above or below each point. The smaller of the two keeps its relative accuracy."""
        ...

    def pdf(self, w: Array) -> Array: ...

    def expectation(self, fn: Callable[[Float[Array, " X"]], Float[Array, "M X"]]) -> Array: ...

    def expectation_between(
        self, fn: Callable[[Float[Array, "M X"]], Float[Array, "M X"]], lower: Array, upper: Array
    ) -> Array:
        """E[fn(w); lower < w ≤ upper], with a row of points for each interval."""
        ...


class Mesh(NamedTuple):
    """What conditions state their rows on."""

    basis: Any
    """A `LocalBasis` on the scale of w."""
    transform: Any
    guess: Float[Array, " N"]
    """Weights with about the stated masses, and zero where they are pinned."""
    tol: Float[Array, ""] | float


class Finding(NamedTuple):
    """How an answer stands with one condition."""

    values: Float[Array, "..."]
    multipliers: Float[Array, "..."]
    """For each value, the rate at which the optimum falls as its limits rise."""
    violation: Float[Array, ""]
    """The greatest miss, free of units."""
    allowed: Float[Array, ""] | float = 0.0
    """A violation that is no miss, even if it exceeds the tolerance."""
    rounding: Float[Array, ""] | None = None
    """The rounding error of its limits, in the units of the violation."""


class Condition(Record):
    """One specification's part of a statement."""

    @property
    def places(self) -> Places:
        """The points x that need a knot. Any may be infinite."""
        return xp.zeros(0)

    @abc.abstractmethod
    def part(self, mesh: Mesh, w: Places) -> Part:
        """Its rows for the convex core."""

    @property
    def chain_saving(self) -> float:
        """How many dense rows `chained` would save. Zero if it has no such form."""
        return 0

    def chained(self, mesh: Mesh, w: Places) -> Part:
        """The same as rows on a running sum over the cells, whose cost is linear in their number."""
        return self.part(mesh, w)

    @abc.abstractmethod
    def finding(self, survey: Survey, w: Places, duals: Any) -> Finding:
        """A fresh measurement of the answer. `duals` are what its part's `multipliers` gave."""


class Linear(Condition):
    """Limits on measures that are linear in the density. By default they are masses."""

    @abc.abstractmethod
    def measure(self, on: Integrator, transform: Any, w: Places) -> Float[Array, "... M"]: ...

    @property
    @abc.abstractmethod
    def limits(self) -> tuple[Float[Array, " M"], Float[Array, " M"]]: ...

    def bounds(self, transform: Any, tol: Any) -> tuple[Limits, Float[Array, " M"]]:
        """The limits as a solver can meet them, and the size that a miss of each row is relative to."""
        least, most = with_leak(*self.limits, tol)
        return xp.stack([least, most]), stop_gradient(positive_or(most, positive_or(least, 1.0)))

    def part(self, mesh: Mesh, w: Places) -> Part:
        limits, sizes = self.bounds(mesh.transform, mesh.tol)
        forms = xp.moveaxis(self.measure(mesh.basis, mesh.transform, w), -1, 0)
        # With a limit times the total mass subtracted, a row holds at any total mass.
        origins = finite_limit(*limits)
        forms = (forms - origins[:, None, None] * mesh.basis.overlaps) / sizes[:, None, None]
        return Part(forms, affine_points(limits - origins, 0.0, 1 / sizes), lambda dense, _: dense / sizes)

    def relative_miss(self, survey: Survey, values: Float[Array, " M"]) -> Float[Array, ""]:
        """The greatest, each relative to the limit that it passes."""
        nearest = xp.clip(values, *self.bounds(survey.transform, survey.tol)[0])
        return (abs(values - nearest) / positive_or(nearest, 1.0)).max(initial=0.0)


class Points(NamedTuple):
    """Increasing points of a distribution function. Those at an infinite x are not stated."""

    x: Column
    below: Column


class Statement(NamedTuple):
    """Conditions on one scalar density."""

    conditions: tuple[Condition, ...]
    points: Points
    """Roughly the distribution function. It shapes the mesh and the first guess, and states nothing."""

    def placed(self, transform: Any, *others: Places) -> list[Array]:
        """Any `others` and then each condition's places, as w. One call maps them, so equal x stay equal."""
        places = [*others, *(xp.asarray(condition.places, float) for condition in self.conditions)]
        w = transform._to_line(xp.concatenate([xp.zeros(0), *places]))
        return xp.split(w, np.cumsum(list(map(len, places)), dtype=int))[:-1]


def distance_outside(values: Array, least: Array, most: Array) -> Array:
    """Zero within the limits."""
    return xp.maximum(xp.maximum(least - values, values - most), 0.0)


def finite_limit(least: Array, most: Array) -> Array:
    """One of each pair, or zero if both are infinite."""
    return xp.where(xp.isfinite(least), least, xp.where(xp.isfinite(most), most, 0.0))


def with_leak(least: Array, most: Array, tol: Any) -> tuple[Array, Array]:
    """Limits on a mass or a density. No answer is zero within its support, so zero means half of `tol`."""
    return xp.where(least > 0, least, -np.inf), xp.where(most > 0, most, tol / 2)
