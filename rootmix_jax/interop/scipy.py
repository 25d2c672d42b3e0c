"""A scalar density as a SciPy random variable."""

import functools
import importlib
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.base import Mixture
from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.arguments import as_native, check_mixture


def to_scipy(mixture: Mixture) -> Any:
    """The same scalar density as a SciPy random variable, in float64.

    It calls the density's methods, and works with SciPy's `plot`, `truncate` and arithmetic. That of a
    Gaussian mixture is also a `scipy.stats.Mixture` of normal distributions; under `Log` they are lognormal,
    and under `Logit` Johnson's SB. Take `mixture.marginal(axis)` of a vector density first.

    >>> from rootmix_jax import GaussianMixture
    >>> variable = to_scipy(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(variable.variance())
    2.0
    """
    check_mixture(mixture)
    if is_traced(mixture):
        raise TypeError(
            "`mixture` is traced, and SciPy needs its values; convert it outside `jit` and `vmap`"
        )
    if mixture.batch_shape:
        raise ValueError(f"`mixture` must be one density, got a batch of shape {mixture.batch_shape}")
    if mixture.event_shape:
        raise ValueError(
            f"`mixture` has event shape {mixture.event_shape}, but SciPy's mixtures are scalar; "
            "take `mixture.marginal(axis)` first"
        )
    native = as_native(mixture)
    # Other transforms may hold an infinite bound.
    if any((~np.isfinite(x) if native else np.isnan(x)).any() for x in jax.tree.leaves(mixture)):
        raise ValueError("`mixture` must be finite; was it returned by a solve that failed?")
    stats = importlib.import_module("scipy.stats")  # which takes a second
    if not hasattr(stats, "Mixture"):
        raise ImportError('`to_scipy` needs SciPy 1.15 or later: run `pip install "scipy>=1.15"`.')
    wrapped = importlib.import_module("rootmix_jax.interop.scipy_wrapper").wrapped
    if native is None:
        return wrapped(mixture)
    base, transform = native
    fields = np.array([base.weights, base.means, base.covariances], np.float64)
    weights, means, variances = fields[:, fields[0] > 0]

    def component(mean: float, std: float) -> Any:
        if transform is None:
            return _family("Normal")(mu=mean, sigma=std)
        lower, upper = float(transform.lower), float(transform.upper)
        if transform.is_exponential:
            return _family("lognorm")(s=std) * np.exp(mean) + lower
        return _family("johnsonsb")(a=-mean / std, b=1 / std) * (upper - lower) + lower

    components = list(map(component, means, np.sqrt(variances)))
    return wrapped(mixture, stats.Mixture(components, weights=weights / weights.sum()))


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
