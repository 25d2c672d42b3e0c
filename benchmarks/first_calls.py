"""Calls that compile, each in a new process: `python -m benchmarks.first_calls`."""

import json
import os
import subprocess
import sys
import time

import jax
import numpy as np
from scipy import stats

import rootmix_jax as rmx
from benchmarks.bounds import table

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])


def timed(work):
    """The seconds by the clock and of the CPU, and the result."""
    began = time.perf_counter(), time.process_time()
    result = work()
    return [time.perf_counter() - began[0], time.process_time() - began[1]], result


def solves():
    truth = stats.gamma(3)
    statements = {
        "first `solve`, of 7 quantiles": [rmx.Quantile(LEVELS, truth.ppf(LEVELS))],
        "then of 6 quantiles": [rmx.Quantile(LEVELS[1:], truth.ppf(LEVELS[1:]))],
        "then of 7 quantiles and a mean": [rmx.Quantile(LEVELS, truth.ppf(LEVELS)), rmx.Mean(3.0)],
    }
    for name, specs in statements.items():
        seconds, information = timed(lambda specs=specs: float(rmx.solve(specs).fisher_information))
        yield name, *seconds, information


def fit_of_numbers(count):
    rng = np.random.default_rng(0)
    x, held_out = (
        np.where(rng.random(size) < 0.75, rng.normal(size=size), rng.normal(1.5, 1 / 3, size))
        for size in (count, 100_000)
    )
    seconds, result = timed(lambda: rmx.fit(x))
    yield f"first `fit`, of {count:,} numbers", *seconds, float(result.root.log_prob(held_out).mean())


def fit_of_rows(is_peer):
    from sklearn.datasets import load_breast_cancer
    from threadpoolctl import threadpool_limits

    from benchmarks.samples import converged_mixture, ours

    rows = np.random.default_rng(0).permutation(stats.zscore(load_breast_cancer().data[:, :10]))
    with threadpool_limits(1 if is_peer else None):  # EM's matrices are too small for threads
        seconds, estimate = timed(
            lambda: converged_mixture(rows[:455], 8, 5) if is_peer else ours(rows[:455])
        )
    name = "EM, of the same" if is_peer else "first `fit`, of 455 rows of 10 columns"
    yield name, *seconds, float(estimate(rows[455:]).mean())


def in_new_process(work, *arguments):
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": "true"}
    command = [sys.executable, "-m", "benchmarks.first_calls", json.dumps([work.__name__, *arguments])]
    return json.loads(subprocess.check_output(command, env=settings))


def serve(work, *arguments):
    jax.devices()
    print(json.dumps(list(globals()[work](*arguments))))


def report(counts=(1000, 10**6)):
    works = [
        (solves,),
        *((fit_of_numbers, count) for count in counts),
        (fit_of_rows, False),
        (fit_of_rows, True),
    ]
    rows = [
        [name, f"{clock:.1f} ({cpu:.1f})", f"{score:.4f}"]
        for work in works
        for name, clock, cpu, score in in_new_process(*work)
    ]
    return "\n\n".join(
        [
            "## First calls",
            "`python -m benchmarks.first_calls`, in float64 at default settings, once each. Every first call "
            "has a new process and no compilation cache, and imports are not counted. EM is the best by "
            "BIC of scikit-learn's `GaussianMixture` with 1 to 8 components, five starts each and "
            "`tol=1e-5`.",
            "The quantiles are those of gamma(3), and the numbers come from Marron and Wand's density 8. The "
            "rows are four fifths of the first ten columns of scikit-learn's breast-cancer data, "
            "standardised. The score is I for a solve (lower is better), and the mean held-out "
            "log-likelihood for a fit (higher is better).",
            table(["work", "seconds (CPU)", "score"], rows),
        ]
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        serve(*json.loads(sys.argv[1]))
    else:
        print(report())
