"""Choosing where to cut off a series. Its first terms share one compiled solve, so each size is cheap."""

import dataclasses
import math

import numpy as np

from rootmix_jax.specs.samples_summary import REMOTE
from rootmix_jax.workflows.fit.selection import Log, Sizes
from rootmix_jax.workflows.fit.trials import Trial, Trials

LADDERS = ((1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32), (40, 48, 64, 80, 96, 128))
"""Each is compiled at its last size. All its sizes are tried, since a gain may come only at a late term."""
_PRICE = 0.75
"""Of a weight, in nats: Akaike's 1, less a quarter because the penalty already holds the weight back."""


def truncate(trials: Trials, smoothing: np.ndarray, log: Log) -> tuple[Trials, Trial, Sizes, int]:
    """The best size by Akaike's criterion, with its trials. A longer ladder follows a choice near the top."""
    family, numbers = trials.family, sum(spec.count(()) for spec in trials.specs)
    # Each further term would gain on an outlier, though none can reach it.
    remote = trials.samples.shares * (abs(trials.samples.points[:, 0]) >= REMOTE)
    path: dict[int, tuple[Trials, Trial]] = {}
    scores: dict[int, float] = {}
    best = 0
    for ladder in LADDERS:
        # Too few weights for the specifications would fail only after every start had been tried.
        for size in [size for size in ladder if family.terms(size) > numbers or size == ladder[-1]]:
            sized = dataclasses.replace(trials, family=family.truncated(size), capacity=ladder[-1])
            path[size] = sized, (trial := sized.run(None, smoothing))
            cost = trial.cost + float(remote[remote > 0] @ trial.log_likelihoods[remote > 0])
            # A short series gains by swinging below zero between the samples, which its root then notes.
            is_sound = (
                math.isfinite(cost) and trial.solution is not None and not any(trial.solution.root._notes())
            )
            cost = cost if is_sound else math.inf
            scores[size] = trials.table.effective_size * cost + _PRICE * float(family.terms(size))
            log(f"{size} components: criterion {scores[size]:.2f}")
        best = min(reversed(scores), key=scores.__getitem__)
        if best < ladder[-2]:
            break
    return *path[best], Sizes(np.array(list(scores)), np.array(list(scores.values()))), best
