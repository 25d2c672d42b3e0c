"""A problem on a local basis as a programme of quadratic forms, and the way back to its own measures."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.kernels import banded
from rootmix_jax.optimise.increments import Increments
from rootmix_jax.optimise.interior_newton import Multipliers, Programme, Weights
from rootmix_jax.optimise.problem import Problem
from rootmix_jax.specs.base import Candidate, Forms, Restatable, Rows

_OWN_CURVATURE = 300.0
"""On the squares of a constraint's own unknowns, whose sum is fixed. It keeps the Hessian above rounding."""
_CANCELLATION = 0.02
"""A row's miss is judged against 1, and this share of the terms that cancel in it."""


def _is_restatable(node: Any) -> bool:
    return isinstance(node, Restatable)


def _in_place(measure: Any, other: Callable[..., Array]) -> Any:
    """`other` in the place of the measure's `Restatable`, so under the same change of variable."""
    return jax.tree.map(lambda x: other if _is_restatable(x) else x, measure, is_leaf=_is_restatable)


def restated_rows(problem: Problem) -> dict[int, Rows]:
    """The rows that stand for each constraint that is not linear, by its index."""
    basis: Any = problem.chart.local_basis

    def forms(measure: Any, linear: Callable[..., Array]) -> Forms:
        return basis.pair_measures(_in_place(measure, linear))

    def places(measure: Any) -> Weights:
        """As medians, which any change of variable keeps."""
        median = _in_place(measure, lambda candidate: candidate.mixture.quantile(0.5))
        one = jnp.ones(1)
        return jax.vmap(lambda z: median(Candidate(GaussianMixture(one, z, one))))(basis.places[:, None])

    return {
        index: node.restated(functools.partial(forms, measure), functools.partial(places, measure))
        for index, measure in enumerate(problem.constraints.measures)
        for node in filter(_is_restatable, jax.tree.leaves(measure, _is_restatable))
    }


def sizes_of(problem: Problem) -> tuple[int, int]:
    """The programme's counts of rows, and of unknowns beyond the basis's weights."""
    restated, layout = jax.eval_shape(lambda: restated_rows(problem)), problem.constraints.layout
    counts = [len(restated[i].lower) if i in restated else size for i, (size, _) in enumerate(layout)]
    return 1 + sum(counts), sum(len(rows.own_guess) for rows in restated.values())


