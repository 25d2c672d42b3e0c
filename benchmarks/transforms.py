"""Positive and bounded quantities, with a transform and without: `python -m benchmarks.transforms`."""

import jax
import numpy as np
from scipy import stats

import rootmix_jax as rmx
from benchmarks.bounds import table

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
SIGMAS = (0.3, 0.5, 1.0, 1.5, 2.0, 3.0)
DRAWS, SEEDS = 1000, 5
FITS = [
    *((f"lognormal, σ = {sigma:g}", stats.lognorm(sigma), rmx.Log()) for sigma in (0.3, 1.5, 3.0)),
    ("beta(½, ½)", stats.beta(0.5, 0.5), rmx.Logit()),
]


def cdf_error(truth, transform):
    """The largest error of the distribution function between the outermost quantiles."""
    solution = rmx.solve(rmx.Quantile(LEVELS, truth.ppf(LEVELS)), transform=transform, throw=False)
    p = np.linspace(LEVELS[0], LEVELS[-1], 1961)
    error = abs(solution.mixture.cdf(truth.ppf(p)) - p).max()
    return f"{error:.1e}" if solution.success else rmx.Status(int(solution.status)).name


def quantile_rows():
    for sigma in SIGMAS:
        truth = stats.lognorm(sigma)
        with jax.enable_x64(False):
            single = cdf_error(truth, rmx.Log())
        yield [f"{sigma:g}", cdf_error(truth, rmx.Log()), single, cdf_error(truth, None)]


def divergence(truth, transform, seed):
    """Kullback-Leibler, from the truth to the fit, by the midpoint rule in the truth's probability."""
    mixture = rmx.fit(truth.rvs(DRAWS, random_state=seed), transform=transform).mixture
    x = truth.ppf((np.arange(100_000) + 0.5) / 100_000)
    return float(np.mean(truth.logpdf(x) - mixture.log_prob(x)))


def fit_rows():
    for name, truth, transform in FITS:
        found, plain = ([divergence(truth, t, seed) for seed in range(SEEDS)] for t in (transform, None))
        figures = np.mean(found), max(found), np.mean(plain)
        yield [name, f"`{type(transform).__name__}()`", *(f"{figure:.4f}" for figure in figures)]


def report() -> str:
    """The section of the benchmark page."""
    return "\n\n".join(
        [
            "## Positive and bounded quantities",
            "`python -m benchmarks.transforms`, float64 unless stated, default settings. Given 23 exact "
            "quantiles of a lognormal, from 1 to 99 %, the largest error of the distribution function "
            "between them:",
            table(["σ", "`Log()`", "`Log()`, float32", "no transform"], quantile_rows()),
            f"`fit` to {DRAWS:,} draws: the Kullback-Leibler divergence from the truth in nats, over "
            f"{SEEDS} seeds.",
            table(["truth", "transform", "mean", "worst", "mean with no transform"], fit_rows()),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(report())
