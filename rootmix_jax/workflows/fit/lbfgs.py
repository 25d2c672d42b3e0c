"""L-BFGS on the host, for coordinates in which the curvature is about the identity.

SciPy's hands its tiny triangular solves to threads, which on a busy machine makes a fit ten times slower.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_MEMORY, _MOST_BACKTRACKS = 12, 12
"""The pairs that are kept, and the backtracking steps, each of which at least halves the step."""
_SUFFICIENT = 1e-4
"""c₁ of Armijo's condition of sufficient decrease."""
_LONGEST_STEP = 2.0
"""In any coordinate. The model is not trusted farther."""


class Point(NamedTuple):
    """A function's value, which is infinite where it has none, and whatever else its caller will want."""

    cost: float
    gradient: np.ndarray
    extra: Any = None


def descent(evaluate: Callable[[np.ndarray], Point], size: int) -> Iterator[Point]:
    """Ever lower points, starting with the origin, until no step gains anything."""
    x, memory = np.zeros(size), deque(maxlen=_MEMORY)
    yield (point := evaluate(x))
    while np.isfinite(point.cost) and point.gradient.any():
        step = -_inverse_curvature_times(point.gradient, memory)
        step *= min(1.0, _LONGEST_STEP / abs(step).max())
        for _ in range(_MOST_BACKTRACKS):
            trial, slope = evaluate(x + step), point.gradient @ step
            if (rise := trial.cost - point.cost) < _SUFFICIENT * slope:
                break
            step *= np.clip(-slope / (2 * (rise - slope)), 0.1, 0.5)  # to the least of a parabola
        else:
            return
        change = trial.gradient - point.gradient
        if (curvature := step @ change) > 0:
            memory.append((step, change, curvature))
        else:  # Negative curvature: restart, with a pair that doubles this step.
            memory.clear()
            memory.append((step, -point.gradient / 2, -slope / 2))
        x = x + step
        yield (point := trial)


def _inverse_curvature_times(gradient: np.ndarray, memory: deque) -> np.ndarray:
    """Nocedal's two-loop recursion."""
    result, amounts = gradient.copy(), []
    for step, change, curvature in reversed(memory):
        amounts.append(step @ result / curvature)
        result -= amounts[-1] * change
    if memory:
        _, change, curvature = memory[-1]
        result *= curvature / (change @ change)
    for step, change, curvature in memory:
        result += (amounts.pop() - change @ result / curvature) * step
    return result
