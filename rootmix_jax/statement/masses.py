"""A condition on the masses of regions, and what it means if they sum to one."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.statement.conditions import Column, Finding, Integrator, Linear, Places
from rootmix_jax.statement.survey import Survey


class Intervals(NamedTuple):
    """Intervals of a scalar density, with their exact masses."""

    lower: Column
    upper: Column
    masses: Column

    def is_whole(self, is_member: Bool[Array, " K"]) -> Bool[Array, ""]:
        """Whether these of them adjoin, and their masses sum to one."""
        lower, upper, masses = stop_gradient(self)
        starts, ends = (xp.sort(xp.where(is_member, edge, np.inf)) for edge in (lower, upper))
        adjoin = ((ends[:-1] == starts[1:]) | (starts[1:] == np.inf)).all()
        rounding = 4 * masses.size * xp.finfo(masses.dtype).eps  # of the masses and their sum
        return adjoin & (is_member.sum() > 1) & (abs(xp.where(is_member, masses, 0.0).sum() - 1) < rounding)

    def occupied_ends(self) -> Float[Array, "2"]:
        """The ends beyond which these masses leave nothing. Either may be infinite."""
        lower, upper, masses = self
        has_mass = xp.where(self.is_whole(masses >= 0), masses > 0, masses == 1)
        first = xp.where((masses == 0) & (lower == -np.inf), upper, -np.inf).max()
        last = xp.where((masses == 0) & (upper == np.inf), lower, np.inf).min()
        return xp.where(has_mass.any(), self.hull(has_mass), xp.stack([first, last]))

    def hull(self, is_member: Bool[Array, " K"]) -> Float[Array, "2"]:
        first, last = xp.where(is_member, self.lower, np.inf), xp.where(is_member, self.upper, -np.inf)
        return xp.stack([first.min(), last.max()])

    def equal(self, other: "Intervals") -> Bool[Array, "K L"]:
        return (xp.stack(self)[:, :, None] == xp.stack(other)[:, None]).all(0)


class Partition(NamedTuple):
    """Adjoining intervals whose exact masses sum to one, which says that the rest of the line is empty.

    No answer is empty anywhere. So the masses are restated as shares of what does not leak, and the row of
    the largest, which the others then imply, is replaced by a limit on the leak.
    """

    is_whole: Bool[Array, ""]
    """Whether one specification's intervals are part of a partition at all."""
    states_leak: Bool[Array, " M"]
    """Which of its entries limit the leak."""
    ends: Float[Array, "2"]
    is_empty: Bool[Array, " K"]
    bins: Float[Array, "2 K"] | None
    """The bounds of every specification's intervals, or None if there are only its own."""

    @staticmethod
    def of(own: Intervals, everyone: tuple[Intervals, ...]) -> "Partition | None":
        """That which its intervals make with the others', or else alone. None for a single interval."""
        joint = Intervals(*map(xp.concatenate, zip(*(everyone or (own,)), strict=True)))
        if len(joint.masses) < 2:
            return None
        is_repeat = xp.tril(joint.equal(joint), -1).any(1)
        is_member = ~is_repeat & (joint.equal(own).any(1) | joint.is_whole(~is_repeat))
        is_whole, largest = joint.is_whole(is_member), xp.argmax(xp.where(is_member, joint.masses, -1.0))
        states_leak = is_whole & ((own.lower == joint.lower[largest]) | (own.masses == 0))
        bins = xp.stack(joint[:2]) if len(everyone) > 1 else None
        return Partition(is_whole, states_leak, joint.hull(is_member), is_member & (joint.masses == 0), bins)

    def leak(self, on: Integrator, transform: Any, own: Float[Array, "... M"]) -> Float[Array, "... 1"]:
        every = own if self.bins is None else on.probability(*transform._to_line(self.bins))
        outside = on.probability_outside(*transform._to_line(self.ends[:, None]))
        in_empty_bins = xp.where(self.is_empty, every, 0.0).sum(-1, keepdims=True)
        return xp.where(self.is_whole, outside + in_empty_bins, 0.0)


class Masses(Linear):
    """Limits on the mass inside or outside each of M regions, or the one union of them.

    There may be two rows of limits. Its values are the masses inside, or outside if it `reports_outside`.
    """

    lower: Float[Array, "J *event"]
    upper: Float[Array, "J *event"]
    is_outside: Bool[Array, "S M"]
    least: Float[Array, "S M"]
    most: Float[Array, "S M"]
    partition: Partition | None = None
    is_union: bool = eqx.field(static=True, default=False)
    reports_outside: bool = eqx.field(static=True, default=False)

    @property
    def places(self) -> Places:
        return xp.concatenate([self.lower, self.upper])

    @property
    def limits(self) -> tuple[Array, Array]:
        states_leak = self.partition is not None and self.partition.states_leak
        return xp.where(states_leak, 0.0, self.least).ravel(), xp.where(states_leak, 0.0, self.most).ravel()

    @property
    def _is_flipped(self) -> Bool[Array, "S M"]:
        # Only the largest mass is stated by its outside, and in a partition that one states the leak instead.
        return self.is_outside if self.partition is None else self.is_outside & ~self.partition.is_whole

    def _inside(self, on: Integrator, w: Places) -> Float[Array, "... M"]:
        masses = on.probability(*xp.split(w, 2))
        return masses.sum(-1, keepdims=True) if self.is_union else masses

    def _outside(self, on: Integrator, w: Places) -> Float[Array, "... M"]:
        lower, upper = xp.split(w, 2)
        if w.ndim > 1 and not (self.reports_outside and len(lower) == 1):
            return 1 - self._inside(on, w)
        if not self.is_union or len(lower) == 1:
            return on.probability_outside(lower, upper)
        # Summing the gaps keeps the relative accuracy of a small remainder.
        lower, upper = xp.sort(lower), xp.sort(upper)
        between = on.probability(upper[:-1], lower[1:]).sum(-1, keepdims=True)
        return between + on.probability_outside(lower[:1], upper[-1:])

    def measure(self, on: Integrator, transform: Any, w: Places) -> Array:
        if self.reports_outside:
            return self._outside(on, w)
        inside = self._inside(on, w)
        masses = xp.where(self._is_flipped, self._outside(on, w)[..., None, :], inside[..., None, :])
        if self.partition is not None:
            leak = self.partition.leak(on, transform, inside)[..., None]
            masses = xp.where(self.partition.states_leak, leak, masses + xp.maximum(self.least, 0.0) * leak)
        return masses.reshape(*inside.shape[:-1], -1)

    def values(self, survey: Survey, w: Places) -> Float[Array, " M"]:
        return self._outside(survey, w) if self.reports_outside else self._inside(survey, w)

    def finding(self, survey: Survey, w: Places, duals: Array) -> Finding:
        violation = self.relative_miss(survey, self.measure(survey, survey.transform, w))
        duals = xp.where(self.limits[1] > 0, duals, 0.0).reshape(self.least.shape)
        multipliers = xp.where(self._is_flipped != self.reports_outside, -duals, duals).sum(0)
        return Finding(self.values(survey, w), multipliers, violation)
