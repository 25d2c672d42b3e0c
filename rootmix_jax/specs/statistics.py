"""Moments, quantiles and masses from several specifications, and the rules that bind them together."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.inputs import namespace
from rootmix_jax.specs.bands import Band, Target, limits


class AxisMoment(NamedTuple):
    """A moment of single axes. Scalar densities count as D = 1."""

    order: int
    kind: str
    """"raw", "central" or "standardised"."""
    target: Target
    """One entry for each axis."""
    stated: Bool[np.ndarray, " D"]
    """The axes whose entry means something."""


class AxisQuantiles(NamedTuple):
    """Quantiles of one axis."""

    p: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    axis: int = 0


class Intervals(NamedTuple):
    """Intervals of a scalar density, with their exact masses."""

    lower: Float[Array, " K"]
    upper: Float[Array, " K"]
    masses: Float[Array, " K"]


KnownMoments = dict[int, tuple[Float[Array, " D"], Bool[np.ndarray, " D"]]]
"""For each order, values and the axes on which they are known."""


class Statistics(NamedTuple):
    """The moments, quantiles and masses that some specifications state."""

    moments: tuple[AxisMoment, ...] = ()
    quantiles: tuple[AxisQuantiles, ...] = ()
    intervals: tuple[Intervals, ...] = ()

    @staticmethod
    def merge(parts: Iterable["Statistics"]) -> "Statistics":
        """The statistics of several specifications together."""
        return Statistics(*(sum(column, ()) for column in zip(*parts, strict=True)))

    def on_axis(self, axis: int, dimension: int) -> "Statistics":
        """Scalar statistics, restated for one axis of a vector density."""
        moments = tuple(
            moment._replace(
                target=jax.tree.map(lambda x: x.repeat(dimension), moment.target),
                stated=np.arange(dimension) == axis,
            )
            for moment in self.moments
        )
        return Statistics(moments, tuple(quantiles._replace(axis=axis) for quantiles in self.quantiles))

    def fixed(self, kind: str) -> KnownMoments:
        """The moments of one kind that equalities state outright."""
        known: KnownMoments = {}
        for moment in self.moments:
            if moment.kind == kind and not isinstance(moment.target, Band):
                _add(known, moment.order, moment.target, moment.stated)
        return known

    def raw_moments(self) -> KnownMoments:
        """The raw moments that equalities fix, with the second derived from a mean and a variance."""
        known, central = self.fixed("raw"), self.fixed("central")
        if 1 in known and 2 in central:
            _add(known, 2, central[2][0] + known[1][0] ** 2, central[2][1] & known[1][1])
        return known

    def variance(self) -> Float[Array, ""] | None:
        """Of a scalar density, if equalities fix it and the mean."""
        raw, central = self.fixed("raw"), self.fixed("central")
        if 1 not in raw or 2 not in raw | central:
            return None
        return central[2][0][0] if 2 in central else raw[2][0][0] - raw[1][0][0] ** 2

    def check(self) -> None:
        """Raise `ValueError` if no density has these moments or quantiles. Needs concrete values."""
        axes = {
            int(axis) for moment in self.moments if moment.order > 1 for axis in np.flatnonzero(moment.stated)
        }
        kinds = [self.raw_moments(), self.fixed("central"), self.fixed("standardised")]
        for axis in sorted(axes):
            raw, central, standardised = (
                {order: float(values[axis]) for order, (values, stated) in known.items() if stated[axis]}
                for known in kinds
            )
            where = f" on axis {axis}" if len(self.moments[0].stated) > 1 else ""
            _check_moments(raw, central, standardised, where)
            _check_pearson_bands(
                [m for m in self.moments if m.kind == "standardised" and m.stated[axis]], axis
            )
        for axis in {quantiles.axis for quantiles in self.quantiles}:
            _check_quantiles([quantiles for quantiles in self.quantiles if quantiles.axis == axis])


def _add(known: KnownMoments, order: int, values: Array, stated: np.ndarray) -> None:
    if order in known:
        earlier, was_stated = known[order]
        values, stated = namespace((earlier, values)).where(was_stated, earlier, values), stated | was_stated
    known[order] = values, stated


def _refuse(rule: str) -> ValueError:
    return ValueError(f"No density has these moments: {rule}")


def _check_moments(
    raw: dict[int, float], central: dict[int, float], shape: dict[int, float], where: str
) -> None:
    for order in itertools.takewhile(lambda k: k in raw and 1 in raw, itertools.count(2)):
        terms = [math.comb(order, k) * (-raw[1]) ** (order - k) * raw.get(k, 1.0) for k in range(order + 1)]
        central.setdefault(order, math.fsum(terms))
    if 2 in central:
        if central[2] <= 0:
            raise _refuse(f"the variance{where}, E[x²] - E[x]², must be positive, and is {central[2]:.6g}")
        shape = {k: value / central[2] ** (k / 2) for k, value in central.items()} | shape
    shape |= {1: 0.0, 2: 1.0}
    if 4 in shape:
        _check_pearson(shape.get(3, 0.0), shape[4], where)
    _check_hankel(shape, f"standardised moments{where}")
    if not _is_complete(raw):
        _check_hankel(raw, f"raw moments{where}")
    if 2 not in central:
        _check_hankel(central, f"central moments{where}")


def _is_complete(moments: dict[int, float]) -> bool:
    return len(moments) == max(moments, default=0)


def _check_pearson(skewness: float, kurtosis: float, where: str) -> None:
    if kurtosis <= skewness**2 + 1:
        raise _refuse(
            f"the excess kurtosis{where} ({kurtosis - 3:.6g}) must exceed skewness² - 2 "
            f"({skewness**2 - 2:.6g})"
        )


def _check_pearson_bands(moments: list[AxisMoment], axis: int) -> None:
    ranges = [(m.order, *(float(edge[axis]) for edge in limits(m.target))) for m in moments]
    skewness = max((abs(min(max(0.0, lower), upper)) for k, lower, upper in ranges if k == 3), default=0.0)
    _check_pearson(skewness, min((upper for k, _, upper in ranges if k == 4), default=math.inf), "")


def _check_hankel(moments: dict[int, float], name: str) -> None:
    """Every principal minor of the Hankel matrix E[x^(i+j)] is positive; check those that are known."""
    moments = moments | {0: 1.0}
    halves = sorted(order // 2 for order in moments if order % 2 == 0)
    for i, j in itertools.combinations(halves, 2):
        bound = math.sqrt(abs(moments[2 * i])) * math.sqrt(abs(moments[2 * j]))
        if i + j in moments and abs(moments[i + j]) >= bound:
            raise _refuse(
                f"the {name} must satisfy m{i + j}² < m{2 * i} · m{2 * j} (Cauchy-Schwarz, with m0 = 1)"
            )
    for step in (1, 2):
        size = next(n for n in itertools.count(1) if not {step * (2 * n - 1), step * 2 * n} <= moments.keys())
        if size > 2:
            hankel = np.array([[moments[step * (i + j)] for j in range(size)] for i in range(size)])
            sizes = np.sqrt(abs(hankel.diagonal()))
            if np.linalg.eigvalsh(hankel / np.outer(sizes, sizes))[0] < -1e-13:
                highest = 2 * step * (size - 1)
                raise _refuse(
                    f"the Hankel matrix of the {name} up to order {highest} must be positive definite"
                )


def _check_quantiles(parts: list[AxisQuantiles]) -> None:
    columns = [np.broadcast_arrays(part.p, part.lower, part.upper) for part in parts]
    p, lower, upper = (np.concatenate([x.ravel() for x in column]) for column in zip(*columns, strict=True))
    order = np.argsort(p, kind="stable")
    p, lower, upper = p[order], lower[order], upper[order]
    highest = np.maximum.accumulate(np.append(-np.inf, lower))[np.searchsorted(p, p)]
    if (broken := upper <= highest).any():
        later = int(broken.argmax())
        earlier = int((lower == highest[later]).argmax())
        raise ValueError(
            "Quantile: `target` must increase with `p`, and not decrease or repeat: p = "
            f"{p[earlier]:.6g} is at "
            f"{lower[earlier]:.6g} or above, but p = {p[later]:.6g} is at {upper[later]:.6g} or below. "
            "Give tied values in one Quantile, or state their `rounding`"
        )
