"""Mixed moments of Gaussian components.

Stein's identity gives m(α + eₐ) = μₐ m(α) + Σ_b α_b C_ab m(α − e_b), from m(0) = 1.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels.components import Components

MAX_MOMENT_TERMS = 20_000

Order = tuple[int, ...]


def _lowered(order: Order, axis: int) -> Order:
    return (*order[:axis], order[axis] - 1, *order[axis + 1 :])


def _recursion(orders: tuple[Order, ...], is_full: bool) -> dict[Order, tuple[int, Order, list[int]]]:
    """For each moment that `orders` need, lowest first: the axis a, the order α and the axes b."""
    steps: dict[Order, tuple[int, Order, list[int]]] = {}
    pending, terms = list(orders), 0
    while pending:
        order = pending.pop()
        if order in steps or not any(order):
            continue
        axis = min((a for a, power in enumerate(order) if power), key=order.__getitem__)
        base = _lowered(order, axis)
        partners = [b for b, power in enumerate(base) if power and (is_full or b == axis)]
        steps[order] = axis, base, partners
        pending += [base, *(_lowered(base, b) for b in partners)]
        terms += 1 + len(partners)
        if terms > MAX_MOMENT_TERMS:
            raise ValueError(
                f"`order` needs more than the limit of {MAX_MOMENT_TERMS} terms; "
                "ask for fewer moments, or for moments that mix fewer axes"
            )
    return dict(sorted(steps.items(), key=lambda step: sum(step[0])))


def component_moments(components: Components, orders: tuple[Order, ...]) -> Float[Array, "M R"]:
    """E[∏ xₐ^αₐ] of each component, for each order α."""
    size, dimension = components.means.shape
    means = jnp.unstack(components.means, axis=1)
    entries = components.covariances.reshape(size, -1) if components.is_full else components.variances
    covariances = jnp.unstack(entries, axis=1)
    moments = {(0,) * dimension: jnp.ones_like(means[0])}
    for order, (axis, base, partners) in _recursion(orders, components.is_full).items():
        moment = means[axis] * moments[base]
        for b in partners:
            covariance = covariances[axis * dimension + b if components.is_full else b]
            moment = moment + base[b] * covariance * moments[_lowered(base, b)]
        moments[order] = moment
    return jnp.stack([moments[order] for order in orders])
