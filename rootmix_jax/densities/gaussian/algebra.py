"""The methods by which a Gaussian mixture serves as a belief in a model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.batching import compiled, over_batch
from rootmix_jax.densities.gaussian.base import GaussianSum
from rootmix_jax.inputs import MAX_DIMENSION, Rule, as_count, enforce, is_traced
from rootmix_jax.kernels.mixtures import algebra
from rootmix_jax.kernels.small_matrices import MATRIX_ROUNDING

_MOST_NUMBERS = 2 * 10**7
"""In the covariances of a result, as for the expansion of a root in a solve."""


class Update(NamedTuple):
    """What `multiply` and `observe` return."""

    mixture: Any
    log_evidence: Float[Array, ""]
    """The logarithm of the integral that normalised it."""


class GaussianAlgebra(GaussianSum):
    """Of a sum whose weights add up to one."""

    def multiply(self, other: Self) -> Update:
        """The normalised product of two densities, with a component for each pair, and its log integral.

        Their batch shapes broadcast.
        """
        return compiled(type(self)._product, True)(*self._paired_with(other))

    def convolve(self, other: Self) -> Self:
        """The density of the sum of two independent variables. Their batch shapes broadcast."""
        return compiled(type(self)._convolution, True)(*self._paired_with(other))

    def observe(
        self, value: ArrayLike, matrix: ArrayLike, noise: ArrayLike, *, paired: bool = False
    ) -> Update:
        """The posterior and the log evidence, if `value` is `matrix` x plus Gaussian noise.

        Args:
            value: a number, or M of them. With `paired`, density i of a batch takes only `value[i]`.
            matrix: as for `linear`, with a row for each value.
            noise: its covariance matrix, or a variance for each value, or one for all.
        """
        (matrix, shape), value = self._as_matrix(matrix), self._as_array(value, "value")
        batch, noise, count = self.batch_shape if paired else (), self._as_array(noise, "noise"), len(matrix)
        if value.shape != batch + shape and (count > 1 or value.shape not in (batch, (*batch, 1))):
            raise ValueError(f"`value` must have shape {batch + shape} for this `matrix`, got {value.shape}")
        if noise.shape not in ((), (count,), (count, count)):
            raise ValueError(
                f"`noise` must be one variance, {count}, or a matrix of them, got shape {noise.shape}"
            )
        noise = noise if noise.ndim == 2 else noise[..., None] * np.eye(count, dtype=noise.dtype)
        if not is_traced(value):
            enforce([Rule(np.isfinite(value), "`value` must be finite", value)])
        if not is_traced(noise):
            enforce(
                [
                    Rule(
                        _is_covariance(np.asarray(noise)),
                        "`noise` must be finite, symmetric and positive definite",
                    )
                ]
            )
        shared = (jnp.broadcast_to(x, batch + x.shape) for x in (matrix, noise))
        return compiled(type(self)._observed, paired)(self, value.reshape(*batch, count), *shared)

    def linear(self, matrix: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The density of `matrix` x + `shift`.

        `matrix` has shape `(M, D)`, with independent rows. One of shape `(D,)` gives a scalar density, and a
        number multiplies every axis. A scalar density has D = 1.
        """
        (matrix, shape), shift = (
            self._as_matrix(matrix),
            self._as_array(0.0 if shift is None else shift, "shift"),
        )
        if shift.shape not in ((), shape):
            raise ValueError(f"`shift` must be a number or have shape {shape}, got {shift.shape}")
        if not is_traced(shift):
            enforce([Rule(np.isfinite(shift), "`shift` must be finite", shift)])
        if len(matrix) > matrix.shape[1] or not (
            is_traced(matrix) or _has_independent_rows(np.asarray(matrix))
        ):
            raise ValueError("`matrix` must have independent rows, or the result would have no density")
        return self._mapped_by(matrix, shift, event_shape=shape)

    def split(self, parts: int) -> Self:
        """Each component as `parts` narrower ones, with its weight, mean and covariance.

        They lie along the axis on which it is widest, and there each has 1.2 / √(parts + 0.44) of its width.
        """
        parts = as_count(parts, "parts")
        self._check_size(parts)
        return self._split(parts=parts)

    def push_forward(self, fn: Callable[[Array], Any]) -> Self:
        """About the density of `fn(x)`, for a JAX function from one point to a number or a vector.

        Each component becomes one Gaussian, by sigma points. Its mean and covariance are exact for a
        quadratic `fn` in up to six dimensions, and beyond those for a linear one. Where `fn` bends within a
        component, `split` first.
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of one point, got {fn!r:.80}")
        dtype = self.means.dtype
        shape = jax.eval_shape(
            lambda x: jnp.asarray(fn(x)), jax.ShapeDtypeStruct(self.event_shape, dtype)
        ).shape
        if len(shape) > 1 or not 1 <= math.prod(shape) <= MAX_DIMENSION:
            raise ValueError(
                f"`fn` must return a number or a vector of up to {MAX_DIMENSION}, got shape {shape}"
            )

        def on_vectors(x: Array) -> Array:
            return jnp.asarray(fn(x.reshape(self.event_shape)), dtype).ravel()

        return over_batch(
            lambda one: one._from_components(algebra.pushed(one._components, on_vectors), shape), self
        )

    def _check_size(self, factor: int) -> None:
        size, most = self.weights.shape[-1] * factor, _MOST_NUMBERS // math.prod(self.event_shape) ** 2
        if size > most:
            raise ValueError(f"The result would have {size} components, above the limit of {most}")

    def _paired_with(self, other: Any) -> list[Self]:
        """Both, with one batch shape."""
        if not isinstance(other, type(self)):
            raise TypeError(
                f"`other` must be a {type(self).__name__}, such as `to_gaussian_mixture` makes of any "
                f"density, got {type(other).__name__}"
            )
        if other.event_shape != self.event_shape:
            raise ValueError(f"`other` must have event shape {self.event_shape}, got {other.event_shape}")
        self._check_size(other.weights.shape[-1])
        try:
            batch = np.broadcast_shapes(self.batch_shape, other.batch_shape)
        except ValueError:
            raise ValueError(
                f"`other` has batch shape {other.batch_shape}, which does not match {self.batch_shape}"
            ) from None

        def spread(one: Any) -> Any:
            rank = len(one.batch_shape)
            return (
                one
                if one.batch_shape == batch
                else jax.tree.map(lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]), one)
            )

        return [spread(self), spread(other)]

    def _as_matrix(self, matrix: ArrayLike) -> tuple[Float[Array, "M D"], tuple[int, ...]]:
        """The checked matrix, and the shape of its product with a point."""
        matrix, dimension = self._as_array(matrix, "matrix"), math.prod(self.event_shape)
        if not is_traced(matrix):
            enforce([Rule(np.isfinite(matrix), "`matrix` must be finite", matrix)])
        if not matrix.ndim:
            return matrix[..., None, None] * np.eye(dimension, dtype=matrix.dtype), self.event_shape
        if matrix.ndim == 1 and not self.event_shape:
            matrix = matrix[:, None]
        if matrix.ndim > 2 or matrix.shape[-1] != dimension or not matrix.size:
            raise ValueError(
                f"`matrix` must have shape (M, {dimension}) or ({dimension},), got {matrix.shape}"
            )
        return matrix.reshape(-1, dimension), matrix.shape[:-1]

    def _product(self, other: Self) -> Update:
        components, log_mass = algebra.product(self._components, other._components)
        return Update(self._from_components(components, self.event_shape), log_mass)

    def _convolution(self, other: Self) -> Self:
        return self._from_components(
            algebra.convolution(self._components, other._components), self.event_shape
        )

    def _observed(self, value: Array, matrix: Array, noise: Array) -> Update:
        components, log_evidence = algebra.observed(self._components, value, matrix, noise)
        return Update(self._from_components(components, self.event_shape), log_evidence)

    @compiled
    def _mapped_by(self, matrix: Array, shift: Array, *, event_shape: tuple[int, ...]) -> Self:
        return self._from_components(algebra.mapped(self._components, matrix, shift), event_shape)

    @compiled
    def _split(self, *, parts: int) -> Self:
        return self._from_components(algebra.split(self._components, parts), self.event_shape)


def _is_covariance(matrix: np.ndarray) -> bool:
    if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
        return False
    scales = np.sqrt(matrix.diagonal())
    scaled = matrix / scales / scales[:, None]
    return abs(scaled - scaled.T).max() <= MATRIX_ROUNDING and np.linalg.eigvalsh(scaled)[0] > 0


def _has_independent_rows(matrix: np.ndarray) -> bool:
    """The test does not depend on the units of the rows or of the columns."""
    for axis in (1, 0):
        sizes = abs(matrix).max(axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    return np.linalg.matrix_rank(matrix) == len(matrix)
