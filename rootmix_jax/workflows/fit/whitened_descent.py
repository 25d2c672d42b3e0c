"""The penalised likelihood of points, minimised in each component's own whitened coordinates.

Those are the coordinates of an EM step, in which the curvature is about the identity however thin a cluster
is. `solve` steps along the axes, and in many dimensions takes hundreds of dense steps to learn as much.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rootmix_jax.kernels.components import Components
from rootmix_jax.workflows.fit import lbfgs, likelihood
from rootmix_jax.workflows.fit.starts import StandardSamples, amplitudes_of

_STEPS_A_ROUND = 40
"""The whitening goes out of date as the components move, so each round computes it anew."""
_ROUGH_STEPS, _MOST_STEPS = 240, 4000
"""The budgets of a trial, which need only be ranked, and of the answer, which `solve` takes over past it."""
_LEAST_EXCESS = 1e-3
"""Of a starting variance over the resolution's, as a share of itself, since the gradient vanishes at zero."""


class Descent(NamedTuple):
    """Where a descent ended, in standard units."""

    root: Components
    evaluation: likelihood.Evaluation | None
    """None if the start is singular to rounding error."""
    costs: list[float]
    """At the start and after each step."""
    is_settled: bool


def descend(
    start: Components, samples: StandardSamples, smoothing: Float[np.ndarray, " D"], least_gain: float
) -> Descent:
    """Near a local minimum: until two steps gain less than this, in nats a sample."""

    def is_done(costs: list[float], slope: float) -> bool:
        return len(costs) > 2 and 0 <= costs[-3] - costs[-1] < least_gain

    return _until(is_done, _ROUGH_STEPS, start, samples, smoothing)


def settle(
    start: Components, samples: StandardSamples, smoothing: Float[np.ndarray, " D"], tol: float
) -> Descent:
    """At a local minimum: until no slope is above `tol`, or a round gains less than a tenth of it."""

    def is_done(costs: list[float], slope: float) -> bool:
        earlier, least = min(costs[:-_STEPS_A_ROUND], default=np.inf), min(costs)
        return slope <= tol or max(earlier, costs[-1]) < least + tol / 10

    return _until(is_done, _MOST_STEPS, start, samples, smoothing)


def _until(
    is_done: Callable[[list[float], float], bool],
    most_steps: int,
    start: Components,
    samples: StandardSamples,
    smoothing: np.ndarray,
) -> Descent:
    costs = []
    with np.errstate(all="ignore"):
        while True:
            before = len(costs)
            for point in itertools.islice(_round(start, samples, smoothing), _STEPS_A_ROUND):
                costs.append(point.cost)
                start, evaluation = point.extra
                if is_done(costs, float(abs(point.gradient).max())):
                    return Descent(start, evaluation, costs, True)
            if len(costs) == before + 1 or len(costs) >= most_steps:
                return Descent(start, evaluation, costs, False)  # pyright: ignore[reportPossiblyUnboundVariable]


def _round(start: Components, samples: StandardSamples, smoothing: np.ndarray) -> Iterator[lbfgs.Point]:
    """L-BFGS on log-amplitudes, means and factors L of the covariances `floor` + L Lᵀ."""
    (size, dimension), floor = start.means.shape, np.diag(samples.resolution**2)
    amplitudes = np.maximum(amplitudes_of(start) / amplitudes_of(start).max(), 1e-30)
    # A component's curvature is its share of the samples, and that of one sample at least.
    units = (amplitudes**2 / (amplitudes**2).sum() + 1 / len(samples.points))[:, None] ** -0.5 / 2
    axes = np.linalg.cholesky(start.covariances)
    values, vectors = np.linalg.eigh(
        np.linalg.solve(axes, np.linalg.solve(axes, start.covariances - floor).mT)
    )
    first_factors = axes @ vectors * np.sqrt(np.maximum(values, _LEAST_EXCESS))[:, None]

    def evaluate(parameters: np.ndarray) -> lbfgs.Point:
        changes = units * parameters.reshape(size, -1)
        moves = axes @ changes[:, 1:].reshape(size, dimension, dimension + 1)
        means, factors = start.means + 2 * moves[..., 0], first_factors + moves[..., 1:]
        covariances = floor + factors @ factors.mT
        logs = np.log(amplitudes) + changes[:, 0] + np.linalg.slogdet(covariances)[1] / 4
        root = Components(logs - logs.max(), means, covariances)
        found = likelihood.evaluate(root, samples.points, samples.shares, smoothing)
        in_logs, in_means, in_covariances = map(np.asarray, found.slopes)
        in_factors = (2 * in_covariances + in_logs[:, None, None] / 2 * np.linalg.inv(covariances)) @ factors
        in_moves = axes.mT @ np.concatenate([2 * in_means[..., None], in_factors], -1)
        gradient = (units * np.column_stack([in_logs, in_moves.reshape(size, -1)])).ravel()
        cost = found.cost if np.isfinite(found.cost + gradient.sum()) else np.inf
        return lbfgs.Point(cost, gradient, (root._replace(weights=np.exp(root.weights)), found))

    def evaluate_if_regular(parameters: np.ndarray) -> lbfgs.Point:
        try:
            return evaluate(parameters)
        except np.linalg.LinAlgError:  # a component is singular to rounding error
            return lbfgs.Point(np.inf, parameters, (start, None))

    return lbfgs.descent(evaluate_if_regular, size * (1 + dimension * (dimension + 1)))
