"""Moving arrays between NumPy's float64 and JAX's default precision.

Results are JAX arrays, which in float32 may be too coarse to define a density: one on 1.7e9 + [1, 9] has a
location that rounds by 64. So an array that is rounded here can keep its float64 value for as long as it
lives, and calls outside JAX's transforms compute with that. JAX arrays are immutable, so both stay valid.
"""

import contextlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_UNROUNDED: dict[int, np.ndarray] = {}
"""By the `id` of the rounded array."""


def default_dtype() -> np.dtype:
    """JAX's float type, whichever backend is in use."""
    return jnp.result_type(float)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic) and jnp.issubdtype(leaf.dtype, jnp.floating)


def unrounded(leaf: Any) -> Any:
    """A concrete JAX array as NumPy's, with any digits that `to_jax` kept."""
    if not isinstance(leaf, jax.Array):
        return leaf
    return _UNROUNDED[id(leaf)] if id(leaf) in _UNROUNDED else jax.device_get(leaf)


def to_numpy(tree: Any) -> Any:
    """The same for each leaf, with all floats in float64."""
    return jax.tree.map(
        lambda x: np.asarray(unrounded(x), np.float64) if _is_float(x) else unrounded(x), tree
    )


def is_placed(tree: Any) -> bool:
    """Whether the caller has put some array on a device of their choice, where results should be too."""
    return any(isinstance(leaf, jax.Array) and leaf.committed for leaf in jax.tree.leaves(tree))


def to_jax(tree: Any, dtype: Any = None, *, keeps_digits: bool = False) -> Any:
    """NumPy arrays as JAX's, with floats in `dtype` or the default. Nothing is compiled.

    Pickles of densities name this function, so it must keep its place and its arguments.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves, dtype = list(map(np.asarray, leaves)), dtype or default_dtype()
    with np.errstate(over="ignore"):
        arrays = jax.device_put([x.astype(dtype, copy=False) if _is_float(x) else x for x in leaves])
    for array, leaf in zip(arrays, leaves, strict=True):
        if keeps_digits and _is_float(leaf) and leaf.dtype.itemsize > array.dtype.itemsize:
            _UNROUNDED[id(array)] = leaf
            weakref.finalize(array, _UNROUNDED.pop, id(array)).atexit = False
    return structure.unflatten(arrays)


def has_kept_digits(tree: Any) -> bool:
    """Whether `to_numpy` knows more than these arrays hold."""
    return any(id(leaf) in _UNROUNDED for leaf in jax.tree.leaves(tree))


def compiling_in_float64() -> contextlib.AbstractContextManager[Any]:
    """A context in which JAX computes in float64, if its default device can."""
    return jax.enable_x64(True) if jax.default_backend() in ("cpu", "gpu") else contextlib.nullcontext()


def widened(tree: Any) -> Any:
    """Within that context: concrete arrays in its precision, on the devices that they are on."""

    def wide(leaf: Any) -> Any:
        if id(leaf) in _UNROUNDED or not isinstance(leaf, jax.Array):
            return to_jax(to_numpy(leaf))
        return leaf.astype(default_dtype()) if _is_float(leaf) else leaf

    return jax.tree.map(wide, tree)
