"""Newton's method where some constraints are `Restatable`: their rows and unknowns join the programme."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.kernels import banded, loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.implicit import Optimum, change_of
from rootmix_jax.optimise.interior_newton import (
    FINAL_BARRIER,
    Multipliers,
    Programme,
    State,
    Weights,
    interior_newton,
)
from rootmix_jax.optimise.lagrangian import Point, Report, Run, select
from rootmix_jax.optimise.newton import Newton, exchange_rates, solve_conditions, verdict
from rootmix_jax.optimise.problem import Problem
from rootmix_jax.specs.base import Forms, Restatable, Rows, RowsAt, values_of

_SHAPED_BARRIER, _MOST_OPENING_STEPS = 2e-4, 25
"""When the barrier has fallen this far, the density has about its shape, which rows may follow."""
_MOST_STEPS, _RETRY = 300, 4
"""A long shelf can take 170 steps. Every few of them, the bolder model is tried again."""
_OWN_CURVATURE = 300.0
"""On the squares of a constraint's own unknowns, whose sum is fixed. It keeps the Hessian above rounding."""
_CANCELLATION = 0.02
"""A row's miss is judged against 1, and this share of the terms that cancel in it."""


def _is_restatable(node: Any) -> bool:
    return isinstance(node, Restatable)


