"""Increasing maps from a bounded axis, in the caller's units x, onto the whole line y."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.arguments import as_field, is_jax_float
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced, namespace
from rootmix_jax.kernels.promotion import standard_promotion


class Transform(eqx.Module):
    """y = forward(x), for x strictly between `lower` and `upper`. Methods act on each entry."""

    lower: eqx.AbstractVar[Any]
    upper: eqx.AbstractVar[Any]
    is_exponential: ClassVar[bool] = False
    """Whether x = lower + exp(y), which has closed-form moments under a Gaussian."""

    @standard_promotion
    def forward(self, x: ArrayLike) -> Float[Array, "..."]:
        """y. Points on or past a bound map to ∓∞, with a zero gradient."""
        return self._to_line(jnp.asarray(as_field(x, "x")))

    @standard_promotion
    def inverse(self, y: ArrayLike) -> Float[Array, "..."]:
        """x. ∓∞ map to the bounds."""
        y = jnp.asarray(as_field(y, "y"))
        x = self._inverse(jnp.where(jnp.isinf(y), 0, y))
        return jnp.where(y == -jnp.inf, self.lower, jnp.where(y == jnp.inf, self.upper, x))

    @standard_promotion
    def log_jacobian(self, x: ArrayLike) -> Float[Array, "..."]:
        """log dy/dx. On or past a bound, where there is no density, it is −∞ with a zero gradient."""
        return self._at_point(jnp.asarray(as_field(x, "x")))[1]

    def slope(self, y: Array) -> Float[Array, "..."]:
        """dx/dy."""
        return jnp.exp(self._log_slope(y))

    @abc.abstractmethod
    def _to_line(self, x: Array) -> Array:
        """`forward`, for which the mass up to x is the mass up to y."""

    @abc.abstractmethod
    def _at_point(self, x: Array) -> tuple[Array, Array]:
        """A finite y, and `log_jacobian`."""

    @abc.abstractmethod
    def _inverse(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def _log_slope(self, y: Array) -> Array:
        """log dx/dy."""

    @abc.abstractmethod
    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        """The transform of `shift + scale * x`, and the shift and scale that this gives y."""

    def _inner_inverse(self, y: Array) -> Array:
        """`inverse` of finite points, which does not overflow, and lies where there is mass."""
        return self._off_bounds(self._inverse(jnp.minimum(y, log_huge(y))))

    def _off_bounds(self, x: Array) -> Array:
        """Rounding puts far points on the bounds."""
        for bound, side in ((self.lower, 1), (self.upper, -1)):
            fixed = jax.lax.stop_gradient(jnp.asarray(bound, x.dtype))
            step = jnp.maximum(jnp.abs(jnp.nextafter(fixed, side * jnp.inf) - fixed), jnp.finfo(x.dtype).tiny)
            step = jnp.where(jnp.isinf(fixed), 0, step)
            x = jnp.where(side * (x - fixed) < step, bound + side * step, x)
        return x


class _OpenBounds(Transform):
    """A function of the distances to the bounds."""

    @abc.abstractmethod
    def _forward(self, below: Array, above: Array) -> Array: ...

    def _mapped(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is at or past each bound, and y, which is then finite."""
        below, above = x - self.lower, self.upper - jnp.where(x == jnp.inf, 0, x)
        tiny = jnp.finfo(below.dtype).tiny
        is_low, is_high = below < tiny, (above < tiny) | (x == jnp.inf)
        return is_low, is_high, self._forward(*(jnp.where(is_low | is_high, 1, d) for d in (below, above)))

    def _to_line(self, x: Array) -> Array:
        is_low, is_high, y = self._mapped(x)
        return jnp.where(is_low, -jnp.inf, jnp.where(is_high, jnp.inf, y))

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        is_low, is_high, y = self._mapped(x)
        return y, jnp.where(is_low | is_high, -jnp.inf, -self._log_slope(y))


class Log(_OpenBounds):
    """y = log(x − lower), for a quantity that is bounded below.

    >>> print(Log(1.0).forward([0.0, 1.0, 2.0]))
    [-inf -inf   0.]
    """

    lower: Float[Array, ""]
    is_exponential: ClassVar[bool] = True

    def __init__(self, lower: ArrayLike = 0.0):
        self.lower = _as_bound(lower, "lower")

    @property
    def upper(self) -> float:
        """Infinity."""
        return np.inf

    def _forward(self, below: Array, above: Array) -> Array:
        return jnp.log(below)

    def _inverse(self, y: Array) -> Array:
        return self.lower + jnp.exp(y)

    def _log_slope(self, y: Array) -> Array:
        return y

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        return type(self)(shift + scale * self.lower), jnp.log(scale), jnp.ones_like(scale)


