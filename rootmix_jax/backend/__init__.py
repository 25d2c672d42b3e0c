"""One body of code for NumPy and JAX.

`xp` is `jax.numpy`, except within `using_numpy()`. There it is NumPy, which computes in float64 and compiles
nothing. The choice is a context and not read off the arguments, because the working precision changes with
it, and because a concrete array may well be a constant of a traced program.

Code that uses `xp` must not write into an array, as `x += y` would on NumPy.
"""

import contextlib
import contextvars
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array


def _pad(array: Any, widths: Any, mode: Any = "constant", constant_values: Any = 0) -> Any:
    """`numpy.pad`, in a tenth of its time."""
    array = np.asarray(array)
    if mode != "constant":
        return np.pad(array, widths, mode)
    widths = (widths, widths) if isinstance(widths, int) else widths
    pairs = widths if isinstance(widths[0], tuple) else [widths] * array.ndim
    axes = list(zip(array.shape, pairs, strict=True))
    padded = np.full([before + size + after for size, (before, after) in axes], constant_values, array.dtype)
    padded[tuple(slice(before, before + size) for size, (before, _) in axes)] = array
    return padded


_NUMPY = types.SimpleNamespace(**vars(np))
_NUMPY.pad = _pad
_NUMPY.clip = lambda x, low, high: np.minimum(np.maximum(x, low), high)  # also several times as quick
_NUMPY.unstack = lambda x, axis=0: tuple(np.moveaxis(x, axis, 0))  # which NumPy 2.0 lacks
_module = contextvars.ContextVar[Any]("module", default=jnp)


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_module.get(), name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def uses_numpy() -> bool:
    """Whether this runs within `using_numpy()`."""
    return _module.get() is _NUMPY


@contextlib.contextmanager
def using_numpy() -> Iterator[None]:
    """A context for code on `xp` whose arrays are NumPy's. As in JAX, an overflow or a NaN is silent."""
    token = _module.set(_NUMPY)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _module.reset(token)


def either(on_jax: Callable[..., Any], on_numpy: Callable[..., Any]) -> Callable[..., Any]:
    """One function, from its two implementations."""
    return lambda *arguments, **options: (on_numpy if uses_numpy() else on_jax)(*arguments, **options)


def _accumulated(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda x, reverse=False: ufunc.accumulate(x[::-1])[::-1] if reverse else ufunc.accumulate(x)


def _scattered(ufunc: np.ufunc) -> Callable[..., Any]:
    def scatter(array: Any, index: Any, values: Any) -> Any:
        array = array.copy()
        ufunc.at(array, index, values)
        return array

    return scatter


def _set_at(array: Any, index: Any, values: Any) -> Any:
    array = array.copy()
    array[index] = values
    return array


def _in_one_kernel(combine: Callable[..., Any], start: Any) -> Callable[..., Any]:
    """A reduction over the last axis. It has no derivative, unless it is given one.

    On a CPU, XLA compiles three kernels for a long reduction, but one if it has a second operand.
    """

    def reduce(x: Array) -> Array:
        if not x.size:
            return jnp.full(x.shape[:-1], start, x.dtype)
        operands = jax.lax.stop_gradient(x), jnp.zeros(x.shape, bool)
        starts = np.asarray(start, x.dtype), np.False_
        result, never = jax.lax.reduce(
            operands, starts, lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), [x.ndim - 1]
        )
        return jax.lax.select(never, jnp.zeros_like(result), result)  # Unused, that operand would be removed.

    return reduce


_summed = jax.custom_jvp(_in_one_kernel(jax.lax.add, 0))
_summed.defjvps(lambda change, *_: change.sum(-1))
greatest = either(_in_one_kernel(jax.lax.max, -np.inf), lambda x: x.max(-1, initial=-np.inf))
summed = either(_summed, lambda x: x.sum(-1))
every = either(_in_one_kernel(jax.lax.bitwise_and, True), lambda x: x.all(-1))
stop_gradient = either(jax.lax.stop_gradient, lambda tree: tree)
erfc = either(jax.lax.erfc, scipy.special.erfc)
ndtri = either(jax.scipy.special.ndtri, scipy.special.ndtri)
softplus = either(jax.nn.softplus, lambda x: np.logaddexp(x, 0.0))
sigmoid = either(jax.nn.sigmoid, scipy.special.expit)
cummax = either(jax.lax.cummax, _accumulated(np.maximum))
cummin = either(jax.lax.cummin, _accumulated(np.minimum))
bitcast = either(jax.lax.bitcast_convert_type, lambda x, dtype: np.asarray(x).view(dtype))
get_at = either(lambda x, index: x.at[index].get(mode="promise_in_bounds"), lambda x, index: x[index])
set_at = either(lambda x, index, values: jnp.asarray(x).at[index].set(values), _set_at)
add_at = either(lambda x, index, values: jnp.asarray(x).at[index].add(values), _scattered(np.add))
min_at = either(lambda x, index, values: jnp.asarray(x).at[index].min(values), _scattered(np.minimum))
set_rows = either(
    lambda x, rows, start: jax.lax.dynamic_update_slice_in_dim(x, rows, start, 0),
    lambda x, rows, start: _set_at(x, slice(start, start + len(rows)), rows),
)
eval_shape = either(jax.eval_shape, lambda fn, *arguments: fn(*arguments))


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp`, which on NumPy is the plain function."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.fun(*arguments, **options) if uses_numpy() else super().__call__(*arguments, **options)


def stored(x: Array) -> Array:
    """`x`, computed once. XLA repeats cheap arithmetic in every kernel that uses it, but not a division."""
    return x if uses_numpy() else x / jax.lax.stop_gradient(jax.lax.select(x == x, jnp.ones_like(x), x))


@custom_jvp
def with_tangent_of(value: Array, source: Array) -> Array:
    """`value`, with the derivatives of `source`, which is not computed unless they are wanted."""
    return value


with_tangent_of.defjvp(lambda primals, tangents: (with_tangent_of(*primals), tangents[1]))


def with_slope(fn: Callable[[Array], Array], x: Array, length: Any = 1.0) -> tuple[Array, Array]:
    """The values and derivatives of a function that acts on each entry.

    NumPy takes central differences, which keep ten digits if the function is smooth over `length`.
    """
    if not uses_numpy():
        return jax.jvp(fn, (x,), (jnp.ones_like(x),))
    step = 1e-6 * length + 16 * np.spacing(abs(x))
    points = xp.stack([x, x - step, x + step])
    values = fn(points)
    return values[0], (values[2] - values[1]) / (points[2] - points[1])


def with_jacobian(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The same for a function from one short vector to another, which is smooth over a length of one."""
    if not uses_numpy():
        # Not `jacfwd`, whose sums jaxlib 0.10 gets wrong in float32 under a `vmap` of some hundreds.
        values, linear = jax.linearize(fn, x)
        return values, jnp.stack([linear(0 * x + move) for move in np.eye(len(x), dtype=x.dtype)], 1)
    values, step = fn(x), 1e-7
    return values, xp.stack([(fn(x + move) - values) / step for move in step * np.eye(len(x))], 1)
