"""What can be stated of a scalar density f, in the caller's units.

Each kind of condition gives its rows on a mesh, and measures the density that comes back.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.backend import add_at, stop_gradient, xp
from rootmix_jax.convex.programme import OUTWARDS, unlimited
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import affine_points, positive_or
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.kernels.regions.interval import log_normal_pdf
from rootmix_jax.statement.mesh import Mesh, Points
from rootmix_jax.statement.parts import Limits, Part, chain_of_bins, distribution_rows, nearest

Column = Float[Array, " K"]

_LEAST_MASS = 1e-9
"""Added to a mass that a miss is relative to, so that rounding alone misses none."""
_QUANTILE_ERROR = 1e-3
"""In scores. Beside a stretch with almost no mass, a quantile may be far off although the masses hold."""


_NEEDLE, _CLEARANCE = 3.0, 1e-3
"""A needle has a height h above the first. The second is the least share of the reference that stays beside a
quantile."""


class Survey:
    """The density that came back, as the conditions measure it."""

    def __init__(self, density: Any):
        self.density, self.base, self.scores = density, density.base, density.transform

    def rule(self, refined: bool) -> tuple[Array, Array]:
        """Points x and weights, with Σ weight g(x) ≈ E[g(x)]."""
        w, weights = self.base._rule(refined)
        return self.scores._inner_inverse(w.ravel()), weights.ravel()

    @functools.cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The `rule` of the density's own moments."""
        return self.rule(False)

    @functools.cached_property
    def cells(self) -> modulated.NormalCells:
        """Those of the base, which include its two tails."""
        return self.base._cells

    @functools.cached_property
    def masses(self) -> Float[Array, " N+1"]:
        """Of each cell."""
        return self.cells.masses

    def at(self, w: Array) -> Float[Array, "3 P"]:
        """The masses below and above these scores, and f there. Each is on a knot, or beyond them all."""
        knots, is_finite = nearest(self.base.knots, w), xp.isfinite(w)
        below, above = xp.stack(hats.running_masses(self.masses))[:, knots + 1]
        finite = xp.where(is_finite, w, 0.0)
        f = self.base.heights[knots] ** 2 * xp.exp(log_normal_pdf(finite) - self.scores._log_slope(finite))
        return xp.where(is_finite, xp.stack([below, above, f]), xp.stack([w > 0, w < 0, w != w]))


class Finding(NamedTuple):
    """How an answer stands with one condition."""

    values: Float[Array, "..."]
    multipliers: Float[Array, "..."]
    """For each value, the rate at which the optimum falls as its limits rise."""
    violation: Float[Array, ""]
    """The greatest miss, free of units."""
    allowed: Float[Array, ""] | float = 0.0
    """A violation that is no miss, even if it exceeds the tolerance."""


class Condition(Protocol):
    """In each method, `w` holds the scores of the `places`."""

    @property
    def places(self) -> Float[Array, " P"]:
        """The points x that need a knot. Any may be infinite."""
        ...

    def part(self, mesh: Mesh, w: Float[Array, " P"]) -> Part:
        """Its rows."""
        ...

    def finding(self, survey: Survey, w: Float[Array, " P"], duals: Any) -> Finding:
        """`duals` are what the part's `multipliers` gave."""
        ...


class Statement(NamedTuple):
    """Conditions on one density. Only the first may be chained, as `Bins` always are."""

    conditions: tuple[Condition, ...]
    points: Points
    """Roughly the distribution function. It shapes the mesh and the first guess, and states nothing."""


def _outside(values: Array, least: Array, most: Array) -> Array:
    return xp.maximum(xp.maximum(least - values, values - most), 0.0)


def _with_leak(most: Array) -> Array:
    """The answer is nowhere zero within its support, so a mass of zero means well within the tolerance."""
    return xp.where(most > 0, most, default_tolerance() / 2)


