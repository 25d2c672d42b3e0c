"""What gradients and eager calls cost beside a plain solve, and how cost grows with size."""

import time

import jax
import numpy as np
from scipy import stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.kernel import median_seconds

FAMILY = rmx.GaussianFamily(resolution=reference.RESOLUTION)
QUICK = {"starts": 1, "tol": 1e-4}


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
    eager, inside = median_seconds([lambda: rmx.solve(specs, **options), lambda: jitted(specs)], 2001)
    return with_gradient / plain, eager - inside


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
        costs = dict(zip(names, map(gradient_and_eager_costs, names), strict=True))
    return "\n".join(
        [
            "## Gradients and eager calls\n",
            "`python -m benchmarks.costs`, at R = 5 in float64. Gradients are of I plus a density value, in "
            "reverse mode.",
            "An eager call's overhead is the median of 2,001 turns. It is Python's time, mostly on input "
            "checks, so unlike",
            "the ratios it grows on a loaded machine.\n",
            "| work | measured |",
            "|---|---|",
            *(f"| solve with its gradient, {n} | {c[0]:.2f} times the solve |" for n, c in costs.items()),
            *(f"| eager call, {n} | {c[1] * 1e3:.2f} ms more than in `jit` |" for n, c in costs.items()),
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
