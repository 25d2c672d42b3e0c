"""Time `sweep` with free Gaussians and `GridFamily`, in many sizes, on whatever devices JAX finds.

Each cell is appended to a JSON Lines file as it finishes. Running the same command again skips the cells that
the file already has for this device and these versions.
"""

import argparse
import importlib.metadata
import itertools
import json
import os
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rootmix_jax as rmx


def environment():
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jax", "jaxlib", "optax", "equinox", "rootmix-jax")
    }
    return {"device": jax.devices()[0].device_kind, "devices": jax.device_count(), "versions": versions}


def sweep_of(family, components, dimension):
    """A function from excess kurtoses to their solutions. The grid is scalar."""
    shape = () if family == "grid" else (dimension,)

    def make_specs(kurtosis):
        unit, flat = [rmx.Mean(jnp.zeros(shape)), rmx.Variance(jnp.ones(shape))], rmx.ExcessKurtosis(kurtosis)
        return [*unit, rmx.Along(0, flat) if shape else flat]

    options = {"family": rmx.GridFamily()} if family == "grid" else {"starts": 1, "tol": 1e-4}
    return lambda kurtoses: rmx.sweep(make_specs, kurtoses, components, **options)


def measure(family, components, dimension, batch, dtype):
    sweep = sweep_of(family, components, dimension)

    def run(kurtoses):
        began = time.perf_counter()
        solutions = jax.block_until_ready(sweep(kurtoses))
        return time.perf_counter() - began, solutions

    jax.clear_caches()
    with jax.enable_x64(dtype == "float64"):
        # Invalid problems take no steps, so this call times the compilation alone.
        compile_seconds, _ = run(np.full(batch, np.nan))
        run_seconds, solutions = run(np.linspace(-1.0, -0.2, batch))
        outcome = {"solved": int(solutions.success.sum()), "mean_steps": float(solutions.steps.mean())}
    return {"compile_seconds": compile_seconds, "run_seconds": run_seconds} | outcome


def recorded(path):
    """The complete records. A line that an interruption cut short is passed over."""
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            yield json.loads(line)
        except json.JSONDecodeError:
            continue


def run_grid(path, components, dimensions, grid_sizes, batches, dtypes, measure=measure):
    done, machine = list(recorded(path)), environment()
    path.parent.mkdir(parents=True, exist_ok=True)
    sizes = [*itertools.product(["gaussian"], components, dimensions), *(("grid", n, 1) for n in grid_sizes)]
    for size, *rest in itertools.product(sizes, batches, dtypes):
        cell = dict(zip(("family", "components", "dimension", "batch", "dtype"), (*size, *rest), strict=True))
        if any((cell | machine).items() <= record.items() for record in done):
            continue
        line = json.dumps(cell | machine | measure(**cell))
        is_cut = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
        with path.open("a") as file:
            file.write("\n" * is_cut + line + "\n")
            file.flush()
            os.fsync(file.fileno())
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, nargs="?", default=Path("build/devices.jsonl"))
    parser.add_argument("--components", type=int, nargs="*", default=[3, 5, 10])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[1, 2, 5])
    parser.add_argument("--grid-sizes", type=int, nargs="*", default=[96, 160, 480])
    parser.add_argument("--batches", type=int, nargs="+", default=[64, 1024, 16384])
    parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32", "float64"])
    run_grid(**vars(parser.parse_args()))
