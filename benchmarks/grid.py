"""The grid's accuracy on the reference problems, and its cost as the count of numbers grows."""

import functools
import resource

import jax
import numpy as np
import scipy.stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.bounds import table
from benchmarks.kernel import median_seconds
from benchmarks.scalar_problems import FORECAST_LEVELS

TURNS = 9


def excess(name):
    solution = rmx.solve(reference.specs_of(name), family=rmx.GridFamily())
    return f"{100 * (solution.fisher_information / reference.PROBLEMS[name]['minimum'] - 1):+.4f} %"


def solve_all(specs, **options):
    return [jax.block_until_ready(rmx.solve(spec, throw=False, **options)) for spec in specs]


def forecasts(p, count=5):
    """Quantiles of 20,000 draws from gamma laws, which are a little noisy, as published ones are."""
    rng = np.random.default_rng(0)
    return [rmx.Quantile(p, np.quantile(rng.gamma(2.0 + shape, size=20_000), p)) for shape in range(count)]


def costs():
    few, many = forecasts(FORECAST_LEVELS), forecasts(np.arange(1, 100) / 100)
    calls = [
        functools.partial(solve_all, few),
        functools.partial(solve_all, few, components=16),
        functools.partial(solve_all, many),
    ]
    assert all(solution.success for call in calls[::2] for solution in call())
    grid, free, percentiles = np.array(median_seconds(calls, TURNS)) / len(few)
    return [f"{1e3 * grid:.1f} ms", f"{free / grid:.0f} times", f"{percentiles / grid:.1f} times"]


def peak_with_many_bins():
    counts, edges = np.histogram(scipy.stats.gamma(3).rvs(10**6, random_state=0), 1000)
    rmx.solve(rmx.Histogram(edges, counts))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def report():
    names = [n for n, p in reference.PROBLEMS.items() if all(s["kind"] != "value" for s in p["specs"])]
    columns = []
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            columns.append([*costs(), *map(excess, names)])
    labels = [
        "a solve of 23 quantiles",
        "16 free Gaussians, against that",
        "99 percentiles, against that",
        *(f"excess of I, {name}" for name in names),
    ]
    with jax.enable_x64(True):
        peak = peak_with_many_bins()
    return "\n".join(
        [
            "## The grid\n",
            "`python -m benchmarks.grid`. Times are of warm eager solves of five forecasts, as medians",
            f"of {TURNS} turns.",
            "The excess is over the least Fisher information of all densities, with `GridFamily()`.\n",
            table(["", "float64", "float32"], zip(labels, *columns, strict=True)),
            f"\nAfter a histogram of 1,000 bins in float64, the process's peak memory is {peak:.1f} GB.",
        ]
    )


if __name__ == "__main__":
    print(report())
