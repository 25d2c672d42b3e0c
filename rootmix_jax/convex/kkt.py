"""The Newton system in u = δv / v and the multipliers' change y, solved without a call of LAPACK:

    K u + Jᵀ y = force,    J u − C y = shortfall.

K is banded, and C is diagonal. The chain's rows are eliminated along with the weights. Dense rows border that
system, and modified Gram-Schmidt factorises their Schur complement without forming it, which would square
its condition number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.convex.programme import TINY, Weights
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops

_PANEL = 48
"""At most this many dense rows are orthogonalised one by one. The rest follow by matrix products."""


class Banded(NamedTuple):
    """K = L D Lᵀ, for a programme with no chain."""

    factor: banded.Factor

    @staticmethod
    def of(couplings: Float[Array, "B-1 N"], row_sums: Weights) -> "Banded":
        """`couplings` are the band of −K above its diagonal."""
        return Banded(banded.factorise(jnp.vstack([row_sums, -couplings])))

    @property
    def metric(self) -> Float[Array, " E"]:
        """The inverse of D."""
        return 1 / self.factor.pivots

    @property
    def is_definite(self) -> Bool[Array, ""] | bool:
        """Whether K is positive definite."""
        return self.factor.pivots.min() > 0

    def forward(self, forces: Float[Array, "M N"], shortfalls: Float[Array, "M 0"]) -> Float[Array, "M E"]:
        """L⁻¹ times each right-hand side."""
        return self.factor.forward(forces)

    def backward(self, side: Float[Array, " E"]) -> tuple[Weights, Float[Array, " 0"]]:
        """u and the chain's y, from L⁻ᵀ side."""
        return self.factor.backward(side), side[:0]


class Chained(NamedTuple):
    """L D Lᵀ of a tridiagonal K with the chain's rows. Elimination is a Kalman filter along the weights.

    Given uᵢ and the rows so far, the running sum's change has a mean that is linear in uᵢ, and a variance.
    A row observes it with noise C. Every term that is added is positive, so narrow cells lose no digits.
    """

    metric: Float[Array, " E"]
    """The inverse of D: for the weights, and then for the rows, where it is negative or zero."""
    columns: Float[Array, "N 5"]
    """Of L: from a weight to the next and to the sum; from a row to its weight and to the sum; and 0 where
    the sum restarts, or else 1."""

    is_definite = True  # K is a Laplacian plus a positive diagonal.

    @staticmethod
    def of(
        couplings: Weights, row_sums: Weights, cells: Float[Array, "2 N"], noises: Weights, restarts: Array
    ) -> "Chained":
        """`couplings` are −Kᵢ,ᵢ₊₁, and `cells` are `Chain.slopes`. A row with no limits has infinite C."""

        def eliminate(state: tuple[Array, ...], node: Array) -> tuple[tuple[Array, ...], Array]:
            (inflow, slope, variance), (coupling, row_sum, first, second, noise, carry) = state, node
            precision = 1 / (variance + noise)
            row_sum += inflow + slope * precision * slope
            kept, inverse = carry * (1 - variance * precision), 1 / (row_sum + coupling)
            outflow, transfer = kept * slope + first, coupling * inverse
            state = (
                row_sum * transfer,
                second + outflow * transfer,
                kept * variance + outflow * inverse * outflow,
            )
            return state, jnp.stack(
                [inverse, -precision, transfer, outflow * inverse, slope * precision, kept]
            )

        carries, zero = 1 - restarts.astype(cells.dtype), jnp.zeros((), cells.dtype)
        nodes = jnp.stack([couplings, row_sums, *cells, noises + TINY, carries], 1)
        entries = loops.scan(eliminate, (zero,) * 3, nodes)[1]
        return Chained(entries[:, :2].T.ravel(), jnp.column_stack([entries[:, 2:], carries]))

    def forward(self, forces: Float[Array, "M N"], shortfalls: Float[Array, "M _"]) -> Float[Array, "M E"]:
        """L⁻¹ times each right-hand side."""

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (inflow, mean), (force, shortfall, (transfer, outflow, gain, kept, carry)) = state, node
            innovation = shortfall - mean
            force += inflow + gain * innovation
            state = transfer * force, carry * shortfall - kept * innovation + outflow * force
            return state, (force, innovation)

        zero = jnp.zeros(len(forces), forces.dtype)
        return jnp.concatenate(
            loops.scan(substitute, (zero, zero), (forces.T, shortfalls.T, self.columns))[1]
        ).T

    def backward(self, side: Float[Array, " E"]) -> tuple[Weights, Weights]:
        """u and the chain's y, from L⁻ᵀ side."""

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (u, potential), (own, row, (transfer, outflow, gain, kept, carry)) = state, node
            u = own + transfer * u - outflow * potential
            y = row + gain * u - (carry - kept) * potential
            return (u, y + carry * potential), (u, y)

        zero = jnp.zeros((), side.dtype)
        return loops.scan(substitute, (zero, zero), (*jnp.split(side, 2), self.columns), True)[1]


def solve(
    inner: Banded | Chained,
    jacobian: Float[Array, "M N"],
    compliances: Float[Array, " M"],
    force: Weights,
    shortfalls: tuple[Float[Array, " M"], Float[Array, " _"]],
) -> tuple[Weights, Float[Array, " M"], Float[Array, " _"]]:
    """u, the dense rows' y and the chain's. `shortfalls` are in that order too."""
    (dense, local), metric, count = shortfalls, inner.metric, len(jacobian)
    sides = inner.forward(jnp.vstack([jacobian, force]), jnp.pad(local[None], ((count, 0), (0, 0))))
    side, y = sides[-1], dense
    if count:
        # Where the chain already implies a dense row, rounding must not decide the sign of what is left.
        compliances += 4 * epsilon() * (sides[:-1] ** 2 * jnp.maximum(-metric, 0.0)).sum(1) + TINY
        # The identity records the row operations, so no triangular solve is needed.
        rows = jnp.hstack([sides[:-1], np.eye(count, dtype=side.dtype)])
        both = jnp.append(metric, compliances)
        rows = _orthogonalised(rows, both)
        amounts = rows @ jnp.append(metric * side, -dense) / (rows * both * rows).sum(1)
        correction, y = jnp.split(amounts @ rows, [len(side)])
        side -= correction
    u, local = inner.backward(metric * side)
    return u, y, local


def _orthogonalised(rows: Float[Array, "M E"], metric: Float[Array, " E"]) -> Float[Array, "M E"]:
    count, panels = len(rows), -(-len(rows) // _PANEL)
    size = -(-count // panels)

    def within(k: Array, panel: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(panel, k, keepdims=False, allow_negative_indices=False)
        products = panel @ (metric * row)
        own = jax.lax.dynamic_index_in_dim(products, k, allow_negative_indices=False)
        return panel - jnp.where(np.arange(size) > k, products / (own + TINY), 0.0)[:, None] * row

    def across(index: Array, rows: Array) -> Array:
        panel = loops.fori_loop(0, size - 1, within, jax.lax.dynamic_slice_in_dim(rows, index * size, size))
        duals = metric * panel / ((panel * metric * panel).sum(1, keepdims=True) + TINY)
        is_later = np.arange(len(rows))[:, None] >= (index + 1) * size
        rows -= jnp.where(is_later, rows @ duals.T, 0.0) @ panel
        return jax.lax.dynamic_update_slice_in_dim(rows, panel, index * size, 0)

    if panels == 1:
        return loops.fori_loop(0, size - 1, within, rows)
    return loops.fori_loop(0, panels, across, jnp.pad(rows, ((0, panels * size - count), (0, 0))))[:count]
