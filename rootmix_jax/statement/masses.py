"""Conditions on the distribution function: at quantiles, and between the edges of bins."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.backend import add_at, greatest, stop_gradient, xp
from rootmix_jax.convex.programme import OUTWARDS, unlimited
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import affine_points, positive_or
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.statement.conditions import Column, Finding, Survey, distance_outside, with_leak
from rootmix_jax.statement.mesh import Mesh
from rootmix_jax.statement.parts import Limits, Part, chain_of_bins, distribution_rows, nearest

_LEAST_MASS = 1e-9
"""Added to a mass that a miss is relative to, so that rounding alone misses none."""
_QUANTILE_ERROR = 1e-3
"""In scores. Beside a stretch with almost no mass, a quantile may be far off although the masses hold."""
_NEEDLE, _CLEARANCE = 2.0, 1e-3
"""A needle has a height h above the first. The second is the least share of the reference that stays beside a
quantile."""


class Cuts(NamedTuple):
    """F(lower) ≤ level ≤ F(upper), for the distribution function F. Its values are the quantiles."""

    levels: Column
    lower: Column
    upper: Column
    is_chained: bool = False
    """Whether its rows are the chain, whose cost is linear in their number. The levels must then rise."""

    @property
    def places(self) -> Float[Array, " 2*K"]:
        return xp.concatenate([self.lower, self.upper])

    def part(self, mesh: Mesh, w: Float[Array, " 2*K"]) -> Part:
        levels, none = self.levels, xp.full_like(self.levels, np.inf)
        least = xp.where(levels < 1, levels, 1 - default_tolerance() / 2)
        limits = xp.stack([xp.append(-none, least), xp.append(with_leak(levels), none)])
        if self.is_chained:
            knots = mesh.knot_at(w)
            beside, clear = self._clearances(mesh, knots)
            rows: Any = distribution_rows(mesh.cells, xp.append(knots, beside), xp.hstack([limits, clear]))
            return rows._replace(multipliers=lambda *duals: rows.multipliers(*duals)[: len(w)])
        return self._dense_rows(mesh, w, limits)

    def _dense_rows(self, mesh: Mesh, w: Float[Array, " 2*K"], limits: Limits) -> Part:
        """Each is F − level, from the smaller tail and relative to it."""
        levels, count = xp.tile(self.levels, 2), len(self.levels)
        is_upper = levels > 0.5
        tails = xp.where(is_upper, 1 - levels, levels)
        sizes = stop_gradient(positive_or(tails, 1.0))
        forms = mesh.forms_below(w, is_upper) - tails[:, None, None] * mesh.overlaps
        forms = (xp.where(is_upper, -1, 1) / sizes)[:, None, None] * forms
        # An exact quantile needs one equality, and its second row has no limits.
        is_exact = xp.tile(self.lower == self.upper, 2) & (tails > 0)
        exact = np.where(np.arange(2 * count) < count, 0.0, unlimited())
        limits = xp.where(is_exact, exact, affine_points(limits - levels, 0.0, 1 / sizes))
        return Part(forms, limits, lambda dense, _: dense / sizes)

    def _clearances(self, mesh: Mesh, knots: Int[Array, " 2*K"]) -> tuple[Int[Array, " 2*K"], Limits]:
        """Limits at the next knots outwards, which keep F from staying at a level beyond its cuts.

        The flank of a needle would otherwise take all the mass of its bin, and leave the next quantile
        anywhere in an empty stretch. Without a needle they are left out, since equalities alone are quicker.
        """
        sides, levels = np.repeat([-1, 1], len(self.levels)), xp.tile(self.levels, 2)
        beside = xp.clip(knots + sides, 0, len(mesh.knots) - 1)
        gaps = positive_or(xp.diff(self.levels, prepend=0.0, append=1.0), 1.0).min()
        room = xp.minimum(mesh.cells[1, xp.minimum(knots, beside)], gaps)
        is_used = (greatest(mesh.guess) > _NEEDLE) & (beside != knots) & (levels > 0) & (levels < 1)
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
        distances = xp.where(tails > 0, distance_outside(found, lower, upper), 0.0)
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
        bins = hats.count_below(knots[1:-1], np.arange(len(survey.masses)))
        masses = add_at(xp.zeros(len(self.masses)), bins, survey.masses)
        misses = abs(masses - self.masses) / xp.where(self.masses > 0, self.masses + _LEAST_MASS, 1.0)
        return Finding(masses, duals, misses.max())
