"""Symmetric banded matrices, by diagonals: `band[b, i]` is the entry (i, i + b), or zero past the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.kernels import loops

_MOST_IN_ONE_BLOCK, _BLOCK = 96, 32
"""Up to the first size, one dense factorisation is quicker than a loop over blocks of the second."""


def neighbours(vector: Float[Array, " N"], diagonals: int, fill: float = 0.0) -> Float[Array, "B N"]:
    """The entries i + b of a vector, laid out as a band."""
    padded = jnp.pad(vector, (0, diagonals - 1), constant_values=fill)
    # Read in rows that are one longer, copies laid end to end shift by one a row. Slices would each compile.
    copies = jnp.tile(padded, diagonals + 1)[: diagonals * (len(padded) + 1)]
    return copies.reshape(diagonals, -1)[:, : len(vector)]


def full_band(band: Float[Array, "... B N"]) -> Float[Array, "... 2*B-1 N"]:
    """With the lower diagonals in front, so that a product needs no shifts of the matrix."""
    shifted = _skewed(band.mT)[..., 1:, : band.shape[-1]]
    return jnp.concatenate([shifted[..., ::-1, :], band], -2)


def matvec(full: Float[Array, "... 2*B-1 N"], vector: Float[Array, " N"]) -> Float[Array, "... N"]:
    """The product with each matrix that `full_band` has laid out."""
    count = full.shape[-2]
    padded = jnp.pad(vector, count // 2)
    return jnp.asarray(sum(full[..., b, :] * padded[b : b + len(vector)] for b in range(count)))


def values_of(bands: Float[Array, "... B N"], vector: Float[Array, " N"]) -> Float[Array, "..."]:
    """vᵀ G v for each matrix G."""
    counts = np.minimum(np.arange(1, bands.shape[-2] + 1), 2)[:, None].astype(vector.dtype)
    return jnp.tensordot(bands, counts * vector * neighbours(vector, bands.shape[-2]), 2)


def _skewed(full: Float[Array, "... W N"]) -> Float[Array, "... N N+W-1"]:
    """Rows of the matrix: row i is moved i places to the right. A reshape does it, where indexing is slow."""
    *batch, width, size = full.shape
    rows = jnp.pad(full.mT, [(0, 0)] * (len(batch) + 1) + [(0, size)])
    return rows.reshape(*batch, -1)[..., : size * (size + width - 1)].reshape(*batch, size, -1)


def dense(full: Float[Array, "W N"]) -> Float[Array, "N N"]:
    """The matrix that `full_band` has laid out."""
    width, size = full.shape
    return _skewed(full)[:, width // 2 : width // 2 + size]


class Cholesky(NamedTuple):
    """The factor L of a matrix L Lᵀ, as a chain of blocks. Its cost is linear in the size."""

    blocks: Float[Array, "K n n"]
    links: Float[Array, "K B-1 B-1"]
    """The entries of L that join the first rows of the next block to the last columns of this one."""

    def _chained(self, columns: Float[Array, "N M"]) -> Float[Array, "K n M"]:
        count, size, _ = self.blocks.shape
        return jnp.pad(columns, ((0, count * size - len(columns)), (0, 0))).reshape(count, size, -1)

    def solve(self, columns: Float[Array, "N M"]) -> Float[Array, "N M"]:
        """L⁻¹ columns."""

        def step(inflow: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            block, link, part = parts
            solved = _triangular(block, part - jnp.pad(inflow, ((0, len(part) - len(inflow)), (0, 0))), False)
            return _product(link, solved[len(solved) - len(link) :]), solved

        nothing = jnp.zeros((self.links.shape[1], columns.shape[1]), columns.dtype)
        solved = _scan(step, nothing, (*self, self._chained(columns)))
        return solved.reshape(-1, columns.shape[1])[: len(columns)]

    def solve_transposed(self, vector: Float[Array, " N"]) -> Float[Array, " N"]:
        """L⁻ᵀ vector."""

        def step(following: Array, parts: tuple[Array, ...]) -> tuple[Array, Array]:
            block, link, part = parts
            inflow = jnp.pad(_product(link.T, following), ((len(part) - len(link), 0), (0, 0)))
            solved = _triangular(block, part - inflow, True)
            return solved[: len(link)], solved

        nothing = jnp.zeros((self.links.shape[1], 1), vector.dtype)
        return _scan(step, nothing, (*self, self._chained(vector[:, None])), True).ravel()[: len(vector)]


def cholesky(full: Float[Array, "2*B-1 N"]) -> Cholesky:
    """The factor of a matrix that `full_band` has laid out. It holds NaN unless that is positive definite."""
    width, total = full.shape
    overlap = width // 2
    size = total if total <= _MOST_IN_ONE_BLOCK else max(_BLOCK, overlap)
    count = -(-total // size)
    identity = np.tile((np.arange(width) == overlap)[:, None], count * size - total).astype(full.dtype)
    rows = _skewed(jnp.concatenate([full, identity], 1).reshape(width, count, size).swapaxes(0, 1))

    def step(link: Array, rows: Array) -> tuple[Array, Cholesky]:
        own = rows[:, overlap : overlap + size] - jnp.pad(_product(link, link.T), (0, size - overlap))
        block = jax.lax.linalg.cholesky(own, symmetrize_input=False)
        if count > 1 and overlap:
            link = _triangular(block[-overlap:, -overlap:], rows[-overlap:, overlap + size :], False).T
        return link, Cholesky(block, link)

    return _scan(step, jnp.zeros((overlap, overlap), full.dtype), rows)


def dense_cholesky(matrix: Float[Array, "N N"]) -> Cholesky:
    """The factor of any symmetric matrix, as a chain of one block."""
    block = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return Cholesky(block[None], jnp.zeros((1, 1, 1), matrix.dtype))


def _product(small: Array, columns: Array) -> Array:
    """Too small to repay a call of the library."""
    return (small[:, :, None] * columns).sum(1)


def _triangular(block: Array, columns: Array, transposed: bool) -> Array:
    return jax.lax.linalg.triangular_solve(block, columns, left_side=True, lower=True, transpose_a=transposed)


def _scan(step: Callable[[Any, Any], Any], carry: Any, items: Any, reverse: bool = False) -> Any:
    """The stacked results of `lax.scan`, with no loop for a single item."""
    if len(jax.tree.leaves(items)[0]) > 1:
        return loops.scan(step, carry, items, reverse=reverse)[1]
    return jax.tree.map(lambda x: x[None], step(carry, jax.tree.map(lambda x: x[0], items))[1])
