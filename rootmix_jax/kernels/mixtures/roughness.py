"""Roughness measures of a Gaussian mixture f: curvature, Fisher information and entropy.

The last two need cubature, and a rule laid on a wide component would miss a narrow one. So components are
added from the widest to the narrowest. What adding b = wₖ Nₖ to the sum a of the wider ones changes is
confined to Nₖ and has no finer detail than it, which a rule laid on Nₖ resolves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels import mixtures, reduction, small_matrices
from rootmix_jax.kernels.components import (
    Components,
    Whitening,
    log_of_weights,
    log_sum_at,
    map_in_blocks,
    weighted_sum,
    whiten,
)
from rootmix_jax.kernels.pairs import PairTerms, log_inners, pair_terms

# Beyond this logarithm a ratio is infinite to float64, and its square still finite in float32.
_LOG_HUGE = 40.0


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

    return (mixture.weights * map_in_blocks(against_all, mixture, mixture.footprint)).sum()


def _floored_log_weights(mixture: Components) -> Float[Array, " L"]:
    return jnp.maximum(log_of_weights(mixture.weights), jnp.log(jnp.finfo(mixture.weights.dtype).tiny) - 1)


def _sum_of_increments(
    mixture: Components, whitening: Whitening, increment: Callable[[Array, Array, Array, Array], Array]
) -> Float[Array, ""]:
    """Σ wₖ Eₖ[increment(k, log b, log of the terms of a / b, whitened offsets from all means)]."""
    log_weights, indices = _floored_log_weights(mixture), jnp.arange(mixture.size)
    # Widths within 30 % share a rank. Otherwise the order, and with it the cubature error, would jump
    # all the time where an optimiser makes components alike.
    ranks = jnp.floor(4 * whitening.log_peak / mixture.dimension)

    def at_point(k: Array, point: Array) -> Array:
        is_wider = (ranks < ranks[k]) | ((ranks == ranks[k]) & (indices < k))
        whitened = whitening.apply(point - mixture.means)
        logs = log_weights + whitening.log_density(whitened)
        own = jnp.where(indices == k, logs, 0).sum()
        return increment(k, own, jnp.where(is_wider, logs - own, -2 * _LOG_HUGE), whitened)

    return (mixture.weights * mixtures.component_expectations(mixture, at_point, mixture.means.size)).sum()


def entropy(mixture: Components) -> Float[Array, ""]:
    """−∫ f log f. Adding b to a adds −b (log(a + b) + (a / b) log(1 + b / a))."""
    if mixtures.is_lattice(mixture):
        return -mixtures.expectation(
            mixture, lambda x: log_sum_at(mixture, x[None])[0], False, mixture.means.size
        )

    def increment(_: Array, own: Array, logs: Array, __: Array) -> Array:
        log_ratio = jax.nn.logsumexp(logs)
        capped = jnp.minimum(log_ratio, _LOG_HUGE)
        return -own - jax.nn.softplus(log_ratio) - jnp.exp(capped) * jax.nn.softplus(-capped)

    return _sum_of_increments(mixture, whiten(mixture), increment)


def fisher_information(mixture: Components) -> Float[Array, ""]:
    """∫ |∇f|² / f. Adding b to a adds b (|∇ log b|² − |∇ log a − ∇ log b|² a / (a + b))."""
    if mixtures.is_lattice(mixture):
        score = jax.grad(lambda x: log_sum_at(mixture, x[None])[0])
        return mixtures.expectation(mixture, lambda x: (score(x) ** 2).sum(), False, mixture.means.size)
    whitening = whiten(mixture)

    def increment(k: Array, _: Array, logs: Array, whitened: Array) -> Array:
        slopes = whitening.apply_transposed(whitened)
        own = weighted_sum(jnp.arange(mixture.size) == k, slopes)
        gap = weighted_sum(jax.nn.softmax(logs), slopes) - own
        has_wider = logs.max() > -2 * _LOG_HUGE  # otherwise `gap` averages components that a does not hold
        share = jnp.where(has_wider, jax.nn.sigmoid(jax.nn.logsumexp(logs)), 0)
        return -(share * gap * gap).sum()

    precisions = whitening.precisions()
    traces = Components(mixture.weights, mixture.means, precisions).variances.sum(-1)
    return (mixture.weights * traces).sum() + _sum_of_increments(mixture, whitening, increment)


def entropy_taylor(mixture: Components, order: int) -> Float[Array, ""]:
    """−Σ wᵢ Eᵢ[log f], with log f expanded about each mean to order 0 or 2."""
    whitening, log_weights = whiten(mixture), log_of_weights(mixture.weights)
    precisions = whitening.precisions()

    def about(one: Components) -> Array:
        whitened = whitening.apply(one.means - mixture.means)
        logs = log_weights + whitening.log_density(whitened)
        if order == 0:
            return jax.nn.logsumexp(logs)
        # The Hessian of log f is the covariance of the components' slopes less their mean precision.
        shares, slopes = jax.nn.softmax(logs), whitening.apply_transposed(whitened)
        offsets = slopes - weighted_sum(shares, slopes)
        if mixture.is_full:
            spread = small_matrices.matmul(shares * offsets.T, offsets)
        else:
            spread = (shares[:, None] * offsets * offsets).sum(0)
        hessian = spread - weighted_sum(shares, precisions)
        return jax.nn.logsumexp(logs) + 0.5 * (hessian * one.covariances).sum()

    return -(mixture.weights * map_in_blocks(about, mixture, mixture.footprint)).sum()


def entropy_bounds(mixture: Components) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """−Σ wᵢ log ∫ Nᵢ f, and the least Σ wᵢ (H(Nᵢ) − log wᵢ) met while merging down to one component."""
    lower = -(mixture.weights * log_inners(mixture, mixture)).sum()
    merged = reduction.merged_for_entropy(mixture)
    entropies = 0.5 * mixture.dimension - whiten(merged).log_peak
    return lower, (merged.weights * (entropies - _floored_log_weights(merged))).sum()
