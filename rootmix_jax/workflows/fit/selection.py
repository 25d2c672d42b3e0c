"""Choosing the number of components by an information criterion, and the smoothing by cross-validation."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from rootmix_jax.kernels.components import Components
from rootmix_jax.specs.samples import exact_rows, points_and_widths
from rootmix_jax.specs.samples_summary import REMOTE
from rootmix_jax.workflows.fit import starts
from rootmix_jax.workflows.fit.trials import Trial, Trials

Log = Callable[[str], None]

_LEAST_PRICE = 1.5
"""In nats. Below about 90 samples log log n falls towards Akaike's price of 1, which overfits mixtures."""
_PATIENCE = 3.0
"""Growth ends when the criterion is worse than its best by the price of this many components."""
_MOST_SPLITS = 3
"""A split is tried for each axis, since new places are harder to guess in more of them, up to this many."""
_FREEDOM_OF_A_BASIS_FUNCTION = 0.5
"""The penalty ties its weight to the others, so it is not a whole parameter."""
_STEP = 2.5
"""Between smoothings. The held-out likelihood is so flat at its peak that a finer grid gains nothing."""
_FIRST_STEPS = range(-3, 4)
_FURTHER_STEPS = {-3: range(-4, -3), 3: range(4, 10)}
"""Less smoothing soon changes nothing, whereas a nearly uniform density wants very much more."""
_MOST_DEFICIT = 3.0
"""Further smoothings are tried past an end of the first ones, unless it is this many nats below the best."""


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
    samples, table = trials.samples, trials.table
    price = parameters * _price(table.effective_size)
    strength = smoothing / (table.samples.weights.sum() * np.asarray(table.samples._summary.scale) ** 2)

    def root_of(trial: Trial) -> Components:
        assert trial.components is not None
        return trial.components

    def criterion(trial: Trial) -> float:
        return table.effective_size * trial.cost + price * root_of(trial).size

    def best_of(roots: list[Components], *earlier: Trial) -> Trial:
        best = min([*earlier, *(trials.run(root, smoothing) for root in roots)], key=_merit)
        for root in starts.tightened(root_of(best), samples):
            best = min(best, trials.run(root, smoothing), key=_merit)
        log(f"{root_of(best).size} components: criterion {criterion(best):.2f}")
        return best

    path = [best_of([starts.single(samples)])]
    while len(path) < trials.capacity:
        if not exactly and criterion(path[-1]) > min(map(criterion, path)) + _PATIENCE * price:
            break
        root = root_of(path[-1])
        splits = starts.with_split(root, min(root.dimension, _MOST_SPLITS))
        path.append(best_of([*starts.with_one_more(root, samples, strength, phase), *splits]))
    if not exactly:
        for index in range(len(path) - 2, 0, -1):
            path[index] = best_of([starts.without_one(root_of(path[index + 1]), samples)], path[index])
    scores = np.array([criterion(trial) for trial in path])
    chosen = -1 if exactly or np.isinf(scores).all() else scores.argmin()
    return path[chosen], Sizes(np.arange(1, len(path) + 1), scores)


def refine(trials: Trials, smoothing: np.ndarray, sizes: list[int], log: Log) -> tuple[Trials, Trial, Sizes]:
    """Try ever larger fixed bases, until the criterion stops improving. Each size is compiled anew."""
    count, path, scores = trials.table.effective_size, [], []
    for size in sizes:
        sized = dataclasses.replace(trials, capacity=size)
        trial = sized.run(None, smoothing)
        path.append((sized, trial))
        scores.append(count * trial.cost + _FREEDOM_OF_A_BASIS_FUNCTION * _price(count) * size)
        log(f"{size} components: criterion {scores[-1]:.2f}")
        if scores[-1] > min(scores) or np.isneginf(trial.log_likelihoods).any():
            break
    chosen = -1 if np.isinf(scores).all() else int(np.argmin(scores))
    return *path[chosen], Sizes(np.array(sizes[: len(path)]), np.array(scores))


def _price(count: float) -> float:
    """Of one parameter, in nats (Hannan and Quinn 1979)."""
    return max(math.log(math.log(max(count, math.e))), _LEAST_PRICE)


def _merit(trial: Trial) -> tuple[float, float]:
    return trial.cost, trial.violation


def cross_validate(
    trials: Trials,
    pilot: Trial,
    smoothing: np.ndarray,
    held_out: Float[np.ndarray, "F N"],
    prior_precision: float,
    log: Log,
) -> tuple[np.ndarray, CrossValidation]:
    """Score smoothings about the pilot's, with every fold starting from the pilot's answer.

    The choice has the best total held-out log-likelihood, less `prior_precision` times the squared
    logarithm of its ratio to the pilot's: where the scores are level, their noise then does not decide.
    """
    weights, count = np.asarray(trials.table.samples.weights), trials.table.effective_size
    # Folds start from the pilot, and would score on an outlier by how fast they forget it.
    held_out = held_out * (abs(trials.samples.points).max(1) < REMOTE)
    held_out = held_out[(held_out.sum(1) > 0) & (held_out < weights).any(1)]
    if not len(held_out):
        return smoothing, CrossValidation(np.zeros((0, *smoothing.shape)), np.zeros(0))
    floor = _floor(trials)
    scores: dict[int, float] = {}
    fitted: dict[int, list[Trial]] = {}

    def visit(origins: dict[int, list[Trial]]) -> None:
        """Every fold at each of these steps from the pilot's smoothing."""
        for step in origins:
            fits = [
                trials.run(origin.components, smoothing * _STEP**step * rest.sum() / weights.sum(), rest)
                for origin, rest in zip(origins[step], weights - held_out, strict=True)
            ]
            total = (held_out * np.logaddexp([fit.log_likelihoods for fit in fits], floor)).sum()
            is_met = all(math.isfinite(fit.cost) for fit in fits) and np.isfinite(total)
            scores[step] = total / held_out.sum() if is_met else -math.inf
            fitted[step] = fits if is_met else origins[step]
            strength = np.array2string(smoothing * _STEP**step, precision=4)
            log(f"smoothing {strength}: held-out log-likelihood {scores[step]:.5f}")

    def merit(step: int) -> float:
        return count * scores[step] - prior_precision * (step * math.log(_STEP)) ** 2

    visit({step: [pilot] * len(held_out) for step in sorted(_FIRST_STEPS, key=abs)})
    best = max(map(merit, scores))
    further = {end: more for end, more in _FURTHER_STEPS.items() if merit(end) > best - _MOST_DEFICIT}
    if further:
        visit({step: fitted[end] for end, more in further.items() for step in more})
    steps = np.array(sorted(scores))
    table = CrossValidation(np.multiply.outer(_STEP**steps, smoothing), np.array([scores[s] for s in steps]))
    return smoothing * _STEP ** max(scores, key=merit), table


def _floor(trials: Trials) -> Float[np.ndarray, " N"]:
    """A slight Cauchy background for the scores, or one stray sample would choose the smoothing alone."""
    samples = trials.table.samples
    summary = samples._summary
    points, widths = trials.samples.points, points_and_widths(samples.x)[1]
    half = (points.shape[1] + 1) / 2
    distances = (points**2).sum(1)
    density = gammaln(half) - half * np.log(np.pi * (1 + distances)) - np.log(summary.scale).sum()
    volumes = np.log(np.where(widths > 0, np.minimum(widths, summary.scale), summary.scale)).sum(1)
    return density + (1 - exact_rows(samples.x)) * volumes - np.log(trials.table.effective_size)
