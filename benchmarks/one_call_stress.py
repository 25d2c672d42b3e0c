"""Reliability of the `from_` calls on feasible random inputs, with each answer judged by quadrature."""

import argparse
import collections
import sys

import jax
import numpy as np
from scipy import special

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.one_call_problems import PROBLEMS

VERDICTS = ["solved", "failed", "false success"]
MISS, DISAGREEMENT = 1e-4, 1e-3
"""Relative: of a stated number, and between a method and the quadrature."""
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


class Quadrature:
    """Of `pdf` in x, on panels that end at its kinks and go on for 11 normal scores. A cell has `parts`."""

    def __init__(self, density, marks, parts):
        base, transform = density.base, density.transform
        knots, (is_open_below, is_open_above) = np.asarray(base.knots), np.asarray(base.tails) > 0
        past = np.arange(1, 4 * parts + 1) / parts
        w = np.interp(np.arange(parts * (len(knots) - 1) + 1) / parts, np.arange(len(knots)), knots)
        w = np.r_[knots[0] - past * is_open_below, w, knots[-1] + past * is_open_above]
        ends = np.asarray(transform.inverse(w))
        self.ends = np.union1d(ends, np.clip(marks, ends.min(), ends.max()))
        halves = np.diff(self.ends)[:, None] / 2
        self.x, self.lengths = self.ends[:-1, None] + halves * (1 + NODES), halves * WEIGHTS
        self.masses = self.lengths * np.asarray(density.pdf(self.x))
        # Point masses, and what rounds onto a bound, are beyond `pdf`.
        self.atoms = np.array([density.cdf(self.ends[0]), density.sf(np.nextafter(self.ends[-1], -np.inf))])

    def expectation(self, fn):
        return (self.masses * fn(self.x)).sum() + self.atoms @ fn(self.ends[[0, -1]])

    def cdf(self, x):
        return np.array([self.expectation(lambda nodes, x=x: 1.0 * (nodes <= x)) for x in np.ravel(x)])


def misses_of_quantiles(density, rule, p, x, rounding=0.0, **_):
    half, found = rounding / 2 + 1e-7 * np.ptp(x), np.asarray(density.quantile(p))
    yield "stated quantile", (abs(found - x) - half) / np.ptp(x)
    slack = half + 4 * np.spacing(abs(x))
    below, above = rule.cdf(x - slack), rule.cdf(x + slack)
    yield "mass at a quantile", np.maximum(below - p, p - above) / np.minimum(p, 1 - p)


def misses_of_bins(density, rule, edges, counts, mean=None, bin_means=None):
    shares = counts / counts.sum()
    masses = np.diff(rule.cdf(np.r_[-np.inf, edges[1:-1], np.inf]))
    yield "share", abs(masses - shares) / (shares + 1e-2 * (shares == 0) + 1e-9)
    if mean is not None:
        yield "mean", abs(rule.expectation(lambda x: x - mean)) / rule.expectation(lambda x: abs(x - mean))
    for low, high, own in zip(edges, edges[1:], [] if bin_means is None else bin_means, strict=False):
        if not np.isnan(own):
            excesses = rule.masses * (rule.x - own) * ((rule.x > low) & (rule.x <= high))
            yield "mean of a bin", abs(excesses.sum()) / abs(excesses).sum()


def misses_of_moments(density, rule, mean, variance, skewness=None, excess_kurtosis=None, **_):
    stated = [0.0, 1.0, skewness, None if excess_kurtosis is None else excess_kurtosis + 3]
    for order, value in enumerate(stated, 1):
        if value is not None:
            found = rule.expectation(lambda x, order=order: ((x - mean) / variance**0.5) ** order)
            yield f"moment {order}", abs(found - value) / max(abs(value), 1)


