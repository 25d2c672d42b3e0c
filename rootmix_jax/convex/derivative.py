"""The derivative of a programme's answer, by the implicit function theorem on the barrier problem."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.backend import custom_jvp
from rootmix_jax.convex.interior import FINAL_BARRIER, Iterate
from rootmix_jax.convex.newton import Model, Prepared, barrier_sizes
from rootmix_jax.convex.programme import Programme, Rows, Weights
from rootmix_jax.convex.slacks import row_diagonal_of
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion

_REFINEMENTS = 3
"""Rounds of iterative refinement, which remove the error of solving with the regularised Newton matrix."""

Answer = tuple[Weights, Rows, Float[Array, ""]]


def is_moving(tangent: Any) -> bool:
    """False for a tangent that JAX knows to be zero."""
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def change_of(fn: Callable[[Any], Any], numbers: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in the numbers that move. Others may have no derivative, as the power of a negative base."""
    moves = jax.tree.map(is_moving, tangents)
    moving, still = eqx.partition(numbers, moves)
    return jax.jvp(lambda n: fn(eqx.combine(n, still)), (moving,), (eqx.filter(tangents, moves),))


def differentiable(programme: Programme, last: Iterate) -> Answer:
    """The weights, the multipliers and the objective, as functions of the programme's numbers.

    The objective's derivative comes from the multipliers (the envelope theorem), and needs no linear solve.
    """
    return _answer(*eqx.partition(programme, eqx.is_inexact_array), last)


@custom_jvp
def _answer(numbers: Programme, rest: Programme, last: Iterate) -> Answer:
    return last.weights, last.multipliers, eqx.combine(numbers, rest).information(last.weights)


@functools.partial(_answer.defjvp, symbolic_zeros=True)
@standard_promotion
def _answer_jvp(primals: Any, tangents: Any) -> tuple[Answer, Answer]:
    numbers, rest, last = primals
    v, multipliers, _ = answer = _answer(*primals)
    fixed = jax.lax.stop_gradient(eqx.combine(numbers, rest))
    limits, slacks = fixed.all_limits(last.peak), jnp.where(last.duals > 0, last.slacks, 1.0)
    diagonal = row_diagonal_of(limits, slacks, last.duals) / 2
    is_used = diagonal < jnp.inf
    # A band acts as an equality at the mean of its two limits, weighted by their z/s.
    shares = jnp.where(
        limits[0] == limits[1], 0.5, 2 * jnp.where(is_used, diagonal, 0.0) * last.duals / slacks
    )

    def conditions(numbers: Programme, u: Weights, multipliers: Rows) -> tuple[tuple[Array, Array], Array]:
        """Half the Lagrangian's gradient in log v and in the multipliers, and the Lagrangian itself."""
        programme = eqx.combine(numbers, rest)
        targets = (shares * jnp.where(shares > 0, programme.all_limits(last.peak), 0.0)).sum(0)

        def lagrangian(u: Weights) -> tuple[Array, Rows]:
            weights = jnp.where(fixed.is_free, v * jnp.exp(u), programme.guess)
            excess = jnp.where(is_used, programme.values(weights) - targets, 0.0)
            return programme.information(weights) + multipliers @ excess, excess

        (value, excess), gradient = jax.value_and_grad(lagrangian, has_aux=True)(u)
        in_weights = gradient / 2 - FINAL_BARRIER * barrier_sizes(programme)
        return (in_weights, excess / 2 - jnp.where(is_used, diagonal, 0.0) * multipliers), value

    point = jnp.zeros_like(v), multipliers
    _, (d_kkt, d_objective) = change_of(lambda numbers: conditions(numbers, *point), numbers, tangents[0])
    product = jax.linearize(lambda point: conditions(numbers, *point)[0], point)[1]
    prepared = Prepared.of(fixed)
    centring, jacobian = FINAL_BARRIER * prepared.weight_barriers, prepared.jacobian(last.weights)
    model = Model.of(prepared, last.weights, last.multipliers, jacobian, diagonal, centring, 0)

    @standard_promotion
    def solve(product: Any, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(_: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
            return jax.tree.map(
                jnp.add, point, model.solve(*jax.tree.map(jnp.subtract, sides, product(point)))
            )

        return loops.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, sides))

    moves: Any = jax.lax.custom_linear_solve(
        product, jax.tree.map(jnp.negative, d_kkt), solve, symmetric=True
    )
    d_guess = change_of(lambda numbers: numbers.guess, numbers, tangents[0])[1]
    return answer, (jnp.where(fixed.is_free, v * moves[0], d_guess), moves[1], d_objective)
