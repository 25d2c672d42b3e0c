"""Measures of a Gaussian mixture f: inner products, curvature, Fisher information and entropy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels import mixtures
from rootmix_jax.kernels.components import Components, log_of_weights, map_in_blocks, weighted_sum, whiten
from rootmix_jax.kernels.pairs import PairTerms, pair_terms


def _log_smoothed(first: Components, second: Components) -> Float[Array, " L"]:
    """log ∫ N(x; mᵢ, Cᵢ) g(x) dx, for each component of the first mixture and the second mixture g."""
    if first.is_full or second.is_full:
        first, second = first.as_full(), second.as_full()
    log_weights = log_of_weights(second.weights)
    return map_in_blocks(
        lambda one: jax.nn.logsumexp(log_weights + pair_terms(one, second).log_overlaps),
        first,
        max(second.covariances.size, second.means.size),
    )


def log_inner(first: Components, second: Components) -> Float[Array, ""]:
    """log ∫ f g = log Σ wᵢ wⱼ N(mᵢ − mⱼ; 0, Cᵢ + Cⱼ)."""
    return jax.nn.logsumexp(log_of_weights(first.weights) + _log_smoothed(first, second))


def _pair_curvatures(terms: PairTerms, axis_weights: Float[Array, " D"]) -> Float[Array, " L"]:
    """Σ_ab wₐ w_b ∂ₐ²∂_b² N(d; 0, S), which is N ((uᵀWu − tr WA)² + 2 tr (WA)² − 4 uᵀWAWu).

    Here A = S⁻¹, u = A d and W = diag(w).
    """
    overlaps, precisions = jnp.exp(terms.log_overlaps), terms.whitening.precisions()
    slopes = jnp.where(overlaps[:, None] > 0, terms.slopes, 0)  # the fourth power of a far pair overflows
    weighted = axis_weights * slopes
    if terms.whitening.is_full:
        trace = (axis_weights * terms.whitening.factors**2).sum((-2, -1))
        squares = (axis_weights[:, None] * precisions * precisions * axis_weights).sum((-2, -1))
    else:
        trace, squares = (axis_weights * precisions).sum(-1), ((axis_weights * precisions) ** 2).sum(-1)
    coupling = (terms.whitening.apply(weighted) ** 2).sum(-1)
    return overlaps * (((weighted * slopes).sum(-1) - trace) ** 2 + 2 * squares - 4 * coupling)


def curvature(mixture: Components, axis_weights: Float[Array, "..."]) -> Float[Array, ""]:
    """∫ Σ_ab wₐ w_b (∂ₐ∂_b f)²."""
    axis_weights = jnp.broadcast_to(axis_weights, (mixture.dimension,))

    def against_all(one: Components) -> Array:
        return (mixture.weights * _pair_curvatures(pair_terms(one, mixture), axis_weights)).sum()

    cost = max(mixture.covariances.size, mixture.means.size)
    return (mixture.weights * map_in_blocks(against_all, mixture, cost)).sum()


def entropy(mixture: Components) -> Float[Array, ""]:
    """−E[log f] by cubature."""
    whitening, log_weights = whiten(mixture), log_of_weights(mixture.weights)

    def surprise(point: Array) -> Array:
        return -jax.nn.logsumexp(log_weights + whitening.log_density(whitening.apply(point - mixture.means)))

    return mixtures.expectation(mixture, surprise, mixture.means.size)


def fisher_information(mixture: Components) -> Float[Array, ""]:
    """E[|∇ log f|²] by cubature."""
    whitening, log_weights = whiten(mixture), log_of_weights(mixture.weights)

    def squared_score(point: Array) -> Array:
        whitened = whitening.apply(point - mixture.means)
        shares = jax.nn.softmax(log_weights + whitening.log_density(whitened))
        return (weighted_sum(shares, whitening.apply_transposed(whitened)) ** 2).sum()

    return mixtures.expectation(mixture, squared_score, mixture.means.size)
