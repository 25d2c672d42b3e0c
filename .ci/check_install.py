"""Install the project as users would, outside the checkout and without extras, and run the README's example.

The wheel gets the newest dependencies. The git URL gets the oldest Python and dependencies.
"""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from versions import oldest_python, pins

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
CHECKS = """
import importlib.resources, jax, jax.numpy as jnp, optax
assert solution.success and importlib.resources.files(rmx).joinpath("py.typed").is_file()
make_specs = lambda v: [rmx.Mean(0.0), rmx.Expectation(lambda x: x**2 / v, 1.0)]
assert abs(jax.grad(lambda v: rmx.solve(make_specs(v), 1).mixture.variance())(2.0) - 1) < 1e-2
solutions = rmx.sweep(lambda v: [rmx.Mean(0.0), rmx.Variance(v)], [1.0, 2.0], 1, optimizer=optax.lbfgs())
assert solutions.success.all()
try:
    solution.plot()
except ImportError as error:
    assert "plot" in str(error)
else:
    raise AssertionError("an extra was installed")
print("works with jax", jax.__version__)
"""


def check(base, folder, requirements, program):
    subprocess.run([base, "-m", "venv", "--without-pip", folder], check=True)
    python = folder / "bin" / "python"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile", *requirements],
        check=True,
    )
    subprocess.run([python, "-I", "-c", program], cwd=folder, check=True)


def main():
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        scratch = Path(name)
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, ROOT], check=True
        )
        jobs = [
            pool.submit(
                check,
                sys.executable,
                scratch / "wheel",
                list(scratch.glob("*.whl")),
                EXAMPLE + "assert solution.success",
            ),
            pool.submit(
                check, oldest_python(), scratch / "git", [f"git+{ROOT.as_uri()}", *pins()], EXAMPLE + CHECKS
            ),
        ]
        for job in jobs:
            job.result()


if __name__ == "__main__":
    main()
