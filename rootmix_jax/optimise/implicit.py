"""Derivatives of an optimum with respect to its problem, from the optimality conditions alone.

Nothing here sees the search, so memory does not grow with its steps.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rootmix_jax.convex.derivative import change_of, is_moving
from rootmix_jax.families.family import Parameters
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.optimise.problem import Optimum, Problem


def differentiable(problem: Problem, found: Optimum) -> Optimum:
    """`found` as a function of the problem's numbers, to any order, in forward and reverse mode."""
    return _optimum(*eqx.partition(problem, eqx.is_inexact_array), found)


@jax.custom_jvp
def _optimum(numbers: Problem, rest: Problem, found: Optimum) -> Optimum:
    return found


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@standard_promotion
def _optimum_jvp(primals: tuple[Problem, Problem, Optimum], tangents: Any) -> tuple[Optimum, Optimum]:
    numbers, rest, found = primals
    optimum = _optimum(*primals)
    size = len(found.parameters)

    def lagrangian(numbers: Problem, parameters: Parameters) -> tuple[Array, Array]:
        problem = eqx.combine(numbers, rest)
        cost, values = problem(parameters)
        excess = problem.constraints.excess(values, found.multipliers)
        return cost + optimum.multipliers @ excess, excess

    def conditions(numbers: Problem, parameters: Parameters) -> tuple[Array, Array]:
        (value, excess), gradient = jax.value_and_grad(lagrangian, 1, has_aux=True)(numbers, parameters)
        return jnp.append(gradient, excess), value

    _, (d_kkt, cost_tangent) = change_of(lambda n: conditions(n, optimum.parameters), numbers, tangents[0])
    columns = jax.jacfwd(lambda parameters: conditions(numbers, parameters)[0])(optimum.parameters)
    matrix = jnp.hstack([columns, jnp.pad(columns[size:].T, ((0, len(columns) - size), (0, 0)))])
    steps = jax.lax.stop_gradient(eqx.combine(numbers, rest).chart.natural_steps(found.parameters))
    scales = jnp.append(steps, jnp.ones_like(found.multipliers))
    move = -scales * _least_squares(scales[:, None] * matrix * scales, scales * d_kkt)
    return optimum, Optimum(move[:size], move[size:], cost_tangent)


def _least_squares(matrix: Float[Array, "K K"], vector: Float[Array, " K"]) -> Float[Array, " K"]:
    """The minimum-norm solution of a symmetric system, which redundancy and inactive rows make singular."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    # Tikhonov's filter. The power is empirical: a higher one lets noise in, a lower one damps true curvature.
    cutoff = epsilon() ** 0.7 * abs(values).max()
    inverses = values / (values**2 + cutoff**2)

    def solve(_: Any, vector: Array) -> Array:
        return vectors @ (inverses * (vector @ vectors))

    return jax.lax.custom_linear_solve(functools.partial(jnp.matmul, matrix), vector, solve, symmetric=True)


def nan_gradients_unless(is_sound: Bool[Array, ""], outputs: Any, inputs: Any) -> Any:
    """`outputs`, whose every derivative with respect to `inputs` is NaN unless `is_sound`."""
    numbers, rest = eqx.partition(outputs, eqx.is_inexact_array)
    sources = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    numbers = loops.varying_like(numbers, (is_sound, sources))
    return eqx.combine(_with_added_tangent(jnp.where(is_sound, 0.0, jnp.nan), numbers, sources), rest)


@jax.custom_jvp
def _with_added_tangent(factor: Array, outputs: Any, sources: list[Array]) -> Any:
    """`outputs`, with `factor` times the sum of the sources' tangents added to each of their tangents."""
    return outputs


@functools.partial(_with_added_tangent.defjvp, symbolic_zeros=True)
@standard_promotion
def _with_added_tangent_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    added = primals[0] * sum(tangent.sum() for tangent in tangents[2] if is_moving(tangent))
    return _with_added_tangent(*primals), jax.tree.map(
        lambda t: t + added.astype(t.dtype) if is_moving(t) else t, tangents[1]
    )
