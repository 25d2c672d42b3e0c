"""Run the pages, and store what their examples print and draw."""

import argparse
import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from examples.pages import PAGES, run


def save_small(figure, path):
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    path.parent.mkdir(exist_ok=True)
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)


def refresh(page):
    text, outputs = page.read_text(encoding="utf-8"), []
    for example, printed in run(page):
        if example["picture"]:
            save_small(plt.gcf(), page.parent / example["picture"])
        if example["printed"] is not None:
            outputs.append((*example.span("printed"), printed))
        plt.close("all")
    for start, end, printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", type=Path, nargs="*", default=PAGES)
    plt.switch_backend("agg")
    for page in parser.parse_args().pages:
        refresh(page)
