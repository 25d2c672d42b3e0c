"""A SciPy random variable that calls a density's own methods. It imports `scipy.stats`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import stats

from rootmix_jax.backend.transfer import widened
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.batching import compiled


def wrapped(mixture: Mixture, parts: Any = None) -> Any:
    """The variable of one concrete scalar density. `parts` is any `stats.Mixture` that equals it."""
    with jax.enable_x64(True):
        double = widened(mixture)

    def number(fn: Callable[..., Any], *arguments: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(fn(*arguments))

    def at_points(fn: Callable[..., Any]) -> Callable[..., np.ndarray]:
        def method(_: Any, x: Any) -> np.ndarray:
            # SciPy's solvers pass arrays of many lengths, each of which would compile.
            flat = np.ravel(x).astype(np.float64)
            padded = np.full(2 ** max(len(flat) - 1, 15).bit_length(), 0.5)
            # It passes NaN where it fills in the answer itself, as at the ends of the support.
            padded[: len(flat)] = np.where(np.isnan(flat), 0.5, flat)
            return np.where(np.isnan(flat), np.nan, number(fn, padded)[: len(flat)]).reshape(np.shape(x))

        return method

    class Law(stats.rv_continuous):
        _pdf, _logpdf = at_points(double.pdf), at_points(double.log_prob)  # pyright: ignore[reportAssignmentType]
        _cdf, _sf = at_points(double.cdf), at_points(double.sf)  # pyright: ignore[reportAssignmentType]
        _ppf = at_points(double.quantile)  # pyright: ignore[reportAssignmentType]
        _isf = at_points(lambda q: compiled(type(double)._upper_quantile)(double, q))  # pyright: ignore[reportAssignmentType]

        def _shape_info(self) -> list[Any]:
            return []

        def _entropy(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
            return number(double.entropy)

    lower, upper = number(double.quantile, [0.0, 1.0]) if parts is None else parts.support()
    # SciPy takes the mass up to a bound as zero, so a point mass lies inside.
    if parts is None and number(double.cdf, lower) > 1e-12:
        lower = np.nextafter(lower, -np.inf)

    base: Any = stats.make_distribution(Law(a=lower, b=upper, name="density"))

    class Variable(base):
        def __reduce__(self) -> Any:
            return wrapped, (mixture, parts)

        def _mode_formula(self, **_: Any) -> np.ndarray:
            return number(double.mode)

        def _moment_raw_formula(self, order: int, **_: Any) -> np.ndarray:
            return number(double.mean) if order == 1 else number(double.moment, order)

        def _moment_central_formula(self, order: int, **_: Any) -> np.ndarray:
            return number(double.moment, order, True)

    return Variable() if parts is None else _as_mixture(Variable, parts)


def _as_mixture(variable: Any, parts: Any) -> Any:
    """SciPy's own mixtures have no `plot`, `truncate` or arithmetic, and their searches are local."""

    class Mixture(stats.Mixture, variable):
        def __init__(self):
            variable.__init__(self)
            self._components, self._weights = parts.components, parts.weights

        mode, entropy, logentropy = variable.mode, variable.entropy, variable.logentropy
        pdf, logpdf, icdf, iccdf = variable.pdf, variable.logpdf, variable.icdf, variable.iccdf

    return Mixture()
