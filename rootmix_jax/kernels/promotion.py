"""Keeping a caller's settings away from code that broadcasts on purpose, and that needs every digit."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def standard_promotion(fn: Function) -> Function:
    """Run `fn` under JAX's default promotion of ranks and dtypes, with matrix products at full precision.

    Accelerators would otherwise round the factors of float32 products to ten bits. JAX traces a custom
    derivative rule after its call has returned, so rules need this too.
    """

    @functools.wraps(fn)
    def scoped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return fn(*args, **kwargs)

    return cast(Function, scoped)
