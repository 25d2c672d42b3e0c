"""The least Fisher information on one grid: multipliers from Newton's method, and the bound that they prove.

With lumped masses every constraint is diagonal in the root's heights and no coupling is positive, so the
discrete problem is convex in the density and its dual has no gap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import eigvalsh_tridiagonal

from rootmix_jax.optimise.interior_newton import Programme, State, interior_newton
from rootmix_jax.solver.compilation import QuicklyCompiled

_NODES = (320, *(1280 * 2**k for k in range(16)))
_CONSTRAINTS = (8, 32, *range(128, 8192, 128))
"""Arrays are padded to these sizes, so that few shapes are compiled."""
_BANDS = 8
"""Each band's barrier adds to the gap, so any more share the barriers of this many."""
_MOST_STEPS, _MOST_WARM_STEPS = 300, 30
_CONVERGED = 1e-3
"""The relative size of a last step. It leaves an error of about its square."""
_MET = 1e-5
"""The miss, over a constraint's size, up to which the heights count as a solution."""
_CLOSED = 2e-5
"""The relative gap between I and its bound at which a warm start has done as well as a cold one would."""


class Discrete(NamedTuple):
    """Minimise vᵀ fisher v with lower ≤ Σᵢ massesᵢ vᵢ² meansᵢₖ ≤ upper, and a total mass of one."""

    fisher: Float[np.ndarray, "2 N"]
    """The diagonal, and the one above it."""
    masses: Float[np.ndarray, " N"]
    means: Float[np.ndarray, "N M"]
    limits: Float[np.ndarray, "2 M"]
    guess: Float[np.ndarray, " N"]


class Certificate(NamedTuple):
    """A bound on the discrete minimum."""

    value: float
    """Infinite if no heights were found to meet the constraints."""
    error: float
    """The gap to the Fisher information of `heights`, and what rounding may have added."""
    heights: Float[np.ndarray, " N"]
    state: State


def certify(problem: Discrete, start: tuple[np.ndarray, State] | None = None) -> Certificate:
    """Solve the problem, from the heights and the state of another grid if that works."""
    if start is not None:
        warm = _judged(problem, *_descend(problem, *start, _MOST_WARM_STEPS))
        if warm.error < _CLOSED * max(warm.value, 1.0) < np.inf:
            return warm
    return _judged(problem, *_descend(problem, problem.guess, None, _MOST_STEPS))


def _judged(problem: Discrete, heights: np.ndarray, state: State) -> Certificate:
    """E₀(λ) − λ·c bounds the minimum for any λ, so nothing here relies on Newton's having converged."""
    (diagonal, couplings), masses, means, (lower, upper), _ = problem
    multipliers = state.multipliers[1 : 1 + len(lower)]
    pressed = np.where(multipliers > 0, upper, lower)
    multipliers, pressed = (np.where(np.isfinite(pressed), x, 0.0) for x in (multipliers, pressed))
    heights = heights / np.sqrt(masses @ heights**2)
    shares = masses * heights**2
    values, sizes = shares @ means, shares @ abs(means)
    if not (abs(values - np.clip(values, lower, upper)) <= _MET * sizes).all() or np.isnan(shares).any():
        return Certificate(np.inf, np.inf, np.nan_to_num(heights), state)
    information = diagonal @ heights**2 + 2 * couplings[:-1] @ (heights[:-1] * heights[1:])
    value = eigvalsh_tridiagonal(
        diagonal / masses + (means - pressed) @ multipliers,
        couplings[:-1] / np.sqrt(masses[:-1] * masses[1:]),
        "i",
        (0, 0),
        tol=1e-10,
    )[0]
    rounding = 1e-10 + np.finfo(float).eps * (diagonal @ heights**2 + sizes @ abs(multipliers))
    return Certificate(float(value), float(abs(information - value) + rounding), heights, state)


def _descend(problem: Discrete, heights: np.ndarray, state: State | None, steps: int) -> tuple[Any, State]:
    nodes, count = problem.means.shape
    more_nodes = next((size - nodes for size in _NODES if size >= nodes), 0)
    more_constraints = next((size - count - 1 for size in _CONSTRAINTS if size > count), 0)
    # Newton's method wants limits of about one.
    sizes = np.where(np.isfinite(problem.limits), abs(problem.limits), 0.0).max(0)
    sizes = np.where(problem.means.min(0, initial=0.0) < 0, np.maximum(sizes, 1.0), sizes)
    sizes = np.pad(np.where(sizes > 0, sizes, 1.0), (1, more_constraints), constant_values=1.0)
    forms = problem.masses * np.vstack([np.ones(nodes), problem.means.T])
    idle = np.tile([[-np.inf], [np.inf]], more_constraints)
    heights, reached = _compiled_newton(
        np.pad(problem.fisher, ((0, 0), (0, more_nodes))),
        np.pad(forms, ((0, more_constraints), (0, more_nodes))) / sizes[:, None],
        np.hstack([np.ones((2, 1)), problem.limits, idle]) / sizes,
        np.pad(np.stack([problem.guess, heights]), ((0, 0), (0, more_nodes))),
        jax.device_get(interior_newton(len(sizes)).init(heights))
        if state is None
        else state._replace(multipliers=state.multipliers * sizes),
        steps,
    )
    reached = jax.device_get(reached)
    return np.asarray(heights)[:nodes], reached._replace(multipliers=reached.multipliers / sizes)


def _newton(
    fisher: Array, forms: Array, limits: Array, starts: Float[Array, "2 N"], state: State, steps: Array
) -> tuple[Array, State]:
    guess, heights = starts
    programme = Programme.of(fisher, forms[:, None], limits[0], limits[1], guess)
    share = _BANDS / jnp.maximum(programme.has_limits.sum(), _BANDS)
    programme = programme._replace(band_barriers=share * programme.band_barriers)
    update: Any = interior_newton(len(forms)).update
    last = state.steps + steps

    def step(carry: tuple[Array, State]) -> tuple[Array, State]:
        heights, state = carry
        heights *= jax.lax.rsqrt(forms[0] @ heights**2)
        change, state = update(None, state, heights, programme=programme, jacobian=forms * heights)
        return heights + change, state

    def goes_on(carry: tuple[Array, State]) -> Array:
        return (carry[1].change > _CONVERGED) & (carry[1].steps < last)

    return jax.lax.while_loop(goes_on, step, (heights, state._replace(change=jnp.ones(()))))


_compiled_newton = QuicklyCompiled(_newton, ())
