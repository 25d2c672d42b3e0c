"""`sweep` beside a loop of solves, and how its time and memory grow with the batch."""

import functools
import resource
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
from benchmarks.kernel import median_seconds

QUICK = {"starts": 1, "tol": 1e-4}
PROBLEMS, LOOPED, COUNTS, ROUNDS = 1024, 128, (1000, 10_000), 3


def shaped(parameters):
    """Mean 0, variance 1, and a third and fourth moment."""
    return [rmx.Moment([1, 2, 3, 4], jnp.append(jnp.array([0.0, 1.0]), parameters))]


def shapes(count):
    return np.random.default_rng(0).uniform([-0.5, 2.0], [0.5, 2.7], (count, 2))


def against_loop(name, options):
    parameters, found = shapes(PROBLEMS), {}
    looped = [shaped(row) for row in parameters[:LOOPED]]

    def loop():
        found["loop"] = [rmx.solve(specs, **options).fisher_information for specs in looped]

    def sweep():
        found["sweep"] = rmx.sweep(shaped, parameters, **options)
        return found["sweep"]

    each, swept = np.array(median_seconds([loop, sweep], ROUNDS)) / [LOOPED, PROBLEMS]
    assert found["sweep"].success.all()
    np.testing.assert_allclose(found["sweep"].fisher_information[:LOOPED], found["loop"], rtol=5e-3)
    return f"| {name} | {swept * 1e3:.2f} | {each * 1e3:.2f} | {each / swept:.1f} times faster | 3 or more |"


def memory_cells(sweep):
    """The results, the most that Python and NumPy held beside them, and the process's peak so far."""
    tracemalloc.start()
    results = sum(leaf.nbytes for leaf in jax.tree.leaves(sweep()))
    beside = tracemalloc.get_traced_memory()[1] - results
    tracemalloc.stop()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{results / 1e6:.1f} | {beside / 1e6:.1f} | {peak / 1e6:.0f}"


def growth_rows(dtype):
    sweeps = [functools.partial(rmx.sweep, shaped, shapes(count), **QUICK) for count in COUNTS]
    sweeps[0]()
    memory = [memory_cells(sweep) for sweep in sweeps]
    seconds = median_seconds(sweeps, 2 * ROUNDS + 1)
    for count, time, cells in zip(COUNTS, seconds, memory, strict=True):
        yield f"| {dtype} | {count:,} | {time:.2f} | {time / seconds[0]:.1f} | {cells} |"


def report():
    growth = []
    for dtype in ("float64", "float32"):
        with jax.enable_x64(dtype == "float64"):
            growth += growth_rows(dtype)
    with jax.enable_x64(True):
        ratios = [against_loop("default", {}), against_loop("`starts=1, tol=1e-4`", QUICK)]
    return "\n".join(
        [
            "## Sweeps\n",
            f"`python -m benchmarks.sweeps`. {PROBLEMS:,} problems at R = 5 in float64, with a third and a "
            f"fourth moment drawn at random, beside a Python loop of warm solves over the first {LOOPED}. "
            f"Medians of {ROUNDS} turns.\n",
            "| settings | `sweep`, ms a problem | loop, ms a problem | ratio | target |",
            "|---|---|---|---|---|",
            *ratios,
            "\nGrowth with the batch, at `starts=1, tol=1e-4`. Ten times the problems should take at most 11 "
            "times as long, and no more working memory. Both sizes run one compiled program on chunks of one "
            "size, so XLA's buffers are equal. The host's are from `tracemalloc`. The process's peak is its "
            "resident size so far, compilation included.\n",
            "| type | problems | seconds | ratio | results, MB | host's working memory, MB | peak, MB |",
            "|---|---|---|---|---|---|---|",
            *growth,
        ]
    )


if __name__ == "__main__":
    print(report())
