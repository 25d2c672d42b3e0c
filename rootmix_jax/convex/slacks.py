"""The slack s and the dual z of each limit of a band, which the central path holds at s z = μ."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import xp
from rootmix_jax.convex.programme import OUTWARDS, TINY, Rows

Pairs = Float[Array, "2 R"]
"""For each row's lower limit, and for its upper one."""


def row_diagonal_of(limits: Pairs, slacks: Pairs, duals: Pairs) -> Rows:
    """Eliminate each slack and its dual: a band becomes an equality, with 1 / Σ z/s on the diagonal of C."""
    return xp.where(limits[0] == limits[1], 0.0, 1 / (duals[0] / slacks[0] + duals[1] / slacks[1]))


class Slacks(NamedTuple):
    """At one iterate. A limit that does not hold has a slack of 1 and a dual of 0."""

    limits: Pairs
    holds: Bool[Array, "2 R"]
    slacks: Pairs
    duals: Pairs
    central_duals: Pairs
    """μ / s."""
    row_diagonal: Rows
    row_rhs: Rows
    """C and the right-hand side of the rows' equations J u − C y, for J = ∂ values / ∂ log v."""

    @staticmethod
    def of(limits: Pairs, values: Rows, slacks: Pairs, duals: Pairs, mu: Rows, least: Rows) -> "Slacks":
        """A limit with no dual yet starts on the central path, with s ≥ min(`least`, width / 4)."""
        is_equality = limits[0] == limits[1]
        holds = xp.isfinite(limits) & ~is_equality
        margins = xp.where(holds, OUTWARDS * (limits - values), 1.0)
        first = xp.maximum(margins, xp.minimum((limits[1] - limits[0]) / 4, least)) + TINY
        slacks = xp.where(holds, xp.where(duals == 0, first, slacks), 1.0)
        central = xp.where(holds, mu / slacks, 0.0)
        duals = xp.where(holds & (duals > 0), duals, central)
        diagonal, residuals = row_diagonal_of(limits, slacks, duals), central - duals / slacks * margins
        row_rhs = xp.where(is_equality, limits[0] - values, 0.0)
        row_rhs = xp.where(holds[0] | holds[1], diagonal * (residuals[0] - residuals[1]), row_rhs)
        return Slacks(limits, holds, slacks, duals, central, diagonal, row_rhs)

    def steps(self, y: Rows) -> tuple[Pairs, Pairs]:
        """δs / s and δz / z, for this change of the multipliers."""
        limits, holds, slacks, duals, central, diagonal, _ = self
        # Written without the margins, which would cancel and leave a small slack no digits.
        widths = xp.where(holds[0] & holds[1], limits[1] - limits[0], 0.0)
        new_slacks = diagonal * ((duals / slacks)[::-1] * widths - OUTWARDS * (central[0] - central[1] + y))
        ratios = new_slacks / slacks
        return xp.where(holds, ratios - 1, 0.0), xp.where(holds, central / (duals + TINY) - ratios, 0.0)