class Restatement:
    """The unknowns are the basis's weights, followed by any that the constraints bring."""

    def __init__(self, problem: Problem):
        chart: Any = problem.chart
        self.problem, self.size, constraints = problem, chart.size, problem.constraints
        self.restated = restated_rows(problem)
        least, most, sizes = map(constraints.split, (constraints.least, constraints.most, constraints.sizes))
        self.parts = [
            self.restated.get(i) or _linear_rows(chart.basis, measure, least[i], most[i], sizes[i])
            for i, measure in enumerate(constraints.measures)
        ]
        guess = self.guess = chart.guess()
        orders = [rows.order for rows in self.parts if rows.order is not None]
        self.increments = None
        if orders:
            order = max(orders, key=lambda order: order.rising is not None)
            self.increments, self.guess = Increments.near(order, guess, chart.basis.places)
            guess = self.increments.weights(self.guess)
        overlaps, fisher = chart.basis.pair_integrals()
        self.programme = _programme(overlaps, fisher, self.parts, guess)

    def first(self, parameters: Weights) -> Weights:
        """The unknowns to start from: the basis's weights in `parameters`, unless those are zero."""
        start = self.guess
        if self.increments is None:
            start = jnp.where(parameters.any(), parameters[: self.size], start)
        return jnp.concatenate([start, *(rows.own_guess for rows in self.restated.values())])

    def information(self, programme: Programme, weights: Weights) -> Float[Array, ""]:
        """The objective in standard units."""
        return weights[: self.size] @ banded.matvec(programme.fisher, weights)[: self.size]

    def reported(
        self, weights: Weights, values: Multipliers, multipliers: Multipliers, cost: Array
    ) -> tuple[Multipliers, Multipliers]:
        """The problem's measures and multipliers. A restated constraint misses by its rows' worst miss."""
        problem, programme, constraints = self.problem, self.programme, self.problem.constraints
        measures, own = values[1:], multipliers[1:]
        if self.restated:
            terms = abs(programme.forms[:, programme.forms.shape[1] // 2]) @ weights**2
            misses = abs(values - jnp.clip(values, programme.lower, programme.upper))
            misses = jax.lax.stop_gradient(misses / (1 + _CANCELLATION * terms))
            cuts = np.cumsum([1, *(len(rows.lower) for rows in self.parts)])[:-1]
            measures, own, misses = (jnp.split(column, cuts)[1:] for column in (values, multipliers, misses))
            for index, rows in self.restated.items():
                most = constraints.split(constraints.most / constraints.sizes)[index]
                measures[index] = most + misses[index].max(initial=0.0)
                own[index] = jnp.full_like(most, rows.shares @ own[index])
            measures, own = jnp.concatenate(measures), jnp.concatenate(own)
        measures *= constraints.sizes
        # The problem's functions are logarithms, and the programme's are not.
        slopes = jax.jvp(constraints.link, (measures,), (constraints.sizes,))[1]
        return measures, own * problem.objective_factor / (problem.cost_unit(cost) * slopes)


def _linear_rows(basis: Any, measure: Any, least: Array, most: Array, sizes: Array) -> Rows:
    forms = basis.pair_measures(lambda candidate: jnp.ravel(measure(candidate)))
    return Rows.plain(forms / sizes[:, None, None], least / sizes, most / sizes)


def _stacked(blocks: list[Forms]) -> Forms:
    """Their concatenation. XLA would fuse each block's arithmetic into one, and then not vectorise it."""
    starts = np.cumsum([0, *map(len, blocks)])
    forms = jnp.zeros((starts[-1], *blocks[0].shape[1:]), blocks[0].dtype)
    for start, block in zip(starts, blocks, strict=False):
        forms = jax.lax.dynamic_update_slice_in_dim(forms, block, start, 0)
    return forms


def _programme(overlaps: Array, fisher: Array, parts: list[Rows], guess: Weights) -> Programme:
    lower, upper = (
        jnp.hstack([1.0, *(getattr(rows, side) for rows in parts)]) for side in ("lower", "upper")
    )
    forms = _stacked([overlaps[None], *(rows.forms for rows in parts)])
    if not (extra := sum(len(rows.own_guess) for rows in parts)):
        return Programme.of(fisher, forms, lower, upper, guess)

    size, blocks, before = len(guess), [jnp.zeros((1, len(overlaps), extra))], 0
    for rows in parts:
        own = len(rows.own_guess)
        blocks.append(
            jnp.pad(rows.own_forms, ((0, 0), (0, len(overlaps) - 2), (before, extra - before - own)))
        )
        before += own
    guess *= jax.lax.rsqrt(banded.values_of(overlaps, guess))
    programme = Programme.of(
        jnp.pad(fisher, ((0, 0), (0, extra))),
        jnp.concatenate([forms, jnp.concatenate(blocks)], 2),
        lower,
        upper,
        jnp.concatenate([guess, *(rows.own_guess for rows in parts)]),
    )
    is_own, typical = np.arange(size + extra) >= size, programme.weight_barriers.sum() / size
    has_own = np.repeat([False, *(len(r.own_guess) > 0 for r in parts)], [1, *(len(r.lower) for r in parts)])
    return programme._replace(
        fisher=programme.fisher.at[len(programme.fisher) // 2, size:].set(_OWN_CURVATURE),
        upper_bands=(programme.upper_bands[0].at[0, size:].set(_OWN_CURVATURE), programme.upper_bands[1]),
        weight_barriers=jnp.where(is_own, typical, programme.weight_barriers),
        band_barriers=jnp.where(has_own, 10 * jax.lax.stop_gradient(typical), programme.band_barriers),
    )
