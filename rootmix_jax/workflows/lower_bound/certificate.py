"""The least Fisher information on one mesh: multipliers from the convex core, and the bound that they prove.

With lumped masses every row is diagonal in the root's heights and no coupling is positive, so the discrete
problem is convex in the density and its dual has no gap.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import eigvalsh_tridiagonal

from rootmix_jax.convex.interior import minimise
from rootmix_jax.convex.programme import Chain, Programme, unlimited
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.families.family import Normal
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import is_within
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import linear_conditions
from rootmix_jax.specs.base import Spec
from rootmix_jax.statement import direct
from rootmix_jax.statement.conditions import Mesh, Points, Statement
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.units.details import RoughBins
from rootmix_jax.workflows.lower_bound.window import NoBoundError, Window, refusal

_NODES, _ROWS = [2560 * 4**k for k in range(4)], (4, 8, 32, *range(128, 8192, 128))
"""Arrays are padded to these sizes, so that few shapes are compiled."""
_MOST_STEPS = 300
"""Of the core. Stopping short saves time, and gives a looser bound or none."""
_MET = 1e-5
"""The miss, over a row's size, up to which the heights count as a solution."""


class Problem(NamedTuple):
    """Specifications on a window."""

    specs: Sequence[Spec]
    window: Window
    is_relative: bool
    """Whether the information is relative to N(0, 1)."""
    miss: float
    """How far the specifications may be missed, as in `solve`."""
    tol: float
    """Half of it is the mass or density that counts as none."""


class _LumpedHats(Hats):
    """Each form's row sums on its diagonal: the integrals under single hats."""

    def _products(self, t: Array) -> Array:
        return jnp.stack([1 - t, 0 * t, t])

    @property
    def cell_masses(self) -> Float[Array, "3 R"]:
        return jnp.pad(self.widths / 2, (0, 1)) * np.array([[1.0], [0.0], [1.0]])

    def sampled(self, measure: Callable[[TriangularMixture], Array]) -> Float[Array, "2 R M"]:
        """Any linear measure of a mixture. As (1 + hat)² − (1 − hat)² = 4 hat, two on each hat give it."""
        steps = jnp.stack([-jnp.pad(self.widths, (1, 0)), 0 * self.places, jnp.pad(self.widths, (0, 1))], 1)

        def under_hat(knots: Array) -> Array:
            roots = (TriangularRootMixture(knots, np.array([1.0, middle, 1.0])).tandem() for middle in (2, 0))
            above, below = (jnp.exp(log_mass) * measure(mixture) for mixture, _, log_mass in roots)
            return jnp.where(knots[2] > knots[0], (above - below) / 4, 0.0)

        return jnp.pad(jax.vmap(under_hat)(self.places[:, None] + steps)[None], ((0, 1), (0, 0), (0, 0)))


def certify(problem: Problem, nodes: Float[np.ndarray, " N"]) -> tuple[float, float]:
    """A bound on the discrete minimum, and its error. Infinite if no heights were found to meet the rows.

    E₀(λ) − λ·c bounds the minimum for any λ, so nothing here relies on the core's having converged.
    """
    window, padding = problem.window, next((size - len(nodes) for size in _NODES if size >= len(nodes)), 0)
    places = np.append(nodes, nodes[-1] + (1 + abs(nodes[-1])) * (100 + np.arange(padding)))
    is_pinned = np.pad(np.isin(nodes, window.zeros), (0, padding), constant_values=True)
    connected = is_within(window.intervals, places[1:] / 2 + places[:-1] / 2)
    fields: Any = places, places, connected, is_pinned, window.zeros, np.zeros(2), True
    basis, (centre, scale, _) = _LumpedHats(*fields), window.transform
    reference = Normal(-centre / scale, scale**-2) if problem.is_relative else None
    stated = _stated(problem.specs, basis, window.transform, window.bins, reference, problem.tol)
    programme = jax.device_get(stated)
    if not np.isfinite(programme.forms).all():
        x = centre + scale * places[np.argmin(np.isfinite(programme.forms).all((0, 1)))]
        raise NoBoundError(f"`specs`: a function is not finite at {x:.6g}; give a narrower `window`")
    idle = next(size for size in _ROWS if size >= len(programme.forms)) - len(programme.forms)
    programme = programme._replace(
        forms=np.pad(programme.forms, ((0, idle), (0, 0), (0, 0))),
        limits=np.hstack([programme.limits, np.tile(unlimited(), idle)]),
    )
    heights, multipliers = jax.device_get(_minimised(programme))
    return bound_from(programme, heights, multipliers, problem.miss)


