"""Moments, quantiles and masses from several specifications, and the rules that bind them together."""

import itertools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.inputs import Rule, all_hold, is_traced, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.bands import Band, Target, limits
from rootmix_jax.statement.masses import Intervals

_HANKEL_ROUNDING = 450
"""In units of the last place: how far below zero rounding may put an eigenvalue of a scaled Hankel matrix."""

Moments = dict[int, Any]
"""The moments of one axis, by their order."""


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

    def fixed_orders(self) -> set[int]:
        """Of a scalar density: 1 if equalities fix the mean, and 2 if they fix a second moment."""
        return {*self.fixed("raw"), *self.fixed("central")} & {1, 2}

    def first_four(self, axis: int = 0) -> Moments:
        """The mean, the variance, the skewness and the kurtosis, as far as they are stated."""
        raw, central = (
            {order: values[axis] for order, (values, on) in self.fixed(kind).items() if on[axis]}
            for kind in ("raw", "central")
        )
        for order in (2, 3, 4):
            if order not in central and all(k in raw for k in range(1, order + 1)):
                terms = (
                    math.comb(order, k) * (-raw[1]) ** (order - k) * raw.get(k, 1.0) for k in range(order + 1)
                )
                central[order] = sum(terms, start=0 * raw[1])
        found = {1: raw[1]} if 1 in raw else {}
        if 2 in central:
            found[2] = variance = positive_or(central[2], 1.0)
            found |= {order: central[order] / variance ** (order / 2) for order in (3, 4) if order in central}
        for moment in self.moments:
            if moment.kind == "standardised" and moment.stated[axis]:
                lower, upper = limits(moment.target)
                found[moment.order] = namespace(moment.target).clip(
                    3.0 * (moment.order == 4), lower[axis], upper[axis]
                )
        return found

    def rules(self) -> Iterator[Rule]:
        """What the moments and quantiles of any density satisfy together."""
        stated = np.array([moment.stated for moment in self.moments])
        groups: dict[bytes, list[int]] = {}
        for axis in sorted({int(i) for m in self.moments if m.order > 1 for i in np.flatnonzero(m.stated)}):
            groups.setdefault(stated[:, axis].tobytes(), []).append(axis)
        kinds = [self.raw_moments(), self.fixed("central"), self.fixed("standardised")]
        for axes in groups.values():
            known = [{k: values for k, (values, on) in kind.items() if on[axes[0]]} for kind in kinds]
            bands = [
                {m.order: limits(m.target)}
                for m in self.moments
                if m.kind == "standardised" and m.stated[axes[0]]
            ]
            if is_traced((known, bands)):  # One trace serves all axes of which the same is stated.
                columns = jax.tree.map(operator.itemgetter(np.array(axes)), (*known, bands))
                yield Rule(jax.vmap(lambda *column: all_hold(_moment_rules(*column)))(*columns), "")
                continue
            for axis in axes:
                column = jax.tree.map(operator.itemgetter(axis), (*known, bands))
                yield from _moment_rules(*column, where=f" on axis {axis}" if stated.shape[1] > 1 else "")
        for axis in {quantiles.axis for quantiles in self.quantiles}:
            yield _order_rule([quantiles for quantiles in self.quantiles if quantiles.axis == axis])


def _add(known: KnownMoments, order: int, values: Array, stated: np.ndarray) -> None:
    if order in known:
        earlier, was_stated = known[order]
        values, stated = namespace((earlier, values)).where(was_stated, earlier, values), stated | was_stated
    known[order] = values, stated


def _rule(holds: Any, message: str, *numbers: Any) -> Rule:
    """The numbers go into the message where they are concrete."""
    message = message if is_traced(numbers) else message.format(*(f"{x:.6g}" for x in numbers))
    return Rule(holds, f"No density has these moments: {message}")


