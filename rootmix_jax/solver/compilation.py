"""Compiling a solve quickly, since that is the wait a newcomer feels first."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rootmix_jax.inputs import is_traced

_QUICK = {"xla_cpu_use_fusion_emitters": False}
"""A solve is hundreds of tiny kernels, which XLA's older CPU emitter compiles in half the time."""


@functools.cache
def _knows_quick_options() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_inside_transform(arguments: Any) -> bool:
    """Whether a caller's `jit`, `vmap`, `grad` or `scan` is tracing this code."""
    return is_traced((arguments, jnp.negative(0)))


class QuicklyCompiled:
    """`jax.jit`, with options that shorten compilation. Only an outermost `jit` may have options."""

    def __init__(self, fn: Callable[..., Any], static_argnames: tuple[str, ...]):
        self._nested = jax.jit(fn, static_argnames=static_argnames)
        self._outermost = jax.jit(fn, static_argnames=static_argnames, compiler_options=_QUICK)

    def _jitted(self, arguments: Any) -> Any:
        is_plain = is_inside_transform(arguments) or not _knows_quick_options()
        return self._nested if is_plain else self._outermost

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        return self._jitted(arguments)(*arguments, **static)

    def trace(self, *arguments: Any, **static: Any) -> Any:
        """The first stage of compiling ahead of time."""
        return self._jitted(arguments).trace(*arguments, **static)
