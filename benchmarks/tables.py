"""Time and memory of `from_quantiles` and of its answer's methods: `python -m benchmarks.tables`."""

import argparse
import functools
import resource
import time

import jax
import numpy as np
from scipy.special import ndtri

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.scalar_problems import FORECAST_LEVELS

ROWS, TIMED_ROWS, SMALL_ROWS = 1_000_000, 10_000, 100
METHODS = {
    "pdf": (1.0,),
    "cdf": (1.0,),
    "quantile": (0.3,),
    "mean": (),
    "pmf": (1.0,),
    "crps": (1.0,),
    "mean_between": (1.0, np.inf),
    "lorenz": (0.5,),
    "gini": (),
    "mode": (),
    "interval": (0.8,),
}


def forecasts(count):
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(count, 1)) + rng.uniform(0.2, 0.8, (count, 1)) * ndtri(FORECAST_LEVELS)
    return np.exp(np.sort(logs + rng.normal(0, 0.01, logs.shape)))


def timed(job, *arguments, **options):
    began = time.perf_counter()
    result = jax.block_until_ready(job(*arguments, **options))
    return time.perf_counter() - began, result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def pooling(rows):
    """Each first call, compilation included, over that of the table. Nothing has compiled these shapes."""
    rng = np.random.default_rng(1)
    places = rng.integers(max(len(rows) // 50, 1), size=len(rows))
    building, solutions = timed(rmx.from_quantiles, FORECAST_LEVELS, rows, lower=0)
    for method in ("linear", "quantile"):
        pools = rmx.pool(solutions, method=method, groups=places)
        quantiles, scores = timed(pools.quantile, FORECAST_LEVELS)[0], timed(pools.crps, 1.0)[0]
        name = f"{len(rows):,} rows in {len(pools.weights)} {method} pools: 23 quantiles, and the CRPS"
        yield f"{name}, over building the rows", f"{quantiles / building:.2f}, {scores / building:.2f}"


def report(count=ROWS):
    build, rows = functools.partial(rmx.from_quantiles, FORECAST_LEVELS, lower=0), forecasts(count)
    first, one = timed(build, rows[0])
    warm = np.median([timed(build, row)[0] for row in rows[:100]])
    methods = METHODS | {"sample": (jax.random.key(0), 100)}
    firsts = [
        f"`{name}` {1e3 * timed(getattr(one.mixture, name), *arguments)[0]:.0f}"
        for name, arguments in methods.items()
    ]

    small = timed(build, rows[:SMALL_ROWS])[0]
    compiled = jax.jit(build)
    compiling, traced = (
        timed(compiled, rows[0])[0],
        np.median([timed(compiled, row)[0] for row in rows[:100]]),
    )
    some = rows[:TIMED_ROWS]
    pools = dict(pooling(some))
    before, (seconds, solutions) = peak_megabytes(), timed(build, rows)
    kept, growth = sum(leaf.nbytes for leaf in jax.tree.leaves(solutions)), peak_megabytes() - before
    solved, densities = int(solutions.success.sum()), solutions.mixture[:TIMED_ROWS]
    del solutions
    building = min(timed(build, some)[0] for _ in range(3))
    scoring = min(timed(densities.crps, 1.1 * some[:, 11], paired=True)[0] for _ in range(4))
    figures = {
        "the first call, and a warm one": f"{1e3 * first:.0f} ms, {1e3 * warm:.1f} ms",
        f"a table of {SMALL_ROWS} rows, on NumPy": f"{small:.1f} s",
        "under `jit`: the first call, and a warm one": f"{compiling:.1f} s, {1e3 * traced:.2f} ms",
        f"a table of {count:,} rows": f"{seconds:.0f} s, or {1e3 * seconds / count:.2f} ms a row",
        "rows solved": f"{solved:,}",
        "kept for each row": f"{kept / count:,.0f} bytes",
        "rise of the process's peak memory, over what is kept": f"{growth * 1e6 / kept:.2f}",
        "`crps(y, paired=True)` of a table, over building it": f"{scoring / building:.2f}",
    } | pools
    return "\n\n".join(
        [
            "## Tables of quantiles",
            "`python -m benchmarks.tables`, in float64: `from_quantiles` with `lower=0`, on 23 quantiles of "
            "random lognormals with 1 % of noise.",
            table(["what", "figure"], [list(row) for row in figures.items()]),
            f"The first call of each method on one answer takes, in ms: {', '.join(firsts)}.",
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=ROWS)
    jax.config.update("jax_enable_x64", True)
    print(report(**vars(parser.parse_args())))
