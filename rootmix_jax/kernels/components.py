"""Weighted Gaussian components in the one layout that all kernels take, and their values at points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.backend import uses_numpy
from rootmix_jax.kernels import loops, small_matrices

LOG_TWO_PI = math.log(2 * math.pi)

BLOCK_SIZE = 2**19
"""How many numbers an intermediate array may hold before work is split into blocks."""


class Components(NamedTuple):
    """The terms of Σ wᵢ N(x; mᵢ, Cᵢ). A scalar density has D = 1."""

    weights: Float[Array, " R"]
    means: Float[Array, "R D"]
    covariances: Float[Array, "R ..."]
    """`(R, D, D)` if full, `(R, D)` if diagonal, `(R, 1)` if spherical."""

    @property
    def is_full(self) -> bool:
        return self.covariances.ndim > self.means.ndim

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def dimension(self) -> int:
        return self.means.shape[-1]

    @property
    def footprint(self) -> int:
        """The size of the largest field, which is what a row of pair terms costs."""
        return max(self.means.size, self.covariances.size)

    @property
    def variances(self) -> Float[Array, "R D"]:
        if self.is_full:
            return small_matrices.diagonal(self.covariances)
        return jnp.broadcast_to(self.covariances, self.means.shape)

    @property
    def matrices(self) -> Float[Array, "R D D"]:
        if self.is_full:
            return self.covariances
        return self.variances[..., None] * jnp.eye(self.dimension, dtype=self.covariances.dtype)

    def as_full(self) -> "Components":
        return self._replace(covariances=self.matrices)

    def take(self, index: Any) -> "Components":
        return Components(*(field[index] for field in self))


class Whitening(NamedTuple):
    """W with Wᵀ W = C⁻¹, in the form of the covariances C."""

    factors: Float[Array, "..."]
    log_peak: Float[Array, "..."]
    """log N(0; 0, C)."""

    @property
    def is_full(self) -> bool:
        return self.factors.ndim == self.log_peak.ndim + 2

    def apply(self, vectors: Float[Array, "... D"]) -> Float[Array, "... D"]:
        """W x."""
        return small_matrices.matvec(self.factors, vectors) if self.is_full else self.factors * vectors

    def apply_transposed(self, vectors: Float[Array, "... D"]) -> Float[Array, "... D"]:
        """Wᵀ x."""
        return small_matrices.matvec(self.factors.mT, vectors) if self.is_full else self.factors * vectors

    def precisions(self) -> Float[Array, "..."]:
        """C⁻¹, in the form of C."""
        return small_matrices.matmul(self.factors.mT, self.factors) if self.is_full else self.factors**2

    def log_density(self, whitened: Float[Array, "... D"]) -> Float[Array, "..."]:
        """log N(x; 0, C), given W x."""
        return self.log_peak - 0.5 * (whitened * whitened).sum(-1)


def whiten(components: Components) -> Whitening:
    """The whitening of each component."""
    covariances, dimension = components.covariances, components.dimension
    if components.is_full:
        factors, log_determinant = small_matrices.whitening(covariances)
    else:
        factors = jax.lax.rsqrt(covariances)
        log_determinant = (-0.5 * dimension / covariances.shape[-1]) * jnp.log(covariances).sum(-1)
    return Whitening(factors, log_determinant - 0.5 * dimension * LOG_TWO_PI)


def log_of_weights(weights: Float[Array, "..."]) -> Float[Array, "..."]:
    """log w, with derivatives of every order that stay finite for tiny and zero weights."""
    # Differentiating log(w / c) + log c at a constant c = w never forms 1 / w², which would overflow.
    constant = jax.lax.stop_gradient(weights)
    is_zero = constant < jnp.finfo(weights.dtype).tiny
    ratio = (weights - constant) * jnp.where(is_zero, 0, 1 / constant)
    return jnp.log(constant) + jnp.log1p(ratio)


def weighted_sum(weights: Float[Array, " R"], values: Float[Array, "R ..."]) -> Float[Array, "..."]:
    """Σ wᵢ valuesᵢ."""
    return (weights.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(0)


def map_in_blocks(fn: Callable[[Any], Any], items: Any, cost: int) -> Any:
    """`vmap(fn)(items)` in bounded memory, also in reverse mode, if one item needs `cost` numbers."""
    count, block = len(jax.tree.leaves(items)[0]), max(1, BLOCK_SIZE // cost)
    if count <= block or uses_numpy():
        return loops.vmap(fn)(items)
    # Padding with copies of the last item spares compiling `fn` again for a remainder.
    blocks = -(-count // block)
    block = -(-count // blocks)

    def split(leaf: Array) -> Array:
        padding = jnp.broadcast_to(leaf[-1], (blocks * block - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(blocks, block, *leaf.shape[1:])

    results = jax.lax.map(jax.checkpoint(jax.vmap(fn), prevent_cse=False), jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * block, *leaf.shape[2:])[:count], results)


def _reduce_at_points(
    reduce: Callable[[Array], Array], components: Components, points: Float[Array, "N D"]
) -> Float[Array, " N"]:
    whitening = whiten(components)

    def at_point(point: Array) -> Array:
        log_densities = whitening.log_density(whitening.apply(point - components.means))
        if components.is_full:  # whitening an infinite point gives ∞ − ∞
            log_densities = jnp.where(jnp.isinf(point).any(), -jnp.inf, log_densities)
        return reduce(log_densities)

    return map_in_blocks(at_point, points, components.means.size)


def sum_at(components: Components, points: Float[Array, "N D"]) -> Float[Array, " N"]:
    """Σ wᵢ N(x; mᵢ, Cᵢ) at each point."""
    return _reduce_at_points(lambda logs: (components.weights * jnp.exp(logs)).sum(), components, points)


def log_sum_at(components: Components, points: Float[Array, "N D"]) -> Float[Array, " N"]:
    """log Σ wᵢ N(x; mᵢ, Cᵢ) at each point."""
    log_weights = log_of_weights(components.weights)
    return _reduce_at_points(lambda logs: jax.nn.logsumexp(log_weights + logs), components, points)
