"""The Gaussian root mixture: the paper's root space, where roughness is closed-form."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.gaussian.base import GaussianSum
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.pair_list import PairList, select_pairs
from rootmix_jax.inputs import MAX_COMPONENTS, as_count
from rootmix_jax.kernels import dense
from rootmix_jax.kernels import pairs as pair_kernel
from rootmix_jax.kernels.components import log_sum_at, sum_at


def root_count(components: int) -> int:
    """The least R whose expansion, of R(R + 1)/2 components, has at least `components`.

    >>> root_count(6), root_count(7)
    (3, 4)
    """
    return (math.isqrt(8 * as_count(components, "components") - 7) + 1) // 2


class GaussianRootMixture(GaussianSum, Root):
    """The density r² / Z, with r(x) = Σ vᵢ N(x; ρᵢ, Pᵢ) and Z = ∫ r² (Hanebeck et al., ACC 2024).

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

    @compiled
    def tandem(self, pairs: PairList | None = None) -> Tandem:
        """The mixture, the Fisher information of each axis and log Z, from one pass over the pairs."""
        expansion = self._expansion(pairs)
        mixture = GaussianMixture._from_components(expansion.mixture, self.event_shape)
        axis_fisher = pair_kernel.axis_fisher(expansion).reshape(self.event_shape)
        return Tandem(mixture, axis_fisher, expansion.log_mass)

    @compiled
    def expand(self, pairs: PairList | None = None) -> GaussianMixture:
        """r² / Z as a mixture, with a component for each of `pairs`, or for all R(R + 1)/2.

        The first R are the squares of the root's components.
        """
        return GaussianMixture._from_components(self._expansion(pairs).mixture, self.event_shape)

    @compiled
    def fisher_information(self, pairs: PairList | None = None) -> Float[Array, ""]:
        """∫ |∇f|² / f = 4 ∫ |∇r|² / Z in closed form, summed over `pairs` or over all pairs."""
        if pairs is None:
            return dense.fisher_information(self._components)
        return pair_kernel.axis_fisher(self._expansion(pairs)).sum()

    @compiled
    def fisher_matrix(self, pairs: PairList | None = None) -> Float[Array, "..."]:
        """∫ ∇f ∇fᵀ / f in closed form, a number for a scalar density."""
        if pairs is None:
            return dense.fisher_matrix(self._components).reshape(self.event_shape * 2)
        return pair_kernel.fisher_matrix(self._expansion(pairs)).reshape(self.event_shape * 2)

    def pairs(
        self, *, threshold: float | None = None, budget: int | None = None, neighbours: int | None = None
    ) -> PairList:
        """The pairs that overlap enough to matter, by one of three rules. Squares are always kept.

        Args:
            threshold: keep the pairs that have at least this weight in the full expansion. The search
                takes near-linear time, and cannot be traced.
            budget: keep the heaviest pairs, this many with the R squares. Works under `jit`.
            neighbours: pair each component with the ones, this many, that it overlaps most, whatever
                their weights. Zero assumes no overlap at all: L = R. Works under `jit`.

        >>> root = GaussianRootMixture([1, 1, 1], [0, 1, 50], [1, 1, 1])
        >>> root.expand(root.pairs(threshold=1e-12)).weights.shape
        (4,)
        """
        if self.weights.ndim > 1:
            raise ValueError("`pairs` needs one root; use `vmap` for a batch")
        return select_pairs(self, threshold, budget, neighbours)

    def hellinger_distance(self, other: "GaussianRootMixture") -> Float[Array, ""]:
        """√(1 − ∫ √(f g)) in closed form: from 0 for equal densities to 1 for disjoint ones."""
        return self._hellinger_distance(self._as_peer(other))

    def _expansion(self, pairs: PairList | None) -> pair_kernel.Expansion:
        if pairs is None:
            return pair_kernel.expand(self._components)
        if not isinstance(pairs, PairList):
            raise TypeError(f"`pairs` must come from `root.pairs(...)`, got {type(pairs).__name__}")
        if pairs.components != len(self.weights) or pairs.first.ndim > 1:
            raise ValueError(
                f"`pairs` must be one list for {len(self.weights)} components, "
                f"got shape {pairs.first.shape} for {pairs.components}"
            )
        return pair_kernel.expand_listed(self._components, pairs.first, pairs.second, pairs.counts)

    @compiled
    def _hellinger_distance(self, other: "GaussianRootMixture") -> Array:
        first, second = self._components, other._components
        log_norms = 0.5 * (pair_kernel.log_inner(first, first) + pair_kernel.log_inner(second, second))
        return pair_kernel.distance_from_square(-jnp.expm1(pair_kernel.log_inner(first, second) - log_norms))

    def _amplitude(self, x: Array) -> Array:
        return self._at_points(sum_at, x)

    def _log_amplitude(self, x: Array) -> Array:
        return self._at_points(log_sum_at, x)

    @property
    def _log_mass(self) -> Float[Array, ""]:
        return dense.log_mass(self._components)
