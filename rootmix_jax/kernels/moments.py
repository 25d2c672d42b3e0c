"""Mixed moments of Gaussian components.

Stein's identity gives m(α + eₐ) = μₐ m(α) + Σ_b α_b C_ab m(α − e_b), from m(0) = 1.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.promotion import standard_promotion

MAX_MOMENT_TERMS = 50_000
# Writing out each moment runs fastest, but the time to compile it grows faster than their number.
_MAX_UNROLLED_MOMENTS = 64

Order = tuple[int, ...]
Steps = dict[Order, tuple[int, Order, list[int]]]


def one_lower(order: Order, axis: int) -> Order:
    """The order with one power less on this axis."""
    return (*order[:axis], order[axis] - 1, *order[axis + 1 :])


def _recursion(orders: tuple[Order, ...], is_full: bool) -> Steps:
    """For each moment that `orders` need, lowest first: the axis a, the order α and the axes b."""
    steps: Steps = {}
    pending, terms = list(orders), 0
    while pending:
        order = pending.pop()
        if order in steps or not any(order):
            continue
        axis = min((a for a, power in enumerate(order) if power), key=order.__getitem__)
        base = one_lower(order, axis)
        partners = [b for b, power in enumerate(base) if power and (is_full or b == axis)]
        steps[order] = axis, base, partners
        pending += [base, *(one_lower(base, b) for b in partners)]
        terms += 1 + len(partners)
        if terms > MAX_MOMENT_TERMS:
            raise ValueError(
                f"`order` needs more than the limit of {MAX_MOMENT_TERMS} terms; "
                "ask for fewer moments, or for moments that mix fewer axes"
            )
    return dict(sorted(steps.items(), key=lambda step: sum(step[0])))


def component_moments(components: Components, orders: tuple[Order, ...]) -> Float[Array, "M R"]:
    """E[∏ xₐ^αₐ] of each component, for each order α."""
    steps = _recursion(orders, components.is_full)
    return (_unrolled if len(steps) <= _MAX_UNROLLED_MOMENTS else _by_degree)(components, orders, steps)


def mixture_moments(mixture: Components, orders: tuple[Order, ...]) -> Float[Array, " M"]:
    """The same for the whole mixture."""
    if mixture.dimension == 1:
        return _scalar_moments(orders, mixture.weights, mixture.means[:, 0], mixture.variances[:, 0])
    return (mixture.weights * component_moments(mixture, orders)).sum(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _scalar_moments(orders: tuple[Order, ...], weights: Array, means: Array, variances: Array) -> Array:
    table = component_moments(Components(weights, means[:, None], variances[:, None]), orders)
    return jnp.matmul(table, weights, precision="highest")


@_scalar_moments.defjvp
@standard_promotion
def _scalar_moments_jvp(orders: tuple[Order, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    # ∂mₖ/∂μ = k mₖ₋₁ and ∂mₖ/∂σ² = k (k − 1) mₖ₋₂ / 2 spare a Jacobian the recursion for each of its rows.
    weights, means, variances = primals
    components = Components(weights, means[:, None], variances[:, None])
    tables = [component_moments(components, tuple((max(k - j, 0),) for (k,) in orders)) for j in range(3)]
    factors = [jnp.array([math.comb(k, j) for (k,) in orders], weights.dtype) for j in range(3)]
    moves = tangents[0], weights * tangents[1], weights * tangents[2]
    product = functools.partial(jnp.matmul, precision="highest")
    parts = [
        factor * product(table, move) for factor, table, move in zip(factors, tables, moves, strict=True)
    ]
    return product(tables[0], weights), parts[0] + parts[1] + parts[2]


def _unrolled(components: Components, orders: tuple[Order, ...], steps: Steps) -> Float[Array, "M R"]:
    size, dimension = components.means.shape
    means = jnp.unstack(components.means, axis=1)
    entries = components.covariances.reshape(size, -1) if components.is_full else components.variances
    covariances = jnp.unstack(entries, axis=1)
    moments = {(0,) * dimension: jnp.ones_like(means[0])}
    for order, (axis, base, partners) in steps.items():
        moment = means[axis] * moments[base]
        for b in partners:
            covariance = covariances[axis * dimension + b if components.is_full else b]
            moment = moment + base[b] * covariance * moments[one_lower(base, b)]
        moments[order] = moment
    return jnp.stack([moments[order] for order in orders])


def _by_degree(components: Components, orders: tuple[Order, ...], steps: Steps) -> Float[Array, "M R"]:
    """All moments of one total degree at once, as new rows of a table."""
    rows = {order: row for row, order in enumerate([(0,) * components.dimension, *steps])}
    table, width = jnp.ones_like(components.means.T[:1]), max(len(step[2]) for step in steps.values())
    for _, group in itertools.groupby(steps, key=sum):
        level = [steps[order] for order in group]
        axes, bases = np.array([(axis, rows[base]) for axis, base, _ in level]).T
        terms = np.zeros((3, len(level), width), int)  # unused places have a factor of zero
        for i, (_, base, partners) in enumerate(level):
            for j, b in enumerate(partners):
                terms[:, i, j] = base[b], b, rows[one_lower(base, b)]
        factors, others, lowered = terms
        if components.is_full:
            covariances = components.covariances.transpose(1, 2, 0)[axes[:, None], others]
        else:
            covariances = components.variances.T[others]
        coupled = (factors[..., None] * covariances * table[lowered]).sum(1)
        table = jnp.concatenate([table, components.means.T[axes] * table[bases] + coupled])
    return table[np.array([rows[order] for order in orders])]
