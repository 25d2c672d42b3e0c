"""Imports point one way, and no folder grows past what a reader can survey."""

import ast
import re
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


def nodes_of(paths, kind):
    return [
        node for path in paths for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind)
    ]


def test_only_the_listed_primitives_of_densities_are_used_elsewhere():
    inside = [path for path in MODULES if "densities" in path.relative_to(PACKAGE).parts]
    members = [member for cls in nodes_of(inside, ast.ClassDef) for member in cls.body]
    private = {member.name for member in members if isinstance(member, ast.FunctionDef)}
    private |= {member.target.id for member in members if isinstance(member, ast.AnnAssign)}
    used = {
        node.attr
        for node in nodes_of(set(MODULES) - set(inside), ast.Attribute)
        if re.match("_[a-z]", node.attr) and getattr(node.value, "id", "") not in ("self", "cls")
    }
    table = (PACKAGE.parent / "docs/architecture.md").read_text().split("| primitives |")[1].split("\n\n")[0]
    assert used & private == set(re.findall(r"`(_\w+)`", table))
