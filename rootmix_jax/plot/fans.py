"""A batch of forecasts as a fan chart."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from rootmix_jax.densities.base import Mixture
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced
from rootmix_jax.plot import style
from rootmix_jax.solver.solution import Solution


def fan(
    densities: Mixture | Solution,
    x: Any = None,
    ax: Any = None,
    *,
    masses: ArrayLike | tuple[float, ...] = (0.5, 0.8, 0.95),
    observed: ArrayLike | None = None,
    label: str | None = None,
    color: Any = None,
) -> Any:
    """Draw the medians and central intervals of a row of scalar densities, and return the axes.

    A forecast that failed to solve leaves a gap.

    Args:
        densities: a batch with one axis, or a `Solution` that holds one.
        x: the place of each forecast: numbers, dates or names. By default 0, 1, 2 and so on.
        ax: Matplotlib axes. By default a new figure is made.
        masses: the mass of each band, which leaves equal masses above and below.
        observed: an outcome for each forecast, or NaN where there is none.
        label: the forecasts' name in the legend, taken as plain text.
        color: the fan's colour. By default each fan on the same axes gets its own.
    """
    mixture = densities.mixture if isinstance(densities, Solution) else densities
    if not isinstance(mixture, Mixture):
        raise TypeError(f"`densities` must be a batch of mixtures or solutions, got {type(mixture).__name__}")
    if is_traced(mixture):
        raise TypeError("`densities` is traced, and has no values to draw; plot it outside `jit` and `vmap`")
    mixture._require_line("fan")
    shape = mixture.batch_shape
    if len(shape) != 1:
        raise ValueError(f"`densities` must be a batch with one axis, got batch shape {shape}")
    x = np.arange(shape[0]) if x is None else np.asarray(x)
    outcomes = None if observed is None else as_floats(observed, "observed")
    for name, values in (("x", x), ("observed", outcomes)):
        if values is not None and values.shape != shape:
            raise ValueError(f"`{name}` must have shape {shape}, one for each forecast, got {values.shape}")
    bands = np.unique(as_floats(masses, "masses"))
    enforce([Rule((bands > 0) & (bands < 1), "`masses` must lie strictly between 0 and 1", bands)])

    quantiles = np.array(mixture.quantile(np.concatenate([[0.5], (1 - bands) / 2, (1 + bands) / 2])))
    if isinstance(densities, Solution):
        quantiles[~np.asarray(densities.success)] = np.nan
    (median,), lowers, uppers = np.split(quantiles.T, [1, 1 + len(bands)])
    (ax,) = style.axes_for(ax)
    earlier = sum(line.get_gid() == "median" for line in ax.lines)
    colour = style.DENSITIES[earlier % len(style.DENSITIES)] if color is None else color
    name = "median" if label is None else " " * str(label).startswith("_") + str(label)
    ax.plot(x, median, ".-", color=colour, linewidth=2, label=name, gid="median")
    # Between two gaps a band has no area, so that forecast gets bars.
    is_drawn = np.pad(np.isfinite(median), 1)
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    for mass, lower, upper in zip(bands, lowers, uppers, strict=True):
        # The bands overlap, so the legend shows each as dark as it appears.
        ax.fill_between(x, lower, upper, color=colour, alpha=0.17, linewidth=0, gid="band")
        if is_alone.any():
            ax.vlines(x[is_alone], lower[is_alone], upper[is_alone], color=colour, alpha=0.17, linewidth=8)
        if not earlier:
            shade = 1 - 0.83 ** (bands >= mass).sum()
            ax.fill_between(x[:0], [], [], color=colour, alpha=shade, linewidth=0, label=f"{100 * mass:g} %")
    if outcomes is not None:
        ax.plot(x, outcomes, "o", color="#222222", markersize=4, zorder=4, label="observed")
    style.add_legend(ax)
    return ax
