"""The default optimiser: damped BFGS for the Lagrangian, with the penalty's Gauss-Newton term kept exact.

The model of the merit is  gᵀp + ½ pᵀ(B + damping) p + penalty(rows + J p).  B learns only the Lagrangian's
curvature, so it stays valid when multipliers and weight change, and they can change at every step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from rootmix_jax.families.family import Parameters
from rootmix_jax.kernels import loops
from rootmix_jax.optimise.lagrangian import Penalty, Point, epsilon, select

_LONGEST_STEP = 2.0
"""A longer one could pass over a fold of the chart, or change a width or weight more than e²-fold."""
_FIRST_CURVATURE = 0.1
"""Low, since BFGS raises a curvature far more readily than it lowers one. Damping limits the first steps."""
_POWELL_DAMPING = 0.3
"""No update takes the curvature along a step below this share of what it was."""
_DAMPING_RISE, _DAMPING_FALL = 6.0, 3.0
"""Unequal, so that alternating successes and failures raise the damping and do not cycle."""
_MOST_UNROLLED_ROWS = 8
"""With more, one matrix product is quicker than their outer products."""
_MOST_ACTIVE_SET_CHANGES = 8
"""The next step goes on from an inexact one, so more would only cost time."""


class Linearisation(NamedTuple):
    """A point with the gradients of its cost and of each row."""

    point: Point
    slopes: Float[Array, "1+M N"]

    def lagrangian_gradient(self, multipliers: Float[Array, " M"]) -> Parameters:
        return self.slopes[0] + multipliers @ self.slopes[1:]


class State(NamedTuple):
    """What the optimiser remembers."""

    accepted: Linearisation
    """The last accepted point."""
    curvature: Float[Array, "N N"]
    metric: Parameters
    damping: Float[Array, ""]
    multipliers: Float[Array, " M"]
    """The model's estimate, at the step on trial."""
    expected_gain: Float[Array, ""]
    is_full_step: Bool[Array, ""]
    uncorrected_gain: Float[Array, ""]
    """The gain of the rejected trial that the step on trial corrects, or minus infinity."""


def structured_bfgs(
    constraints: int, has_bands: bool, natural_steps: Parameters | float = 1.0
) -> optax.GradientTransformationExtraArgs:
    """An optimiser that makes one evaluation a step. A rejected step is undone by the next update.

    `update` takes the `trial` linearisation at the parameters, its `gain`, whether it `is_accepted`, the
    `penalty` for the next step, and whether the run `is_finishing`.
    """

    def init(params: Any) -> State:
        parameters = jnp.asarray(params)
        one, no = jnp.ones((), parameters.dtype), jnp.array(False)
        point = Point(parameters, jnp.inf * one, jnp.zeros(constraints))
        accepted = Linearisation(point, jnp.zeros((1 + constraints, len(parameters))))
        metric = jnp.ones_like(parameters) / natural_steps**2
        return State(
            accepted,
            _FIRST_CURVATURE * jnp.diag(metric),
            metric,
            one,
            jnp.zeros(constraints),
            0 * one,
            no,
            -jnp.inf * one,
        )

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Parameters, State]:
        del updates  # The linearisation holds the gradient.
        state, correction = _learn(
            state, extra["trial"], extra["gain"], extra["is_accepted"], extra["is_finishing"]
        )
        step, state = _propose(state, correction, extra["penalty"], has_bands)
        return state.accepted.point.parameters + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _learn(
    state: State, trial: Linearisation, gain: Array, is_accepted: Array, is_finishing: Array
) -> tuple[State, Float[Array, " M"]]:
    """Update the model from a trial, and return the correction to the rows for the next step."""
    accepted = state.accepted
    step = trial.point.parameters - accepted.point.parameters
    change = trial.lagrangian_gradient(state.multipliers) - accepted.lagrangian_gradient(state.multipliers)
    updates_curvature = is_accepted & (gain < jnp.inf)
    curvature = _damped_bfgs(
        state.curvature, step, jnp.where(updates_curvature, change, 0.0), updates_curvature
    )

    # Second-order correction, against the Maratos effect: the Lagrangian fell, but the rows' curvature
    # raised the merit.
    moved = trial.point.values - accepted.point.values
    has_fallen = trial.point.cost + state.multipliers @ moved < accepted.point.cost
    is_closer = gain > state.uncorrected_gain / 2
    corrects = ~is_accepted & has_fallen & state.is_full_step & is_closer
    correction = jnp.where(corrects, moved - accepted.slopes[1:] @ step, 0.0)

    # Levenberg and Marquardt's rule, on the ratio of the actual gain to the model's.
    is_good = state.is_full_step & (gain >= state.expected_gain / 2)
    is_poor = ~state.is_full_step | (gain < state.expected_gain / 10)
    after_success = jnp.where(is_good, 1 / _DAMPING_FALL, jnp.where(is_poor, 2.0, 1.0))
    factor = jnp.where(is_accepted, after_success, jnp.where(corrects, 1.0, _DAMPING_RISE))
    factor = jnp.where(is_finishing & (state.damping < 1), _DAMPING_RISE, factor)
    state = state._replace(
        accepted=select(is_accepted, trial, accepted),
        curvature=curvature,
        damping=jnp.clip(state.damping * factor, epsilon() ** 0.75, 1 / epsilon()),
        uncorrected_gain=jnp.where(corrects, gain, -jnp.inf),
    )
    return state, correction


