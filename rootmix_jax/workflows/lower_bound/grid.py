"""The bound on grids that adapt to the answer, with an estimate of what they leave out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rootmix_jax.workflows.lower_bound.certificate import Certificate, Discrete, certify
from rootmix_jax.workflows.lower_bound.statement import BLUR, Slack, Statement

_CELLS = 250
"""Before any halving. Each named point adds about one."""
_ADAPTATIONS = 2
_MOST_HALVINGS = 6
_MOST_GROWTH = 3.0
_MOST_ENTRIES = 10**7
_GOAL = 5e-5
"""The relative error at which halving the cells stops."""
_LEAST_GUESS = 1e-30
"""Of the guessed density's peak. A height of zero would stay so."""


class Domain(NamedTuple):
    """The window in standard units."""

    intervals: np.ndarray
    zeros: np.ndarray
    """The ends at which the density must vanish."""

    def holds(self, z: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Whether each point is in an interval, by at least `margin`."""
        is_inside = (z - margin >= self.intervals[:, :1]) & (z + margin <= self.intervals[:, 1:])
        return np.asarray(is_inside.any(0))

    def is_free(self, nodes: np.ndarray) -> np.ndarray:
        """Which nodes are not held at zero."""
        return ~np.isin(nodes, self.zeros)

    def live_widths(self, nodes: np.ndarray) -> np.ndarray:
        """The width of each cell, and zero for a gap between intervals."""
        return np.diff(nodes) * self.holds(nodes[:-1] / 2 + nodes[1:] / 2)


def least_information(statement: Statement, domain: Domain, slack: Slack) -> tuple[float, float]:
    """The limit of the bounds on ever finer grids, and its error. Infinite if no grid has a solution."""
    anchors = _anchors(statement, domain)
    first, last = np.arcsinh(anchors[[0, -1]])
    probe = np.union1d(anchors, np.sinh(np.linspace(first, last, 4 * _CELLS))[1:-1])
    nodes = _spread(anchors, probe, _prior(probe, domain), domain)
    earlier: tuple[np.ndarray, Certificate] | None = None

    def solved(nodes: np.ndarray) -> Certificate:
        nonlocal earlier
        problem, places = _discretise(statement, domain, nodes, slack), nodes[domain.is_free(nodes)]
        start = None
        if earlier is not None:
            logarithms = np.interp(places, earlier[0], np.log(earlier[1].heights))
            start = np.exp(logarithms), earlier[1].state
        found = certify(problem, start)
        earlier = (places, found) if np.isfinite(found.value) else None
        return found

    for _ in range(_ADAPTATIONS):
        needs = _needs(solved(nodes).heights, nodes, domain)
        nodes = _spread(anchors, nodes, needs + _prior(nodes, domain), domain)

    values: list[float] = []
    entries = sum(constraint.lower.size for constraint in statement.constraints) + 1
    while True:
        found = solved(nodes)
        values.append(found.value)
        if len(values) >= 3:
            value, error = _extrapolated(values)
            is_settled = error <= _GOAL * max(value, 1e-2) < np.inf or min(values) == np.inf
            if is_settled or len(values) > _MOST_HALVINGS or 2 * entries * len(nodes) > _MOST_ENTRIES:
                return value, error + found.error
        nodes = _halved(nodes, domain.live_widths(nodes) > 0)


def _anchors(statement: Statement, domain: Domain) -> np.ndarray:
    """The ends and the named points, at which the minimiser has its kinks."""
    points = statement.named_points(domain.intervals[0, 0], domain.intervals[-1, 1])
    points = points[domain.holds(points, BLUR)]
    return np.union1d(domain.intervals, points[np.diff(points, prepend=-np.inf) > BLUR])


def _prior(nodes: np.ndarray, domain: Domain) -> np.ndarray:
    """Each cell's share of a grid that is even near the centre and geometric far from it."""
    shares = np.diff(np.arcsinh(nodes)) * (domain.live_widths(nodes) > 0)
    return shares / shares.sum()


def _needs(heights: np.ndarray, nodes: np.ndarray, domain: Domain) -> np.ndarray:
    """Each cell's share of the grid that would suit this density: by its error to the power 1/3."""
    root, widths = np.zeros(len(nodes)), domain.live_widths(nodes)
    root[domain.is_free(nodes)] = heights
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
        beside = np.pad(np.where(widths > 0, np.maximum(widths, BLUR), np.inf), 1, constant_values=np.inf)
        is_abrupt = widths > _MOST_GROWTH * np.minimum(beside[:-2], beside[2:])
        if not is_abrupt.any():
            return nodes
        nodes = _halved(nodes, is_abrupt)


def _halved(nodes: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, (nodes[:-1] / 2 + nodes[1:] / 2)[is_chosen])


def _extrapolated(values: Sequence[float]) -> tuple[float, float]:
    """Richardson's limit of a second-order rule, and its error, from the last changes."""
    if not np.isfinite(values[-3:]).all():
        return np.inf, np.inf
    before, last = np.diff(values[-3:]).tolist()
    rate = min(abs(last) / max(abs(before), 1e-300), 0.99)
    # The limit's own change may vanish by chance. It should be a sixteenth of the one before, if any.
    guard = abs(last) / 12
    if len(values) > 3 and np.isfinite(values[-4]):
        guard = min(guard, abs(4 * before - (values[-3] - values[-4])) / 3 / 8)
    errors = abs(4 * last - before) / 3, guard, abs(last) * (rate / (1 - rate) - 1 / 3)
    return values[-1] + last / 3, 2 * max(errors)


def _discretise(statement: Statement, domain: Domain, nodes: np.ndarray, slack: Slack) -> Discrete:
    """The problem for the free heights of a root that is linear on each cell."""
    widths, kept = np.pad(domain.live_widths(nodes), 1), np.flatnonzero(domain.is_free(nodes))
    conductances = np.divide(4, widths, out=np.zeros_like(widths), where=widths > 0)
    couplings = np.append(-conductances[kept[:-1] + 1] * (np.diff(kept) == 1), 0.0)
    fisher = np.stack([conductances[kept] + conductances[kept + 1], couplings])
    masses, z = (widths[kept] + widths[kept + 1]) / 2, nodes[kept]
    left, right = nodes[kept - (widths[kept] > 0)], nodes[kept + (widths[kept + 1] > 0)]
    means, density = statement.around(np.stack([left, z, right], 1))
    # Measured from the nearest node, so that a window far from the centre cannot underflow.
    bulk = masses * np.exp((np.min(z**2) - z**2) / 2)
    limits = statement.limits(bulk @ abs(means) / bulk.sum(), slack)
    binds = np.isfinite(limits).any(0)
    # A root that drops to zero within one cell would start far too rough.
    taper = np.tanh(2 * abs(z[:, None] - domain.zeros)).prod(1)
    guess = taper * np.sqrt(density / max(density.max(), 1e-300) + _LEAST_GUESS)
    return Discrete(fisher, masses, means[:, binds], limits[:, binds], guess / np.sqrt(masses @ guess**2))