def _moment_rules(
    raw: Moments, central: Moments, shape: Moments, bands: list[dict[int, Any]], *, where: str = ""
) -> Iterator[Rule]:
    """Of one axis. `bands` holds the limits of each standardised moment, by its order."""
    xp = namespace((raw, central, shape, bands))
    for order in itertools.takewhile(lambda k: k in raw and 1 in raw, itertools.count(2)):
        if order not in central:
            terms = [
                float(math.comb(order, k)) * (-raw[1]) ** (order - k) * raw.get(k, 1.0)
                for k in range(order + 1)
            ]
            central[order] = np.float64(math.fsum(terms)) if xp is np else sum(terms)
    if 2 in central:
        message = f"the variance{where}, E[x²] - E[x]², must be positive, and is {{}}"
        yield _rule(central[2] > 0, message, central[2])
        shape = {k: value / central[2] ** (k / 2) for k, value in central.items()} | shape
    shape |= {1: 0.0, 2: 1.0}
    if 4 in shape:
        yield _pearson_rule(shape.get(3, 0.0), shape[4], where)
    if max(shape) > 4:  # Up to there, Pearson's inequality is sufficient.
        yield from _hankel_rules(shape, f"standardised moments{where}")
    if len(raw) < max(raw, default=0):
        yield from _hankel_rules(raw, f"raw moments{where}")
    if 2 not in central:
        yield from _hankel_rules(central, f"central moments{where}")
    if kurtoses := [band[4][1] for band in bands if 4 in band]:
        skewnesses = [abs(xp.clip(0.0, *band[3])) for band in bands if 3 in band]
        yield _pearson_rule(xp.array([0.0, *skewnesses]).max(), xp.array(kurtoses).min(), "")


def _pearson_rule(skewness: Any, kurtosis: Any, where: str) -> Rule:
    message = f"the excess kurtosis{where} ({{}}) must exceed skewness² - 2 ({{}})"
    return _rule(kurtosis > skewness**2 + 1, message, kurtosis - 3, skewness**2 - 2)


def _hankel_rules(moments: Moments, name: str) -> Iterator[Rule]:
    """Every principal minor of the Hankel matrix E[x^(i+j)] is positive; these are those that are known."""
    moments, xp = moments | {0: 1.0}, namespace(moments)
    halves = sorted(order // 2 for order in moments if order % 2 == 0)
    for i, j in itertools.combinations(halves, 2):
        if i + j in moments:
            yield _rule(
                abs(moments[i + j]) < abs(moments[2 * i]) ** 0.5 * abs(moments[2 * j]) ** 0.5,
                f"the {name} must satisfy m{i + j}² < m{2 * i} · m{2 * j} (Cauchy-Schwarz, with m0 = 1)",
            )
    for step in (1, 2):
        size = next(n for n in itertools.count(1) if not {step * (2 * n - 1), step * 2 * n} <= moments.keys())
        if size > 2:
            hankel = xp.array([[moments[step * (i + j)] for j in range(size)] for i in range(size)])
            sizes = xp.sqrt(abs(hankel.diagonal()))
            least = xp.linalg.eigvalsh(hankel / xp.outer(sizes, sizes))[0]
            highest = 2 * step * (size - 1)
            yield _rule(
                least >= -_HANKEL_ROUNDING * np.finfo(hankel.dtype).eps,
                f"the Hankel matrix of the {name} up to order {highest} must be positive definite",
            )


def _order_rule(parts: list[AxisQuantiles]) -> Rule:
    xp = namespace([part[:3] for part in parts])
    columns = [xp.broadcast_arrays(part.p, part.lower, part.upper) for part in parts]
    p, lower, upper = (xp.concatenate([x.ravel() for x in column]) for column in zip(*columns, strict=True))
    floors = xp.where(p < p[:, None], lower, -np.inf)
    overlaps = floors.max(1, initial=-np.inf) - upper
    # A tie in float32 may come from rounding, which is for `LOW_PRECISION` to report.
    is_broken = overlaps >= 0 if overlaps.dtype == np.float64 else overlaps > 0
    if xp is not np or not is_broken.any():
        return Rule(~is_broken, "")
    later = np.where(is_broken, p, np.inf).argmin()
    earlier = floors[later].argmax()
    advice = (
        f"They cross by {overlaps[later]:.3g}. Sort the values if their order is an accident. If they are "
        "not that accurate, give a `rounding` larger than that, or bands such as `Between(lower, upper)`"
        if overlaps[later] > 0
        else "Give tied values together, with no `rounding` or a positive one"
    )
    return Rule(
        False,
        f"Quantile: `target` must increase with `p`, and not decrease or repeat: p = {p[earlier]:.6g} is at "
        f"{lower[earlier]:.6g} or above, but p = {p[later]:.6g} is at {upper[later]:.6g} or below. {advice}",
    )