def disagreements(density, rule):
    """Between the density's own methods, and with the quadrature."""
    p = special.ndtr(np.linspace(-3, 3, 7))
    x, mean = np.asarray(density.quantile(p)), rule.expectation(lambda x: x)
    steps, places = 8 * np.spacing(abs(x)), rule.ends[: -1 : len(rule.ends) // 12]
    yield "total mass", abs(rule.expectation(np.ones_like) - 1)
    yield "cdf of quantile", np.maximum(density.cdf(x - steps) - p, p - density.cdf(x + steps))
    yield "cdf", abs(density.cdf(places) - rule.cdf(places))
    yield "mean()", abs(density.mean() - mean) / rule.expectation(lambda x: abs(x - mean))
    # The quadrature misses the far part of a power law, so it is only a lower bound.
    yield "variance()", 1 - density.variance() / rule.expectation(lambda x: (x - mean) ** 2)
    outcome = rule.ends[np.searchsorted(rule.ends, x[3]).clip(max=len(rule.ends) - 1)]
    tails = np.where(rule.x < outcome, density.cdf(rule.x), density.sf(rule.x))
    yield "crps", abs(density.crps(outcome) / (rule.lengths * tails**2).sum() - 1)


MISSES = {
    "from_quantiles": misses_of_quantiles,
    "from_bins": misses_of_bins,
    "from_moments": misses_of_moments,
}


def judged(call, arguments):
    """A verdict, and its reason."""
    try:
        solution = getattr(rmx, call)(**arguments)
    except (rmx.SolveError, ValueError) as error:
        return "failed", str(error)[:60]
    density = solution.mixture
    if call == "from_quantiles" and "rounding" not in arguments:  # as a note reports that ties were read
        arguments = arguments | {"rounding": 2 * np.asarray(solution.specs[0].ties.half_widths)}
    marks = arguments.get("edges", np.zeros(0))
    if call == "from_quantiles":
        x, half = arguments["x"], arguments["rounding"] / 2 + 1e-7 * np.ptp(arguments["x"])
        marks = np.r_[x - half - 4 * np.spacing(abs(x)), x + half + 4 * np.spacing(abs(x))]
    for parts in (4, 64):  # The reference has a few kinks of its own, which may need the finer rule.
        rule = Quadrature(density, marks, parts)
        checks = (
            (MISSES[call](density, rule, **arguments), MISS),
            (disagreements(density, rule), DISAGREEMENT),
        )
        wrong = [
            f"{name} {np.max(x):.1e}" for found, most in checks for name, x in found if not np.max(x) <= most
        ]
        if not wrong:
            return "solved", ""
    return "false success", ", ".join(wrong)


def verdicts(call, count, seed=0):
    """Those that are not solved are listed on standard error."""
    counts = collections.Counter()
    for index in range(count):
        with jax.enable_x64(True):
            verdict, reason = judged(call, PROBLEMS[call](np.random.default_rng([seed, index])))
        counts[verdict] += 1
        if reason:
            print(f"{call}, seed {seed}, problem {index}: {verdict}: {reason}", file=sys.stderr)
    return counts


def report(count, seed, calls):
    """The section of the benchmark page."""
    found = {call: verdicts(call, count, seed) for call in calls}
    rows = [
        [f"`{call}`", str(count), *(str(own[verdict]) for verdict in VERDICTS)] for call, own in found.items()
    ]
    return "\n\n".join(
        [
            "## Reliability of the `from_` calls",
            f"`python -m benchmarks.one_call_stress --count {count} --seed {seed}`: eager calls on feasible "
            "inputs, with scales from 1e-6 to 1e6, far bounds, near ties, rounded counts, empty bins, full "
            "open bins, and moments near those of two point masses. A success is false if a quadrature of "
            f"its `pdf`, or its `quantile`, misses a stated number by {MISS:g}, relatively, or if `cdf`, "
            f"`quantile`, `mean`, `variance` or `crps` disagrees with that quadrature by {DISAGREEMENT:g}.",
            table(["call", "problems", *VERDICTS], rows),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="problems for each call")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--calls", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    print(report(**vars(parser.parse_args())))
