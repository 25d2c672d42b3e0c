"""Symmetric banded matrices, by diagonals: `band[b, i]` is the entry (i, i + b), or zero past the end."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.kernels import loops


def neighbours(vector: Float[Array, " N"], diagonals: int, fill: float = 0.0) -> Float[Array, "B N"]:
    """The entries i + b of a vector, laid out as a band."""
    padded = xp.pad(vector, (0, diagonals - 1), constant_values=fill)
    # Tiling and reshaping to rows that are one longer shifts each row by one. Slices would each compile.
    copies = xp.tile(padded, diagonals + 1)[: diagonals * (len(padded) + 1)]
    return copies.reshape(diagonals, -1)[:, : len(vector)]


def lower_band(band: Float[Array, "... B N"]) -> Float[Array, "... B N"]:
    """The same entries by their columns: `[b, i]` is the entry (i − b, i)."""
    *batch, diagonals, size = band.shape
    length = size + diagonals
    rows = xp.pad(band, [(0, 0)] * (len(batch) + 1) + [(0, diagonals)]).reshape(*batch, diagonals * length)
    return rows[..., : diagonals * (length - 1)].reshape(*batch, diagonals, length - 1)[..., :size]


def full_band(band: Float[Array, "... B N"]) -> Float[Array, "... 2*B-1 N"]:
    """With the lower diagonals in front, so that a product needs no shifts of the matrix."""
    return xp.concatenate([lower_band(band)[..., :0:-1, :], band], -2)


def window(vector: Float[Array, " N"], width: int) -> Float[Array, "W N"]:
    """The entries that each row of a full band multiplies."""
    return neighbours(xp.pad(vector, (width // 2, 0)), width)[:, : len(vector)]


def matvec(full: Float[Array, "... W N"], vector: Float[Array, " N"]) -> Float[Array, "... N"]:
    """The product with each matrix that `full_band` has laid out."""
    count, size = full.shape[-2:]
    padded = xp.pad(vector, count // 2)
    terms = (full[..., b, :] * padded[b : b + size] for b in range(count))
    return xp.asarray(sum(terms))


def values_of(bands: Float[Array, "... B N"], vector: Float[Array, " N"]) -> Float[Array, "..."]:
    """vᵀ G v for each matrix G."""
    counts = np.minimum(np.arange(1, bands.shape[-2] + 1), 2)[:, None].astype(vector.dtype)
    return xp.tensordot(bands, counts * vector * neighbours(vector, bands.shape[-2]), 2)


def _column(matrix: Float[Array, "M N"], index: Array) -> Float[Array, " M"]:
    """A scan would need the transpose, into which XLA fuses the matrix's arithmetic, unvectorised."""
    return jax.lax.dynamic_index_in_dim(matrix, index, 1, keepdims=False, allow_negative_indices=False)


class Factor(NamedTuple):
    """L D Lᵀ, with a unit diagonal in L. Its cost is linear in the size, and it calls no library."""

    columns: Float[Array, "N B"]
    """Of L, from the diagonal down."""
    pivots: Float[Array, " N"]
    """All positive if and only if the matrix is positive definite."""

    def forward(self, sides: Float[Array, "M N"]) -> Float[Array, "M N"]:
        """L⁻¹ times each row of `sides`."""
        size, width = self.columns.shape
        rows = lower_band(self.columns.T)[:0:-1]

        def substitute(i: Array, solved: Array) -> Array:
            earlier = jax.lax.dynamic_slice_in_dim(solved, i, width - 1, allow_negative_indices=False)
            row = _column(sides, i) - (earlier * _column(rows, i)[:, None]).sum(0)
            return jax.lax.dynamic_update_index_in_dim(
                solved, row, i + width - 1, 0, allow_negative_indices=False
            )

        start = xp.zeros((size + width - 1, len(sides)), sides.dtype)
        return loops.fori_loop(0, size, substitute, start)[width - 1 :].T

    def backward(self, side: Float[Array, " N"]) -> Float[Array, " N"]:
        """L⁻ᵀ side."""

        def substitute(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[1] - (row[0][1:] * later).sum()
            return xp.append(x, later)[:-1], x

        return loops.scan(substitute, xp.zeros_like(self.columns[0, 1:]), (self.columns, side), True)[1]


def with_row_sums(band: Float[Array, "B N"]) -> Float[Array, "B N"]:
    """With the matrix's row sums in place of its diagonal."""
    return band.at[0].set(full_band(band).sum(0))


def factorise(band: Float[Array, "B N"]) -> Factor:
    """Of a band `with_row_sums`. Eliminating on those keeps pivots that the diagonal would lose to rounding.

    That is the way of Grassmann, Taksar and Heyman, without pivoting.
    """
    is_diagonal = np.eye(len(band), dtype=bool)

    def eliminate(updates: Array, index: Array) -> tuple[Array, Array]:
        row = _column(band, index) - updates[0]
        later, pivot = xp.pad(row[1:], (0, 1)), row[0] - row[1:].sum()
        pending = xp.pad(updates[1:, 1:], (0, 1))
        return pending + later[:, None] / pivot * xp.where(is_diagonal, row[0], later), row

    rows = loops.scan(eliminate, xp.zeros((len(band),) * 2, band.dtype), np.arange(band.shape[1]))[1]
    pivots = rows[:, 0] - rows[:, 1:].sum(1)
    return Factor((rows / pivots[:, None]).at[:, 0].set(1.0), pivots)
