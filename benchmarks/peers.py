"""The time to a good answer, beside IPOPT, SLSQP and our own loop with stock L-BFGS."""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats
from threadpoolctl import threadpool_limits

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.casadi_model import ipopt_solvers
from benchmarks.independent import Mixture
from benchmarks.kernel import median_seconds
from rootmix_jax.families.family import Attempt
from rootmix_jax.solver.compilation import quick_options
from rootmix_jax.solver.request import make_request
from rootmix_jax.solver.stages import launch

STARTS, ROUNDS = 8, 3
FAMILY = rmx.GaussianFamily(resolution=reference.RESOLUTION)
LBFGS = optax.lbfgs()
OUR_TOLERANCES, SLSQP_TOLERANCES, IPOPT_TOLERANCES = (3e-4, 1e-4), (1e-5, 1e-6, 1e-8), (1e-2, 1e-4)
METHOD = f"""`python -m benchmarks.peers`. An answer is good if a NumPy check finds no violation above
1e-6 and I at most 0.5 % above the best known. All solvers get the same parametrisation, the same {STARTS}
starts and exact derivatives: SLSQP from one jitted call, IPOPT from CasADi with Hessians. L-BFGS is our loop
around `optax.lbfgs()`. The time is that of all starts, as the median of {ROUNDS} turns, over the number that
ended well (in brackets), so restarts count. Ours is an eager `solve`, with its checks and its scaling.

Each solver keeps its best time over these tolerances: {OUR_TOLERANCES} for ours and L-BFGS,
{SLSQP_TOLERANCES} for SLSQP, and {IPOPT_TOLERANCES} for IPOPT. A peer with no good start counts at the time
it spent. If we have none, we also pay for a default solve. That one does more work than a good answer needs:
it compares up to 20 starts, and polishes the best to rounding error.
"""


class Case(NamedTuple):
    name: str
    components: int
    entries: list
    specs: list
    best_known: float

    def is_good(self, root):
        with np.errstate(all="ignore"):
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(root)):
                return False
            mixture, information = Mixture.of(root).squared()
            return information <= 1.005 * self.best_known and reference.miss(self.entries, mixture) <= 1e-6


def _rotated(dimension):
    """The flat-topped moments along one direction and unit variances across it: the minima add up."""
    first, *others = stats.ortho_group.rvs(dimension, random_state=0)
    wanted = [(first, [0, 1, 0, 2]), *((direction, [0, 1]) for direction in others)]
    entries = [
        {"kind": "moment", "order": k + 1, "target": t, "direction": u}
        for u, ts in wanted
        for k, t in enumerate(ts)
    ]
    specs = [rmx.Along(u, rmx.Moment(np.arange(len(ts)) + 1, ts)) for u, ts in wanted]
    return Case(f"flat_topped in {dimension}-D", 5, entries, specs, 1.752632 + dimension - 1)


def cases():
    for count in (5, 10):
        for name, known in reference.PROBLEMS.items():
            yield Case(name, count, known["specs"], reference.specs_of(name), known["best_known"][str(count)])
    yield from map(_rotated, (2, 5))


def timed(fn, *arguments):
    began = time.perf_counter()
    result = jax.block_until_ready(fn(*arguments))
    return time.perf_counter() - began, result


class Entrant(NamedTuple):
    solvers: list
    """One for each tolerance."""
    starts: list
    as_root: Callable = lambda root: root


def times_to_good(case, entrants):
    """At each entrant's best tolerance: the time of all starts over the number that ended well, and that
    number. The entrants take turns, so that a drift in the machine's speed favours none."""
    runs = [(name, solver) for name, entrant in entrants.items() for solver in entrant.solvers]
    answers, figures = {}, {name: [] for name in entrants}

    def solve_all(name, solver):
        answers[solver] = [jax.block_until_ready(solver(start)) for start in entrants[name].starts]

    times = median_seconds([functools.partial(solve_all, *run) for run in runs], ROUNDS)
    for (name, solver), seconds in zip(runs, times, strict=True):
        good = sum(case.is_good(entrants[name].as_root(answer)) for answer in answers[solver])
        figures[name].append((good == 0, seconds / max(good, 1), good))
    return {name: min(own)[1:] for name, own in figures.items()}


def slsqp_solvers(problem):
    """SciPy's SLSQP on the library's scaled problem, with one compiled call for values and derivatives."""

    def stacked(x):
        cost, rows = problem(x)
        return (jnp.append(cost, rows - problem.rows.upper),) * 2

    compiled = jax.jit(lambda x: jnp.column_stack(jax.jacrev(stacked, has_aux=True)(x)))
    compiled, last = compiled.lower(np.zeros(problem.chart.size)).compile(quick_options()), {}

    def at(x):
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = np.asarray(compiled(x))
        return last[key]

    rows = {"type": "eq", "fun": lambda x: at(x)[1:, -1], "jac": lambda x: at(x)[1:, :-1]}

    def solver_for(tolerance):
        options = {"ftol": tolerance, "maxiter": 500}
        return lambda start: (
            optimize.minimize(
                lambda x: at(x)[0, -1],
                start,
                jac=lambda x: at(x)[0, :-1].copy(),
                method="SLSQP",
                constraints=rows,
                options=options,
            ).x
        )

    return [solver_for(tolerance) for tolerance in SLSQP_TOLERANCES]


