"""Scalar specifications as rows  lower ≤ ∫ g f ≤ upper  in standard units, on the host in float64."""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.functions import Expectation
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.moments import Covariance, ExcessKurtosis, Mean, Moment, Skewness, Variance
from rootmix_jax.specs.points import Value
from rootmix_jax.specs.statistics import Statistics


class NoBoundError(ValueError):
    """The specifications are sound, but no bound is known for them."""


class Linear(NamedTuple):
    """Some rows. `g` maps N points to an (N, rows) array, and None stands for values at `points`."""

    g: Callable[[np.ndarray], np.ndarray] | None
    lower: np.ndarray
    upper: np.ndarray
    points: np.ndarray = np.zeros(0)
    """Where g jumps, or where the density is read."""
    is_relative: bool = False
    """Whether the rows are masses or densities, which are met relative to their own size."""


class Setting(NamedTuple):
    """Standard units, and the moments that the specifications fix in them."""

    centre: float
    scale: float
    moments: list[float]
    """E[z⁰], E[z¹], … as far as all are fixed."""

    def standardise(self, x: Any) -> np.ndarray:
        return (np.ravel(x) - self.centre) / self.scale


def setting_of(specs: Sequence[Spec], centre: float, scale: float) -> Setting:
    """Exact arithmetic keeps the digits that raw moments far from the origin would lose."""
    statistics = Statistics.merge(spec.statistics(()) for spec in specs)
    stated = {order: Fraction(float(values[0])) for order, (values, _) in statistics.fixed("raw").items()}
    raw = [Fraction(1)]
    if 1 in stated and 2 in statistics.fixed("central"):
        stated[2] = Fraction(float(statistics.fixed("central")[2][0][0])) + stated[1] ** 2
    while len(raw) in stated:
        raw.append(stated[len(raw)])
    shift = -Fraction(centre)
    about_centre = [
        sum(math.comb(k, j) * shift ** (k - j) * raw[j] for j in range(k + 1)) for k in range(len(raw))
    ]
    return Setting(centre, scale, [float(m / Fraction(scale) ** k) for k, m in enumerate(about_centre)])


def is_shift_free(spec: Spec) -> bool:
    """Whether moving a density leaves this specification as it was."""
    is_central = type(spec) is Moment and spec.central
    return is_central or type(spec) in (Variance, Covariance, Skewness, ExcessKurtosis)


def check_kinds(specs: Sequence[Spec]) -> None:
    """Refuse kinds that are not known to be linear in the density. A subclass could mean anything."""
    for index, spec in enumerate(specs):
        if type(spec) not in _READERS:
            known = ", ".join(kind.__name__ for kind in _READERS)
            raise NoBoundError(
                f"`specs[{index}]`: no lower bound is known with {spec.label()}. The bound needs "
                f"specifications that are linear in the density: {known}"
            )


def linear_rows(specs: Sequence[Spec], setting: Setting) -> list[Linear]:
    """The rows of all the specifications."""
    return [rows for spec in specs for rows in _READERS[type(spec)](spec, setting)]


