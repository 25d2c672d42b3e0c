"""The examples in the README and the manual: code, with the text and the picture right below it."""

import contextlib
import io
import math
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<printed>.*?)```)?"
    r"(?:\n\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"-?\d+\.?\d*")


def examples(page):
    """Matches with the groups `code`, `printed` and `picture`, of which the last two may be None."""
    return list(_EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def run(page):
    """Run a page's examples in one namespace, and yield each with what it printed."""
    names = {}
    for example in examples(page):
        # So that a traceback has the page's line numbers.
        lines_above = "\n" * example.string.count("\n", 0, example.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(lines_above + example["code"], str(page), "exec"), names)
        yield example, output.getvalue()


def agrees(shown, printed):
    """The same words, and numbers within 2 %, since a last digit may depend on the precision and on JAX."""
    if _NUMBER.sub(" # ", shown).split() != _NUMBER.sub(" # ", printed).split():
        return False
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    return all(math.isclose(float(a), float(b), rel_tol=0.02) for a, b in pairs)