def _damped_bfgs(
    curvature: Float[Array, "N N"], step: Parameters, change: Parameters, applies: Array
) -> Array:
    """Powell's update, which stays positive definite where the Lagrangian is not."""
    image = curvature @ step
    modelled, measured = step @ image, step @ change
    applies &= modelled > epsilon() ** 2
    blend = jnp.where(
        measured < _POWELL_DAMPING * modelled, (1 - _POWELL_DAMPING) * modelled / (modelled - measured), 1.0
    )
    change = (blend * change + (1 - blend) * image) * jax.lax.rsqrt(
        jnp.maximum(measured, _POWELL_DAMPING * modelled)
    )
    image = image * jax.lax.rsqrt(modelled)
    return jnp.where(applies, curvature + change[:, None] * change - image[:, None] * image, curvature)


def _propose(
    state: State, correction: Float[Array, " M"], penalty: Penalty, has_bands: bool
) -> tuple[Parameters, State]:
    """The step that minimises the model."""
    gradient, jacobian = state.accepted.slopes[0], state.accepted.slopes[1:]
    values = state.accepted.point.values + correction
    damped = state.curvature + jnp.diag(state.damping * state.metric)
    step = _minimise_model(gradient, damped, values, jacobian, penalty, has_bands)
    longest = abs(step).max()
    # An indefinite model gives NaN, and counts as a shortened step: that raises the damping.
    is_full_step = longest <= _LONGEST_STEP
    multipliers = jnp.where(longest < jnp.inf, penalty.slopes(values + jacobian @ step), penalty.multipliers)
    step = jnp.where(longest < jnp.inf, step * jnp.minimum(1.0, _LONGEST_STEP / longest), 0.0)
    modelled = step @ (gradient + state.curvature @ step / 2) + penalty.value(values + jacobian @ step)
    expected_gain = penalty.value(state.accepted.point.values) - modelled
    return step, state._replace(
        multipliers=multipliers, expected_gain=expected_gain, is_full_step=is_full_step
    )


def _minimise_model(
    gradient: Parameters,
    hessian: Float[Array, "N N"],
    values: Float[Array, " M"],
    jacobian: Float[Array, "M N"],
    penalty: Penalty,
    has_bands: bool,
) -> Parameters:
    """Newton's method on a convex piecewise quadratic, whose pieces are the sets of active rows."""

    def is_active(values: Array) -> Array:
        return (penalty.slopes(values) != 0) | (penalty.lower == penalty.upper)

    def newton(gradient: Parameters, values: Array) -> Parameters:
        matrix = hessian + _gram(jacobian, penalty.weight * is_active(values))
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return -jax.scipy.linalg.cho_solve((factor, True), gradient + penalty.slopes(values) @ jacobian)

    if not has_bands:
        return newton(gradient, values)
    lengths = 0.5 ** np.arange(10)

    def improve(carry: tuple[Parameters, Array, Array]) -> tuple[Parameters, Array, Array]:
        step, _, count = carry
        slope, reached = gradient + hessian @ step, values + jacobian @ step
        direction = newton(slope, reached)
        moved = jacobian @ direction
        is_exact = (is_active(reached + moved) == is_active(reached)).all()
        models = lengths * (slope @ direction) + lengths**2 / 2 * (direction @ hessian @ direction)
        best = jnp.argmin(models + penalty.value(reached + lengths[:, None] * moved))
        return step + jnp.where(is_exact, 1.0, 0.5**best) * direction, is_exact, count + 1

    start = jnp.zeros_like(gradient), jnp.array(False), jnp.array(0)
    return loops.while_loop(lambda c: ~c[1] & (c[2] < _MOST_ACTIVE_SET_CHANGES), improve, start)[0]


def _gram(jacobian: Float[Array, "M N"], weights: Float[Array, " M"]) -> Float[Array, "N N"]:
    """Jᵀ diag(weights) J. A few outer products fuse with their neighbours; a matrix product does not."""
    if len(weights) > _MOST_UNROLLED_ROWS:
        return (jacobian.T * weights) @ jacobian
    return sum(
        (weight * row[:, None] * row for weight, row in zip(weights, jacobian, strict=True)), jnp.zeros(())
    )
