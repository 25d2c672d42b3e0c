"""What sweeps, gradients and eager calls cost beside a plain solve, and how cost grows with size."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.kernel import median_seconds
from benchmarks.peers import FAMILY, timed

QUICK = {"starts": 1, "tol": 1e-4}


def shaped(parameters):
    """Mean 0, variance 1, and a third and fourth moment."""
    return [rmx.Moment([1, 2, 3, 4], jnp.append(jnp.array([0.0, 1.0]), parameters))]


def shapes(count):
    return np.random.default_rng(0).uniform([-0.5, 2.0], [0.5, 2.7], (count, 2))


def sweep_against_loop(**options):
    parameters = shapes(1024)
    looped = [shaped(row) for row in parameters[:128]]
    rmx.solve(looped[0], **options)
    rmx.sweep(shaped, np.full_like(parameters, np.nan), **options)
    loop, singles = timed(
        lambda: [rmx.solve(specs, throw=False, **options).fisher_information for specs in looped]
    )
    swept, solutions = timed(lambda: rmx.sweep(shaped, parameters, **options))
    np.testing.assert_allclose(solutions.fisher_information[:128], singles, rtol=5e-3)
    return swept / len(parameters), loop / len(looped)


def gradient_and_eager_costs(name):
    def density(targets):
        solution = rmx.solve(reference.specs_of(name, targets), family=FAMILY)
        return solution.fisher_information + solution.mixture.pdf(0.3)

    targets, specs = reference.targets_of(name), reference.specs_of(name)
    alone, both = jax.jit(density), jax.jit(jax.value_and_grad(density))
    plain, with_gradient = median_seconds([lambda: alone(targets), lambda: both(targets)], 21)
    # One step a solve, so that the difference is not lost in the noise of the loop.
    options = {"family": FAMILY, "max_steps": 1, "throw": False}
    jitted = jax.jit(lambda specs: rmx.solve(specs, **options))
    eager, inside = median_seconds([lambda: rmx.solve(specs, **options), lambda: jitted(specs)], 201)
    return with_gradient / plain, eager - inside


def _sweep_growth():
    """Seconds, bytes of results and peak resident bytes, for growing batches. Needs a fresh process."""
    jax.config.update("jax_enable_x64", True)
    figures = []
    for count in (1000, 1000, 10_000):
        parameters = shapes(count)
        seconds, solutions = timed(lambda p: rmx.sweep(shaped, p, **QUICK), parameters)
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(solutions))
        figures.append((count, seconds, results, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024))
    return figures[1:]


def _sized(components=5, dimension=1, values=0):
    specs = [
        rmx.Moment(order * np.eye(dimension, dtype=int), np.full(dimension, t))
        for order, t in [(1, 0), (2, 1)]
    ]
    specs.append(rmx.Along(0, rmx.Moment(4, 2.0)))
    if values:
        x = np.linspace(-2, 2, values)
        specs.append(rmx.Value(x[:, None], rmx.AtLeast(0.7 * stats.norm.pdf(x))))
    return specs, components


GROWTH = {
    "R = 5, D = 1": {},
    "R = 50": {"components": 50},
    "D = 2": {"dimension": 2},
    "D = 20": {"dimension": 20},
    "10 more bands": {"values": 10},
    "100 more bands": {"values": 100},
}


def _growth_cell(specs, components):
    compiled = jax.jit(lambda specs: rmx.solve(specs, components, **QUICK)).lower(specs).compile()
    began = time.perf_counter()
    solution = jax.block_until_ready(compiled(specs))
    first = time.perf_counter() - began
    seconds = first if first > 1 else median_seconds([lambda: compiled(specs)], 3)[0]
    status = "" if solution.success else f", {rmx.Status(int(solution.status)).name}"
    memory = compiled.memory_analysis().temp_size_in_bytes
    return f"{seconds * 1e3:.1f} ms, {solution.steps} steps{status} | {memory / 1e3:.0f} kB"


def growth_rows():
    for name, sizes in GROWTH.items():
        cells = []
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                cells.append(_growth_cell(*_sized(**sizes)))
        yield f"| {name} | " + " | ".join(cells) + " |"


def report():
    names = ("skewed", "values_and_variance", "histogram")
    with jax.enable_x64(True):
        sweeps = {
            "default settings": sweep_against_loop(),
            "`starts=1, tol=1e-4`": sweep_against_loop(**QUICK),
        }
        costs = dict(zip(names, map(gradient_and_eager_costs, names), strict=True))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        small, large = pool.submit(_sweep_growth).result()
    extra = (large[3] - small[3] - large[2]) / 1e6
    return "\n".join(
        [
            "## Sweeps, gradients and eager calls\n",
            "`python -m benchmarks.costs`, at R = 5 in float64. Sweeps draw a third and a fourth "
            "moment at random; the",
            "loop solves the first 128 of the 1,024 problems. Gradients are of I plus a density "
            "value, in reverse mode.",
            "Sweep memory is the growth of the process's peak resident size, less the results.\n",
            "| work | measured | target |",
            "|---|---|---|",
            *(
                f"| `sweep` against a loop, {name} | {swept * 1e3:.2f} against {loop * 1e3:.2f} ms "
                "a problem: "
                f"{loop / swept:.1f} times faster | 3 |"
                for name, (swept, loop) in sweeps.items()
            ),
            f"| `sweep` of 10,000 against 1,000 | {large[1]:.1f} against {small[1]:.2f} s: "
            f"{large[1] / small[1]:.1f} times | 11 at most |",
            f"| its working memory | {extra:+.1f} MB, beside {large[2] / 1e6:.0f} MB of results | no more |",
            *(
                f"| solve with its gradient, {n} | {c[0]:.2f} times the solve | 1.5 at most |"
                for n, c in costs.items()
            ),
            *(
                f"| eager call, {n} | {c[1] * 1e3:.2f} ms more than in `jit` | 1 at most |"
                for n, c in costs.items()
            ),
            "\n## Growth with size\n",
            "Means, unit variances and one fourth moment, with full covariances and `starts=1, "
            "tol=1e-4`. Each row",
            "changes one size from the first. Memory is the compiled program's peak of temporary buffers.\n",
            "| size | float64 | memory | float32 | memory |",
            "|---|---|---|---|---|",
            *growth_rows(),
        ]
    )


if __name__ == "__main__":
    print(report())
