"""Imports point one way, and no folder grows past what a reader can survey."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "rootmix_jax"
LAYERS = [
    "backend",
    "inputs",
    "kernels",
    "convex",
    "densities",
    "statement",
    "specs",
    "units",
    "families",
    "optimise",
    "solver",
    "workflows",
    "interop",
    "plot",
]
MODULES = sorted(path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem == "inputs")


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("rootmix_jax."))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    own = [path for path in MODULES if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == layer]
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert own and [(path.name, x) for path in own for x in imported_layers(path) if x not in allowed] == []


def test_every_folder_is_a_layer_of_at_most_eighteen_modules():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS) - {"inputs"}
    assert max(len(list(path.parent.glob("*.py"))) for path in PACKAGE.rglob("__init__.py")) <= 18
