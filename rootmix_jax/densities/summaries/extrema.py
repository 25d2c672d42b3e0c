"""The mode and the shortest interval, by a search in every cell of a grid of levels."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.summaries.integrals import at_each
from rootmix_jax.kernels.monotone.search import as_minimum, least_in_cells

if TYPE_CHECKING:
    from rootmix_jax.densities.base import Mixture

_TAILS = np.array([0, 1e-6, 1e-5, 1e-4, 1e-3])
_MODE_LEVELS = np.concatenate([[0, 1e-12, 1e-9], _TAILS[1:], np.arange(1, 128) / 128, 1 - _TAILS[::-1]])
_SHARES_BELOW = np.concatenate([[0], np.arange(49) / 48, [1]])
"""Of the mass outside an interval. The repeated ends make cells that test the ends themselves."""
_LEAST_POINT_MASS = 1e-4
"""A lighter one is within a solve's tolerance of none."""


def _step(like: Array) -> float:
    """The relative step of the differences that give a minimum its derivative."""
    return 4 * float(xp.finfo(like.dtype).eps) ** 0.5


def _negative_log_prob(density: "Mixture", x: Array) -> Array:
    return -density._log_prob(x)


def _point_masses(density: "Mixture", x: Float[Array, " N"]) -> Float[Array, " N"]:
    """The mass within rounding of each point, if it far exceeds that just beside it, and else zero."""
    info, x = xp.finfo(x.dtype), stop_gradient(x)
    edges = x + (2 * info.eps * abs(x) + 4 * info.tiny) * np.array([[-3], [-1], [1], [3]], x.dtype)
    left, own, right = xp.diff(density._tail_mass(edges, above=False), axis=0)
    return xp.where((own > _LEAST_POINT_MASS) & (own > 4 * (left + right)), own, 0)


def mode(density: "Mixture") -> Float[Array, ""]:
    """The heaviest point mass, or if there is none the highest point of the density."""
    marks, jumps = density._quantile(xp.asarray(_MODE_LEVELS, density._first_field.dtype)), density._jumps
    marks = xp.where(xp.isinf(marks), xp.where(marks < 0, marks[1], marks[-2]), marks)
    ends = marks[np.array([0, -1])]
    if jumps is not None:
        ends = xp.concatenate([ends, xp.where(xp.isinf(jumps), ends[0], jumps)])
    cells = zip((marks[:-1], marks[1:]), (ends, ends), density._peaks, strict=True)
    x, value = least_in_cells(_negative_log_prob, density, *map(xp.concatenate, cells))
    masses, width = _point_masses(density, ends), xp.exp(value)
    step = stop_gradient(xp.minimum(_step(x) * width, abs(x - ends).min() / 16))
    has_point_mass = masses.max() > 0
    end = ends[xp.where(has_point_mass, xp.argmax(masses), xp.argmin(abs(x - ends)))]
    # The bisection stops this short of an end towards which the density rises.
    is_inner = ~has_point_mass & (abs(x - end) > 4 * xp.finfo(x.dtype).eps * abs(x) + 1e-12 * width)
    return xp.where(is_inner, as_minimum(_negative_log_prob, density, x, step, is_inner), end)


def _ends(parameters: Any, share_below: Array) -> Array:
    density, mass = parameters
    return density._quantile(xp.stack([share_below * (1 - mass), 1 - (1 - share_below) * (1 - mass)]))


def _log_width(parameters: Any, share_below: Array) -> Array:
    lower, upper = _ends(parameters, share_below)
    tiny = xp.finfo(lower.dtype).tiny
    return xp.log(xp.where(upper - lower < tiny, tiny, upper - lower))


def interval(
    density: "Mixture", mass: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The ends of the shortest interval with each mass."""
    mass = mass.astype(xp.result_type(mass, density._first_field))
    grid, step = xp.asarray(_SHARES_BELOW, mass.dtype), _step(mass)

    def at(mass: Array) -> Array:
        parameters = density, mass
        share, _ = least_in_cells(_log_width, parameters, grid[:-1], grid[1:])
        room = xp.minimum(share, 1 - share)
        is_inner = (room > 1e-10) & (mass < 1)
        probes = xp.where(is_inner, share, 0.5), xp.where(is_inner, xp.minimum(step, room / 16), step)
        moving = as_minimum(_log_width, (density, xp.where(is_inner, mass, 0.5)), *probes, is_inner)
        shares = xp.stack([xp.where(is_inner, moving, xp.round(share)), share], -1)
        ends, found = _ends(parameters, shares).T
        # A tail that is steep but endless puts the best share within rounding of none.
        ends = xp.where(xp.isinf(ends).any() & (mass < 1), found, ends)
        return xp.where((mass > 0) & (mass <= 1), ends, xp.nan)

    ends = at_each(at, density, mass)
    return ends[..., 0], ends[..., 1]
