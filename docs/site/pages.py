"""MkDocs hooks that add the README, the guide for contributors and the notebooks to the site."""

import base64
import json
import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
OUTSIDE_DOCS = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "CITATION.cff": "citation.txt",
    ROOT / "LICENSE": "licence.txt",
    **{path: f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))},
}


def on_files(files, config):
    for path, uri in OUTSIDE_DOCS.items():
        text = path.read_text(encoding="utf-8")
        contents = notebook_files(json.loads(text), uri) if path.suffix == ".ipynb" else {uri: text}
        for name, content in contents.items():
            files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository, so point them at where their targets are in the site."""
    uri = page.file.src_uri
    source = next((path for path, name in OUTSIDE_DOCS.items() if name == uri), DOCS / uri)

    def moved(link):
        target = (source.parent / link[0]).resolve()
        if target in OUTSIDE_DOCS:
            target = DOCS / OUTSIDE_DOCS[target]
        elif not target.is_file():
            return link[0]
        return Path(os.path.relpath(target, (DOCS / uri).parent)).as_posix()

    return re.sub(r"(?<=\]\()[\w./-]+(?=[)#])", moved, markdown)


def notebook_files(notebook, uri):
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
    return {uri: "\n\n".join(parts), **pictures}
