"""The bound on ever finer meshes, with an estimate of what they leave out."""

from collections.abc import Sequence

import numpy as np

from rootmix_jax.families.triangular.knots import is_within
from rootmix_jax.workflows.lower_bound.certificate import Problem, certify

_MOST_HALVINGS, _MOST_NODES = 6, 40_960
"""They cap the time. Past them the bound is returned with a greater error."""
_GOAL = 5e-5
"""The relative error at which halving the cells stops."""


def least_information(problem: Problem) -> tuple[float, float]:
    """The limit of the bounds, and its error. Infinite if no mesh has a solution."""
    nodes, values = problem.window.nodes, []
    while True:
        found, gap = certify(problem, nodes)
        values.append(found)
        if len(values) >= 3:
            value, error = _extrapolated(values)
            is_settled = error <= _GOAL * max(value, 1e-2) < np.inf or min(values) == np.inf
            if is_settled or len(values) > _MOST_HALVINGS or 2 * len(nodes) > _MOST_NODES:
                return value, error + gap
        middles = nodes[:-1] / 2 + nodes[1:] / 2
        nodes = np.union1d(nodes, middles[is_within(problem.window.intervals, middles)])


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
