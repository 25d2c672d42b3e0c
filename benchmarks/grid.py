"""The convex core's families: accuracy on the reference problems, and cost as the count of numbers grows."""

import functools
import multiprocessing
import resource
import time

import jax
import numpy as np
import scipy.stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.bounds import table
from benchmarks.kernel import median_seconds
from benchmarks.scalar_problems import FORECAST_LEVELS

TURNS = 9
FAMILIES = {"grid": rmx.GridFamily(), "triangles": rmx.TriangularFamily()}


def excesses(names, family):
    """The least and the greatest excess of I over the known minimum."""
    ratios = [
        float(rmx.solve(reference.specs_of(name), family=family).fisher_information)
        / reference.PROBLEMS[name]["minimum"]
        for name in names
    ]
    return [f"{100 * (ratio - 1):+.4f} %" for ratio in (min(ratios), max(ratios))]


def solve_all(specs, **options):
    return [jax.block_until_ready(rmx.solve(spec, throw=False, **options)) for spec in specs]


def forecasts(p, count=5):
    """Quantiles of 20,000 draws from gamma laws, which are a little noisy, as published ones are."""
    rng = np.random.default_rng(0)
    return [rmx.Quantile(p, np.quantile(rng.gamma(2.0 + shape, size=20_000), p)) for shape in range(count)]


def costs(family):
    levels = FORECAST_LEVELS, np.arange(1, 100) / 100
    calls = [functools.partial(solve_all, forecasts(p), family=family) for p in levels]
    assert all(solution.success for call in calls for solution in call())
    few, many = np.array(median_seconds(calls, TURNS)) / 5
    return [f"{1e3 * few:.1f} ms", f"{many / few:.1f} times"]


def with_many_bins(name):
    """For a fresh process: the time of a warm solve, and the peak memory."""
    jax.config.update("jax_enable_x64", True)
    counts, edges = np.histogram(scipy.stats.gamma(3).rvs(10**6, random_state=0), 1000)
    for _ in range(2):
        began = time.perf_counter()
        rmx.solve(rmx.Histogram(edges, counts), family=FAMILIES[name])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [f"{time.perf_counter() - began:.2f} s", f"{peak:.2f} GB"]


def report():
    names = [n for n, p in reference.PROBLEMS.items() if all(s["kind"] != "value" for s in p["specs"])]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        large = pool.map(with_many_bins, FAMILIES, 1)
    with jax.enable_x64(True):
        columns = [
            [*costs(family), *figures, *excesses(names, family)]
            for family, figures in zip(FAMILIES.values(), large, strict=True)
        ]
    labels = [
        "a solve of 23 quantiles",
        "99 percentiles, against that",
        "a histogram of 1,000 bins",
        "its process's peak memory",
        "least excess of I",
        "greatest excess of I",
    ]
    return "\n\n".join(
        [
            "## The grid and the triangles",
            "`python -m benchmarks.grid`, in float64 with `GridFamily()` and `TriangularFamily()`. Times are "
            f"of warm eager solves; those of quantiles are medians of {TURNS} runs of five problems. The "
            "memory includes JAX and the compiler. The excess is over the least I of all densities, on the "
            f"{len(names)} reference problems without density values.",
            table(["", *FAMILIES], zip(labels, *columns, strict=True)),
        ]
    )


if __name__ == "__main__":
    print(report())
