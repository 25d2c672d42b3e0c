"""Adjoining intervals whose exact masses sum to one, which says that the rest of the line is empty.

No Gaussian mixture is empty anywhere. So the masses are restated as shares of what does not leak, and the
row of the largest, which the others then imply, is replaced by a limit on the leak.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.base import Mixture
from rootmix_jax.specs.base import Frame, Shape
from rootmix_jax.specs.statistics import Intervals


class Partition(NamedTuple):
    """A partition as one specification sees it."""

    is_whole: Bool[Array, ""]
    """Whether its intervals are part of one at all."""
    states_leak: Bool[Array, "..."]
    """Which of its entries limit the leak."""
    ends: Float[Array, "2"]
    """In standard units."""
    is_empty: Bool[Array, " K"]
    bins: Float[Array, "2 K"] | None
    """The bounds of every specification's intervals, or None if there are only its own."""

    def restate(
        self, masses: Float[Array, "..."], targets: Float[Array, "..."], mixture: Mixture
    ) -> Float[Array, "..."]:
        """What it measures in place of these masses: mass / (1 − leak) = target, in a linear form."""
        every = masses.ravel() if self.bins is None else mixture.probability(*self.bins)
        leak = mixture.probability_outside(*self.ends) + jnp.where(self.is_empty, every, 0.0).sum()
        leak = jnp.where(self.is_whole, leak, 0.0)
        return jnp.where(self.states_leak, leak, masses + jnp.maximum(targets, 0.0) * leak)


def partition_of(own: Intervals, shape: Shape, frame: Frame) -> Partition | None:
    """The partition that a specification's intervals make with the others', or else alone. None for one."""
    joint = Intervals(*map(jnp.concatenate, zip(*(frame.intervals or (own,)), strict=True)))
    if len(joint.masses) < 2:
        return None
    lower, upper, masses = joint
    is_own, is_repeat = _are_equal(joint, own).any(1), jnp.tril(_are_equal(joint, joint), -1).any(1)
    is_member = ~is_repeat & (is_own | _is_whole(joint, ~is_repeat))
    is_whole = _is_whole(joint, is_member)
    largest = lower[jnp.argmax(jnp.where(is_member, masses, -1.0))]
    first, last = jnp.where(is_member, lower, jnp.inf).min(), jnp.where(is_member, upper, -jnp.inf).max()
    return Partition(
        is_whole,
        (is_whole & ((own.lower == largest) | (own.masses == 0))).reshape(shape),
        frame.standardise(jnp.stack([first, last])),
        is_member & (masses == 0),
        frame.standardise(jnp.stack([lower, upper])) if len(frame.intervals) > 1 else None,
    )


def occupied_ends(intervals: Intervals) -> Float[Array, "2"]:
    """The ends beyond which these masses leave nothing. Either may be infinite."""
    lower, upper, masses = intervals
    is_whole = _is_whole(intervals, masses >= 0)
    has_mass = xp.where(is_whole, masses > 0, masses == 1)
    occupied = xp.stack([xp.where(has_mass, lower, xp.inf).min(), xp.where(has_mass, upper, -xp.inf).max()])
    first = xp.where((masses == 0) & (lower == -xp.inf), upper, -xp.inf).max()
    last = xp.where((masses == 0) & (upper == xp.inf), lower, xp.inf).min()
    return xp.where(has_mass.any(), occupied, xp.stack([first, last]))


def _are_equal(first: Intervals, second: Intervals) -> Bool[Array, "K L"]:
    return (xp.stack(first)[:, :, None] == xp.stack(second)[:, None]).all(0)


def _is_whole(intervals: Intervals, is_member: Bool[Array, " K"]) -> Bool[Array, ""]:
    lower, upper, masses = stop_gradient(intervals)
    starts, ends = (xp.sort(xp.where(is_member, edge, xp.inf)) for edge in (lower, upper))
    adjoin = ((ends[:-1] == starts[1:]) | (starts[1:] == xp.inf)).all()
    rounding = 4 * masses.size * xp.finfo(masses.dtype).eps  # of the masses and their sum
    return adjoin & (is_member.sum() > 1) & (abs(xp.where(is_member, masses, 0.0).sum() - 1) < rounding)
