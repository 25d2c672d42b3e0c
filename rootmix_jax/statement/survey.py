"""The density that came back, as conditions measure it. Nothing here reads the solver's rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels import hats, loops
from rootmix_jax.kernels.monotone.search import as_root, root_near
from rootmix_jax.kernels.regions import cells, modulated
from rootmix_jax.kernels.regions.interval import normal_pdf
from rootmix_jax.statement import profile
from rootmix_jax.statement.parts import nearest

Function = Callable[[Array], Array]


def half_lines(w: Array, is_upper: Array) -> tuple[Array, Array]:
    """The bounds of the stretch above or below each point."""
    return xp.where(is_upper, w, -np.inf), xp.where(is_upper, np.inf, w)


class Survey:
    """Of any density `base` of w = transform(x). It is an `Integrator`."""

    quantile_error = np.inf
    """In w: how far a quantile may lie from its limits, although the masses hold."""

    def __init__(
        self, base: Any, transform: Any, tol: Any = None, rung: Array | int = 0, is_final: bool = True
    ):
        self.base, self.transform = base, transform
        self.tol = default_tolerance() if tol is None else tol
        self.rung = rung
        """How often the rows for one peak were relaxed."""
        self.is_final = is_final
        """False for an iterate of the augmented Lagrangian."""

    def probability(self, lower: Array, upper: Array) -> Array:
        return self.base.probability(lower, upper)

    def probability_outside(self, lower: Array, upper: Array) -> Array:
        return self.base.probability_outside(lower, upper)

    def probability_beyond(self, w: Array, is_upper: Array) -> Array:
        return self.probability(*half_lines(w, is_upper))

    def pdf(self, w: Array) -> Array:
        return self.base.pdf(w)

    def expectation(self, fn: Function, refined: bool = False) -> Array:
        if refined:
            return self.base.expectation(lambda w: fn(w[None])[:, 0], refined=True)
        w, weights = self._rule()
        return fn(w.ravel()) @ weights.ravel()

    def expectation_between(self, fn: Function, lower: Array, upper: Array) -> Array:
        w, weights = (x.reshape(len(lower), -1) for x in self._rule(lower, upper))
        return (fn(w) * weights).sum(1)

    def _rule(self, *ends: Array) -> tuple[Array, Array]:
        """Points and weights for an expectation, with a first axis for any intervals."""
        base, axes = untransformed(self.base)
        axis: Any = axes and axes[0]
        ends = tuple(map(axis._to_line, ends)) if axis else ends
        if (gaussians := base._gaussians) is not None:
            shares, means, variances = gaussians
            y, weights = cells.gaussian_rule(means, xp.sqrt(variances), *ends)
            weights = weights * shares[:, None, None]
        elif ends:
            y, weights = cells.rule(base._breaks, cells.NODES, *ends)
            weights = weights * base._pdf(y)
        else:
            y, weights = base._rule(False)
        return axis._inner_inverse(y) if axis else y, weights

    def tails(self, w: Array, is_upper: Bool[Array, " P"]) -> Float[Array, "2 P"]:
        """The mass above or below each point, and f there."""
        finite = xp.where(xp.isinf(w), 0.0, w)
        masses, heights = self._tails(finite, is_upper)
        found = xp.stack([masses, heights * xp.exp(-self.transform._log_slope(finite))])
        return xp.where(xp.isinf(w), xp.stack([(w > 0) != is_upper, w != w]), found)

    def _tails(self, w: Array, is_upper: Array) -> tuple[Array, Array]:
        """The same at finite points, with the density of w."""
        return self.base._tail_and_pdf(w, is_upper)

    def point_beyond(self, tail: Array, is_upper: Array, near: Array) -> Array:
        """The w with this positive mass above it, or below it. A search for it starts `near` there."""
        fixed, level, start = stop_gradient((self.base, tail, xp.where(xp.isinf(near), 0.0, near)))

        def miss(w: Array) -> tuple[Array, Array]:
            """The logarithm of the mass is nearly straight in a tail, where the mass itself is not."""
            masses, heights = fixed._tail_and_pdf(w, is_upper)
            return xp.where(is_upper, -1, 1) * xp.log(masses / level), heights / masses

        return as_root(lambda w: self._tails(w, is_upper)[0] - tail, root_near(miss, start))

    def peak(self, mode: Array | None) -> tuple[Array, Array]:
        """The highest x, and how far log f is from having one peak, at any stated w."""
        return profile.peak_of(self.base, self.transform, mode)


class KnotSurvey(Survey):
    """Of a `ModulatedMixture` on normal scores that has a knot on every place, which leaves less to do."""

    quantile_error = 1e-3

    @functools.cached_property
    def _cells(self) -> modulated.NormalCells:
        """They include the two tails."""
        return self.base._cells

    @functools.cached_property
    def masses(self) -> Float[Array, " N+1"]:
        """Of each cell."""
        return self._cells.masses

    def _rule(self, *ends: Array) -> tuple[Array, Array]:
        w, weights = self.base._rule(False)
        if not ends:
            return w, weights
        lower, upper = (end[:, None, None] for end in ends)
        weights = xp.where((w > lower) & (w <= upper), weights, 0.0)
        return xp.broadcast_to(w, weights.shape), weights

    def _tails(self, w: Array, is_upper: Array) -> tuple[Array, Array]:
        knots = nearest(self.base.knots, w)
        below, above = xp.stack(hats.running_masses(self.masses))[:, knots + 1]
        return xp.where(is_upper, above, below), self.base.heights[knots] ** 2 * normal_pdf(w)

    def point_beyond(self, tail: Array, is_upper: Array, near: Array) -> Array:
        return modulated.quantile(self._cells, tail, is_upper, within_knots=True)

    def peak(self, mode: Array | None) -> tuple[Array, Array]:
        return profile.peak_on_knots(self.base, self.transform, mode)


class PointMasses(NamedTuple):
    """An `Integrator` with a first axis for unit masses at the points w. So it gives the integrands."""

    w: Float[Array, " A"]
    period: Any = None
    """Of a circle."""

    def probability(self, lower: Array, upper: Array) -> Float[Array, "A M"]:
        w = self.w[:, None]
        if self.period is not None:
            return 1.0 * ((w - lower) % self.period < upper - lower)
        return 1.0 * ((w > lower) & (w <= upper))

    def probability_outside(self, lower: Array, upper: Array) -> Float[Array, "A M"]:
        return 1 - self.probability(lower, upper)

    def probability_beyond(self, w: Array, is_upper: Array) -> Float[Array, "A M"]:
        return self.probability(*half_lines(w, is_upper))

    def sampled(self, measure: Callable[[Any], Array]) -> Float[Array, "A M"]:
        """Any measure of a mixture, on Gaussians of no width. On a circle it stays unknown."""
        weights, variances = xp.ones(1), xp.full(1, 1e-24)
        values = loops.vmap(lambda w: measure(GaussianMixture(weights, w[None], variances)))(self.w)
        return values if self.period is None else np.nan * values

    def pdf(self, w: Array) -> Float[Array, "A M"]:
        """NaN, as a value of the density has no integrand."""
        return xp.full((len(self.w), len(w)), np.nan)

    def expectation(self, fn: Function) -> Float[Array, "A M"]:
        return fn(self.w).T

    def expectation_between(self, fn: Function, lower: Array, upper: Array) -> Float[Array, "A M"]:
        return fn(xp.broadcast_to(self.w, (len(lower), len(self.w)))).T * self.probability(lower, upper)
