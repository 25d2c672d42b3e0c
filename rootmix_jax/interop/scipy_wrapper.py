"""A SciPy random variable that calls a density's own methods. It imports `scipy.stats`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.batching import compiled


def wrapped(mixture: Mixture) -> Any:
    """The variable of one concrete scalar density."""
    with jax.enable_x64(True):
        double = jax.tree.map(lambda x: jnp.asarray(x, float) if x.dtype.kind == "f" else x, mixture)

    def number(fn: Callable[..., Any], *arguments: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(fn(*arguments))

    def at_points(fn: Callable[..., Any]) -> Callable[..., np.ndarray]:
        def method(_: Any, x: Any) -> np.ndarray:
            # SciPy's solvers pass arrays of many lengths, each of which would compile.
            flat = np.ravel(x).astype(np.float64)
            padded = np.pad(
                flat, (0, 2 ** max(len(flat) - 1, 15).bit_length() - len(flat)), constant_values=0.5
            )
            return number(fn, padded)[: len(flat)].reshape(np.shape(x))

        return method

    class Law(stats.rv_continuous):
        _pdf, _logpdf = at_points(double.pdf), at_points(double.log_prob)  # pyright: ignore[reportAssignmentType]
        _cdf, _sf = at_points(double.cdf), at_points(double.sf)  # pyright: ignore[reportAssignmentType]
        _ppf = at_points(double.quantile)  # pyright: ignore[reportAssignmentType]
        _isf = at_points(lambda q: compiled(type(double)._upper_quantile)(double, q))  # pyright: ignore[reportAssignmentType]

        def _shape_info(self) -> list[Any]:
            return []

        def _stats(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
            return number(double.mean), number(double.variance), None, None

        def _munp(self, n: Any) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
            return number(double.moment, n)

        def _entropy(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
            return number(double.entropy)

    lower, upper = number(double.quantile, [0.0, 1.0])
    # SciPy takes the mass up to a bound as zero, so a point mass lies inside.
    if number(double.cdf, lower) > 1e-12:
        lower = np.nextafter(lower, -np.inf)

    base: Any = stats.make_distribution(Law(a=lower, b=upper, name="density"))

    class Variable(base):
        def __reduce__(self) -> Any:
            return wrapped, (mixture,)

        def _mode_formula(self, **_: Any) -> np.ndarray:
            return number(double.mode)

    return Variable()
