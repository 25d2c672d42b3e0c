"""Newton's method for the non-negative weights v of a local basis, as an Optax transformation.

It minimises vᵀTv subject to lowerₖ ≤ vᵀGₖv ≤ upperₖ, where G₀ is the total mass. Fisher information is convex
in the density, so there is one minimum. Each step is a primal-dual one on the augmented Lagrangian with
logarithmic barriers, and costs one banded factorisation and one small dense one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.inputs import epsilon
from rootmix_jax.kernels import banded
from rootmix_jax.optimise.increments import Increments
from rootmix_jax.optimise.lagrangian import select

Weights = Float[Array, " N"]
Multipliers = Float[Array, " M"]

FINAL_BARRIER = 1e-6
"""About the share by which the barriers raise I. They stay, so that the answer is a smooth function of the
problem, far into the tails."""
_FIRST_BARRIER, _BARRIER_FALL, _BARRIER_HOLD = 0.1, 0.1, 0.8
"""The barriers fall tenfold after a step that Newton's model held for, and hardly at all after a wild one."""
_MOST_WEIGHT_FALL, _MOST_MARGIN_FALL, _TAME_GROWTH = 0.9, 0.99, 2.0
"""Relative changes. Each variable is limited alone: one step length for all would take twice the steps."""
_FIRST_MARGIN = 0.1
"""Of its own size: how far inside a limit a value is first aimed."""
_BAND_BARRIER = 10.0
"""A band's barrier over that of one of its weights, of which it covers about this many."""
_NOTHING = 1e-30
"""Added under a division, for forms that are zero, as is the mass beyond an infinite point."""


class Programme(NamedTuple):
    """The quadratic forms, as full bands. Pinned weights have been taken out of all."""

    fisher: Float[Array, "W N"]
    forms: Float[Array, "M _ N"]
    upper_bands: tuple[Float[Array, "B N"], Float[Array, "M _ N"]]
    """The same two. Derivatives go through these, since products with full bands are slow in reverse."""
    lower: Float[Array, " M"]
    upper: Float[Array, " M"]
    is_free: Bool[Array, " N"]
    weight_barriers: Float[Array, " N"]
    band_barriers: Float[Array, " M"]
    """The size of each barrier: about the Fisher information nearby, so that all parts converge together."""

    @staticmethod
    def of(
        fisher: Float[Array, "B N"],
        forms: Float[Array, "M _ N"],
        lower: Float[Array, " M"],
        upper: Float[Array, " M"],
        guess: Weights,
    ) -> "Programme":
        """From upper bands, the first form being the overlaps. `guess` is positive, or zero where pinned."""
        is_free = guess > 0
        is_kept = is_free & (banded.neighbours(is_free, len(fisher)) > 0)
        energies = guess**2 * fisher[0]
        bands = jnp.where(is_kept, fisher, 0.0), jnp.where(is_kept[: forms.shape[1]], forms, 0.0)
        fisher, forms = map(banded.full_band, bands)
        shares = abs(banded.matvec(forms, guess) * guess)
        # A uniform density has no information, and its barriers still need a size.
        information = banded.values_of(bands[0], guess) / banded.values_of(bands[1][0], guess) + 0.5
        barriers = energies * (information / energies.sum())
        nearby = jax.lax.stop_gradient(shares @ barriers / (shares.sum(1) + _NOTHING) + _NOTHING**0.5)
        return Programme(fisher, forms, bands, lower, upper, is_free, barriers, _BAND_BARRIER * nearby)

    @property
    def is_equality(self) -> Bool[Array, " M"]:
        return self.lower == self.upper

    @property
    def has_limits(self) -> Bool[Array, "2 M"]:
        """Where a band has a lower limit, and an upper one."""
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & ~self.is_equality

    @property
    def stiffness(self) -> Float[Array, " N"]:
        """The diagonal of T."""
        return self.fisher[len(self.fisher) // 2]

    def values(self, weights: Weights) -> tuple[Float[Array, ""], Multipliers]:
        """vᵀTv, and each vᵀGₖv."""
        return banded.values_of(self.upper_bands[0], weights), banded.values_of(self.upper_bands[1], weights)

    def hessian(self, multipliers: Multipliers) -> Float[Array, "W N"]:
        """Half of the Lagrangian's, T + Σ λₖ Gₖ."""
        extra = (len(self.fisher) - self.forms.shape[1]) // 2
        return self.fisher + jnp.pad(jnp.tensordot(multipliers, self.forms, 1), ((extra, extra), (0, 0)))


class State(NamedTuple):
    """The dual variables, and how the last step went."""

    multipliers: Multipliers
    margins: Float[Array, "2 M"]
    """The distances to each band's two limits, kept apart so that a small one keeps its digits."""
    barrier: Float[Array, ""]
    change: Float[Array, ""]
    """The greatest relative change that the last step asked for, or 1 if the barrier was not yet final."""
    caution: Int[Array, ""]
    """1 once any model has not been convex, and 2 for a step after even the cautious one was not."""
    steps: Int[Array, ""]

    def active_multipliers(self, programme: Programme, values: Multipliers) -> Multipliers:
        """Without the trace of a multiplier that the barrier leaves on a slack band."""
        margins = jnp.where(programme.has_limits, self.margins, jnp.inf).min(0)
        presses = abs(self.multipliers) * (values**2 + 1) > programme.band_barriers * margins
        return jnp.where(programme.is_equality | presses, self.multipliers, 0.0)


def interior_newton(constraints: int) -> optax.GradientTransformationExtraArgs:
    """An optimiser for the weights, or for their `increments`.

    `update` takes those if there are any, the `programme`, and the `jacobian` Gₖ v of its forms.
    """

    def init(params: Any) -> State:
        one, both = jnp.ones((), params.dtype), jnp.zeros((2, constraints))
        return State(both[0], both, _FIRST_BARRIER * one, one, jnp.int32(0), jnp.int32(0))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Weights, State]:
        del updates  # The forms hold the gradient, for whichever multipliers.
        programme, jacobian, increments = extra["programme"], extra["jacobian"], extra.get("increments")
        weights = weights_of(increments, params)
        state = select(state.steps == 0, _centred(programme, state, weights, jacobian), state)
        return _step(programme, increments, state, params, jacobian)

    return optax.GradientTransformationExtraArgs(init, update)


