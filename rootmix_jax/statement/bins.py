"""Conditions on the masses in adjoining bins."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import add_at, xp
from rootmix_jax.convex.programme import unlimited
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import hats
from rootmix_jax.statement.conditions import Column, Condition, Finding, Integrator, Linear, Mesh, Places
from rootmix_jax.statement.cuts import LEAST_MASS
from rootmix_jax.statement.parts import Part, chain_of_bins, nearest
from rootmix_jax.statement.survey import Survey


class Bins(Linear):
    """Limits on the mass of each bin, and last on the mass outside them all.

    An empty bin may hold a small leak, which masses that sum to one would forbid. So the empty ones share one
    leak, and the others are stated as mass / (1 − leak), in the linear form mass + least · leak.
    """

    corners: Places
    """The edges. For a table, the lower corner of each bin and then the upper corner of each."""
    least: Float[Array, " K+1"]
    most: Float[Array, " K+1"]

    @property
    def chain_saving(self) -> float:
        return len(self.least)

    @property
    def places(self) -> Places:
        return self.corners

    @property
    def limits(self) -> tuple[Float[Array, " K+1"], Float[Array, " K+1"]]:
        return self.least, self.most

    def _bounds(self, w: Places) -> tuple[Array, Array]:
        count = len(self.least) - 1
        return w[:count], w[-count:]

    def measure(self, on: Integrator, transform: Any, w: Places) -> Float[Array, "... K+1"]:
        (lower, upper), is_empty = self._bounds(w), self.most == 0
        outside = on.probability_outside(lower[:1], upper[-1:])
        if isinstance(on, Survey) and on.is_final:
            # A free edge and the outer edge of the bins differ by rounding.
            outside = outside - is_empty[-1] * 32 * epsilon()
        masses = xp.concatenate([on.probability(lower, upper), outside], -1)
        masses = xp.where(masses < 0, 0.0, masses)  # as rounding can leave a bin of no width
        leak = xp.where(is_empty, masses, 0.0).sum(-1, keepdims=True)
        return xp.where(is_empty, leak, masses + self.least * leak)

    def chained(self, mesh: Mesh, w: Float[Array, " K+1"]) -> Part:
        knots, is_empty = nearest(mesh.basis.places, w), self.most == 0
        own = xp.where(is_empty, unlimited(), self.bounds(mesh.transform, mesh.tol)[0])
        chain, has_cells = chain_of_bins(mesh.basis.cell_masses, knots, own[:, :-1]), knots[1:] > knots[:-1]
        # Three dense rows: the mass that does not leak, that outside the bins, and the leak.
        entries = (hats.search(knots, np.arange(len(mesh.guess)), "right") - 1) % len(knots)
        groups = xp.stack([~is_empty[entries], entries == len(knots) - 1, is_empty[entries]])
        # Exact bins with nothing outside fix the total, and a redundant row would make the system singular.
        is_fixed = is_empty[-1] & ((own[0] == own[1]) | (own[1] == np.inf)).all()
        total = xp.where(is_fixed, unlimited()[:, 0], 1.0)
        leak = xp.stack([-np.inf, xp.where(is_empty.any(), mesh.tol / 2, np.inf)])

        def multipliers(dense: Array, local: Array) -> Array:
            return xp.append(has_cells * local[knots[1:]], dense[1])

        forms = xp.stack([chain.form(group) for group in groups])
        return Part(forms, xp.stack([total, own[:, -1], leak], 1), multipliers, chain)

    def values(self, survey: Survey, w: Places) -> Column:
        return survey.probability(*self._bounds(w))

    def finding(self, survey: Survey, w: Places, duals: Float[Array, " K+1"]) -> Finding:
        violation = self.relative_miss(survey, self.measure(survey, survey.transform, w))
        return Finding(self.values(survey, w), xp.where(self.most > 0, duals, 0.0)[:-1], violation)


class Shares(Condition):
    """The exact masses between edges that span the support, with a knot on each. It needs no dense row."""

    edges: Float[Array, " K+1"]
    masses: Column

    @property
    def chain_saving(self) -> float:
        return np.inf  # It has no other form.

    @property
    def places(self) -> Float[Array, " K+1"]:
        return self.edges

    def part(self, mesh: Mesh, w: Float[Array, " K+1"]) -> Part:
        knots, is_empty = nearest(mesh.basis.places, w), self.masses == 0
        leak = mesh.tol / 2 / xp.maximum(is_empty.sum(), 1)
        limits = xp.stack([xp.where(is_empty, -np.inf, self.masses), xp.where(is_empty, leak, self.masses)])
        chain = chain_of_bins(mesh.basis.cell_masses, knots, limits)
        return Part(multipliers=lambda _, local: local[knots[1:]], chain=chain)

    def finding(self, survey: Any, w: Float[Array, " K+1"], duals: Column) -> Finding:
        knots = nearest(survey.base.knots, w)
        # Cell i ends at knot i. The tails belong to the outer bins.
        bins = hats.count_below(knots[1:-1], np.arange(len(survey.masses)))
        masses = add_at(xp.zeros(len(self.masses)), bins, survey.masses)
        misses = abs(masses - self.masses) / xp.where(self.masses > 0, self.masses + LEAST_MASS, 1.0)
        return Finding(masses, duals, misses.max())
