"""Knots, the lower bound and adaptive sizes beside known minima: `python -m benchmarks.bounds`."""

import jax
import numpy as np

import rootmix_jax as rmx
from benchmarks.reference import PROBLEMS, specs_of

KNOTS = 400
EXACT = [
    ("cos² on [−1, 1]", [], (-1.0, 1.0), "zero", np.pi**2),
    ("uniform on [0, 1]", [], (0.0, 1.0), "free", 0.0),
    ("Airy, f(0) = 0", [rmx.Mean(1.0)], (0.0, np.inf), "zero", 7.57442),
    ("Airy, free edge", [rmx.Mean(1.0)], (0.0, np.inf), "free", 0.62663),
]


def excess(value, least):
    """In percent, or as a difference where the least is zero."""
    return f"{100 * (float(value) / least - 1):+.4f} %" if least else f"{float(value):+.0e}"


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def exact_rows():
    for name, specs, support, edges, least in EXACT:
        solution = rmx.solve(specs, KNOTS, family=rmx.TriangularFamily(support, edges))
        bound = rmx.lower_bound(specs, support, edges=edges)
        yield [name, f"{least:.6g}", excess(solution.fisher_information, least), excess(bound.value, least)]


def reference_rows():
    line = rmx.TriangularFamily((-np.inf, np.inf))
    for name, problem in PROBLEMS.items():
        specs, least = specs_of(name), problem["minimum"]
        row = [
            name + ("" if problem["attained"] else " (not attained)"),
            excess(rmx.lower_bound(specs).value, least),
            excess(rmx.solve(specs, KNOTS, family=line).fisher_information, least),
        ]
        if any(entry["kind"] == "value" for entry in problem["specs"]):
            yield [*row, "not run", ""]
        else:
            grown = rmx.solve_adaptive(specs)
            yield [*row, f"{100 * grown.gap:.4f} %", str(len(grown.root.weights))]


def report() -> str:
    """The section of the benchmark page."""
    return "\n\n".join(
        [
            "## Bounded support and the lower bound",
            "`python -m benchmarks.bounds`, float64, default settings. A figure is the Fisher information's "
            "excess over the known minimum, which is given to five to seven digits.",
            table(["problem", "minimum", f"{KNOTS} knots", "`lower_bound`"], exact_rows()),
            "The reference problems on the whole line. Where the minimum is not attained, the bound holds on "
            "its window only, and so lies above it. `solve_adaptive` aims at 0.1 % with Gaussians; it is "
            "not run with value specifications, whose kinks Gaussians approach too slowly.",
            table(
                ["problem", "`lower_bound`", f"{KNOTS} knots", "`solve_adaptive` gap", "Gaussians"],
                reference_rows(),
            ),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(report())
