"""Integrals of r² for a root r that is a sum of hat functions, and so linear between knots."""

from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import cummax, get_at, stop_gradient, summed, uses_numpy, xp
from rootmix_jax.kernels.line import clamp
from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.kernels.regions.interval import normal_pdf, standard_bounds, standard_mass

# Below this many comparisons, making them all beats the loop of a binary search.
_SMALL_SEARCH = 2**14


class Cells(NamedTuple):
    """The stretches between knots, on each of which r runs linearly from `left` to `right`.

    A cell of no width or outside the support is not live. It has heights 0 and, to be safe to divide by,
    width 1.
    """

    starts: Float[Array, " C"]
    stops: Float[Array, " C"]
    widths: Float[Array, " C"]
    left: Float[Array, " C"]
    right: Float[Array, " C"]
    is_live: Bool[Array, " C"]

    def take(self, index: Int[Array, "..."]) -> Self:
        """The cell at each index."""
        return type(self)(*(field[index] for field in self))

    def mirrored(self) -> "Cells":
        """The cells of r(−x)."""
        fields = -self.stops, -self.starts, self.widths, self.right, self.left, self.is_live
        return Cells(*(field[::-1] for field in fields))

    def line(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """r at one point of each cell, with relative accuracy next to an end where r is zero."""
        return self.left * ((self.stops - x) / self.widths) + self.right * ((x - self.starts) / self.widths)

    def integral(self, start: Array, stop: Array, first: Array, last: Array) -> Array:
        """∫ r² over a stretch of each cell, from r at its ends."""
        return _square_integral(stop - start, first, last)

    @property
    def masses(self) -> Float[Array, " C"]:
        """∫ r² over each cell."""
        return self.integral(self.starts, self.stops, self.left, self.right)


def cells_of(knots: Float[Array, " R"], heights: Float[Array, " R"], connected: Bool[Array, " R-1"]) -> Cells:
    """The cells of r = Σ heightsᵢ hatᵢ, cut to the connected ones."""
    widths = xp.diff(knots)
    # A NaN knot stays live, so that it shows in the results.
    is_live = xp.asarray(connected, bool) & (widths != 0)
    left, right = xp.where(is_live, heights[:-1], 0), xp.where(is_live, heights[1:], 0)
    return Cells(knots[:-1], knots[1:], xp.where(is_live, widths, 1), left, right, is_live)


def _square_integral(width: Array, first: Array, last: Array) -> Array:
    return width * (first * first + first * last + last * last) / 3


def per_knot(values: Float[Array, "*batch C"]) -> Float[Array, "*batch R"]:
    """For each knot, the sum of the values of the cells on either side."""
    padded = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)])
    return padded[..., :-1] + padded[..., 1:]


def band_of(forms: Float[Array, "... 3 R"]) -> Float[Array, "... 2 R"]:
    """The sum of the cells' forms, as a band."""
    own, shared, following = xp.unstack(forms, axis=-2)
    return xp.stack([own + xp.pad(following[..., :-1], [(0, 0)] * (own.ndim - 1) + [(1, 0)]), shared], -2)


def normalising_factor(cells: Cells) -> Float[Array, ""]:
    """1 / √Z with Z = ∫ r², without overflow for heights of any scale."""
    scale = 1 / stop_gradient(xp.maximum(xp.abs(cells.left), xp.abs(cells.right)).max())
    return scale * lax.rsqrt(_square_integral(cells.widths, scale * cells.left, scale * cells.right).sum())


def fisher_information(cells: Cells) -> Float[Array, ""]:
    """4 ∫ r′² over the support. A jump at an end of the support costs nothing."""
    return 4 * ((cells.right - cells.left) ** 2 / cells.widths).sum()


def search(sorted_values: Array, x: Array | np.ndarray, side: str) -> Int[Array, "..."]:
    """`xp.searchsorted`, in one kernel if the arrays are small."""
    sorted_values, x = stop_gradient((sorted_values, xp.asarray(x)))
    if sorted_values.size * x.size > _SMALL_SEARCH or uses_numpy():
        return xp.searchsorted(sorted_values, x, side)
    column = sorted_values.reshape(-1, *[1] * x.ndim)
    return xp.sum(column < x if side == "left" else column <= x, 0, xp.int32)


def count_below(sorted_values: Float[Array, " N"], x: Any) -> Int[Array, "..."]:
    """`search` on the left, in one kernel. Pickled functions hold a digest of how `search` traces."""
    if sorted_values.size * x.size > _SMALL_SEARCH or uses_numpy():
        return search(sorted_values, x, "left")
    return summed((sorted_values < x[..., None]).astype(np.float32)).astype(np.int32)


