"""Linear constraints on a local basis, as a programme for the convex core, and its answer as an `Optimum`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from rootmix_jax.convex import interior
from rootmix_jax.convex.derivative import change_of, differentiable
from rootmix_jax.convex.programme import Programme, Rows, Weights
from rootmix_jax.families.basis import BasisChart, LocalBasis
from rootmix_jax.families.family import Normal
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded, loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.problem import Constraints, Found, Optimum, Problem
from rootmix_jax.specs.structures import Guess
from rootmix_jax.statement.parts import Part, programme_from


def programme_of(
    chart: BasisChart, constraints: Constraints, rung: Array | int = 0, reference: Normal | None = None
) -> tuple[Programme, Callable[[Rows], Array]]:
    """The programme, and the map from its multipliers to those of the constraints' measures."""
    basis, guess, bins = cast(LocalBasis, chart.basis), chart.guess(), chart.bins
    overlaps, closed = basis.pair_integrals()[0], jnp.stack([*bins[:2], bins.mass * (bins.side == 0)])
    guess *= jax.lax.rsqrt(banded.values_of(overlaps, guess))
    parts = _parts(basis, constraints, Guess(guess, closed), overlaps, rung)
    objective = basis.fisher_form() if reference is None else basis.relative_form(reference)
    programme, of_parts = programme_from(parts, objective, overlaps, guess)

    def multipliers(rows: Rows) -> Array:
        found = zip(of_parts(rows), constraints.layout, strict=True)
        return jnp.concatenate(
            [jnp.zeros(0), *(jnp.zeros(size) if x is None else x for x, (size, _) in found)]
        )

    return programme, multipliers


def _parts(
    basis: LocalBasis, constraints: Constraints, guess: Guess, overlaps: Array, rung: Any
) -> list[Part]:
    """The local constraint with most entries becomes the chain, and other linear ones are dense rows."""
    limits = zip(constraints.split(constraints.least), constraints.split(constraints.most), strict=True)
    limits, sizes = list(map(jnp.stack, limits)), constraints.split(constraints.sizes)
    local = [i for i, s in enumerate(constraints.structures) if s is not None and constraints.are_linear[i]]
    chained = max(local, key=lambda i: len(sizes[i])) if local and basis.cell_masses() is not None else None

    def part(index: int) -> Part:
        structure, measure, size = constraints.structures[index], constraints.measures[index], sizes[index]
        if structure is not None and (index == chained or index not in local):
            return structure.part(basis, limits[index], guess, rung)
        forms = basis.pair_measures(lambda candidate: jnp.ravel(measure(candidate)))
        # Subtract limit · S, so that the row is homogeneous and holds at any total mass.
        is_finite = jnp.isfinite(limits[index])
        origins = jnp.where(is_finite[0], limits[index][0], jnp.where(is_finite[1], limits[index][1], 0.0))
        forms = (forms - origins[:, None, None] * overlaps) / size[:, None, None]
        return Part(forms, (limits[index] - origins) / size, lambda dense, _: dense / size)

    return [part(index) for index in range(len(sizes))]


def _stated(problem: Problem, level: Array, rung: Array) -> tuple[Programme, Callable[[Rows], Array]]:
    chart: Any = problem.chart.loosened(level)
    return programme_of(chart, problem.constraints, rung, problem.reference)


def _as_optimum(problem: Problem, weights: Weights, multipliers: Array, information: Array) -> Optimum:
    """The chain rule takes the multipliers to the problem's cost and constraints, which may be logarithms."""
    optimum = Optimum(weights[: problem.chart.size], multipliers, problem.cost_of(information))
    return optimum._replace(multipliers=multipliers / problem.multiplier_units(optimum))


class _Attempt(NamedTuple):
    """A descent that has ended. `number` and `steps` count all descents so far."""

    number: Int[Array, ""]
    steps: Int[Array, ""]
    level: Int[Array, ""]
    rung: Int[Array, ""]
    last: interior.Iterate
    optimum: Optimum
    is_final: Bool[Array, ""]