def measure(case):
    """Seconds to a good answer with the count of good starts, and seconds of set-up, by solver."""
    request = make_request(case.specs, case.components, FAMILY, "fisher", *[None] * 6)
    setup = jax.jit(lambda request: launch(request)[0])(request)
    chart, centre, scale = setup.problem.chart, setup.units.centre, setup.units.scale
    as_root = jax.jit(lambda x: chart.decode(x).affine(centre, scale))
    first_guess = jax.jit(lambda index: chart.start(Attempt(index, 0.0, jnp.zeros(chart.size), False)))
    starts = [np.asarray(first_guess(index)) for index in range(STARTS)]
    roots, entrants, preparation = [as_root(start) for start in starts], {}, {}

    def ours(**options):
        return lambda root: (
            rmx.solve(case.specs, case.components, family=FAMILY, init=root, throw=False, **options).root
        )

    for name, optimizer in (("ours", None), ("L-BFGS", LBFGS)):
        solvers = [ours(tol=tol, optimizer=optimizer) for tol in OUR_TOLERANCES]
        preparation[name] = timed(solvers[0], roots[0])[0]
        entrants[name] = Entrant(solvers, roots)
    entrants["default"] = Entrant([ours()], [None])
    preparation["SLSQP"], solvers = timed(slsqp_solvers, setup.problem)
    entrants["SLSQP"] = Entrant(solvers, starts, as_root)
    seconds, solvers = timed(ipopt_solvers, case.entries, chart, centre, scale, IPOPT_TOLERANCES)
    preparation["IPOPT"], entrants["IPOPT"] = seconds / len(solvers), Entrant(solvers, starts, as_root)
    return times_to_good(case, entrants), preparation


def _cell(seconds, good):
    return f"{seconds * 1e3:.1f} ({good})" if good else f"> {seconds * 1e3:.0f} (0)"


def report(only=None):
    rows, ratios, names = [], [], ("ours", "SLSQP", "IPOPT", "L-BFGS")
    # Matrices this small are quickest on one BLAS thread, for every solver.
    with jax.enable_x64(True), threadpool_limits(1):
        for case in cases():
            if only and f"{case.name}:{case.components}" not in only:
                continue
            jax.clear_caches()
            warm, preparation = measure(case)
            # Where none of the shared starts ends well for us, the default solve's own search is our time.
            ours = warm["ours"][0] if warm["ours"][1] else warm["ours"][0] + warm["default"][0]
            peer = min((not good, seconds) for seconds, good in (warm["SLSQP"], warm["IPOPT"]))[1]
            ratios.append(
                [
                    peer / ours,
                    warm["L-BFGS"][0] / ours,
                    preparation["L-BFGS"] / preparation["ours"],
                    peer / warm["default"][0],
                ]
            )
            cells = [*(_cell(*warm[name]) for name in names), f"{ratios[-1][0]:.1f}", f"{ratios[-1][1]:.1f}"]
            cells += [f"{warm['default'][0] * 1e3:.0f}" + " (not good)" * (not warm["default"][1])]
            cells += [" / ".join(f"{preparation[name]:.1f}" for name in names)]
            rows.append(f"| {case.name} | {case.components} | " + " | ".join(cells) + " |")
            print(rows[-1], file=sys.stderr, flush=True)
    means = stats.gmean(ratios)
    return "\n".join(
        [
            "## Solves beside other optimisers\n",
            METHOD,
            "| geometric mean | measured | target |",
            "|---|---|---|",
            f"| warm solve, against the faster of IPOPT and SLSQP | {means[0]:.1f} times faster | 5 |",
            f"| warm solve, against stock L-BFGS | {means[1]:.1f} times faster | 5 |",
            f"| first solve with compilation, against stock L-BFGS | {means[2]:.2f} times faster | 1 |",
            f"| a default solve, against the faster of IPOPT and SLSQP | {means[3]:.2f} times as "
            "fast | none |\n",
            "| problem | R | "
            + " | ".join(f"{name}, ms" for name in names)
            + " | faster peer / ours | L-BFGS / ours "
            "| default, ms | first solve or set-up, s |",
            "|---" * 10 + "|",
            *rows,
        ]
    )


if __name__ == "__main__":
    # Spares SLSQP a hand-over between threads at each call.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="problems to run, such as skewed:5")
    print(report(parser.parse_args().only))
