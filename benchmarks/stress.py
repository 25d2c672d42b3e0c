"""Reliability at default settings, on random problems that are feasible by construction."""

import argparse
import collections
import sys

import jax
import numpy as np

import rootmix_jax as rmx
from benchmarks.independent import Mixture
from benchmarks.random_problems import random_problem

LAYOUTS, DRAWS = 30, 10
CHECKED_MISS = 1e-5
"""What the independent check allows. Its units differ from the solver's by a modest factor."""
SLACK = 1e-5
"""The relative excess in Fisher information that still counts as no higher."""


def judge(problem):
    """A verdict on the default solve, and a line that describes it."""
    solution = rmx.solve(problem.specs, problem.components, throw=False)
    squared, information = Mixture.of(solution.root).squared()
    miss, ratio = problem.miss(Mixture.of(solution.mixture)), information / problem.fisher_information
    is_consistent = np.isclose(information, solution.fisher_information, rtol=1e-6) and np.allclose(
        squared.covariance().diagonal(), solution.mixture.variance(), rtol=1e-6, atol=0
    )
    if not solution.success:
        verdict = "failed"
    elif not (miss <= CHECKED_MISS and is_consistent):
        verdict = "false success"
    else:
        verdict = "good" if ratio <= 1 + SLACK else "rougher than its source"
    status = rmx.Status(int(solution.status)).name
    return verdict, f"{status}, I ratio {ratio:.6f}, miss {miss:.1e}, {solution.steps} steps, {problem.kinds}"


def report(seed=0, layouts=range(LAYOUTS), verbose=False):
    tally = collections.defaultdict(collections.Counter)
    with jax.enable_x64(True):
        for layout in layouts:
            for draw in range(DRAWS):
                problem = random_problem(layout, draw, seed)
                verdict, line = judge(problem)
                tally[problem.dimension][verdict] += 1
                if verbose or verdict != "good":
                    print(f"layout {layout}, draw {draw}: {verdict}: {line}", file=sys.stderr, flush=True)
            jax.clear_caches()
    verdicts = ["good", "rougher than its source", "failed", "false success"]
    rows = [*sorted(tally.items()), ("all", sum(tally.values(), collections.Counter()))]
    return "\n".join(
        [
            "## Reliability on random problems\n",
            f"`python -m benchmarks.stress --seed {seed}`. Specifications of mixed kinds, a third "
            "of them bands, are",
            "read off a random root mixture of 1 to 4 components in random units, and solved at "
            "default settings.",
            f"{len(layouts)} random combinations of kinds have {DRAWS} draws each. A solve is good "
            "if it succeeds, a NumPy",
            f"check finds no scaled miss above {CHECKED_MISS:g}, and I is no higher than the "
            f"source's (to {SLACK:g}).\n",
            "| D | problems | " + " | ".join(verdicts) + " |",
            "|---|---|---|---|---|---|",
            *(f"| {d} | {c.total()} | " + " | ".join(str(c[v]) for v in verdicts) + " |" for d, c in rows),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--layouts", type=int, nargs="*", default=range(LAYOUTS))
    parser.add_argument("--verbose", action="store_true")
    print(report(**vars(parser.parse_args())))
