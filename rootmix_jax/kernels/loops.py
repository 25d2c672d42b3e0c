"""JAX's loops, which on NumPy are Python's.

Inside a caller's `shard_map`, a carry that starts as a constant must first be marked as varying between
devices.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from rootmix_jax.backend import uses_numpy
from rootmix_jax.kernels.per_device import varying, varying_axes


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`jax.lax.while_loop`."""
    if uses_numpy():
        while goes_on(start):
            start = step(start)
        return start
    start = _varying(start, lambda carry: (goes_on(carry), step(carry)))
    # A step may reset part of its carry to a constant.
    return jax.lax.while_loop(goes_on, lambda carry: varying_like(step(carry), carry), start)


def outer_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`while_loop`, for a few long steps. Hoisting their invariants would only cost the compiler time."""
    if uses_numpy():
        return while_loop(goes_on, step, start)
    return set_xla_metadata(while_loop(goes_on, step, start), _xla_disable_loop_instr_hoisting="true")


def do_while(step: Callable[..., Any], goes_on: Callable[[Any], Any], *start: Any) -> Any:
    """`outer_loop`, for a step that reads only the leading fields of its last result, at first `start`."""
    if uses_numpy():
        state = step(*start)
    else:
        step = jax.jit(step)  # traced once for both uses
        blank = jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), step.eval_shape(*start))  # pyright: ignore[reportFunctionMemberAccess]
        state = type(blank)(*start, *blank[len(start) :])
    return outer_loop(goes_on, lambda state: step(*state[: len(start)]), state)


def fori_loop(first: int, end: int, step: Callable[[Any, Any], Any], start: Any) -> Any:
    """`jax.lax.fori_loop`."""
    if uses_numpy():
        return functools.reduce(lambda carry, index: step(index, carry), range(first, end), start)
    return jax.lax.fori_loop(first, end, step, _varying(start, lambda carry: step(jax.numpy.int32(0), carry)))


def scan(step: Callable[[Any, Any], Any], start: Any, items: Any, reverse: bool = False) -> Any:
    """`jax.lax.scan`. On NumPy, `items` is a tuple of vectors, and a result a number or a tuple of them."""
    if uses_numpy():
        return _scan_of_numbers(step, start, items, reverse)
    start = _varying(start, lambda carry: step(carry, jax.tree.map(lambda x: x[0], items)))

    def typed(carry: Any, item: Any) -> Any:
        following, result = step(carry, item)
        return varying_like(following, carry), result

    return jax.lax.scan(typed, start, items, reverse=reverse)


def _scan_of_numbers(step: Callable[[Any, Any], Any], start: Any, items: Any, reverse: bool) -> Any:
    """On Python's floats, whose arithmetic is several times as quick as that of NumPy's scalars."""
    direction, carry, results = -1 if reverse else 1, np.asarray(start).tolist(), []
    for item in zip(*(column[::direction].tolist() for column in items), strict=True):
        carry, result = step(carry, item)
        results.append(result)
    return carry, np.array(results[::direction]).T


def vmap(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over the first axis of every argument."""

    def in_turn(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # With no entries, a dummy entry gives the results their shapes.
        count = len(leaves[0])
        rows = zip(*leaves, strict=True) if count else [[np.ones(x.shape[1:], x.dtype) for x in leaves]]
        results = [fn(*structure.unflatten(row)) for row in rows]
        return jax.tree.map(lambda *entries: np.array(entries)[:count], *results)

    return in_turn if uses_numpy() else jax.vmap(fn)


def in_turn(fn: Callable[[Any], Any], items: Any) -> Any:
    """`jax.lax.map`."""
    return vmap(fn)(items) if uses_numpy() else jax.lax.map(fn, items)


def _varying(start: Any, step: Callable[[Any], Any]) -> Any:
    """`start`, varying over every mesh axis over which a result of `step` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return start
    return _cast(start, jax.make_jaxpr(step)(start).out_avals)


def varying_like(tree: Any, others: Any) -> Any:
    """`tree`, varying over every mesh axis over which one of the `others` does."""
    if uses_numpy() or not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return _cast(tree, map(jax.typeof, jax.tree.leaves(others)))


def _cast(tree: Any, avals: Iterable[Any]) -> Any:
    axes = varying_axes(*avals)
    return jax.tree.map(lambda leaf: varying(leaf, axes), tree)
