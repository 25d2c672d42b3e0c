"""Large Gaussian root mixtures, judged by a pair list and held near the root that the list was made from.

The weights are free. Each component keeps its shape, and may shift and change its width a little, so that the
pairs left out stay apart. As in the dense chart, limits are reached where a sine folds back.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.pair_list import PairList
from rootmix_jax.families.family import Attempt, Bounds, Chart, Parameters
from rootmix_jax.families.gaussian.chart import FOLD_MARGIN
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE
from rootmix_jax.kernels import dense, small_matrices
from rootmix_jax.kernels.components import Components, log_of_weights, whiten
from rootmix_jax.specs.base import Shape

_SHIFT = 0.25
"""How far a component may move along each of its own axes, in its standard deviations."""
_LOG_STRETCH = 0.1
"""How much the logarithm of its width may change."""
_LINEAR_RANGE = 30.0
"""Amplitudes are linear in their parameters until they fall by this factor, so that tails stay stiff."""
_WAVES = 32
"""The most on each axis, since each costs O(R) a step. Shorter ones are left to the components' own steps."""
_PRESSING = 0.99
"""This share of a limit counts as on it, since a descent nears a fold only slowly."""
_FISHER_SLACK = 100.0
"""The error allowed in the Fisher information, in units of `tol`. It loses far more than the mass does."""


