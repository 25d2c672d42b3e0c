"""JAX's loops, for use inside a caller's `shard_map` too.

There a carry that starts as a constant must first be marked as varying between devices. Elsewhere these
are `jax.lax`'s own.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from rootmix_jax.kernels.per_device import varying, varying_axes


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`jax.lax.while_loop`."""
    start = _varying(start, lambda carry: (goes_on(carry), step(carry)))
    # A step may reset part of its carry to a constant.
    return jax.lax.while_loop(goes_on, lambda carry: varying_like(step(carry), carry), start)


def fori_loop(first: int, end: int, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`jax.lax.fori_loop`."""
    return jax.lax.fori_loop(first, end, step, _varying(start, lambda carry: step(jax.numpy.int32(0), carry)))


def scan(step: Callable[[Any, Any], Any], start: Any, items: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan`."""
    start = _varying(start, lambda carry: step(carry, jax.tree.map(lambda x: x[0], items)))

    def typed(carry: Any, item: Any) -> Any:
        following, result = step(carry, item)
        return varying_like(following, carry), result

    return jax.lax.scan(typed, start, items, reverse=reverse)


def _varying(start: Any, step: Callable[[Any], Any]) -> Any:
    """`start`, varying over every mesh axis over which a result of `step` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    return _cast(start, jax.make_jaxpr(step)(start).out_avals)


def varying_like(tree: Any, others: Any) -> Any:
    """`tree`, varying over every mesh axis over which one of the `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return _cast(tree, map(jax.typeof, jax.tree.leaves(others)))


def _cast(tree: Any, avals: Iterable[Any]) -> Any:
    axes = varying_axes(*avals)
    return jax.tree.map(lambda leaf: varying(leaf, axes), tree)
