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
        fisher, forms = (
            banded.full_band(jnp.where(is_kept[: band.shape[-2]], band, 0.0)) for band in (fisher, forms)
        )
        shares = abs(banded.matvec(forms, guess) * guess)
        # A uniform density has no information, and its barriers still need a size.
        information = guess @ banded.matvec(fisher, guess) / shares[0].sum() + 0.5
        barriers = energies * (information / energies.sum())
        nearby = jax.lax.stop_gradient(shares @ barriers / (shares.sum(1) + _NOTHING) + _NOTHING**0.5)
        return Programme(fisher, forms, lower, upper, is_free, barriers, _BAND_BARRIER * nearby)

    @property
    def is_equality(self) -> Bool[Array, " M"]:
        return self.lower == self.upper

    @property
    def has_limits(self) -> Bool[Array, "2 M"]:
        """Where a band has a lower limit, and an upper one."""
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & ~self.is_equality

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
    """An optimiser for the weights. `update` takes the `programme`, and the `jacobian` Gₖ v of its forms."""

    def init(params: Any) -> State:
        one, both = jnp.ones((), params.dtype), jnp.zeros((2, constraints))
        return State(both[0], both, _FIRST_BARRIER * one, one, jnp.int32(0), jnp.int32(0))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Weights, State]:
        del updates  # The forms hold the gradient, for whichever multipliers.
        programme, jacobian = extra["programme"], extra["jacobian"]
        state = select(state.steps == 0, _centred(programme, state, params, jacobian), state)
        return _step(programme, state, params, jacobian)

    return optax.GradientTransformationExtraArgs(init, update)


def _centred(programme: Programme, state: State, weights: Weights, jacobian: Float[Array, "M N"]) -> State:
    """Well inside every limit, with multipliers that match."""
    values, width = jacobian @ weights, programme.upper - programme.lower
    least = jnp.minimum(width / 4, _FIRST_MARGIN * (abs(jacobian) @ weights + 1))
    margins = jnp.clip(jnp.stack([values - programme.lower, programme.upper - values]), least, width - least)
    margins = jnp.where(programme.has_limits, margins, 1.0)
    pushes = programme.has_limits * state.barrier * programme.band_barriers / margins
    return state._replace(multipliers=pushes[1] - pushes[0], margins=margins)


def _step(programme: Programme, state: State, weights: Weights, jacobian: Array) -> tuple[Weights, State]:
    multipliers, margins, barrier, *_ = state
    has_limits, v = programme.has_limits, jnp.where(programme.is_free, weights, 1.0)
    is_band, outwards = has_limits.any(0), np.array([[-1], [1]], v.dtype)
    is_used = is_band | programme.is_equality
    hessian = programme.hessian(multipliers)
    gradient, centring = banded.matvec(hessian, weights), barrier * programme.weight_barriers / v

    # A band is an equality whose aim gives way, the more so the farther it is from its limits.
    pushes = has_limits * barrier * programme.band_barriers / margins
    pressures = has_limits * jnp.maximum(outwards * multipliers + pushes[::-1], pushes)
    compliances = jnp.where(is_band, 1 / jnp.where(is_band, (pressures / margins).sum(0), 1.0), ~is_used)
    is_lower = has_limits[0] & (~has_limits[1] | (margins[0] < margins[1]))
    aims = jnp.where(is_lower, programme.lower + margins[0], programme.upper - is_band * margins[1])
    imbalance = jnp.where(is_band, multipliers + pushes[0] - pushes[1], 0.0)
    shortfalls = jnp.where(is_used, aims - jacobian @ weights + compliances * imbalance, 0.0)

    diagonal = convexifying_diagonal(programme, hessian, weights, centring, state.caution)
    sides = programme.is_free * (centring - gradient), shortfalls / 2
    d_weights, d_multipliers = solve_kkt(
        programme, hessian, diagonal, is_used[:, None] * jacobian, compliances / 2, sides
    )
    ratios = d_weights / v
    margin_ratios = has_limits * -outwards * compliances * (d_multipliers + imbalance) / margins

    # Constraints are linear in the density v², so growth is taken there.
    growth = jnp.maximum(2 * ratios / (1 + jnp.sqrt(1 + 2 * jnp.maximum(ratios, 0.0))), -_MOST_WEIGHT_FALL)
    margins *= 1 + jnp.maximum(margin_ratios, -_MOST_MARGIN_FALL)
    width = jnp.where(has_limits.all(0), programme.upper - programme.lower, 1.0)
    margins = jnp.where(has_limits.all(0) & (margins > margins[::-1]), width - margins[::-1], margins)
    falls = jnp.maximum(-ratios.min() / _MOST_WEIGHT_FALL, -margin_ratios.min() / _MOST_MARGIN_FALL)
    wildness = jnp.maximum(1.0, jnp.maximum(falls, ratios.max() / _TAME_GROWTH))
    moved = State(
        multipliers + d_multipliers,
        margins,
        jnp.maximum(barrier * (_BARRIER_FALL + _BARRIER_HOLD * (1 - 1 / wildness)), FINAL_BARRIER),
        jnp.where(barrier > FINAL_BARRIER, 1.0, jnp.maximum(abs(ratios).max(), abs(margin_ratios).max())),
        jnp.minimum(state.caution, 1),
        state.steps + 1,
    )
    is_sound = jnp.isfinite(ratios.sum() + d_multipliers.sum())
    failed = state._replace(caution=state.caution + 1, steps=state.steps + 1)
    return jnp.where(is_sound, weights * growth, 0.0), select(is_sound, moved, failed)


