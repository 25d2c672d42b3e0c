"""Linear algebra on many small matrices at once.

LAPACK takes one matrix at a time and XLA cannot fuse across it, so small sizes are written out as
elementwise arithmetic on *planes*: arrays that hold one entry of every matrix.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion

MAX_UNROLLED_DIMENSION = 3
MATRIX_ROUNDING = 1e-5
"""How far from symmetric, or from a unit diagonal, a correlation matrix may be: room for float32 rounding."""
SINGULAR_EPSILONS = 8
"""A correlation matrix whose least eigenvalue is within this many epsilons of zero counts as singular."""

Planes = list[list[Array]]
"""A matrix as rows of planes. The rows of a triangular or symmetric one may stop at the diagonal."""


def total(terms: Iterable[Array]) -> Array:
    """`sum`, without the operation that adds its starting zero."""
    return functools.reduce(operator.add, terms)


def dot(first: list[Array], second: list[Array]) -> Array:
    """The inner product of two vectors of planes."""
    return total(a * b for a, b in zip(first, second, strict=True))


def _less(start: Array, first: list[Array], second: list[Array]) -> Array:
    return start - dot(first, second) if first else start


def to_planes(matrices: Float[Array, "... D D"]) -> Planes:
    """The lower triangle of each matrix."""
    size = matrices.shape[-1]
    entries = jnp.unstack(matrices.reshape(*matrices.shape[:-2], size * size), axis=-1)
    return [list(entries[row * size : row * size + row + 1]) for row in range(size)]


def from_lower_planes(planes: Planes) -> Float[Array, "... D D"]:
    """Lower triangular matrices with these entries."""
    size, zero = len(planes), jnp.zeros_like(planes[0][0])
    entries = [entry for row in planes for entry in row + [zero] * (size - len(row))]
    return jnp.stack(entries, axis=-1).reshape(*zero.shape, size, size)


def cholesky_planes(matrix: Planes) -> tuple[Planes, list[Array]]:
    """The Cholesky factor, and the reciprocals of its diagonal."""
    factor: Planes = []
    reciprocals: list[Array] = []
    for row, entries in enumerate(matrix):
        factor.append([])
        for column in range(row + 1):
            rest = _less(entries[column], factor[row][:column], factor[column][:column])
            if column == row:
                reciprocals.append(jax.lax.rsqrt(rest))
            factor[row].append(rest * reciprocals[column])
    return factor, reciprocals


def whitening_planes(matrix: Planes) -> Planes:
    """The inverse of the Cholesky factor."""
    factor, reciprocals = cholesky_planes(matrix)
    inverse: Planes = []
    for row, reciprocal in enumerate(reciprocals):
        below = [total(factor[row][k] * inverse[k][c] for k in range(c, row)) for c in range(row)]
        inverse.append([-reciprocal * entry for entry in below] + [reciprocal])
    return inverse


def ldl_planes(matrix: Planes) -> tuple[Planes, Planes]:
    """A = L diag(p) Lᵀ: the entries of L below its unit diagonal, and L diag(p), whose diagonal is p."""
    unit: Planes = []
    scaled: Planes = []
    for entries in matrix:
        row: list[Array] = []
        for entry, earlier in zip(entries, unit, strict=False):
            row.append(_less(entry, row, earlier))
        unit.append([entry * (1 / earlier[-1]) for entry, earlier in zip(row, scaled, strict=True)])
        scaled.append([*row, _less(entries[-1], row, unit[-1])])
    return unit, scaled


class Solved(NamedTuple):
    """What one factorisation tells about A x = b."""

    inverse: Planes
    solution: list[Array]
    quadratic_form: Array
    """bᵀ A⁻¹ b."""
    pivots: list[Array]
    """Their product is det A."""


def solve_planes(matrix: Planes, vector: list[Array]) -> Solved:
    """Solve and invert by back substitution."""
    unit, scaled = ldl_planes(matrix)
    pivots = [row[-1] for row in scaled]
    forward: list[Array] = []
    for entry, row in zip(vector, unit, strict=True):
        forward.append(_less(entry, row, forward))
    solution: list[Array] = []
    inverse: Planes = []
    for axis in reversed(range(len(vector))):  # both grow from the last axis to the first
        column, scaled_column = ([row[axis] for row in factor[axis + 1 :]] for factor in (unit, scaled))
        solution = [_less(forward[axis], scaled_column, solution) / pivots[axis], *solution]
        border = [-dot(row, column) for row in inverse]
        corner = _less(1 / pivots[axis], column, border)
        inverse = [[corner, *border], *([entry, *row] for entry, row in zip(border, inverse, strict=True))]
    quadratic_form = total(entry * (1 / pivot) * entry for entry, pivot in zip(forward, pivots, strict=True))
    return Solved(inverse, solution, quadratic_form, pivots)


def symmetrize(matrices: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """(A + Aᵀ) / 2."""
    return 0.5 * (matrices + matrices.mT)


def diagonal(matrices: Float[Array, "... D D"]) -> Float[Array, "... D"]:
    """The diagonals, by a mask, because the derivative of `jnp.diagonal` is a scatter."""
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)


def cholesky(matrices: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """Lower triangular L with L Lᵀ = A."""
    if matrices.shape[-1] > MAX_UNROLLED_DIMENSION:
        return jnp.tril(matmul(symmetrize(matrices), whitening(matrices)[0].mT))
    return from_lower_planes(cholesky_planes(to_planes(symmetrize(matrices)))[0])


def whitening(matrices: Float[Array, "... D D"]) -> tuple[Float[Array, "... D D"], Float[Array, "..."]]:
    """Lower triangular W with Wᵀ W = A⁻¹, and log det W."""
    if matrices.shape[-1] > MAX_UNROLLED_DIMENSION:
        factor = _eliminate(symmetrize(matrices))
        return factor, jnp.log(diagonal(factor)).sum(-1)
    planes = whitening_planes(to_planes(symmetrize(matrices)))
    return from_lower_planes(planes), total(jnp.log(row[-1]) for row in planes)


@jax.custom_jvp
def _eliminate(matrices: Float[Array, "... D D"]) -> Float[Array, "... D D"]:
    """The whitening of larger matrices, by Gaussian elimination on all of them at once.

    In jaxlib 0.10, batched LAPACK calls wait on the thread pool that runs them, and so can deadlock.
    """
    rows = jnp.arange(matrices.shape[-1])

    def clear_column(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        column = pair[0][..., k]
        shares = jnp.where(rows > k, column / column[..., k, None], 0)[..., None]
        return pair[0] - shares * pair[0][..., k, None, :], pair[1] - shares * pair[1][..., k, None, :]

    identity = jnp.broadcast_to(jnp.eye(len(rows), dtype=matrices.dtype), matrices.shape)
    upper, inverse = loops.fori_loop(0, len(rows), clear_column, (matrices, identity))
    return inverse * jax.lax.rsqrt(diagonal(upper))[..., None]


@_eliminate.defjvp
@standard_promotion
def _eliminate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, size = _eliminate(*primals), primals[0].shape[-1]
    half_triangle = jnp.tri(size, dtype=factor.dtype) - jnp.eye(size, dtype=factor.dtype) / 2
    return factor, -matmul(half_triangle * matmul(matmul(factor, tangents[0]), factor.mT), factor)


def matvec(matrices: Float[Array, "... M N"], vectors: Float[Array, "... N"]) -> Float[Array, "... M"]:
    """A x, broadcasting the leading axes."""
    if matrices.shape[-1] > MAX_UNROLLED_DIMENSION:
        return jnp.einsum("...ab,...b->...a", matrices, vectors, precision="highest")
    columns, entries = jnp.unstack(matrices, axis=-1), jnp.unstack(vectors, axis=-1)
    return total(column * entry[..., None] for column, entry in zip(columns, entries, strict=True))


def matmul(left: Float[Array, "... M K"], right: Float[Array, "... K N"]) -> Float[Array, "... M N"]:
    """A B, broadcasting the leading axes."""
    return jnp.matmul(left, right, precision="highest")
