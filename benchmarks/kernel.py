"""The pair kernel beside libcint, and the cost of its gradient: `python -m benchmarks.kernel`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.gaussian_root import GaussianRootMixture

COMPONENTS, DIMENSION, ROUNDS = 256, 3, 200


def median_seconds(calls: list[Callable[[], Any]], rounds: int) -> list[float]:
    """The median warm time of each call. They take turns, so that load on the machine meets all alike."""
    times = np.empty((1 + rounds, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(calls[index]())
        times[turn, index] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def libcint_fisher(weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Callable[[], float]:
    """I = 8 T / S from kinetic and overlap integrals of s orbitals, over one triangle, with set-up done."""
    from pyscf import gto

    names = [f"X{index}" for index in range(len(weights))]
    basis = {name: [[0, [0.5 / variance, 1.0]]] for name, variance in zip(names, variances, strict=True)}
    molecule = gto.M(atom=list(zip(names, means, strict=True)), basis=basis, unit="Bohr")
    coefficients = weights * variances**-0.75  # orbitals have unit L² norm, components unit mass

    def fisher() -> float:
        kinetic, overlap = (molecule.intor(name, hermi=1) for name in ("int1e_kin", "int1e_ovlp"))
        return float(8 * (coefficients @ kinetic @ coefficients) / (coefficients @ overlap @ coefficients))

    return fisher


def report() -> str:
    """The measurements as Markdown."""
    rng = np.random.default_rng(0)
    weights, variances = rng.uniform(0.1, 1, COMPONENTS), rng.uniform(0.3, 2, COMPONENTS)
    means, factors = (
        rng.normal(size=(COMPONENTS, DIMENSION)),
        rng.normal(size=(COMPONENTS, DIMENSION, DIMENSION)),
    )
    peer = libcint_fisher(weights, means, variances)
    with jax.enable_x64(True):
        isotropic = GaussianRootMixture(weights, means, variances).with_full_covariances()
        root = GaussianRootMixture(weights, means, factors @ factors.mT / DIMENSION + 0.3 * np.eye(DIMENSION))
        gradient = jax.jit(jax.value_and_grad(GaussianRootMixture.fisher_information))
        difference = abs(float(isotropic.fisher_information()) / peer() - 1)
        ours, theirs = median_seconds([root.fisher_information, peer], ROUNDS)
        value, both = median_seconds([root.fisher_information, lambda: gradient(root)], ROUNDS)
    return "\n".join(
        [
            "## The pair kernel",
            "",
            f"`python -m benchmarks.kernel`: I at D = {DIMENSION} and R = {COMPONENTS}, in float64, as "
            f"medians of {ROUNDS} warm calls that alternate with the peer's. Ours has full covariances; "
            "libcint (PySCF, `hermi=1`) has isotropic ones, "
            f"on which the two values differ by {difference:.0e}, relatively.",
            "",
            "| work | time | peer | its time | ratio |",
            "|---|---|---|---|---|",
            f"| value | {ours * 1e3:.2f} ms | libcint | {theirs * 1e3:.2f} ms "
            f"| {theirs / ours:.1f} times faster |",
            f"| value and gradient | {both * 1e3:.2f} ms | value alone | {value * 1e3:.2f} ms "
            f"| {both / value:.1f} times the cost |",
        ]
    )


if __name__ == "__main__":
    print(report())
