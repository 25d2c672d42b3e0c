"""Conditions that are dense rows: on integrals of the density, and on its values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.line import affine_points, positive_or
from rootmix_jax.kernels.regions.interval import log_normal_pdf
from rootmix_jax.statement.conditions import Column, Finding, Survey, distance_outside, with_leak
from rootmix_jax.statement.mesh import Mesh
from rootmix_jax.statement.parts import Part


class Integrals(NamedTuple):
    """least ≤ E[integrand(x)] ≤ most, for each of its rows."""

    integrand: Callable[[Float[Array, " X"]], Float[Array, "M X"]]
    least: Float[Array, " M"]
    most: Float[Array, " M"]
    places: Float[Array, " P"] | Any = ()
    """Where it jumps, or needs mass."""
    are_masses: bool = False
    """A mass is met relative to its distance from 0 or 1, and another row to E|integrand − limit|."""
    accuracy: float = 0.0
    """If the integrand may have kinks elsewhere: the miss that is allowed under a finer rule."""

    @staticmethod
    def of_masses(
        lower: Column, upper: Column, least: Array, most: Array, total: bool = False
    ) -> "Integrals":
        """On P(lower < x ≤ upper) of each interval, or on the `total` of them."""

        def indicators(x: Array) -> Array:
            is_inside = (x > lower[:, None]) & (x <= upper[:, None])
            return (is_inside.any(0, keepdims=True) if total else is_inside).astype(x.dtype)

        return Integrals(indicators, least, most, xp.append(lower, upper), are_masses=True)

    @property
    def _origins(self) -> Float[Array, " M"]:
        """A finite limit of each row. For a mass, the one that is nearer to 0 or 1 without being void."""
        least, most = self.least, self.most
        if self.are_masses:
            return xp.clip(xp.where((least > 0) & ((least < 1 - most) | (most >= 1)), least, most), 0.0, 1.0)
        return xp.where(xp.isfinite(least), least, xp.where(xp.isfinite(most), most, 0.0))

    def _sizes(self, excesses: Array, weights: Array) -> Float[Array, " M"]:
        if self.are_masses:
            return stop_gradient(positive_or(xp.minimum(self._origins, 1 - self._origins), 1.0))
        return stop_gradient(abs(excesses) @ weights)

    def part(self, mesh: Mesh, w: Float[Array, " P"]) -> Part:
        # With a limit subtracted from the integrand, a row holds at any total mass.
        origins, (x, weights) = self._origins, mesh.nodes
        excesses = self.integrand(x) - origins[:, None]
        sizes, least, most = positive_or(self._sizes(excesses, weights), 1.0), self.least, self.most
        limits = xp.stack([least, most]) - origins
        if self.are_masses:
            # Masses that sum to one, or that are zero, need a leak to leave the programme an interior.
            leaks = default_tolerance() / 2 * sizes
            lower = xp.where(least > 0, limits[0] - leaks, -np.inf)
            upper = xp.where(most > 0, xp.where(most < 1, limits[1], np.inf), leaks)
            limits = xp.stack([lower, upper])
        limits = affine_points(limits, 0.0, 1 / sizes)
        return Part(mesh.forms_of(excesses / sizes[:, None]), limits, lambda dense, _: dense / sizes)

    def finding(self, survey: Survey, w: Float[Array, " P"], duals: Float[Array, " M"]) -> Finding:
        values, violation = self.measured(*(survey.rule(True) if self.accuracy else survey.nodes))
        return Finding(values, duals, violation, self.accuracy)

    def measured(self, x: Float[Array, " X"], weights: Float[Array, " X"]) -> tuple[Array, Array]:
        """The values under a quadrature rule, and their violation."""
        origins = self._origins
        excesses = self.integrand(x) - origins[:, None]
        values, sizes = excesses @ weights, self._sizes(excesses, weights)
        misses = distance_outside(values, self.least - origins, self.most - origins)
        # Where the size is zero, as for the mean of an empty interval, the violation is NaN and so a miss.
        return origins + values, (misses / sizes).max(initial=0.0)


class Values(NamedTuple):
    """least ≤ f(places) ≤ most."""

    places: Column
    least: Column
    most: Column

    def _sizes(self, scores: Any) -> Column:
        """A value is met relative to itself, and zero relative to the reference's height at its median."""
        typical = xp.exp(-scores._log_slope(xp.zeros(())))
        return stop_gradient(positive_or(self.most, positive_or(self.least, typical)))

    def part(self, mesh: Mesh, w: Column) -> Part:
        sizes, finite = self._sizes(mesh.scores), xp.where(xp.isinf(w), 0.0, w)
        is_inside = (w >= mesh.knots[0]) & (w <= mesh.knots[-1])
        heights = is_inside * xp.exp(log_normal_pdf(finite) - mesh.scores._log_slope(finite)) / sizes
        diagonals = heights[:, None] * (mesh.knot_at(w)[:, None] == np.arange(len(mesh.knots)))
        least, most = affine_points(xp.stack([self.least, self.most]), 0.0, 1 / sizes)
        limits = xp.stack([xp.where(least > 0, least, -np.inf), with_leak(most)])
        return Part(xp.stack([diagonals, 0 * diagonals], 1), limits, lambda dense, _: dense / sizes)

    def finding(self, survey: Survey, w: Column, duals: Column) -> Finding:
        lower, upper = survey.base._support
        values = xp.where((w >= lower) & (w <= upper), survey.at(w)[2], 0.0)
        misses = distance_outside(values, self.least, self.most) / self._sizes(survey.scores)
        return Finding(values, duals, misses.max())
