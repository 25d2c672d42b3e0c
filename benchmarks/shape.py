"""Noisy quantiles, one mode and correlations, on generated data: `python -m benchmarks.shape`."""

import itertools

import jax
import numpy as np
from scipy import signal, special, stats

import rootmix_jax as rmx
from benchmarks.bounds import table

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
TRUTHS = {"gamma(3)": stats.gamma(3), "normal": stats.norm(), "t(5)": stats.t(5)}
DRAWS, SEEDS, BINS = 1000, 20, 22
PROMINENCE = 0.01
"""Of a peak's own height. The grid's ripple is a tenth of this."""


def log_density(mixture, x):
    weights, means, variances = (np.asarray(field) for field in jax.tree.leaves(mixture))
    return special.logsumexp(
        -((x[:, None] - means) ** 2) / (2 * variances), 1, weights / np.sqrt(2 * np.pi * variances)
    )


def judged(specs, truth):
    """The total variation from the truth, and the number of modes."""
    x = np.linspace(*truth.ppf([1e-4, 1 - 1e-4]) + np.array([-2, 2]), 600)
    heights = log_density(rmx.solve(specs).mixture, x)
    modes = signal.find_peaks(heights, prominence=PROMINENCE)[0]
    return np.trapezoid(abs(np.exp(heights) - truth.pdf(x)), x) / 2, len(modes)


def quantile_pair(draws):
    values = np.quantile(draws, LEVELS)
    return rmx.Quantile(LEVELS, values), rmx.Quantile(LEVELS, values, samples=DRAWS)


def histogram_pair(draws):
    counts, edges = np.histogram(draws, BINS)
    below = np.append(0, counts.cumsum()) / DRAWS
    # An empty bin is a band for the quantile at its level.
    lower, upper = edges[np.searchsorted(below, below)], edges[np.searchsorted(below, below, "right") - 1]
    return rmx.Histogram(edges, counts), rmx.Quantile(below, rmx.Between(lower, upper), samples=DRAWS)


def comparison_rows(pair):
    for name, truth in TRUTHS.items():
        results = [
            [judged(spec, truth) for spec in pair(truth.rvs(DRAWS, random_state=seed))]
            for seed in range(SEEDS)
        ]
        distances, modes = np.transpose(results)
        cells = [f"{d.mean():.4f}, {np.mean(m == 1):.0%}" for d, m in zip(distances, modes, strict=True)]
        yield [name, *cells, f"{distances[1].mean() / distances[0].mean():.2f}"]


def unimodal_rows():
    for skewness, kurtosis in (0, -1), (0.5, -0.5), (1, 1.5), (1, 3), (2, 8), (0, 3), (0, 6), (3, 20):
        moments = [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Skewness(skewness), rmx.ExcessKurtosis(kurtosis)]
        solution = rmx.solve([*moments, rmx.Unimodal()], throw=False)
        x = np.quantile(solution.mixture.means, np.linspace(0, 1, 10_000))
        modes = signal.find_peaks(log_density(solution.mixture, x), prominence=1e-10)[0]
        figures = f"{solution.fisher_information:.4f}", str(solution.steps), str(len(modes))
        yield [f"{skewness}, {kurtosis}", rmx.Status(int(solution.status)).name, *figures]


def kendall_rows():
    p = np.array([0.05, 0.5, 0.95])
    for dimension in 2, 3, 5:
        axes = np.arange(dimension)
        target = 2 / np.pi * np.arcsin((-0.7) ** abs(axes[:, None] - axes))
        truths = zip(range(dimension), itertools.cycle(TRUTHS.values()), strict=False)
        marginals = [rmx.Along(axis, rmx.Quantile(p, truth.ppf(p))) for axis, truth in truths]
        solution = rmx.solve([*marginals, rmx.Correlation(target)])
        x = np.asarray(solution.mixture.sample(jax.random.key(0), 200_000))
        pairs = itertools.combinations(axes, 2)
        error = max(abs(stats.kendalltau(x[:, a], x[:, b]).statistic - target[a, b]) for a, b in pairs)
        yield [str(dimension), f"{error:.4f}", str(solution.steps)]


def report():
    return "\n\n".join(
        [
            "## Noise, shape and dependence",
            "`python -m benchmarks.shape`, in float64.",
            f"{len(LEVELS)} quantiles of {DRAWS} draws, over {SEEDS} seeds: mean total variation from the "
            f"truth, and the share with one mode. A mode counts if it stands {PROMINENCE:.0%} above "
            "the valley beside it.",
            table(["truth", "met exactly", "`samples`", "ratio"], comparison_rows(quantile_pair)),
            f"The same draws in {BINS} even bins, with a tolerance for each bin, or a joint one through "
            "`Quantile` at the edges.",
            table(["truth", "`Histogram`", "joint", "ratio"], comparison_rows(histogram_pair)),
            "`Unimodal` with mean 0 and variance 1. Every peak of log f counts, on 10,000 points over the "
            "components.",
            table(["skewness, excess kurtosis", "status", "I", "steps", "modes"], unimodal_rows()),
            "Kendall's τ with three quantiles of each axis: the largest gap between the target and SciPy's τ "
            "of 200,000 draws.",
            table(["dimension", "gap", "steps"], kendall_rows()),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(report())
