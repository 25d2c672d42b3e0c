"""What all pictures share: colours, axes, legends and the check of their argument."""

from typing import Any

import numpy as np

from rootmix_jax.inputs import is_traced
from rootmix_jax.interop.extras import require
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.status import Status

DENSITIES = ("#1f5f9f", "#a23b72", "#2e8b57", "#c98a00", "#444444")
FAILURE = "#c1272d"
DATA = "#8c8c8c"
MARKS = ("#d95f02", "#1b9e77", "#7b52ab", "#b8860b", "#d6417f", "#555555")


def check_solution(solution: Any) -> None:
    """Raise unless this is one solution with concrete values."""
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returns, got {type(solution).__name__}")
    if is_traced(solution):
        raise TypeError("`solution` is traced, and has no values to draw; plot it outside `jit` and `vmap`")
    if np.ndim(solution.status):
        raise ValueError(
            f"`solution` is a batch of shape {solution.status.shape}; plot one of them, such as "
            "`jax.tree.map(lambda x: x[0], solution)`"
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


def add_legend(*axes: Any) -> None:
    """On the first axes, one entry for each distinct label of them all, shown as it is written."""
    entries = {}
    for source in axes:
        for handle, label in zip(*source.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if any(label != "density" for label in entries):
        look = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
        legend = axes[0].legend(entries.values(), entries.keys(), **look)
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)


def mark_failure(ax: Any, solution: Solution) -> None:
    """Say so above the picture, if the solve failed."""
    if not solution.success:
        title = f"not a solution: {Status(int(solution.status)).name}"
        ax.set_title(title, loc="right", color=FAILURE, fontsize="medium", fontweight="bold", usetex=False)
