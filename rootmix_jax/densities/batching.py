"""Turning a method written for one density into a compiled one that takes a batch."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, cast

import jax
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import uses_numpy, xp
from rootmix_jax.backend.compiler import unoptimised_jit
from rootmix_jax.backend.transfer import is_placed, to_jax, unrounded
from rootmix_jax.densities.eager import MANY_POINTS, call_in_float64, is_eager
from rootmix_jax.inputs import namespace
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.per_device import per_device
from rootmix_jax.kernels.promotion import Function, standard_promotion


@standard_promotion
def over_batch(fn: Callable[..., Any], density: Any, *paired: Any) -> Any:
    """`fn(density, *paired)`, with all of them mapped over the density's batch axes."""
    for _ in density.batch_shape:
        fn = loops.vmap(fn)
    return fn(density, *paired)


def take(tree: Any, density: Any, index: Any) -> Any:
    """The members of a batch at an index into its leading axes, which are those of a density in it."""
    batch = density.batch_shape
    # NumPy raises for an index out of range, where JAX would hand over the last member.
    places = namespace(index).arange(math.prod(batch)).reshape(batch)[index]

    def chosen(leaf: Any) -> Any:
        return leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[places]

    first = density._first_field
    if not isinstance(first, jax.Array) or not is_eager(density, (tree, index)) or is_placed(tree):
        return jax.tree.map(chosen, tree)
    return to_jax(jax.tree.map(lambda leaf: chosen(unrounded(leaf)), tree), first.dtype, keeps_digits=True)


@jax.jit
def nan_if_failed(values: Float[Array, "..."], density: Any) -> Float[Array, "..."]:
    """NaN for each density that holds one, also where no parameter matters, as beyond the support."""
    return over_batch(_nan_where_failed, density, values)


def has_nan(density: Any) -> Bool[Array, ""]:
    """Whether one density is that of a failed solve."""
    return functools.reduce(xp.logical_or, [xp.isnan(leaf).any() for leaf in jax.tree.leaves(density)])


def _nan_where_failed(density: Any, results: Any) -> Any:
    has_failed = has_nan(density)

    def mask(values: Array) -> Array:
        if values.dtype == bool:
            return values & ~has_failed
        # A factor, so that derivatives are NaN too.
        return values * xp.where(has_failed, xp.nan, 1).astype(values.dtype)

    return jax.tree.map(mask, results)


@functools.cache
def checked(method: Function) -> Function:
    """A method of one density, with `nan_if_failed` in the same program. Its flags are then false."""

    @functools.wraps(method)
    def masked(self: Any, *args: Any, **kwargs: Any) -> Any:
        return _nan_where_failed(self, method(self, *args, **kwargs))

    return cast(Function, masked)


@functools.cache
def compiled(
    method: Function, paired: bool = False, is_brief: bool = False, most_points: int = MANY_POINTS
) -> Function:
    """Jit a method and map it over batch axes. Its keyword-only arguments are static.

    Every density gets the same positional arguments, or if `paired` its own slice of them. A brief
    call is worth no optimisation, and is inside no transform. NumPy takes an eager call of up to
    `most_points`, if the density allows it.
    """
    parameters = inspect.signature(method).parameters.values()
    static = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    def mapped(self: Any, args: Any, kwargs: Any, **static: Any) -> Any:
        fn = functools.partial(method, **kwargs, **static)
        return over_batch(fn, self, *args) if paired else over_batch(lambda one: fn(one, *args), self)

    @functools.wraps(method)
    def batched(self: Any, *args: Any, **kwargs: Any) -> Any:
        fixed = {name: kwargs.pop(name) for name in static if name in kwargs}
        return per_device(functools.partial(mapped, **fixed), self, args, kwargs)

    jitted = (
        unoptimised_jit(batched, static)
        if is_brief
        else jax.jit(batched, static_argnames=static, inline=True)
    )

    @functools.wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if uses_numpy():
            return batched(self, *args, **kwargs)
        if not is_eager(self, args):
            return jitted(self, *args, **kwargs)
        forms = functools.partial(batched, **kwargs), functools.partial(jitted, **kwargs)
        return call_in_float64(*forms, self, args, most_points, paired)

    return cast(Function, call)


def always_compiled(method: Function) -> Function:
    """`compiled`, for a method that needs JAX's derivatives."""
    return compiled(method, most_points=-1)
