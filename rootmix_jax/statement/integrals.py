"""Conditions on integrals of the density, and on its values."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.inputs import default_tolerance, epsilon
from rootmix_jax.kernels import banded
from rootmix_jax.kernels.line import affine_points, positive_or
from rootmix_jax.statement.conditions import (
    Column,
    Finding,
    Integrator,
    Linear,
    Mesh,
    Places,
    distance_outside,
    finite_limit,
)
from rootmix_jax.statement.parts import Limits, Part
from rootmix_jax.statement.survey import Survey

_BULK = np.array([-1.5, -0.5, 0.5, 1.5])
"""Points w at which an integrand shows its size."""


class Integrals(Linear):
    """least ≤ offsets + units · E[integrand(x)] ≤ most, for each of its rows.

    A row is measured less one of its limits, so that it keeps its digits. A miss is relative to the mean size
    of that difference.
    """

    integrand: Callable[[Float[Array, " X"]], Float[Array, "M X"]]
    least: Float[Array, " M"]
    most: Float[Array, " M"]
    offsets: Float[Array, " M"] | float = 0.0
    units: Float[Array, " M"] | float = 1.0
    accuracy: float = eqx.field(static=True, default=0.0)
    """If the integrand may have kinks: the miss that is allowed under a finer rule."""

    @property
    def _origins(self) -> Float[Array, " M"]:
        return finite_limit(self.least, self.most)

    def _excesses(self, transform: Any, w: Float[Array, " X"]) -> Float[Array, "M X"]:
        origins = (self._origins - self.offsets) / self.units
        return self.integrand(transform._inner_inverse(w)) - origins[:, None]

    def measure(self, on: Integrator, transform: Any, w: Places) -> Array:
        return on.expectation(lambda w: self._excesses(transform, w))

    @property
    def limits(self) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
        limits = xp.stack([self.least, self.most]) - self._origins
        least, most = affine_points(limits, 0.0, 1 / xp.asarray(self.units))
        return least, most

    def bounds(self, transform: Any, tol: Any) -> tuple[Limits, Float[Array, " M"]]:
        sizes = stop_gradient(positive_or(abs(self._excesses(transform, xp.asarray(_BULK, float))), 0.0))
        return xp.stack(self.limits), positive_or(sizes.mean(1), 1.0)

    def values(self, survey: Survey, w: Places) -> Float[Array, " M"]:
        return self._origins + self.units * self.measure(survey, survey.transform, w)

    def finding(self, survey: Survey, w: Places, duals: Float[Array, " M"]) -> Finding:
        def with_sizes(w: Array) -> Array:
            excesses = self._excesses(survey.transform, w)
            return xp.concatenate([excesses, stop_gradient(abs(excesses))])

        excesses, sizes = survey.expectation(with_sizes, self.accuracy > 0).reshape(2, -1)
        sizes = positive_or(sizes, 1.0)
        violation = (distance_outside(excesses, *self.limits) / sizes).max(initial=0.0)
        rounding = stop_gradient(epsilon() / 2 * abs(self.offsets) / (self.units * sizes)).max()
        values = self._origins + self.units * excesses
        return Finding(values, duals / self.units, violation, self.accuracy, rounding)


class Means(Linear):
    """Limits on E[x | lower < x ≤ upper], as limits on the sign of E[x − edge; lower < x ≤ upper]."""

    lower: Column
    upper: Column
    edges: Float[Array, "S K"]
    """The target, or both ends of a band."""
    least: Float[Array, "S K"]
    most: Float[Array, "S K"]
    """Zero or infinite."""

    @property
    def places(self) -> Float[Array, " 3*K"]:
        return xp.concatenate([self.lower, self.upper, self.edges[0]])  # The mesh must reach the mean.

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.least.ravel(), self.most.ravel()

    def bounds(self, transform: Any, tol: Any) -> tuple[Limits, Array]:
        inside = transform._at_point(self.edges.ravel())[0]
        return xp.stack(self.limits), stop_gradient(xp.exp(transform._log_slope(inside)))

    def part(self, mesh: Mesh, w: Places) -> Part:
        """Each row is relative to its size under the guess, since a light or narrow interval has little."""
        forms, spreads = (
            xp.moveaxis(self._integrals(mesh.basis, mesh.transform, w, fn), -1, 0) for fn in (xp.asarray, abs)
        )
        sizes = banded.values_of(spreads, mesh.guess) / banded.values_of(mesh.basis.overlaps, mesh.guess)
        sizes = stop_gradient(xp.maximum(sizes, 1e-12 * self.bounds(mesh.transform, mesh.tol)[1]))
        return Part(forms / sizes[:, None, None], xp.stack(self.limits), lambda dense, _: dense / sizes)

    def _integrals(self, on: Integrator, transform: Any, w: Places, fn: Callable[[Array], Array]) -> Array:
        """Of a function of x − edge."""
        lower, upper, _ = xp.tile(w.reshape(3, -1), len(self.edges))
        edges = self.edges.reshape(-1, 1)
        return on.expectation_between(lambda w: fn(transform._inner_inverse(w) - edges), lower, upper)

    def measure(self, on: Integrator, transform: Any, w: Places) -> Array:
        return self._integrals(on, transform, w, lambda excess: excess)

    def masses(self, survey: Survey, w: Places) -> Float[Array, " S*K"]:
        """Of the intervals. An empty one meets the linear form and has no mean, so it gets NaN."""
        masses = self._integrals(survey, survey.transform, w, xp.ones_like)
        return xp.where(masses > default_tolerance() ** 2, masses, np.nan)

    def values(self, survey: Survey, w: Places) -> Column:
        excesses, masses = self.measure(survey, survey.transform, w), self.masses(survey, w)
        return self.edges[0] + (excesses / positive_or(masses, 1.0))[: len(self.lower)]

    def finding(self, survey: Survey, w: Places, duals: Array) -> Finding:
        excesses, masses = self.measure(survey, survey.transform, w), self.masses(survey, w)
        misses = distance_outside(excesses, *self.limits) / self._integrals(survey, survey.transform, w, abs)
        multipliers = (duals * positive_or(masses, 0.0)).reshape(self.edges.shape).sum(0)
        return Finding(self.values(survey, w), multipliers, xp.where(masses > 0, misses, 1.0).max())


class Values(Linear):
    """least ≤ f(x) ≤ most, or the same for a derivative of f."""

    x: Column
    least: Column
    most: Column
    order: int = eqx.field(static=True, default=0)

    @property
    def places(self) -> Column:
        return self.x

    @property
    def limits(self) -> tuple[Column, Column]:
        return self.least, self.most

    def bounds(self, transform: Any, tol: Any) -> tuple[Limits, Column]:
        """A value is met relative to itself. Zero and derivatives are relative to a Gaussian's height."""
        height = stop_gradient(xp.exp(-transform._log_slope(xp.zeros(()))))
        if not self.order:
            return super().bounds(transform, tol * height)
        usual = math.factorial(self.order) / math.sqrt(2 * math.pi) * height ** (1 + self.order)
        return xp.stack(self.limits), stop_gradient(xp.maximum(usual, abs(finite_limit(*self.limits))))

    def measure(self, on: Integrator, transform: Any, w: Column) -> Array:
        def density(w: Array) -> Array:
            return on.pdf(w) * xp.exp(-transform._log_slope(w))

        def slope_of(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda w: jax.jvp(fn, (w,), (xp.exp(-transform._log_slope(w)),))[1]

        derivative = functools.reduce(lambda fn, _: slope_of(fn), range(self.order), density)
        return xp.where(xp.isinf(w), 0.0, derivative(xp.where(xp.isinf(w), 0.0, w)))

    def finding(self, survey: Survey, w: Column, duals: Column) -> Finding:
        values = self.measure(survey, survey.transform, w)
        if not self.order:
            return Finding(values, xp.where(self.most > 0, duals, 0.0), self.relative_miss(survey, values))
        misses = distance_outside(values, *self.limits) / self.bounds(survey.transform, survey.tol)[1]
        return Finding(values, duals, misses.max())
