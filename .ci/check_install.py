"""Install the project as users would, outside the checkout and without extras, and run the README's example.

The wheel gets the newest Python and dependencies, and the git URL the oldest.
"""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from versions import newest_python, oldest_python, pins

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT))

from examples.pages import agrees, examples  # noqa: E402

EXAMPLE = examples(ROOT / "README.md")[0]
WITHOUT_PICTURE = EXAMPLE["code"].partition("solution.plot(")[0]
CHECKS = """
import importlib.metadata, importlib.resources
assert solution.success and importlib.resources.files(rmx).joinpath("py.typed").is_file()
assert importlib.metadata.version("rootmix-jax") == rmx.__version__
"""
OLDEST_CHECKS = """
import jax, optax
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
"""


def check(base, folder, requirements, checks):
    subprocess.run([base, "-m", "venv", "--without-pip", folder], check=True)
    python = folder / "bin" / "python"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile", *requirements],
        check=True,
    )
    printed = subprocess.check_output([python, "-I", "-c", WITHOUT_PICTURE + checks], cwd=folder, text=True)
    if not agrees(EXAMPLE["printed"], printed):
        raise SystemExit(f"The README shows\n{EXAMPLE['printed']}but its example printed\n{printed}")
    print(f"The README's first example works from the {folder.name} install", flush=True)


def main():
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor() as pool:
        scratch = Path(name)
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, ROOT], check=True
        )
        jobs = [
            pool.submit(check, newest_python(), scratch / "wheel", list(scratch.glob("*.whl")), CHECKS),
            pool.submit(
                check,
                oldest_python(),
                scratch / "git",
                [f"git+{ROOT.as_uri()}", *pins()],
                CHECKS + OLDEST_CHECKS,
            ),
        ]
        for job in jobs:
            job.result()


if __name__ == "__main__":
    main()
