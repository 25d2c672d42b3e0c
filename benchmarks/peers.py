"""Default solves beside IPOPT and SLSQP: the time to a good answer, and the time to set up."""

import argparse
import dataclasses
import functools
import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from threadpoolctl import threadpool_limits

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.bounds import table
from benchmarks.casadi_model import ipopt_solvers
from benchmarks.independent import Mixture
from benchmarks.kernel import median_seconds
from rootmix_jax.backend.compiler import outermost_options
from rootmix_jax.families.family import Attempt
from rootmix_jax.optimise.problem import Constraints
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.penalties import set_up
from rootmix_jax.solver.request import make_request
from rootmix_jax.specs.reading import AXES, stated_constraints

STARTS, ROUNDS = 8, 7
FAMILY = rmx.GaussianFamily(resolution=reference.RESOLUTION)
SLSQP_TOLERANCES, IPOPT_TOLERANCES = (1e-5, 1e-6, 1e-8), (1e-2, 1e-4)
GOOD, AS_GOOD = 1.005, 1.001
METHOD = f"""`python -m benchmarks.peers`, in float64 on one BLAS thread. Ours is one eager `solve` at its
default starts and tolerance, as the median of {ROUNDS} warm calls. An answer is good if a NumPy check finds
no violation above 1e-6, and I at most 0.5 % above the best known at `resolution={reference.RESOLUTION}`.

The peers get our parametrisation, that bound, our scaling, {STARTS} of our starts, and exact derivatives:
SLSQP from one jitted call, IPOPT from CasADi with Hessians. A peer's time is that of all starts over the
number that ended well, as if it knew when to stop; with none, it is the time spent. Each keeps
its best over tolerances, {SLSQP_TOLERANCES} for SLSQP and {IPOPT_TOLERANCES} for IPOPT, and IPOPT also over
the unscaled problem. Set-up is our first call, SLSQP's compilation, or building one CasADi solver."""


class Case(NamedTuple):
    name: str
    components: int
    entries: list
    specs: list
    best_known: float

    def information(self, root):
        """By NumPy, or infinity if a specification is missed."""
        with np.errstate(all="ignore"):
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(root)):
                return np.inf
            mixture, information = Mixture.of(root).squared()
            return information if reference.miss(self.entries, mixture) <= 1e-6 else np.inf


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


class Run(NamedTuple):
    """One solver at one setting."""

    seconds: float
    informations: list
    """Of the answer from each start."""


class Time(NamedTuple):
    """To a good answer. The least of several is the fastest that has one."""

    has_failed: bool
    seconds: float
    good: int

    @staticmethod
    def of(runs, most_information):
        counts = [sum(value <= most_information for value in run.informations) for run in runs]
        return min(Time(not n, run.seconds / max(n, 1), n) for run, n in zip(runs, counts, strict=True))

    def __str__(self):
        return f"{'> ' * self.has_failed}{self.seconds * 1e3:.1f} ({self.good})"


def slsqp_solvers(problem):
    """SciPy's SLSQP on the library's scaled problem, with one compiled call for values and derivatives."""

    def stacked(x):
        cost, rows = problem(x)
        return (jnp.append(cost, rows - problem.constraints.upper),) * 2

    compiled = jax.jit(lambda x: jnp.column_stack(jax.jacrev(stacked, has_aux=True)(x)))
    compiled, last = compiled.lower(np.zeros(problem.chart.size)).compile(outermost_options()), {}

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


@QuicklyCompiled
def _statement(request):
    """The library's scaled problem, its first starts, and its functions at points about those."""
    setup = set_up(request)
    # The library may add a limit on far mass, which no answer here reaches and the peers need not carry.
    constraints = Constraints(list(stated_constraints(setup.framed).values()), setup.placement.tol)
    setup = setup._replace(problem=dataclasses.replace(setup.problem, constraints=constraints))
    problem, size = setup.problem, setup.problem.chart.size
    starts = jax.lax.map(
        lambda index: problem.chart.start(Attempt(index, 0.0, jnp.zeros(size), False)), jnp.arange(STARTS)
    )
    points = jnp.tile(starts, (3, 1)) + np.random.default_rng(0).normal(0, 0.1, (3 * STARTS, size))

    def read(x):
        candidate, (cost, values) = problem.candidate(x)[0], problem(x)
        return x, cost, problem.constraints.measure(candidate), values

    return setup._replace(method=None), starts, jax.lax.map(read, points)


def our_run(call):
    """The seconds of the first call and of a warm one, and the answer."""
    first, solution = timed(call)
    return first, median_seconds([call], ROUNDS)[0], solution


