"""The course of a solve."""

from typing import Any

import numpy as np

from rootmix_jax.plot import style
from rootmix_jax.solver.solution import Solution


def convergence(solution: Solution, ax: Any = None) -> Any:
    """Draw the descent that led to the answer, and return the axes.

    One line is the largest miss of a specification, as `tol` judges it. The other is how far the objective is
    from its last value, relative to that value, or to one for an objective that can be negative.

    Args:
        solution: one solution, successful or not.
        ax: Matplotlib axes. By default a new figure is made.
    """
    style.check_solution(solution)
    (ax,) = style.axes_for(ax)
    history = np.array(solution.history, np.float64)
    steps, objective, violation = history[:, np.isfinite(history).all(0)]
    if len(steps):
        size = objective[-1] if (objective > 0).all() else max(abs(objective[-1]), 1.0)
        gap = abs(objective - objective[-1]) / size
        floor = np.finfo(solution.fisher_information.dtype).eps
        line = {"marker": "o", "markersize": 3.5, "linewidth": 1.5}
        label = "objective, from its last value"
        ax.plot(steps[:-1], np.maximum(gap[:-1], floor), color=style.DENSITIES[0], label=label, **line)
        ax.plot(steps, np.maximum(violation, floor), color=style.MARKS[0], label="largest miss", **line)
    ax.set(xlabel="step", ylabel="relative size", yscale="log")
    from matplotlib.ticker import MaxNLocator

    if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)
    ax.grid(axis="y", alpha=0.25, linewidth=0.6)
    style.add_legend(ax)
    style.mark_failure(ax, solution)
    return ax
