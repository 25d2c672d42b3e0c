"""The way back from a Gaussian mixture to a root."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import Attempt
from rootmix_jax.families.gaussian.starts import drawn, draws_for, either, replenished, survivors
from rootmix_jax.inputs import as_count
from rootmix_jax.kernels import pairs, projection, reduction, small_matrices
from rootmix_jax.kernels.components import Components, log_of_weights
from rootmix_jax.kernels.per_device import per_device
from rootmix_jax.kernels.projection import LEAST_LOG_AMPLITUDE, FactoredComponents

MAX_ROOT_COMPONENTS = 64
"""A step costs O(R⁴): every pair of components against every other pair."""
MAX_PARAMETERS = 1000
"""Each step also factorises a dense matrix of this size."""


class NearestRoot(NamedTuple):
    """What `to_root` returns."""

    root: GaussianRootMixture
    distance: Float[Array, ""]
    """The L² distance of the root's density from the mixture, relative to the mixture's norm."""


def to_root(mixture: GaussianMixture, components: int, *, starts: int = 12) -> NearestRoot:
    """The root of this many components whose square is nearest to a Gaussian mixture in L².

    An exact root need not exist, so look at `distance`. It is the best of several local minima. The first
    start assumes that the mixture's components do not overlap, and the search ends early at an exact fit.

    Works under `jit` and `vmap`. `distance` is differentiable in the mixture; the root's derivatives are NaN.

    Args:
        mixture: the density to match.
        components: R, at most 64. A step costs O(R⁴).
        starts: the most starts to compare.

    >>> root = GaussianRootMixture([1, 2], [-1, 1], [1, 2])
    >>> bool(to_root(root.expand(), 2).distance < 1e-3)
    True
    """
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(
            "`mixture` must be a GaussianMixture, such as `to_gaussian_mixture` makes of any density, got "
            f"{type(mixture).__name__}"
        )
    if mixture.weights.ndim > 1:
        raise ValueError("`mixture` must be one density; use `vmap` for a batch")
    components = as_count(components, "components", limit=MAX_ROOT_COMPONENTS)
    dimension = math.prod(mixture.event_shape)
    if (size := components * projection.parameter_count(dimension)) > MAX_PARAMETERS:
        raise ValueError(
            f"`components` = {components} in {dimension} dimensions makes {size} parameters, above the limit "
            f"of {MAX_PARAMETERS}"
        )
    return _to_root(mixture, np.int32(as_count(starts, "starts", limit=10**6)), components)


@functools.partial(jax.jit, static_argnums=2)
def _to_root(mixture: GaussianMixture, starts: Int[Array, ""], count: int) -> NearestRoot:
    with jax.default_matmul_precision("highest"):
        fixed = jax.lax.stop_gradient(mixture)
        centre, scale = fixed.mean(), jnp.sqrt(fixed.variance())
        standard = fixed._in_units(centre, scale)._components.as_full()
        found = per_device(
            lambda mixture, starts: _search(mixture, count, starts), standard, starts
        ).as_root()
        root = GaussianRootMixture._from_components(found, mixture.event_shape).affine(centre, scale)
        # Measured on the root as it is returned, so that rounding in the caller's units counts.
        distance = pairs.l2_distances(mixture._components, root.expand()._components)[1]
    return NearestRoot(_undifferentiable(root, mixture), distance)


@jax.custom_jvp
def _undifferentiable(outputs: Any, inputs: Any) -> Any:
    """`outputs`, with derivatives that are NaN rather than a silent zero."""
    return outputs


@_undifferentiable.defjvp
def _undifferentiable_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    nan = jnp.nan * sum(tangent.sum() for tangent in jax.tree.leaves(tangents[1]))
    return primals[0], jax.tree.map(lambda leaf: jnp.broadcast_to(nan, leaf.shape), primals[0])


def _search(mixture: Components, count: int, starts: Int[Array, ""]) -> FactoredComponents:
    log_norm, candidates = pairs.log_inner(mixture, mixture), _square_roots(mixture)
    merged = reduction.merged_to(mixture, count).as_full() if mixture.size > count else mixture
    no_overlap = replenished(_square_roots(merged), count)[0]

    def attempt(state: tuple[Array, FactoredComponents, Array]) -> tuple[Array, FactoredComponents, Array]:
        index, best, least = state
        start = either(index == 0, no_overlap, _varied(best, candidates, index))
        found, square = projection.descend(start, mixture, log_norm)
        return index + 1, either(square < least, found, best), jnp.fmin(square, least)

    # A descent may stall just above its own floor, and is then as good as exact.
    floor = 10 * projection.rounding_floor(log_norm.dtype)
    first = jnp.zeros((), jnp.int32), no_overlap, jnp.full_like(log_norm, jnp.inf)
    return jax.lax.while_loop(lambda state: (state[0] < starts) & (state[2] > floor), attempt, first)[1]


def _square_roots(mixture: Components) -> FactoredComponents:
    """The root of each component alone. Their sum is the mixture's root if no two overlap."""
    logs = log_of_weights(mixture.weights) / 2
    factors = small_matrices.cholesky(2 * mixture.covariances)
    return FactoredComponents(jnp.maximum(logs - logs.max(), LEAST_LOG_AMPLITUDE), mixture.means, factors)


def _varied(
    best: FactoredComponents, candidates: FactoredComponents, index: Int[Array, ""]
) -> FactoredComponents:
    """Roots of the mixture's components, drawn at random, in place of all or of a few of the best so far."""
    attempt = Attempt(index, jnp.zeros(()), jnp.zeros(0), jnp.array(True))
    draws = jax.tree.map(lambda x: x.astype(best.means.dtype), draws_for(attempt, *best.means.shape))
    fresh = drawn(candidates, (jnp.arange(len(best.means)) + draws.picks) / len(best.means))
    fresh = fresh.shifted(draws.offsets / 2)  # Several may have drawn the same component.
    return either((index % 2 == 1) & survivors(best, draws), best, fresh)
