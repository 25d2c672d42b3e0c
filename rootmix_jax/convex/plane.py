"""The least vᵀTv over a lattice's weights v ≥ 0, with limits on some tables and a likelihood of others.

It is convex in the density. Newton steps with a barrier on v minimise an augmented Lagrangian. The matrices
are dense, since a band in two dimensions would be a third as wide as they are.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import either, set_at, stop_gradient, uses_numpy, xp
from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.mixtures import lattice
from rootmix_jax.kernels.per_device import per_device
from rootmix_jax.kernels.promotion import standard_promotion

MOST_STEPS = 200
"""A feasible problem takes 15 to 70."""
_BARRIERS = 1e-2, 2e-5
"""The first and the last: about what the barriers of all weights add to the objective."""
_PENALTIES = 30.0, 10.0
"""The first, and the factor by which it rises if an update of the multipliers has gained too little."""
_SNAPSHOTS = 48


class Limits(NamedTuple):
    """lower ≤ Σ table W ≤ upper."""

    tables: Float[Array, "M A A"]
    lower: Float[Array, " M"]
    upper: Float[Array, " M"]
    tolerances: Float[Array, " M"]


class Likelihood(NamedTuple):
    """Adds weight · (mass − share · log mass) for each table, which is least where the two are equal."""

    tables: Float[Array, "K A A"]
    shares: Float[Array, " K"]
    weights: Float[Array, " K"]


class Minimum(NamedTuple):
    """The state of the iteration. Once that has ended, the weights are differentiable."""

    weights: Float[Array, " N"]
    multipliers: Float[Array, " M+1"]
    """The last is that of the total mass."""
    duals: Float[Array, " N"]
    barrier: Float[Array, ""]
    penalty: Float[Array, ""]
    miss: Float[Array, ""]
    """In tolerances, at the last update of the multipliers."""
    steps: Int[Array, ""]
    is_converged: Bool[Array, ""]
    history: Float[Array, "H 3"]


def _square(v: Array) -> lattice.Weights:
    return v.reshape(round(len(v) ** 0.5), -1)


def _solved_on_numpy(matrix: Any, rhs: Any) -> Any:
    try:
        return scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(matrix, check_finite=False), rhs, check_finite=False
        )
    except np.linalg.LinAlgError:
        return np.nan * rhs


_solved = either(
    lambda matrix, rhs: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs), _solved_on_numpy
)
"""NaN unless the matrix is positive definite."""


class _Programme(NamedTuple):
    objective: Float[Array, "N N"]
    tables: Float[Array, "M+K A A"]
    limits: Limits
    likelihood: Likelihood

    def values(self, v: Array) -> list[Array]:
        """Of the limited tables, and of the others."""
        limited, masses = xp.split(
            xp.tensordot(self.tables, lattice.merged(_square(v)), 2), [len(self.limits.lower)]
        )
        return [limited, masses + epsilon() ** 0.5 / 100]

    def terms(self, v: Array, state: Minimum) -> tuple[Array, Array, Array]:
        """What the tables add to the merit, and its first two derivatives in their values."""
        (values, masses), (_, shares, weights) = self.values(v), self.likelihood
        shifted, (_, lower, upper, _) = values + state.multipliers / state.penalty, self.limits
        excess = shifted - xp.clip(shifted, lower, upper)
        # Relative to its least value, the likelihood keeps its digits.
        logs = shares * xp.log(masses / xp.where(shares > 0, shares, 1.0))
        total = state.penalty / 2 * excess @ excess + weights @ (masses - shares - logs)
        slopes = xp.concatenate([state.penalty * excess, weights * (1 - shares / masses)])
        is_active = (excess != 0) | (lower == upper)
        return total, slopes, xp.concatenate([state.penalty * is_active, weights * shares / masses**2])

    def merit(self, v: Array, state: Minimum) -> Array:
        return v @ self.objective @ v + self.terms(v, state)[0] - state.barrier * xp.log(v).mean()

    def newton(
        self, v: Array, slopes: Array, curvatures: Array, diagonal: Array, rhs_of: Any
    ) -> tuple[Array, Array]:
        """The right-hand side, which is a function of the gradient, and its solution.

        Where the Hessian is not positive definite, the negative part of the potential is left out.
        """
        halves, potential = (
            lattice.half_gradients(self.tables, _square(v)),
            xp.tensordot(slopes, self.tables, 1),
        )
        scaled, rhs = (
            halves * xp.sqrt(4 * curvatures)[:, None],
            rhs_of(2 * (self.objective @ v + slopes @ halves)),
        )
        known = 2 * self.objective + scaled.T @ scaled
        # A chequered V hardly changes the density, so rounding would decide its step.
        damping = epsilon() ** 0.9 * 10 * abs(known.diagonal())

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number = state[0]
            own = lattice.form_of(xp.where(number > 0, xp.maximum(potential, 0.0), potential))
            shift = diagonal + damping * 100.0 ** xp.maximum(number - 1, 0).astype(v.dtype)
            return number + 1, _solved(known + 2 * own + xp.diag(shift), rhs)

        def has_failed(state: tuple[Array, Array]) -> Array:
            return xp.isnan(state[1]).any() & (state[0] < 9)

        return rhs, loops.while_loop(has_failed, attempt, (xp.int32(0), np.nan * v))[1]


def minimise(
    objective: Array,
    limits: Limits | None,
    likelihood: Likelihood | None,
    start: lattice.Weights,
    most_steps: Any,
) -> Minimum:
    """From positive weights. The total mass is held at one."""
    none, one = xp.zeros((0, 2 * len(start) - 1, 2 * len(start) - 1)), xp.ones(1)
    total = Limits(xp.ones((1, *none.shape[1:])), one, one, 30 * epsilon() ** 0.75 * one + 3e-8)
    limits = total if limits is None else Limits(*map(xp.concatenate, zip(limits, total, strict=True)))
    likelihood = likelihood or Likelihood(none, one[:0], one[:0])
    programme = _Programme(objective, xp.concatenate([limits.tables, likelihood.tables]), limits, likelihood)
    fixed, v = stop_gradient((programme, start.ravel()))
    barrier, penalty, miss = xp.asarray([_BARRIERS[0], _PENALTIES[0], np.inf], float)
    state = Minimum(
        v,
        xp.zeros(len(limits.lower)),
        _BARRIERS[0] / len(v) / v,
        barrier,
        penalty,
        miss,
        xp.int32(0),
        xp.array(False),
        xp.zeros((_SNAPSHOTS, 3)),
    )

    def goes_on(state: Minimum) -> Array:
        is_hopeless = state.penalty > 1 / epsilon() ** 0.8
        return ~state.is_converged & (state.steps < xp.minimum(most_steps, MOST_STEPS)) & ~is_hopeless

    last = loops.while_loop(goes_on, lambda state: _step(fixed, state), state)
    return last if uses_numpy() else last._replace(weights=_differentiable(programme, last))


def _step(programme: _Programme, state: Minimum) -> Minimum:
    v, centring = state.weights, state.barrier / len(state.weights)
    _, slopes, curvatures = programme.terms(v, state)
    downhill, move = programme.newton(
        v, slopes, curvatures, state.duals / v, lambda gradient: centring / v - gradient
    )
    has_failed = xp.isnan(move).any()
    move = xp.where(has_failed, 0.0, move)
    merit, decrement = programme.merit(v, state), downhill @ move
    noise = (
        30 * epsilon() * (1 + abs(merit) + programme.likelihood.weights @ programme.likelihood.shares / 30)
    )

    def moved(length: Array) -> Array:
        return xp.maximum(v + length * move, v / 20)

    def is_too_long(length: Array) -> Array:
        return ~(programme.merit(moved(length), state) <= merit + noise) & (length > 1e-4)

    length = loops.while_loop(is_too_long, lambda length: length / 2, xp.ones(()))
    new = moved(length)
    duals = xp.clip(centring / v - state.duals * (new - v) / v, centring / new / 100, 100 * centring / new)

    values, (_, lower, upper, tolerances) = programme.values(new)[0], programme.limits
    multipliers = programme.terms(new, state)[1][: len(values)]
    miss = (abs(multipliers - state.multipliers) / state.penalty / tolerances).max()
    # Near enough to the minimum for this barrier, the multipliers and the barrier move on.
    is_centred = decrement < 3 * state.barrier + noise
    is_slow = is_centred & (miss > xp.maximum(state.miss / 4, 1.0))
    snapshot = xp.stack(
        [
            state.steps.astype(v.dtype) + 1,
            new @ programme.objective @ new,
            abs(values - xp.clip(values, lower, upper)).max(),
        ]
    )
    return Minimum(
        new,
        xp.where(is_centred, multipliers, state.multipliers),
        duals,
        xp.where(is_centred, xp.maximum(state.barrier / 5, _BARRIERS[1]), state.barrier),
        xp.where(has_failed, np.inf, xp.where(is_slow, _PENALTIES[1], 1.0) * state.penalty),
        xp.where(is_centred, miss, state.miss),
        state.steps + 1,
        (state.barrier <= _BARRIERS[1])
        & (decrement < _BARRIERS[1] / 1000 + noise)
        & (miss < 1)
        & ~has_failed,
        set_at(state.history, xp.minimum(state.steps, _SNAPSHOTS - 1), snapshot),
    )


def _differentiable(programme: _Programme, last: Minimum) -> Array:
    """By the implicit function theorem, in which a stiff penalty stands for each active limit."""
    v, fixed, count = last.weights, stop_gradient(programme), len(last.multipliers)
    stiff = last._replace(penalty=xp.maximum(last.penalty, 1 / epsilon() ** 0.45))
    (_, lower, upper, _), (_, slopes, curvatures) = programme.limits, programme.terms(v, stiff)
    is_active = (last.multipliers != 0) | (lower == upper)
    excess = programme.values(v)[0] - xp.where(is_active, xp.where(last.multipliers > 0, upper, lower), 0.0)
    stiffness = stiff.penalty * is_active
    slopes = xp.concatenate([last.multipliers + stiffness * (excess - stop_gradient(excess)), slopes[count:]])
    potential = lattice.form_of(xp.tensordot(slopes, programme.tables, 1))
    gradient = 2 * (programme.objective + potential) @ v
    held = stop_gradient(
        (slopes, xp.concatenate([stiffness, curvatures[count:]]), last.barrier / len(v) / v**2)
    )
    return per_device(_moving, v, gradient, jax.tree_util.Partial(_response, fixed, v, held))


def _response(fixed: _Programme, v: Array, held: Any, change: Array) -> Array:
    def solve(_: Any, rhs: Array) -> Array:
        return fixed.newton(v, held[0], held[1], held[2], lambda _: rhs)[1]

    # The product is only needed for a derivative in the matrix, which is constant here.
    return jax.lax.custom_linear_solve(lambda x: x, -change, standard_promotion(solve), symmetric=True)


@jax.custom_jvp
def _moving(v: Array, gradient: Array, response: Any) -> Array:
    """v, which changes by the `response` to a change in the gradient."""
    return v


_moving.defjvp(lambda primals, tangents: (primals[0], primals[2](tangents[1])))
