"""The many solves of one fit, which all run the same compiled program."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.solver.family import Family
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.solve import solve
from rootmix_jax.specs.bands import Target
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.samples import log_likelihoods, points_and_widths
from rootmix_jax.workflows.fit_data import Table
from rootmix_jax.workflows.fit_family import MaskedFamily
from rootmix_jax.workflows.fit_starts import Bumps, Cloud

ROUGH_TOL = 1e-4
_TRIAL_STEPS = 600
_TRIAL_MISS = 1e-2
"""A trial that ran out of steps still counts if it misses no specification by more."""


class Trial(NamedTuple):
    """One solve. Scores are for each unit of weight."""

    solution: Solution
    size: int
    is_masked: bool
    log_likelihoods: Float[np.ndarray, " N"]
    """Of every row, also of those that were held out."""
    cost: float
    """The penalised objective, or infinity if a specification was missed."""


@jax.jit
def _measure(root: Root, mixture: Mixture, x: Target) -> tuple[Array, Array]:
    tandem = root.tandem()
    return log_likelihoods(x, Candidate(mixture, root, tandem.log_mass)), tandem.axis_fisher


@dataclasses.dataclass(frozen=True)
class Trials:
    """Solves for given samples and specifications, with `capacity` components of which some may be off."""

    table: Table
    specs: Sequence[Spec]
    family: Family
    capacity: int
    key: Any

    def solve(
        self,
        start: Bumps | None,
        smoothing: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        is_final: bool = False,
        tol: float | None = None,
    ) -> Trial:
        """Descend from `start`, roughly unless `is_final`. `smoothing` is for the whole weight."""
        samples = self.table.samples
        weights = np.asarray(samples.weights) if weights is None else weights
        samples = eqx.tree_at(lambda spec: (spec.weights, spec.smoothing), samples, (weights, smoothing))
        size = None if start is None else len(start.means)
        rough = ROUGH_TOL if self.table.worth < 5000 else ROUGH_TOL / 2
        solution = solve(
            [samples, *self.specs],
            self.capacity,
            family=self.family if size is None else MaskedFamily(self.family, np.array(float(size))),  # pyright: ignore[reportArgumentType]
            init=None if start is None else self._as_root(start),
            key=self.key,
            tol=tol if is_final else rough,
            max_steps=None if is_final or start is None else _TRIAL_STEPS,
            throw=False,
        )
        rows, fisher = jax.device_get(_measure(solution.root, solution.mixture, samples.x))
        rows, is_used = rows.astype(float), weights > 0
        cost = (np.sum(smoothing * fisher) - weights[is_used] @ rows[is_used]) / weights.sum()
        is_met = float(solution.scaled_violation) <= _TRIAL_MISS and math.isfinite(cost)
        return Trial(
            solution,
            size or len(solution.root.weights),
            start is not None,
            rows,
            cost if is_met else math.inf,
        )

    def start(self, trial: Trial) -> Bumps | None:
        """A trial's answer as the start of another. Knots start afresh, which spares a compilation."""
        return self.bumps(trial) if trial.is_masked else None

    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        summary = self.table.samples._summary
        return np.asarray(summary.centre), np.asarray(summary.scale)

    def cloud(self) -> Cloud:
        """The rows in standard units."""
        samples, rows, (centre, scale) = self.table.samples, self.table.rows, self._units()
        summary, given = samples._summary, self.family.given_resolution()
        points = (np.asarray(points_and_widths(samples.x)[0][:rows]) - centre) / scale
        local = np.asarray(summary.local_scale) / scale
        return Cloud(
            points,
            np.asarray(samples.weights[:rows] / samples.weights.sum()),
            np.asarray(summary.resolution if given is None else given) / scale,
            np.asarray(summary.correlation) * np.outer(local, local),
        )

    def bumps(self, trial: Trial) -> Bumps:
        """The components of a trial that are on, in standard units."""
        root, (centre, scale) = trial.solution.root, self._units()
        weights, means, covariances = (
            np.asarray(field, float)[: trial.size] for field in (root.weights, root.means, root.covariances)
        )
        covariances = covariances.reshape(-1, len(scale), len(scale)) / np.outer(scale, scale)
        bumps = Bumps(weights, (means.reshape(-1, len(scale)) - centre) / scale, covariances)
        return bumps._replace(amplitudes=weights * np.exp(-bumps.log_norms()))

    def _as_root(self, bumps: Bumps) -> GaussianRootMixture:
        """In the caller's units, filled up with weightless copies of the heaviest component."""
        (centre, scale), (event_shape,) = self._units(), self.table.samples.event_shapes()
        index = np.arange(self.capacity)
        is_on = index < len(bumps.means)
        bumps = bumps.take(np.where(is_on, index, bumps.amplitudes.argmax()))
        log_norms = bumps.log_norms()
        return GaussianRootMixture(
            is_on * bumps.amplitudes / bumps.amplitudes.max() * np.exp(log_norms - log_norms.max()),
            (centre + scale * bumps.means).reshape(-1, *event_shape),
            (bumps.covariances * np.outer(scale, scale)).reshape(-1, *event_shape * 2),
        )
