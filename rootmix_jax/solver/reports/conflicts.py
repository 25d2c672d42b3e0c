"""A least set of entries that no density meets, by Farkas's lemma.

If a weighted sum of the entries' excesses is positive for every point mass, it is for every density. The
core's certificate holds only on its own basis, so the proof is made again here, on the host.
"""

import importlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import xp
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import linear_conditions
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.functions import Expectation
from rootmix_jax.specs.reading import is_built_in
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.statement.survey import PointMasses

_ATOMS, _FARTHEST = 16_000, 1e6
"""Point masses on which a conflict is sought: even near the centre, and geometric out to this many scales."""
_FARTHEST_TRANSFORMED = 40.0
"""On a transformed scale itself. That is a factor of 2e17, whose square float32 still holds."""
_THINNING, _ROUNDS = 16, 8
"""Constraint generation: the linear programme begins with every 16th atom, and each round adds those at which
its solution is violated."""
_CLEAR_MISS = 1e-4
"""Relative to the entries' sizes. It is the loosest default `tol`."""
_LEAST_SIZE = 1e-3
"""A smaller mass is judged absolutely, so that one which is only tolerated proves nothing."""
_BESIDE = 1e-4
"""Of the gap between named points, or of a scale: how near one an atom stands for a one-sided limit."""
_SPIKE = 0.1
"""Of a function's range. If one atom stands out by this much from both neighbours, they do not resolve it."""
_MOST_LIMITS, _MOST_BRANCHES = 400, 12
"""Beyond these, the search for a conflict would take far longer than the solve."""

Entry = tuple[int, int]
"""The index of a specification, and that of one of its numbers."""


class Conflict(NamedTuple):
    """Entries that no density meets together, though it could without any one of them."""

    entries: list[Entry]
    is_proved: bool
    """False if it rests on a caller's function, of which only values at points are known."""


class _Table(NamedTuple):
    """Each column of `excesses` must have a mean of at most zero."""

    x: Float[np.ndarray, " A"]
    """Increasing, in the caller's units."""
    excesses: Float[np.ndarray, "A C"]
    owners: Int[np.ndarray, "C 2"]
    is_smooth: Bool[np.ndarray, " C"]
    """Not a mass, which is constant between the atoms."""
    rounding: float
    """Relative. Far out, columns cancel only to within this, or the linear programme's tolerance."""


@QuicklyCompiled
def _on_atoms(specs: Sequence[Spec], transform: Standardised, turn: Any) -> Any:
    """The atoms, and for each specification that is linear, its integrands there and then its limits.

    Leaving the other specifications out cannot make a conflict where there is none.
    """
    conditions = linear_conditions(specs, transform)
    places = {index: transform._to_line(own.places) for index, own in conditions.items()}
    marks = xp.concatenate([xp.zeros(1), *places.values()])
    marks = xp.sort(xp.where(xp.isfinite(marks), marks, 0.0))
    # Both sides of every named point, and the middle of every bin, however narrow.
    within = marks[:-1, None] + xp.diff(marks)[:, None] * np.array([_BESIDE, 0.5, 1 - _BESIDE])
    beside = xp.append(within, xp.stack([marks[0] - _BESIDE, marks[-1] + _BESIDE]))
    if turn is None:
        farthest = _FARTHEST if transform.first is None else _FARTHEST_TRANSFORMED / transform.scale
        atoms = PointMasses(xp.append(xp.sinh(np.linspace(-1, 1, _ATOMS) * xp.arcsinh(farthest)), beside))
    else:
        period = (turn[1] - turn[0]) / transform.scale
        turns = xp.append(np.arange(_ATOMS) / _ATOMS, beside / period + 0.5)
        atoms = PointMasses(period * (turns % 1 - 0.5), period)

    def rows(index: int) -> Array:
        limits, sizes = conditions[index].bounds(transform, default_tolerance())
        sizes = xp.maximum(sizes, _LEAST_SIZE) if specs[index].is_local else sizes
        return (xp.vstack([conditions[index].measure(atoms, transform, places[index]), limits]) / sizes).T

    return transform._inverse(atoms.w), {index: rows(index) for index in conditions}


