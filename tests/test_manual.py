"""The examples in the README and the manual give what the pages show, and every public name is documented."""

import inspect
import re

import jax
import matplotlib.pyplot as plt
import pytest

import rootmix_jax as rmx
import rootmix_jax.plot
from examples.pages import PAGES, ROOT, agrees, examples, run


@pytest.mark.thorough(but=["README.md"])
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_give_what_the_page_shows(page, tmp_path, monkeypatch, float32):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    plt.close("all")
    for example, printed in run(page):
        assert agrees(example["printed"], printed), printed
        assert example["picture"] is None or len(plt.get_fignums()) == 1
        plt.close("all")
    jax.effects_barrier()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_example_shows_an_output(page):
    """Any other block is a shell command, so no Python escapes the comparison under another label."""
    found = examples(page)
    assert [example["code"] for example in found if not (example["printed"] or "").strip()] == []
    labels = re.findall(r"^ *```(.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)[::2]
    assert [label for label in labels if label != "sh"] == ["python", "text"] * len(found)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_printed_text_may_differ_only_in_late_digits():
    assert agrees("mean 8.9, [-0.50  1.]", "mean 8.91, [-0.501 1.00]")
    for other in ("mean 9.9", "mean -8.9", "mode 8.9", "mean nan", "mean 8.9 8.9", ""):
        assert not agrees("mean 8.9", other)


@pytest.mark.parametrize("module", [rmx, rmx.interop, rootmix_jax.plot], ids=lambda module: module.__name__)
def test_every_public_name_is_in_the_reference(module):
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = re.findall(rf"^::: {module.__name__}\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(x for x in module.__all__ if not inspect.ismodule(getattr(module, x)))


@pytest.mark.parametrize("name", rmx.__all__)
def test_public_names_have_docstrings(name):
    thing = getattr(rmx, name)
    methods = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
    assert thing.__doc__
    assert [
        method for method, _ in methods if method[0] != "_" and not inspect.getdoc(getattr(thing, method))
    ] == []
