"""The Newton system in u = δv / v and the multipliers' change y, solved without a call of LAPACK:

    K u + Jᵀ y = rhs,    J u − C y = row_rhs.

K is banded, and C is `row_diagonal`. The chain's rows are eliminated along with the weights. Dense rows
border that system, and modified Gram-Schmidt factorises their Schur complement without forming it, which
would square its condition number.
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
"""The block size of Gram-Schmidt. Rows within a block go one by one, and later blocks by matrix products."""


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

    def forward(self, rhs: Float[Array, "M N"], row_rhs: Float[Array, "M 0"]) -> Float[Array, "M E"]:
        """L⁻¹ times each right-hand side."""
        return self.factor.forward(rhs)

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
        """`couplings` are −Kᵢ,ᵢ₊₁, `cells` are `Chain.jacobian`, and `noises` are C, or ∞ for no row."""

        def eliminate(state: tuple[Array, ...], node: Array) -> tuple[tuple[Array, ...], Array]:
            # The state is the Schur update of this row sum, and the running sum's slope in uᵢ and variance.
            (update, slope, variance), (coupling, row_sum, first, second, noise, carry) = state, node
            precision = 1 / (variance + noise)
            row_sum += update + slope * precision * slope
            kept, inverse = carry * (1 - variance * precision), 1 / (row_sum + coupling)
            to_sum, to_next = kept * slope + first, coupling * inverse
            state = (
                row_sum * to_next,
                second + to_sum * to_next,
                kept * variance + to_sum * inverse * to_sum,
            )
            return state, jnp.stack([inverse, -precision, to_next, to_sum * inverse, slope * precision, kept])

        carries, zero = 1 - restarts.astype(cells.dtype), jnp.zeros((), cells.dtype)
        nodes = jnp.stack([couplings, row_sums, *cells, noises + TINY, carries], 1)
        entries = loops.scan(eliminate, (zero,) * 3, nodes)[1]
        return Chained(entries[:, :2].T.ravel(), jnp.column_stack([entries[:, 2:], carries]))

    def forward(self, rhs: Float[Array, "M N"], row_rhs: Float[Array, "M _"]) -> Float[Array, "M E"]:
        """L⁻¹ times each right-hand side."""

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (update, mean), (own, row, (to_next, to_sum, gain, kept, carry)) = state, node
            innovation = row - mean
            own += update + gain * innovation
            state = to_next * own, carry * row - kept * innovation + to_sum * own
            return state, (own, innovation)

        zero = jnp.zeros(len(rhs), rhs.dtype)
        return jnp.concatenate(loops.scan(substitute, (zero, zero), (rhs.T, row_rhs.T, self.columns))[1]).T

    def backward(self, side: Float[Array, " E"]) -> tuple[Weights, Weights]:
        """u and the chain's y, from L⁻ᵀ side."""

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (u, potential), (own, row, (to_next, to_sum, gain, kept, carry)) = state, node
            u = own + to_next * u - to_sum * potential
            y = row + gain * u - (carry - kept) * potential
            return (u, y + carry * potential), (u, y)

        zero = jnp.zeros((), side.dtype)
        return loops.scan(substitute, (zero, zero), (*jnp.split(side, 2), self.columns), True)[1]


def solve(
    inner: Banded | Chained,
    jacobian: Float[Array, "M N"],
    row_diagonal: Float[Array, " M"],
    rhs: Weights,
    row_rhs: tuple[Float[Array, " M"], Float[Array, " _"]],
) -> tuple[Weights, Float[Array, " M"], Float[Array, " _"]]:
    """u, the dense rows' y and the chain's. `row_rhs` is in that order too."""
    (dense, local), metric, count = row_rhs, inner.metric, len(jacobian)
    sides = inner.forward(jnp.vstack([jacobian, rhs]), jnp.pad(local[None], ((count, 0), (0, 0))))
    side, y = sides[-1], dense
    if count:
        # A dense row that the chain implies has a pivot of zero. Keep it above its rounding error.
        row_diagonal += 4 * epsilon() * (sides[:-1] ** 2 * jnp.maximum(-metric, 0.0)).sum(1) + TINY
        # The identity records the row operations, so no triangular solve is needed.
        rows = jnp.hstack([sides[:-1], np.eye(count, dtype=side.dtype)])
        full_metric = jnp.append(metric, row_diagonal)
        rows = _orthogonalised(rows, full_metric)
        coefficients = rows @ jnp.append(metric * side, -dense) / (rows * full_metric * rows).sum(1)
        correction, y = jnp.split(coefficients @ rows, [len(side)])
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
        projectors = metric * panel / ((panel * metric * panel).sum(1, keepdims=True) + TINY)
        is_later = np.arange(len(rows))[:, None] >= (index + 1) * size
        rows -= jnp.where(is_later, rows @ projectors.T, 0.0) @ panel
        return jax.lax.dynamic_update_slice_in_dim(rows, panel, index * size, 0)

    if panels == 1:
        return loops.fori_loop(0, size - 1, within, rows)
    return loops.fori_loop(0, panels, across, jnp.pad(rows, ((0, panels * size - count), (0, 0))))[:count]
