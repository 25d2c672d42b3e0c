"""Choosing the number of components by an information criterion, and the smoothing by cross-validation."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from rootmix_jax.specs.samples import exact_rows, points_and_widths
from rootmix_jax.specs.samples_summary import REMOTE
from rootmix_jax.workflows import fit_starts
from rootmix_jax.workflows.fit_trials import Trial, Trials

Log = Callable[[str], None]

_LEAST_PRICE = 1.5
_PATIENCE = 3.0
"""Growth ends when the criterion is worse than its best by the price of this many components."""
_FREEDOM_OF_A_KNOT = 0.5
"""The penalty ties a knot to its neighbours, so it is not a whole parameter."""
_STEP = 2.5
_MOST_STEPS = {-1: 4, 1: 10}
_HOPELESS = 3.0
"""A walk over smoothings ends when the score has fallen this many nats below its best."""


class Sizes(NamedTuple):
    """The numbers of components that were tried, at the pilot smoothing."""

    components: np.ndarray
    criterion: Float[np.ndarray, " K"]
    """Hannan and Quinn's, in nats: lower is better. Infinite where a specification was missed."""


class CrossValidation(NamedTuple):
    """The smoothings that were tried, in increasing order."""

    smoothing: Float[np.ndarray, "K *event"]
    score: Float[np.ndarray, " K"]
    """The mean held-out log-likelihood: higher is better."""


def grow(
    trials: Trials, smoothing: np.ndarray, parameters: int, exactly: bool, phase: float, log: Log
) -> tuple[Trial, Sizes]:
    """Add components one by one, then take them away again, which often finds better minima.

    Returns the best by the criterion, with `parameters` for each component, or if `exactly` the largest.
    """
    cloud, table = trials.cloud(), trials.table
    price = parameters * _price(table.worth)
    strength = smoothing / (table.samples.weights.sum() * np.asarray(table.samples._summary.scale) ** 2)

    def criterion(trial: Trial) -> float:
        return table.worth * trial.cost + price * trial.size

    def best_of(starts: list[fit_starts.Bumps], *earlier: Trial) -> Trial:
        best = min([*earlier, *(trials.solve(start, smoothing) for start in starts)], key=_merit)
        for start in fit_starts.tightened(trials.bumps(best), cloud):
            best = min(best, trials.solve(start, smoothing), key=_merit)
        log(f"{best.size} components: criterion {criterion(best):.2f}")
        return best

    path = [best_of([fit_starts.single(cloud)])]
    while len(path) < trials.capacity:
        if not exactly and criterion(path[-1]) > min(map(criterion, path)) + _PATIENCE * price:
            break
        root = trials.bumps(path[-1])
        splits = fit_starts.with_split(root, min(len(cloud.resolution), 3))
        path.append(best_of([*fit_starts.with_bump(root, cloud, strength, phase, 2), *splits]))
    if not exactly:
        for index in range(len(path) - 2, 0, -1):
            path[index] = best_of(
                fit_starts.without_one(trials.bumps(path[index + 1]), cloud, 1), path[index]
            )
    scores = np.array([criterion(trial) for trial in path])
    chosen = -1 if exactly or np.isinf(scores).all() else scores.argmin()
    return path[chosen], Sizes(np.arange(1, len(path) + 1), scores)


def refine(trials: Trials, smoothing: np.ndarray, sizes: list[int], log: Log) -> tuple[Trial, Sizes]:
    """Try ever more knots, until the criterion stops improving. Each size is compiled anew."""
    count, path, scores = trials.table.worth, [], []
    for size in sizes:
        trial = dataclasses.replace(trials, capacity=size).solve(None, smoothing)
        path.append(trial)
        scores.append(count * trial.cost + _FREEDOM_OF_A_KNOT * _price(count) * trial.size)
        log(f"{trial.size} components: criterion {scores[-1]:.2f}")
        has_own_knots, has_no_mass = trial.size != size, np.isneginf(trial.log_likelihoods).any()
        if scores[-1] > min(scores) or has_own_knots or has_no_mass:
            break
    chosen = -1 if np.isinf(scores).all() else int(np.argmin(scores))
    return path[chosen], Sizes(np.array([trial.size for trial in path]), np.array(scores))


