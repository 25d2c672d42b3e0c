"""Sums over all pairs of a large root, in blocks, so that memory grows with R and not with R².

The formulas are those of `pairs`. In few dimensions the Fisher information takes the pairs (i, i + k mod R)
for one offset k at a time: plain arithmetic on planes of length R, with a hand-written gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.kernels import loops, pairs, small_matrices
from rootmix_jax.kernels.components import BLOCK_SIZE, Components, log_of_weights, map_in_blocks, weighted_sum
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.kernels.small_matrices import Planes, Solved, dot, total

# Up to this many components all pairs are taken at once, which compiles fastest.
_MAX_UNBLOCKED = 32
_MAX_PLANE_DIMENSION = {"full": 5, "axiswise": 8}


def log_mass(root: Components) -> Float[Array, ""]:
    """log Z."""
    return pairs.expand(root).log_mass if root.size <= _MAX_UNBLOCKED else pairs.log_inner(root, root)


def fisher_matrix(root: Components) -> Float[Array, "D D"]:
    """The Fisher matrix of r² / Z."""
    return _average(pairs.fisher_matrix, root)


def fisher_information(root: Components) -> Float[Array, ""]:
    """The trace of the Fisher matrix."""
    limit = _MAX_PLANE_DIMENSION["full" if root.is_full else "axiswise"]
    if root.size <= _MAX_UNBLOCKED or root.dimension > limit:
        return _average(pairs.axis_fisher, root).sum()
    covariances = small_matrices.symmetrize(root.covariances) if root.is_full else root.variances
    return _fisher_on_planes(Components(log_of_weights(root.weights), root.means, covariances))


def _average(statistic: Callable[[pairs.Expansion], Array], root: Components) -> Array:
    """A statistic that is a mean over the pairs, from its value on each row of pairs."""
    if root.size <= _MAX_UNBLOCKED and root.size * root.covariances.size <= 8 * BLOCK_SIZE:
        return statistic(pairs.expand(root))
    log_weights = log_of_weights(root.weights)

    def of_row(one: Components) -> tuple[Array, Array]:
        row = pairs.expand_pairs(one, root, log_weights)
        return row.log_mass, statistic(row)

    log_masses, values = map_in_blocks(of_row, root, root.footprint)
    return weighted_sum(jax.nn.softmax(log_weights + log_masses), values)


class _Group(NamedTuple):
    """Axes that are correlated with each other: all of them if covariances are full, else one."""

    means: list[Array]
    covariances: Planes
    scales: list[Array]
    """1 / the Cholesky diagonal. It turns det S into factors free of units, which are safe without a log."""


class _Side(NamedTuple):
    """The planes of the first, or of the second, members of some pairs."""

    amplitudes: Array
    groups: list[_Group]


def _as_side(log_root: Components) -> _Side:
    means = list(log_root.means.T)
    if log_root.is_full:
        blocks = [(means, small_matrices.to_planes(log_root.covariances))]
    else:
        blocks = [
            ([mean], [[variance]]) for mean, variance in zip(means, log_root.covariances.T, strict=True)
        ]
    groups = []
    for block_means, covariances in blocks:
        _, factor = small_matrices.ldl_planes(jax.lax.stop_gradient(covariances))
        groups.append(_Group(block_means, covariances, [jax.lax.rsqrt(row[-1]) for row in factor]))
    logs = log_root.weights + 0.5 * total(jnp.log(scale) for group in groups for scale in group.scales)
    return _Side(jnp.exp(logs - jax.lax.stop_gradient(logs).max()), groups)


class _Pairs(NamedTuple):
    """The planes of some pairs. Up to a common factor, o = heights / volumes."""

    heights: Array
    volumes: Array
    traces: Array
    """t = tr S⁻¹ − |S⁻¹ d|²."""
    solved: list[Solved]


def _as_pairs(left: _Side, right: _Side) -> _Pairs:
    determinant, solved = 1.0, []
    for one, other in zip(left.groups, right.groups, strict=True):
        sums = jax.tree.map(jnp.add, one.covariances, other.covariances)
        solved.append(small_matrices.solve_planes(sums, jax.tree.map(jnp.subtract, one.means, other.means)))
        for first, second, pivot in zip(one.scales, other.scales, solved[-1].pivots, strict=True):
            determinant = determinant * (first * second * pivot)
    decay = jnp.exp(-0.5 * total(group.quadratic_form for group in solved))
    traces = total(group.inverse[a][a] - u * u for group in solved for a, u in enumerate(group.solution))
    return _Pairs(left.amplitudes * right.amplitudes * decay, jnp.sqrt(determinant), traces, solved)


def _pair_gradients(terms: _Pairs, level: Array, solved: Solved) -> tuple[list[Array], list[Array]]:
    """The derivatives of e = o (t − `level`) in d and in the lower triangle of S, for one group.

    With A = S⁻¹ and u = A d, they are g = −e u − 2 o A u and −(g uᵀ + u gᵀ + e (u uᵀ + A)) / 2 − o A²,
    in which entries below the diagonal count twice.
    """
    heights, volumes, traces, _ = terms
    precision, u = solved.inverse, solved.solution
    masses = heights / volumes
    excess = masses * (traces - level)
    # Heights multiply first, so that the powers of u of a far pair cannot overflow. The division comes
    # last, because XLA keeps a quotient but would compute a sum again for each of its uses.
    g = [
        -(heights * (traces - level) * entry + 2 * heights * dot(row, u)) / volumes
        for entry, row in zip(u, precision, strict=True)
    ]

    def in_sum(a: int, b: int) -> Array:
        outer = (g[a] + excess * u[a]) * u[b] + u[a] * g[b]
        twice = outer + excess * precision[a][b] + 2 * masses * dot(precision[a], precision[b])
        return (-0.5 if a == b else -1) * twice

    return g, [in_sum(a, b) for a in range(len(u)) for b in range(a + 1)]


def _window(planes: Array, offset: Array) -> Array:
    """R entries of planes of length 2R."""
    return jax.lax.dynamic_slice_in_dim(
        planes, offset, planes.shape[-1] // 2, -1, allow_negative_indices=False
    )


def _add_to_window(planes: Array, offset: Array, values: Array) -> Array:
    updated = _window(planes, offset) + values
    return jax.lax.dynamic_update_slice_in_dim(planes, updated, offset, -1, allow_negative_indices=False)


def _bundled(planes: list[Array]) -> list[Array]:
    """One stack, which is quickest to accumulate, unless it is so short that XLA fuses it into slow code."""
    return [jnp.stack(planes)] if len(planes) > 8 else [plane[None] for plane in planes]


def _over_offsets(side: _Side, step: Callable[..., Any], start: Any) -> Any:
    """Fold `step(carry, offset, pairs)` over the offsets 0 to R/2, which cover every pair."""
    size = len(side.amplitudes)
    doubled = jax.tree.map(lambda plane: jnp.tile(plane, 2), side)

    def visit(offset: Array, carry: Any) -> Any:
        right = jax.tree.map(lambda plane: _window(plane, offset), doubled)
        count = jnp.where((offset == 0) | (2 * offset == size), 1, 2)
        return step(carry, offset, _as_pairs(side, right._replace(amplitudes=count * right.amplitudes)))

    return loops.fori_loop(0, size // 2 + 1, visit, start)


def _totals(side: _Side) -> tuple[Array, Array]:
    """Σ o and Σ o t."""

    def add(sums: tuple[Array, Array], _: Array, terms: _Pairs) -> tuple[Array, Array]:
        masses = terms.heights / terms.volumes
        return sums[0] + masses, sums[1] + masses * terms.traces

    masses, traces = _over_offsets(side, add, (jnp.zeros_like(side.amplitudes),) * 2)
    return masses.sum(), traces.sum()


@jax.custom_jvp
def _fisher_on_planes(log_root: Components) -> Float[Array, ""]:
    """The Fisher information of a root given with the logarithms of its weights."""
    mass, trace = _totals(_as_side(log_root))
    return 4 * trace / mass


@_fisher_on_planes.defjvp
@standard_promotion
def _fisher_on_planes_jvp(primals: tuple[Components], tangents: tuple[Components]) -> tuple[Array, Array]:
    """With τ = Σ o t / Z, the derivative of 4τ is that of (4 / Z) Σ o (t − τ) at fixed Z and τ."""
    (log_root,), (change,) = primals, tangents
    side, size = _as_side(log_root), log_root.size
    mass, trace = _totals(side)
    mean_trace = trace / mass
    spreads = small_matrices.to_planes(change.covariances) if log_root.is_full else list(change.covariances.T)
    changes = jnp.stack(jax.tree.leaves((change.weights, list(change.means.T), spreads)))

    def add(sums: tuple[list[Array], list[Array]], offset: Array, terms: _Pairs) -> Any:
        excess = terms.heights / terms.volumes * (terms.traces - mean_trace)
        gradients = [_pair_gradients(terms, mean_trace, group) for group in terms.solved]
        planes = _bundled(jax.tree.leaves((excess, *zip(*gradients, strict=True))))
        right = jax.tree.map(lambda so_far, new: _add_to_window(so_far, offset, new), sums[1], planes)
        return jax.tree.map(jnp.add, sums[0], planes), right

    zeros = jnp.zeros(changes.shape, mass.dtype)
    start = _bundled(list(zeros)), _bundled(list(jnp.tile(zeros, 2)))
    left, right = map(jnp.concatenate, _over_offsets(side, add, start))
    # d = ρᵢ − ρⱼ, so the mean of a second member enters with a minus sign.
    signs = jnp.ones_like(zeros[:, :1]).at[1 : 1 + log_root.dimension].set(-1)
    right = signs * (right[:, :size] + right[:, size:])
    return 4 * mean_trace, (4 / mass * (left + right) * changes).sum()