def _is_opaque(spec: Spec) -> bool:
    return isinstance(spec, Expectation) or not is_built_in(spec)


def _table(solution: Any, axes: Axes | None) -> _Table:
    specs, scale = solution.specs, np.sqrt(solution.reach * solution.resolution)
    scale = scale if 0 < scale < np.inf else np.ones_like(scale)
    transform = Standardised(solution.centre, scale, axes and axes[0])
    x, measured = jax.device_get(_on_atoms(specs, transform, solution.mixture._turn))
    order, columns, owners = np.argsort(x), [], []
    for index, rows in measured.items():
        for entry, (least, most) in enumerate(rows[:, -2:].astype(float)):
            values = np.clip(rows[entry, order].astype(float), -1e100, 1e100)
            rises, spread = np.diff(values), np.ptp(values)
            is_spike = (rises[1:] * rises[:-1] < 0) & (
                np.minimum(abs(rises[1:]), abs(rises[:-1])) > _SPIKE * spread
            )
            if np.isnan(spread) or (_is_opaque(specs[index]) and (spread == 0 or is_spike.any())):
                continue
            for sign, limit in ((-1, least), (1, most)):
                if np.isfinite(limit):
                    columns.append(sign * (values - limit))
                    owners.append((index, entry % max(specs[index].count(()), 1)))
    is_smooth = np.array([not specs[index].is_local for index, _ in owners], bool)
    excesses = np.reshape(columns, (len(owners), len(x))).T
    rounding = max(64 * float(np.finfo(x.dtype).eps), 1e-6)
    return _Table(
        x[order].astype(float), excesses, np.reshape(owners, (-1, 2)).astype(int), is_smooth, rounding
    )


def _weights(table: _Table, excesses: np.ndarray, is_smooth: np.ndarray) -> np.ndarray | None:
    """The weights of a sum of these columns that is positive everywhere, if one is found."""
    count, sizes = len(is_smooth), 1 + abs(excesses).max(1, initial=0.0)
    slack = table.rounding * abs(excesses)
    changes = (np.diff(excesses[:, ~is_smooth], axis=0) != 0).any(1)
    is_used = (np.arange(len(sizes)) % _THINNING == 0) | np.append(changes, True) | np.append(True, changes)
    for _ in range(_ROUNDS if count else 0):
        found = importlib.import_module("scipy.optimize").linprog(
            np.append(np.zeros(count), -1.0),
            np.column_stack([-(excesses + slack / 2)[is_used], np.ones(is_used.sum())])
            / sizes[is_used, None],
            np.zeros(is_used.sum()),
            np.append(np.ones(count), 0.0)[None],
            np.ones(1),
            [(0, None)] * count + [(None, None)],
        )
        if found.x is None or found.x[-1] < _CLEAR_MISS:
            return None
        # The proof is checked here, so nothing rests on the linear programme's own tolerances.
        weights, gaps = np.maximum(found.x[:count], 0.0), np.diff(table.x)
        rises = np.diff(excesses[:, is_smooth] @ weights[is_smooth])
        slopes = np.where(gaps > 0, rises, 0.0) / np.where(gaps > 0, gaps, 1.0)
        # Between two atoms the sum may dip by about its change of slope times their distance.
        dips = np.pad(np.maximum(np.diff(slopes), 0.0) * np.minimum(gaps[1:], gaps[:-1]) / 2, 1)
        is_violated = (excesses + slack) @ weights <= np.maximum(dips, _CLEAR_MISS / 2)
        if not is_violated.any():
            return weights
        is_used |= is_violated
    return None