def weights_of(increments: Increments | None, unknowns: Weights) -> Weights:
    """The unknowns are the weights themselves, unless those must have one peak."""
    return unknowns if increments is None else increments.weights(unknowns)


def _centred(programme: Programme, state: State, weights: Weights, jacobian: Float[Array, "M N"]) -> State:
    """Well inside every limit, with multipliers that match."""
    values, width = jacobian @ weights, programme.upper - programme.lower
    least = jnp.minimum(width / 4, _FIRST_MARGIN * (abs(jacobian) @ weights + 1))
    margins = jnp.clip(jnp.stack([values - programme.lower, programme.upper - values]), least, width - least)
    margins = jnp.where(programme.has_limits, margins, 1.0)
    pushes = programme.has_limits * state.barrier * programme.band_barriers / margins
    return state._replace(multipliers=pushes[1] - pushes[0], margins=margins)


def _step(
    programme: Programme, increments: Increments | None, state: State, unknowns: Weights, jacobian: Array
) -> tuple[Weights, State]:
    multipliers, margins, barrier, *_ = state
    has_limits, values = programme.has_limits, jacobian @ weights_of(increments, unknowns)
    is_band, outwards = has_limits.any(0), np.array([[-1], [1]], unknowns.dtype)
    is_used = is_band | programme.is_equality

    # A band is an equality whose aim gives way, the more so the farther it is from its limits.
    pushes = has_limits * barrier * programme.band_barriers / margins
    pressures = has_limits * jnp.maximum(outwards * multipliers + pushes[::-1], pushes)
    compliances = jnp.where(is_band, 1 / jnp.where(is_band, (pressures / margins).sum(0), 1.0), ~is_used)
    is_lower = has_limits[0] & (~has_limits[1] | (margins[0] < margins[1]))
    aims = jnp.where(is_lower, programme.lower + margins[0], programme.upper - is_band * margins[1])
    imbalance = jnp.where(is_band, multipliers + pushes[0] - pushes[1], 0.0)
    shortfalls = jnp.where(is_used, aims - values + compliances * imbalance, 0.0)

    model = Model.of(programme, increments, unknowns, state, is_used[:, None] * jacobian, compliances / 2)
    d_unknowns, d_multipliers = model.solve(None, shortfalls / 2)
    ratios = d_unknowns / jnp.where(programme.is_free, unknowns, 1.0)
    margin_ratios = has_limits * -outwards * compliances * (d_multipliers + imbalance) / margins

    # Constraints are linear in the density v², so growth is taken there.
    growth = jnp.maximum(2 * ratios / (1 + jnp.sqrt(1 + 2 * jnp.maximum(ratios, 0.0))), -_MOST_WEIGHT_FALL)
    margins *= 1 + jnp.maximum(margin_ratios, -_MOST_MARGIN_FALL)
    width = jnp.where(has_limits.all(0), programme.upper - programme.lower, 1.0)
    margins = jnp.where(has_limits.all(0) & (margins > margins[::-1]), width - margins[::-1], margins)
    falls = jnp.maximum(-ratios.min() / _MOST_WEIGHT_FALL, -margin_ratios.min() / _MOST_MARGIN_FALL)
    wildness = jnp.maximum(1.0, jnp.maximum(falls, ratios.max() / _TAME_GROWTH))
    # A margin within rounding of its limit jitters for ever, and no longer moves the answer.
    margin_change = abs(margin_ratios) * state.margins / (state.margins + 100 * epsilon())
    moved = State(
        multipliers + d_multipliers,
        margins,
        jnp.maximum(barrier * (_BARRIER_FALL + _BARRIER_HOLD * (1 - 1 / wildness)), FINAL_BARRIER),
        jnp.where(barrier > FINAL_BARRIER, 1.0, jnp.maximum(abs(ratios).max(), margin_change.max())),
        jnp.minimum(state.caution, 1),
        state.steps + 1,
    )
    is_sound = jnp.isfinite(ratios.sum() + d_multipliers.sum())
    failed = state._replace(caution=state.caution + 1, steps=state.steps + 1)
    return jnp.where(is_sound, unknowns * growth, 0.0), select(is_sound, moved, failed)


