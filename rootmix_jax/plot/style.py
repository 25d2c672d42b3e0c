"""What all pictures share: colours, axes, legends and the check of their argument."""

import textwrap
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from rootmix_jax.backend import using_numpy
from rootmix_jax.backend.transfer import to_numpy
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.batching import has_nan
from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.extras import require
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.status import Status

DENSITIES = ("#1f5f9f", "#a23b72", "#2e8b57", "#c98a00", "#444444")
FAILURE = "#c1272d"
DATA = "#8c8c8c"
MARKS = ("#d95f02", "#1b9e77", "#7b52ab", "#b8860b", "#d6417f", "#555555")
_LETTERS_AN_INCH = 16


def check_solution(solution: Any) -> None:
    """Raise unless this is one solution with concrete values."""
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returns, got {type(solution).__name__}")
    if is_traced(solution):
        raise TypeError("`solution` is traced, and has no values to draw; plot it outside `jit` and `vmap`")
    if np.ndim(solution.status):
        raise ValueError(
            f"`solution` is a batch of shape {solution.status.shape}; plot one of them, such as `solution[0]`"
        )


def drawable(solution: Any) -> Any:
    """One concrete solution. A bare mixture stands in as one without specifications or notes."""
    if not isinstance(solution, Mixture):
        check_solution(solution)
        return solution._on_numpy() or solution
    if is_traced(solution):
        raise TypeError("The density is traced, and has no values to draw; plot it outside `jit` and `vmap`")
    if solution.batch_shape:
        raise ValueError(
            f"The density is a batch of shape {solution.batch_shape}; plot one of them, or use `fan`"
        )
    with using_numpy():
        information = np.nan if has_nan(to_numpy(solution)) else 0.0
    solution = to_numpy(solution) if solution._runs_on_numpy else solution
    return SimpleNamespace(
        reference=None, mixture=solution, specs=(), notes=(), success=True, fisher_information=information
    )


def axes_for(ax: Any, count: int = 1) -> list[Any]:
    """The caller's axes, or new ones in a figure of their own."""
    if ax is None:
        columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
        rows = -(-count // columns)
        size = (6.4, 4.0) if count == 1 else (3.4 * columns, 2.7 * rows)
        figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
        made = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
        for one in made:
            one.spines[["top", "right"]].set_visible(False)
        return made
    given = list(np.ravel(np.asarray(ax, object)))
    if not all(isinstance(one, require("matplotlib.axes", "plot").Axes) for one in given):
        raise TypeError(f"`ax` must be Matplotlib axes, got {ax!r:.80}")
    if len(given) != count:
        raise ValueError(f"`ax` must hold {count} axes, one for each panel, got {len(given)}")
    return given


def grid_for(ax: Any, count: int) -> np.ndarray:
    """A square of axes, of which those above the diagonal are unused: the caller's, or new ones."""
    if ax is None:
        size = min(2.5, 14 / count) * count
        figure = require("matplotlib.pyplot", "plot").figure(figsize=(size, 0.9 * size), layout="constrained")
        ax = figure.subplots(count, count)
        for one in ax.flat:
            one.spines[["top", "right"]].set_visible(False)
    grid = np.array(axes_for(ax, count**2), object).reshape(count, count)
    for unused in grid[np.triu_indices(count, 1)]:
        unused.set_axis_off()
    return grid


def add_notes(axes: Sequence[Any], notes: Sequence[str]) -> None:
    """Plain text below some axes, and below any that is there already."""
    if not notes:
        return
    first = min(axes, key=lambda ax: (round(ax.get_position().y0, 3), ax.get_position().x0))
    inches = (max(ax.get_position().x1 for ax in axes) - first.get_position().x0) * first.figure.bbox.width
    width = max(int(_LETTERS_AN_INCH * inches / first.figure.dpi), 30)
    lines = [textwrap.fill(note, width) for note in notes]
    for earlier in (artist for artist in list(first.artists) if artist.get_gid() == "notes"):
        lines.insert(0, earlier.txt.get_text())
        earlier.remove()
    shift = require("matplotlib.transforms", "plot").ScaledTranslation(0, -0.55, first.figure.dpi_scale_trans)
    box = require("matplotlib.offsetbox", "plot").AnchoredText(
        "\n".join(lines),
        "upper left",
        pad=0,
        borderpad=0,
        frameon=False,
        prop={"size": 8, "color": "#555555", "parse_math": False, "usetex": False},
        bbox_to_anchor=(0, 0),
        bbox_transform=first.transAxes + shift,
    )
    box.set(gid="notes", clip_on=False)
    first.add_artist(box)
    if len(axes) > 1:
        # As a part of one panel, its width would push the others aside. So the figure gives it a strip.
        box.set_in_layout(False)
        engine, strip = first.figure.get_layout_engine(), 0.14 * (box.txt.get_text().count("\n") + 2)
        if engine is not None and "rect" in engine.get():
            share = min(strip / first.figure.bbox.height * first.figure.dpi, 0.5)
            engine.set(rect=(0, share, 1, 1 - share))


def add_legend(*axes: Any) -> None:
    """On the first axes, one entry for each distinct label of them all, shown as it is written."""
    entries = {}
    for source in axes:
        for handle, label in zip(*source.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if any(label != "density" for label in entries):
        look = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
        if axes[0].name == "polar":  # whose corners are free, though "best" does not look there
            look |= {"loc": "upper right", "bbox_to_anchor": (1.2, 1.1)}
        legend = axes[0].legend(entries.values(), entries.keys(), **look)
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)


def mark_failure(ax: Any, solution: Solution) -> None:
    """Say so above the picture, if the solve failed."""
    if not solution.success:
        title = f"not a solution: {Status(int(solution.status)).name}"
        ax.set_title(title, loc="right", color=FAILURE, fontsize="medium", fontweight="bold", usetex=False)
