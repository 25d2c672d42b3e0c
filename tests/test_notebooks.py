"""The notebooks run, and are stored with their pictures."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def pictures(notebook):
    return sum(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


def case(path):
    """Training makes thousands of solves, which repay optimised code."""
    return pytest.param(path, id=path.stem, marks=[pytest.mark.long_running] * ("layer" in path.stem))


@pytest.mark.thorough
@pytest.mark.parametrize("path", [case(path) for path in NOTEBOOKS])
def test_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(NotebookClient(notebook, timeout=600).execute()) == stored > 0
