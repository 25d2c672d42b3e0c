"""Gaussian densities as free parameters of an Equinox model."""

from typing import Generic, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.promotion import standard_promotion

Gaussian = TypeVar("Gaussian", GaussianRootMixture, GaussianMixture)


class TrainableMixture(eqx.Module, Generic[Gaussian]):
    """A root mixture or a mixture in unconstrained parameters: any finite values give a valid density.

    Calling it returns the density, of the class and covariance form it started from. The weights are
    softmax(`logits`). A full covariance is L Lᵀ with L = diag(exp(`log_scales`)) U, where U is lower
    triangular with a unit diagonal and `shears`, which have no units, below it.

    >>> model = TrainableMixture(GaussianRootMixture([1.0], [0.0], [2.0]))
    >>> gradient = jax.grad(lambda model: model().fisher_information())(model)
    >>> round(float(gradient.log_scales[0]), 6)
    -2.0
    """

    logits: Float[Array, " R"]
    means: Float[Array, "R *event"]
    log_scales: Float[Array, "R ..."]
    shears: Float[Array, "R D*(D-1)//2"] | None
    _kind: type[Gaussian] = eqx.field(static=True)

    @standard_promotion
    def __init__(self, density: Gaussian):
        if not isinstance(density, GaussianRootMixture | GaussianMixture):
            raise TypeError(
                f"`density` must be a GaussianRootMixture or a GaussianMixture, got {type(density).__name__}"
            )
        if density.weights.ndim > 1:
            raise ValueError("`density` must be one density; use `vmap` for a batch")
        self._kind, self.means = cast(type[Gaussian], type(density)), density.means
        self.logits = jnp.log(jnp.maximum(density.weights, jnp.finfo(density.weights.dtype).tiny))
        if density.covariances.ndim < 3:
            self.log_scales, self.shears = 0.5 * jnp.log(density.covariances), None
        else:
            factors = small_matrices.cholesky(density.covariances)
            scales = small_matrices.diagonal(factors)
            rows, columns = np.tril_indices(scales.shape[-1], -1)
            self.log_scales, self.shears = jnp.log(scales), factors[:, rows, columns] / scales[:, rows]

    @jax.jit
    @standard_promotion
    def __call__(self) -> Gaussian:
        """The density that the parameters stand for."""
        if self.logits.ndim > 1:
            return jax.vmap(TrainableMixture.__call__)(self)
        if self.shears is None:
            covariances = jnp.exp(2 * self.log_scales)
        else:
            size, dimension = self.means.shape
            rows, columns = np.tril_indices(dimension, -1)
            identity = jnp.tile(jnp.eye(dimension, dtype=self.shears.dtype), (size, 1, 1))
            factors = jnp.exp(self.log_scales)[..., None] * identity.at[:, rows, columns].set(self.shears)
            covariances = small_matrices.matmul(factors, factors.mT)
        return self._kind(jax.nn.softmax(self.logits), self.means, covariances)
