"""The Newton system in u = δv / v and the multipliers' change y:

    K u + Jᵀ y = rhs,    J u − C y = row_rhs.

K is banded, and C is `row_diagonal`. The chain's rows are eliminated along with the weights. Dense rows
border that system, and modified Gram-Schmidt factorises their Schur complement without forming it, which
would square its condition number. Only the substitutions on NumPy call LAPACK.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg.lapack import dtbtrs  # pyright: ignore[reportAttributeAccessIssue]

from rootmix_jax.backend import every, get_at, set_at, summed, uses_numpy, xp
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
        return Banded(banded.factorise(xp.vstack([row_sums, -couplings])))

    @property
    def metric(self) -> Float[Array, " E"]:
        """The inverse of D."""
        return 1 / self.factor.pivots

    @property
    def is_definite(self) -> Bool[Array, ""] | bool:
        """Whether K is positive definite."""
        return every(self.factor.pivots > 0)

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

        pack: Any = (lambda *entries: entries) if uses_numpy() else (lambda *entries: xp.stack(entries))

        def eliminate(state: tuple[Array, ...], node: Array) -> tuple[tuple[Array, ...], Array]:
            # The state is the Schur update of this row sum, and the running sum's slope in uᵢ and variance.
            (update, slope, variance), (coupling, row_sum, first, second, noise, carry) = state, node
            precision = 1 / (variance + noise)
            row_sum = row_sum + update + slope * precision * slope
            kept, inverse = carry * (1 - variance * precision), 1 / (row_sum + coupling)
            to_sum, to_next = kept * slope + first, coupling * inverse
            state = (
                row_sum * to_next,
                second + to_sum * to_next,
                kept * variance + to_sum * inverse * to_sum,
            )
            return state, pack(inverse, -precision, to_next, to_sum * inverse, slope * precision, kept)

        carries, zero = 1 - restarts.astype(cells.dtype), xp.zeros((), cells.dtype)
        nodes = couplings, row_sums, *cells, noises + TINY, carries
        if uses_numpy():
            entries = loops.scan(eliminate, (zero,) * 3, nodes)[1].T
        else:  # One array in and one out make the smallest loop.
            entries = loops.scan(eliminate, (zero,) * 3, xp.stack(nodes, 1))[1]
        return Chained(entries[:, :2].T.ravel(), xp.column_stack([entries[:, 2:], carries]))

    def forward(self, rhs: Float[Array, "M N"], row_rhs: Float[Array, "M _"]) -> Float[Array, "M E"]:
        """L⁻¹ times each right-hand side."""
        if uses_numpy():
            innovations = row_rhs - xp.pad((self.columns[:, 4] * row_rhs)[:, :-1], ((0, 0), (1, 0)))
            innovations, own = self._by_lapack(innovations, rhs, "N")
            return xp.hstack([own, innovations])

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (update, mean), (own, row, (to_next, to_sum, gain, kept, carry)) = state, node
            innovation = row - mean
            own = own + update + gain * innovation
            state = to_next * own, carry * row - kept * innovation + to_sum * own
            return state, (own, innovation)

        zero = xp.zeros(len(rhs), rhs.dtype)
        return xp.concatenate(loops.scan(substitute, (zero, zero), (rhs.T, row_rhs.T, self.columns))[1]).T

    def backward(self, side: Float[Array, " E"]) -> tuple[Weights, Weights]:
        """u and the chain's y, from L⁻ᵀ side."""
        if uses_numpy():
            (own, row), (_, _, gain, kept, carry) = side.reshape(2, 1, -1), self.columns.T
            (potentials,), (u,) = self._by_lapack(row, own, "T")
            # As a difference of potentials, a small y would lose its digits.
            return u, row[0] + gain * u - (carry - kept) * xp.append(potentials[1:], 0.0)

        def substitute(state: tuple[Array, Array], node: Any) -> tuple[tuple[Array, Array], Any]:
            (u, potential), (own, row, (to_next, to_sum, gain, kept, carry)) = state, node
            u = own + to_next * u - to_sum * potential
            y = row + gain * u - (carry - kept) * potential
            return (u, y + carry * potential), (u, y)

        zero = xp.zeros((), side.dtype)
        return loops.scan(substitute, (zero, zero), (*xp.split(side, 2), self.columns), True)[1]

    def _by_lapack(self, of_rows: Array, of_weights: Array, transpose: str) -> tuple[Array, Array]:
        """The same recurrences as a banded triangular system, in which rows and weights alternate."""
        to_next, to_sum, gain, kept, _ = self.columns.T
        band, sides = np.ones((3, 2 * len(gain))), np.empty((len(of_rows), 2 * len(gain)))
        band[1, ::2], band[2, ::2], band[1, 1::2], band[2, 1::2] = -gain, -kept, to_sum, -to_next
        sides[:, ::2], sides[:, 1::2] = of_rows, of_weights
        solved = dtbtrs(band, sides.T, "L", transpose, "U")[0].T
        return solved[:, ::2], solved[:, 1::2]


def solve(
    inner: Banded | Chained,
    jacobian: Float[Array, "M N"],
    row_diagonal: Float[Array, " M"],
    rhs: Weights,
    row_rhs: tuple[Float[Array, " M"], Float[Array, " _"]],
) -> tuple[Weights, Float[Array, " M"], Float[Array, " _"]]:
    """u, the dense rows' y and the chain's. `row_rhs` is in that order too."""
    (dense, local), metric, count = row_rhs, inner.metric, len(jacobian)
    sides = inner.forward(xp.vstack([jacobian, rhs]), xp.pad(local[None], ((count, 0), (0, 0))))
    side, y = sides[-1], dense
    if count:
        # A dense row that the chain implies has a pivot of zero. Keep it above its rounding error.
        rounding = 4 * epsilon() * summed(sides[:-1] ** 2 * xp.maximum(-metric, 0.0)) + TINY
        # The identity records the row operations, so no triangular solve is needed.
        rows = xp.hstack([sides[:-1], np.eye(count, dtype=side.dtype)])
        full_metric = xp.append(metric, row_diagonal + rounding)
        rows = _orthogonalised(rows, full_metric)
        coefficients = rows @ xp.append(metric * side, -dense) / summed(rows * full_metric * rows)
        correction, y = xp.split(coefficients @ rows, [len(side)])
        side = side - correction
    u, local = inner.backward(metric * side)
    return u, y, local


def _orthogonalised(rows: Float[Array, "M E"], metric: Float[Array, " E"]) -> Float[Array, "M E"]:
    count, panels = len(rows), -(-len(rows) // _PANEL)
    size = -(-count // panels)

    def within(k: Array, panel: Array) -> Array:
        row = get_at(panel, k)
        products = panel @ (metric * row)
        own = get_at(products, k)
        return panel - xp.where(np.arange(size) > k, products / (own + TINY), 0.0)[:, None] * row

    def across(index: Array, blocks: Array) -> Array:
        panel = loops.fori_loop(0, size - 1, within, get_at(blocks, index))
        projectors = metric * panel / ((panel * metric * panel).sum(1, keepdims=True) + TINY)
        is_later = np.arange(panels)[:, None, None] > index
        return set_at(blocks - xp.where(is_later, blocks @ projectors.T, 0.0) @ panel, index, panel)

    if panels == 1:
        return loops.fori_loop(0, size - 1, within, rows)
    blocks = xp.pad(rows, ((0, panels * size - count), (0, 0))).reshape(panels, size, -1)
    return loops.fori_loop(0, panels, across, blocks).reshape(panels * size, -1)[:count]
