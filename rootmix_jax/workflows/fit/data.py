"""The samples of a fit: ties merged, thinned if many, padded to a shared shape, and dealt into folds."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from rootmix_jax.specs.bands import Band, Target, limits
from rootmix_jax.specs.samples import Samples, exact_rows, points_and_widths

_FEWEST_ROWS = 128
"""Fewer would be no faster, so all small tables share one compiled shape."""
_MOST_ROWS = 4096
"""For a search, whose hundred descents then take about as long as compiling them."""
_BINS = 1900
"""With the bins that gaps add, they still fit 2048 rows."""
_OUTERMOST = 64
"""Rows that thinning always keeps: many outliers, at little cost to the random part."""


class Table(NamedTuple):
    """Distinct rows in sorted order, so that neither the caller's order nor repeats matter."""

    samples: Samples
    """The rows, and after them copies of no weight. It keeps the summary of the caller's own samples."""
    draws: Int[np.ndarray, " rows"]
    """Into how many independent parts each row's weight may be split."""
    effective_size: float
    """The effective sample size."""

    @property
    def rows(self) -> int:
        """The number of rows before the padding."""
        return len(self.draws)


def tabulate(samples: Samples) -> Table:
    """Merge equal rows, and drop those without weight.

    Copies of a point are one draw, or in cross-validation each would reward a spike on the others. Equal
    boxes and ties on a lattice are independent draws; there the resolution prevents spikes.
    """
    weights, count = np.asarray(samples.weights), float(samples._summary.effective_size)
    used = np.flatnonzero(weights > 0)
    keys = np.column_stack(limits(samples.x) if isinstance(samples.x, Band) else [samples.x])[used]
    order = np.lexsort(keys.T[::-1])
    keys, used = keys[order], used[order]
    firsts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(1)))
    x, weights = _taken(samples.x, used[firsts]), np.add.reduceat(weights[used], firsts)
    # Rounding error must not decide a half.
    draws = np.maximum(np.round(weights / weights.sum() * count - 1e-6), 1).astype(int)
    are_copies = (exact_rows(x) > 0) & (samples._summary.is_rounded == 0)
    return _padded(samples, x, weights, np.where(are_copies, 1, draws), count)


def thinned(table: Table, rng: np.random.Generator) -> Table:
    """Few enough rows for a search: narrow bins on a line, and otherwise a random part."""
    if table.rows <= _MOST_ROWS:
        return table
    samples, summary = table.samples, table.samples._summary
    x, weights = _taken(samples.x, np.arange(table.rows)), np.asarray(samples.weights)[: table.rows]
    points = np.asarray(points_and_widths(x)[0])
    if points.shape[1] == 1 and not isinstance(x, Band):
        # Bins hold less mass towards the tails, and none spans a gap between clusters.
        levels = np.arccos(np.clip(1 - 2 * np.cumsum(weights) / weights.sum(), -1, 1)) // (np.pi / _BINS)
        is_first = (np.diff(levels) > 0) | (np.diff(points[:, 0]) > summary.local_scale[0] / 2)
        firsts = np.flatnonzero(np.append(True, is_first))
        totals = np.add.reduceat(weights, firsts)
        means = summary.centre + np.add.reduceat(weights * (points - summary.centre)[:, 0], firsts) / totals
        draws = np.add.reduceat(table.draws, firsts)
        return _padded(samples, means.reshape(-1, *x.shape[1:]), totals, draws, table.effective_size)
    # The outermost rows stand for themselves: the search must see any outlier that the answer has to cover.
    distances = abs((points - summary.centre) / summary.scale).max(1)
    outer = np.argsort(distances, kind="stable")[-_OUTERMOST:]
    inner_weights = weights * ~np.isin(np.arange(table.rows), outer)
    picks = _MOST_ROWS - len(outer)
    draws = rng.multinomial(picks, inner_weights / inner_weights.sum())
    new_weights = draws * (inner_weights.sum() / picks)
    new_weights[outer], draws[outer] = weights[outer], 1
    kept = np.flatnonzero(draws)
    count = min(table.effective_size, 1 / (1 / table.effective_size + 1 / picks))
    return _padded(samples, _taken(x, kept), new_weights[kept], np.minimum(draws, table.draws)[kept], count)


def _taken(x: Target, rows: np.ndarray) -> Target:
    return jax.tree.map(lambda column: np.asarray(column)[rows], x)


def _padded(samples: Samples, x: Target, weights: np.ndarray, draws: np.ndarray, count: float) -> Table:
    """To a power of two while compiling costs more than the padding, and then by an eighth at most."""
    rows = len(weights)
    step = 2 ** (math.ceil(math.log2(rows)) - (4 if rows > _MOST_ROWS else 0))
    length = max(_FEWEST_ROWS, -(-rows // step) * step)
    fields = _taken(x, np.arange(length).clip(max=rows - 1)), np.pad(weights, (0, length - rows))
    return Table(eqx.tree_at(lambda spec: (spec.x, spec.weights), samples, fields), draws, count)


def held_out_weights(table: Table, folds: int, rng: np.random.Generator) -> Float[np.ndarray, "F N"]:
    """The weight that each fold holds out of each row. They sum to the rows' weights."""
    weights, draws = np.asarray(table.samples.weights), table.draws
    # Rows are dealt in random order, each going on from the fold at which the last one stopped.
    order = rng.permutation(table.rows)
    first = np.empty_like(draws)
    first[order] = np.cumsum(draws[order]) - draws[order]
    dealt = (draws + (first - 1 - np.arange(folds)[:, None]) % folds) // folds
    # Dealing many draws evenly would make every fold a copy of the whole.
    several = draws >= folds
    dealt[:, several] = rng.multinomial(draws[several], np.full(folds, 1 / folds)).T
    return weights * np.pad(dealt / draws, ((0, 0), (0, len(weights) - table.rows)))
