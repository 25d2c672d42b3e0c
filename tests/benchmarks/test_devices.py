"""The device grid resumes after an interruption, and what it runs lowers for CUDA."""

import re

import jax
import numpy as np
import pytest

import rootmix_jax as rmx
from benchmarks import devices


def test_an_interrupted_grid_resumes_and_loses_nothing(tmp_path):
    path, measured = tmp_path / "grid.jsonl", []

    def measure(**cell):
        measured.append(cell["batch"])
        if len(measured) == 2:
            path.write_text(path.read_text() + '{"components": 3, "dimen')
            raise KeyboardInterrupt
        return {"run_seconds": 1.0}

    grid = path, [3], [1], [], [8, 16, 32], ["float32"], measure
    with pytest.raises(KeyboardInterrupt):
        devices.run_grid(*grid)
    devices.run_grid(*grid)
    assert measured == [8, 16, 16, 32]
    assert [record["batch"] for record in devices.recorded(path)] == [8, 16, 32]


def test_it_covers_both_families(tmp_path):
    path = tmp_path / "grid.jsonl"
    devices.run_grid(path, [3], [1, 2], [96], [8], ["float32"], lambda **cell: {})
    cells = [(r["family"], r["components"], r["dimension"]) for r in devices.recorded(path)]
    assert cells == [("gaussian", 3, 1), ("gaussian", 3, 2), ("grid", 96, 1)]


@pytest.mark.thorough
def test_a_grid_solve_and_its_gradient_lower_for_cuda(float32):
    def density(quartiles):
        specs = rmx.Quantile(np.array([0.25, 0.5, 0.75]), quartiles)
        return rmx.solve(specs, family=rmx.GridFamily()).mixture.pdf(0.0)

    exported = jax.export.export(jax.jit(jax.value_and_grad(density)), platforms=["cuda"])
    lowered = exported(np.float32([-1, 0, 2]))
    assert lowered.platforms == ("cuda",) and [x.shape for x in lowered.out_avals] == [(), (3,)]
    assert not re.search(r"custom_call @\w*(callback|lapack)", lowered.mlir_module())
