"""What Gaussian root mixtures and Gaussian mixtures share: their fields, layout and batching."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.gaussian_checks import check_shapes, value_rules
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced
from rootmix_jax.kernels.components import Components

Method = TypeVar("Method", bound=Callable[..., Any])


def over_batch(fn: Callable[[Any], Any], density: "GaussianSum") -> Any:
    """`fn(density)`, mapped over the leading axes of a density that came out of `vmap`."""
    for _ in density.weights.shape[:-1]:
        fn = jax.vmap(fn)
    return fn(density)


def compiled(method: Method) -> Method:
    """Jit a method and map it over batch axes. Its keyword-only arguments are static."""
    parameters = inspect.signature(method).parameters.values()
    static = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    @functools.wraps(method)
    def batched(self: "GaussianSum", *args: Any, **kwargs: Any) -> Any:
        return over_batch(lambda one: method(one, *args, **kwargs), self)

    jitted = jax.jit(batched, static_argnames=static, inline=True)
    return cast(Method, functools.wraps(method)(lambda *args, **kwargs: jitted(*args, **kwargs)))


def _is_jax_float(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)


def _as_floats(value: Any, name: str) -> Float[Array, "..."]:
    """A floating JAX array as it is, and anything else through `as_floats`."""
    return value if _is_jax_float(value) else as_floats(value, name)


class GaussianSum(eqx.Module):
    """Σ wᵢ N(x; mᵢ, Cᵢ), with covariances in the form that their shape tells."""

    weights: Float[Array, " R"]
    means: Float[Array, "R *event"]
    covariances: Float[Array, "R ..."]

    def _set_fields(self, weights: Any, means: Any, covariances: Any, limit: int) -> None:
        given = {"weights": weights, "means": means, "covariances": covariances}
        typed = [value for value in given.values() if _is_jax_float(value)]
        dtype = jnp.result_type(jnp.float32, *typed) if typed else jnp.result_type(float)
        arrays = [_as_floats(value, name) for name, value in given.items()]
        check_shapes(*(array.shape for array in arrays), limit=limit)
        enforce(value_rules(*arrays, dtype=dtype))
        self.weights, self.means, self.covariances = (jnp.asarray(array, dtype) for array in arrays)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """`()` for a scalar density, `(D,)` for a vector one."""
        return self.means.shape[self.weights.ndim :]

    @compiled
    def with_full_covariances(self) -> Self:
        """The same density with covariance matrices in place of diagonal or spherical covariances."""
        return (
            self._from_components(self._components.as_full(), self.event_shape) if self.event_shape else self
        )

    def affine(self, shift: ArrayLike, scale: ArrayLike) -> Self:
        """The density of `shift + scale * x`. A scale for each axis turns spherical into diagonal."""
        shift, scale = self._per_axis(shift, "shift"), self._per_axis(scale, "scale")
        if not is_traced(shift):
            enforce([Rule(np.isfinite(shift), "`shift` must be finite", shift)])
        if not is_traced(scale):
            enforce([Rule(np.isfinite(scale) & (np.asarray(scale) > 0), "`scale` must be positive", scale)])
        return self._affine(shift, scale)

    @compiled
    def _affine(self, shift: Array, scale: Array) -> Self:
        weights, means, covariances = components = self._components
        rows = scale[..., None] if components.is_full else scale
        moved = Components(weights, shift + scale * means, rows * covariances * scale)
        return self._from_components(moved, self.event_shape)

    @property
    def _components(self) -> Components:
        size = len(self.weights)
        covariances = self.covariances if self.covariances.ndim > 1 else self.covariances[:, None]
        return Components(self.weights, self.means.reshape(size, -1), covariances)

    @classmethod
    def _from_components(cls, components: Components, event_shape: tuple[int, ...]) -> Self:
        weights, means, covariances = components
        if not event_shape or covariances.shape[1:] == (1,) != event_shape:
            covariances = covariances.reshape(-1)
        return cast(Any, cls)(weights, means.reshape(-1, *event_shape), covariances)

    def _as_array(self, value: Any, name: str) -> Float[Array, "..."]:
        """An argument in this density's precision, unless it is a JAX array with its own."""
        if _is_jax_float(value):
            return value
        with np.errstate(over="ignore"):
            return as_floats(value, name).astype(self.means.dtype)

    def _per_axis(self, value: Any, name: str) -> Float[Array, "..."]:
        array = self._as_array(value, name)
        if array.shape not in ((), self.event_shape):
            raise ValueError(f"`{name}` must be a number or have shape {self.event_shape}, got {array.shape}")
        return array

    def _as_points(self, value: Any, name: str) -> Float[Array, "..."]:
        array = self._as_array(value, name)
        if self.event_shape and array.shape[-1:] != self.event_shape:
            raise ValueError(f"`{name}` must have shape (..., {self.event_shape[0]}), got {array.shape}")
        return array

    def _as_peer(self, other: Any) -> Self:
        """A second density, to compare with this one."""
        if not isinstance(other, type(self)):
            raise TypeError(f"`other` must be a {type(self).__name__}, got {type(other).__name__}")
        if other.event_shape != self.event_shape:
            raise ValueError(f"`other` must have event shape {self.event_shape}, got {other.event_shape}")
        if other.weights.ndim > 1:
            raise ValueError("`other` must be one density; use `vmap` for a batch")
        return other

    def _at_points(self, kernel: Callable[[Components, Array], Array], x: Array) -> Array:
        components = self._components
        values = kernel(components, x.reshape(-1, components.dimension))
        return values.reshape(x.shape[: x.ndim - len(self.event_shape)])
