"""Integrals of φ h², for the standard normal density φ and an h that is linear between knots."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import get_at, ndtri, stop_gradient, xp
from rootmix_jax.kernels import hats, loops
from rootmix_jax.kernels.line import clamp, positive_or
from rootmix_jax.kernels.regions.cells import NODES, unit_rule
from rootmix_jax.kernels.regions.interval import FAR, normal_cdf, normal_pdf, standard_mass

RULE_NODES = 16
"""For expectations, which may rest on an outer cell, across which φ falls by e³⁶ or more."""
TAIL = FAR
"""The width of the outer cells, on which h is constant. φ underflows within it."""
RULE_TAIL = 4.0
"""How much of those cells a quadrature covers."""
_NEWTON_STEPS, _CRPS_NODES = 9, 5


def _quadrature(start: Array, stop: Array, first: Array, last: Array) -> Array:
    t, weights = (x.reshape(-1, *[1] * max(start.ndim, stop.ndim)) for x in unit_rule(NODES, start.dtype))
    heights = first * (1 - t) + last * t
    return (stop - start) * (weights * heights**2 * normal_pdf(start + (stop - start) * t)).sum(0)


class NormalCells(hats.Cells):
    """Cells of h, with the weight φ on every integral."""

    def integral(self, start: Array, stop: Array, first: Array, last: Array) -> Array:
        exact = first**2 * standard_mass(start, stop)
        return xp.where(self.widths > TAIL / 2, exact, _quadrature(start, stop, first, last))


def cells_of(knots: Float[Array, " R"], heights: Float[Array, " R"], tails: Float[Array, "2"]) -> NormalCells:
    """With one more cell at each end, as wide as `tails`."""
    knots = xp.concatenate([knots[:1] - tails[0], knots, knots[-1:] + tails[1]])
    heights = xp.concatenate([heights[:1], heights, heights[-1:]])
    return NormalCells(*hats.cells_of(knots, heights, xp.ones(len(knots) - 1, bool)))


def tail_table(cells: NormalCells) -> Float[Array, "C 8"]:
    """For each cell, at unit mass: its start, the mass below, and whether it is in the upper half.

    Then, mirrored if that is so: its two ends, h at both, and the mass beyond.
    """
    before, after = hats.running_masses(cells.masses)
    is_upper = before[:-1] > after[1:]
    lower = xp.stack([cells.starts, cells.stops, cells.left, cells.right, before[:-1]])
    upper = xp.stack([-cells.stops, -cells.starts, cells.right, cells.left, after[1:]])
    return xp.vstack(
        [cells.starts, before[:-1], is_upper.astype(before.dtype), xp.where(is_upper, upper, lower)]
    ).T


def tabulated_tails(table: Float[Array, "C 8"], u: Array) -> tuple[Array, Array]:
    """The masses below and above, from one integral."""
    row = get_at(table, hats.count_below(table[1:, 0], u))
    is_upper, start, stop, first, last, beyond = xp.unstack(row[..., 2:], axis=-1)
    u = clamp(xp.where(is_upper > 0, -u, u), start, stop)
    height = first + (last - first) * (u - start) / positive_or(stop - start, 1.0)
    is_outer = stop - start > TAIL / 2
    tail = xp.where(is_outer, first**2 * normal_cdf(u), beyond + _quadrature(start, u, first, height))
    return xp.where(is_upper > 0, 1 - tail, tail), xp.where(is_upper > 0, tail, 1 - tail)


def cell_forms(
    knots: Float[Array, " R"], widths: Float[Array, " R-1"], tails: Float[Array, "2"]
) -> tuple[Float[Array, "3 R"], Float[Array, " R-1"]]:
    """∫ φ (1 − t)², ∫ φ t (1 − t) and ∫ φ t², as t runs from 0 to 1 across each cell; and its mean of φ.

    Where `tails` is 1, the mass beyond an outer knot is part of the outer cell.
    """
    t, weights = unit_rule(NODES, knots.dtype)
    shapes = np.stack([(1 - t) ** 2, t * (1 - t), t**2]) * weights
    means = (shapes[..., None] * normal_pdf(knots[:-1] + widths * t[:, None])).sum(1)
    beyond = tails * normal_cdf(xp.stack([knots[0], -knots[-1]]))
    places = np.zeros((2, 3, len(knots)), knots.dtype)
    places[0, 0, 0] = places[1, 2, -2] = 1
    forms = xp.pad(widths * means, ((0, 0), (0, 1))) + beyond[0] * places[0] + beyond[1] * places[1]
    return forms, means[0] + 2 * means[1] + means[2]


def crps(
    knots: Float[Array, " R"],
    heights: Float[Array, " R"],
    kinks: Float[Array, " K"],
    excess: Callable[[Array], Array],
) -> Float[Array, ""]:
    """2 E[e (1[e > 0] − F)], for an `excess` e over the outcome that increases, smoothly off `kinks`."""
    for kink in stop_gradient(clamp(kinks, knots[0], knots[-1])):
        (left, right), (first, last) = ((xp.append(x[0], x), xp.append(x, x[-1])) for x in (knots, heights))
        knots, widths = clamp(kink, left, right), xp.where(right > left, right - left, 1.0)
        heights = first + (last - first) * ((knots - left) / widths)
    t, weights = unit_rule(_CRPS_NODES, knots.dtype)
    # The integrals of the polynomial through the nodes, from the start of a cell to each node.
    powers = np.vander(t.astype(float), increasing=True)
    partial = (powers * t[:, None] / np.arange(1, len(t) + 1) @ np.linalg.inv(powers)).astype(t.dtype)
    u = knots[:-1] + xp.diff(knots) * t[:, None]
    f = xp.diff(knots) * normal_pdf(u) * (heights[:-1] + xp.diff(heights) * t[:, None]) ** 2
    masses, heads = (weights[:, None] * f).sum(0), (partial[..., None] * f).sum(1)
    (before, after), e = hats.running_masses(masses), excess(u)
    # Where f falls steeply the polynomial overshoots, and a tail must not be negative.
    heads = clamp(heads, 0.0, masses)
    tails = xp.where(e > 0, after[1:] + (masses - heads), -before[:-1] - heads)
    return 2 * (weights[:, None] * f * e * tails).sum() / before[-1] ** 2


def quantile(
    cells: NormalCells,
    tail: Float[Array, "..."],
    is_upper: Bool[Array, "..."] | bool,
    within_knots: bool = False,
) -> Array:
    """The point with this positive mass below it, or above it. It is less work if that is `within_knots`."""
    before, after = hats.running_masses(cells.masses)
    count_below = hats.count_below if within_knots else functools.partial(hats.search, side="left")
    from_below = count_below(before[1:-1], tail)
    index = xp.where(is_upper, len(before) - 2 - count_below(after[-2:0:-1], tail), from_below)
    cell, sign = cells.take(index), xp.where(is_upper, -1, 1).astype(tail.dtype)
    # An upper tail is a lower one of the mirror image.
    start = sign * xp.where(is_upper, cell.stops, cell.starts)
    first, last = xp.where(is_upper, cell.right, cell.left), xp.where(is_upper, cell.left, cell.right)
    wanted = xp.maximum(tail - xp.where(is_upper, after[index + 1], before[index]), 0.0)
    is_outer, tiny = cell.widths > TAIL / 2, float(xp.finfo(tail.dtype).tiny) ** 0.8

    def mass_and_slope(
        t: Array, start: Array, width: Array, first: Array, last: Array
    ) -> tuple[Array, Array]:
        stop, height = start + width * t, first + (last - first) * t
        return _quadrature(start, stop, first, height), width * height**2 * normal_pdf(stop)

    own = start, xp.where(is_outer, 1.0, cell.widths), first, last
    fixed, goal, whole = stop_gradient((own, wanted, (before[1:] - before[:-1])[index]))

    def step(_: int, t: Array) -> Array:
        """On the cube root of the mass, which is linear in t where h rises from zero."""
        mass, slope = mass_and_slope(t, *fixed)
        return clamp(t + 3 * mass * (xp.cbrt(goal / (mass + tiny)) - 1) / (slope + tiny), t / 4, 1.0)

    t = loops.fori_loop(0, _NEWTON_STEPS, step, clamp(goal / (whole + tiny), 1e-6, 1.0))
    mass, slope = mass_and_slope(t, *own)
    # A Newton step whose value is subtracted again, which leaves the implicit derivative.
    change = (wanted - mass) * stop_gradient(xp.where(slope > tiny, 1 / (slope + tiny), 0.0))
    inner = start + own[1] * (t + (change - stop_gradient(change)))
    if within_knots:
        return sign * xp.where(is_outer, start + cell.widths, inner)
    level = xp.where(is_outer, normal_cdf(start) + wanted / xp.where(is_outer, first**2 + tiny, 1.0), 0.5)
    return sign * xp.where(is_outer, ndtri(clamp(level, tiny, 0.5)), inner)
