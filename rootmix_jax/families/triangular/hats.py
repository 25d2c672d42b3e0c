"""Hat functions on given knots as a basis, under a weight. The basis's weights are the root's heights."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import greatest, stop_gradient, summed, xp
from rootmix_jax.convex.programme import OUTWARDS
from rootmix_jax.densities.base import Tandem
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.families.basis import Band, LocalBasis
from rootmix_jax.families.family import PRESSING, Bounds
from rootmix_jax.inputs import assemble, epsilon, replaced
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.regions import cells
from rootmix_jax.statement.parts import nearest
from rootmix_jax.statement.peak import LogSlope, hat_ratios


class Hats(LocalBasis):
    """bᵢ = √weight · hatᵢ, where hatᵢ is 1 at knot i and falls linearly to 0 at its neighbours.

    Here the weight is 1. `ModulatedHats` have another.
    """

    knots: Float[Array, " R"]
    """In the caller's units."""
    places: Float[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    connected: Bool[Array, " R-1"]
    is_pinned: Bool[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    zeros: Float[Array, " Z"]
    """The places at which the root must fall to zero. Any may be infinite."""
    sensitivities: Float[Array, "2"]
    """A factor on dI / d(end) at the outer knots, in the test for `at_reach`. Zero at a support's end."""
    holds_cuts: bool = eqx.field(static=True)  # pyright: ignore[reportIncompatibleMethodOverride]

    def _weight(self, z: Array) -> Array | float:
        return 1.0

    @property
    def _tails(self) -> Float[Array, "2"]:
        """The widths of two more cells past the outer knots, on which the outer hats stay 1."""
        return xp.zeros(2)

    @property
    def _nodes(self) -> int:
        """Of the rule on each cell."""
        return hats.nodes_per_cell(len(self.connected))

    def _products(self, t: Array) -> Float[Array, "3 ..."]:
        """Those of a cell's two hats, a share t of the way across it."""
        return xp.stack([(1 - t) ** 2, t * (1 - t), t**2])

    @property
    def widths(self) -> Float[Array, " R-1"]:
        return xp.where(self.connected, xp.diff(self.places), 0.0)

    @property
    def cell_masses(self) -> Float[Array, "3 R"]:
        return xp.pad(self.widths / 6, (0, 1)) * np.array([[2], [1], [2]], np.int8)

    @property
    def overlaps(self) -> Band:
        return hats.band_of(self.cell_masses)

    def fisher_form(self) -> Band:
        # A cell that rounding has left no width stays stiff, so that r cannot jump there.
        couplings = xp.pad(-4 * self.connected / xp.where(self.widths > 0, self.widths, epsilon()), (0, 1))
        return xp.stack([0 * couplings, couplings])

    def pair_integrals(self) -> tuple[Band, Band]:
        couplings = self.fisher_form()[1]
        return self.overlaps, xp.stack([-hats.per_knot(couplings[:-1]), couplings])

    def probability(self, lower: Array, upper: Array) -> Float[Array, "2 R M"]:
        if not self.holds_cuts:
            return self.expectation_between(xp.ones_like, lower, upper)
        first, last = nearest(self.places, xp.stack([lower, upper]))[..., None, None]
        index = np.arange(len(self.places))
        return xp.moveaxis(hats.band_of(((index >= first) & (index < last)) * self.cell_masses), 0, -1)

    def pdf(self, w: Array) -> Float[Array, "2 R M"]:
        ones = xp.ones_like(self.places)
        index, cell, inside = hats.locate(hats.cells_of(self.places, ones, self.connected), w)
        products = self._products((inside - cell.starts) / cell.widths) * self._weight(inside) * (inside == w)
        is_own = index[:, None, None] == np.arange(len(ones))
        return xp.moveaxis(hats.band_of(is_own * products.T[..., None]), 0, -1)

    def _integrals(self, fn: Callable[[Array], Array], *ends: Array) -> Float[Array, "2 R M"]:
        z, tails = self.places, self._tails
        breaks = xp.concatenate([z[:1] - tails[0], z, z[-1:] + tails[1]])
        nodes, weights = cells.rule(breaks, self._nodes, *ends)
        widths = xp.concatenate([tails[:1], self.widths, tails[1:]])[:, None]
        t = (nodes - breaks[:-1, None]) / xp.where(widths > 0, widths, 1.0)
        is_outer = np.isin(np.arange(len(widths)), [0, len(z)])[:, None]
        t = xp.where(is_outer, np.eye(len(widths), 1, dtype=t.dtype), t)
        # A function need not be defined outside the support, so dead cells borrow a point within it.
        widest = self.widths.argmax()
        values = fn(xp.where(widths > 0, nodes, z[widest] / 2 + z[widest + 1] / 2))
        terms = values * xp.where(widths > 0, weights * self._weight(nodes), 0.0)
        own, shared, following = ((terms * product).sum(-1) for product in self._products(t))
        return xp.moveaxis(xp.stack([own[:, 1:] + following[:, :-1], shared[:, 1:]], 1), 0, -1)

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 R"]:
        return hat_ratios(self.places, log_slope)[0]

    @property
    def edge_sides(self) -> Float[Array, " R"]:
        return -xp.diff(xp.pad(self.connected.astype(self.places.dtype), 1))

    def root(self, weights: Float[Array, " R"]) -> TriangularRootMixture:
        return TriangularRootMixture(self.places, weights, self.connected)

    def taper(self) -> Float[Array, " R"]:
        # A root that drops to zero within one cell would start far too rough.
        offsets = stop_gradient(OUTWARDS[..., None] * (self.zeros - self.places[:, None]))
        return xp.tanh(2 * xp.where(offsets >= 0, offsets, np.inf).min(2, initial=np.inf)).prod(0)

    def mass(self, weights: Float[Array, " R"]) -> Float[Array, ""]:
        own, shared = self.overlaps
        return summed(weights * (own * weights + 2 * shared * xp.pad(weights[1:], (0, 1))))

    def tandem(self, root: Any) -> Tandem:
        mass = self.mass(root.heights)
        heights = root.heights / xp.sqrt(mass)
        mixture = assemble(TriangularMixture, vars(root) | {"heights": heights})
        return Tandem(mixture, summed(self._roughnesses(heights)), xp.log(mass))

    def _roughnesses(self, heights: Float[Array, " R"]) -> Float[Array, " R-1"]:
        """4 ∫ r′² over each cell."""
        return xp.where(self.widths > 0, 4 * xp.diff(heights) ** 2 / positive_or(self.widths, 1.0), 0.0)

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        """Mapping the knots back would round them, and so move the support's ends."""
        factor = scale**-0.5 if isinstance(density, TriangularMixture) else 1.0
        return replaced(density, knots=self.knots, heights=factor * density.heights)

    def bounds(self, weights: Float[Array, " R"]) -> Bounds:
        roughnesses, outer = self._roughnesses(weights), np.array([0, -1])
        widths = positive_or(self.widths, np.inf)
        # Hadamard's formula: moving a zero edge outwards lowers I at the rate 4 r′².
        rates, distances = (roughnesses / widths)[outer], abs(self.places[outer])
        is_active = self.sensitivities * rates * distances > PRESSING * summed(roughnesses)
        return Bounds(-greatest(-widths), distances.max(), xp.array(False), is_active.any())
