"""Specifications of the mass in regions."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_floats, enforce, namespace
from rootmix_jax.specs.bands import (
    AtMost,
    Band,
    Between,
    Target,
    TargetLike,
    as_bounds,
    as_target,
    flat_limits,
    limits,
    shape_of,
    typical,
)
from rootmix_jax.specs.base import Constraint, Frame, MassSpec, Shape, fitting
from rootmix_jax.specs.hints import (
    GAUSSIAN_SPAN,
    CdfPoints,
    Confinement,
    Hints,
    LocalMasses,
    least_positive,
)
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.fitting import widest_gaussian
from rootmix_jax.statement.masses import Intervals, Masses, Partition

__all__ = ["Probability", "Quantile", "Support", "region_hints"]


def region_hints(lower: Float[Array, "K D"], upper: Float[Array, "K D"], mass: Target) -> Hints:
    """What the masses of K boxes reveal. A box with a single finite bound is a point of a marginal cdf."""
    has_lower, has_upper = xp.isfinite(lower), xp.isfinite(upper)
    is_closed, is_stated = has_lower & has_upper, has_lower | has_upper
    # On an axis with one finite bound, a box names only that point.
    point = xp.where(has_lower, lower, xp.where(has_upper, upper, 0.0))
    lower, upper = xp.where(is_closed, lower, point), xp.where(is_closed, upper, point)
    axes = xp.maximum(is_stated.sum(1, keepdims=True), 1)
    is_cut = is_stated & ~is_closed & (axes == 1)
    likely = xp.clip(typical(mass), 0.0, 1.0)[:, None]
    needed = xp.where(is_stated & ~is_cut, xp.clip(limits(mass)[0], 0.0, 1.0)[:, None], 0.0)
    per_axis = xp.where(needed > 0, xp.where(needed > 0, needed, 1.0) ** (1 / axes), 0.0)
    widest = widest_gaussian(upper - lower, per_axis)
    return Hints(
        cdf_points=(CdfPoints(point, xp.where(has_upper, likely, 1 - likely), is_cut),),
        local_masses=(LocalMasses(lower, upper, is_stated, needed, widest),),
        finest=(least_positive(upper - lower) / GAUSSIAN_SPAN,),
    )


def probability_rules(name: str, target: Target) -> Iterator[Rule]:
    """Every finite edge of the target is a probability."""
    for edge in jax.tree.leaves(target):
        is_open = abs(edge) == np.inf
        yield Rule(is_open | (edge >= 0), f"{name} is a probability, and cannot be negative", edge)
        yield Rule(is_open | (edge <= 1), f"{name} is a probability from 0 to 1, not a percentage", edge)


def _region_rules(name: str, lower: Array, upper: Array, union: bool) -> Iterator[Rule]:
    message = "`lower` must be below `upper`, and neither NaN (on a circle, write 350 to 10 as 350 to 370)"
    yield Rule(lower < upper, f"{name}: {message}", lower)
    if union:
        lower, upper = lower.reshape(len(lower), -1), upper.reshape(len(upper), -1)
        apart = ((upper[:, None] <= lower[None]) | (upper[None] <= lower[:, None])).any(-1)
        yield Rule(apart | np.eye(len(lower), dtype=bool), f"{name}: the regions of a union must not overlap")


def _union_event_shape(name: str, lower: Array) -> Shape:
    if lower.ndim not in (1, 2):
        raise ValueError(
            f"{name}: a union needs `lower` and `upper` of shape (regions,) or (regions, D), got "
            f"{lower.shape}"
        )
    return lower.shape[1:]


def _regions(spec: Any, event_shape: Shape) -> tuple[Float[Array, "K *event"], Float[Array, "K *event"]]:
    return xp.reshape(spec.lower, (-1, *event_shape)), xp.reshape(spec.upper, (-1, *event_shape))


def _cancellation_floor() -> float:
    """Below this, 1 − mass is judged absolutely. The default `tol` times this exceeds its error, eps."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)


def _smaller_sides(target: Target) -> tuple[Array, Array, Array]:
    """Whether to state each mass through its complement, and the limits on what is then stated.

    A limit is met relative to its distance from 0 or from 1, whichever is less. A band that spans a half has
    one limit of each kind, so `Between` gives two entries, of which the second has no limits for other bands.
    """
    least, most = flat_limits(target)
    flip = xp.where(least > 0, least, xp.where(most < 1, most, 0.0)) > 0.5
    if isinstance(target, Between):
        spans = (least > 0) & ~flip & (most > 0.5)
        flip, least = xp.stack([flip, spans]), xp.stack([least, xp.full_like(least, -np.inf)])
        most = xp.where(xp.stack([~spans, spans]), most, np.inf)
    most = xp.where((most >= 1) & (least < 1), np.inf, most)
    least = xp.where((least <= 0) & (most > 0), -np.inf, least)
    least, most = xp.where(flip, 1 - most, least), xp.where(flip, 1 - least, most)
    return xp.atleast_2d(flip), xp.atleast_2d(least), xp.atleast_2d(most)