class Cuts(NamedTuple):
    """F(lower) ≤ level ≤ F(upper), for the distribution function F. Its values are the quantiles."""

    levels: Column
    lower: Column
    upper: Column
    is_chained: bool = False
    """Whether its rows are the programme's chain, whose cost is linear in their number. The levels then rise."""

    @property
    def places(self) -> Float[Array, " 2*K"]:
        return xp.concatenate([self.lower, self.upper])

    def part(self, mesh: Mesh, w: Float[Array, " 2*K"]) -> Part:
        levels, none = self.levels, xp.full_like(self.levels, np.inf)
        least = xp.where(levels < 1, levels, 1 - default_tolerance() / 2)
        limits = xp.stack([xp.append(-none, least), xp.append(_with_leak(levels), none)])
        if self.is_chained:
            knots = mesh.knot_at(w)
            beside, clear = self._clearances(mesh, knots)
            rows: Any = distribution_rows(mesh.cells, xp.append(knots, beside), xp.hstack([limits, clear]))
            return rows._replace(multipliers=lambda *duals: rows.multipliers(*duals)[: len(w)])
        # Each row is F − level, from the smaller tail. An exact quantile needs one equality, and no second row.
        is_upper, is_exact = (
            xp.tile(levels > 0.5, 2),
            (self.lower == self.upper) & (levels > 0) & (levels < 1),
        )
        tails = xp.where(is_upper, 1 - xp.tile(levels, 2), xp.tile(levels, 2))
        sizes = stop_gradient(positive_or(tails, 1.0))
        forms = mesh.forms_below(w, is_upper) - tails[:, None, None] * mesh.overlaps
        limits = affine_points(limits - xp.tile(levels, 2), 0.0, 1 / sizes)
        exact = xp.stack([xp.append(0 * levels, -none), xp.append(0 * levels, none)])
        factors = xp.where(is_upper, -1, 1) / sizes
        return Part(
            factors[:, None, None] * forms,
            xp.where(xp.tile(is_exact, 2), exact, limits),
            lambda dense, _: dense / sizes,
        )

    def _clearances(self, mesh: Mesh, knots: Int[Array, " 2*K"]) -> tuple[Int[Array, " 2*K"], Limits]:
        """Limits at the next knots outwards, which keep F from staying at a level beyond its cuts.

        The flank of a needle would otherwise take all the mass of its bin, and leave the next quantile
        anywhere in an empty stretch. Without a needle they are left out, since equalities alone are quicker.
        """
        sides, levels = np.repeat([-1, 1], len(self.levels)), xp.tile(self.levels, 2)
        beside = xp.clip(knots + sides, 0, len(mesh.knots) - 1)
        gaps = positive_or(xp.diff(self.levels, prepend=0.0, append=1.0), 1.0).min()
        room = xp.minimum(mesh.cells[1, xp.minimum(knots, beside)], gaps)
        is_used = (mesh.guess.max() > _NEEDLE) & (beside != knots) & (levels > 0) & (levels < 1)
        is_limit = is_used & (sides * OUTWARDS < 0)
        return beside, xp.where(is_limit, levels + sides * _CLEARANCE * stop_gradient(room), unlimited())

    def finding(self, survey: Survey, w: Float[Array, " 2*K"], duals: Float[Array, " 2*K"]) -> Finding:
        levels, leak, (lower, upper) = self.levels, default_tolerance(), w.reshape(2, -1)
        # The smaller tail keeps the relative accuracy of a mass.
        is_upper, (below, above, heights) = levels > 0.5, survey.at(w).reshape(3, 2, -1)
        tails = xp.where(is_upper, 1 - levels, levels)
        excesses = xp.where(is_upper, tails - above, below - tails) * np.array([[1], [-1]], np.int8)
        misses = excesses.max(0) / xp.where(tails > 0, tails + _LEAST_MASS, 1.0)
        # Any point with less than the tolerance beyond it is an end of the support, the stated one too.
        found = modulated.quantile(
            survey.cells, xp.where(tails > 0, tails, leak), is_upper, within_knots=True
        )
        distances = xp.where(tails > 0, _outside(found, lower, upper), 0.0)
        violation = xp.maximum(misses, xp.where(distances > _QUANTILE_ERROR, distances, 0.0)).max(initial=0.0)
        x = survey.scores._inverse(found)
        x = xp.clip(x, xp.where(levels == 1, self.lower, -np.inf), xp.where(levels == 0, self.upper, np.inf))
        return Finding(x, -(duals.reshape(2, -1) * heights).sum(0), violation)


class Bins(NamedTuple):
    """The masses between edges that span the support. They sum to one."""

    edges: Float[Array, " K+1"]
    masses: Column

    @property
    def places(self) -> Float[Array, " K+1"]:
        return self.edges

    def part(self, mesh: Mesh, w: Float[Array, " K+1"]) -> Part:
        knots, is_empty = mesh.knot_at(w), self.masses == 0
        leak = default_tolerance() / 2 / xp.maximum(is_empty.sum(), 1)
        limits = xp.stack([xp.where(is_empty, -np.inf, self.masses), xp.where(is_empty, leak, self.masses)])
        chain = chain_of_bins(mesh.cells, knots, limits)
        return Part(multipliers=lambda _, local: local[knots[1:]], chain=chain)

    def finding(self, survey: Survey, w: Float[Array, " K+1"], duals: Column) -> Finding:
        knots = nearest(survey.base.knots, w)
        # Cell i ends at knot i. The tails belong to the outer bins.
        bins = hats.search(knots[1:-1], np.arange(len(survey.masses)), "left")
        masses = add_at(xp.zeros(len(self.masses)), bins, survey.masses)
        misses = abs(masses - self.masses) / xp.where(self.masses > 0, self.masses + _LEAST_MASS, 1.0)
        return Finding(masses, duals, misses.max())


class Integrals(NamedTuple):
    """least ≤ E[integrand(x)] ≤ most, for each of its rows."""

    integrand: Callable[[Float[Array, " X"]], Float[Array, "M X"]]
    least: Float[Array, " M"]
    most: Float[Array, " M"]
    places: Float[Array, " P"] | Any = ()
    """Where it jumps, or needs mass."""
    are_masses: bool = False
    """A mass is met relative to its distance from 0 or 1, and anything else relative to E|integrand − limit|."""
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
            limits = xp.stack(
                [
                    xp.where(least > 0, limits[0] - leaks, -np.inf),
                    xp.where(most > 0, xp.where(most < 1, limits[1], np.inf), leaks),
                ]
            )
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
        misses = _outside(values, self.least - origins, self.most - origins)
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
        limits = xp.stack([xp.where(least > 0, least, -np.inf), _with_leak(most)])
        return Part(xp.stack([diagonals, 0 * diagonals], 1), limits, lambda dense, _: dense / sizes)

    def finding(self, survey: Survey, w: Column, duals: Column) -> Finding:
        values = survey.at(w)[2] * ((w >= survey.base._support[0]) & (w <= survey.base._support[1]))
        return Finding(
            values, duals, (_outside(values, self.least, self.most) / self._sizes(survey.scores)).max()
        )
