"""Moments of a Gaussian mixture in y, some of whose axes are exponentiated: xₐ = exp(yₐ).

Expanding powers of (exp y − c) would cancel for a narrow component. So write xₐ = μₐ (1 + Uₐ) on such an
axis, with μₐ the component's mean, and xₐ = mₐ + Uₐ on the others. Weighting by 1 + Uₐ moves y by the column
Cₐ of its covariance, so that U_b becomes q U_b + t: q = exp C_ab and t = q − 1, or on a plain axis q = 1 and
t = C_ab. Hence E[Uₐ g(U)] = E[g(q U + t)] − E[g(U)], a recursion without cancellation.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels.components import Components, log_of_weights
from rootmix_jax.kernels.moments import MAX_MOMENT_TERMS, Order, one_lower
from rootmix_jax.kernels.small_matrices import total


def moments(
    mixture: Components, is_exponential: tuple[bool, ...], origin: Float[Array, " D"], orders: list[Order]
) -> Float[Array, " M"]:
    """E[∏ (xₐ − originₐ)^orderₐ] for each order, linear in the weights."""
    if max(math.prod(math.comb(n + 2, 2) for n in order) for order in orders) > MAX_MOMENT_TERMS // 10:
        raise ValueError(
            f"`order` needs more than the limit of {MAX_MOMENT_TERMS // 10} terms under `Log`; "
            "ask for moments that mix fewer axes"
        )
    axes, matrices = range(mixture.dimension), mixture.matrices
    ones = jnp.ones_like(mixture.weights)
    log_sizes, log_means, offsets = [], [], []  # of each axis: μ − origin = offset · exp(log_size)
    for a in axes:
        if is_exponential[a]:
            log_mean = mixture.means[:, a] + 0.5 * matrices[:, a, a]
            floor = jnp.log(jnp.maximum(jnp.abs(origin[a]), math.sqrt(jnp.finfo(ones.dtype).tiny)))
            log_size = jax.lax.stop_gradient(jnp.maximum(log_mean, floor))
            offsets.append(jnp.exp(log_mean - log_size) - origin[a] * jnp.exp(-log_size))
        else:
            log_mean = log_size = jnp.zeros_like(ones)
            offsets.append(mixture.means[:, a] - origin[a])
        log_sizes.append(log_size)
        log_means.append(log_mean)

    @functools.cache
    def coupling(a: int, b: int) -> tuple[Array, Array, Array, Array]:
        """log q, and a constant growth with q and t divided by its exponential, so that neither overflows."""
        c, zero = matrices[:, a, b], jnp.zeros_like(ones)
        if not is_exponential[b]:
            return zero, zero, ones, c
        growth = jax.lax.stop_gradient(jnp.maximum(c, 0))
        return c, growth, jnp.exp(c - growth), _scaled_expm1(c, growth)

    @functools.cache
    def standard(order: Order) -> tuple[Array, Array]:
        """E[∏ Uₐ^orderₐ] as a value and the logarithm of its unit."""
        if sum(order) < 2:
            return ones * (1 - sum(order)), jnp.zeros_like(ones)
        a = max((a for a in axes if order[a]), key=is_exponential.__getitem__)
        rest = one_lower(order, a)
        used, (value, unit) = [b for b in axes if rest[b]], standard(rest)
        if not is_exponential[a]:  # Only plain axes are left: Stein's identity.
            return total(rest[b] * matrices[:, a, b] * standard(one_lower(rest, b))[0] for b in used), unit
        log_q, growth = (total(rest[b] * coupling(a, b)[i] for b in used) for i in (0, 1))
        value = value * _scaled_expm1(log_q, growth)
        for lower in _up_to(rest)[:-1]:
            term = standard(lower)[0] * jnp.exp(standard(lower)[1] - unit)
            for b in used:
                q, t = coupling(a, b)[2:]
                term = term * math.comb(rest[b], lower[b]) * q ** lower[b] * t ** (rest[b] - lower[b])
            value = value + term
        return value, unit + growth

    def of_order(order: Order) -> Array:
        terms = []
        for part in _up_to(order):
            if sum(part) != 1:  # E[Uₐ] = 0
                value, log = standard(part)
                for a in (a for a in axes if order[a]):
                    value = value * math.comb(order[a], part[a]) * offsets[a] ** (order[a] - part[a])
                    log = log + part[a] * log_means[a] + (order[a] - part[a]) * log_sizes[a]
                terms.append((value, log))
        values, logs = map(jnp.stack, zip(*terms, strict=True))
        return (values * _weighted_exp(mixture.weights, logs)).sum()

    return jnp.stack([of_order(order) for order in orders])


def _up_to(order: Order) -> list[Order]:
    """All orders that exceed this one on no axis, itself last."""
    return list(itertools.product(*(range(n + 1) for n in order)))


def _scaled_expm1(x: Array, growth: Array) -> Array:
    """(exp x − 1) / exp(growth), for x ≤ growth."""
    return jnp.expm1(x - growth) - jnp.expm1(-growth)


def _weighted_exp(weights: Array, logs: Array) -> Array:
    """w exp(logs), which overflows only if the product does. Otherwise a weight of zero has a gradient."""
    is_huge = logs > math.log(jnp.finfo(logs.dtype).max) / 2
    through_logs = jnp.exp(log_of_weights(weights) + jnp.where(is_huge, logs, 0))
    return jnp.where(is_huge, through_logs, weights * jnp.exp(jnp.where(is_huge, 0, logs)))