class Probability(MassSpec):
    """The mass between `lower` and `upper` is `target`. Bounds may be infinite.

    Bounds of shape `(..., D)` are boxes. With `union=True` the first axis of the bounds lists disjoint
    regions, and `target` is their total. For a half-space, use `Along`.

    >>> import numpy as np, rootmix_jax as rmx
    >>> tail = rmx.Probability(4.0, np.inf, rmx.AtMost(1e-6))
    >>> both_tails = rmx.Probability([-np.inf, 2.0], [-2.0, np.inf], 0.05, union=True)
    >>> half_space = rmx.Along([1.0, 1.0], rmx.Probability(-np.inf, 0.0, 0.3))  # x + y < 0
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    target: Target
    union: bool = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, target: TargetLike, *, union: bool = False):
        self.lower, self.upper = as_bounds(lower, upper)
        self.target = as_target(target)
        self.union = bool(union)
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from probability_rules("Probability: `target`", self.target)
        yield from _region_rules("Probability", self.lower, self.upper, self.union)

    def event_shapes(self) -> dict[Shape, Shape]:
        shape = self.lower.shape
        if self.union:
            return fitting(self.target, {_union_event_shape("Probability", self.lower): ()}, "Probability")
        return fitting(self.target, {shape[-1:]: shape[:-1]} | {(): shape}, "Probability")

    def hints(self, event_shape: Shape) -> Hints:
        lower, upper = (xp.reshape(x, (-1, math.prod(event_shape))) for x in (self.lower, self.upper))
        share = np.full(len(lower), 1 / len(lower) if self.union else 1.0)
        hints = region_hints(lower, upper, jax.tree.map(lambda x: x.reshape(-1) * share, self.target))
        exact = self.statistics(event_shape).intervals
        return hints._replace(confinements=tuple(Confinement(part.occupied_ends(), 0.0) for part in exact))

    def statistics(self, event_shape: Shape) -> Statistics:
        if event_shape or self.union or isinstance(self.target, Band):
            return Statistics()
        parts = namespace(self).broadcast_arrays(self.lower, self.upper, self.target)
        return Statistics(intervals=(Intervals(*(part.ravel() for part in parts)),))

    def condition(self, frame: Frame) -> Masses:
        event_shape = np.shape(frame.centre)
        own = self.statistics(event_shape).intervals
        partition = Partition.of(own[0], frame.intervals) if own else None
        return Masses(*_regions(self, event_shape), *_smaller_sides(self.target), partition, self.union)

    def constraint(self, frame: Frame) -> Constraint:
        is_flipped = _smaller_sides(self.target)[0].ravel() & bool(np.ndim(frame.centre))
        return dataclasses.replace(super().constraint(frame), unit=is_flipped * _cancellation_floor())


class Support(MassSpec):
    """At most `leak` of the mass lies outside an interval, a box, or several disjoint ones.

    A Gaussian mixture always leaks; `TriangularFamily` does not. Flat bounds are read as one box unless the
    other specifications are scalar or `union=True`. `Solution.achieved` reports the mass outside.

    >>> import numpy as np, rootmix_jax as rmx
    >>> positive = rmx.Support(0.0, np.inf)
    >>> two_intervals = rmx.Support([0.0, 2.0], [1.0, 3.0], union=True)
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    target: Target
    union: bool = eqx.field(static=True)

    def __init__(self, lower: ArrayLike, upper: ArrayLike, leak: TargetLike = 1e-3, *, union: bool = False):
        self.lower, self.upper = as_bounds(lower, upper)
        if not isinstance(leak, Band):
            leak = as_floats(leak, "leak")
            enforce([Rule(namespace(leak).isfinite(leak), "Support: `leak` must be finite", leak)])
        self.target = leak if isinstance(leak, Band) else AtMost(leak)
        self.union = bool(union) or self.lower.ndim > 1
        if shape_of(self.target):
            raise ValueError(f"Support: `leak` must be one number, got shape {shape_of(self.target)}")
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from probability_rules("Support: `leak`", self.target)
        yield from _region_rules("Support", self.lower, self.upper, self.union)

    def event_shapes(self) -> dict[Shape, Shape]:
        if self.union:
            return {_union_event_shape("Support", self.lower): ()}
        return {self.lower.shape: (), (): ()}

    def prepared(self, context: Any) -> "Support":
        if self.union or self.lower.shape == context.event_shape:
            return self
        return Support(self.lower, self.upper, self.target, union=True)

    def hints(self, event_shape: Shape) -> Hints:
        lower, upper = (xp.reshape(x, (-1, math.prod(event_shape))) for x in (self.lower, self.upper))
        inside = 1 - xp.clip(limits(self.target)[1], 0.0, 1.0)
        return region_hints(lower, upper, xp.full(len(lower), inside / len(lower)))

    def condition(self, frame: Frame) -> Masses:
        regions, (least, most) = _regions(self, np.shape(frame.centre)), flat_limits(self.target)
        is_outside = xp.ones((1, 1), bool)
        return Masses(*regions, is_outside, least[None], most[None], is_union=True, reports_outside=True)

    def constraint(self, frame: Frame) -> Constraint:
        unit = _cancellation_floor() if self.union and np.ndim(frame.centre) else 0.0
        return dataclasses.replace(super().constraint(frame), unit=unit)
