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


def quickly_compiled(fn: Callable[..., Any], static_argnames: tuple[str, ...]) -> Callable[..., Any]:
    """`jax.jit`, with options that shorten compilation. Only an outermost `jit` may have options."""
    nested = jax.jit(fn, static_argnames=static_argnames)
    outermost = jax.jit(fn, static_argnames=static_argnames, compiler_options=_QUICK)

    @functools.wraps(fn)
    def call(*arguments: Any, **static: Any) -> Any:
        is_plain = is_inside_transform(arguments) or not _knows_quick_options()
        return (nested if is_plain else outermost)(*arguments, **static)

    return call
