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
ROWS = {
    ("default", "float64"): (2800, 50),
    ("triangular", "float32"): (COUNT, 0),
    ("triangular", "float64"): (COUNT, 0),
    ("skewed", "float32"): (COUNT, 0),
    ("skewed", "float64"): (COUNT, 0),
}
"""The page's rows, each with its count of problems and how many of each layout get a bound."""
VERDICTS = ["solved", "failed", "false success"]


class Outcome(NamedTuple):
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


def outcomes(family, precision, count, judged, seed, layouts, verbose):
    for layout in layouts:
        for draw in range(len(range(layout, count, len(LAYOUTS)))):
            with jax.enable_x64(precision == "float64"):
                problem = scalar_problem(layout, draw, seed)
                bound = least_information(problem.specs) if draw < judged else np.nan
                verdict, gap, line = judge(problem, precision, bound, FAMILIES[family])
            if verbose or verdict != "solved" or (draw < judged and not abs(gap) <= LISTED_GAP):
                case = f"layout {layout}, draw {draw}, seed {seed}, {precision}, {family}"
                print(f"{case}: {verdict}: {line}; {problem.description}", file=sys.stderr, flush=True)
            yield Outcome(verdict, gap, line.endswith("no note"))


def row(name, group):
    counts = [sum(outcome.verdict == verdict for outcome in group) for verdict in VERDICTS]
    return [name, *map(str, [len(group), *counts])]


def gaps_of(name, group):
    gaps = np.array([outcome.gap for outcome in group if np.isfinite(outcome.gap)])
    least, median, high, most = (f"{100 * x:.3f} %" for x in np.percentile(gaps, [0, 50, 99, 100]))
    return (
        f'On {len(gaps)} problems of "{name}", the excess of I over `lower_bound` is {least} at least, '
        f"{median} at the median, {high} at the 99th percentile and {most} at most. Of the "
        f"{(gaps > LISTED_GAP).sum()} above {100 * LISTED_GAP:g} %, "
        f"{sum(outcome.is_unexplained for outcome in group)} have no note."
    )


def report(
    count=None, precisions=None, seed=0, layouts=ALL_LAYOUTS, verbose=False, judged=None, families=None
):
    """The section of the benchmark page. Failures and wide gaps are listed on standard error."""
    chosen = itertools.product(families or FAMILIES, precisions or CHECKED_MISS)
    groups = {}
    for case in chosen if families or precisions else ROWS:
        usual_count, usual_judged = ROWS.get(case, (COUNT, 0))
        sizes = count or usual_count, usual_judged if judged is None else judged
        groups[", ".join(case)] = list(outcomes(*case, *sizes, seed, layouts, verbose))
    return "\n\n".join(
        [
            "## Reliability of `solve`",
            f"`python -m benchmarks.scalar_stress --seed {seed}`: `solve` at its defaults, with "
            '`TriangularFamily()`, or with `reference="skewed"`. Quantiles or bins, with up to two moments, '
            "are read off a sample from a skewed, heavy-tailed, bounded or multimodal law, and some are "
            "rounded. A success is false if a NumPy check finds a miss above ten times the default `tol`, "
            f"or, without a reference, I more than {100 * CHECKED_INFORMATION:g} % from the reported one.",
            table(["family", "problems", *VERDICTS], itertools.starmap(row, groups.items())),
            *(
                gaps_of(name, group)
                for name, group in groups.items()
                if any(np.isfinite(o.gap) for o in group)
            ),
            "The bound's window is wider than the reach, so the excess can be large where a solve is "
            "`at_reach`: mass farther out would meet its moments at a lower I.",
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, help="problems, shared evenly among all layouts")
    parser.add_argument("--precision", dest="precisions", nargs="+", choices=CHECKED_MISS)
    parser.add_argument(
        "--judged", type=int, help="problems of each layout to find a bound for: the slow part"
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layouts", type=int, nargs="+", default=ALL_LAYOUTS)
    parser.add_argument("--verbose", action="store_true", help="list every problem")
    print(report(**vars(parser.parse_args())))
