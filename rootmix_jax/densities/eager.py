"""Calls outside JAX's transforms, on densities whose methods NumPy can run.

Those compute in float64 whatever JAX's flag says: on NumPy if they are small, and compiled if they are large.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from rootmix_jax.backend import uses_numpy, using_numpy
from rootmix_jax.backend.transfer import compiling_in_float64, is_placed, to_jax, to_numpy, widened
from rootmix_jax.densities.arguments import field_dtype
from rootmix_jax.kernels.per_device import is_inside_transform

MOST_ROWS = 500
"""NumPy takes rows, and the members of a pool, one at a time. This many take as long as compiling."""
MANY_POINTS, FEW_POINTS = 2**18, 2**11
"""The same for points: of a method that takes them all at once, and of one that takes each in turn."""


def is_eager(density: Any, arguments: Any) -> bool:
    """Whether a call is one of these."""
    return density._runs_on_numpy and not uses_numpy() and not is_inside_transform((density, arguments))


def result_dtype(density: Any, arguments: Any) -> Any:
    """That which JAX would compute in."""
    return jax.dtypes.canonicalize_dtype(field_dtype(density._first_field, *jax.tree.leaves(arguments)))


def call_in_float64(
    on_numpy: Callable[..., Any],
    compiled: Callable[..., Any],
    density: Any,
    arguments: tuple[Any, ...],
    most_points: int,
    paired: bool,
) -> Any:
    """The result of one of two forms of a method, in JAX arrays. A density keeps its digits."""
    dtype, (rows, cost) = result_dtype(density, arguments), density._numpy_costs
    points = max((leaf.size for leaf in jax.tree.leaves(arguments)), default=1)
    points //= max(math.prod(density.batch_shape), 1) if paired else 1
    if 0 < rows <= MOST_ROWS and rows * cost * points <= most_points and not is_placed((density, arguments)):
        with using_numpy():
            results = on_numpy(*to_numpy((density, *arguments)))
        return to_jax(results, dtype, keeps_digits=isinstance(results, eqx.Module))
    with compiling_in_float64():
        results = compiled(*widened((density, *arguments)))
    if isinstance(results, eqx.Module) and not is_placed(results):
        return to_jax(to_numpy(results), dtype, keeps_digits=True)
    return jax.tree.map(lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, results)