class Model(NamedTuple):
    """A convex model of the Lagrangian in the unknowns, factorised. At the answer it is exact."""

    factor: banded.Cholesky
    """Of the Hessian."""
    force: Weights
    """Half the downhill slope of the Lagrangian with its barriers, after that factor's inverse."""
    whitened: Float[Array, "N M"]
    """The constraints' slopes, likewise."""
    triangle: Float[Array, "M M"]
    """The factor of the Schur complement."""

    @staticmethod
    def of(
        programme: Programme,
        increments: Increments | None,
        unknowns: Weights,
        state: State,
        jacobian: Float[Array, "M N"],
        compliances: Multipliers,
    ) -> "Model":
        """The Hessian H + diag(|H v| / v) maps v to a positive vector, so only couplings can spoil it."""
        is_free, weights = programme.is_free, weights_of(increments, unknowns)
        u, v = jnp.where(is_free, unknowns, 1.0), jnp.where(is_free, weights, 1.0)
        hessian = programme.hessian(state.multipliers)
        gradient, centring = banded.matvec(hessian, weights), state.barrier * programme.weight_barriers / u
        is_middle, stiffness = np.arange(len(hessian))[:, None] == len(hessian) // 2, programme.stiffness
        pressures = jnp.maximum(gradient, centring if increments is None else 0.0)
        # Couplings matter beside a weight that is held at zero, as at the foot of a far sliver. More
        # caution outweighs more of them, at the price of a poorer model.
        held = pressures / (pressures + stiffness * v + _NOTHING)
        own = jnp.where(state.caution > 0, 1.0, (1 - held) ** 6)
        others = weights * jnp.where(state.caution > 1, 1.0, held)
        couplings = 2 * own * banded.matvec(jnp.where(is_middle, 0.0, jnp.maximum(hessian, 0.0)), others)
        # The answer is a null vector of the Hessian, and so is a far sliver. Rounding must not decide their
        # curvature, so they get a share of the largest term that cancels there.
        terms = state.multipliers[:, None] * programme.forms[:, programme.forms.shape[1] // 2]
        diagonal = couplings / v + 8 * epsilon() * stiffness + epsilon() ** 0.5 * abs(terms).max(0)
        if increments is None:
            diagonal = jnp.where(is_free, diagonal + (pressures + jnp.maximum(-gradient, 0.0)) / v, 1.0)
            matrix = hessian + jnp.where(is_middle, diagonal, 0.0)
            factor, diagonal = banded.cholesky(matrix), matrix[len(matrix) // 2]
        else:
            slopes = increments.slopes(unknowns, weights)
            inner = banded.dense(hessian + jnp.where(is_middle, diagonal - gradient / v, 0.0))
            gradient, jacobian = gradient @ slopes, jacobian @ slopes
            diagonal = (jnp.maximum(gradient, centring) + jnp.maximum(gradient, 0.0)) / u
            matrix = slopes.T @ inner @ slopes
            # The unknowns of a long tail all lift the same weights, so only their barriers tell them apart.
            diagonal += 8 * epsilon() * (stiffness @ slopes**2)
            matrix += jnp.diag(jnp.where(is_free, diagonal, 1.0))
            factor, diagonal = banded.dense_cholesky(matrix), matrix.diagonal()
        solved = factor.solve(jnp.concatenate([is_free * (centring - gradient)[None], jacobian]).T)
        force, whitened = solved[:, 0], solved[:, 1:]
        # The inverse of the augmented Lagrangian's penalty weight: enough for redundant constraints, no more.
        softness = epsilon() ** 0.75 * (jacobian**2 / (diagonal + stiffness)).sum(1) + _NOTHING
        # QR keeps the digits that forming the Schur complement would lose, as between close percentiles.
        triangle = jnp.linalg.qr(jnp.concatenate([whitened, jnp.diag(jnp.sqrt(compliances + softness))]), "r")
        return Model(factor, force, whitened, triangle)

    def solve(self, force: Weights | None, shortfalls: Multipliers) -> tuple[Weights, Multipliers]:
        """x and y with Hessian x + Jᵀ y = force (by default its own), J x − compliances y = shortfalls."""
        force = self.force if force is None else self.factor.solve(force[:, None])[:, 0]
        y = jax.scipy.linalg.cho_solve((self.triangle, False), force @ self.whitened - shortfalls)
        return self.factor.solve_transposed(force - self.whitened @ y), y