def _is_conflict_at_any_reach(programme: Programme, last: interior.Iterate) -> Bool[Array, ""]:
    """A certificate holds for weights farther out too, if its potential does not fall towards either end."""
    dense, ends = programme.split(last.multipliers)[0], np.array([[0, 1], [-1, -2]])
    terms = dense[:, None, None] * programme.forms[:, 0, ends] / programme.overlaps[0, ends]
    (outer, inner), rounding = terms.sum(0).T, epsilon() ** 0.5 * abs(terms).sum(0).max()
    return (last.outcome == interior.Outcome.INFEASIBLE) & (outer >= inner - rounding).all()


def solve(
    problem: Problem,
    start: Weights | None,
    max_steps: Int[Array, ""],
    is_refused: Bool[Array, ""],
    report: Callable[..., None] | None = None,
) -> Found:
    """Descend from any `start`. While that fails: from the guess, with weaker rows, and with eased bounds."""
    fixed = jax.lax.stop_gradient(problem)
    basis, structures = fixed.chart.local_basis, filter(None, problem.constraints.structures)
    rungs = max((len(structure.tolerances) for structure in structures), default=1)
    schedule = [(0, 0)] * (start is not None) + [
        (level, rung) for level in range(basis.levels) for rung in range(rungs)
    ]

    def attempt(count: Array, steps: Array) -> _Attempt:
        level, rung = jnp.array(schedule, jnp.int32)[count]
        programme, multipliers = _stated(fixed, level, rung)
        weights = programme.guess
        if start is not None:
            warm = start * jax.lax.rsqrt(banded.values_of(basis.pair_integrals()[0], start))
            weights = jnp.where((count == 0) & programme.is_free, weights.at[: len(start)].set(warm), weights)
        budget = jnp.where(is_refused, 0, jnp.minimum(max_steps - steps, interior.MOST_STEPS))
        last = interior.minimise(programme, weights, budget)
        active = multipliers(last.is_active * last.multipliers)
        optimum = _as_optimum(fixed, last.weights, active, programme.information(last.weights))
        count, steps = count + 1, steps + last.steps
        if report is not None:
            miss = last.history[jnp.minimum(last.steps, len(last.history)) - 1, 2]
            jax.debug.callback(report, count, last.steps, fixed.objective_value(optimum.cost), miss)
        is_final = (last.outcome == interior.Outcome.CONVERGED) | is_refused | (steps >= max_steps)
        if len(schedule) > 1 and not basis.eases_resolution():
            is_final |= _is_conflict_at_any_reach(programme, last)
        return _Attempt(count, steps, level, rung, last, optimum, is_final | (count == len(schedule)))

    zero = jnp.zeros((), jnp.int32)
    if len(schedule) == 1:
        ended = attempt(zero, zero)
    else:
        once = jax.jit(attempt)  # traced once for both uses
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape(zero, zero))
        ended = loops.while_loop(lambda so_far: ~so_far.is_final, lambda so_far: once(*so_far[:2]), nothing)
    level, last = ended.level, ended.last
    optimum = _optimum(*eqx.partition(problem, eqx.is_inexact_array), ended)
    counts, informations, misses = last.history.T
    trace = jnp.stack([counts, fixed.cost_of(informations), misses], 1)
    return Found(optimum, level, last.outcome == interior.Outcome.CONVERGED, ended.steps, trace, ended.rung)


@jax.custom_jvp
def _optimum(numbers: Problem, rest: Problem, ended: _Attempt) -> Optimum:
    """The attempt's. Only its derivative states the programme again, outside the loop over levels."""
    return ended.optimum


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@standard_promotion
def _optimum_jvp(primals: Any, tangents: Any) -> tuple[Optimum, Optimum]:
    numbers, rest, ended = primals

    def optimum(numbers: Problem) -> Optimum:
        problem = eqx.combine(numbers, rest)
        programme, multipliers = _stated(problem, ended.level, ended.rung)
        weights, rows, information = differentiable(programme, ended.last)
        return _as_optimum(problem, weights, multipliers(rows), information)

    return _optimum(*primals), change_of(optimum, numbers, tangents[0])[1]
