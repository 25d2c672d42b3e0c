"""Implicit gradients against central differences, on the reference problems."""

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx
from benchmarks import reference

POINTS = np.array([-0.8, 0.2, 0.9])


def gradient_errors(name, components=5):
    """The largest error in the Jacobians of I, `pdf` and `cdf`, each relative to its largest entry."""
    family, targets = rmx.GaussianFamily(resolution=reference.RESOLUTION), reference.targets_of(name)
    # Moved problems start from this answer, so that all stay in one local minimum.
    base = rmx.solve(reference.specs_of(name), components, family=family)

    def outputs(targets):
        solution = rmx.solve(reference.specs_of(name, targets), components, family=family, init=base)
        mixture = solution.mixture
        return (
            jnp.concatenate([solution.fisher_information[None], mixture.pdf(POINTS), mixture.cdf(POINTS)]),
        ) * 2

    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    steps = 1e-3 * np.clip(np.minimum(abs(targets), abs(1 - targets)) + (targets == np.round(targets)), 0, 1)
    differences = np.transpose(
        [(both(targets + e)[1] - both(targets - e)[1]) / (2 * e.sum()) for e in np.diag(steps)]
    )
    errors = abs(both(targets)[0] - differences)
    return [errors[part].max() / abs(differences[part]).max() for part in np.split(np.arange(7), [1, 4])]


def report():
    with jax.enable_x64(True):
        rows = [
            f"| {name} | " + " | ".join(f"{e:.0e}" for e in gradient_errors(name)) + " |"
            for name in reference.PROBLEMS
        ]
    return "\n".join(
        [
            "## Gradients\n",
            "`python -m benchmarks.gradients`. Reverse-mode Jacobians with respect to all targets, "
            "at R = 5 and",
            "`resolution=0.05`, against central differences of warm-started solves with a relative "
            "step of 1e-3.",
            "Each figure is the largest error over the largest entry, with `pdf` and `cdf` at "
            "three points.\n",
            "| problem | I | pdf | cdf |",
            "|---|---|---|---|",
            *rows,
        ]
    )


if __name__ == "__main__":
    print(report())
