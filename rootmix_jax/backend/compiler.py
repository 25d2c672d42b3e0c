"""Compiler options under which programs of many small kernels compile quickly."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_OPTIONS = {
    # A solve is hundreds of tiny kernels. XLA's older CPU emitter, where it remains, compiles them faster,
    "xla_cpu_use_fusion_emitters": False,
    # and they run faster in a plain sequence than when scheduled for concurrency.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Handing such small products to a library costs more than it saves.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def quick_options(**more: Any) -> dict[str, Any]:
    """Those of the options, and of any `more`, that this version of XLA knows."""
    if _is_known(options := _OPTIONS | more):
        return options
    return {name: value for name, value in options.items() if _is_known({name: value})}


def outermost_options() -> dict[str, Any]:
    """`quick_options`, and on a CPU the first level of optimisation, which compiles sooner."""
    if jax.default_backend() == "cpu" and not jax.config.read("jax_disable_most_optimizations"):
        return quick_options() | {"xla_backend_optimization_level": 1}
    return quick_options()


def _is_known(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def unoptimised_jit(fn: Callable[..., Any], static_argnames: Any) -> Callable[..., Any]:
    """An outermost `jit` that compiles in 40 % of the time, to code that is up to 15 times slower."""
    options = quick_options() | {"xla_backend_optimization_level": 0}
    return jax.jit(fn, static_argnames=static_argnames, compiler_options=options)