def _price(count: float) -> float:
    """Of one parameter, in nats (Hannan and Quinn 1979)."""
    return max(math.log(math.log(max(count, 3.0))), _LEAST_PRICE)


def _merit(trial: Trial) -> tuple[float, float]:
    return trial.cost, float(trial.solution.scaled_violation)


def cross_validate(
    trials: Trials,
    pilot: Trial,
    smoothing: np.ndarray,
    held_out: Float[np.ndarray, "F N"],
    doubt: float,
    log: Log,
) -> tuple[np.ndarray, CrossValidation]:
    """Walk up and down from the pilot's `smoothing`, each fold going on from its last answer.

    The choice has the best total held-out log-likelihood, less `doubt` times the squared logarithm of its
    ratio to the pilot's: where the scores are level, their noise then does not decide.
    """
    weights, count = np.asarray(trials.table.samples.weights), trials.table.worth
    # Folds start from the pilot, and would score on an outlier by how fast they forget it.
    held_out = held_out * (abs(_standard_points(trials)).max(1) < REMOTE)
    held_out = held_out[(held_out.sum(1) > 0) & (held_out < weights).any(1)]
    if not len(held_out):
        return smoothing, CrossValidation(np.zeros((0, *smoothing.shape)), np.zeros(0))
    floor = _floor(trials)

    def visit(step: int, starts: list[Trial]) -> list[Trial]:
        strength = smoothing * _STEP**step
        fits = [
            trials.solve(trials.start(start), strength * (1 - fold.sum() / weights.sum()), weights - fold)
            for start, fold in zip(starts, held_out, strict=True)
        ]
        total = sum(
            fold @ np.logaddexp(fit.log_likelihoods, floor) for fit, fold in zip(fits, held_out, strict=True)
        )
        is_met = all(math.isfinite(fit.cost) for fit in fits) and np.isfinite(total)
        scores[step] = total / held_out.sum() if is_met else -math.inf
        log(f"smoothing {np.array2string(strength, precision=4)}: held-out log-likelihood {scores[step]:.5f}")
        return [fit if math.isfinite(fit.cost) else start for fit, start in zip(fits, starts, strict=True)]

    def merit(step: int) -> float:
        return count * scores[step] - doubt * (step * math.log(_STEP)) ** 2

    scores: dict[int, float] = {}
    middle = visit(0, [pilot] * len(held_out))
    for direction, most in _MOST_STEPS.items():
        fits = middle
        for step in range(direction, direction * (most + 1), direction):
            fits = visit(step, fits)
            if not merit(step) > max(map(merit, scores)) - _HOPELESS:
                break
    steps = np.array(sorted(scores))
    table = CrossValidation(np.multiply.outer(_STEP**steps, smoothing), np.array([scores[s] for s in steps]))
    return smoothing * _STEP ** max(scores, key=merit), table


def _standard_points(trials: Trials) -> Float[np.ndarray, "N D"]:
    samples = trials.table.samples
    return np.asarray((points_and_widths(samples.x)[0] - samples._summary.centre) / samples._summary.scale)


def _floor(trials: Trials) -> Float[np.ndarray, " N"]:
    """A slight Cauchy background for the scores, or one stray sample would choose the smoothing alone."""
    samples = trials.table.samples
    summary = samples._summary
    points, widths = _standard_points(trials), points_and_widths(samples.x)[1]
    half = (points.shape[1] + 1) / 2
    distances = (points**2).sum(1)
    density = gammaln(half) - half * np.log(np.pi * (1 + distances)) - np.log(summary.scale).sum()
    volumes = np.log(np.where(widths > 0, np.minimum(widths, summary.scale), summary.scale)).sum(1)
    return density + (1 - exact_rows(samples.x)) * volumes - np.log(trials.table.worth)