def _edges(spec: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = limits(spec.target)
    return np.ravel(lower).astype(float), np.ravel(upper).astype(float)


def _fixed(spec: Spec, setting: Setting, order: int) -> list[float]:
    if len(setting.moments) <= order:
        needed = "the mean is" if order == 1 else "the mean and the variance are"
        raise NoBoundError(
            f"`specs`: no lower bound is known, because {spec.label()} is linear in the density only when "
            f"{needed} fixed by equalities"
        )
    return setting.moments


def _polynomial(coefficients: Sequence[float], origin: float, lower: float, upper: float) -> Linear:
    def g(z: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(z - origin, coefficients)[:, None]

    return Linear(g, np.array([lower]), np.array([upper]))


def _raw_moment(order: int, lower: float, upper: float, setting: Setting) -> Linear:
    """xᵏ as a polynomial in z. Its terms of known expectation move to the edges."""
    if 0 < order < len(setting.moments):
        # Far from the origin the sum below would cancel. Repeats of a fixed moment are for `solve` to judge.
        return _polynomial([0.0] * order + [1.0], 0.0, setting.moments[order], setting.moments[order])
    ratio = setting.centre / setting.scale
    terms = [math.comb(order, k) * ratio ** (order - k) for k in range(order + 1)]
    known = setting.moments[: max(order, 1)]
    offset = math.fsum(term * moment for term, moment in zip(terms, known, strict=False))
    lower, upper = (edge / setting.scale**order - offset for edge in (lower, upper))
    return _polynomial([0.0] * len(known) + terms[len(known) :], 0.0, lower, upper)


def _moments(spec: Any, setting: Setting) -> Iterator[Linear]:
    orders = np.ravel({Mean: 1, Variance: 2, Covariance: 2}.get(type(spec)) or spec.order).tolist()
    for order, lower, upper in zip(orders, *_edges(spec), strict=True):
        if is_shift_free(spec):
            mean, factor = _fixed(spec, setting, 1)[1], setting.scale**-order
            yield _polynomial([0.0] * order + [1.0], mean, lower * factor, upper * factor)
        else:
            yield _raw_moment(order, lower, upper, setting)


def _standardised_moment(spec: Any, setting: Setting) -> Iterator[Linear]:
    order, gaussian = (3, 0.0) if type(spec) is Skewness else (4, 3.0)
    _, mean, second = _fixed(spec, setting, 2)[:3]
    lower, upper = (float(edge[0]) + gaussian for edge in _edges(spec))
    yield _polynomial([0.0] * order + [(second - mean**2) ** (-order / 2)], mean, lower, upper)


def _values(spec: Value, setting: Setting) -> Iterator[Linear]:
    lower, upper = (edge * setting.scale for edge in _edges(spec))
    yield Linear(None, lower, upper, setting.standardise(spec.x), is_relative=True)


def _masses(
    setting: Setting,
    starts: Any,
    stops: Any,
    lower: Any,
    upper: Any,
    *,
    union: bool = False,
    outside: bool = False,
) -> Linear:
    """Masses inside, or outside, intervals. As in `solve`, one near 1 is stated through its complement."""
    starts, stops = setting.standardise(starts), setting.standardise(stops)
    lower, upper = np.ravel(lower), np.ravel(upper)
    flip = np.clip(lower, 0, 1) + np.clip(upper, 0, 1) > 1

    def g(z: np.ndarray) -> np.ndarray:
        inside = (z[:, None] > starts) & (z[:, None] < stops)
        return (inside.any(1, keepdims=True) if union else inside) ^ flip ^ outside

    band = np.where(flip, 1 - upper, lower), np.where(flip, 1 - lower, upper)
    return Linear(g, *band, np.append(starts, stops), is_relative=True)


def _probability(spec: Any, setting: Setting) -> Iterator[Linear]:
    is_leak = type(spec) is Support
    yield _masses(
        setting, spec.lower, spec.upper, *_edges(spec), union=spec.union or is_leak, outside=is_leak
    )


def _quantile(spec: Quantile, setting: Setting) -> Iterator[Linear]:
    p, (first, last) = np.ravel(spec.p), map(np.ravel, spec.accepted())
    is_exact = first == last
    for chosen, x, lower, upper in (
        (is_exact, first, p, p),
        (~is_exact & np.isfinite(first), first, 0 * p, p),
        (~is_exact & np.isfinite(last), last, p, 0 * p + 1),
    ):
        yield _masses(setting, np.full(chosen.sum(), -np.inf), x[chosen], lower[chosen], upper[chosen])


def _histogram(spec: Histogram, setting: Setting) -> Iterator[Linear]:
    (marks,) = spec.edges
    yield _masses(setting, marks[:-1], marks[1:], *_edges(spec))
    yield _masses(setting, marks[0], marks[-1], 0.0, np.asarray(spec.beyond), outside=True)


def _expectation(spec: Expectation, setting: Setting) -> Iterator[Linear]:
    evaluate = jax.jit(jax.vmap(lambda x: spec.fn(x)))

    def g(z: np.ndarray) -> np.ndarray:
        # Padding to a power of two lets several grids share one compilation.
        x = np.pad(setting.centre + setting.scale * z, (0, 2 ** len(z).bit_length() - len(z)), "edge")
        with jax.enable_x64(True):
            values = np.asarray(evaluate(x), float).reshape(len(x), -1)
        if not (is_finite := np.isfinite(values).all(1)).all():
            raise NoBoundError(
                f"Expectation: `fn` is not finite at {x[is_finite.argmin()]:.6g}; give a narrower `window`"
            )
        return values[: len(z)]

    yield Linear(g, *_edges(spec))


_READERS: dict[type, Callable[[Any, Setting], Iterator[Linear]]] = {
    Mean: _moments,
    Variance: _moments,
    Covariance: _moments,
    Moment: _moments,
    Skewness: _standardised_moment,
    ExcessKurtosis: _standardised_moment,
    Value: _values,
    Probability: _probability,
    Quantile: _quantile,
    Histogram: _histogram,
    Support: _probability,
    Expectation: _expectation,
}
