"""A scalar Gaussian mixture as a SciPy random variable."""

import importlib
from typing import Any

import numpy as np

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.arguments import check_gaussian_mixture


def to_scipy(mixture: GaussianMixture) -> Any:
    """The same density as a `scipy.stats.Mixture` of normal distributions, in float64.

    SciPy's mixtures are scalar, so take `mixture.marginal(axis)` of a vector density first.

    >>> variable = to_scipy(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(variable.variance())
    2.0
    """
    check_gaussian_mixture(mixture)
    if is_traced(mixture):
        raise TypeError(
            "`mixture` is traced, and SciPy needs its values; convert it outside `jit` and `vmap`"
        )
    if mixture.weights.ndim > 1:
        raise ValueError(f"`mixture` must be one density, got a batch of shape {mixture.weights.shape[:-1]}")
    if mixture.event_shape:
        raise ValueError(
            f"`mixture` has event shape {mixture.event_shape}, but SciPy's mixtures are scalar; "
            "take `mixture.marginal(axis)` first"
        )
    fields = np.array([mixture.weights, mixture.means, mixture.covariances], np.float64)
    if not np.isfinite(fields).all():
        raise ValueError("`mixture` must be finite; was it returned by a solve that failed?")
    stats = importlib.import_module("scipy.stats")  # which takes a second
    if not hasattr(stats, "Mixture"):
        raise ImportError('`to_scipy` needs SciPy 1.15 or later: run `pip install "scipy>=1.15"`.')
    weights, means, variances = fields[:, fields[0] > 0]
    normals = [stats.Normal(mu=mean, sigma=std) for mean, std in zip(means, np.sqrt(variances), strict=True)]
    return stats.Mixture(normals, weights=weights / weights.sum())
