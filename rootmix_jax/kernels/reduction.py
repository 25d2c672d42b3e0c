"""Greedy merging of mixture components by Runnalls' criterion.

Replacing components i and j by one Gaussian with their joint weight, mean and covariance C causes a
Kullback-Leibler divergence of at most (wᵢ log(det C / det Cᵢ) + wⱼ log(det C / det Cⱼ)) / 2.

Such merges are associative. So a loop only decides who joins whom, and the result is formed afterwards
from the original components, which keeps it differentiable and its moments free of accumulated error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.kernels import loops
from rootmix_jax.kernels.components import Components, map_in_blocks, whiten


class _State(NamedTuple):
    """The clusters so far, each stored at the index that labels its members."""

    clusters: Components
    log_peaks: Float[Array, " L"]
    labels: Int[Array, " L"]
    costs: Float[Array, " L"]
    """The cost of each cluster's cheapest merge, or a lower bound on it where stale."""
    partners: Int[Array, " L"]
    is_stale: Bool[Array, " L"]
    remaining: Int[Array, ""]
    growths: Float[Array, " L"]
    """At n, what the merge that left n clusters added to the upper bound on the entropy."""


def _outer(offsets: Float[Array, "... D"], is_full: bool) -> Array:
    return offsets[..., :, None] * offsets[..., None, :] if is_full else offsets * offsets


def _merge(first: Components, second: Components) -> Components:
    """Of two single components."""
    weight = first.weights + second.weights
    share = jnp.where(weight > 0, second.weights / weight, 0.5)
    rest = jnp.where(weight > 0, first.weights / weight, 0.5)
    offset = second.means - first.means
    between = _outer(jnp.sqrt(share * rest) * offset, first.is_full)
    covariance = rest * first.covariances + share * second.covariances + between
    return Components(weight, first.means + share * offset, covariance)


def _costs(clusters: Components, log_peaks: Array, labels: Array, index: Array) -> Float[Array, " L"]:
    """Of merging one cluster with each other: finite for every merge that is possible, else infinite."""
    one, indices = clusters.take(index), jnp.arange(clusters.size)
    merged = whiten(jax.vmap(_merge, (None, 0))(one, clusters)).log_peak
    costs = one.weights * (log_peaks[index] - merged) + clusters.weights * (log_peaks - merged)
    costs = jnp.nan_to_num(costs, nan=float(jnp.finfo(costs.dtype).max))
    return jnp.where((labels == indices) & (indices != index), costs, jnp.inf)


def _first_state(mixture: Components) -> _State:
    log_peaks, labels = whiten(mixture).log_peak, jnp.arange(mixture.size)

    def cheapest(index: Array) -> tuple[Array, Array]:
        costs = _costs(mixture, log_peaks, labels, index)
        return costs.min(), costs.argmin()

    costs, partners = map_in_blocks(cheapest, labels, mixture.footprint)
    is_stale, count = jnp.zeros(mixture.size, bool), jnp.array(mixture.size)
    return _State(mixture, log_peaks, labels, costs, partners, is_stale, count, jnp.zeros_like(costs))


def _join(state: _State, index: Array) -> _State:
    """Merge a cluster's partner into it."""
    partner = state.partners[index]
    one, other = state.clusters.take(index), state.clusters.take(partner)
    merged = _merge(one, other)
    lost_label_entropy = xlogy(merged.weights, merged.weights) - sum(
        xlogy(weight, weight) for weight in (one.weights, other.weights)
    )
    return state._replace(
        clusters=jax.tree.map(lambda field, new: field.at[index].set(new), state.clusters, merged),
        log_peaks=state.log_peaks.at[index].set(whiten(merged).log_peak),
        labels=jnp.where(state.labels == partner, index, state.labels),
        costs=state.costs.at[partner].set(jnp.inf),
        is_stale=state.is_stale | (state.partners == index) | (state.partners == partner),
        remaining=state.remaining - 1,
        growths=state.growths.at[state.remaining - 1].set(state.costs[index] - lost_label_entropy),
    )


def _step(state: _State) -> _State:
    """Make the cheapest merge unless its cost is stale, then compute that cluster's costs afresh."""
    index = state.costs.argmin()
    state = jax.lax.cond(state.is_stale[index], lambda: state, lambda: _join(state, index))
    costs = _costs(state.clusters, state.log_peaks, state.labels, index)
    is_cheaper = costs < state.costs
    return state._replace(
        costs=jnp.minimum(costs, state.costs).at[index].set(costs.min()),
        partners=jnp.where(is_cheaper, index, state.partners).at[index].set(costs.argmin()),
        is_stale=(state.is_stale & ~is_cheaper).at[index].set(False),
    )


def _merge_down(state: _State, count: int | Array) -> _State:
    return loops.while_loop(lambda state: state.remaining > count, _step, state)


def _mergeable(mixture: Components) -> Components:
    """A merge of diagonal components keeps the covariance only if it may be full."""
    return mixture.as_full() if mixture.dimension > 1 else mixture


def _pooled(mixture: Components, labels: Int[Array, " L"], count: int) -> Components:
    """One Gaussian for each label, with the weight, mean and covariance of its members."""

    def pool(shares: Array, values: Array) -> Array:
        return jax.ops.segment_sum(shares.reshape(-1, *[1] * (values.ndim - 1)) * values, labels, count)

    ones = jnp.ones_like(mixture.weights)
    weights = pool(ones, mixture.weights)
    masses = jnp.where(weights[labels] > 0, mixture.weights, 1)  # a cluster of no weight takes a plain mean
    shares = masses / pool(ones, masses)[labels]
    means = pool(shares, mixture.means)
    spreads = mixture.covariances + _outer(mixture.means - means[labels], mixture.is_full)
    return Components(weights, means, pool(shares, spreads))


def merged_to(mixture: Components, count: int) -> Components:
    """The mixture merged down to `count` components."""
    mixture = _mergeable(mixture)
    labels = _merge_down(_first_state(jax.lax.stop_gradient(mixture)), count).labels
    positions = jnp.cumsum(labels == jnp.arange(mixture.size)) - 1
    return _pooled(mixture, positions[labels], count)


def merged_for_entropy(mixture: Components) -> Components:
    """The stage of merging whose upper bound on the entropy is least, padded with weightless components."""
    mixture = _mergeable(mixture)
    start = _first_state(jax.lax.stop_gradient(mixture))
    bounds = jax.lax.cumsum(jnp.append(_merge_down(start, 1).growths[1:], 0), reverse=True)
    labels = _merge_down(start, 1 + bounds.argmin()).labels
    pooled, is_used = _pooled(mixture, labels, mixture.size), labels == jnp.arange(mixture.size)
    is_used = is_used.reshape(-1, *[1] * (mixture.covariances.ndim - 1))
    return pooled._replace(covariances=jnp.where(is_used, pooled.covariances, mixture.covariances))