@QuicklyCompiled
def _stated(
    specs: Sequence[Spec],
    basis: Hats,
    transform: Standardised,
    bins: RoughBins,
    reference: Normal | None,
    tol: Array,
) -> Programme:
    """Always with a chain, so that all problems share the compiled core."""
    conditions, size = linear_conditions(specs, transform), len(basis.places)
    for index, spec in enumerate(specs):
        if index not in conditions:
            raise refusal(index, spec)
    statement = Statement(tuple(conditions.values()), Points(jnp.zeros(0), jnp.zeros(0)))
    mesh = Mesh(basis, transform, basis.unit_guess(bins), tol)
    objective = basis.fisher_form() if reference is None else basis.relative_form(reference)
    programme, _ = direct.by_rung(statement, statement.placed(transform), mesh, objective)(jnp.int32(0))
    idle = Chain(jnp.zeros((3, size)), jnp.zeros(size, bool), jnp.tile(unlimited(), size))
    return programme._replace(chain=programme.chain or idle)


@QuicklyCompiled
def _minimised(programme: Programme) -> tuple[Array, Array]:
    return minimise(programme, programme.guess, _MOST_STEPS)[:2]


def bound_from(programme: Programme, heights: Any, multipliers: Any, miss: float) -> tuple[float, float]:
    """E₀(λ) − λ·c, less what misses of this relative size could gain, and its gap to `heights`."""
    chain: Any = programme.chain
    forms, masses, count = programme.forms[:, 0], programme.overlaps[0], len(programme.forms)
    # Each local row covers the cells since the last restart before it.
    segments, rows = np.cumsum(chain.restarts), np.flatnonzero(np.isfinite(chain.limits).any(0))
    starts = np.searchsorted(segments, np.append(0, segments)[rows])
    cells = chain.cells[0] * heights**2 + chain.cells[2] * np.append(heights[1:], 0.0) ** 2
    local = np.array([cells[start:row].sum() for start, row in zip(starts, rows, strict=True)])
    values, sizes = np.append(forms @ heights**2, local), np.append(abs(forms) @ heights**2, local)
    lower, upper = np.hstack([programme.limits, chain.limits[:, rows]])
    if not (abs(values - np.clip(values, lower, upper)) <= _MET * sizes).all():
        return np.inf, np.inf
    multipliers = np.append(multipliers[:count], multipliers[count:][rows])
    active_limits = np.where(multipliers > 0, upper, lower)
    multipliers, active_limits = (
        np.where(np.isfinite(active_limits), x, 0.0) for x in (multipliers, active_limits)
    )
    levels = np.zeros(len(masses))
    for start, row, multiplier in zip(starts, rows, multipliers[count:], strict=True):
        levels[start:row] += multiplier
    potential = (
        multipliers[:count] @ forms + levels * chain.cells[0] + np.append(0.0, (levels * chain.cells[2])[:-1])
    )
    couplings, kept = programme.objective[1], np.flatnonzero(programme.is_free)
    diagonal = potential + programme.objective[0] - couplings - np.append(0.0, couplings[:-1])
    off_diagonal = couplings[kept[:-1]] * (np.diff(kept) == 1) / np.sqrt(masses[kept[:-1]] * masses[kept[1:]])
    least = eigvalsh_tridiagonal(diagonal[kept] / masses[kept], off_diagonal, "i", (0, 0), tol=1e-10)[0]
    total, weight = masses @ heights**2, abs(multipliers) @ sizes
    value, information = (
        least - multipliers @ active_limits / total,
        (programme.objective[0] @ heights**2 - couplings[:-1] @ np.diff(heights) ** 2) / total,
    )
    rounding = 1e-10 + np.finfo(float).eps * (abs(diagonal) @ heights**2 + weight)
    return float(value - miss * weight), float(abs(information - value) + rounding)
