"""What every density offers. Public methods check arguments, compile and map over batches, once for all.

A family supplies the private primitives, each written for one density and for arguments already checked.
"""

import abc
import functools
import types
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.densities.arguments import as_orders, check_bounds, is_jax_float
from rootmix_jax.densities.batching import compiled, nan_if_failed, over_batch, take
from rootmix_jax.inputs import Rule, as_count, as_floats, enforce, is_traced
from rootmix_jax.kernels.line import log_abs
from rootmix_jax.kernels.moments import Order
from rootmix_jax.kernels.per_device import per_device
from rootmix_jax.kernels.promotion import standard_promotion

PointFunction = Callable[[Array], Array]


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
        return take(self, self._require_batch(), index)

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

    @abc.abstractmethod
    def fisher_information(self) -> Float[Array, ""]:
        """∫ |∇f|² / f."""

    def with_full_covariances(self) -> Self:
        """The same density with any compact covariances written out as matrices."""
        return self

    @abc.abstractmethod
    def _log_prob(self, x: Array) -> Array: ...

    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self._log_prob(x))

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
        points, event = self._as_array(x, name), self.event_shape
        if event and points.shape[-1:] != event:
            raise ValueError(f"`{name}` must have shape (..., {event[0]}), got {points.shape}")
        if paired and points.shape[: points.ndim - len(event)][: len(self.batch_shape)] != self.batch_shape:
            shape = ", ".join(map(str, (*self.batch_shape, "...", *event)))
            raise ValueError(
                f"With `paired=True`, `{name}` must start with the batch shape: ({shape}), got {points.shape}"
            )
        values = compiled(primitive, bool(paired))(self, points, **static)
        return values if primitive.__name__ in self._propagating_nan else nan_if_failed(values, self)

    def _as_array(self, value: Any, name: str) -> Float[Array, "..."]:
        """An argument in this density's precision, unless it is a JAX array with its own."""
        if is_jax_float(value):
            return value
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


class Pieces(NamedTuple):
    """The local parts of a density. A scalar one counts as D = 1."""

    places: Float[Array, "K D"]
    masses: Float[Array, " K"]
    stds: Float[Array, "K D"]
    resolutions: Float[Array, "K D"]
    """The standard deviations of root components that can render each."""


