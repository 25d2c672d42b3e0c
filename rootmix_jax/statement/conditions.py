"""What can be stated of a scalar density f, in the caller's units.

Each kind of condition gives its rows on a mesh, and measures the density that comes back. The kinds are in
`masses`, `integrals`, `draws` and `peak`.
"""

import functools
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.regions import modulated
from rootmix_jax.kernels.regions.interval import log_normal_pdf
from rootmix_jax.statement.mesh import Mesh, Points
from rootmix_jax.statement.parts import Part, nearest

Column = Float[Array, " K"]


class Survey:
    """The density that came back, as the conditions measure it."""

    def __init__(self, density: Any, rung: Array | int = 0):
        self.density, self.base, self.scores = density, density.base, density.transform
        self.rung = rung
        """How often the rows for one peak were relaxed."""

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


def distance_outside(values: Array, least: Array, most: Array) -> Array:
    """Zero within the limits."""
    return xp.maximum(xp.maximum(least - values, values - most), 0.0)


def with_leak(most: Array) -> Array:
    """The answer is nowhere zero within its support, so a mass of zero means well within the tolerance."""
    return xp.where(most > 0, most, default_tolerance() / 2)
