"""The penalised likelihood of points, minimised in each component's own whitened coordinates.

Those are the coordinates of an EM step, in which the curvature is about the identity however thin a cluster
is. `solve` steps along the axes, and in many dimensions takes hundreds of dense steps to learn as much.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from rootmix_jax.kernels import pairs
from rootmix_jax.kernels.components import Components, log_sum_at, whiten
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.workflows.fit.starts import StandardSamples, amplitudes_of

_ROUNDS, _STEPS_A_ROUND = 6, 40
"""The coordinates age as the components move, so each round takes new ones."""
_LEAST_GAIN = 1e-6
"""Of a step, in nats a sample: far below the price of a parameter for the 4096 rows that a search sees."""
_LEAST_EXCESS = 1e-3
"""Of a starting variance over the resolution's, as a share of itself, since the gradient vanishes at zero."""


@functools.partial(QuicklyCompiled, static_argnames=())
@functools.partial(jax.value_and_grad, has_aux=True)
def _cost(root: Components, points: Array, shares: Array, smoothing: Array) -> tuple[Array, tuple]:
    """For a root that holds log-amplitudes in place of weights. Also its weights, and log f at each point."""
    root = root._replace(weights=jnp.exp(root.weights - whiten(root).log_peak / 2))
    expansion = pairs.expand(root)
    log_densities = 2 * log_sum_at(root, points) - expansion.log_mass
    return smoothing @ pairs.axis_fisher(expansion) - shares @ log_densities, (root.weights, log_densities)


def descend(
    start: Components, samples: StandardSamples, smoothing: Float[np.ndarray, " D"], capacity: int
) -> tuple[Components, float, Float[np.ndarray, " N"]]:
    """A local minimum, its cost, and log f at each point. Every size up to `capacity` shares a program."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        data, root = jax.device_put((samples.points, samples.shares, smoothing)), start
        for _ in range(_ROUNDS):
            root, cost, log_densities, steps = _round(root, data, np.diag(samples.resolution**2), capacity)
            if steps < _STEPS_A_ROUND:
                break
    return root, cost, log_densities  # pyright: ignore[reportPossiblyUnboundVariable]


def _round(
    start: Components, data: tuple, floor: np.ndarray, capacity: int
) -> tuple[Components, float, np.ndarray, int]:
    """L-BFGS on log-amplitudes, means and factors L of the covariances `floor` + L Lᵀ."""
    size, dimension = start.means.shape
    amplitudes = np.maximum(amplitudes_of(start) / amplitudes_of(start).max(), 1e-30)
    # A component's curvature is its share of the samples, and that of one sample at least.
    units = (amplitudes**2 / (amplitudes**2).sum() + 1 / len(data[0]))[:, None] ** -0.5 / 2
    axes = np.linalg.cholesky(start.covariances)
    values, vectors = np.linalg.eigh(
        np.linalg.solve(axes, np.linalg.solve(axes, start.covariances - floor).mT)
    )
    first_factors = axes @ vectors * np.sqrt(np.maximum(values, _LEAST_EXCESS))[:, None]
    slots = np.arange(capacity).clip(max=size - 1)

    def evaluate(parameters: np.ndarray) -> tuple[float, np.ndarray, Components, np.ndarray]:
        changes = units * parameters.reshape(size, -1)
        moves = axes @ changes[:, 1:].reshape(size, dimension, dimension + 1)
        means, factors = start.means + 2 * moves[..., 0], first_factors + moves[..., 1:]
        logs, covariances = np.log(amplitudes) + changes[:, 0], floor + factors @ factors.mT
        padded_logs = np.append(logs - logs.max(), np.full(capacity - size, -np.inf))
        padded = Components(padded_logs, means[slots], covariances[slots])  # pyright: ignore[reportArgumentType]
        (cost, (weights, log_densities)), slopes = jax.tree.map(np.asarray, _cost(padded, *data))
        slopes = slopes.take(slice(size))
        in_factors = (slopes.covariances + slopes.covariances.mT) @ factors
        in_moves = axes.mT @ np.concatenate([2 * slopes.means[..., None], in_factors], -1)
        gradient = units * np.column_stack([slopes.weights, in_moves.reshape(size, -1)])
        return float(cost), gradient.ravel(), Components(weights[:size], means, covariances), log_densities

    found = scipy.optimize.minimize(
        lambda parameters: evaluate(parameters)[:2],
        np.zeros(size * (1 + dimension * (dimension + 1))),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _STEPS_A_ROUND, "ftol": _LEAST_GAIN},
    )
    cost, _, root, log_densities = evaluate(found.x)
    return root, cost, log_densities, found.nit
