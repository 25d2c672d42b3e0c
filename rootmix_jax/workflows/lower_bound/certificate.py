"""The least Fisher information on one mesh: multipliers from the convex core, and the bound that they prove.

With lumped masses every row is diagonal in the root's heights and no coupling is positive, so the discrete
problem is convex in the density and its dual has no gap.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import eigvalsh_tridiagonal

from rootmix_jax.convex.interior import minimise
from rootmix_jax.convex.programme import Chain, Programme, unlimited
from rootmix_jax.families.basis import Band, BasisChart
from rootmix_jax.families.family import Normal
from rootmix_jax.families.triangular.hats import Hats
from rootmix_jax.families.triangular.knots import is_within
from rootmix_jax.kernels import hats
from rootmix_jax.optimise.convex_path import programme_of
from rootmix_jax.optimise.problem import Constraints
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.specs.base import Candidate
from rootmix_jax.units.details import Bins
from rootmix_jax.workflows.lower_bound.statement import NoBoundError, Statement

_NODES, _ROWS = [2560 * 4**k for k in range(4)], (4, 8, 32, *range(128, 8192, 128))
"""Arrays are padded to these sizes, so that few shapes are compiled."""
_MOST_STEPS = 300
"""Of the core. Stopping short saves time, and gives a looser bound or none."""
_MET = 1e-5
"""The miss, over a row's size, up to which the heights count as a solution."""


class _LumpedHats(Hats):
    """Each form's row sums on its diagonal: the integrals under single hats."""

    def pair_integrals(self) -> tuple[Band, Band]:
        return hats.per_knot(self._widths / 2) * np.array([[1.0], [0.0]]), super().pair_integrals()[1]

    def cell_masses(self) -> Float[Array, "3 R"]:
        return jnp.pad(self._widths / 2, (0, 1)) * np.array([[1.0], [0.0], [1.0]])

    def pair_measures(self, measure: Callable[[Candidate], Array]) -> Float[Array, "M 2 R"]:
        own = self._integrals(
            measure, self._corners[None], np.array([[1.0, 0.0]]), self.pair_integrals()[0][:1]
        )
        return jnp.pad(own, ((0, 0), (0, 1), (0, 0)))


def certify(statement: Statement, nodes: Float[np.ndarray, " N"]) -> tuple[float, float]:
    """A bound on the discrete minimum, and its error. Infinite if no heights were found to meet the rows.

    E₀(λ) − λ·c bounds the minimum for any λ, so nothing here relies on the core's having converged.
    """
    padding = next((size - len(nodes) for size in _NODES if size >= len(nodes)), 0)
    places = np.append(nodes, nodes[-1] + (1 + abs(nodes[-1])) * (100 + np.arange(padding)))
    is_pinned = np.pad(np.isin(nodes, statement.zeros), (0, padding), constant_values=True)
    connected = is_within(statement.intervals, places[1:] / 2 + places[:-1] / 2)
    fields: Any = places, places, connected, is_pinned, np.zeros(2)
    basis = _LumpedHats(*fields)
    programme = jax.device_get(_stated(basis, statement.constraints, statement.bins, statement.reference))
    if not np.isfinite(programme.forms).all():
        x = statement.centre + statement.scale * places[np.argmin(np.isfinite(programme.forms).all((0, 1)))]
        raise NoBoundError(f"`specs`: a function is not finite at {x:.6g}; give a narrower `window`")
    idle = next(size for size in _ROWS if size >= len(programme.forms)) - len(programme.forms)
    programme = programme._replace(
        forms=np.pad(programme.forms, ((0, idle), (0, 0), (0, 0))),
        limits=np.hstack([programme.limits, np.tile(unlimited(), idle)]),
    )
    heights, multipliers = jax.device_get(_minimised(programme))
    return bound_from(programme, heights, multipliers, statement.miss)


@QuicklyCompiled
def _stated(basis: Hats, constraints: Constraints, bins: Bins, reference: Normal | None) -> Programme:
    """Always with a chain, so that all problems share the compiled core."""
    size = len(basis.places)
    programme = programme_of(BasisChart(basis, bins, size), constraints, reference=reference)[0]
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
