"""The Gauss-Legendre rule on the cells between breaks, which may be cut to intervals."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.kernels.regions.interval import normal_pdf

NODES = 10
"""On a cell across which φ falls by e¹⁸, this many nodes are exact to 1e-7."""
_PANELS = np.array([-13.0, -9.0, -5.0, -2.5, 0.0, 2.5, 5.0, 9.0, 13.0])
"""The breaks for a Gaussian, in its standard deviations. They leave room for a growing integrand."""

_legendre = functools.cache(np.polynomial.legendre.leggauss)


def unit_rule(
    count: int, dtype: Any = float
) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = _legendre(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def rule(
    breaks: Float[Array, "*own C+1"], count: int, lower: Any = None, upper: Any = None
) -> tuple[Float[Array, "... C count"], Float[Array, "... C count"]]:
    """Nodes and weights for ∫ g. Vectors of bounds add a first axis, with a rule for each interval."""
    starts, stops = breaks[..., :-1], breaks[..., 1:]
    if lower is not None:
        lower, upper = (end.reshape(-1, *[1] * breaks.ndim) for end in (lower, upper))
        # An end on a break moves only the cell that lies within the interval.
        is_used = (lower < stops) & (upper > starts)
        first, last = xp.where(lower >= starts, lower, starts), xp.where(upper <= stops, upper, stops)
        starts, stops = xp.where(is_used, first, starts), xp.where(is_used, last, starts)
    (t, weights), widths = unit_rule(count, breaks.dtype), (stops - starts)[..., None]
    return starts[..., None] + widths * t, widths * weights


def gaussian_rule(
    means: Float[Array, "*own"], stds: Float[Array, "*own"], *ends: Array
) -> tuple[Array, Array]:
    """The same for the expectation under each Gaussian."""
    means, stds = means[..., None], stds[..., None]
    if not ends:
        z, weights = rule(xp.asarray(_PANELS, stds.dtype), NODES)
        nodes = means[..., None] + stds[..., None] * z
        return nodes, xp.broadcast_to(weights * normal_pdf(z), nodes.shape)
    nodes, weights = rule(means + stds * _PANELS.astype(stds.dtype), NODES, *ends)
    return nodes, weights * normal_pdf((nodes - means[..., None]) / stds[..., None]) / stds[..., None]
