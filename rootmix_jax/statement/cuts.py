"""A condition on quantiles."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import greatest, stop_gradient, xp
from rootmix_jax.convex.programme import OUTWARDS, unlimited
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.statement.conditions import Column, Finding, Integrator, Linear, Mesh, distance_outside
from rootmix_jax.statement.parts import Limits, Part, distribution_rows, nearest
from rootmix_jax.statement.survey import Survey

LEAST_MASS = 1e-9
"""Added to a mass that a miss is relative to, so that rounding alone misses none."""
_NEEDLE, _CLEARANCE = 2.0, 1e-3
"""A needle has a height h above the first. The second is the least share of the reference that stays beside a
quantile."""


class Cuts(Linear):
    """F(lower) ≤ level ≤ F(upper), for the distribution function F. Its values are the quantiles.

    Its measures are the smaller tails at `lower` and then at `upper`. Where the two are equal, the first is
    an equality and the second has no limits.
    """

    levels: Column
    lower: Column
    upper: Column
    is_exact: bool = eqx.field(static=True, default=False)
    """Whether they are known to be equal throughout, so that the second half is left out."""

    @property
    def chain_saving(self) -> float:
        return len(self.levels)

    @property
    def places(self) -> Float[Array, " 2*K"]:
        return xp.concatenate([self.lower, self.upper])

    @property
    def _is_upper(self) -> Bool[Array, " M"]:
        return xp.tile(self.levels > 0.5, 1 if self.is_exact else 2)

    def measure(self, on: Integrator, transform: Any, w: Float[Array, " 2*K"]) -> Array:
        return on.probability_beyond(w[: len(self._is_upper)], self._is_upper)

    @property
    def limits(self) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
        is_upper, is_tight = self.levels > 0.5, self.lower == self.upper
        tails = xp.where(is_upper, 1 - self.levels, self.levels)
        stated = xp.stack([self.levels, self.lower, self.upper])
        is_new = ~xp.pad((stated[:, 1:] == stated[:, :-1]).all(0), (1, 0))  # Padding repeats an entry.
        has_floor = is_new & xp.stack([is_upper | is_tight, ~is_upper & ~is_tight])
        has_ceiling = is_new & xp.stack([~is_upper | is_tight, is_upper & ~is_tight])
        least, most = xp.where(has_floor, tails, 0.0), xp.where(has_ceiling, tails, np.inf)
        return (least[0], most[0]) if self.is_exact else (least.ravel(), most.ravel())

    def part(self, mesh: Mesh, w: Float[Array, " 2*K"]) -> Part:
        rows: Any = super().part(mesh, w)

        def multipliers(*duals: Array) -> Float[Array, " 2*K"]:
            on_levels = xp.where(self._is_upper, -1, 1) * rows.multipliers(*duals)
            return xp.pad(on_levels, (0, len(w) - len(on_levels)))

        return rows._replace(multipliers=multipliers)

    def chained(self, mesh: Mesh, w: Float[Array, " 2*K"]) -> Part:
        levels, none, leak = self.levels, xp.full_like(self.levels, np.inf), mesh.tol / 2
        least, most = xp.where(levels < 1, levels, 1 - leak), xp.where(levels > 0, levels, leak)
        limits = xp.stack([xp.append(-none, least), xp.append(most, none)])
        knots, cells = nearest(mesh.basis.places, w), mesh.basis.cell_masses
        if not mesh.basis.is_relative:
            return distribution_rows(cells, knots, limits)
        beside, clear = self._clearances(mesh, knots)
        rows: Any = distribution_rows(cells, xp.append(knots, beside), xp.hstack([limits, clear]))
        return rows._replace(multipliers=lambda *duals: rows.multipliers(*duals)[: len(w)])

    def _clearances(self, mesh: Mesh, knots: Int[Array, " 2*K"]) -> tuple[Int[Array, " 2*K"], Limits]:
        """Limits at the next knots outwards, which keep F from staying at a level beyond its cuts.

        The flank of a needle would otherwise take all the mass of its bin, and leave the next quantile
        anywhere in an empty stretch. Without a needle they are left out, since equalities alone are quicker.
        """
        sides, levels = np.repeat([-1, 1], len(self.levels)), xp.tile(self.levels, 2)
        beside = xp.clip(knots + sides, 0, len(mesh.guess) - 1)
        every = xp.append(self.levels, np.arange(2, dtype=np.int8))
        gaps = positive_or(every[:, None] - every, 1.0)
        room = xp.minimum(mesh.basis.cell_masses[1, xp.minimum(knots, beside)], gaps.min())
        is_used = (greatest(mesh.guess) > _NEEDLE) & (beside != knots) & (levels > 0) & (levels < 1)
        is_limit = is_used & (sides * OUTWARDS < 0)
        return beside, xp.where(is_limit, levels + sides * _CLEARANCE * stop_gradient(room), unlimited())

    def _found(self, survey: Survey, w: Float[Array, " 2*K"]) -> tuple[Column, Column]:
        """The quantiles, as w and as x."""
        levels, is_upper = self.levels, self.levels > 0.5
        tails = xp.where(is_upper, 1 - levels, levels)
        # Any point with less than the tolerance beyond it is an end of the support, the stated one too.
        tails = xp.where(tails > 0, tails, default_tolerance())
        w = survey.point_beyond(tails, is_upper, w[: len(levels)])
        first, last = xp.where(levels == 1, self.lower, -np.inf), xp.where(levels == 0, self.upper, np.inf)
        return w, xp.clip(survey.transform._inverse(w), first, last)

    def values(self, survey: Survey, w: Float[Array, " 2*K"]) -> Column:
        return self._found(survey, w)[1]

    def finding(self, survey: Survey, w: Float[Array, " 2*K"], duals: Float[Array, " 2*K"]) -> Finding:
        levels, count, is_upper = self.levels, len(self._is_upper), self.levels > 0.5
        tails = xp.where(is_upper, 1 - levels, levels)
        masses, heights = survey.tails(w[:count], self._is_upper).reshape(2, -1, len(levels))
        excesses = xp.where(is_upper, tails - masses, masses - tails) * np.array([[1], [-1]], np.int8)
        misses = excesses.max(0) / xp.where(tails > 0, tails + LEAST_MASS, 1.0)
        found, x = self._found(survey, w)
        # Beside a stretch with almost no mass, a quantile may be far off although the masses hold.
        distances = xp.where(tails > 0, distance_outside(found, *w.reshape(2, -1)), 0.0)
        violation = xp.maximum(misses, xp.where(distances > survey.quantile_error, distances, 0.0))
        return Finding(x, -(duals.reshape(2, -1) * heights).sum(0), violation.max(initial=0.0))
