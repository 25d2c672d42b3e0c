"""Masses, expectations and conditionals of a Gaussian mixture."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.kernels import regions, small_matrices
from rootmix_jax.kernels.components import (
    BLOCK_SIZE,
    Components,
    log_of_weights,
    map_in_blocks,
    weighted_sum,
    whiten,
)
from rootmix_jax.kernels.cubature import narrow_rule, standard_normal_rule
from rootmix_jax.kernels.regions.interval import mixture_masses

# About how many quadrature nodes a box takes for each component under a full covariance.
_BOX_COST = 256
MANY = 2000
"""A planar mixture of this size is taken to be a lattice's, whose components are narrow beside their sum. An
integrand of this cost gets 16 nodes on each, since the usual rule would take many minutes."""


def is_lattice(mixture: Components) -> bool:
    return mixture.dimension == 2 and mixture.size >= MANY


def centred(mixture: Components) -> Components:
    """The mixture of x − E[x]."""
    return mixture._replace(means=mixture.means - weighted_sum(mixture.weights, mixture.means))


def box_masses(
    mixture: Components, lower: Float[Array, "N D"], upper: Float[Array, "N D"], outside: bool
) -> Float[Array, " N"]:
    """The mass inside, or outside, each box."""
    is_correlated = mixture.is_full and mixture.dimension > 1
    stds = jnp.sqrt(mixture.variances)
    if mixture.dimension == 1 and len(lower) * mixture.size <= BLOCK_SIZE:
        return mixture_masses(
            outside, mixture.weights, mixture.means[:, 0], stds[:, 0], lower[:, 0], upper[:, 0]
        )

    def of_components(box: tuple[Array, Array]) -> Array:
        if is_correlated:
            rule = regions.box_outside if outside else regions.box_mass
            return rule(mixture.means, mixture.covariances, *box)
        if not outside:
            return regions.interval_mass(mixture.means, stds, *box).prod(-1)
        # 1 − ∏(1 − t) as a sum of positive terms, which keeps the digits of small tails.
        result, *tails = jnp.unstack(regions.interval_outside(mixture.means, stds, *box), axis=-1)
        for tail in tails:
            result = result + (1 - result) * tail
        return result

    cost = mixture.means.size * (_BOX_COST if is_correlated else 1)
    return map_in_blocks(lambda box: (mixture.weights * of_components(box)).sum(), (lower, upper), cost)


def tail_masses(mixture: Components, x: Float[Array, "N 1"], above: bool) -> Float[Array, " N"]:
    """The mass of a scalar mixture below, or above, each point."""
    means, scales = mixture.means[:, 0], jax.lax.rsqrt(mixture.variances[:, 0])

    def at_point(point: Array) -> Array:
        distances = means - point if above else point - means
        return (mixture.weights * regions.normal_cdf(distances * scales)).sum()

    # An infinite point is kept out of the arithmetic, where it would turn gradients into NaN.
    points = x[:, 0]
    is_infinite = jnp.isinf(points)
    masses = map_in_blocks(at_point, jnp.where(is_infinite, 0, points), mixture.size)
    return jnp.where(is_infinite, (points > 0) != above, masses)


def scale_factors(mixture: Components) -> Array:
    """L with L Lᵀ = C, in the form of the covariances."""
    return small_matrices.cholesky(mixture.covariances) if mixture.is_full else jnp.sqrt(mixture.covariances)


def from_standard(mean: Array, factor: Array, standard: Float[Array, "... D"]) -> Float[Array, "... D"]:
    return mean + (small_matrices.matvec(factor, standard) if factor.ndim == 2 else factor * standard)


def component_expectations(
    mixture: Components,
    fn: Callable[[Int[Array, ""], Float[Array, " D"]], Array],
    cost: int = 1,
    refined: bool = False,
) -> Float[Array, "L ..."]:
    """E[fn(i, x)] under each component i, by a standard normal rule. `fn` needs `cost` numbers a point."""
    is_coarse = is_lattice(mixture) and cost >= MANY
    rule = narrow_rule() if is_coarse else standard_normal_rule(mixture.dimension, refined)
    nodes, node_weights = (jnp.asarray(a, mixture.means.dtype) for a in rule)
    cost = max(cost, mixture.dimension)

    def of_component(component: tuple[Array, Array, Array]) -> Array:
        index, mean, factor = component
        values = map_in_blocks(lambda point: fn(index, point), from_standard(mean, factor, nodes), cost)
        return weighted_sum(node_weights, values)

    items = jnp.arange(mixture.size), mixture.means, scale_factors(mixture)
    return map_in_blocks(of_component, items, len(nodes) * cost)


def expectation(
    mixture: Components, fn: Callable[[Float[Array, " D"]], Array], refined: bool, cost: int = 1
) -> Float[Array, "..."]:
    """E[fn(x)], where `fn` needs `cost` numbers a point."""
    # A component of no weight moves onto the heaviest, so that `fn` cannot overflow there and give 0 · ∞.
    heaviest = jax.lax.stop_gradient(mixture).take(jnp.argmax(mixture.weights))
    moved = jax.vmap(lambda one: jax.tree.map(functools.partial(jnp.where, one.weights == 0), heaviest, one))
    return weighted_sum(
        mixture.weights, component_expectations(moved(mixture), lambda _, point: fn(point), cost, refined)
    )


def marginal(mixture: Components, axes: tuple[int, ...]) -> Components:
    """The mixture of the given axes."""
    weights, means, covariances = mixture

    def select(values: Array, axis: int) -> Array:
        return jnp.concatenate([jax.lax.index_in_dim(values, a, axis) for a in axes], axis)

    if mixture.is_full:
        covariances = select(select(covariances, 1), 2)
    elif covariances.shape[1] > 1:
        covariances = select(covariances, 1)
    return Components(weights, select(means, 1), covariances)


def conditional(mixture: Components, axes: tuple[int, ...], values: Float[Array, " K"]) -> Components:
    """The mixture of the other axes, given the values of `axes`."""
    others = tuple(axis for axis in range(mixture.dimension) if axis not in axes)
    given, (_, means, covariances) = marginal(mixture, axes), marginal(mixture, others)
    whitening = whiten(given)
    whitened = whitening.apply(values - given.means)
    weights = jax.nn.softmax(log_of_weights(mixture.weights) + whitening.log_density(whitened))
    if mixture.is_full:
        cross = mixture.covariances[:, np.array(axes)[:, None], np.array(others)]
        gains = small_matrices.matmul(whitening.factors, cross)
        means = means + small_matrices.matvec(gains.mT, whitened)
        covariances = covariances - small_matrices.matmul(gains.mT, gains)
    return Components(weights, means, covariances)
