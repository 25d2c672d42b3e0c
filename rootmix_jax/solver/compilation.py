"""Compiling a solve under `quick_options`, also inside a caller's transforms."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from rootmix_jax.backend import uses_numpy
from rootmix_jax.backend.compiler import outermost_options, quick_options
from rootmix_jax.inputs import is_traced
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.kernels.promotion import standard_promotion


def quick_flags(**more: Any) -> str:
    """`quick_options` as a value for `XLA_FLAGS`, which reaches a caller's own `jit` too."""
    options = quick_options(**more).items()
    return " ".join(f"--{name}={str(x).lower() if isinstance(x, bool) else x}" for name, x in options)


def _batch_sharding(arguments: Any) -> Any:
    """That of a caller's `vmap` over an explicit mesh axis, or None. Only a batching rule gets to see it."""
    found = []
    probe = jax.custom_batching.custom_vmap(lambda leaves: ())

    @probe.def_vmap
    def rule(size: int, is_batched: list[Any], leaves: list[Any]) -> tuple[Any, Any]:
        found.extend(jax.typeof(x).sharding for x, flag in zip(leaves, is_batched[0], strict=True) if flag)
        return (), ()

    leaves = [
        x for x in jax.tree.leaves(arguments) if is_traced(x) and jax.typeof(x).sharding.mesh.explicit_axes
    ]
    if leaves:
        probe(leaves)
    return next((sharding for sharding in found if any(sharding.spec)), None)


def _with_automatic_batch(fn: Callable[..., Any], sharding: Any) -> Callable[..., Any]:
    mapped, spec = jax.custom_batching.custom_vmap(fn), jax.sharding.PartitionSpec(sharding.spec[0])

    @mapped.def_vmap
    def rule(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        batched = jax.vmap(fn, tuple(jax.tree.map(lambda flag: 0 if flag else None, is_batched)))
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            results = jax.sharding.auto_axes(batched, out_sharding=spec)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


class QuicklyCompiled:
    """`jax.jit`, with `outermost_options` unless it is nested. NumPy calls `fn` itself."""

    def __init__(self, fn: Callable[..., Any], static_argnames: tuple[str, ...] = ()):
        self._fn = fn
        self._jit = functools.partial(jax.jit, standard_promotion(fn), static_argnames=static_argnames)
        self._nested = self._jit()
        self._with_options = functools.cache(lambda **options: self._jit(compiler_options=options))

    @property
    def _outermost(self) -> Any:
        """Made on first use, since importing must not start a backend."""
        return self._with_options(**outermost_options())

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if uses_numpy():
            return self._fn(*arguments, **static)
        if not is_inside_transform(arguments):
            return self._outermost(*arguments, **static)
        fn = functools.partial(self._nested, **static)
        # JAX's batching rules fail on an explicit mesh axis, so that axis is left to the compiler.
        if (sharding := _batch_sharding(arguments)) is None:
            return fn(*arguments)
        with jax.sharding.use_abstract_mesh(sharding.mesh):  # so that constants are of the same mesh
            return _with_automatic_batch(fn, sharding)(*arguments)

    def trace(self, *arguments: Any, **static: Any) -> Any:
        """The first stage of compiling ahead of time, outside any transform."""
        return self._outermost.trace(*arguments, **static)
