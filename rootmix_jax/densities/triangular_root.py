"""The triangular root mixture: the paper's finitely supported components, in root space."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.scalar import ScalarRoot
from rootmix_jax.densities.triangular_base import HatSum
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.promotion import standard_promotion


class TriangularRootMixture(HatSum, ScalarRoot):
    """The scalar density r² / Z, with r a sum of hat functions and Z = ∫ r² (Hanebeck et al., ACC 2024).

    The root runs linearly from knot to knot and is exactly zero outside the support. A positive height at
    an end of the support is a jump, which costs no Fisher information: the integral runs over f > 0.

    Args:
        knots: `(R,)`, not decreasing. A repeated knot cuts the support there, so r may jump across it.
        heights: `(R,)`, the root at each knot, not negative. Their scale does not matter.
        connected: `(R − 1,)`, whether each cell between two knots belongs to the support. By default all do.

    >>> root = TriangularRootMixture([-1, 0, 1], [0, 1, 0])
    >>> round(float(root.fisher_information()), 6), round(float(root.pdf(0)), 6), float(root.pdf(2))
    (12.0, 1.5, 0.0)
    """

    def __init__(self, knots: ArrayLike, heights: ArrayLike, connected: ArrayLike | None = None):
        self._set_fields(knots, heights, connected)

    @property
    @standard_promotion
    def weights(self) -> Float[Array, " R"]:
        """The area under each hat, which is its weight as a triangular density."""
        return self.heights * hats.per_knot(self._live_widths) / 2

    @compiled
    def expand(self) -> TriangularMixture:
        """r² / Z as a mixture of 2R − 1 pieces, since only neighbouring hats overlap."""
        return TriangularMixture(self.knots, self.heights, self.connected)

    def _amplitude(self, x: Array) -> Array:
        return hats.amplitude(self._cells, x)

    @property
    def _log_mass(self) -> Float[Array, ""]:
        return -2 * jnp.log(hats.normalising_factor(self._cells))
