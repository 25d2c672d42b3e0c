"""Reliability and smoothness at default settings, on scalar problems in the style of published data."""

import argparse
import itertools
import sys
from typing import NamedTuple

import jax
import numpy as np

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.scalar_problems import LAYOUTS, scalar_problem

COUNT, ALL_LAYOUTS = 10_000, range(len(LAYOUTS))
CHECKED_MISS = {"float32": 1e-3, "float64": 1e-5}
"""Ten times the default `tol`: the check's units differ from the solver's by a modest factor."""
CHECKED_INFORMATION = 1e-3
"""The relative difference allowed between the reported Fisher information and the root's own."""
LISTED_GAP = 0.02
FAMILIES = {
    "default": {},
    "triangular": {"family": rmx.TriangularFamily()},
    "skewed": {"reference": "skewed"},
}
VERDICTS = ["solved", "failed", "false success"]


class Outcome(NamedTuple):
    layout: int
    family: str
    precision: str
    verdict: str
    gap: float
    """NaN unless the problem is solved and has a bound."""
    is_unexplained: bool
    """Whether a gap above `LISTED_GAP` came with no note."""


def information_of(root):
    """4 ∫ r′² / ∫ r² over all cells or pairs, in float64."""
    if hasattr(root, "knots"):
        widths, r = np.diff(np.asarray(root.knots, float)), np.asarray(root.heights, float)
        slopes = np.diff(r)[widths > 0] ** 2 / widths[widths > 0]
        return 12 * slopes.sum() / (widths @ (r[:-1] ** 2 + r[:-1] * r[1:] + r[1:] ** 2))
    weights, means, variances = (np.asarray(x, float) for x in (root.weights, root.means, root.covariances))
    sums = variances[:, None] + variances
    squares = (means[:, None] - means) ** 2 / sums
    overlaps = np.exp(-squares / 2) / np.sqrt(sums)
    return 4 * (weights @ (overlaps * (1 - squares) / sums) @ weights) / (weights @ overlaps @ weights)


def least_information(specs):
    try:
        return rmx.lower_bound(specs).value or np.nan
    except ValueError:
        return np.nan


def judge(problem, precision, bound, options):
    """A verdict on the solve, its gap to the bound, and a line that describes it."""
    try:
        solution = rmx.solve(problem.specs, throw=False, **options)
    except ValueError as error:
        return "failed", np.nan, f"refused: {error}"
    status = rmx.Status(int(solution.status)).name
    if not solution.success:
        return "failed", np.nan, f"{status} after {solution.steps} steps"
    miss = problem.miss(solution.mixture)
    if "reference" in options:  # The bound is on the plain Fisher information.
        return "solved" if miss <= CHECKED_MISS[precision] else "false success", np.nan, f"miss {miss:.1e}"
    information = information_of(solution.root)
    misreport, gap = abs(float(solution.fisher_information) / information - 1), information / bound - 1
    line = f"gap {100 * gap:.3g} %, miss {miss:.1e}, I misreported by {misreport:.0e}, {solution.steps} steps"
    line += ", at reach" * bool(solution.at_reach)
    if miss <= CHECKED_MISS[precision] and misreport <= CHECKED_INFORMATION:
        return "solved", gap, line + ", no note" * bool(gap > LISTED_GAP and not solution.notes)
    return "false success", np.nan, line


def outcomes(count, precisions, seed, layouts, verbose, judged, families):
    for layout in layouts:
        for draw in range(len(range(layout, count, len(LAYOUTS)))):
            is_judged = judged is None or draw < judged
            bound = None if is_judged else np.nan
            for precision, family in itertools.product(precisions, families):
                with jax.enable_x64(precision == "float64"):
                    problem = scalar_problem(layout, draw, seed)
                    # Only the leak from exact shares makes the bound depend on the precision.
                    if is_judged and (
                        bound is None or (family == families[0] and np.equal(*problem.masses).any())
                    ):
                        bound = least_information(problem.specs)
                    verdict, gap, line = judge(problem, precision, bound, FAMILIES[family])
                if verbose or verdict != "solved" or (is_judged and not abs(gap) <= LISTED_GAP):
                    case = f"layout {layout}, draw {draw}, seed {seed}, {precision}, {family}"
                    print(f"{case}: {verdict}: {line}; {problem.description}", file=sys.stderr, flush=True)
                yield Outcome(layout, family, precision, verdict, gap, line.endswith("no note"))


def row(name, group):
    counts = [sum(outcome.verdict == verdict for outcome in group) for verdict in VERDICTS]
    gaps = [outcome.gap for outcome in group if np.isfinite(outcome.gap)]
    levels = np.percentile(gaps, [0, 50, 99, 100]) if gaps else np.full(4, np.nan)
    return [
        name,
        *map(str, [len(group), *counts, len(gaps)]),
        *(f"{100 * x:.3f}" for x in levels),
        f"{sum(outcome.is_unexplained for outcome in group)} of {sum(gap > LISTED_GAP for gap in gaps)}",
    ]


def report(
    count=COUNT,
    precisions=tuple(CHECKED_MISS),
    seed=0,
    layouts=ALL_LAYOUTS,
    verbose=False,
    judged=None,
    families=tuple(FAMILIES),
):
    """The section of the benchmark page. Failures and wide gaps are listed on standard error."""
    found = list(outcomes(count, precisions, seed, layouts, verbose, judged, families))
    options = f"--count {count} --seed {seed} --precision {' '.join(precisions)}"
    options += "" if judged is None else f" --judged {judged}"
    parts = [
        "## Reliability on forecasts and tables",
        f"`python -m benchmarks.scalar_stress {options}`, default settings. Quantiles or "
        "bins, with up to two moments, are read off a sample from a skewed, heavy-tailed, bounded or "
        "multimodal law, and some are rounded. A success is false if a NumPy check finds a miss above ten "
        f"times the default `tol`, or a Fisher information more than {100 * CHECKED_INFORMATION:g} % from "
        "the reported one. The gap is the Fisher information's excess over `lower_bound`, in percent. The "
        "bound's window is wider than the reach, so a solve that is `at_reach` can have a wide gap: a sliver "
        "farther out would carry its moments more cheaply.",
    ]
    rows = [
        row(f"{family}, {precision}", [o for o in found if (o.family, o.precision) == (family, precision)])
        for family, precision in itertools.product(families, precisions)
    ]
    header = ["family", "problems", *VERDICTS, "with a bound", "least gap", "median", "99 %", "greatest"]
    header.append(f"above {100 * LISTED_GAP:g} % with no note")
    parts.append(table(header, rows))
    return "\n\n".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=COUNT, help="problems, shared evenly among all layouts")
    parser.add_argument(
        "--precision", dest="precisions", nargs="+", choices=CHECKED_MISS, default=tuple(CHECKED_MISS)
    )
    parser.add_argument(
        "--judged", type=int, help="problems of each layout to find a bound for: the slow part"
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=tuple(FAMILIES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layouts", type=int, nargs="+", default=ALL_LAYOUTS)
    parser.add_argument("--verbose", action="store_true", help="list every problem")
    print(report(**vars(parser.parse_args())))
