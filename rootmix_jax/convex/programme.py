"""Minimise vᵀTv over weights v ≥ 0, with limits on quadratic forms in v and on ratios of neighbours.

If v holds a root's heights, the objective is convex in the density v² and the rows are linear in it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import summed, xp
from rootmix_jax.kernels import banded, loops

Weights = Float[Array, " N"]
Rows = Float[Array, " R"]
"""One number for each row: the dense ones, then those of the chain, then those of the order."""

OUTWARDS = np.array([[-1], [1]], np.int8)
"""The outward normal of a band at its lower limit, and at its upper."""
TINY = 1e-30
"""Added to denominators that may be exactly zero, such as the mass beyond an infinite point."""


def unlimited() -> Float[np.ndarray, "2 1"]:
    """Infinite limits. They are made anew, as JAX keeps a shared array in the precision of its first use."""
    return OUTWARDS * np.inf


class Chain(NamedTuple):
    """Local rows: one at each weight, on a running sum over the cells before it. T must be tridiagonal."""

    cells: Float[Array, "3 N"]
    """Cell i adds cells[0] vᵢ² + 2 cells[1] vᵢ vᵢ₊₁ + cells[2] vᵢ₊₁²."""
    restarts: Bool[Array, " N"]
    """Where the sum returns to zero, after that weight's row."""
    limits: Float[Array, "2 N"]

    def jacobian(self, v: Weights) -> Float[Array, "2 N"]:
        """Half of each cell's derivative in log vᵢ, and in log vᵢ₊₁. Their sum is its value."""
        following = xp.pad(v[1:], (0, 1))
        own, shared, next_own = self.cells
        return xp.stack([v * (own * v + shared * following), following * (shared * v + next_own * following)])

    def sums(self, amounts: Weights, reverse: bool = False) -> Weights:
        """At each weight, the sum of the amounts before it, back to the last restart."""

        def add(total: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            carry, amount = cell
            return carry * total + amount, total

        carries = 1 - self.restarts.astype(amounts.dtype)
        return loops.scan(add, xp.zeros((), amounts.dtype), (carries, amounts), reverse)[1]

    def potentials(self, multipliers: Weights) -> Weights:
        """For each cell, the sum of the multipliers of the rows that count it."""
        return self.sums(multipliers, reverse=True)

    def form(self, factors: Weights) -> Float[Array, "2 N"]:
        """The cells' forms, summed with these factors."""
        own, shared, next_own = xp.asarray(factors, self.cells.dtype) * self.cells
        return xp.stack([own + xp.pad(next_own[:-1], (1, 0)), shared])


class Order(NamedTuple):
    """One peak: rows on log(vᵢ₊₁ / vᵢ), with lower limits before index `peak` and upper limits after it."""

    limits: Float[Array, "2 N"]
    peak: Int[Array, ""] | None
    """Where the search for it begins. With None, all the limits hold."""
    ripple: float | None = None
    """If the basis has one, a row next to the peak gains this multiple of its margin against it."""

    def limits_about(self, peak: Array) -> Float[Array, "2 N"]:
        """Those that hold for this peak."""
        offsets, limits = np.arange(self.limits.shape[1]) - peak, self.limits
        if self.ripple is not None:
            lower, upper = limits
            margins = xp.where((abs(offsets) == 1) & (lower > upper), (lower - upper) / 2, 0.0)
            limits = limits - OUTWARDS * (self.ripple * margins)
        return xp.where(OUTWARDS * offsets > 0, limits, unlimited())


class Programme(NamedTuple):
    """A row is an equality if its two limits are equal, and is ignored if both are infinite."""

    objective: Float[Array, "B N"]
    """T as a band, with its row sums in place of its diagonal, in which they would be lost to rounding."""
    overlaps: Float[Array, "_ N"]
    """S, the form of the total mass, as a band like a dense row's. The rows must hold that mass at one."""
    forms: Float[Array, "M _ N"]
    """The dense rows, as bands no wider than T. Their cost is quadratic in their number."""
    limits: Float[Array, "2 M"]
    guess: Weights
    """Positive where free, and about as large as the answer. It sets the sizes of the barriers."""
    is_free: Bool[Array, " N"]
    """The other weights keep their `guess`."""
    chain: Chain | None = None
    order: Order | None = None

    def split(self, rows: Rows) -> list[Array]:
        """The dense rows, the chain's and the order's. Those that the programme lacks are empty."""
        dense = len(self.forms)
        local = dense + (0 if self.chain is None else len(self.guess))
        return [rows[..., :dense], rows[..., dense:local], rows[..., local:]]

    def all_limits(self, peak: Array | None) -> Float[Array, "2 R"]:
        """With the order's peak at this index."""
        parts = [self.limits] if self.chain is None else [self.limits, self.chain.limits]
        if self.order is not None:
            parts.append(self.order.limits if peak is None else self.order.limits_about(peak))
        return xp.concatenate(parts, 1)

    def values(self, v: Weights, dense: Float[Array, " M"] | None = None) -> Rows:
        """Every row's value, of which those of the dense rows may be known."""
        parts = [banded.values_of(self.forms, v) if dense is None else dense]
        if self.chain is not None:
            parts.append(self.chain.sums(self.chain.jacobian(v).sum(0)))
        if self.order is not None:
            positive = xp.where(v > 0, v, 1.0)
            parts.append(xp.log(xp.append(positive[1:], 1.0) / positive))
        return xp.concatenate(parts)

    def information(self, v: Weights) -> Float[Array, ""]:
        """vᵀTv, from differences of neighbours."""
        differences = banded.neighbours(v, len(self.objective))[1:] - v
        return summed(self.objective[0] * v**2 - (self.objective[1:] * differences**2).sum(0))
