"""`sweep` beside a loop of solves and `jit(vmap(solve))`, and how its time and memory grow with the batch."""

import functools
import os
import resource
import sys
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.scalar_problems import FORECAST_LEVELS, draws
from rootmix_jax.solver.compilation import quick_options

FORECASTS, SHAPES, SHARED, BATCHES = 10_000, 1024, 256, (8, 64)


def forecast(quantiles):
    return [rmx.Quantile(FORECAST_LEVELS, quantiles)]


def forecasts(count):
    rng = np.random.default_rng(0)
    return np.array([np.quantile(draws(rng, 2000)[0], FORECAST_LEVELS) for _ in range(count)])


def shaped(parameters):
    """Mean 0, variance 1, and a third and fourth moment."""
    return [rmx.Moment([1, 2, 3, 4], jnp.append(jnp.array([0.0, 1.0]), parameters))]


def measured(solve_all, parameters):
    """Milliseconds a problem, the cores that were kept busy, and each problem's I, or NaN if it failed."""
    began = time.perf_counter(), time.process_time()
    batches = jax.block_until_ready(solve_all(parameters))
    clock, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    informations = np.hstack([np.where(b.success, b.fisher_information, np.nan) for b in batches])
    return 1e3 * clock / len(parameters), cpu / clock, informations


def comparison_rows(name, make_specs, parameters, shared, batches):
    def swept(rows):
        return [rmx.sweep(make_specs, rows)]

    def mapped(size):
        solve = jax.jit(jax.vmap(lambda row: rmx.solve(make_specs(row))), compiler_options=quick_options())
        return lambda rows: [solve(batch) for batch in rows.reshape(-1, size, rows.shape[1])]

    # Each with its problems, and with enough of them to compile it.
    statements = np.fromiter(map(make_specs, parameters[:shared]), object)
    entrants = {
        "`sweep`": (swept, parameters, 1024),
        "a loop of `solve`": (lambda rows: [rmx.solve(specs, throw=False) for specs in rows], statements, 1),
        **{f"`jit(vmap(solve))`, {n} at a time": (mapped(n), parameters[:shared], n) for n in batches},
    }
    results = []
    for way, (solve_all, rows, enough) in entrants.items():
        jax.block_until_ready(solve_all(rows[:enough]))
        results.append(measured(solve_all, rows))
        (each, cores, found), (swept_each, _, expected) = results[-1], results[0]
        agreeing = np.isclose(found[:shared], expected[:shared], rtol=5e-3).sum()
        solved = f"{np.isfinite(found).sum():,} of {len(rows):,}"
        yield [name, way, solved, str(agreeing), f"{cores:.1f}", f"{each:.2f}", f"{each / swept_each:.1f}"]


def growth_row(parameters):
    """The results, the most that Python and NumPy held beside them, and the process's peak so far."""
    tracemalloc.start()
    began = time.perf_counter()
    results = sum(leaf.nbytes for leaf in jax.tree.leaves(rmx.sweep(shaped, parameters, starts=1, tol=1e-4)))
    seconds, beside = time.perf_counter() - began, tracemalloc.get_traced_memory()[1] - results
    tracemalloc.stop()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return [
        f"{len(parameters):,}",
        f"{seconds:.2f}",
        *(f"{size / 1e6:.1f}" for size in (results, beside, peak)),
    ]


def report(count=FORECASTS, shared=SHARED):
    shapes = np.random.default_rng(0).uniform([-0.5, 2.0], [0.5, 2.7], (count, 2))
    compared = functools.partial(comparison_rows, shared=shared)
    with jax.enable_x64(True):
        rmx.sweep(shaped, shapes[:SHAPES], starts=1, tol=1e-4)
        growth = [growth_row(rows) for rows in (shapes[: count // 10], shapes)]
        rows = [
            *compared("forecasts", forecast, forecasts(count), batches=BATCHES),
            *compared("moments", shaped, shapes[:SHAPES], batches=BATCHES[:1]),
        ]
    return "\n\n".join(
        [
            "## Sweeps",
            "`python -m benchmarks.sweeps`, in float64 at default settings, warm, once each. A forecast is "
            "23 quantiles of 2,000 draws from a skewed, heavy-tailed, bounded or multimodal law, and goes to "
            "the grid. The other problems are four random moments, and go to five free Gaussians. All ways "
            f"solve the first {shared}, and agree on one if I is within 0.5 % of the sweep's.",
            f"`sweep` runs a chunk on each of {os.cpu_count()} threads. The others call from one thread, and "
            "XLA may use all cores; the busy cores are CPU time over the clock's. `jit` has the library's "
            "compiler options, and the loop's specifications are built beforehand.",
            table(["problems", "way", "solved", "agree", "busy cores", "ms a problem", "over `sweep`"], rows),
            "Growth with the batch, on the moments with `starts=1, tol=1e-4`. Both sizes run one compiled "
            "program on chunks of one size, so XLA's buffers are equal. The host's are from `tracemalloc`. "
            "The process's peak is its resident size so far, compilation included.",
            table(["problems", "seconds", "results, MB", "host's working memory, MB", "peak, MB"], growth),
        ]
    )


if __name__ == "__main__":
    print(report())
