"""Increasing maps from a bounded axis, in the caller's units x, onto the whole line y."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rootmix_jax.backend import sigmoid, softplus, stop_gradient, xp
from rootmix_jax.densities.arguments import as_field, is_jax_float
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced, namespace
from rootmix_jax.kernels.promotion import standard_promotion


class Transform(eqx.Module):
    """y = forward(x), for x strictly between `lower` and `upper`. Methods act on each entry."""

    lower: eqx.AbstractVar[Any]
    upper: eqx.AbstractVar[Any]
    is_exponential: ClassVar[bool] = False
    """Whether x = lower + exp(y), which has closed-form moments under a Gaussian."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes each bound method a pytree, which is slow, and which only public ones need to be.
            return (object if name.startswith("_") else eqx.Module).__getattribute__(self, name)

    @property
    def _runs_on_numpy(self) -> bool:
        """Whether all of it is written on `xp`."""
        return True

    @property
    def _logarithms(self) -> Bool[Array, "2"]:
        """Whether y holds the logarithm of the distance to each bound."""
        return xp.isfinite(xp.stack([self.lower, self.upper]))

    @property
    def _tail_indices(self) -> Float[Array, "2"] | None:
        """If x may have a power law: the orders from which each tail's moments are infinite."""
        return None

    @standard_promotion
    def forward(self, x: ArrayLike) -> Float[Array, "..."]:
        """y. Points on or past a bound map to ∓∞, with a zero gradient."""
        return self._to_line(xp.asarray(as_field(x, "x")))

    @standard_promotion
    def inverse(self, y: ArrayLike) -> Float[Array, "..."]:
        """x. ∓∞ map to the bounds."""
        y = xp.asarray(as_field(y, "y"))
        x = self._inverse(xp.where(xp.isinf(y), 0, y))
        return xp.where(y == -xp.inf, self.lower, xp.where(y == xp.inf, self.upper, x))

    @standard_promotion
    def log_jacobian(self, x: ArrayLike) -> Float[Array, "..."]:
        """log dy/dx. On or past a bound, where there is no density, it is −∞ with a zero gradient."""
        return self._at_point(xp.asarray(as_field(x, "x")))[1]

    def slope(self, y: Array) -> Float[Array, "..."]:
        """dx/dy."""
        return xp.exp(self._log_slope(y))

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
        return self._off_bounds(self._inverse(xp.minimum(y, log_huge(y))))

    def _off_bounds(self, x: Array) -> Array:
        """Rounding puts far points on the bounds."""
        for bound, side in ((self.lower, 1), (self.upper, -1)):
            fixed = stop_gradient(xp.asarray(bound, x.dtype))
            step = xp.maximum(xp.abs(xp.nextafter(fixed, side * xp.inf) - fixed), xp.finfo(x.dtype).tiny)
            step = xp.where(xp.isinf(fixed), 0, step)
            x = xp.where(side * (x - fixed) < step, bound + side * step, x)
        return x


class _OpenBounds(Transform):
    """A function of the distances to the bounds."""

    @abc.abstractmethod
    def _forward(self, below: Array, above: Array) -> Array: ...

    def _mapped(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x is at or past each bound, and y, which is then finite."""
        below, above = x - self.lower, self.upper - xp.where(x == xp.inf, 0, x)
        tiny = xp.finfo(below.dtype).tiny
        is_low, is_high = below < tiny, (above < tiny) | (x == xp.inf)
        return is_low, is_high, self._forward(*(xp.where(is_low | is_high, 1, d) for d in (below, above)))

    def _to_line(self, x: Array) -> Array:
        is_low, is_high, y = self._mapped(x)
        return xp.where(is_low, -xp.inf, xp.where(is_high, xp.inf, y))

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        is_low, is_high, y = self._mapped(x)
        return y, xp.where(is_low | is_high, -xp.inf, -self._log_slope(y))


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
        return xp.log(below)

    def _inverse(self, y: Array) -> Array:
        return self.lower + xp.exp(y)

    def _log_slope(self, y: Array) -> Array:
        return y

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        return type(self)(shift + scale * self.lower), xp.log(scale), xp.ones_like(scale)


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
        return xp.log(below) - xp.log(above)

    def _inverse(self, y: Array) -> Array:
        # Measuring from the nearer bound keeps the digits of both tails, and of their slopes.
        distance = (self.upper - self.lower) * sigmoid(xp.where(y < 0, y, -y))
        return xp.where(y < 0, self.lower + distance, self.upper - distance)

    def _log_slope(self, y: Array) -> Array:
        return xp.log(self.upper - self.lower) - softplus(y) - softplus(-y)

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        moved = type(self)(shift + scale * self.lower, shift + scale * self.upper)
        return moved, xp.zeros_like(scale), xp.ones_like(scale)


def log_huge(like: Array) -> float:
    """A little below the logarithm of the greatest number of this precision."""
    return math.log(xp.finfo(like.dtype).max) - 1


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
    columns = zip(axes, xp.unstack(xp.asarray(points), axis=-1), strict=True)
    return xp.stack([otherwise(x) if axis is None else fn(axis, x) for axis, x in columns], -1)


def in_float64(fn: Callable[..., Array], *arguments: Any) -> Any:
    """`fn(*arguments)` as a float64 NumPy array if they are concrete, whatever JAX's setting."""
    if is_traced(arguments):
        return fn(*arguments)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(fn(*jax.tree.map(lambda x: np.asarray(x, np.float64), arguments)))
