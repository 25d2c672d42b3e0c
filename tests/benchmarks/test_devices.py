"""The device grid resumes after an interruption."""

import pytest

from benchmarks import devices


def test_an_interrupted_grid_resumes_and_loses_nothing(tmp_path):
    path, measured = tmp_path / "grid.jsonl", []

    def measure(**cell):
        measured.append(cell["batch"])
        if len(measured) == 2:
            path.write_text(path.read_text() + '{"components": 3, "dimen')
            raise KeyboardInterrupt
        return {"run_seconds": 1.0}

    grid = path, [3], [1], [8, 16, 32], ["float32"], measure
    with pytest.raises(KeyboardInterrupt):
        devices.run_grid(*grid)
    devices.run_grid(*grid)
    assert measured == [8, 16, 16, 32]
    assert [record["batch"] for record in devices.recorded(path)] == [8, 16, 32]
