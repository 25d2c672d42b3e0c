"""Turning a method written for one density into a compiled one that takes a batch."""

import functools
import inspect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import uses_numpy, xp
from rootmix_jax.backend.compiler import outermost_options, unoptimised_jit
from rootmix_jax.backend.cores import core_count
from rootmix_jax.backend.transfer import default_dtype, is_placed, to_jax, unrounded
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
        large = functools.partial(jitted, **kwargs)
        if self._numpy_costs[1] > 1 and jax.default_backend() == "cpu" and not is_placed((self, args)):
            large = functools.partial(_in_turn, method, paired, tuple(kwargs.items()))
        forms = functools.partial(batched, **kwargs), large
        return call_in_float64(*forms, self, args, most_points, paired)

    return cast(Function, call)


def _in_turn(method: Callable[..., Any], paired: bool, static: Any, density: Any, *args: Any) -> Any:
    """An eager call on pools, each of whose searches then ends in its own time. Each core takes a share."""
    batch = density.batch_shape
    count, program = math.prod(batch), _over_rows(method, paired, static, **outermost_options())
    shares = min(core_count(), count)
    places = np.minimum(np.arange(shares * -(-count // shares)), count - 1).reshape(shares, -1)

    def share(rows: np.ndarray) -> Any:
        def taken(tree: Any) -> Any:
            return jax.tree.map(lambda x: np.asarray(x).reshape(count, *x.shape[len(batch) :])[rows], tree)

        return jax.device_put((taken(density), taken(args) if paired else args))

    arguments, is_double = list(map(share, places)), default_dtype() == np.float64
    executable = program.lower(*arguments[0]).compile()

    def run(own: Any) -> Any:
        with jax.enable_x64(is_double):  # Other threads do not share this one's settings.
            return jax.device_get(executable(*own))

    with ThreadPoolExecutor(shares) as threads:
        parts = list(threads.map(run, arguments))
    return to_jax(jax.tree.map(lambda *x: np.concatenate(x)[:count].reshape(batch + x[0].shape[1:]), *parts))


@functools.cache
def _over_rows(method: Callable[..., Any], paired: bool, static: Any, **options: Any) -> Any:
    fn = standard_promotion(functools.partial(method, **dict(static)))

    def over_rows(density: Any, args: Any) -> Any:
        if paired:
            return jax.lax.map(lambda row: fn(row[0], *row[1]), (density, args))
        return jax.lax.map(lambda one: fn(one, *args), density)

    return jax.jit(over_rows, compiler_options=options)


def always_compiled(method: Function) -> Function:
    """`compiled`, for a method that needs JAX's derivatives."""
    return compiled(method, most_points=-1)