class _Restatement:
    """A problem as a programme in the basis's weights followed by the constraints' own unknowns."""

    def __init__(self, problem: Problem):
        self.problem, chart, constraints = problem, problem.chart, problem.constraints
        self.size, basis = chart.size, chart.local_basis
        self.guess: Weights = chart.guess()  # pyright: ignore[reportAttributeAccessIssue]
        self.overlaps, self.fisher = basis.pair_integrals()
        self.guess *= jax.lax.rsqrt(values_of(self.overlaps[None], self.guess)[0])
        self.nodes: list[Restatable | None] = []
        self.makers: list[RowsAt] = []
        columns = map(constraints.split, (constraints.least, constraints.most, constraints.sizes))
        for measure, least, most, sizes in zip(constraints.measures, *columns, strict=True):
            node = next(filter(_is_restatable, jax.tree.leaves(measure, _is_restatable)), None)
            self.nodes.append(node)
            if node is not None:
                self.makers.append(node.restated(functools.partial(_forms_in_place, basis, measure)))
                continue
            forms = (
                basis.pair_measures(lambda c, measure=measure: jnp.ravel(measure(c))) / sizes[:, None, None]
            )
            rows = Rows(
                forms, jnp.zeros((len(sizes), 2, 0)), jnp.zeros(0), least / sizes, most / sizes, sizes
            )
            self.makers.append(lambda *_, rows=rows: rows)
        self.first = [make(self.guess, self.guess) for make in self.makers]
        self.counts = [len(rows.lower) for rows in self.first]
        is_adaptive = [node is not None and node.is_adaptive for node in self.nodes]
        self.is_adaptive = np.repeat([False, *is_adaptive], [1, *self.counts])
        is_crowded = [
            n is not None and count > self.size for n, count in zip(self.nodes, self.counts, strict=True)
        ]
        self.is_crowded = np.repeat([False, *is_crowded], [1, *self.counts])

    def extended(self, weights: Weights) -> Weights:
        """With the first guess at the constraints' own unknowns."""
        return jnp.concatenate([weights, *(rows.own_guess for rows in self.first)])

    def programme(self, guide: Weights, is_opening: Array | bool) -> Programme:
        """The programme whose rows suit the weights of `guide`."""
        parts = [make(self.guess, guide[: self.size]) for make in self.makers]
        extra, diagonals = len(guide) - self.size, len(self.overlaps)
        blocks, before = [jnp.pad(self.overlaps[None], ((0, 0), (0, 0), (0, extra)))], 0
        for rows in parts:
            own = len(rows.own_guess)
            placed = jnp.pad(rows.own_forms, ((0, 0), (0, diagonals - 2), (before, extra - before - own)))
            blocks.append(jnp.concatenate([rows.forms, placed], 2))
            before += own
        is_idle = self.is_adaptive & is_opening
        lower = jnp.where(is_idle, -jnp.inf, jnp.hstack([1.0, *(rows.lower for rows in parts)]))
        upper = jnp.where(is_idle, jnp.inf, jnp.hstack([1.0, *(rows.upper for rows in parts)]))
        fisher = jnp.pad(self.fisher, ((0, 0), (0, extra)))
        programme = Programme.of(fisher, jnp.concatenate(blocks), lower, upper, self.extended(self.guess))
        is_own, typical = np.arange(len(guide)) >= self.size, programme.weight_barriers.sum() / self.size
        has_own = np.repeat([False, *(len(rows.own_guess) > 0 for rows in parts)], [1, *self.counts])
        return programme._replace(
            fisher=programme.fisher.at[len(programme.fisher) // 2, self.size :].set(_OWN_CURVATURE),
            weight_barriers=jnp.where(is_own, typical, programme.weight_barriers),
            band_barriers=jnp.where(has_own, 10 * jax.lax.stop_gradient(typical), programme.band_barriers),
        )

    def information(self, weights: Weights) -> Float[Array, ""]:
        """The objective in standard units."""
        return values_of(self.fisher[None], weights[: self.size])[0]

    def reported(
        self, programme: Programme, weights: Weights, multipliers: Multipliers, cost: Array
    ) -> tuple[Multipliers, Multipliers]:
        """The problem's measures and multipliers. A restated one misses by its rows' worst miss."""
        constraints, cuts = self.problem.constraints, np.cumsum([1, *self.counts])[:-1]
        values = banded.matvec(programme.forms, weights) @ weights
        terms = abs(programme.forms[:, programme.forms.shape[1] // 2]) @ weights**2
        misses = abs(values - jnp.clip(values, programme.lower, programme.upper)) / (
            1 + _CANCELLATION * terms
        )
        columns = [jnp.split(column, cuts)[1:] for column in (values, misses, multipliers)]
        columns += map(constraints.split, (constraints.most, constraints.sizes))
        parts = [
            (value * sizes, own)
            if node is None
            else (most + jax.lax.stop_gradient(miss.max()), jnp.full_like(most, rows.shares @ own))
            for node, rows, value, miss, own, most, sizes in zip(
                self.nodes, self.first, *columns, strict=True
            )
        ]
        measures, multipliers = map(jnp.concatenate, zip(*parts, strict=True))
        return measures, multipliers * exchange_rates(self.problem, cost, measures)


def _forms_in_place(basis: Any, measure: Any, linear: Callable[..., Array]) -> Forms:
    """The forms of `linear` in the place of the measure's `Restatable`, so under any change of variable."""
    swapped = jax.tree.map(lambda x: linear if _is_restatable(x) else x, measure, is_leaf=_is_restatable)
    return basis.pair_measures(swapped)


class _Inner(NamedTuple):
    weights: Weights
    optimizer: Any
    has_limits: Bool[Array, "2 M"]
    """At the last step."""
    is_opening: Bool[Array, ""]
    guide: Weights
    """The weights that adaptive rows follow: the last that had about their final shape."""
    is_lumped: Bool[Array, ""]
    """Whether the exact model has failed to be convex."""


def _first(restatement: _Restatement, weights: Weights, guide: Weights | None = None) -> _Inner:
    weights, count = restatement.extended(weights), len(restatement.is_adaptive)
    is_opening = jnp.array(guide is None and restatement.is_adaptive.any())
    state, guide = (
        interior_newton(count).init(weights),
        weights if guide is None else restatement.extended(guide),
    )
    return _Inner(weights, state, jnp.zeros((2, count), bool), is_opening, guide, jnp.array(False))


def _advance(
    restatement: _Restatement, inner: _Inner
) -> tuple[_Inner, Programme, _Inner, Array, list[Array]]:
    """The next state; the programme and the state that the step was taken from; and the `verdict`."""
    weights, state, had_limits, is_opening, guide, is_lumped = inner
    guide = jnp.where(state.barrier < _SHAPED_BARRIER, weights, guide)
    size = restatement.size
    mass = values_of(restatement.overlaps[None], weights[:size])[0]
    weights = jnp.append(weights[:size] * jax.lax.rsqrt(mass), weights[size:])
    programme = restatement.programme(guide, is_opening)
    jacobian = banded.matvec(programme.forms, weights)
    optimizer: Any = interior_newton(len(programme.lower))
    has_turned = (programme.has_limits != had_limits).any(0) & restatement.is_adaptive
    if restatement.is_adaptive.any():
        state = _with_turned_rows(programme, state, has_turned, jacobian, weights)
    model = programme
    if restatement.is_crowded.any():
        is_lumped |= state.caution > 0
        model = _lumped(programme, is_lumped & restatement.is_crowded, jacobian, weights)
        retries = (state.caution == 1) & (state.steps % _RETRY == 0)
        state = state._replace(caution=jnp.where(retries, 0, state.caution))
    change, moved = optimizer.update(None, state, weights, programme=model, jacobian=jacobian)
    is_converged, *endings = verdict(programme, state, moved, change, _MOST_STEPS)
    current = _Inner(weights, state, programme.has_limits, is_opening, guide, is_lumped)
    following = current._replace(weights=weights + change, optimizer=moved)
    if restatement.is_adaptive.any():
        has_opened = is_opening & ((state.barrier < _SHAPED_BARRIER) | (moved.steps >= _MOST_OPENING_STEPS))
        following = select(
            has_opened,
            _first(restatement, _filled(weights[:size], restatement.guess), weights[:size]),
            following,
        )
    return following, programme, current, is_converged & ~has_turned.any(), endings


def _lumped(programme: Programme, rows: Array, jacobian: Array, weights: Weights) -> Programme:
    """With diagonal forms of the same gradient for these rows.

    Rows that outnumber the weights have ill-determined multipliers, whose couplings would spoil the Hessian.
    """
    middle = programme.forms.shape[1] // 2
    diagonals = jacobian / jnp.where(programme.is_free, weights, 1.0)
    lumped = jnp.pad(diagonals[:, None], ((0, 0), (middle, middle), (0, 0)))
    return programme._replace(forms=jnp.where(rows[:, None, None], lumped, programme.forms))


def _filled(weights: Weights, guess: Weights) -> Weights:
    """With every valley filled to its lower rim. A step can shrink a weight far more easily than raise it."""
    return jnp.where(
        guess > 0, jnp.minimum(jax.lax.cummax(weights), jax.lax.cummax(weights, reverse=True)), 0.0
    )


def _with_turned_rows(
    programme: Programme, state: State, has_turned: Array, jacobian: Array, weights: Weights
) -> State:
    """A row whose limits have changed starts afresh, inside them."""
    values = jacobian @ weights
    least = 0.01 * jnp.sqrt(state.barrier) * (abs(jacobian) @ weights)
    margins = jnp.maximum(jnp.stack([values - programme.lower, programme.upper - values]), least)
    margins = jnp.where(programme.has_limits, margins, 1.0)
    pushes = programme.has_limits * state.barrier * programme.band_barriers / margins
    return state._replace(
        multipliers=jnp.where(has_turned, pushes[1] - pushes[0], state.multipliers),
        margins=jnp.where(has_turned, margins, state.margins),
    )


class RestatedNewton(Newton):
    """`Newton`, for constraints that are linear or `Restatable`."""

    restatement: Any = None

    def prepared(self, problem: Problem) -> "RestatedNewton":
        return RestatedNewton(restatement=_Restatement(problem))

    def init(self, problem: Problem, point: Point) -> Any:
        return _first(_Restatement(problem), point.parameters)

    def step(self, problem: Problem, run: Run, is_finishing: Bool[Array, ""]) -> tuple[Any, Report]:
        restatement = self.restatement
        following, programme, (weights, state, *_), is_converged, endings = _advance(restatement, run.inner)
        cost = problem.cost_of(restatement.information(weights))
        active = state.active_multipliers(programme, banded.matvec(programme.forms, weights) @ weights)
        measures, multipliers = restatement.reported(programme, weights, active, cost)
        point = Point(weights[: restatement.size], cost, problem.constraints.link(measures))
        progress = jnp.where(is_converged, 0.0, 1.0)
        return following, Report(point, progress, multipliers, jnp.array(False), jnp.zeros(()), *endings)

    def differentiable(self, problem: Problem, found: Optimum) -> Optimum:
        return _optimum(*eqx.partition(problem, eqx.is_inexact_array), found)


@jax.custom_jvp
def _optimum(numbers: Problem, rest: Problem, found: Optimum) -> Optimum:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@standard_promotion
@jax.default_matmul_precision("highest")
def _optimum_jvp(primals: tuple[Problem, Problem, Optimum], tangents: Any) -> tuple[Optimum, Optimum]:
    """An `Optimum` has no room for the rows' multipliers, so one more descent finds them again."""
    numbers, rest, found = primals
    restatement = _Restatement(jax.lax.stop_gradient(eqx.combine(numbers, rest)))

    def step(carry: tuple[_Inner, _Inner, Array]) -> tuple[_Inner, _Inner, Array]:
        following, _, current, _, endings = _advance(restatement, carry[0])
        return following, current, endings[0] | endings[1]

    first = _first(restatement, *[jax.lax.stop_gradient(found.parameters)] * 2)
    weights, state, *_ = loops.while_loop(lambda c: ~c[2], step, (first, first, jnp.array(False)))[1]

    def optimum(numbers: Problem) -> Optimum:
        moved, multipliers, information = _stationary(numbers, rest, weights, state)
        restatement = _Restatement(eqx.combine(numbers, rest))
        cost, programme = restatement.problem.cost_of(information), restatement.programme(weights, False)
        return Optimum(
            moved[: restatement.size], restatement.reported(programme, moved, multipliers, cost)[1], cost
        )

    return _optimum(*primals), change_of(optimum, numbers, tangents[0])[1]


@jax.custom_jvp
def _stationary(
    numbers: Problem, rest: Problem, weights: Weights, state: State
) -> tuple[Array, Array, Array]:
    """The weights, the multipliers and the objective, as functions of the problem's numbers."""
    return weights, state.multipliers, _Restatement(eqx.combine(numbers, rest)).information(weights)


@functools.partial(_stationary.defjvp, symbolic_zeros=True)
@standard_promotion
@jax.default_matmul_precision("highest")
def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    numbers, rest, found, state = primals
    weights, multipliers, _ = stationary = _stationary(*primals)

    def stated(numbers: Problem) -> Programme:
        return _Restatement(eqx.combine(numbers, rest)).programme(found, False)

    programme, moving = change_of(stated, numbers, tangents[0])
    v, jacobian = jnp.where(programme.is_free, weights, 1.0), banded.matvec(programme.forms, weights)
    is_band = programme.has_limits.any(0)
    is_used = is_band | programme.is_equality
    stiffness = (programme.has_limits * FINAL_BARRIER * programme.band_barriers / state.margins**2).sum(0)
    compliances = jax.lax.stop_gradient(jnp.where(is_band, 1 / jnp.where(is_band, stiffness, 1.0), ~is_used))
    moved, pulls = banded.matvec(moving.forms, weights), banded.matvec(moving.fisher, weights)
    limits = jnp.where(multipliers > 0, moving.upper, moving.lower)
    shortfalls = jnp.where(is_used, limits - moved @ weights, 0.0)
    forces = programme.is_free * (FINAL_BARRIER * moving.weight_barriers / v - pulls - multipliers @ moved)
    curvature = FINAL_BARRIER * programme.weight_barriers / v**2
    blocks = programme.hessian(multipliers), curvature, is_used[:, None] * jacobian, compliances / 2
    d_weights, d_multipliers = solve_conditions(programme, blocks, weights, (forces, shortfalls / 2))
    return stationary, (d_weights, d_multipliers, weights @ pulls - multipliers @ shortfalls)
