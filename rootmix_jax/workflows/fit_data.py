"""The samples of a fit: ties merged, padded to a shared shape, and dealt into folds."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from rootmix_jax.specs.bands import Band, edges
from rootmix_jax.specs.samples import Samples

_FEWEST_ROWS = 128


class Table(NamedTuple):
    """Distinct rows in sorted order, so that neither the caller's order nor repeats matter."""

    samples: Samples
    """The rows, and after them copies of no weight. It keeps the summary of the caller's own samples."""
    rows: int
    count: float
    """How many independent samples the rows are worth."""


def tabulate(samples: Samples) -> Table:
    """Merge equal rows, drop those without weight, and pad to one of few lengths."""
    weights = np.asarray(samples.weights)
    used = np.flatnonzero(weights > 0)
    keys = np.column_stack(edges(samples.x) if isinstance(samples.x, Band) else [samples.x])[used]
    order = np.lexsort(keys.T[::-1])
    keys, used = keys[order], used[order]
    firsts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(1)))
    merged = np.add.reduceat(weights[used], firsts)
    padding = (0, _padded_length(len(firsts)) - len(firsts))
    chosen = np.pad(used[firsts], padding, mode="edge")
    x = jax.tree.map(lambda column: column[chosen], samples.x)
    padded = eqx.tree_at(lambda spec: (spec.x, spec.weights), samples, (x, np.pad(merged, padding)))
    return Table(padded, len(firsts), float(samples._summary.count))


def _padded_length(rows: int) -> int:
    """Powers of two while compiling costs more than the padding, and then steps of an eighth at most."""
    step = 2 ** max(math.ceil(math.log2(rows)) - (4 if rows > 4096 else 0), 0)
    return max(_FEWEST_ROWS, -(-rows // step) * step)


def held_out_weights(table: Table, folds: int, rng: np.random.Generator) -> Float[np.ndarray, "F N"]:
    """The weight that each fold holds out of each row. They sum to the rows' weights.

    Copies of a sample stay together, or each would vouch for a spike on the others. Ties on a lattice are
    independent draws, and are dealt out one by one; there the resolution prevents spikes.
    """
    weights = np.asarray(table.samples.weights)
    draws = np.ones(table.rows, int)
    if table.samples._summary.is_rounded:
        draws = np.maximum(np.round(weights[: table.rows] / weights.sum() * table.count - 1e-6), 1).astype(int)
    # Rows are dealt in random order, each going on from the fold at which the last one stopped.
    order = rng.permutation(table.rows)
    first = np.empty_like(draws)
    first[order] = np.cumsum(draws[order]) - draws[order]
    dealt = (draws + (first - 1 - np.arange(folds)[:, None]) % folds) // folds
    several = draws >= folds
    dealt[:, several] = rng.multinomial(draws[several], np.full(folds, 1 / folds)).T
    return weights * np.pad(dealt / draws, ((0, 0), (0, len(weights) - table.rows)))
