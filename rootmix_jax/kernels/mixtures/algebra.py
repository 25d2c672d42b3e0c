"""Products, sums and maps of Gaussian mixtures, and Bayes' rule for a linear observation."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln

from rootmix_jax.kernels import pairs
from rootmix_jax.kernels.components import Components, log_of_weights, weighted_sum, whiten
from rootmix_jax.kernels.mixtures import from_standard, scale_factors
from rootmix_jax.kernels.small_matrices import symmetrize

_SPLIT_WIDTH = 0.6
"""Of a part, over their spacing. The sum then ripples by less than 0.2 %."""


def _all_pairs(first: Components, second: Components) -> tuple[Components, Components]:
    """With covariances of one form. Those of the second vary fastest."""
    if first.is_full or second.is_full:
        first, second = first.as_full(), second.as_full()
    left, right = jnp.divmod(jnp.arange(first.size * second.size), second.size)
    return first.take(left), second.take(right)


def product(first: Components, second: Components) -> tuple[Components, Float[Array, ""]]:
    """Normalised, and the logarithm of its integral."""
    left, right = _all_pairs(*(own._replace(weights=log_of_weights(own.weights)) for own in (first, second)))
    expansion = pairs.expand_pairs(left, right, left.weights + right.weights)
    return expansion.mixture, expansion.log_mass


def convolution(first: Components, second: Components) -> Components:
    left, right = _all_pairs(first, second)
    return Components(
        left.weights * right.weights, left.means + right.means, left.covariances + right.covariances
    )


def mapped(mixture: Components, matrix: Float[Array, "M D"], shift: Float[Array, " M"]) -> Components:
    return Components(
        mixture.weights, mixture.means @ matrix.T + shift, symmetrize(matrix @ mixture.matrices @ matrix.T)
    )


def observed(
    prior: Components, value: Float[Array, " M"], matrix: Float[Array, "M D"], noise: Float[Array, "M M"]
) -> tuple[Components, Float[Array, ""]]:
    """The Kalman update of each component, and the logarithm of the evidence."""
    weights, residuals, spreads = mapped(prior, matrix, -value)
    whitening = whiten(Components(weights, residuals, spreads + noise))
    logs = log_of_weights(weights) + whitening.log_density(whitening.apply(residuals))
    gains = (whitening.factors @ matrix @ prior.matrices).mT @ whitening.factors
    # Joseph's form stays positive definite, however precise the observation is.
    kept = jnp.eye(prior.dimension, dtype=gains.dtype) - gains @ matrix
    covariances = symmetrize(kept @ prior.matrices @ kept.mT + gains @ noise @ gains.mT)
    means = prior.means - (gains @ residuals[..., None])[..., 0]
    return Components(jax.nn.softmax(logs), means, covariances), jax.nn.logsumexp(logs)


def split(mixture: Components, parts: int) -> Components:
    """With binomial weights, along the regression line of each component on its widest axis."""
    index = np.arange(parts)
    shares = np.exp(gammaln(parts) - gammaln(index + 1) - gammaln(parts - index) - (parts - 1) * np.log(2))
    spacing = ((parts - 1) / 4 + _SPLIT_WIDTH**2) ** -0.5
    offsets, kept = spacing * (index - (parts - 1) / 2), (_SPLIT_WIDTH * spacing) ** 2
    shares, offsets = (jnp.asarray(x, mixture.weights.dtype) for x in (shares, offsets))

    def of_component(one: Components) -> Components:
        weight, mean, covariance = one
        widest = covariance.diagonal().argmax()
        direction = covariance[widest] * jax.lax.rsqrt(covariance[widest, widest])
        narrower = covariance - (1 - kept) * jnp.outer(direction, direction)
        return Components(
            weight * shares, mean + offsets[:, None] * direction, jnp.tile(narrower, (parts, 1, 1))
        )

    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.vmap(of_component)(mixture.as_full()))


@functools.cache
def _sigma_points(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite up to six dimensions, and beyond those the ends of the axes."""
    if dimension > 6:
        nodes = dimension**0.5 * np.vstack([np.eye(dimension), -np.eye(dimension)])
        return nodes, np.full(len(nodes), 1 / len(nodes))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5 if dimension < 3 else 3)
    index = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)))
    return nodes[index], weights[index].prod(1) / weights.sum() ** dimension


def pushed(mixture: Components, fn: Callable[[Float[Array, " D"]], Float[Array, " M"]]) -> Components:
    """Each component becomes the Gaussian with the mean and the covariance of its sigma points' images."""
    nodes, weights = (jnp.asarray(x, mixture.means.dtype) for x in _sigma_points(mixture.dimension))

    def moments(mean: Array, factor: Array) -> tuple[Array, Array]:
        images = jax.vmap(fn)(from_standard(mean, factor, nodes))
        offsets = images - (centre := weighted_sum(weights, images))
        covariance, info = symmetrize((weights * offsets.T) @ offsets), jnp.finfo(images.dtype)
        # Where `fn` is flat, or has more outputs than inputs, the covariance would be singular.
        floor = 16 * info.eps * covariance.diagonal() + (info.eps * centre) ** 2 + info.tiny**0.5
        return centre, covariance + jnp.diag(floor)

    return Components(mixture.weights, *jax.vmap(moments)(mixture.means, scale_factors(mixture)))
