"""Random arguments for the `from_` calls. Some density has each set of them."""

import numpy as np
from scipy import stats

from benchmarks.scalar_problems import draws

LEVELS = [
    [0.1, 0.5, 0.9],
    [0.25, 0.5, 0.75],
    [0.05, 0.95],
    [0.5, 0.75, 0.9, 0.99],
    [0.05, 0.25, 0.5, 0.75, 0.95],
    np.arange(1, 10) / 10,
    np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99],
]
LEAST_ROOM = 0.02
"""The margin of `from_moments`: (excess kurtosis + 2 − skewness²) / (skewness² + 4) is at least this."""


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def sample(rng):
    """Of any scale and direction. One in five has a second part that lies far out."""
    x = draws(rng, int(log_uniform(rng, 300, 20_000)))[0]
    if rng.random() < 0.2:
        x = x + (rng.random(len(x)) < rng.uniform(0.01, 0.2)) * rng.lognormal(np.log(20 * x.std()), 1, len(x))
    return x * rng.choice([1, 1, 1, -1]) * log_uniform(rng, 1e-6, 1e6)


def bounds_for(rng, x, farthest=1e9):
    """None, one or two, from very near the sample to very far."""
    gaps = [np.ptp(x) * log_uniform(rng, 1e-4, 1 if rng.random() < 0.7 else farthest) for _ in range(2)]
    bounds = {"lower": x.min() - gaps[0], "upper": x.max() + gaps[1]}
    return {name: bound for name, bound in bounds.items() if rng.random() < 0.45}


def quantiles(rng):
    x, p, kind = sample(rng), np.array(LEVELS[rng.integers(len(LEVELS))]), rng.random()
    if kind < 0.25:  # counts, of which some are censored at either end
        x = (x - np.quantile(x, rng.uniform(0, 0.4))) / x.std() * log_uniform(rng, 2, 3000)
        values = np.quantile(np.clip(x, 0, np.quantile(x, rng.uniform(0.7, 1))), p).round()
        return {"p": p, "x": values + (p == p[-1]) * (np.ptp(values) == 0), "lower": 0.0, "rounding": 1.0}
    values = np.quantile(x, p)
    if kind < 0.5 and len(p) > 2:
        index = rng.integers(len(p) - 1)
        values[index + 1] = values[index] + log_uniform(rng, 1e-14, 1e-2) * np.diff(values)[index]
    return {"p": p, "x": values} | bounds_for(rng, x)


def bins(rng):
    x, count, kind = sample(rng), rng.choice([3, 5, 9, 16]), rng.random()
    low, high = np.quantile(x, [rng.uniform(0, 0.2), rng.uniform(0.8, 1)])
    if kind < 0.15:  # An open bin holds most of the mass.
        low, high = np.quantile(x, [0.01, rng.uniform(0.04, 0.6)])
    steps = np.cumsum(rng.uniform(1.3, 2.5) ** np.arange(count - 1)) if kind > 0.7 else np.arange(count - 1)
    inner = low + (high - low) * (steps - steps[0]) / np.ptp(steps)
    ends = bounds_for(rng, x, 10)
    edges = np.r_[ends.get("lower", -np.inf), inner, ends.get("upper", np.inf)]
    index = np.searchsorted(inner, x)
    counts = np.bincount(index, minlength=count).astype(float)
    means = np.bincount(index, x, count) / np.where(counts > 1, counts, np.nan)
    return {"edges": edges, "counts": counts} | [{}, {"mean": x.mean()}, {"bin_means": means}][
        rng.integers(3)
    ]


def moments(rng):
    if rng.random() < 0.6:
        skewness, scale = rng.choice([-1, 1]) * log_uniform(rng, 0.02, 15), log_uniform(rng, 1e-6, 1e6)
        kurtosis = skewness**2 - 2 + (skewness**2 + 4) * log_uniform(rng, LEAST_ROOM, 50)
        stated, bounds = [scale * rng.normal() * log_uniform(rng, 0.1, 1e4), scale**2, skewness, kurtosis], {}
    else:
        x = sample(rng)
        stated, bounds = [x.mean(), x.var(), stats.skew(x), stats.kurtosis(x)], bounds_for(rng, x)
    names = ["mean", "variance", "skewness", "excess_kurtosis"][: rng.choice([2, 3, 4, 4, 4])]
    return dict(zip(names, stated, strict=False)) | bounds


PROBLEMS = {"from_quantiles": quantiles, "from_bins": bins, "from_moments": moments}
