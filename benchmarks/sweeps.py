"""`sweep` beside a loop of solves and `jit(vmap(solve))`, and how its memory grows with the batch."""

import os
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.scalar_problems import FORECAST_LEVELS, draws
from rootmix_jax.backend.compiler import outermost_options

FORECASTS, SHAPES, SHARED, BATCH = 10_000, 1024, 256, 8


def forecast(quantiles):
    return [rmx.Quantile(FORECAST_LEVELS, quantiles)]


def forecasts(count):
    rng = np.random.default_rng(0)
    return np.array([np.quantile(draws(rng, 2000)[0], FORECAST_LEVELS) for _ in range(count)])


def shaped(parameters):
    """Mean 0, variance 1, and a third and fourth moment."""
    return [rmx.Moment([1, 2, 3, 4], jnp.append(jnp.array([0.0, 1.0]), parameters))]


def measured(solve_all, parameters):
    """Milliseconds a problem, and each problem's I, or NaN if it failed."""
    began = time.perf_counter()
    batches = jax.block_until_ready(solve_all(parameters))
    seconds = time.perf_counter() - began
    informations = np.hstack([np.where(b.success, b.fisher_information, np.nan) for b in batches])
    return 1e3 * seconds / len(parameters), informations


def comparison_rows(name, make_specs, parameters, shared):
    def swept(rows):
        return [rmx.sweep(make_specs, rows)]

    solve = jax.jit(jax.vmap(lambda row: rmx.solve(make_specs(row))), compiler_options=outermost_options())

    def mapped(rows):
        return [solve(batch) for batch in rows.reshape(-1, BATCH, rows.shape[1])]

    # Each with its problems, and with enough of them to compile it.
    statements = np.fromiter(map(make_specs, parameters[:shared]), object)
    entrants = {
        "`sweep`": (swept, parameters, 1024),
        "a loop of `solve`": (lambda rows: [rmx.solve(specs, throw=False) for specs in rows], statements, 1),
        f"`jit(vmap(solve))`, {BATCH} at a time": (mapped, parameters[:shared], BATCH),
    }
    informations = []
    for way, (solve_all, rows, enough) in entrants.items():
        jax.block_until_ready(solve_all(rows[:enough]))
        each, found = measured(solve_all, rows)
        informations.append(found)
        solved = np.isclose(found, informations[0][: len(found)], rtol=5e-3).sum()
        yield [name, way, f"{solved:,} of {len(rows):,}", f"{each:.2f}"]


def working_memory(parameters):
    """The most that Python and NumPy held beside the results. XLA's buffers depend only on the chunk."""
    tracemalloc.start()
    results = sum(leaf.nbytes for leaf in jax.tree.leaves(rmx.sweep(shaped, parameters, starts=1, tol=1e-4)))
    beside = tracemalloc.get_traced_memory()[1] - results
    tracemalloc.stop()
    return f"{beside / 1e6:.1f} MB for {len(parameters):,} problems"


def report(count=FORECASTS, shared=SHARED):
    shapes = np.random.default_rng(0).uniform([-0.5, 2.0], [0.5, 2.7], (count, 2))
    with jax.enable_x64(True):
        rmx.sweep(shaped, shapes[:SHAPES], starts=1, tol=1e-4)
        growth = [working_memory(rows) for rows in (shapes[: count // 10], shapes)]
        rows = [
            *comparison_rows("forecasts", forecast, forecasts(count), shared),
            *comparison_rows("moments", shaped, shapes[:SHAPES], shared),
        ]
    return "\n\n".join(
        [
            "## Sweeps",
            "`python -m benchmarks.sweeps`, in float64 at default settings, warm, once each. A forecast is "
            "23 quantiles of 2,000 draws from a random law, solved on the grid. The other problems are four "
            f"random moments, solved with five free Gaussians. `sweep` uses {os.cpu_count()} threads, and "
            "the others call from one. `jit` has the library's compiler options, and the loop's "
            "specifications are built beforehand. A problem counts as solved if I is within 0.5 % of the "
            "sweep's.",
            table(["problems", "way", "solved", "ms a problem"], rows),
            "Beside its results, a sweep of the moments with `starts=1, tol=1e-4` holds on the host, by "
            f"`tracemalloc`: {', '.join(growth)}.",
        ]
    )


if __name__ == "__main__":
    print(report())
