"""The many descents of one fit, on the host or all in the same compiled program."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.families.family import Family
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.on_host import as_components
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.solve import solve
from rootmix_jax.specs.bands import Target
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.samples import exact_rows, log_likelihoods, points_and_widths
from rootmix_jax.specs.transformed import Moved
from rootmix_jax.workflows.fit.data import Table
from rootmix_jax.workflows.fit.plain_solution import limits_of, plain_solution
from rootmix_jax.workflows.fit.starts import StandardSamples, amplitudes_of
from rootmix_jax.workflows.fit.whitened_descent import descend, settle

_TRIAL_TOL = 1e-4
"""Enough to rank trials, whose costs count times the number of samples: so half of it for many samples."""
_MANY_SAMPLES = 5000
_TRIAL_STEPS = 600
"""A warm start that needs more is converging slowly along a flat direction, and its cost hardly changes."""
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 1e-6, 0.02
"""Of a whitened step, in nats a sample and in all: far below the price of a parameter."""
_TRIAL_MISS = 1e-2
"""A trial that ran out of steps still counts if it misses no specification by more."""


class Trial(NamedTuple):
    """One descent. Scores are for each unit of weight."""

    components: Components | None
    """Free Gaussians in standard units, to start others from. Fixed bases start afresh."""
    log_likelihoods: Float[np.ndarray, " N"]
    """Of every row, also of those that were held out."""
    cost: float
    """The penalised objective, or infinity if a specification was missed."""
    violation: float = 0.0
    solution: Solution | None = None


@QuicklyCompiled
def _measure(root: Root, x: Target) -> tuple[Float[Array, " N"], Float[Array, "*event"]]:
    """Each row's log-likelihood, and each axis's Fisher information."""
    tandem = root.tandem()
    return log_likelihoods(x, Candidate(tandem.mixture, root, tandem.log_mass)), tandem.axis_fisher


@dataclasses.dataclass(frozen=True)
class Trials:
    """Descents for given samples and specifications, with `capacity` components of which some may be off."""

    table: Table
    specs: Sequence[Spec]
    family: Family
    capacity: int
    key: Any
    transform: Axes | None = None
    """The table is already on its scale, and `specs` are not."""

    def run(
        self, start: Components | None, smoothing: np.ndarray, weights: np.ndarray | None = None
    ) -> Trial:
        """A rough descent, on other `weights` if they are given. `smoothing` is for their sum."""
        weights = np.asarray(self.table.samples.weights) if weights is None else weights
        if start is not None and self._is_plain:
            return self._whitened(start, smoothing, weights)
        tol = _TRIAL_TOL if self.table.effective_size < _MANY_SAMPLES else _TRIAL_TOL / 2
        solution = self.solve(start, smoothing, weights, tol, None if start is None else _TRIAL_STEPS)
        rows, fisher = (np.asarray(part, float) for part in _measure(solution.root, self.table.samples.x))
        is_used, violation = weights > 0, float(solution.scaled_violation)
        cost = (np.sum(smoothing * fisher) - weights[is_used] @ rows[is_used]) / weights.sum()
        cost = cost if violation <= _TRIAL_MISS and math.isfinite(cost) else math.inf
        found = None if start is None else self._standardised(solution.root).take(slice(start.size))
        return Trial(found, rows, cost, violation, solution)

    def solve(
        self,
        start: Components | None,
        smoothing: np.ndarray,
        weights: Any,
        tol: float | None,
        max_steps: int | None = None,
    ) -> Solution:
        """`solve` on the table's rows. The root has `capacity` components, with those of `start` first."""
        samples = eqx.tree_at(lambda s: (s.weights, s.smoothing), self.table.samples, (weights, smoothing))
        family, init = self.family, None
        if start is not None:
            family = family.truncated(start.size)
            init = self._as_root(start, self.capacity)
        options = {"family": family, "init": init, "key": self.key, "tol": tol, "max_steps": max_steps}
        specs = [Moved(samples), *self.specs]
        return solve(specs, self.capacity, transform=self.transform, throw=False, **options)

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Whether the problem is one that `whitened_descent` states."""
        family: Any = self.family
        is_plain = family.grows and family.covariance == "full" and family.reach is None
        are_points = exact_rows(self.table.samples.x).all()
        return bool(is_plain and are_points and not self.specs)

    def _whitened(self, start: Components, smoothing: np.ndarray, weights: np.ndarray) -> Trial:
        least_gain = min(_LEAST_GAIN, _LEAST_TOTAL_GAIN / self.table.effective_size)
        root, found, *_ = descend(start, *self._standard_problem(smoothing, weights), least_gain)
        if found is None:
            return Trial(start, np.full(len(weights), np.nan), math.inf)
        log_volume = np.log(self._units[1]).sum()
        rows = np.pad(found.log_densities - log_volume, (0, len(weights) - self.table.rows), "edge")
        return Trial(root, rows, found.cost + log_volume if math.isfinite(found.cost) else math.inf)

    def settled(self, start: Components | None, smoothing: np.ndarray, tol: float | None) -> Solution | None:
        """The answer without `solve`, if the problem is plain and nothing about its minimum is in doubt."""
        if start is None or not self._is_plain:
            return None
        tol = float(default_tolerance() if tol is None else tol)
        found = settle(start, *self._standard_problem(smoothing, np.asarray(self.table.samples.weights)), tol)
        root = self._as_root(found.root, start.size)
        return plain_solution(found, root, self.table, self.family, smoothing, tol)

    def _standard_problem(
        self, smoothing: np.ndarray, weights: np.ndarray
    ) -> tuple[StandardSamples, np.ndarray]:
        """The rows without their padding, and the smoothing for each axis and unit of weight."""
        rows, total = slice(self.table.rows), weights.sum()
        samples = self.samples._replace(points=self.samples.points[rows], shares=weights[rows] / total)
        return samples, smoothing / (total * self._units[1] ** 2)

    @property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        summary = self.table.samples._summary
        return np.asarray(summary.centre), np.asarray(summary.scale)

    @functools.cached_property
    def samples(self) -> StandardSamples:
        """The table in standard units."""
        samples, (centre, scale) = self.table.samples, self._units
        summary, given = samples._summary, self.family.given_resolution()
        correlation, local = np.asarray(summary.correlation), np.asarray(summary.local_scale) / scale
        if self._is_plain:
            given = limits_of(samples, self.family)[1].resolution
        # For starts it is enough that the family's default is about the samples' thinnest direction at most.
        default = np.minimum(summary.resolution / scale, np.trace(np.linalg.inv(correlation)) ** -0.5)
        return StandardSamples(
            (np.asarray(points_and_widths(samples.x)[0]) - centre) / scale,
            np.asarray(samples.weights / samples.weights.sum()),
            default if given is None else np.asarray(given) / scale,
            correlation * np.outer(local, local),
        )

    def _standardised(self, root: Any) -> Components:
        centre, scale = self._units
        weights, means, covariances = as_components(root.weights, root.means, root.covariances)
        return Components(weights, (means - centre) / scale, covariances / np.outer(scale, scale))

    def _as_root(self, root: Components, size: int) -> GaussianRootMixture:
        """In the caller's units, filled up with weightless copies of the heaviest component."""
        (centre, scale), (event_shape,) = self._units, self.table.samples.event_shapes()
        index = np.arange(size)
        is_on = index < root.size
        weights, means, covariances = root.take(np.where(is_on, index, amplitudes_of(root).argmax()))
        return GaussianRootMixture(
            is_on * weights / weights.max(),
            (centre + scale * means).reshape(-1, *event_shape),
            (covariances * np.outer(scale, scale)).reshape(-1, *event_shape * 2),
        )
