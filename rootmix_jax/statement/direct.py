"""From a statement on a local basis to the convex core, and back to weights and multipliers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import get_at, set_rows, stop_gradient, xp
from rootmix_jax.convex import interior
from rootmix_jax.convex.derivative import differentiable
from rootmix_jax.convex.programme import Programme, Rows, Weights
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops
from rootmix_jax.statement.conditions import Condition, Mesh, Statement
from rootmix_jax.statement.parts import programme_from
from rootmix_jax.statement.peak import Peak

Stated = tuple[Programme, Callable[[Rows], list[Any]]]
"""With the map from the programme's multipliers to those of each condition."""


class Optimum(NamedTuple):
    """What the core found. The first three are differentiable."""

    weights: Weights
    duals: list[Any]
    objective: Float[Array, ""]
    level: Int[Array, ""]
    rung: Int[Array, ""]
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, "H 3"]


class _Attempt(NamedTuple):
    """A descent that has ended. `number` and `steps` count all descents so far."""

    number: Int[Array, ""]
    steps: Int[Array, ""]
    is_final: Bool[Array, ""]
    last: interior.Iterate


def by_rung(
    statement: Statement, w: Sequence[Array], mesh: Mesh, objective: Array
) -> Callable[[Array], Stated]:
    """The programme for each relaxation of the rows for one peak. `w` holds each condition's places."""
    conditions, chained = statement.conditions, _chained(statement.conditions, mesh)
    parts = [
        (condition.chained if index == chained else condition.part)(mesh, places)
        for index, (condition, places) in enumerate(zip(conditions, w, strict=True))
    ]
    index = _strictest_peak(conditions)
    if index is None:
        stated = programme_from(parts, objective, mesh.basis.overlaps, mesh.guess)
        return lambda rung: stated
    order_at = cast(Peak, conditions[index]).order_by_rung(mesh, w[index], statement.points)
    return lambda rung: programme_from([*parts, order_at(rung)], objective, mesh.basis.overlaps, mesh.guess)


def _chained(conditions: Sequence[Condition], mesh: Mesh) -> int | None:
    """A programme has room for one chain, if the basis has a knot on every cut."""
    able = [i for i, own in enumerate(conditions) if own.chain_saving and mesh.basis.holds_cuts]
    return max(able, key=lambda index: conditions[index].chain_saving, default=None)


def _strictest_peak(conditions: Sequence[Condition]) -> int | None:
    """Its rows serve for any others too."""
    peaks = {index: peak for index, peak in enumerate(conditions) if isinstance(peak, Peak)}
    return min(peaks, key=lambda i: (peaks[i].mode is None, peaks[i].is_preferred is not None), default=None)


def minimise(
    statement: Statement,
    at_level: Callable[[Array], Callable[[Array], Stated]],
    basis: Any,
    max_steps: Int[Array, ""],
    start: Weights | None = None,
    report: Callable[..., None] | None = None,
) -> Optimum:
    """Descend from any `start`. While that fails: from the guess, with weaker rows, and with eased bounds."""
    index = _strictest_peak(statement.conditions)
    peak: Any = None if index is None else statement.conditions[index]
    rungs = len(peak.rungs) if peak else 1
    schedule = np.array([(0, 0)] * (start is not None) + list(np.ndindex(basis.levels, rungs)), np.int32)
    zero: Any = np.zeros((), np.int32)
    # With one level, the rows that do not depend on the rung are stated once, outside the loop.
    rows = at_level(zero) if basis.levels == 1 else None

    def setting(count: Array) -> Any:
        return (zero, zero) if len(schedule) == 1 else get_at(xp.asarray(schedule), count)

    def stated(level: Array, rung: Array) -> Stated:
        return (rows or at_level(level))(rung)

    def attempt(count: Array, steps: Array) -> _Attempt:
        programme = stop_gradient(stated(*setting(count))[0])
        weights = programme.guess if start is None else _warm(programme, start, count == 0)
        last = interior.minimise(programme, weights, xp.minimum(max_steps - steps, interior.MOST_STEPS))
        count, steps = count + 1, steps + last.steps
        if report is not None:
            report(count, last.steps, *last.history[xp.minimum(last.steps, len(last.history)) - 1, 1:])
        is_spent = (steps >= max_steps) | (count == len(schedule))
        is_final = (last.outcome == interior.Outcome.CONVERGED) | is_spent
        if peak and peak.is_preferred is not None:
            is_final = is_final | ~peak.is_preferred
        elif basis.levels > 1 and not basis.eases_resolution():
            is_final = is_final | _is_conflict_at_any_reach(programme, last)
        return _Attempt(count, steps, is_final, last)

    if len(schedule) == 1:
        ended = attempt(zero, zero)
    else:
        ended = loops.do_while(attempt, lambda so_far: ~so_far.is_final, zero, zero)
    last, (level, rung) = ended.last, setting(ended.number - 1)
    programme, duals_of = stated(level, rung)
    weights, multipliers, objective = differentiable(programme, last)
    return Optimum(
        weights[: len(basis.places)],
        duals_of(last.is_active * multipliers)[: len(statement.conditions)],
        objective,
        level=xp.asarray(level),
        rung=rung,
        is_converged=last.outcome == interior.Outcome.CONVERGED,
        steps=ended.steps,
        history=last.history,
    )


def _warm(programme: Programme, start: Weights, is_used: Bool[Array, ""]) -> Weights:
    start = start / xp.sqrt(banded.values_of(programme.overlaps[:, : len(start)], start))
    return xp.where(is_used & programme.is_free, set_rows(programme.guess, start, 0), programme.guess)


def _is_conflict_at_any_reach(programme: Programme, last: interior.Iterate) -> Bool[Array, ""]:
    """A certificate holds for weights farther out too, if its potential does not fall towards either end."""
    dense, ends = programme.split(last.multipliers)[0], np.array([[0, 1], [-1, -2]])
    terms = dense[:, None, None] * programme.forms[:, 0, ends] / programme.overlaps[0, ends]
    (outer, inner), rounding = terms.sum(0).T, epsilon() ** 0.5 * abs(terms).sum(0).max()
    return (last.outcome == interior.Outcome.INFEASIBLE) & (outer >= inner - rounding).all()
