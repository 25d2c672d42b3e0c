"""The Gaussian root mixture: the paper's root space, where roughness is closed-form."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.densities.gaussian_base import GaussianSum, compiled
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.inputs import MAX_COMPONENTS, as_count
from rootmix_jax.kernels import pairs as pair_kernel
from rootmix_jax.kernels.components import log_sum_at, sum_at


def root_count(components: int) -> int:
    """The least R whose expansion, of R(R + 1)/2 components, has at least `components`.

    >>> root_count(6), root_count(7)
    (3, 4)
    """
    return (math.isqrt(8 * as_count(components, "components") - 7) + 1) // 2


class GaussianRootMixture(GaussianSum, Root):
    """The density r² / Z, with r(x) = Σ vᵢ N(x; ρᵢ, Pᵢ) and Z = ∫ r² (Hanebeck, ACC 2024).

    Args:
        weights: `(R,)`, not negative. Their scale does not matter.
        means: `(R,)` for a scalar density, or `(R, D)`.
        covariances: `(R,)` variances for a scalar density; otherwise `(R, D, D)` if full,
            `(R, D)` if diagonal, `(R,)` if spherical.

    >>> root = GaussianRootMixture([1], [0], [2])  # squares to the standard normal
    >>> round(float(root.fisher_information()), 6), round(float(root.expand().variance()), 6)
    (1.0, 1.0)
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike):
        self._set_fields(weights, means, covariances, MAX_COMPONENTS)

    def amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """r(x) itself, not normalised."""
        return self._amplitude(self._as_points(x, "x"))

    def log_amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """log r(x)."""
        return self._log_amplitude(self._as_points(x, "x"))

    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """r(x)² / Z at points of shape `(..., *event_shape)`, at O(R) a point."""
        return self._pdf(self._as_points(x, "x"))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate far into the tails."""
        return self._log_prob(self._as_points(x, "x"))

    @compiled
    def tandem(self) -> Tandem:
        """The mixture, the Fisher information of each axis and log Z, from one pass over the pairs."""
        expansion = pair_kernel.expand(self._components)
        mixture = GaussianMixture._from_components(expansion.mixture, self.event_shape)
        return Tandem(
            mixture, pair_kernel.axis_fisher(expansion).reshape(self.event_shape), expansion.log_mass
        )

    @compiled
    def expand(self) -> GaussianMixture:
        """r² / Z as a mixture of R(R + 1)/2 components, of which the first R are the squares."""
        return GaussianMixture._from_components(
            pair_kernel.expand(self._components).mixture, self.event_shape
        )

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f = 4 ∫ |∇r|² / Z, in closed form."""
        return self.tandem().axis_fisher.sum()

    @compiled
    def fisher_matrix(self) -> Float[Array, "..."]:
        """∫ ∇f ∇fᵀ / f in closed form, a number for a scalar density."""
        return pair_kernel.fisher_matrix(pair_kernel.expand(self._components)).reshape(self.event_shape * 2)

    @compiled
    def _amplitude(self, x: Array) -> Array:
        return self._at_points(sum_at, x)

    @compiled
    def _log_amplitude(self, x: Array) -> Array:
        return self._at_points(log_sum_at, x)

    @compiled
    def _log_prob(self, x: Array) -> Array:
        return 2 * self._log_amplitude(x) - self.tandem().log_mass

    @compiled
    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self._log_prob(x))
