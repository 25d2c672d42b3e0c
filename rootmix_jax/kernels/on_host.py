"""Gaussian components at points, in NumPy, for callers whose shapes vary too much to be worth compiling."""

import numpy as np
from jaxtyping import Float

from rootmix_jax.kernels.components import LOG_TWO_PI, Components


def as_components(weights: object, means: object, covariances: object) -> Components:
    """The fields of a Gaussian mixture or root, in float64 and with full covariances."""
    weights, means, covariances = (np.asarray(field, np.float64) for field in (weights, means, covariances))
    means = means.reshape(len(weights), -1)
    if covariances.ndim < 3:
        covariances = covariances.reshape(len(weights), -1, 1) * np.eye(means.shape[1])
    return Components(weights, means, covariances)  # pyright: ignore[reportArgumentType]


def log_terms(components: Components, points: Float[np.ndarray, "N D"]) -> Float[np.ndarray, "R N"]:
    """log wᵢ N(x; mᵢ, Cᵢ), for full covariances."""
    weights, means, covariances = map(np.asarray, components)
    factors = np.linalg.cholesky(covariances)
    whitened = np.linalg.inv(factors) @ (points.T - means[..., None])
    with np.errstate(divide="ignore"):
        log_peaks = np.log(weights) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
    return log_peaks[:, None] - ((whitened**2).sum(1) + points.shape[1] * LOG_TWO_PI) / 2
