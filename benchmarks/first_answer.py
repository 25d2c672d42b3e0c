"""The wait for one answer in a new process, beside other tools: `python -m benchmarks.first_answer`."""

import json
import os
import subprocess
import sys

import numpy as np

from benchmarks.bounds import table

RUNS = 5
PROGRAMS = {
    "`from_quantiles`": ("import rootmix_jax as rmx", "rmx.from_quantiles(p, q, lower=0).mixture.cdf"),
    "probit cubic": ("from benchmarks.other_methods import monotone_cubic", "monotone_cubic(p, q)"),
    "metalog": ("from benchmarks.metalog import metalog", "metalog(p, q)"),
    "PreliZ, one family": ("import preliz", "fitted(preliz.Gamma(), preliz.quartile)"),
}
"""The import, and an expression for the distribution function."""
SCRIPT = """
import json, time
marks = [time.perf_counter()]
import numpy as np
{imports}
marks.append(time.perf_counter())

def fitted(law, match):
    match(law, *q, plot=False)
    return law.cdf

for shift in range(8):
    p, q = np.array([0.25, 0.5, 0.75]), np.array([5.0, 7.0, 10.5]) + shift / 10
    assert abs(float(({cdf})(q[1])) - 0.5) < 0.05
    marks.append(time.perf_counter())
print(json.dumps(np.diff(marks).tolist()))
"""


def seconds(imports, cdf):
    """Of the import, of the first answer, and of a later one."""
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", SCRIPT.format(imports=imports, cdf=cdf)]
    importing, first, *later = json.loads(subprocess.check_output(command, env=settings))
    return importing, first, np.median(later)


def report():
    rows = []
    for name, program in PROGRAMS.items():
        seconds(*program)  # fills the caches of bytecode, and any that a peer keeps on disk
        importing, first, later = np.median([seconds(*program) for _ in range(RUNS)], 0)
        figures = f"{importing:.2f}", f"{1e3 * first:,.1f}", f"{importing + first:.2f}", f"{1e3 * later:.1f}"
        rows.append([name, *figures])
    return "\n\n".join(
        [
            "## The first answer",
            f"`python -m benchmarks.first_answer`: from quartiles to one probability, as medians of {RUNS} "
            "new processes. JAX has its default precision and no compilation cache.",
            table(["method", "import, s", "first answer, ms", "both, s", "a later answer, ms"], rows),
        ]
    )


if __name__ == "__main__":
    print(report())
