"""The many solves of one fit, in batches that all run the same compiled program."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import Family
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.lanes import default_lanes, solve_in_lanes
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.samples import log_likelihoods, points_and_widths
from rootmix_jax.workflows.fit.data import MOST_ROWS, Table
from rootmix_jax.workflows.fit.masked_family import MaskedFamily
from rootmix_jax.workflows.fit.starts import Bumps, Cloud

ROUGH_TOL = 1e-4
_BATCH = 35
"""Five folds of seven smoothings. Smaller batches are padded, and the search skips the padding."""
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


class Task(NamedTuple):
    """What one solve of a fit varies."""

    start: Bumps | None
    smoothing: np.ndarray
    """For the whole weight."""
    weights: np.ndarray | None = None


@functools.partial(QuicklyCompiled, static_argnames=("lanes",))
def _solve_batch(requests: Request, is_padding: Array, *, lanes: int) -> tuple[Solution, Array, Array]:
    """The solutions, with each row's log-likelihood and each axis's Fisher information."""

    def measure(solution: Any) -> tuple[Array, Array]:
        tandem = solution.root.tandem()
        candidate = Candidate(solution.mixture, solution.root, tandem.log_mass)
        return log_likelihoods(solution.specs[0].x, candidate), tandem.axis_fisher

    solutions = solve_in_lanes(requests, is_padding, lanes)
    return solutions, *jax.vmap(measure)(solutions)


@dataclasses.dataclass(frozen=True)
class Trials:
    """Solves for given samples and specifications, with `capacity` components of which some may be off."""

    table: Table
    specs: Sequence[Spec]
    family: Family
    capacity: int
    key: Any

    def solve(self, tasks: Sequence[Task]) -> list[Trial]:
        """Rough descents, as one batched solve."""
        tol = ROUGH_TOL if self.table.effective_size < 5000 else ROUGH_TOL / 2
        steps = None if tasks[0].start is None else _TRIAL_STEPS
        return self._solve(tasks, tol, steps)

    def finish(self, task: Task, tol: float | None) -> Trial:
        """A descent to the full tolerance."""
        return self._solve([task], tol, None)[0]

    def _solve(self, tasks: Sequence[Task], tol: float | None, max_steps: int | None) -> list[Trial]:
        # Only the last solve sees a table this long, so it has no program to share with others.
        size = 1 if self.table.rows > MOST_ROWS else _BATCH
        requests, trials = [self._request(task, tol, max_steps) for task in tasks], []
        platform = jax.default_backend()
        # The samples already fill a CPU's vector units, and an idle lane would cost as much as a busy one.
        lanes = 1 if platform == "cpu" else min(default_lanes(requests[0], platform), size)
        for first in range(0, len(tasks), size):
            slots = first + np.arange(size)
            padded = [requests[min(slot, len(tasks) - 1)] for slot in slots]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
            results = jax.device_get(_solve_batch(stacked, slots >= len(tasks), lanes=lanes))
            for index, task in enumerate(tasks[first : first + size]):
                trials.append(self._trial(task, *jax.tree.map(operator.itemgetter((index, ...)), results)))
        return trials

    def _weights(self, task: Task) -> np.ndarray:
        return np.asarray(self.table.samples.weights) if task.weights is None else task.weights

    def _request(self, task: Task, tol: float | None, max_steps: int | None) -> Request:
        numbers = self._weights(task), task.smoothing
        samples = eqx.tree_at(lambda spec: (spec.weights, spec.smoothing), self.table.samples, numbers)
        family, init = self.family, None
        if task.start is not None:
            family = MaskedFamily(family, np.array(float(len(task.start.means))))  # pyright: ignore[reportArgumentType]
            init = self._as_root(task.start)
        specs = [samples, *self.specs]
        return make_request(
            specs, self.capacity, family, "fisher", init, self.key, None, None, tol, max_steps
        )

    def _trial(self, task: Task, solution: Solution, rows: np.ndarray, fisher: np.ndarray) -> Trial:
        raise_unless_solved(solution, throw=False)
        weights, rows = self._weights(task), rows.astype(float)
        is_used = weights > 0
        cost = (np.sum(task.smoothing * fisher) - weights[is_used] @ rows[is_used]) / weights.sum()
        is_met = float(solution.scaled_violation) <= _TRIAL_MISS and math.isfinite(cost)
        size = len(solution.root.weights if task.start is None else task.start.means)
        return Trial(solution, size, task.start is not None, rows, cost if is_met else math.inf)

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