def _latest(is_usable: Bool[Array, " C"]) -> Int[Array, " C"]:
    """For each cell the last usable one up to it, or else the first usable one."""
    return cummax(xp.where(is_usable, xp.arange(len(is_usable)), xp.argmax(is_usable)))


def locate(cells: Cells, x: Array) -> tuple[Int[Array, "..."], Cells, Array]:
    """The live cell that holds or precedes each point, its index, and the point moved into it."""
    index = _latest(cells.is_live)[xp.maximum(search(cells.starts, x, "right") - 1, 0)]
    cell = cells.take(index)
    return index, cell, clamp(x, cell.starts, cell.stops)


def amplitude(cells: Cells, x: Float[Array, "..."]) -> Float[Array, "..."]:
    """r(x): zero outside the support, and the limit from inside at its ends."""
    _, cell, inside = locate(cells, x)
    return xp.where((x < cell.starts) | (x > cell.stops), 0, cell.line(inside))


def running_masses(masses: Float[Array, "... C"]) -> tuple[Float[Array, "... R"], Float[Array, "... R"]]:
    """The mass below and the mass above each knot, each summed from its own tail."""
    sums = xp.cumsum(xp.stack([masses, masses[..., ::-1]]), -1)
    before, after = xp.pad(sums, [(0, 0)] * masses.ndim + [(1, 0)])
    return before, after[..., ::-1]


def _split(cell: Cells, x: Array) -> tuple[Array, Array]:
    """The mass of a cell on either side of a point in it."""
    value = cell.line(x)
    head = cell.integral(cell.starts, x, cell.left, value)
    return head, cell.integral(x, cell.stops, value, cell.right)


