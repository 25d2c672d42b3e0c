"""The dual problem on grids that adapt to its answer, with an estimate of what they leave out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rootmix_jax.workflows.lower_bound.dual import Dual, Programme, maximise
from rootmix_jax.workflows.lower_bound.rows import Linear

_CELLS = 500
_ADAPTATIONS = 3
_MOST_HALVINGS = 6
_MOST_GROWTH = 3.0
_MOST_ENTRIES = 10**7
_GOAL = 5e-5
"""The relative error at which halving the cells stops."""
_BLUR = 1e-9
"""Named points closer than this many scales are one."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Domain(NamedTuple):
    """The window in standard units."""

    intervals: np.ndarray
    zeros: np.ndarray
    """The ends at which the density must vanish."""

    def holds(self, z: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Whether each point is in an interval, by at least `margin`."""
        is_inside = (z - margin >= self.intervals[:, :1]) & (z + margin <= self.intervals[:, 1:])
        return np.asarray(is_inside.any(0))

    def live_widths(self, nodes: np.ndarray) -> np.ndarray:
        """The width of each cell, and zero for a gap between intervals."""
        return np.diff(nodes) * self.holds(nodes[:-1] / 2 + nodes[1:] / 2)


class Slack(NamedTuple):
    """How far rows may be missed, as in `solve`."""

    miss: float
    zero: float
    """The mass or density that counts as none."""


def least_information(parts: Sequence[Linear], domain: Domain, slack: Slack) -> tuple[float, float]:
    """The dual value on the finest grid and its error. The value is infinite if no grid has a solution."""
    anchors = _anchors(parts, domain)
    first, last = np.arcsinh(anchors[[0, -1]])
    probe = np.union1d(anchors, np.sinh(np.linspace(first, last, 4 * _CELLS))[1:-1])
    nodes = _spread(anchors, probe, _prior(probe, domain), domain)
    dual = None
    for _ in range(_ADAPTATIONS):
        programme, is_free = _discretise(parts, domain, nodes, slack)
        dual = maximise(programme, dual)
        needs = _needs(dual, is_free, nodes, domain)
        nodes = _spread(anchors, nodes, needs + _prior(nodes, domain), domain)

    values: list[float] = []
    error = np.inf
    for _ in range(_MOST_HALVINGS):
        programme, _ = _discretise(parts, domain, nodes, slack)
        dual = maximise(programme, dual)
        values.append(dual.value)
        if len(values) >= 3:
            error = _error(values) + dual.rounding
            is_settled = error <= _GOAL * max(dual.value, 1e-2) < np.inf or min(values) == np.inf
            if is_settled or 2 * programme.rows.size > _MOST_ENTRIES:
                break
        nodes = _halved(nodes, domain.live_widths(nodes) > 0)
    return values[-1], float(error)


def _anchors(parts: Sequence[Linear], domain: Domain) -> np.ndarray:
    """The ends and the named points, at which the minimiser has its kinks."""
    points = np.unique(np.concatenate([np.zeros(0), *(part.points for part in parts)]))
    points = points[domain.holds(points, _BLUR)]
    return np.union1d(domain.intervals, points[np.diff(points, prepend=-np.inf) > _BLUR])


def _prior(nodes: np.ndarray, domain: Domain) -> np.ndarray:
    """Each cell's share of a grid that is even near the centre and geometric far from it."""
    shares = np.diff(np.arcsinh(nodes)) * (domain.live_widths(nodes) > 0)
    return shares / shares.sum()


def _needs(dual: Dual, is_free: np.ndarray, nodes: np.ndarray, domain: Domain) -> np.ndarray:
    """Each cell's share of the grid that would suit this density: by its error to the power 1/3."""
    root, widths = np.zeros(len(nodes)), domain.live_widths(nodes)
    root[is_free] = np.sqrt(dual.density)
    slopes = np.diff(root) / np.diff(nodes) * (widths > 0)
    turns = np.pad(abs(np.diff(slopes)), 1)
    # A kink on a node costs nothing, so a cell is judged by its straighter end, and by its rise.
    bends = np.minimum(turns[:-1], turns[1:])
    rises = abs(slopes * np.diff(root)) / (root[:-1] + root[1:] + 1e-300)
    shares = (widths * (bends**2 + rises**2)) ** (1 / 3)
    return 2 * shares / max(shares.sum(), 1e-2)


def _spread(anchors: np.ndarray, nodes: np.ndarray, shares: np.ndarray, domain: Domain) -> np.ndarray:
    """New nodes that include the anchors, and split the old cells' shares evenly."""
    levels = np.append(0.0, np.cumsum(shares)) * (_CELLS / shares.sum())
    marks, pieces = np.interp(anchors, nodes, levels), [anchors]
    for index in np.flatnonzero(domain.live_widths(anchors)):
        count = int(marks[index + 1] - marks[index]) + 2
        pieces.append(np.interp(np.linspace(marks[index], marks[index + 1], count + 1)[1:-1], levels, nodes))
    spread = np.unique(np.concatenate(pieces))
    return _graded(spread[domain.holds(spread)], domain)


def _graded(nodes: np.ndarray, domain: Domain) -> np.ndarray:
    """Halve cells until none dwarfs its neighbour. It would act as a wall, which halving all cells hides."""
    while True:
        widths = domain.live_widths(nodes)
        beside = np.pad(np.where(widths > 0, np.maximum(widths, _BLUR), np.inf), 1, constant_values=np.inf)
        is_abrupt = widths > _MOST_GROWTH * np.minimum(beside[:-2], beside[2:])
        if not is_abrupt.any():
            return nodes
        nodes = _halved(nodes, is_abrupt)


def _halved(nodes: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, (nodes[:-1] / 2 + nodes[1:] / 2)[is_chosen])


def _error(values: Sequence[float]) -> float:
    """How much further the values may move, from their last two changes."""
    if not np.isfinite(values[-3:]).all():
        return np.inf
    before, last = abs(np.diff(values[-3:]))
    rate = min(last / max(before, 1e-300), 0.99)
    # A second-order rule has a third of the last change to go, so this is generous. The change before
    # guards against a chance agreement, and the geometric series against slow convergence.
    return 2 * max(last, before / 4, last * rate / (1 - rate))


def _discretise(
    parts: Sequence[Linear], domain: Domain, nodes: np.ndarray, slack: Slack
) -> tuple[Programme, np.ndarray]:
    """The programme for roots that are linear on each cell, and which nodes are not held at zero."""
    widths = domain.live_widths(nodes)
    conductances = np.divide(4, widths, out=np.zeros_like(widths), where=widths > 0)
    masses = _per_node(widths / 2, widths / 2)
    # Measured from the nearest node, so that a window far from the centre cannot underflow.
    bulk = masses * np.exp((np.min(nodes**2) - nodes**2) / 2)
    columns, lowers, uppers = [masses[:, None]], [np.ones(1)], [np.ones(1)]
    for part in parts:
        rows = _integrals(part, domain, nodes, widths)
        lower, upper = _widened(part, bulk @ abs(rows / masses[:, None]) / bulk.sum(), slack)
        binds = np.isfinite(lower) | np.isfinite(upper)
        columns.append(rows[:, binds])
        lowers.append(lower[binds])
        uppers.append(upper[binds])
    is_free = ~np.isin(nodes, domain.zeros)
    kept = np.flatnonzero(is_free)
    off_diagonal = -conductances[kept[:-1]] * (np.diff(kept) == 1)
    diagonal, rows = _per_node(conductances, conductances)[kept], np.asfortranarray(np.hstack(columns)[kept])
    return Programme(diagonal, off_diagonal, rows, np.concatenate(lowers), np.concatenate(uppers)), is_free


def _per_node(to_left: np.ndarray, to_right: np.ndarray) -> np.ndarray:
    """Sum what each cell gives to its two nodes."""
    nothing = np.zeros_like(to_left[:1])
    return np.concatenate([to_left, nothing]) + np.concatenate([nothing, to_right])


def _integrals(part: Linear, domain: Domain, nodes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """∫ g hatᵢ for each node i and row."""
    if part.g is None:
        nearest = np.searchsorted(nodes[:-1] / 2 + nodes[1:] / 2, part.points)
        return (np.arange(len(nodes))[:, None] == nearest) * domain.holds(part.points, -_BLUR) * 1.0
    t, is_live = (_NODES + 1) / 2, widths > 0
    z = nodes[:-1][is_live, None] + widths[is_live, None] * t
    values = np.zeros((len(widths), len(t), len(part.lower)))
    values[is_live] = part.g(z.ravel()).reshape(*z.shape, len(part.lower))
    return _per_node(*(widths[:, None] * ((_WEIGHTS / 2 * hat) @ values) for hat in (1 - t, t)))


def _widened(part: Linear, sizes: np.ndarray, slack: Slack) -> tuple[np.ndarray, np.ndarray]:
    """The edges, moved out by the misses that count as met. This also gives the programme an interior."""
    if part.is_relative:
        lower = np.where(part.lower > 0, part.lower * (1 - slack.miss), -np.inf)
        return lower, np.where(part.upper > 0, part.upper, slack.zero) * (1 + slack.miss)
    return part.lower - slack.miss * sizes, part.upper + slack.miss * sizes
