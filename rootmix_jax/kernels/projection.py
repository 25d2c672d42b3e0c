"""The root whose square is nearest to a Gaussian mixture in L², from one start, by Levenberg-Marquardt steps.

The distance and its gradient are exact. The Gauss-Newton matrix ∫ ∂f ∂fᵀ only sets the direction, so a
coarse cubature serves, at far less cost than second derivatives over all pairs of pairs. Each step is taken
in the components' own whitened coordinates, which makes it independent of units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from rootmix_jax.kernels import loops, pairs, small_matrices
from rootmix_jax.kernels.components import Components, whiten

_MOST_STEPS = 400
_WINDOW = 20
_LEAST_GAIN = 1e-3
"""The share of the squared distance that a window of steps must remove, or the descent ends."""
_NODES_PER_PARAMETER = 16
LEAST_LOG_AMPLITUDE = -30.0


class FactoredComponents(NamedTuple):
    """Root components, with amplitudes that belong to components whose squares have unit mass."""

    log_amplitudes: Float[Array, " R"]
    means: Float[Array, "R D"]
    factors: Float[Array, "R D ..."]
    """Of the covariances: `(R, D, D)` Cholesky factors, or `(R, D)` standard deviations along the axes."""

    def take(self, index: Array) -> "FactoredComponents":
        return FactoredComponents(*(field[index] for field in self))

    def shifted(self, offsets: Float[Array, "R D"]) -> "FactoredComponents":
        """With each mean moved by this many of its own standard deviations."""
        is_full = self.factors.ndim > self.means.ndim
        moves = small_matrices.matvec(self.factors, offsets) if is_full else self.factors * offsets
        return self._replace(means=self.means + moves)

    def as_root(self) -> Components:
        """For Cholesky factors."""
        covariances = small_matrices.symmetrize(small_matrices.matmul(self.factors, self.factors.mT))
        logs = self.log_amplitudes + jnp.log(small_matrices.diagonal(self.factors)).sum(-1) / 2
        return Components(jnp.exp(logs - jax.lax.stop_gradient(logs.max())), self.means, covariances)


def parameter_count(dimension: int) -> int:
    """Of one component."""
    return (dimension + 1) * (dimension + 2) // 2


def _moved(root: FactoredComponents, step: Float[Array, "R P"]) -> FactoredComponents:
    """After changes in each log-amplitude, whitened mean, and lower triangle of the whitened factor."""
    dimension = root.means.shape[1]
    positions = np.zeros((dimension, dimension), int)
    positions[np.tril_indices(dimension)] = np.arange(1 + dimension, parameter_count(dimension))
    entries = step[:, positions]
    change = jnp.where(np.eye(dimension, dtype=bool), jnp.exp(entries), jnp.tril(entries))
    return FactoredComponents(
        root.log_amplitudes + step[:, 0],
        root.means + small_matrices.matvec(root.factors, step[:, 1 : 1 + dimension]),
        small_matrices.matmul(root.factors, change),
    )


def _standard_nodes(count: int, dimension: int) -> Float[np.ndarray, "R K D"]:
    """Points of a Kronecker sequence, normally distributed, different for each component."""
    each = _NODES_PER_PARAMETER * parameter_count(dimension)
    ratio = 2.0
    for _ in range(60):  # to the root of x^(D + 1) = x + 1, the generalised golden ratio
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    uniform = (0.5 + np.arange(1, count * each + 1)[:, None] * ratio ** -np.arange(1.0, dimension + 1)) % 1
    return ndtri(uniform).reshape(count, each, dimension)


def _gauss_newton(root: FactoredComponents) -> Float[Array, "N N"]:
    """∫ ∂f ∂fᵀ / ∫ f² for the steps of `_moved`, by importance sampling from the components."""
    count, dimension = root.means.shape
    spread = 1 / 3 + 1 / (2 * dimension)  # The integrand has about a third of a component's variance.
    standard = (spread**0.5 * _standard_nodes(count, dimension)).astype(root.means.dtype)
    nodes = (root.means[:, None] + standard @ root.factors.mT).reshape(-1, 1, dimension)
    whitening = whiten(root.as_root())
    z = whitening.apply(nodes - root.means)
    squares, log_peaks = (z * z).sum(-1), whitening.log_peak - whitening.log_peak.max()
    terms = jnp.exp(root.log_amplitudes + (log_peaks - squares) / 2)
    node_weights = 1 / jnp.exp(log_peaks - squares / (2 * spread)).sum(1)
    rows, columns = np.tril_indices(dimension)
    shapes = [jnp.ones_like(z[..., :1]), z, z[..., rows] * z[..., columns] - 0.5 * (rows == columns)]
    amplitude = terms.sum(1, keepdims=True)
    slopes = 2 * amplitude * (terms[..., None] * jnp.concatenate(shapes, -1)).reshape(len(nodes), -1)
    density = amplitude[:, 0] ** 2
    slopes -= density[:, None] * (node_weights @ slopes) / (node_weights @ density)  # f stays normalised
    return (node_weights * slopes.T) @ slopes / (node_weights @ density**2)


class _Descent(NamedTuple):
    root: FactoredComponents
    square: Float[Array, ""]
    gradient: Float[Array, "R P"]
    trial: FactoredComponents
    predicted_fall: Float[Array, ""]
    """The fall that the model predicts for the trial."""
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    square_to_beat: Float[Array, ""]
    is_done: Array


def rounding_floor(dtype: np.dtype) -> float:
    """The squared relative distance below which a fit is exact, as far as the type can tell."""
    eps = float(jnp.finfo(dtype).eps)
    return max(eps, 1e-14)


def descend(
    start: FactoredComponents, mixture: Components, log_norm: Float[Array, ""]
) -> tuple[FactoredComponents, Float[Array, ""]]:
    """A local minimum, and its squared relative distance from a mixture g with log ∫ g² = `log_norm`."""
    count, dimension = start.means.shape
    zero_step = jnp.zeros((count, parameter_count(dimension)), start.means.dtype)
    eps = float(jnp.finfo(zero_step.dtype).eps)

    def square_after(step: Array, root: FactoredComponents) -> Array:
        squared = pairs.expand(_moved(root, step).as_root()).mixture
        own, cross = (pairs.log_inner(squared, other) - log_norm for other in (squared, mixture))
        return jnp.expm1(own) - 2 * jnp.expm1(cross)

    def advance(state: _Descent) -> _Descent:
        tried, gradient = jax.value_and_grad(square_after)(zero_step, state.trial)
        is_better = (tried < state.square) & jnp.isfinite(gradient).all()
        root, square, gradient = jax.tree.map(
            lambda new, old: jnp.where(is_better, new, old), (state.trial, tried, gradient), state[:3]
        )
        gain = jnp.where(state.steps > 0, (state.square - tried) / state.predicted_fall, 0.5)
        # Nielsen's update of the damping, from the gain ratio.
        factor = jnp.where(is_better, jnp.maximum(1 / 3, 1 - (2 * gain - 1) ** 3), 4.0)
        damping = jnp.maximum(state.damping * factor, 30 * eps)

        matrix = _gauss_newton(root)
        # Marquardt's scaling, by component, so that light ones move as far as heavy ones.
        curvature = jnp.diagonal(matrix).reshape(zero_step.shape).mean(1)
        curvature = jnp.repeat(curvature + 1e-2 * curvature.max(), zero_step.shape[1])
        step = -cho_solve(cho_factor(matrix + jnp.diag(damping * curvature)), gradient.ravel() / 2)
        step /= jnp.maximum(1.0, abs(step).max())
        predicted_fall = -step @ (gradient.ravel() + matrix @ step)
        trial = _moved(root, step.reshape(zero_step.shape))
        logs = jnp.maximum(trial.log_amplitudes - trial.log_amplitudes.max(), LEAST_LOG_AMPLITUDE)

        steps = state.steps + 1
        ends_window = steps % _WINDOW == 0
        is_done = (ends_window & ~(square < state.square_to_beat)) | (steps >= _MOST_STEPS)
        is_done |= square < rounding_floor(zero_step.dtype)
        to_beat = jnp.where(ends_window, (1 - _LEAST_GAIN) * square, state.square_to_beat)
        trial = trial._replace(log_amplitudes=logs)
        return _Descent(root, square, gradient, trial, predicted_fall, damping, steps, to_beat, is_done)

    far, zero = jnp.full((), jnp.inf, zero_step.dtype), jnp.zeros((), jnp.int32)
    first = _Descent(start, far, zero_step, start, far, jnp.full_like(far, 0.1), zero, far, jnp.array(False))
    last = loops.while_loop(lambda state: ~state.is_done, advance, first)
    return last.root, last.square