def _needed_columns(
    table: _Table, is_kept: np.ndarray, variance: float, ends: tuple[float, float], depth: int = 0
) -> Any:
    """The kept columns that a proof needs, or None. `variance` limits one whose mean is free, or is infinite.

    That limit is not linear, so branch on the mean: between the `ends` a and b, E (x − a)(x − b) ≤ variance.
    """
    (a, b), x = ends, table.x
    extra = []
    if variance < np.inf:
        square = variance + (b - a) ** 2 / 4
        extra = [((x - a) * (x - b) - variance) / square, (a - x) / square**0.5, (x - b) / square**0.5]
    excesses = np.column_stack([table.excesses[:, is_kept], *extra])
    weights = _weights(table, excesses, np.append(table.is_smooth[is_kept], np.ones(len(extra), bool)))
    if weights is not None:
        return np.isin(np.arange(len(is_kept)), np.flatnonzero(is_kept)[weights[: is_kept.sum()] > 1e-9])
    if not extra or depth >= _MOST_BRANCHES or (b - a) ** 2 < _CLEAR_MISS * variance:
        return None
    inside = x[(x > a) & (x < b)]
    middle = inside[len(inside) // 2] if len(inside) else a / 2 + b / 2
    first = _needed_columns(table, is_kept, variance, (a, middle), depth + 1)
    second = None if first is None else _needed_columns(table, is_kept, variance, (middle, b), depth + 1)
    return None if second is None else first | second


def _free_variance(specs: Sequence[Spec]) -> tuple[float, list[Entry]]:
    """The least upper limit on a variance, if no mean is fixed, and the entry that states it."""
    stated = [spec.statistics(()) for spec in specs]
    limited = [
        (float(limits(moment.target)[1][0]), [(index, 0)])
        for index, statistics in enumerate(stated)
        for moment in statistics.moments
        if (moment.order, moment.kind) == (2, "central") and 1 not in Statistics.merge(stated).fixed("raw")
    ]
    return min([(np.inf, []), *limited])


def _with_lower_moments(specs: Sequence[Spec], entries: list[Entry]) -> list[Entry]:
    """A moment is linear, or taken about the centre, only beside the lower ones that are fixed."""
    moments = [spec.statistics(()).moments for spec in specs]
    orders = [
        {"raw": moment.order - 1, "central": 1, "standardised": 2}[moment.kind]
        for index, entry in entries
        for moment in moments[index][entry : entry + 1]
    ]
    lower = [
        (index, entry)
        for index, own in enumerate(moments)
        for entry, moment in enumerate(own)
        if moment.order <= max([0, *orders]) and np.equal(*limits(moment.target)).all()
    ]
    return sorted({*entries, *lower})


def least_conflict(solution: Any, axes: Axes | None) -> Conflict | None:
    """For one scalar solution with concrete values. None if no conflict is shown."""
    specs = solution.specs
    if np.ndim(solution.centre) or sum(spec.count(()) for spec in specs) > _MOST_LIMITS:
        return None
    table, on_host = _table(solution, axes), jax.device_get(specs)
    ends, is_kept = (table.x[0], table.x[-1]), np.ones(len(table.owners), bool)
    variance, entries = np.inf, []
    if (needed := _needed_columns(table, is_kept, variance, ends)) is None:
        variance, entries = _free_variance(on_host)
        if variance == np.inf or (needed := _needed_columns(table, is_kept, variance, ends)) is None:
            return None
    # The deletion filter: leave out each entry in turn, for good if the rest still conflict.
    for owner in np.unique(table.owners[needed], axis=0):
        is_own = (table.owners == owner).all(1)
        is_kept = (table.owners[:, None] == table.owners[needed]).all(2).any(1) & ~is_own
        if (needed & is_own).any() and (fewer := _needed_columns(table, is_kept, variance, ends)) is not None:
            needed = fewer
    entries = _with_lower_moments(on_host, [*entries, *map(tuple, table.owners[needed].tolist())])
    return Conflict(entries, not any(_is_opaque(specs[index]) for index, _ in entries))