class Logit(_OpenBounds):
    """y = log((x − lower) / (upper − x)), for a quantity that is bounded on both sides.

    >>> float(Logit(0.0, 100.0).inverse(0.0))
    50.0
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]

    def __init__(self, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0):
        self.lower, self.upper = _as_bound(lower, "lower"), _as_bound(upper, "upper")
        if not is_traced((self.lower, self.upper)) and not float(self.lower) < float(self.upper):
            raise ValueError(f"`lower` must be less than `upper`, got {self.lower} and {self.upper}")

    def _forward(self, below: Array, above: Array) -> Array:
        return jnp.log(below) - jnp.log(above)

    def _inverse(self, y: Array) -> Array:
        # Measuring from the nearer bound keeps the digits of both tails, and of their slopes.
        distance = (self.upper - self.lower) * jax.nn.sigmoid(jnp.where(y < 0, y, -y))
        return jnp.where(y < 0, self.lower + distance, self.upper - distance)

    def _log_slope(self, y: Array) -> Array:
        return jnp.log(self.upper - self.lower) - jax.nn.softplus(y) - jax.nn.softplus(-y)

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        moved = type(self)(shift + scale * self.lower, shift + scale * self.upper)
        return moved, jnp.zeros_like(scale), jnp.ones_like(scale)


def log_huge(like: Array) -> float:
    """A little below the logarithm of the greatest number of this precision."""
    return math.log(jnp.finfo(like.dtype).max) - 1


def _as_bound(value: Any, name: str) -> Any:
    """An array even if concrete, so that a new bound compiles nothing new."""
    bound = value if is_traced(value) and is_jax_float(value) else as_floats(value, name)
    if bound.ndim:
        raise ValueError(
            f"`{name}` must be a number, got shape {bound.shape}; give one transform for each axis"
        )
    if not is_traced(bound):
        enforce([Rule(np.isfinite(bound), f"`{name}` must be finite", bound)])
    return bound


Axes = tuple[Transform | None, ...]
"""One transform or `None` for each axis. A scalar density has one axis."""
TransformLike = Transform | Sequence[Transform | None] | None


def as_transforms(transform: Any, event_shape: tuple[int, ...]) -> Axes:
    """One transform or `None` for each axis. A single one stands for all axes."""
    count = event_shape[0] if event_shape else 1
    axes = tuple(transform) if isinstance(transform, list | tuple) else (transform,) * count
    for axis in axes:
        if axis is not None and not isinstance(axis, Transform):
            raise TypeError(
                "`transform` must be `Log(...)`, `Logit(...)`, or one of them or None for each axis, "
                f"got {axis!r:.80}"
            )
    if len(axes) != count:
        raise ValueError(f"`transform` must have one entry for each of {count} axes, got {len(axes)}")
    return axes


def transforms_if_any(transform: Any, event_shape: tuple[int, ...]) -> Axes | None:
    """As `as_transforms`, but None if no axis has one."""
    axes = as_transforms(transform, event_shape)
    return axes if any(axes) else None


def bounds_of(axes: Axes) -> tuple[Float[Array, " D"], Float[Array, " D"]]:
    """The lower and the upper bound of each axis. Concrete ones stay on the host."""
    pairs = [(-np.inf, np.inf) if axis is None else (axis.lower, axis.upper) for axis in axes]
    lower, upper = namespace(pairs).asarray(pairs).T
    return lower, upper


def each_axis(
    axes: Axes,
    fn: Callable[[Transform, Array], Array],
    points: Float[Array, "... D"],
    otherwise: Callable[[Array], Array] = lambda x: x,
) -> Float[Array, "... D"]:
    """`fn` on the axes that have a transform, and `otherwise` on the others."""
    columns = zip(axes, jnp.unstack(jnp.asarray(points), axis=-1), strict=True)
    return jnp.stack([otherwise(x) if axis is None else fn(axis, x) for axis, x in columns], -1)


def in_float64(fn: Callable[..., Array], *arguments: Any) -> Any:
    """`fn(*arguments)` as a float64 NumPy array if they are concrete, whatever JAX's setting."""
    if is_traced(arguments):
        return fn(*arguments)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(fn(*jax.tree.map(lambda x: np.asarray(x, np.float64), arguments)))
