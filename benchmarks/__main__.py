"""Run the benchmarks, each in a fresh process, and write their sections of docs/benchmarks.md."""

import argparse
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parent.parent / "docs" / "benchmarks.md"
SECTIONS = [
    "alternatives",
    "populations",
    "first_answer",
    "tables",
    "first_calls",
    "peers",
    "optimum",
    "grid",
    "sweeps",
    "kernel",
    "scalar_stress",
    "one_call_stress",
    "samples",
]


def machine():
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    packages = ("jax", "optax", "equinox", "scipy", "casadi", "preliz", "pyscf", "scikit-learn")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = models[0] if models else platform.processor()
    hardware = f"{os.cpu_count()} logical CPU cores ({processor})"
    return f"Measured on {hardware}, with Python {platform.python_version()},\n{versions}."


def write_section(name, text):
    pattern = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    PAGE.write_text(
        re.sub(pattern, lambda _: text.strip() + "\n", PAGE.read_text(), count=1, flags=re.DOTALL)
    )


def main(sections):
    # A compilation cache would hide the compile times.
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    write_section("machine", machine())
    for name in sections:
        text = subprocess.check_output([sys.executable, "-m", f"benchmarks.{name}"], env=settings, text=True)
        write_section(name, text)
        print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"any of {', '.join(SECTIONS)}")
    main(parser.parse_args().sections)
