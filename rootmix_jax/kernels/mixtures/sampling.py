"""Draws from a Gaussian mixture, with implicit reparameterisation gradients (Figurnov et al. 2018).

The Rosenblatt transform u(x), with uₐ = P(Xₐ ≤ xₐ | the axes before a), makes a draw uniform whatever the
mixture. Holding u fixed while the mixture changes moves the draw by dx = −(∂u/∂x)⁻¹ du.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rootmix_jax.kernels import loops, small_matrices
from rootmix_jax.kernels.components import Components, map_in_blocks, whiten
from rootmix_jax.kernels.mixtures import from_standard, scale_factors
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.kernels.regions import normal_cdf


def sample(mixture: Components, key: PRNGKeyArray, count: int) -> Float[Array, "count D"]:
    """Independent draws."""
    return _following(mixture, _draws(jax.lax.stop_gradient(mixture), key, count))


def _draws(mixture: Components, key: PRNGKeyArray, count: int) -> Float[Array, "count D"]:
    choice_key, noise_key = jax.random.split(key)
    chosen = jax.random.choice(choice_key, mixture.size, (count,), p=mixture.weights)
    noise = jax.random.normal(noise_key, (count, mixture.dimension), mixture.means.dtype)
    factors = scale_factors(mixture)

    def draw(item: tuple[Array, Array]) -> Array:
        index, standard = item
        return from_standard(mixture.means[index], factors[index], standard)

    return map_in_blocks(draw, (chosen, noise), factors[0].size)


@jax.custom_jvp
def _following(mixture: Components, draws: Float[Array, "N D"]) -> Float[Array, "N D"]:
    """The draws as they are, with their implicit derivative. The name is part of pickled jaxprs' digests."""
    return draws


@_following.defjvp
@standard_promotion
def _following_jvp(
    primals: tuple[Components, Array], tangents: tuple[Components, Array]
) -> tuple[Array, Array]:
    mixture, draws = primals[0], _following(*primals)

    def displacements(changed: Components) -> Array:
        def of_draw(x: Array) -> Array:
            slopes = jax.jacfwd(_rosenblatt, 1)(mixture, x)
            return -small_matrices.matvec(_lower_inverse(slopes), _rosenblatt(changed, x))

        return map_in_blocks(of_draw, draws, (mixture.size + mixture.dimension) * mixture.dimension**2)

    return draws, jax.jvp(displacements, (mixture,), tangents[:1])[1]


def _rosenblatt(mixture: Components, x: Float[Array, " D"]) -> Float[Array, " D"]:
    """u(x), or 1 − u(x) on the axes where that is the smaller tail and so keeps its digits."""
    whitening, weights = whiten(mixture), mixture.weights[:, None]
    z = whitening.apply(x - mixture.means)  # The whitening is lower triangular: zₐ is given the axes before.
    factors = small_matrices.diagonal(whitening.factors) if mixture.is_full else whitening.factors
    logs = jnp.cumsum(jnp.pad((jnp.log(factors) - 0.5 * z * z)[:, :-1], ((0, 0), (1, 0))), 1)
    peaks = jax.lax.stop_gradient(jnp.log(weights) + logs).max(0)
    # Weights stay out of the logarithm, so that one of zero has a gradient. The cap touches only such ones.
    shares = weights * jnp.exp(jnp.minimum(logs - peaks, math.log(jnp.finfo(z.dtype).max) / 2))
    sign = jnp.where((shares * jnp.sign(z)).sum(0) > 0, -1, 1)
    return (shares * normal_cdf(sign * z)).sum(0) / shares.sum(0)


def _lower_inverse(matrix: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """By forward substitution, as batched LAPACK calls can deadlock in jaxlib 0.10."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def add_row(inverse: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        row, unit = rows
        new = (unit - (row[:, None] * inverse).sum(0)) / (row * unit).sum()
        return inverse + unit[:, None] * new, None

    return loops.scan(add_row, jnp.zeros_like(matrix), (matrix, identity))[0]
