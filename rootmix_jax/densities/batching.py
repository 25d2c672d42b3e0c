"""Turning a method written for one density into a compiled one that takes a batch."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, cast

import jax

from rootmix_jax.inputs import namespace
from rootmix_jax.kernels.promotion import Function, standard_promotion


@standard_promotion
def over_batch(fn: Callable[..., Any], density: Any, *paired: Any) -> Any:
    """`fn(density, *paired)`, with all of them mapped over the density's batch axes."""
    for _ in density.batch_shape:
        fn = jax.vmap(fn)
    return fn(density, *paired)


def take(tree: Any, batch: tuple[int, ...], index: Any) -> Any:
    """The members of a batch at an index into its leading axes."""
    # NumPy raises for an index out of range, where JAX would hand over the last member.
    places = namespace(index).arange(math.prod(batch)).reshape(batch)[index]
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[places], tree)


@functools.cache
def compiled(method: Function, paired: bool = False) -> Function:
    """Jit a method and map it over batch axes. Its keyword-only arguments are static.

    Every density gets the same positional arguments, or if `paired` its own slice of them.
    """
    parameters = inspect.signature(method).parameters.values()
    static = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    @functools.wraps(method)
    def batched(self: Any, *args: Any, **kwargs: Any) -> Any:
        if paired:
            return over_batch(functools.partial(method, **kwargs), self, *args)
        return over_batch(lambda one: method(one, *args, **kwargs), self)

    jitted = jax.jit(batched, static_argnames=static, inline=True)
    return cast(Function, functools.wraps(method)(lambda *args, **kwargs: jitted(*args, **kwargs)))
