"""Every example in the README, the manual and the notebooks runs, and every public name is documented."""

import inspect
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import rootmix_jax as rmx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text, names = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), names)
    plt.close("all")
    jax.effects_barrier()
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", rmx.__all__)
def test_public_names_have_docstrings(name):
    thing = getattr(rmx, name)
    methods = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
    assert thing.__doc__
    assert [
        method for method, _ in methods if method[0] != "_" and not inspect.getdoc(getattr(thing, method))
    ] == []
