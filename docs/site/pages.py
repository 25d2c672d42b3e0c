"""Gather the manual, the README, the guide for contributors and the notebooks for Zensical to read."""

import base64
import json
import os
import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
STAGE = ROOT / "build" / "pages"
OUTSIDE_DOCS = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "CITATION.cff": "citation.txt",
    ROOT / "LICENSE": "licence.txt",
    **{path: f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))},
}


def stage():
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(DOCS, STAGE, ignore=shutil.ignore_patterns(".*", "*.py", "__pycache__"))
    sources = {path: path.relative_to(DOCS).as_posix() for path in DOCS.rglob("[!.]*.md")} | OUTSIDE_DOCS
    for path, uri in sources.items():
        text, pictures = path.read_text(encoding="utf-8"), {}
        if path.suffix == ".ipynb":
            text, pictures = notebook_page(json.loads(text), uri)
        (STAGE / uri).parent.mkdir(exist_ok=True)
        (STAGE / uri).write_text(relinked(text, path, uri) if uri.endswith(".md") else text, encoding="utf-8")
        for name, picture in pictures.items():
            (STAGE / name).write_bytes(picture)


def navigation_faults():
    """Zensical accepts a page that the navigation leaves out, and an entry without a page."""
    config = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    listed = set(re.findall(r"^ *- (?:.+: )?(\S+\.md)\b", config, re.MULTILINE))
    pages = {path.relative_to(STAGE).as_posix() for path in STAGE.rglob("*.md")}
    yield from (f"{uri} is missing from nav in mkdocs.yml" for uri in sorted(pages - listed))
    yield from (f"{uri} is in nav in mkdocs.yml, but is not a page" for uri in sorted(listed - pages))


def relinked(markdown, source, uri):
    """Links are written to work in the repository, so point them at where their targets are in the site."""

    def moved(link):
        target = (source.parent / link[0]).resolve()
        if target in OUTSIDE_DOCS:
            target = DOCS / OUTSIDE_DOCS[target]
        elif not target.is_file():
            return link[0]
        return Path(os.path.relpath(target, (DOCS / uri).parent)).as_posix()

    return re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", moved, markdown)


def notebook_page(notebook, uri):
    """A page and its pictures, from the stored outputs. Nothing is run."""
    parts, pictures = [], {}
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        outputs = cell.get("outputs", [])
        shown = [output["data"] for output in outputs if "data" in output]
        text = "".join(line for output in outputs for line in output.get("text", []))
        text += "\n".join("".join(data["text/plain"]) for data in shown if "image/png" not in data)
        if text:
            parts.append(f"```text\n{text.rstrip()}\n```")
        for data in shown:
            if "image/png" in data:
                name = f"{uri.removesuffix('.md')}_{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that the code above draws]({Path(name).name})")
    return "\n\n".join(parts), pictures


if __name__ == "__main__":
    stage()
    sys.exit("\n".join(navigation_faults()) or None)