class Mixture(Density):
    """A density in the paper's mixture space, where specifications are evaluated."""

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws of shape `(*shape, *event_shape)`, with implicit reparameterisation gradients."""
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        return _sample(self, key, tuple(as_count(size, "shape", least=0) for size in sizes))

    @abc.abstractmethod
    def mean(self) -> Float[Array, "*event"]:
        """E[x]."""

    @abc.abstractmethod
    def variance(self) -> Float[Array, "*event"]:
        """The variance of each axis."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "..."]:
        """The covariance matrix, or the variance of a scalar density."""

    @abc.abstractmethod
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats."""

    def moment(self, order: Any, central: bool = False) -> Float[Array, "..."]:
        """E[∏ xₐ^orderₐ], or the same about the mean.

        `order` holds whole numbers, has shape `(..., *event_shape)` and cannot be traced.
        """
        orders, shape = as_orders(order, self.event_shape)
        return self._shaped_moments(orders=orders, shape=shape, central=bool(central))

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """The mass of intervals or boxes. Bounds broadcast to `(..., *event_shape)` and may be infinite."""
        return compiled(type(self)._mass_inside)(self, *self._as_bounds(lower, upper))

    def probability_outside(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """One minus `probability`, keeping its relative accuracy when it is small."""
        return compiled(type(self)._mass_outside)(self, *self._as_bounds(lower, upper))

    def cdf(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The mass below `x`, for a scalar density. With `paired`, density i takes only `x[i]`."""
        self._require_scalar("cdf")
        return self._evaluate(type(self)._tail_mass, x, "x", paired, above=False)

    def sf(self, x: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The mass above `x`, for a scalar density. With `paired`, density i takes only `x[i]`."""
        self._require_scalar("sf")
        return self._evaluate(type(self)._tail_mass, x, "x", paired, above=True)

    def quantile(self, p: ArrayLike, *, paired: bool = False) -> Float[Array, "..."]:
        """The inverse of `cdf`, differentiable in `p` and in the mixture. `paired` is as for `cdf`."""
        self._require_scalar("quantile")
        p = self._as_array(p, "p")
        if not is_traced(p):
            enforce([Rule((np.asarray(p) >= 0) & (np.asarray(p) <= 1), "`p` must lie in [0, 1]", p)])
        return self._evaluate(type(self)._quantile, p, "p", paired)

    def expectation(self, fn: PointFunction, *, refined: bool = False) -> Float[Array, "..."]:
        """E[fn(x)] by deterministic cubature. `refined` is a finer rule.

        `fn` is a JAX function of one point, which always lies within the support.
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of one point, got {fn!r:.80}")
        return over_batch(lambda one: one._expectation(lambda x: jnp.asarray(fn(x)), refined), self)

    @abc.abstractmethod
    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Float[Array, " M"]: ...

    @abc.abstractmethod
    def _mass_inside(self, lower: Array, upper: Array) -> Array: ...

    @abc.abstractmethod
    def _mass_outside(self, lower: Array, upper: Array) -> Array: ...

    @abc.abstractmethod
    def _tail_mass(self, x: Array, *, above: bool) -> Array: ...

    @abc.abstractmethod
    def _quantile(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        """`fn` needs `cost` numbers of memory for each point."""

    @property
    def _gaussians(self) -> tuple[Array, Array, Array] | None:
        """If it is a Gaussian mixture: its weights, means and covariances."""
        return None

    @property
    def _kinks(self) -> Array | tuple[()]:
        """The places where a scalar density is not smooth."""
        return ()

    def _upper_quantile(self, q: Array) -> Array:
        return self._quantile(1 - q)

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Unlike the other primitives this takes a whole batch, so that each density gets its own draws."""
        dtype = self._first_field.dtype
        # Level 0 would land on an end of the support, where the density may be zero.
        levels = jnp.maximum(
            jax.random.uniform(key, self.batch_shape + shape, dtype), jnp.finfo(dtype).eps / 2
        )
        return self.quantile(levels, paired=True)

    @compiled
    def _shaped_moments(self, *, orders: tuple[Order, ...], shape: tuple[int, ...], central: bool) -> Array:
        return self._moments(orders=orders, central=central).reshape(shape)

    def _require_scalar(self, method: str) -> None:
        if self.event_shape:
            raise ValueError(f"`{method}` needs a scalar density; take `marginal(axis)` or `project` first")

    def _as_bounds(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        bounds = self._as_array(lower, "lower"), self._as_array(upper, "upper")
        check_bounds(*bounds, self.event_shape)
        return bounds


@functools.partial(jax.jit, static_argnames="shape")
@standard_promotion
def _sample(mixture: Mixture, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return nan_if_failed(per_device(lambda one, key: one._draws(key, shape), mixture, key), mixture)


class Tandem(NamedTuple):
    """Both sides of the paper's tandem processing, from one pass over the pairs of a root."""

    mixture: Mixture
    axis_fisher: Float[Array, "*event"]
    """The diagonal of the Fisher matrix."""
    log_mass: Float[Array, ""]
    """log Z, with Z = ∫ r²."""


class Root(Density):
    """A root mixture r, which stands for the density r² / Z."""

    def amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """r(x) itself, not normalised."""
        return self._evaluate(type(self)._amplitude, x, "x", False)

    def log_amplitude(self, x: ArrayLike) -> Float[Array, "..."]:
        """log |r(x)|."""
        return self._evaluate(type(self)._log_amplitude, x, "x", False)

    @abc.abstractmethod
    def tandem(self) -> Tandem:
        """The mixture, the Fisher information of each axis and the mass, together."""

    @abc.abstractmethod
    def expand(self) -> Mixture:
        """The normalised mixture r² / Z."""

    @abc.abstractmethod
    def fisher_matrix(self) -> Float[Array, "..."]:
        """∫ ∇f ∇fᵀ / f, a number for a scalar density."""

    @abc.abstractmethod
    def _amplitude(self, x: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def _log_mass(self) -> Float[Array, ""]:
        """log Z."""

    def _notes(self) -> Iterator[str]:
        """Sentences on what this root does to its density, if that is not plain. The values are concrete."""
        yield from ()

    def _log_amplitude(self, x: Array) -> Array:
        return log_abs(self._amplitude(x))

    def _log_prob(self, x: Array) -> Array:
        return 2 * self._log_amplitude(x) - self._log_mass
