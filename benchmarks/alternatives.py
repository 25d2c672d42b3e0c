"""Accuracy and time beside what else one might pick: `python -m benchmarks.alternatives`."""

import functools
import time

import jax
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import rootmix_jax as rmx
from benchmarks import other_methods
from benchmarks.bounds import table
from benchmarks.metalog import metalog
from benchmarks.scalar_problems import FORECAST_LEVELS

DRAWS, CELLS = 1000, 2000
LEVELS = {
    "quartiles": np.array([0.25, 0.5, 0.75]),
    "7 quantiles": np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]),
    "10 quantiles": np.arange(1, 20, 2) / 20,
    "23 quantiles": FORECAST_LEVELS,
}
METHODS = ["`from_`", "`solve`", "PreliZ", "metalog", "probit cubic", "Johnson", "maximum entropy"]
Gamma, Beta, Lognormal, Student, Triangle, Laplace = map(
    stats.make_distribution, (stats.gamma, stats.beta, stats.lognorm, stats.t, stats.triang, stats.laplace)
)
TRUTHS = {
    "in PreliZ's list": [stats.Normal(mu=5, sigma=1), Gamma(a=3), Lognormal(s=0.5), Student(df=6) + 8],
    "other, one mode": [
        Beta(a=2, b=5),
        Triangle(c=0.3),
        Laplace() + 8,
        stats.Mixture([stats.Normal(mu=5, sigma=1), stats.Normal(mu=6.5, sigma=2)], weights=[0.7, 0.3]),
    ],
    "two modes": [
        stats.Mixture([stats.Normal(mu=4, sigma=2 / 3), stats.Normal(mu=6, sigma=2 / 3)]),
        stats.Mixture([stats.Normal(mu=5, sigma=1), stats.Normal(mu=6.5, sigma=1 / 3)], weights=[0.75, 0.25]),
        stats.Mixture([Gamma(a=3), Gamma(a=12)], weights=[0.6, 0.4]),
        stats.Mixture([Beta(a=3, b=9), Beta(a=8, b=3)], weights=[0.35, 0.65]),
    ],
}


def ours(*specs):
    return jax.block_until_ready(rmx.solve(specs)).mixture.cdf


def from_quantiles(p, q, samples=None):
    entrants = {
        "`from_`": lambda: jax.block_until_ready(rmx.from_quantiles(p, q, samples=samples)).mixture.cdf,
        "`solve`": lambda: ours(rmx.Quantile(p, q, samples=samples)),
        "PreliZ": lambda: other_methods.preliz_of_quantiles(p, q),
        "probit cubic": lambda: other_methods.monotone_cubic(p, q),
    }
    return entrants | {("metalog", n): functools.partial(metalog, p, q, n) for n in range(3, 17)}


def from_moments(truth):
    moments = np.array([truth.mean(), truth.variance(), truth.skewness(), truth.kurtosis() - 3])
    kinds = rmx.Mean, rmx.Variance, rmx.Skewness, rmx.ExcessKurtosis
    return {
        "`from_`": lambda: jax.block_until_ready(rmx.from_moments(*moments)).mixture.cdf,
        "Johnson": lambda: other_methods.johnson(moments),
        "`solve`": lambda: ours(*(kind(value) for kind, value in zip(kinds, moments, strict=True))),
        "PreliZ": lambda: other_methods.preliz_of_moments(moments),
        "maximum entropy": lambda: other_methods.maximum_entropy(moments),
    }


def statements(truth, rng):
    """For each way to describe the truth: the levels and quantiles that are stated, and the entrants."""
    for name, p in LEVELS.items():
        yield name, (p, q := truth.icdf(p)), from_quantiles(p, q)
    q = np.quantile(truth.sample(DRAWS, rng=rng), FORECAST_LEVELS)
    yield f"23 quantiles of {DRAWS:,} draws", None, from_quantiles(FORECAST_LEVELS, q, DRAWS)
    yield "4 moments", None, from_moments(truth)


def total_variation(below):
    """From a distribution function at the inner edges of cells of equal true mass."""
    masses = np.diff(np.asarray(below, float), prepend=0.0, append=1.0)
    return abs(masses - 1 / len(masses)).sum() / 2


def judged(entrant, edges, stated):
    """The total variation over cells of equal true mass, the seconds, and the largest miss of a level."""
    began = time.perf_counter()
    cdf = entrant()
    seconds = time.perf_counter() - began
    miss = np.nan if stated is None else abs(np.asarray(cdf(stated[1])) - stated[0]).max()
    return total_variation(cdf(edges)), seconds, miss


def measure(truths):
    """By statement and method, an array over groups, truths and figures."""
    results, rng = {}, np.random.default_rng(0)
    for truth in (truth for group in truths.values() for truth in group):
        edges = truth.icdf(np.arange(1, CELLS) / CELLS)
        for name, stated, entrants in statements(truth, rng):
            for method, entrant in entrants.items():
                if method not in results.setdefault(name, {}):
                    entrant()  # compiles
                results[name].setdefault(method, []).append(judged(entrant, edges, stated))
    for own in results.values():
        if limits := [method for method in own if isinstance(method, tuple)]:
            own["metalog"] = min((own[limit] for limit in limits), key=lambda rows: np.mean(rows, 0)[0])
    shape = len(truths), -1, 3
    return {
        name: {m: np.reshape(own[m], shape) for m in METHODS if m in own} for name, own in results.items()
    }


def cells(figures, form, methods=METHODS):
    """The least in bold."""
    shown = {method: format(figure, form) for method, figure in figures.items()}
    least = format(min(figures.values()), form)
    return [f"**{least}**" if shown.get(method) == least else shown.get(method, "") for method in methods]


def report(truths=TRUTHS):
    with jax.enable_x64(True), threadpool_limits(1):
        results = measure(truths)
    errors, times = [], []
    for name, own in results.items():
        for index, group in enumerate(truths):
            errors.append([name, group, *cells({m: x[index, :, 0].mean() for m, x in own.items()}, ".4f")])
        times.append([name, *cells({m: 1e3 * np.median(x[..., 1]) for m, x in own.items()}, ".2f")])
    misses = (f"{m} {max(results[name][m][..., 2].max() for name in LEVELS):.6f}" for m in METHODS[:-2])
    return "\n\n".join(
        [
            "## Accuracy on known laws",
            "`python -m benchmarks.alternatives`, in float64. Each method gets the same numbers about twelve "
            "known laws, and not their support. Ours are `from_quantiles` or `from_moments`, and `solve`, "
            "at their defaults but with `samples` for the quantiles of draws. The best of each row is bold.",
            f"- PreliZ fits each of {', '.join(other_methods.FAMILIES)}, and keeps the one nearest the "
            "numbers. Its time is for all eight.\n"
            "- The metalog is the unbounded one, by least squares in NumPy, with the most terms that are "
            "feasible. Their limit, from 3 to 16, is the best in hindsight for each kind of statement.\n"
            "- The probit cubic is SciPy's PCHIP through the normal scores of the levels, with normal "
            "tails.\n"
            "- Johnson's curve is the member of S_U or S_B with the four moments, by least squares.\n"
            "- Maximum entropy is Newton's method on the dual, within ten standard deviations.",
            f"Total variation from the truth, over {CELLS:,} cells of equal mass: the mean of four laws.",
            table(["stated", "truth", *METHODS], errors),
            f"The largest miss of a stated level, given exact quantiles: {', '.join(misses)}.",
            "The median warm time, in ms. `solve` also [compiles](#first-calls) for each kind of statement.",
            table(["stated", *METHODS], times),
        ]
    )


if __name__ == "__main__":
    print(report())
