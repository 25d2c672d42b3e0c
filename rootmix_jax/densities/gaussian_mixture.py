"""The Gaussian mixture: the paper's mixture space, where specifications are evaluated."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.densities.base import Mixture, Pieces, PointFunction
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.gaussian.algebra import GaussianAlgebra
from rootmix_jax.densities.gaussian.checks import as_axes, rounding_tolerance
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, as_floats, enforce, is_traced
from rootmix_jax.kernels import mixtures, pairs, reduction, small_matrices
from rootmix_jax.kernels.components import Components, log_sum_at, map_in_blocks, sum_at, weighted_sum
from rootmix_jax.kernels.mixtures import roughness, sampling
from rootmix_jax.kernels.moments import Order, mixture_moments
from rootmix_jax.kernels.quantiles import quantile
from rootmix_jax.kernels.regions.interval import normal_cdf, normal_pdf


class Reduction(NamedTuple):
    """What `GaussianMixture.reduce` returns."""

    mixture: "GaussianMixture"
    distance: Float[Array, ""]
    """The L² distance from the original mixture, relative to that mixture's norm."""


class GaussianMixture(GaussianAlgebra, Mixture):
    """The density f(x) = Σ wᵢ N(x; mᵢ, Cᵢ).

    Args:
        weights: `(L,)`, not negative, summing to one.
        means: `(L,)` for a scalar density, or `(L, D)`.
        covariances: `(L,)` variances for a scalar density; otherwise `(L, D, D)` if full,
            `(L, D)` if diagonal, `(L,)` if spherical.

    >>> mixture = GaussianMixture([0.5, 0.5], [-1, 1], [1, 1])
    >>> float(mixture.variance()), float(mixture.moment(4))
    (2.0, 10.0)
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike):
        self._set_fields(weights, means, covariances, MAX_COMPONENTS * (MAX_COMPONENTS + 1) // 2)
        if not is_traced(weights):
            values = as_floats(weights, "weights")
            total = values.sum()
            enforce([Rule(abs(total - 1) <= rounding_tolerance(values), "`weights` must sum to one", total)])

    @compiled
    def mean(self) -> Float[Array, "*event"]:
        """E[x]."""
        return weighted_sum(self.weights, self.means)

    @compiled
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each axis."""
        centred = mixtures.centred(self._components)
        return weighted_sum(self.weights, centred.variances + centred.means**2).reshape(self.event_shape)

    @compiled
    def covariance(self) -> Float[Array, "..."]:
        """The covariance matrix, or the variance of a scalar density."""
        if not self.event_shape:
            return self.variance()
        weights, offsets, covariances = mixtures.centred(self._components)
        within = Components(weights[0], offsets[0], weighted_sum(weights, covariances)).matrices
        return small_matrices.symmetrize(within + small_matrices.matmul(weights * offsets.T, offsets))

    def marginal(self, axes: int | Sequence[int]) -> "GaussianMixture":
        """The density of some axes: scalar for one number, a vector density for a sequence."""
        chosen = as_axes(axes, self.event_shape)
        return self._marginal(axes=chosen, event_shape=np.shape(axes))

    def project(self, direction: ArrayLike) -> "GaussianMixture":
        """The scalar density of `direction · x`. The direction is not normalised."""
        return self._project(self._as_direction(direction))

    def condition(self, axes: int | Sequence[int], values: ArrayLike) -> "GaussianMixture":
        """The vector density of the other axes, in their order, given `x[axes] = values`.

        Many values, of shape `(..., len(axes))`, or of any shape for one axis, give a batch.
        """
        chosen, values = self._as_conditions(axes, values)
        return self._condition(values, axes=chosen)

    def given(self, axis: int, values: ArrayLike) -> "GaussianMixture":
        """Of two axes: the scalar density of the other, given `x[axis] = values`. Many give a batch."""
        return self._other_given(self, axis, values)

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f by cubature. A root mixture has it in closed form."""
        return roughness.fisher_information(self._components)

    @compiled
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats, by cubature."""
        return roughness.entropy(self._components)

    def entropy_taylor(self, order: int = 2) -> Float[Array, ""]:
        """The entropy with log f expanded about each mean, to order 0 or 2 (Huber et al. 2008)."""
        if as_count(order, "order", least=0) not in (0, 2):
            raise ValueError(f"`order` must be 0 or 2, got {order}")
        return self._entropy_taylor(order=int(order))

    @compiled
    def entropy_bounds(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Lower and upper bounds on the entropy, the upper refined by merges (Huber et al. 2008)."""
        return roughness.entropy_bounds(self._components)

    def curvature(self, axis_weights: ArrayLike | None = None) -> Float[Array, ""]:
        """∫ Σ_ab wₐ w_b (∂ₐ∂_b f)² in closed form: by default ∫ |∇²f|², in the Frobenius norm."""
        weights = self._per_axis(1 if axis_weights is None else axis_weights, "axis_weights")
        if not is_traced(weights):
            is_valid = np.isfinite(weights) & (np.asarray(weights) >= 0)
            enforce([Rule(is_valid, "`axis_weights` must be finite and not negative", weights)])
        return self._curvature(weights)

    def l2_inner(self, other: "GaussianMixture") -> Float[Array, ""]:
        """∫ f g in closed form."""
        return self._l2_inner(self._as_peer(other))

    def l2_distance(self, other: "GaussianMixture") -> Float[Array, ""]:
        """√∫ (f − g)² in closed form. Below √eps times the norm of f it is rounding error."""
        return self._l2_distances(self._as_peer(other))[0]

    def reduce(self, components: int) -> Reduction:
        """At most this many components, from merges that keep mean and covariance, by Runnalls' criterion.

        Each merge takes the pair with the least bound on the Kullback-Leibler divergence that it causes.
        Merged components have full covariances.
        """
        return self._reduce(count=as_count(components, "components"))

    def _as_direction(self, direction: ArrayLike) -> Array:
        direction = self._as_array(direction, "direction")
        if direction.shape != self.event_shape:
            raise ValueError(f"`direction` must have shape {self.event_shape}, got {direction.shape}")
        if not is_traced(direction):
            is_valid = np.isfinite(direction).all() and np.asarray(direction).any()
            enforce([Rule(is_valid, "`direction` must be finite and not zero")])
        return direction

    def _other_given(self, density: Any, axis: int, values: ArrayLike) -> Any:
        """For this density, or one whose base it is."""
        if self.event_shape != (2,):
            raise ValueError("`given` needs a density of two axes; use `condition` and then `marginal`")
        return density.condition([axis], self._as_array(values, "values")[..., None]).marginal(0)

    def _as_conditions(self, axes: Any, values: Any) -> tuple[tuple[int, ...], Array]:
        """The values get a last axis, with an entry for each of the axes."""
        chosen, values = as_axes(axes, self.event_shape), self._as_array(values, "values")
        if len(chosen) == self.event_shape[0]:
            raise ValueError("`axes` must leave at least one axis free")
        if not values.ndim or (not np.ndim(axes) and values.shape != (1,)):
            values = values[..., None]
        if values.shape[-1] != len(chosen):
            raise ValueError(f"`values` must hold one number for each of `axes`, got shape {values.shape}")
        if not is_traced(values):
            enforce([Rule(np.isfinite(values), "`values` must be finite", values)])
        return chosen, values

    def _pdf(self, x: Array) -> Array:
        return self._at_points(sum_at, x)

    def _log_prob(self, x: Array) -> Array:
        return self._at_points(log_sum_at, x)

    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Array:
        return mixture_moments(mixtures.centred(self._components) if central else self._components, orders)

    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        return mixtures.expectation(
            self._components, lambda x: fn(x.reshape(self.event_shape)), refined, cost
        )

    @property
    def _gaussians(self) -> tuple[Array, Array, Array]:
        return self.weights, self.means, self.covariances

    def _pieces(self) -> Pieces:
        dimension = math.prod(self.event_shape)
        matrices = self.with_full_covariances().covariances.reshape(-1, dimension, dimension)
        precisions = (small_matrices.whitening(matrices)[0] ** 2).sum(-2)
        # diag(1 / (D C⁻¹ₐₐ)) lies below C however C is tilted.
        thinnest = (dimension * precisions) ** -0.5
        stds = jnp.sqrt(small_matrices.diagonal(matrices))
        return Pieces(self.means.reshape(-1, dimension), self.weights, stds, thinnest)

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.batch_shape:
            keys = jax.random.split(key, len(self.weights))
            return jax.vmap(lambda one, key: one._draws(key, shape))(self, keys)
        return sampling.sample(self._components, key, math.prod(shape)).reshape(shape + self.event_shape)

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return self._box_masses(lower, upper, outside=False)

    def _mass_outside(self, lower: Array, upper: Array) -> Array:
        return self._box_masses(lower, upper, outside=True)

    def _box_masses(self, lower: Array, upper: Array, *, outside: bool) -> Array:
        shape = jnp.broadcast_shapes(lower.shape, upper.shape, self.event_shape)
        lower, upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        return self._at_points(
            lambda c, low: mixtures.box_masses(c, low, upper.reshape(low.shape), outside), lower
        )

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return self._at_points(lambda components, points: mixtures.tail_masses(components, points, above), x)

    def _tail_and_pdf(self, x: Float[Array, " P"], is_upper: Array) -> tuple[Array, Array]:
        stds = jnp.sqrt(self.covariances)
        z = (x[:, None] - self.means) / stds
        tails = normal_cdf(jnp.where(is_upper[:, None], -z, z))
        return tails @ self.weights, normal_pdf(z) @ (self.weights / stds)

    def _quantile(self, p: Array) -> Array:
        dtype = jnp.result_type(p, self.means)
        fields = [field.astype(dtype) for field in (self.weights, self.means, jnp.sqrt(self.covariances))]
        levels = p.astype(dtype).ravel()
        return map_in_blocks(lambda level: quantile(*fields, p=level), levels, len(self.weights)).reshape(
            p.shape
        )

    def _upper_quantile(self, q: Array) -> Array:
        return -self._affine(jnp.zeros((), self.means.dtype), -jnp.ones((), self.means.dtype))._quantile(q)

    @property
    def _cuts(self) -> int:
        return super()._cuts + 2 * min(len(self.weights), 40)

    @property
    def _peaks(self) -> tuple[Array, Array]:
        stds = jnp.sqrt(self.covariances)
        tallest = jax.lax.top_k(self.weights / stds, min(len(stds), 32))[1]
        return (self.means - stds)[tallest], (self.means + stds)[tallest]

    @compiled
    def _marginal(self, *, axes: tuple[int, ...], event_shape: tuple[int, ...]) -> "GaussianMixture":
        return self._from_components(mixtures.marginal(self._components, axes), event_shape)

    @compiled
    def _project(self, direction: Array) -> "GaussianMixture":
        weights, means, covariances = components = self._components
        spread = (covariances * direction).sum(-1) if components.is_full else covariances * direction
        return GaussianMixture(weights, (means * direction).sum(-1), (spread * direction).sum(-1))

    @compiled
    def _condition(self, values: Array, *, axes: tuple[int, ...]) -> "GaussianMixture":
        if values.ndim > 1:
            return jax.vmap(lambda own: self._condition(own, axes=axes))(values)
        components = mixtures.conditional(self._components, axes, values.ravel())
        return self._from_components(components, (components.dimension,))

    @compiled
    def _curvature(self, axis_weights: Array) -> Array:
        return roughness.curvature(self._components, axis_weights)

    @compiled
    def _l2_inner(self, other: "GaussianMixture") -> Array:
        return jnp.exp(pairs.log_inner(self._components, other._components))

    @compiled
    def _l2_distances(self, other: "GaussianMixture") -> tuple[Array, Array]:
        return pairs.l2_distances(self._components, other._components)

    @compiled
    def _entropy_taylor(self, *, order: int) -> Array:
        return roughness.entropy_taylor(self._components, order)

    @compiled
    def _reduce(self, *, count: int) -> Reduction:
        if count >= len(self.weights):
            return Reduction(self, jnp.zeros((), self.weights.dtype))
        reduced = self._from_components(reduction.merged_to(self._components, count), self.event_shape)
        return Reduction(reduced, self._l2_distances(reduced)[1])
