"""A scalar Gaussian mixture as a SciPy random variable."""

import functools
import importlib
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.arguments import split_transform


def to_scipy(mixture: GaussianMixture | TransformedMixture) -> Any:
    """The same density as a `scipy.stats.Mixture` of normal distributions, in float64.

    Under `Log` the components are lognormal, and under `Logit` they are Johnson's SB.
    SciPy's mixtures are scalar, so take `mixture.marginal(axis)` of a vector density first.

    >>> variable = to_scipy(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(variable.variance())
    2.0
    """
    mixture, transform = split_transform(mixture)
    if is_traced((mixture, transform)):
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
    if not np.isfinite(np.append(fields, jax.tree.leaves(transform))).all():
        raise ValueError("`mixture` must be finite; was it returned by a solve that failed?")
    stats = importlib.import_module("scipy.stats")  # which takes a second
    if not hasattr(stats, "Mixture"):
        raise ImportError('`to_scipy` needs SciPy 1.15 or later: run `pip install "scipy>=1.15"`.')
    weights, means, variances = fields[:, fields[0] > 0]

    def component(mean: float, std: float) -> Any:
        if transform is None:
            return _family("Normal")(mu=mean, sigma=std)
        lower, upper = float(transform.lower), float(transform.upper)
        if transform.is_exponential:
            return _family("lognorm")(s=std) * np.exp(mean) + lower
        return _family("johnsonsb")(a=-mean / std, b=1 / std) * (upper - lower) + lower

    return stats.Mixture(list(map(component, means, np.sqrt(variances))), weights=weights / weights.sum())


@functools.cache
def _family(name: str) -> Any:
    stats = importlib.import_module("scipy.stats")
    if name == "Normal":
        # Pickle calls `__new__` without arguments, for which SciPy's own gives the standard normal.
        family = type(name, (stats.Normal,), {"__new__": lambda cls, **_: object.__new__(cls)})
    else:
        family = stats.make_distribution(getattr(stats, name))
    # Under this name, pickle finds the local class through `__getattr__`.
    family.__module__, family.__qualname__ = __name__, name
    return family


def __getattr__(name: str) -> Any:
    if name not in ("Normal", "lognorm", "johnsonsb"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _family(name)
