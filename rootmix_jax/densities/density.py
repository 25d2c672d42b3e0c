"""What roots and mixtures share: checking arguments, compiling a primitive, and mapping it over a batch."""

import abc
import functools
import math
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import uses_numpy, xp
from rootmix_jax.backend.transfer import has_kept_digits, to_jax, to_numpy
from rootmix_jax.densities.arguments import is_jax_float
from rootmix_jax.densities.batching import checked, compiled, nan_if_failed, take
from rootmix_jax.densities.eager import MANY_POINTS, is_eager
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced
from rootmix_jax.kernels.per_device import is_inside_transform

_BRIEF_WORK = 2**14
"""Points times parameters, up to which a call is compiled without optimisation, as compiling dominates."""


class Density(eqx.Module):
    """A normalised density, or a batch of them. For one density, its first array has exactly one axis."""

    _propagating_nan: ClassVar[tuple[str, ...]] = ()
    """The primitives whose every value depends on every parameter, so that a NaN needs no check."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # `jax.jit(density.pdf)` hashes the method. Equinox's bound methods hash their arrays, and fail.
            # A `Partial` is a pytree too, but hashes by identity, which is sound as densities are immutable.
            found = object.__getattribute__(self, name)
            if isinstance(found, types.MethodType) and found.__self__ is self and not name.startswith("_"):
                return functools.update_wrapper(Partial(found.__func__, self), found)
            return found

    def __reduce_ex__(self, protocol: Any) -> Any:
        if has_kept_digits(self):
            return functools.partial(to_jax, keeps_digits=True), (to_numpy(self), self._first_field.dtype)
        return super().__reduce_ex__(protocol)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """`()` for a scalar density, `(D,)` for a vector one."""
        return ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch from `vmap` or `sweep`, and `()` for one density."""
        return self._first_field.shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        """Some densities of a batch, indexed like an array of shape `batch_shape`."""
        self._require_batch()
        return take(self, self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(self._require_batch()[0]))

    def pdf(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The density at points of shape `(..., *event_shape)`.

        In a batch every density takes every point. With `paired`, density i takes only `x[i]`.
        """
        return self._evaluate(type(self)._pdf, x, "x", paired)

    def log_prob(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The logarithm of `pdf`, accurate far into the tails. With `paired`, density i takes only `x[i]`."""
        return self._evaluate(type(self)._log_prob, x, "x", paired)

    def affine(self, shift: ArrayLike, scale: ArrayLike) -> Self:
        """The density of `shift + scale * x`, with a positive scale for each axis."""
        shift, scale = self._per_axis(shift, "shift"), self._per_axis(scale, "scale")
        enforce(self._affine_rules(shift, scale))
        return compiled(type(self)._affine)(self, shift, scale)

    def _in_units(self, centre: Array, scale: Array) -> Self:
        """The density of (x − centre) / scale. In one step, rounding would lose it far from zero."""
        return self.affine(-centre, 1.0).affine(0.0, 1 / scale)

    @abc.abstractmethod
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f."""

    def with_full_covariances(self) -> Self:
        """The same density with any compact covariances written out as matrices."""
        return self

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    def _pdf(self, x: Array) -> Array:
        return xp.exp(self._log_prob(x))

    @abc.abstractmethod
    def _affine(self, shift: Array, scale: Array) -> Self: ...

    def _affine_rules(self, shift: Array, scale: Array) -> Iterator[Rule]:
        if not is_traced(shift):
            yield Rule(np.isfinite(shift), "`shift` must be finite", shift)
        if not is_traced(scale):
            yield Rule(np.isfinite(scale) & (np.asarray(scale) > 0), "`scale` must be positive", scale)

    def _float32_obstacle(self) -> str | None:
        """Why rounding to float32 would harm this density or batch, whose fields are NumPy arrays."""
        return None

    @property
    def _turn(self) -> tuple[Array, Array] | None:
        """For a density on a circle, the ends of the one turn that its draws lie in."""
        return None

    @property
    def _runs_on_numpy(self) -> bool:
        """Whether its primitives are written on `xp`. Its eager calls then compute in float64."""
        return False

    @property
    def _numpy_costs(self) -> tuple[int, int]:
        """How many densities NumPy would take in turn, and the relative cost of a point in each."""
        return math.prod(self.batch_shape), 1

    @property
    def _first_field(self) -> Array:
        return jax.tree.leaves(self)[0]

    def _require_batch(self) -> tuple[int, ...]:
        if not self.batch_shape:
            raise TypeError(
                f"This {type(self).__name__} is one density; only a batch can be indexed or iterated"
            )
        return self.batch_shape

    def _evaluate(
        self, primitive: Callable[..., Array], x: Any, name: str, paired: bool, **static: Any
    ) -> Array:
        points = self._as_points(x, name, paired)
        if primitive.__name__ in self._propagating_nan:
            return compiled(primitive, bool(paired))(self, points, **static)
        if uses_numpy() or is_eager(self, points) or self._is_brief(points.size, points):
            return self._call(primitive, points, paired=paired, **static)
        # A separate branch, so that a function in an older release's pickle traces to the same program.
        return nan_if_failed(compiled(primitive, bool(paired))(self, points, **static), self)

    def _call(
        self,
        fn: Callable[..., Any],
        *arguments: Array,
        paired: bool = False,
        most_points: int = MANY_POINTS,
        **static: Any,
    ) -> Any:
        """`fn(density, *arguments)` for each density, and NaN for one that failed."""
        is_brief = self._is_brief(max((x.size for x in arguments), default=1), arguments)
        return compiled(checked(fn), bool(paired), is_brief, most_points)(self, *arguments, **static)

    def _is_brief(self, points: int, arguments: Any) -> bool:
        """Whether a call is so little work that nearly all of its time would go to compiling."""
        if self._runs_on_numpy:  # NumPy takes its small calls.
            return False
        work = points * sum(leaf.size for leaf in jax.tree.leaves(self))
        return not self.batch_shape and work <= _BRIEF_WORK and not is_inside_transform((self, arguments))

    def _as_points(self, x: Any, name: str, paired: bool) -> Float[Array, "..."]:
        points, event = self._as_array(x, name), self.event_shape
        if event and points.shape[-1:] != event:
            raise ValueError(f"`{name}` must have shape (..., {event[0]}), got {points.shape}")
        if paired and points.shape[: points.ndim - len(event)][: len(self.batch_shape)] != self.batch_shape:
            shape = ", ".join(map(str, (*self.batch_shape, "...", *event)))
            raise ValueError(
                f"With `paired=True`, `{name}` must start with the batch shape: ({shape}), got {points.shape}"
            )
        return points

    def _as_array(self, value: Any, name: str) -> Float[Array, "..."]:
        """An argument in the precision of the call, unless it is a JAX array with its own."""
        if is_jax_float(value):
            return value
        if uses_numpy() or is_eager(self, value):
            return as_floats(value, name)
        with np.errstate(over="ignore"):
            return as_floats(value, name).astype(self._first_field.dtype)

    def _per_axis(self, value: Any, name: str) -> Float[Array, "..."]:
        array = self._as_array(value, name)
        if array.shape not in ((), self.event_shape):
            choice = f" or have shape {self.event_shape}" if self.event_shape else ""
            raise ValueError(f"`{name}` must be a number{choice}, got shape {array.shape}")
        return array

    def _as_peer(self, other: Any, *kinds: type) -> Any:
        """A second density to compare with this one, of its class or of one of `kinds`."""
        kinds = (type(self), *kinds)
        if not isinstance(other, kinds):
            names = " or a ".join(kind.__name__ for kind in kinds)
            raise TypeError(f"`other` must be a {names}, got {type(other).__name__}")
        if other.event_shape != self.event_shape:
            raise ValueError(f"`other` must have event shape {self.event_shape}, got {other.event_shape}")
        if other.batch_shape:
            raise ValueError("`other` must be one density; use `vmap` for a batch")
        return other
