"""Finding the pairs i ≠ j of a root that overlap. Each search also gives the share of Z that it drops."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from rootmix_jax.kernels import dense, loops
from rootmix_jax.kernels.components import BLOCK_SIZE, Components, log_of_weights, map_in_blocks
from rootmix_jax.kernels.pairs import pair_terms

_ROWS_PER_QUERY = 128
_PAIRS_PER_CALL = 4096


class CrossPairs(NamedTuple):
    """Pairs of distinct components. One listed in both orders counts once each time, any other twice."""

    first: Int[Array, " K"]
    second: Int[Array, " K"]
    counts: Int[Array, " K"]
    dropped_mass: Float[Array, ""]


def _log_products(left: Components, right: Components) -> Array:
    """log o."""
    return log_of_weights(left.weights) + log_of_weights(right.weights) + pair_terms(left, right).log_overlaps


@jax.jit
def _log_products_at(root: Components, first: Array, second: Array) -> Array:
    return _log_products(root.take(first), root.take(second))


def _log_products_on_host(root: Components, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In calls of one size, so that a new number of pairs compiles nothing."""
    per_call = min(_PAIRS_PER_CALL, root.size**2, max(1, BLOCK_SIZE * root.size // root.footprint))
    indices = np.pad(np.stack([first, second]), ((0, 0), (0, -len(first) % per_call)))
    calls = indices.reshape(2, -1, per_call).swapaxes(0, 1)
    with jax.ensure_compile_time_eval():
        results = [_log_products_at(root, *call) for call in calls]
    return np.concatenate([np.empty(0), *map(np.asarray, results)])[: len(first)]


def _candidates(
    root: Components, log_squares: np.ndarray, log_cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every pair whose log o may exceed the cutoff, once.

    With λ the largest variance of a component in any direction and λᵢ ≥ λⱼ,
    oᵢⱼ ≤ √(oᵢᵢ oⱼⱼ) exp(−|d|² / 4λᵢ). So each pair lies in a ball about its wider member.
    """
    means, covariances = np.asarray(root.means, np.float64), np.asarray(root.covariances, np.float64)
    # The bound holds in any coordinates, and is tightest where the typical component is round.
    if root.is_full:
        sizes = np.exp(np.linalg.slogdet(covariances).logabsdet / root.dimension)
        whitening = np.linalg.inv(np.linalg.cholesky((covariances / sizes[:, None, None]).mean(0)))
        means, extents = means @ whitening.T, np.linalg.eigvalsh(whitening @ covariances @ whitening.T)[:, -1]
    else:
        typical = np.median(covariances, axis=0)
        means, extents = means / np.sqrt(typical), (covariances / typical).max(1)
    radii = np.sqrt(4 * extents * np.maximum(0.5 * (log_squares + log_squares.max()) - log_cutoff, 0))
    ranks, tree = np.argsort(np.argsort(extents, kind="stable")), KDTree(means)
    firsts, seconds = [], []
    for start in range(0, root.size, _ROWS_PER_QUERY):
        rows = np.arange(start, min(start + _ROWS_PER_QUERY, root.size), dtype=np.int32)
        balls = tree.query_ball_point(means[rows], radii[rows], return_sorted=False)
        wide = np.repeat(rows, [len(ball) for ball in balls])
        other = np.fromiter(itertools.chain.from_iterable(balls), np.int32, len(wide))
        is_narrower = ranks[other] < ranks[wide]
        firsts.append(np.minimum(wide, other)[is_narrower])
        seconds.append(np.maximum(wide, other)[is_narrower])
    return np.concatenate(firsts), np.concatenate(seconds)


def above_threshold(root: Components, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The pairs i < j with 2 o / Z ≥ `threshold`, by a k-d tree on the host, and the share dropped.

    The pairs that are never looked at weigh less than `threshold` all together.
    """
    everyone = np.arange(root.size, dtype=np.int32)
    log_squares = _log_products_on_host(root, everyone, everyone)
    shift = log_squares.max()
    squares = np.exp(log_squares - shift).sum()
    log_cutoff = shift + np.log(threshold) + np.log(squares / root.size**2)
    first, second = _candidates(root, log_squares, log_cutoff)
    masses = 2 * np.exp(_log_products_on_host(root, first, second) - shift)
    mass = squares + masses.sum()
    is_kept = masses >= threshold * mass
    return first[is_kept], second[is_kept], masses[~is_kept].sum() / mass


def _with_dropped_mass(root: Components, first: Array, second: Array, counts: Array) -> CrossPairs:
    log_mass = dense.log_mass(root)
    squares = jnp.exp(_log_products(root, root) - log_mass).sum()
    crosses = (counts * jnp.exp(_log_products_at(root, first, second) - log_mass)).sum()
    return CrossPairs(first, second, counts, jnp.maximum(1 - squares - crosses, 0))


def _as_keys(scores: Array, is_allowed: Array) -> Array:
    """Float32, for which XLA selects without sorting, with every allowed pair above every other."""
    return jnp.where(is_allowed, jnp.nan_to_num(scores.astype(jnp.float32)), -jnp.inf)


@functools.partial(jax.jit, static_argnames="count")
def heaviest(root: Components, count: int) -> CrossPairs:
    """The `count` pairs i < j of greatest mass, from all pairs in blocks of rows."""
    root, size = jax.lax.stop_gradient(root), root.size
    block = min(size, max(1, BLOCK_SIZE // root.footprint, count // size))
    columns, shift = jnp.arange(size, dtype=jnp.int32), _log_products(root, root).max()

    def keep_best(best: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], None]:
        scores = jax.vmap(_log_products, (0, None))(root.take(jnp.minimum(rows, size - 1)), root) - shift
        keys = jnp.concatenate([best[0], _as_keys(scores, rows[:, None] < columns).ravel()])
        positions = jnp.concatenate([best[1], (rows[:, None] * size + columns).ravel()])
        keys, chosen = jax.lax.top_k(keys, count)
        return (keys, positions[chosen]), None

    start = jnp.full(count, -jnp.inf, jnp.float32), jnp.zeros(count, jnp.int32)
    blocks = jnp.arange(size + -size % block, dtype=jnp.int32).reshape(-1, block)
    (_, positions), _ = loops.scan(keep_best, start, blocks)
    return _with_dropped_mass(root, positions // size, positions % size, jnp.full(count, 2, jnp.int32))


@functools.partial(jax.jit, static_argnames="count")
def nearest(root: Components, count: int) -> CrossPairs:
    """For each i, the `count` components j with the greatest oᵢⱼ / √(oᵢᵢ oⱼⱼ), which no weight affects."""
    root = jax.lax.stop_gradient(root)
    indices, own = jnp.arange(root.size, dtype=jnp.int32), pair_terms(root, root).log_overlaps

    def of_row(index: Array) -> Array:
        scores = pair_terms(root.take(index), root).log_overlaps - 0.5 * (own + own[index])
        return jax.lax.top_k(_as_keys(scores, indices != index), count)[1]

    table = map_in_blocks(of_row, indices, root.footprint)
    is_mutual = map_in_blocks(lambda index: (table[table[index]] == index).any(-1), indices, 1 + count**2)
    counts = jnp.where(is_mutual, 1, 2).astype(jnp.int32).ravel()
    return _with_dropped_mass(root, jnp.repeat(indices, count), table.ravel(), counts)
