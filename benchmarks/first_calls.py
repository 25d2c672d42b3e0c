"""Calls that compile, each in a new process, beside the first release: `python -m benchmarks.first_calls`.

A process runs this file alone, so that it can import either version of the package.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

RELEASE, CLONE = "e1a2435", Path(__file__).resolve().parent.parent
LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])


def timed(work):
    """The seconds by the clock and of the CPU, and the result."""
    began = time.perf_counter(), time.process_time()
    result = work()
    return [time.perf_counter() - began[0], time.process_time() - began[1]], result


def solves(rmx):
    truth, more = stats.gamma(3), np.append(LEVELS, 0.99)
    statements = {
        "first `solve`, of 7 quantiles": [rmx.Quantile(LEVELS, truth.ppf(LEVELS))],
        "then of 8 quantiles": [rmx.Quantile(more, truth.ppf(more))],
        "then of 7 quantiles and a mean": [rmx.Quantile(LEVELS, truth.ppf(LEVELS)), rmx.Mean(3.0)],
    }
    for name, specs in statements.items():
        seconds, information = timed(lambda specs=specs: float(rmx.solve(specs).fisher_information))
        yield name, *seconds, information


def fit_of_numbers(rmx, count):
    rng = np.random.default_rng(0)
    x, held_out = (
        np.where(rng.random(size) < 0.75, rng.normal(size=size), rng.normal(1.5, 1 / 3, size))
        for size in (count, 100_000)
    )
    seconds, result = timed(lambda: rmx.fit(x))
    yield f"first `fit`, of {count:,} numbers", *seconds, float(result.root.log_prob(held_out).mean())


def fit_of_rows(rmx, is_peer):
    from sklearn.datasets import load_breast_cancer
    from threadpoolctl import threadpool_limits

    from benchmarks.samples import converged_mixture, ours

    rows = np.random.default_rng(0).permutation(stats.zscore(load_breast_cancer().data[:, :10]))
    with threadpool_limits(1 if is_peer else None):  # EM's matrices are too small for threads
        seconds, estimate = timed(
            lambda: converged_mixture(rows[:455], 8, 5) if is_peer else ours(rows[:455])
        )
    yield "first `fit`, of 455 rows of 10 columns", *seconds, float(estimate(rows[455:]).mean())


def in_new_process(package, work, *arguments):
    """The rows of `work`, with the package that lies in this folder."""
    settings = os.environ | {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-P", __file__, json.dumps([str(package), work.__name__, *arguments])]
    return json.loads(subprocess.check_output(command, env=settings | {"JAX_ENABLE_X64": "true"}))


def serve(package, work, *arguments):
    import jax

    import rootmix_jax as rmx

    assert Path(rmx.__file__).is_relative_to(package)
    jax.devices()
    print(json.dumps(list(globals()[work](rmx, *arguments))))


def compared(ours, theirs, peer):
    for (name, *own), (_, *other) in zip(ours, theirs, strict=True):
        times = (f"{clock:.1f} ({cpu:.1f})" for clock, cpu, _ in (own, other))
        yield [name, peer, *times, f"{own[0] / other[0]:.2f}", f"{own[2]:.4f} / {other[2]:.4f}"]


def report(counts=(1000, 10**6)):
    from benchmarks.bounds import table

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "rootmix_jax"], cwd=CLONE)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for work in [(solves,), *((fit_of_numbers, count) for count in counts)]:
            rows += compared(in_new_process(CLONE, *work), in_new_process(folder, *work), "release")
    rows += compared(*(in_new_process(CLONE, fit_of_rows, is_peer) for is_peer in (False, True)), "EM")
    return "\n\n".join(
        [
            "## First calls",
            "`python -m benchmarks.first_calls`, in float64 at default settings, once each. Every first call "
            "has a new process and no compilation cache, and imports are not counted. The release is commit "
            f"`{RELEASE}`. EM is the best by BIC of scikit-learn's `GaussianMixture` with 1 to 8 components, "
            "five starts each and `tol=1e-5`.",
            "The quantiles are those of gamma(3), and the numbers come from Marron and Wand's density 8. The "
            "rows are four fifths of the first ten columns of scikit-learn's breast-cancer data, "
            "standardised. The score is I for a solve (lower is better), and the mean held-out "
            "log-likelihood for a fit (higher is better).",
            table(
                ["work", "peer", "ours, s (CPU)", "peer, s (CPU)", "ours / peer", "score, ours / peer"], rows
            ),
        ]
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        serve(*json.loads(sys.argv[1]))
    else:
        print(report())