def measure(case):
    """Each solver's runs, and its seconds of set-up."""
    call = functools.partial(rmx.solve, case.specs, case.components, family=FAMILY, throw=False)
    first, seconds, solution = our_run(call)
    runs, preparation = {"ours": [Run(seconds, [case.information(solution.root)])]}, {"ours": first}

    setup, starts, readings = _statement(
        make_request(case.specs, case.components, FAMILY, "fisher", *[None] * 6)
    )
    starts, readings = jax.device_get((starts, readings))
    as_root = jax.jit(lambda x: setup.problem.chart.decode(x).affine(*setup.placement.units[AXES]))

    def run(solver):
        seconds, answers = timed(lambda: [solver(start) for start in starts])
        return Run(seconds, [case.information(as_root(answer)) for answer in answers])

    preparation["SLSQP"], solvers = timed(slsqp_solvers, setup.problem)
    runs["SLSQP"] = list(map(run, solvers))
    seconds, solvers = timed(ipopt_solvers, case.entries, setup, IPOPT_TOLERANCES)
    preparation["IPOPT"] = seconds / len(solvers)
    runs["IPOPT"] = list(map(run, solvers + ipopt_solvers(case.entries, setup, IPOPT_TOLERANCES, readings)))
    return runs, preparation


def free_row(case, runs, preparation):
    """The cells, and the faster peer's time over ours: warm, and with set-up."""
    times = {name: Time.of(own, GOOD * case.best_known) for name, own in runs.items()}
    ours, peers = times["ours"], ("SLSQP", "IPOPT")
    warm = min(times[name] for name in peers).seconds / ours.seconds
    cold = min((times[name].has_failed, preparation[name] + times[name].seconds) for name in peers)[1]
    cells = [case.name, str(case.components), f"{ours.seconds * 1e3:.1f}" + " (not good)" * ours.has_failed]
    cells += [*(str(times[name]) for name in peers), f"{warm:.1f}"]
    cells.append(" / ".join(f"{seconds:.2f}" for seconds in preparation.values()))
    return cells, (warm, cold / preparation["ours"])


def grid_ratios(case, runs, preparation):
    """IPOPT's time over the grid's: to an answer as good, to a good one, and with set-up."""
    first, seconds, solution = our_run(functools.partial(rmx.solve, case.specs, family=rmx.GridFamily()))
    assert reference.miss(case.entries, Mixture.of(solution.mixture)) <= 1e-6
    strict, loose = (Time.of(runs["IPOPT"], k * float(solution.fisher_information)) for k in (AS_GOOD, GOOD))
    return strict.seconds / seconds, loose.seconds / seconds, (preparation["IPOPT"] + strict.seconds) / first


def report(only=None):
    free, grid = [], []
    # Matrices this small are quickest on one BLAS thread, for every solver.
    with jax.enable_x64(True), threadpool_limits(1):
        for case in cases():
            if only and f"{case.name}:{case.components}" not in only:
                continue
            jax.clear_caches()
            measured = measure(case)
            free.append(free_row(case, *measured))
            if case.components == 10 and all(entry["kind"] != "value" for entry in case.entries):
                grid.append(grid_ratios(case, *measured))
    means = [mean for rows in ([ratios for _, ratios in free], grid) if rows for mean in stats.gmean(rows)]
    labels = [
        "free Gaussians, against the faster of IPOPT and SLSQP",
        "the same, with set-up on both sides",
        "`GridFamily()` without density values, against IPOPT at R = 10 to within 0.1 % of its I",
        "the same, to within 0.5 %",
        "the same, to within 0.1 % and with set-up on both sides",
    ]
    summary = [[label, f"{mean:.3g}"] for label, mean in zip(labels, means, strict=False)]
    header = ["problem", "R", "ours, ms", "SLSQP, ms", "IPOPT, ms", "faster peer / ours", "set-up of each, s"]
    print(table(header, [cells for cells, _ in free]), file=sys.stderr)
    warm = np.array([ratios[0] for _, ratios in free])
    return "\n\n".join(
        [
            "## Solves beside other optimisers",
            METHOD,
            table(["geometric mean", "the peer's time over ours"], summary),
            f"The first ratio runs from {warm.min():.1f} to {warm.max():.1f}, and a peer wins "
            f"{(warm < 1).sum()} of the {len(warm)} problems. The figures of each go to standard error.",
        ]
    )


if __name__ == "__main__":
    # Spares SLSQP a hand-over between threads at each call.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="problems to run, such as skewed:5")
    print(report(parser.parse_args().only))