class SparseChart(Chart):
    """Changes from an anchor: for each component its amplitude, place and width, then some long waves.

    The waves in the amplitudes add no freedom. They let one step reshape the whole density, which steps
    in single components would take O(R) of.
    """

    pairs: PairList
    anchor: Components
    factors: Float[Array, "R D D"] | Float[Array, "R _"]
    """Square roots of the anchor's covariances, in their form."""
    log_amplitudes: Float[Array, " R"]
    steps: Float[Array, " R"]
    """What one unit of a component's parameters does, chosen so that all are about equally stiff."""
    waves: Float[Array, "R K"]
    event_shape: Shape = eqx.field(static=True)

    def __init__(self, pairs: PairList, anchor: GaussianRootMixture):
        self.pairs, self.event_shape = pairs, anchor.event_shape
        self.anchor = parts = anchor._components
        self.factors = small_matrices.cholesky(parts.covariances) if parts.is_full else parts.covariances**0.5
        self.log_amplitudes = _log_amplitudes(parts)
        shares = jax.nn.softmax(2 * self.log_amplitudes) + 1 / parts.size
        stiffness = shares * (1 + (1 / parts.variances).sum(1))
        self.steps = jax.lax.stop_gradient(stiffness**-0.5)
        self.waves = jax.lax.stop_gradient(_waves(parts))

    @property
    def size(self) -> int:
        return self.anchor.size * (self.anchor.dimension + 2) + self.waves.shape[1]

    @property
    def default_starts(self) -> int:
        return 1

    def _changes(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Log-amplitudes, and the shifts and stretches as shares of their limits."""
        own, waves = jnp.split(parameters, [self.size - self.waves.shape[1]])
        own = own.reshape(-1, self.anchor.size) * self.steps
        growth = jnp.arcsinh(_LINEAR_RANGE * (1 + own[0] + self.waves @ waves)) - np.arcsinh(_LINEAR_RANGE)
        log_amplitudes = self.log_amplitudes + growth
        return log_amplitudes, jnp.sin(own[1:-1].T / _SHIFT), jnp.sin(own[-1] / _LOG_STRETCH)

    def decode(self, parameters: Parameters) -> GaussianRootMixture:
        log_amplitudes, shifts, stretches = self._changes(parameters)
        anchor, log_stretches = self.anchor, _LOG_STRETCH * stretches
        moves = small_matrices.matvec(self.factors, shifts) if anchor.is_full else self.factors * shifts
        log_weights = log_amplitudes + (anchor.dimension * log_stretches - whiten(anchor).log_peak) / 2
        moved = Components(
            jnp.exp(log_weights - jax.lax.stop_gradient(log_weights.max())),
            anchor.means + _SHIFT * moves,
            (anchor.covariances.T * jnp.exp(2 * log_stretches)).T,
        )
        return GaussianRootMixture._from_components(moved, self.event_shape)

    def tandem(self, root: Root) -> Tandem:
        assert isinstance(root, GaussianRootMixture)
        return root.tandem(self.pairs)

    def encode(self, root: Root) -> Parameters:
        assert isinstance(root, GaussianRootMixture)
        given, whitening = root._components, whiten(self.anchor)
        shifts = whitening.apply(given.means - self.anchor.means).T
        log_stretches = (whitening.log_peak - whiten(given).log_peak) / given.dimension

        def unfolded(change: Array, limit: float) -> Array:
            return limit * jnp.arcsin(jnp.clip(change / limit, -np.cos(FOLD_MARGIN), np.cos(FOLD_MARGIN)))

        growth = _log_amplitudes(given) - self.log_amplitudes
        amplitudes = jnp.sinh(growth + np.arcsinh(_LINEAR_RANGE)) / _LINEAR_RANGE - 1
        own = jnp.vstack([amplitudes, unfolded(shifts, _SHIFT), unfolded(log_stretches, _LOG_STRETCH)])
        return jnp.append((own / self.steps).ravel(), jnp.zeros(self.waves.shape[1]))

    def start(self, attempt: Attempt) -> Parameters:
        count = self.waves.shape[1]
        waves = jnp.where(attempt.number > 0, attempt.uniform((count,)) - 0.5, 0.0)
        return jnp.append(jnp.zeros(self.size - count), waves)

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return jnp.ones_like(parameters)

    def bounds(self, parameters: Parameters) -> Bounds:
        log_amplitudes, shifts, stretches = self._changes(parameters)
        matters = log_amplitudes - log_amplitudes.max() > NEGLIGIBLE_LOG_AMPLITUDE
        stds = jnp.sqrt(self.anchor.variances)
        return Bounds(
            stds.min(0) * np.exp(-_LOG_STRETCH),
            jnp.maximum(abs(self.anchor.means) + _SHIFT * stds, np.exp(_LOG_STRETCH) * stds).max(0),
            (matters & (stretches < -_PRESSING)).any(),
            (matters & (jnp.maximum(abs(shifts).max(1), stretches) > _PRESSING)).any(),
        )

    def is_faithful(self, parameters: Parameters, tol: Float[Array, ""]) -> Bool[Array, ""]:
        """One pass over all pairs, in blocks, to see that the list still gives Z and the information."""
        root = jax.lax.stop_gradient(self).decode(jax.lax.stop_gradient(parameters))
        listed, parts = root.tandem(jax.lax.stop_gradient(self.pairs)), root._components
        exact = jnp.diagonal(dense.fisher_matrix(parts))
        error = abs(listed.axis_fisher - exact)
        keeps_mass = abs(dense.log_mass(parts) - listed.log_mass) <= tol
        return keeps_mass & (error <= _FISHER_SLACK * tol * exact).all()


def _log_amplitudes(root: Components) -> Float[Array, " R"]:
    """Of components whose squares have unit mass. None is so small that it could never grow."""
    logs = log_of_weights(root.weights) + whiten(root).log_peak / 2
    return jnp.maximum(logs - logs.max(), 2 * NEGLIGIBLE_LOG_AMPLITUDE)


def _waves(root: Components) -> Float[Array, "R K"]:
    """Cosines along each axis, at the components' places, each with slopes of about one."""
    # Four components to a half wave at least.
    count = max(1, min(_WAVES, round(root.size ** (1 / root.dimension) / 4)))
    stds = jnp.sqrt(root.variances)
    lowest, highest = (root.means - stds).min(0), (root.means + stds).max(0)
    frequencies = np.pi * np.arange(1, count + 1) / (highest - lowest)[:, None]
    return (jnp.cos((root.means - lowest)[:, :, None] * frequencies) / frequencies).reshape(root.size, -1)
