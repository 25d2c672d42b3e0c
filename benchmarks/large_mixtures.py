"""Large roots, with and without a pair list, and cubature errors: `python -m benchmarks.large_mixtures`."""

import functools
import tracemalloc

import jax
import numpy as np

from benchmarks.kernel import median_seconds
from rootmix_jax.densities.gaussian_root import GaussianRootMixture

THRESHOLD, ROUNDS = 1e-14, 15
LAYOUTS = {"chain, 1-D": [(500,), (5000,)], "lattice, 2-D": [(20, 25), (50, 100)]}
fisher = jax.jit(GaussianRootMixture.fisher_information)


def lattice(shape: tuple[int, ...]) -> GaussianRootMixture:
    """Components at unit spacing, with random weights, orientations and deviations of 0.45 to 0.65."""
    rng, means = np.random.default_rng(0), np.indices(shape).reshape(len(shape), -1).T
    size, dimension = means.shape
    rotations = np.linalg.qr(rng.normal(size=(size, dimension, dimension))).Q
    covariances = rotations * rng.uniform(0.45, 0.65, (size, 1, dimension)) ** 2 @ rotations.mT
    return GaussianRootMixture(rng.uniform(0.5, 1.5, size), means, covariances)


def compiled_bytes(function: jax.stages.Wrapped, *args: object) -> int:
    """XLA's buffers for one call."""
    memory = function.lower(*args).compile().memory_analysis()
    assert memory is not None
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def search_and_sum(root: GaussianRootMixture) -> jax.Array:
    return root.fisher_information(root.pairs(threshold=THRESHOLD))


def limited_rows(name: str, roots: list[GaussianRootMixture]) -> list[str]:
    seconds = median_seconds([functools.partial(search_and_sum, root) for root in roots], ROUNDS)
    rows, sizes = [], []
    for root, time in zip(roots, seconds, strict=True):
        tracemalloc.start()
        pairs = root.pairs(threshold=THRESHOLD)
        _, search_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        sizes.append(search_bytes + compiled_bytes(fisher, root, pairs))
        error = abs(float(root.fisher_information(pairs) / root.fisher_information()) - 1)
        rows.append(
            f"| {name} | {len(root.weights)} | {len(pairs.first)} | {time * 1e3:.1f} ms "
            f"| {sizes[-1] / 1e6:.2f} MB | {float(pairs.dropped_mass):.0e} | {error:.0e} |"
        )
    growth = f"{seconds[1] / seconds[0]:.1f} times | {sizes[1] / sizes[0]:.1f} times"
    return [*rows, f"| growth | 10 times | | {growth} | | |"]


def dense_rows() -> list[str]:
    root, rows = lattice((10, 20, 25)), []
    for name, function in [("value", fisher), ("value and gradient", jax.jit(jax.value_and_grad(fisher)))]:
        (time,) = median_seconds([functools.partial(function, root)], 3)
        rows.append(f"| {name} | {time:.2f} s | {compiled_bytes(function, root) / 1e6:.1f} MB |")
    return rows


def cubature_row(dimension: int) -> str:
    """A root knows its Fisher information exactly, so it can judge the cubature on its expansion."""
    rng, errors = np.random.default_rng(dimension), []
    for _ in range(20):
        factors = rng.normal(size=(3, dimension, dimension)) / np.sqrt(dimension)
        covariances = factors @ factors.mT + 0.2 * np.eye(dimension)
        root = GaussianRootMixture(rng.uniform(0.2, 1, 3), rng.normal(size=(3, dimension)), covariances)
        errors.append(abs(float(root.expand().fisher_information() / root.fisher_information()) - 1))
    return f"| {dimension} | {np.median(errors):.0e} | {max(errors):.0e} |"


def report() -> str:
    """The measurements as Markdown."""
    with jax.enable_x64(True):
        lines = [
            f"Search for pairs at `threshold={THRESHOLD}` plus the Fisher information over them, in float64: "
            f"medians of {ROUNDS} warm calls. Memory is the search's peak under `tracemalloc` plus XLA's "
            "buffers for the sum. The error is relative to the sum over all pairs.",
            "",
            "| layout | R | pairs | time | memory | mass dropped | error in I |",
            "|---|---|---|---|---|---|---|",
            *(row for name, shapes in LAYOUTS.items() for row in limited_rows(name, [*map(lattice, shapes)])),
            "",
            "Fisher information over all pairs, at R = 5,000 and D = 3 with full covariances.",
            "",
            "| work | time | XLA's buffers |",
            "|---|---|---|",
            *dense_rows(),
            "",
            "Relative error of `GaussianMixture.fisher_information`, which uses cubature, on the expansions "
            "of 20 random roots with R = 3.",
            "",
            "| D | median | largest |",
            "|---|---|---|",
            *map(cubature_row, (1, 2, 3, 5, 10)),
        ]
    return "\n".join(lines)


if __name__ == "__main__":
    print(report())