def tail_masses(cells: Cells, x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The shares of the mass below and above each point: exactly 0 and 1 beyond the support."""
    index, cell, inside = locate(cells, x)
    (before, after), (head, rest) = running_masses(cells.masses), _split(cell, inside)
    below, above = before[index] + head, after[index + 1] + rest
    return below / (below + above), above / (below + above)


def tail_and_square(cells: Cells, x: Float[Array, " P"], is_upper: Array) -> tuple[Array, Array]:
    """The share of the mass above or below each point, and r² there, from one look-up."""
    before, after = running_masses(cells.masses)
    table = xp.stack([*cells[:-1], before[:-1], after[1:]], 1)
    *fields, below, above = get_at(table, count_below(cells.starts[1:], x)).T
    cell = Cells(*fields, is_live=xp.array(True))  # pyright: ignore[reportCallIssue]
    inside = clamp(x, cell.starts, cell.stops)
    head, rest = _split(cell, inside)
    return xp.where(is_upper, above + rest, below + head) / before[-1], (inside == x) * cell.line(inside) ** 2


def interval_masses(cells: Cells, lower: Float[Array, "..."], upper: Float[Array, "..."]) -> Array:
    """∫ r² over intervals, with relative accuracy for narrow ones and in both tails."""
    upper = xp.where(upper < lower, lower, upper)
    both = locate(cells, xp.stack(xp.broadcast_arrays(lower, upper)))
    (first, first_cell, lower), (last, last_cell, upper) = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
    # Multiples of epsilon add up exactly, so a light stretch between two modes keeps its digits too.
    eps = xp.finfo(cells.masses.dtype).eps
    coarse = stop_gradient(xp.floor(cells.masses / eps) * eps)
    before, after = running_masses(xp.stack([coarse, cells.masses - coarse]))
    whole_cells = xp.where(
        before[1, last] < after[1, first + 1],
        before[:, last] - before[:, first + 1],
        after[:, first + 1] - after[:, last],
    ).sum(0)
    across = _split(first_cell, lower)[1] + clamp(whole_cells, 0, xp.inf) + _split(last_cell, upper)[0]
    within = first_cell.integral(lower, upper, first_cell.line(lower), last_cell.line(upper))
    return xp.where(first == last, within, across)


def quantile(cells: Cells, p: Float[Array, "..."]) -> Float[Array, "..."]:
    """The inverse of the distribution function, worked from the nearer tail. NaN for p outside [0, 1]."""
    both = jax.tree.map(lambda *fields: xp.stack(fields), (cells, p), (cells.mirrored(), 1 - p))
    lower, upper = jax.vmap(_lower_quantile)(*both)
    x = xp.where(p <= 0.5, lower, -upper)
    return xp.where((p >= 0) & (p <= 1), x, xp.nan)


def _lower_quantile(cells: Cells, p: Array) -> Array:
    """Within a cell r³ is linear in the mass, so one cube root finds the point."""
    before = xp.pad(lax.cumsum(cells.masses), (1, 0))
    index = _latest(cells.masses > 0)[xp.maximum(search(before[:-1], p, "left") - 1, 0)]
    cell = cells.take(index)
    peak = stop_gradient(xp.maximum(xp.abs(cell.left), xp.abs(cell.right)))
    left, right = cell.left / peak, cell.right / peak
    share = 3 * clamp(p - before[index], 0, cell.masses) / peak**2 / cell.widths
    cube = left**3 + share * (right - left)
    # Where the density is zero the true derivative is infinite; the point then just moves with its cell.
    value = xp.where(cube == 0, 0, xp.cbrt(xp.where(cube == 0, 1, cube)))
    level = left * left + left * value + value * value
    # Dividing by a constant first keeps 1 / level² out of the derivative, where it would overflow.
    size = stop_gradient(xp.where(level == 0, 1, level))
    fraction = xp.where(level == 0, 0, share / size) / xp.where(level == 0, 1, level / size)
    x = cell.starts + cell.widths * fraction
    return clamp(x, cell.starts, cell.stops)


def nodes_per_cell(cells: int) -> int:
    """About a thousand in all, so that a kink in the integrand costs little also when knots are few."""
    return min(max(1024 // cells, 6), 256)


def quadrature(
    cells: Cells, count: int, origin: Float[Array, ""] | float = 0.0
) -> tuple[Float[Array, "C count"], Float[Array, "C count"]]:
    """Nodes x − origin and weights for ∫ g r², exact for polynomials g up to degree 2 count − 3.

    Every node lies in the support, so g need not be defined elsewhere.
    """
    t, weights = (xp.asarray(v, cells.widths.dtype) for v in unit_rule(count))
    host = _latest(cells.is_live)
    values = cells.left[:, None] * (1 - t) + cells.right[:, None] * t
    nodes = (cells.starts[host] - origin)[:, None] + cells.widths[host][:, None] * t
    return nodes, cells.widths[:, None] * weights * values**2


def entropy(cells: Cells) -> Float[Array, ""]:
    """−∫ r² log r².

    With b the larger height of a cell and q b the other, the cell gives
    mass · (2/3 − log b²) + width · b² q³ log q² / (3 (1 − q)).
    """
    negligible = xp.finfo(cells.widths.dtype).eps ** 2
    is_rising = xp.abs(cells.right) > xp.abs(cells.left)
    high, low = xp.where(is_rising, cells.right, cells.left), xp.where(is_rising, cells.left, cells.right)
    is_empty = cells.masses < negligible
    high = xp.where(is_empty, 1, high)
    q = xp.where(is_empty, 0, low) / high
    is_level = q > 0.97  # log q / (1 − q) nears 0 / 0, and 12 terms of its series reach float64 accuracy.
    steep = xp.where(is_level | (q * q < negligible), -1, q)
    series = -xp.polyval(1 / xp.arange(12, 0, -1, dtype=q.dtype), 1 - q)
    log_ratio = xp.where(is_level, series, xp.log(xp.abs(steep)) / (1 - steep))
    terms = cells.masses * (1 / 3 - xp.log(xp.abs(high))) + cells.widths * high**2 * q**3 * log_ratio / 3
    return 2 * xp.where(is_empty, 0, terms).sum()


def product_integral(first: Cells, second: Cells) -> Float[Array, ""]:
    """∫ r² s², exactly: between the merged knots it is a polynomial of degree four."""
    knots = xp.sort(xp.concatenate([first.starts, first.stops[-1:], second.starts, second.stops[-1:]]))
    t, weights = (xp.asarray(v, knots.dtype) for v in np.polynomial.legendre.leggauss(3))
    halves = xp.diff(knots)[:, None] / 2
    x = knots[:-1, None] + halves * (t + 1)
    return (halves * weights * amplitude(first, x) ** 2 * amplitude(second, x) ** 2).sum()


def normal_integral(cells: Cells, mean: Float[Array, ""], std: Float[Array, ""]) -> Float[Array, ""]:
    """∫ r² N(x; mean, std²), from the first three moments of the normal density cut to each cell."""
    low, high = standard_bounds(mean, std, cells.starts, cells.stops)
    is_narrow = cells.widths < std
    mass, at_low, at_high = standard_mass(low, high), normal_pdf(low), normal_pdf(high)
    # In a cell r = level + slope z, for z in standard deviations from the mean.
    gradient = xp.where(is_narrow, 0, cells.right - cells.left) / cells.widths
    level, slope = cells.left + gradient * (mean - cells.starts), gradient * std
    second_moment = mass + low * at_low - high * at_high
    closed = level * (level * mass + 2 * slope * (at_low - at_high)) + slope**2 * second_moment
    # Those terms cancel in a narrow cell, where a short Gauss-Legendre rule is exact to rounding.
    offsets, weights = quadrature(cells, 12, mean)
    summed = (weights * normal_pdf(offsets / std)).sum(-1) / std
    return xp.where(is_narrow, summed, closed).sum()