def convexifying_diagonal(
    programme: Programme, hessian: Array, weights: Weights, centring: Weights, caution: Array | int
) -> Weights:
    """What to add to the Hessian H for a convex model. At the answer it is the barriers' own curvature.

    H + diag(|H v| / v) maps v to a positive vector, which makes it positive definite unless neighbours have
    positive couplings. More `caution` outweighs more of those, at the price of a poorer model.
    """
    middle, v = len(hessian) // 2, jnp.where(programme.is_free, weights, 1.0)
    gradient = banded.matvec(hessian, weights)
    pressures = jnp.maximum(gradient, centring)
    # Couplings matter beside a weight that is held at zero, as at the foot of a far sliver.
    held = pressures / (pressures + programme.fisher[middle] * v + _NOTHING)
    couplings = jnp.where(np.arange(len(hessian))[:, None] == middle, 0.0, jnp.maximum(hessian, 0.0))
    own, others = jnp.where(caution > 0, 1.0, (1 - held) ** 6), jnp.where(caution > 1, 1.0, held)
    return (
        pressures + jnp.maximum(-gradient, 0.0) + 2 * own * banded.matvec(couplings, others * weights)
    ) / v


def solve_kkt(
    programme: Programme,
    hessian: Float[Array, "W N"],
    diagonal: Float[Array, " N"],
    jacobian: Float[Array, "M N"],
    compliances: Float[Array, " M"],
    sides: tuple[Weights, Multipliers],
) -> tuple[Weights, Multipliers]:
    """x and y for which (hessian + diagonal) x + Jᵀ y and J x − compliances y are about the `sides`."""
    middle = len(hessian) // 2
    # The answer is a null vector of the Hessian, so rounding alone could leave that indefinite.
    diagonal = jnp.where(programme.is_free, diagonal + 8 * epsilon() * programme.fisher[middle], 1.0)
    matrix = hessian + jnp.where(np.arange(len(hessian))[:, None] == middle, diagonal, 0.0)
    factor = banded.cholesky(matrix)
    solved = factor.solve(jnp.concatenate([sides[0][None], jacobian]).T)
    force, whitened = solved[:, 0], solved[:, 1:]
    # The inverse of the augmented Lagrangian's penalty weight: enough for redundant constraints, no more.
    softness = epsilon() ** 0.75 * (jacobian**2 / matrix[middle]).sum(1) + _NOTHING
    # QR keeps the digits that forming the Schur complement would lose, as between neighbouring percentiles.
    triangle = jnp.linalg.qr(jnp.concatenate([whitened, jnp.diag(jnp.sqrt(compliances + softness))]), "r")
    y = jax.scipy.linalg.cho_solve((triangle, False), force @ whitened - sides[1])
    return factor.solve_transposed(force - whitened @ y), y
