"""Hat functions on given knots as a basis. The weights are the root's heights."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.families.basis import Band, LocalBasis
from rootmix_jax.families.family import PRESSING, Bounds
from rootmix_jax.families.triangular.bump import Bump
from rootmix_jax.kernels import hats
from rootmix_jax.specs.base import Candidate
from rootmix_jax.statement.peak import LogSlope, hat_ratios


class Hats(LocalBasis):
    """bᵢ is 1 at knot i, and falls linearly to 0 at its neighbours."""

    knots: Float[Array, " R"]
    """In the caller's units."""
    places: Float[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    connected: Bool[Array, " R-1"]
    is_pinned: Bool[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    sensitivities: Float[Array, "2"]
    """A factor on dI / d(end) at the outer knots, in the test for `at_reach`. Zero at a support's end."""
    holds_cuts: bool = eqx.field(static=True, default=False)

    def root(self, weights: Float[Array, " R"]) -> TriangularRootMixture:
        return TriangularRootMixture(self.places, weights, self.connected)

    @property
    def _widths(self) -> Float[Array, " R-1"]:
        return jnp.where(self.connected, jnp.diff(self.places), 0.0)

    @property
    def _corners(self) -> Float[Array, "R 3"]:
        """Each hat's feet and peak."""
        z = self.places
        left, right = jnp.where(self.connected, z[:-1], z[1:]), jnp.where(self.connected, z[1:], z[:-1])
        return jnp.stack([jnp.append(z[0], left), z, jnp.append(right, z[-1])], 1)

    def pair_integrals(self) -> tuple[Band, Band]:
        widths = self._widths
        # A cell that rounding has left no width stays stiff, so that r cannot jump there.
        least = jnp.finfo(widths.dtype).eps
        stiffness = self.connected * 4 / jnp.where(widths > 0, widths, least)
        return _band(widths / 3, widths / 6), _band(stiffness, -stiffness)

    def fisher_form(self) -> Band:
        return self.pair_integrals()[1].at[0].set(0.0)

    @property
    def edge_sides(self) -> Float[Array, " R"]:
        return -jnp.diff(jnp.pad(self.connected.astype(self.places.dtype), 1))

    def cell_masses(self) -> Float[Array, "3 R"] | None:
        shared = self.pair_integrals()[0][1]
        return jnp.stack([2 * shared, shared, 2 * shared]) if self.holds_cuts else None

    def monotone_ratios(self, log_slope: LogSlope) -> Float[Array, "3 R"]:
        return hat_ratios(self.places, log_slope)[0]

    def pair_measures(self, measure: Callable[[Candidate], Array]) -> Float[Array, "M 2 R"]:
        corners = jnp.stack([self._corners, self._corners[:, np.array([1, 1, 2])]])
        return self._integrals(
            measure, corners, np.array([[0.0, 1.0], [1.0, -1.0]]), self.pair_integrals()[0]
        )

    def _integrals(
        self, measure: Callable[[Candidate], Array], corners: Float[Array, "B R 3"], shapes: Any, masses: Band
    ) -> Float[Array, "M B R"]:
        """The measure of each `Bump`, times its mass. Those of no mass are measured as the heaviest is."""
        nodes, heaviest = hats.nodes_per_cell(len(self.connected)), corners[0, masses[0].argmax()]
        corners = jnp.where(masses[..., None] > 0, corners, heaviest).reshape(-1, 3)
        shapes = np.repeat(shapes, masses.shape[1], 0).astype(corners.dtype)
        bumps = Bump(corners, jnp.asarray(shapes), nodes)
        values = jax.vmap(lambda bump: measure(Candidate(bump)), out_axes=1)(bumps)
        return values.reshape(len(values), *masses.shape) * masses

    def taper(self) -> Float[Array, " R"]:
        z = self.places
        before = jax.lax.cummax(jnp.where(self.is_pinned, jax.lax.stop_gradient(z), -jnp.inf))
        after = jax.lax.cummin(jnp.where(self.is_pinned, jax.lax.stop_gradient(z), jnp.inf), reverse=True)
        # A root that drops to zero within one cell would start far too rough.
        return jax.lax.stop_gradient(jnp.tanh(2 * (z - before)) * jnp.tanh(2 * (after - z)))

    def restored(self, density: Any, centre: Array, scale: Array) -> Any:
        """Mapping the knots back would round them, and so move the support's ends."""
        return eqx.tree_at(lambda d: d.knots, density.affine(centre, scale), self.knots)

    def bounds(self, weights: Float[Array, " R"]) -> Bounds:
        heights = weights * hats.normalising_factor(hats.cells_of(self.places, weights, self.connected))
        cells, outer = hats.cells_of(self.places, heights, self.connected), np.array([0, -1])
        # Hadamard's formula: moving a zero edge outwards lowers I at the rate 4 r′².
        rates = 4 * ((cells.right - cells.left) / cells.widths)[outer] ** 2
        distances = abs(self.places[outer])
        is_active = self.sensitivities * rates * distances > PRESSING * hats.fisher_information(cells)
        narrowest = jnp.where(cells.is_live, cells.widths, jnp.inf).min(keepdims=True)
        return Bounds(narrowest, distances.max(keepdims=True), jnp.array(False), is_active.any())


def _band(own: Float[Array, " C"], shared: Float[Array, " C"]) -> Band:
    """From what each cell gives to its two knots, and to their pair."""
    return jnp.stack([hats.per_knot(own), jnp.pad(shared, (0, 1))])
