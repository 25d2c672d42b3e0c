"""The Gaussian mixture: the paper's mixture space, where specifications are evaluated."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.gaussian_base import GaussianSum, compiled, over_batch
from rootmix_jax.densities.gaussian_checks import as_axes, as_orders, check_bounds, rounding_tolerance
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, as_floats, enforce, is_traced
from rootmix_jax.kernels import mixtures, pairs, reduction, roughness, small_matrices
from rootmix_jax.kernels.components import Components, log_sum_at, map_in_blocks, sum_at, weighted_sum
from rootmix_jax.kernels.moments import Order, mixture_moments
from rootmix_jax.kernels.quantiles import quantile


class Reduction(NamedTuple):
    """What `GaussianMixture.reduce` returns."""

    mixture: "GaussianMixture"
    distance: Float[Array, ""]
    """The L² distance from the original mixture, relative to that mixture's norm."""


class GaussianMixture(GaussianSum, Mixture):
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

    def pdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The density at points of shape `(..., *event_shape)`."""
        return self._pdf(self._as_points(x, "x"))

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate far into the tails."""
        return self._log_prob(self._as_points(x, "x"))

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws, of shape `(*shape, *event_shape)`."""
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        sizes = tuple(as_count(size, "shape", least=0) for size in sizes)
        return _sample(self, key, sizes)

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

    def moment(self, order: Any, central: bool = False) -> Float[Array, "..."]:
        """E[∏ xₐ^orderₐ], or the same about the mean.

        `order` holds whole numbers, has shape `(..., *event_shape)` and cannot be traced.
        """
        rows, shape = as_orders(order, self.event_shape)
        return self._moment(orders=rows, shape=shape, central=bool(central))

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """The mass of intervals or boxes. Bounds broadcast to `(..., *event_shape)` and may be infinite."""
        return self._box_masses(*self._as_bounds(lower, upper), outside=False)

    def probability_outside(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """One minus `probability`, keeping its relative accuracy when it is small."""
        return self._box_masses(*self._as_bounds(lower, upper), outside=True)

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass below `x`, for a scalar density."""
        self._require_scalar("cdf")
        return self._tail_masses(self._as_points(x, "x"), above=False)

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass above `x`, for a scalar density."""
        self._require_scalar("sf")
        return self._tail_masses(self._as_points(x, "x"), above=True)

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """The inverse of `cdf`, differentiable in `p` and in the mixture."""
        self._require_scalar("quantile")
        p = self._as_array(p, "p")
        if not is_traced(p):
            enforce([Rule((np.asarray(p) >= 0) & (np.asarray(p) <= 1), "`p` must lie in [0, 1]", p)])
        return self._quantile(p)

    def expectation(self, fn: Callable[[Array], Array], *, refined: bool = False) -> Float[Array, "..."]:
        """E[fn(x)] by deterministic cubature on each component, for a smooth JAX function of one point."""
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of one point, got {fn!r:.80}")

        def at_point(point: Array) -> Array:
            return jnp.asarray(fn(point.reshape(self.event_shape)))

        return over_batch(lambda one: mixtures.expectation(one._components, at_point, refined), self)

    def marginal(self, axes: int | Sequence[int]) -> "GaussianMixture":
        """The density of some axes: scalar for one number, a vector density for a sequence."""
        chosen = as_axes(axes, self.event_shape)
        return self._marginal(axes=chosen, event_shape=np.shape(axes))

    def project(self, direction: ArrayLike) -> "GaussianMixture":
        """The scalar density of `direction · x`. The direction is not normalised."""
        direction = self._as_array(direction, "direction")
        if direction.shape != self.event_shape:
            raise ValueError(f"`direction` must have shape {self.event_shape}, got {direction.shape}")
        if not is_traced(direction):
            is_valid = np.isfinite(direction).all() and np.asarray(direction).any()
            enforce([Rule(is_valid, "`direction` must be finite and not zero")])
        return self._project(direction)

    def condition(self, axes: int | Sequence[int], values: ArrayLike) -> "GaussianMixture":
        """The vector density of the other axes, in their order, given `x[axes] = values`."""
        chosen, values = as_axes(axes, self.event_shape), self._as_array(values, "values")
        if len(chosen) == self.event_shape[0]:
            raise ValueError("`axes` must leave at least one axis free")
        if values.ndim > 1 or values.size != len(chosen):
            raise ValueError(f"`values` must hold one number for each of `axes`, got shape {values.shape}")
        if not is_traced(values):
            enforce([Rule(np.isfinite(values), "`values` must be finite", values)])
        return self._condition(values, axes=chosen)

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

    def _require_scalar(self, method: str) -> None:
        if self.event_shape:
            raise ValueError(f"`{method}` needs a scalar density; take `marginal(axis)` or `project` first")

    def _as_bounds(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        bounds = self._as_array(lower, "lower"), self._as_array(upper, "upper")
        check_bounds(*bounds, self.event_shape)
        return bounds

    @compiled
    def _pdf(self, x: Array) -> Array:
        return self._at_points(sum_at, x)

    @compiled
    def _log_prob(self, x: Array) -> Array:
        return self._at_points(log_sum_at, x)

    @compiled
    def _moment(self, *, orders: tuple[Order, ...], shape: tuple[int, ...], central: bool) -> Array:
        components = mixtures.centred(self._components) if central else self._components
        return mixture_moments(components, orders).reshape(shape)

    @compiled
    def _box_masses(self, lower: Array, upper: Array, *, outside: bool) -> Array:
        shape = jnp.broadcast_shapes(lower.shape, upper.shape, self.event_shape)
        lower, upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        return self._at_points(
            lambda c, low: mixtures.box_masses(c, low, upper.reshape(low.shape), outside), lower
        )

    @compiled
    def _tail_masses(self, x: Array, *, above: bool) -> Array:
        return self._at_points(lambda components, points: mixtures.tail_masses(components, points, above), x)

    @compiled
    def _quantile(self, p: Array) -> Array:
        dtype = jnp.result_type(p, self.means)
        fields = [field.astype(dtype) for field in (self.weights, self.means, jnp.sqrt(self.covariances))]
        levels = p.astype(dtype).ravel()
        return map_in_blocks(lambda level: quantile(*fields, p=level), levels, len(self.weights)).reshape(
            p.shape
        )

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


@functools.partial(jax.jit, static_argnames="shape")
def _sample(mixture: GaussianMixture, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Unlike `compiled` methods, this gives each density of a batch its own key."""
    if mixture.weights.ndim > 1:
        keys = jax.random.split(key, len(mixture.weights))
        return jax.vmap(lambda one, key: _sample(one, key, shape))(mixture, keys)
    return mixtures.sample(mixture._components, key, math.prod(shape)).reshape(shape + mixture.event_shape)
