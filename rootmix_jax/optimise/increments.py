"""Weights that rise to one peak and then fall, as running sums of positive unknowns.

On each side of the peak, a weight's square is its outer neighbour's plus an unknown's. That map is linear in
the density, so the problem stays convex, and the barrier that keeps the unknowns positive keeps the shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.specs.base import Order

Unknowns = Float[Array, " N"]

_FIRST_SHARE = 0.03
"""The least part of its weight's square that an unknown starts with."""
_TURN = 1.5
"""The peak moves if that gives its unknown's square this much more room. At 1 it would flicker."""


class Increments(NamedTuple):
    """The map from unknowns to weights. Any unknowns past the basis's are their own weights."""

    floors: Float[Array, "2 R"]
    """The log squared weights that rise, and that fall, as slowly as is allowed."""
    is_free: Bool[Array, " R"]
    rising: Int[Array, ""]
    """How many weights lie before the peak."""
    may_turn: bool

    @staticmethod
    def near(order: Order, guess: Unknowns, places: Unknowns) -> tuple["Increments", Unknowns]:
        """With the unknowns of weights near a guess, which is zero where they are pinned."""
        drift, is_free = jnp.pad(jnp.cumsum(order.margins), (1, 0)), guess > 0
        floors = jnp.stack([order.levels + drift, order.levels - drift])
        logs = jnp.where(is_free, 2 * jnp.log(jnp.where(is_free, guess, 1.0)), -jnp.inf)
        rising = order.rising
        if rising is None:
            # A guess has heavy tails, which a transform could turn into its highest point.
            rising = jnp.argmax(logs - order.levels - places**2 / 4)
        self = Increments(floors, is_free, rising.astype(jnp.int32), order.rising is None)
        index, peak = np.arange(len(guess)), jnp.minimum(self.rising, len(guess) - 1)
        heights = jnp.where(is_free, logs - order.levels, logs.min(where=is_free, initial=0.0))
        is_before = index < self.rising
        before = jax.lax.cummin(jnp.where(index <= peak, heights, heights[peak]), reverse=True)
        heights = jnp.where(is_before, before, jax.lax.cummin(jnp.where(is_before, heights[peak], heights)))
        padded = jnp.concatenate([heights[:1] - 1, heights, heights[-1:] - 1])
        shares = _FIRST_SHARE - jnp.expm1(jnp.where(is_before, padded[:-2], padded[2:]) - heights)
        # Where the guess was cut down to a shelf, the least share would otherwise add up along it.
        heights -= _FIRST_SHARE * abs(index - peak).astype(heights.dtype)
        return self, jnp.where(is_free, jnp.sqrt(shares) * jnp.exp((heights + order.levels) / 2), 0.0)

    def _sums(self, count: int) -> Float[Array, "N N"]:
        size = len(self.is_free)
        index = np.arange(size)
        is_before = index < self.rising
        floors = jnp.where(is_before, *self.floors)
        is_outside = jnp.where(is_before[:, None], index <= index[:, None], index >= index[:, None])
        sums = jnp.exp(jnp.where(is_outside & self.is_free[:, None], floors[:, None] - floors, -jnp.inf))
        return jnp.pad(sums, (0, count - size)) + np.diag(np.arange(count) >= size).astype(sums.dtype)

    def weights(self, unknowns: Unknowns) -> Unknowns:
        """The weights, which are zero where pinned."""
        squares = self._sums(len(unknowns)) @ unknowns**2
        return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)

    def slopes(self, unknowns: Unknowns, weights: Unknowns) -> Float[Array, "N N"]:
        """The derivative of each weight in each unknown."""
        return self._sums(len(unknowns)) * unknowns / jnp.where(weights > 0, weights, 1.0)[:, None]

    def turned(self, unknowns: Unknowns) -> tuple[Int[Array, ""], Unknowns]:
        """`rising` and the unknowns of the same weights, after one beside the peak has changed sides."""
        if not self.may_turn:
            return self.rising, unknowns
        size = len(self.is_free)
        index, squares = np.arange(size), jnp.pad(self.weights(unknowns)[:size] ** 2, 1)
        rises, falls = jnp.exp(jnp.diff(self.floors) * np.array([[1.0], [-1.0]], squares.dtype))
        is_last_before, is_first_after = index == self.rising - 1, index == self.rising
        inner = jnp.where(
            is_last_before, squares[2:] * jnp.pad(falls, (0, 1)), squares[:-2] * jnp.pad(rises, (1, 0))
        )
        rooms = squares[1:-1] - inner
        turns = (is_last_before | is_first_after) & (rooms > _TURN * unknowns[:size] ** 2)
        turned = jnp.where(turns, jnp.sqrt(jnp.where(turns, rooms, 1.0)), unknowns[:size])
        shift = (turns & is_first_after).sum(dtype=jnp.int32) - (turns & is_last_before).sum(dtype=jnp.int32)
        return self.rising + shift, jnp.append(turned, unknowns[size:])
