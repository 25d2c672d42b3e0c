"""Reading and checking the fields and arguments that every family of densities takes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.inputs import MAX_MOMENT_ORDER, Rule, as_floats, enforce, is_traced
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.promotion import standard_promotion

MAX_LOADING_LOSS = 1e-3
"""How much of a variance or standard deviation may be lost when a file is rounded to float32."""
MAX_ROUNDING_SHIFT = 1e-2
"""How far rounding to the working precision may move a point, relative to the width of the feature there."""


def is_jax_float(value: Any) -> bool:
    """Whether this is an array that brings its own precision."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)


def as_field(value: Any, name: str) -> Float[Array, "..."]:
    """A floating JAX array as it is, and anything else through `as_floats`."""
    return value if is_jax_float(value) else as_floats(value, name)


@standard_promotion
def field_dtype(*values: Any) -> np.dtype:
    """The precision of a density with these fields: that of its JAX arrays, or else JAX's default."""
    typed = [value for value in values if is_jax_float(value) and not jax.typeof(value).weak_type]
    return jnp.result_type(jnp.float32, *typed) if typed else jnp.result_type(float)


def precision_advice(dtype: Any) -> str:
    """The end of a message about numbers that need more precision."""
    return f"cannot be held in {dtype}; rescale, or enable float64 (jax_enable_x64)"


def check_bounds(lower: Array, upper: Array, event_shape: tuple[int, ...]) -> None:
    """Refuse bounds that are no boxes."""
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape, event_shape)
    except ValueError:
        shape = None
    if shape is None or shape[len(shape) - len(event_shape) :] != event_shape:
        raise ValueError(
            f"`lower` and `upper` must broadcast together and end in the event shape {event_shape}, "
            f"got {lower.shape} and {upper.shape}"
        )
    if not is_traced((lower, upper)):
        is_ordered = np.asarray(lower) <= np.asarray(upper)
        enforce([Rule(is_ordered, "`lower` must not exceed `upper`, and neither may be NaN", lower)])


def as_orders(order: Any, event_shape: tuple[int, ...]) -> tuple[tuple[Order, ...], tuple[int, ...]]:
    """The exponents of each moment, and the shape of the result."""
    if is_traced(order):
        raise TypeError("`order` sets the length of a recursion, so it cannot be traced")
    orders = as_floats(order, "order")
    if event_shape and orders.shape[-1:] != event_shape:
        raise ValueError(f"`order` must have shape (..., {event_shape[0]}), got {orders.shape}")
    degrees = orders.sum(-1) if event_shape else orders
    enforce(
        [
            Rule(orders.size > 0, "`order` must not be empty"),
            Rule(
                (orders >= 0) & (orders == np.round(orders)), "`order` must be whole and not negative", orders
            ),
            Rule(degrees <= MAX_MOMENT_ORDER, f"`order` is above the limit of {MAX_MOMENT_ORDER}", degrees),
        ]
    )
    rows = orders.astype(int).reshape(math.prod(degrees.shape), -1)
    return tuple(map(tuple, rows.tolist())), degrees.shape
