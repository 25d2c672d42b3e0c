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
from rootmix_jax.kernels import hats
from rootmix_jax.specs.base import Candidate


class Hats(LocalBasis):
    """bᵢ is 1 at knot i, and falls linearly to 0 at its neighbours."""

    knots: Float[Array, " R"]
    """In the caller's units."""
    places: Float[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    connected: Bool[Array, " R-1"]
    is_pinned: Bool[Array, " R"]  # pyright: ignore[reportIncompatibleMethodOverride]
    is_cut: Bool[Array, "2"]
    """Whether the first and the last knot stop short of the support's ends."""

    def root(self, weights: Float[Array, " R"]) -> TriangularRootMixture:
        return TriangularRootMixture(self.places, weights, self.connected)

    def pair_integrals(self) -> tuple[Band, Band]:
        widths = jnp.where(self.connected, jnp.diff(self.places), 0.0)
        # A cell that rounding has left no width stays stiff, so that r cannot jump there.
        least = jnp.finfo(widths.dtype).eps ** 0.5 * widths.max() / len(widths)
        stiffness = self.connected * 4 / jnp.where(widths > 0, widths, least)
        return _band(widths / 3, widths / 6), _band(stiffness, -stiffness)

    def pair_measures(self, measure: Callable[[Candidate], Array]) -> Float[Array, "M 2 R"]:
        """The measure times the mass is a tridiagonal quadratic form, which three products reveal."""

        def form(heights: Array) -> Array:
            tandem = self.root(heights).tandem()
            return measure(Candidate(tandem.mixture)) * jnp.exp(tandem.log_mass)

        index = np.arange(len(self.places))
        # Each hat's neighbours are zero in its own comb, and hold one hat each of the other two.
        combs = (index % 3 == np.arange(3)[:, None]).astype(self.places.dtype)
        products = jax.vmap(jax.jacrev(form), out_axes=1)(jnp.asarray(combs)) / 2
        own, following = ((products * np.roll(combs, b, 0)).sum(1) for b in (0, 1))
        return jnp.stack([own, following * jnp.append(self.connected, False)], 1)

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
        presses = self.is_cut & (rates * distances > PRESSING * hats.fisher_information(cells))
        narrowest = jnp.where(cells.is_live, cells.widths, jnp.inf).min(keepdims=True)
        return Bounds(narrowest, distances.max(keepdims=True), jnp.array(False), presses.any())


def _band(own: Float[Array, " C"], shared: Float[Array, " C"]) -> Band:
    """From what each cell gives to its two knots, and to their pair."""
    return jnp.stack([hats.per_knot(own), jnp.pad(shared, (0, 1))])
