"""The terms that a pair of root components contributes to r² and to its Fisher information.

With S = Pᵢ + Pⱼ and d = ρᵢ − ρⱼ, the product of two components is a Gaussian of mass
o = vᵢ vⱼ N(d; 0, S), mean ρᵢ − Pᵢ S⁻¹ d and covariance Pᵢ S⁻¹ Pⱼ. With Z = Σ o over ordered pairs,
the Fisher matrix of r² / Z is (4 / Z) Σ o (S⁻¹ − S⁻¹ d dᵀ S⁻¹).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.components import (
    Components,
    Whitening,
    log_of_weights,
    map_in_blocks,
    weighted_sum,
    whiten,
)

_MAX_SELECTED_BY_PRODUCT = 32
_LOG_OF_ZERO = -1e30  # finite, so that zero times it is zero


class PairTerms(NamedTuple):
    """What the pairs of two equally long, or broadcasting, lists of components have in common."""

    whitening: Whitening
    """Of S."""
    slopes: Float[Array, "... D"]
    """S⁻¹ d."""
    log_overlaps: Float[Array, "..."]
    """log N(d; 0, S)."""


class Expansion(NamedTuple):
    """r² / Z as a mixture, with the pair terms it came from."""

    mixture: Components
    terms: PairTerms
    log_mass: Float[Array, ""]


def pair_terms(left: Components, right: Components) -> PairTerms:
    """The terms of each pair, which do not depend on its weights."""
    difference = left.means - right.means
    whitening = whiten(Components(left.weights, difference, left.covariances + right.covariances))
    whitened = whitening.apply(difference)
    return PairTerms(whitening, whitening.apply_transposed(whitened), whitening.log_density(whitened))


def log_inners(first: Components, second: Components) -> Float[Array, " R"]:
    """log ∫ N(x; mᵢ, Cᵢ) g(x) dx, for each component of the first sum and the whole second sum g."""
    if first.is_full or second.is_full:
        first, second = first.as_full(), second.as_full()
    log_weights = log_of_weights(second.weights)
    return map_in_blocks(
        lambda one: jax.nn.logsumexp(log_weights + pair_terms(one, second).log_overlaps),
        first,
        second.footprint,
    )


def log_inner(first: Components, second: Components) -> Float[Array, ""]:
    """log ∫ f g = log Σ wᵢ wⱼ N(mᵢ − mⱼ; 0, Cᵢ + Cⱼ)."""
    return jax.nn.logsumexp(log_of_weights(first.weights) + log_inners(first, second))


def distance_from_square(square: Float[Array, ""]) -> Float[Array, ""]:
    """The root of a square that rounding may have made negative, with a zero gradient at zero."""
    is_zero = square <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def l2_distances(first: Components, second: Components) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """‖f − g‖, and ‖f − g‖ / ‖f‖."""
    own = log_inner(first, first)
    square = jnp.expm1(log_inner(second, second) - own) - 2 * jnp.expm1(log_inner(first, second) - own)
    relative = distance_from_square(square)
    return relative * jnp.exp(0.5 * own), relative


def expand_pairs(left: Components, right: Components, log_weights: Float[Array, " L"]) -> Expansion:
    """The normalised mixture of the products of these pairs, each scaled by exp(`log_weights`)."""
    terms = pair_terms(left, right)
    log_masses = log_weights + terms.log_overlaps
    shift = jax.lax.stop_gradient(log_masses).max()
    masses = jnp.exp(log_masses - shift)
    mass = masses.sum()
    factors = terms.whitening.factors
    if left.is_full:
        means = left.means - small_matrices.matvec(left.covariances, terms.slopes)
        whitened_left = small_matrices.matmul(factors, left.covariances)
        whitened_right = small_matrices.matmul(factors, right.covariances)
        covariances = small_matrices.symmetrize(small_matrices.matmul(whitened_left.mT, whitened_right))
    else:
        means = left.means - left.covariances * terms.slopes
        covariances = (factors * left.covariances) * (factors * right.covariances)
    return Expansion(Components(masses / mass, means, covariances), terms, shift + jnp.log(mass))


def expand(root: Components) -> Expansion:
    """r² / Z from all L = R(R + 1)/2 pairs: first (i, i), then (i, i + 1 mod R), and so on."""
    size, dtype = root.size, root.weights.dtype
    arrays = np if size <= _MAX_SELECTED_BY_PRODUCT else jnp
    offsets, first = arrays.divmod(arrays.arange(size * (size + 1) // 2), size)
    second, counts = (first + offsets) % size, 1 + (offsets > 0)
    if size > _MAX_SELECTED_BY_PRODUCT:
        return expand_listed(root, jnp.asarray(first), jnp.asarray(second), jnp.asarray(counts))
    # In the solver's loop a product with a 0/1 matrix beats indexing, whose reverse pass is a scatter.
    # One product for both sides would put a concatenation there, which XLA compiles badly.
    logs = root._replace(weights=jnp.maximum(log_of_weights(root.weights), _LOG_OF_ZERO))
    left, right = (
        Components(
            *(jnp.tensordot(np.eye(size, dtype=dtype)[side], field, 1, precision="highest") for field in logs)
        )
        for side in (first, second)
    )
    return expand_pairs(left, right, left.weights + right.weights + np.log(counts).astype(dtype))


def expand_listed(
    root: Components, first: Int[Array, " L"], second: Int[Array, " L"], counts: Int[Array, " L"]
) -> Expansion:
    """r² / Z from the listed pairs alone, each standing for `counts` ordered pairs."""
    logs = root._replace(weights=log_of_weights(root.weights))
    left, right = logs.take(first), logs.take(second)
    return expand_pairs(
        left, right, left.weights + right.weights + jnp.log(counts.astype(root.weights.dtype))
    )


def axis_fisher(expansion: Expansion) -> Float[Array, " D"]:
    """The diagonal of the Fisher matrix."""
    whitening, slopes, _ = expansion.terms
    squares = whitening.factors * whitening.factors
    precisions = squares.sum(-2) if whitening.is_full else squares
    return 4 * weighted_sum(expansion.mixture.weights, precisions - slopes * slopes)


def fisher_matrix(expansion: Expansion) -> Float[Array, "D D"]:
    """The Fisher matrix."""
    whitening, slopes, _ = expansion.terms
    weights = expansion.mixture.weights
    precision = weighted_sum(weights, whitening.precisions())
    if not whitening.is_full:
        precision = precision * jnp.eye(slopes.shape[-1], dtype=precision.dtype)
    return 4 * small_matrices.symmetrize(precision - small_matrices.matmul(weights * slopes.T, slopes))
