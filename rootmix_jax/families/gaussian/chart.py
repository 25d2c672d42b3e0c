"""Gaussian root mixtures within their bounds, as a smooth function of unconstrained parameters.

A bound is reached at a finite parameter, where the map folds back (sin, cosh). A bound that binds is then an
ordinary minimum, which quasi-Newton steps and implicit differentiation handle without knowing of it.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import EASING, LEVELS, Attempt, Bounds, Chart, Parameters
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE, propose, replenished
from rootmix_jax.kernels import small_matrices
from rootmix_jax.kernels.projection import FactoredComponents
from rootmix_jax.specs.base import Shape

_STARTS = 20
"""Enough to come within 0.5 % of the best of many more. The search stops sooner if some agree."""
FOLD_MARGIN = 0.05
"""How far from a fold parameters start, since the gradient vanishes there."""
NEAR_BOUND = 1.02
"""Within this factor of a bound counts as on it, since a descent nears a fold only slowly."""
_LEAST_SHARE = 0.02
"""A component's curvature is about its share of the root, but a faint one may gain weight in a step."""


class _Fields(NamedTuple):
    log_amplitudes: Float[Array, " R"]
    """The weights of components whose squares each have unit mass."""
    places: Float[Array, "R D"]
    widths: Float[Array, "R W"]
    tilts: Float[Array, "R T"]
    """The rotation vectors that turn the axes into the unit rows of a Cholesky factor."""


class GaussianChart(Chart):
    """P = diag(resolution²) + L Lᵀ, where row a of L has length resolution · sinh(width)."""

    limits: Float[Array, "levels 3 D"]
    """From `eased_limits`."""
    level: Int[Array, ""]
    masses: FactoredComponents
    correlation: Float[Array, "D D"] | None
    """These two are what the specifications suggest, for the starts."""
    is_on: Bool[Array, " R"] | None
    """If given, the weights of the other components are held at zero."""
    components: int = eqx.field(static=True)
    event_shape: Shape = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    gaussian_suffices: bool = eqx.field(static=True)

    def _limit(self, index: int) -> Float[Array, " D"]:
        limits = jax.lax.dynamic_index_in_dim(self.limits, self.level, 0, False, allow_negative_indices=False)
        return limits[index]

    @property
    def resolution(self) -> Float[Array, " D"]:
        return self._limit(0)

    @property
    def reach(self) -> Float[Array, " D"]:
        return self._limit(1)

    @property
    def _sizes(self) -> list[int]:
        dimension = self.limits.shape[-1]
        widths = 1 if self.covariance == "spherical" else dimension
        return [1, dimension, widths, dimension * (dimension - 1) // 2 if self.covariance == "full" else 0]

    @property
    def size(self) -> int:
        return self.components * sum(self._sizes)

    @property
    def default_starts(self) -> int:
        is_restricted = self.covariance != "full" and self._sizes[1] > 1
        return 1 if self.gaussian_suffices and not is_restricted else _STARTS

    @property
    def mesh_extent(self) -> Float[Array, ""] | None:
        has_choices = self.components > 1 and not self.gaussian_suffices
        # A component at the reach may also be that wide.
        return 2 * self.reach[0] if has_choices and not self.event_shape else None

    def _split(self, parameters: Parameters) -> _Fields:
        parts = jnp.split(parameters, self.components * np.cumsum(self._sizes)[:-1])
        places, widths, tilts = (
            part.reshape(self.components, size) for part, size in zip(parts[1:], self._sizes[1:], strict=True)
        )
        return _Fields(parts[0], places, widths, tilts)

    def _width_limits(self) -> tuple[Array, Array]:
        """The least standard deviation, and the width at which it has grown to the greatest."""
        if self.covariance == "spherical":
            return self.resolution.max(keepdims=True), self._limit(2)[:1]
        return self.resolution, self._limit(2)

    def _geometry(
        self, fields: _Fields
    ) -> tuple[Float[Array, "R D"], Float[Array, "R ..."], Float[Array, " R"]]:
        """Means, covariances and the covariances' log-determinants."""
        least, widest = self._width_limits()
        means = self.reach * jnp.sin(fields.places / self.reach)
        growth = jnp.exp(widest * jnp.sin(fields.widths / widest))
        if self.covariance != "full":
            variances = (least / 2 * (growth + 1 / growth)) ** 2
            return means, variances, jnp.log(variances).sum(-1) * (means.shape[1] // variances.shape[1])
        factor = (least / 2 * (growth - 1 / growth))[..., None] * _unit_rows(fields.tilts, len(least))
        covariances = small_matrices.matmul(factor, factor.mT) + jnp.diag(least**2)
        return means, covariances, small_matrices.whitening(covariances)[1] * -2

    def decode(self, parameters: Parameters) -> GaussianRootMixture:
        fields = self._split(parameters)
        means, covariances, log_determinants = self._geometry(fields)
        weights = jnp.exp(fields.log_amplitudes + log_determinants / 4)
        weights = weights if self.is_on is None else weights * self.is_on
        if not self.event_shape:
            means = means[:, 0]
        if not self.event_shape or self.covariance == "spherical":
            covariances = covariances[:, 0]
        return GaussianRootMixture(weights, means, covariances)

    def _factored(self, parameters: Parameters) -> FactoredComponents:
        fields = self._split(parameters)
        means, covariances, _ = self._geometry(fields)
        variances = small_matrices.diagonal(covariances) if self.covariance == "full" else covariances
        stds = jnp.broadcast_to(jnp.sqrt(variances), means.shape)
        return FactoredComponents(fields.log_amplitudes - fields.log_amplitudes.max(), means, stds)

    def _encode(self, parts: FactoredComponents, correlations: Float[Array, "... D D"] | None) -> Parameters:
        least, widest = self._width_limits()
        inside = np.cos(FOLD_MARGIN)
        stds = (
            jnp.exp(jnp.log(parts.factors).mean(1, keepdims=True))
            if self.covariance == "spherical"
            else parts.factors
        )
        ratios = jnp.maximum(stds / least, np.cosh(FOLD_MARGIN))
        widths = jnp.log(ratios + jnp.sqrt(ratios**2 - 1))  # `arccosh` would be four kernels to compile
        tilts = jnp.zeros((self.components, self._sizes[3]))
        if self.covariance == "full" and correlations is not None:
            tilts = _tilts(correlations, ratios)
        fields = _Fields(
            parts.log_amplitudes - parts.log_amplitudes.max(),
            self.reach * jnp.arcsin(jnp.clip(parts.means / self.reach, -inside, inside)),
            widest * jnp.arcsin(jnp.minimum(widths / widest, inside)),
            tilts,
        )
        return jnp.concatenate([field.ravel() for field in fields])

    def encode(self, root: Root) -> Parameters:
        assert isinstance(root, GaussianRootMixture)
        count, dimension = len(root.weights), self._sizes[1]
        matrices = root.with_full_covariances().covariances.reshape(count, dimension, dimension)
        stds = jnp.sqrt(small_matrices.diagonal(matrices))
        log_amplitudes = jnp.log(root.weights) + small_matrices.whitening(matrices)[1] / 2
        given = FactoredComponents(log_amplitudes, root.means.reshape(count, dimension), stds)
        parts, parents = replenished(given, self.components)
        return self._encode(parts, (matrices / stds[:, :, None] / stds[:, None, :])[parents])

    def start(self, attempt: Attempt) -> Parameters:
        is_gaussian = self.gaussian_suffices & (attempt.number == 0)
        parts, is_kept = propose(
            self.masses, attempt, self._factored(attempt.best), is_gaussian, self.resolution, self.reach
        )
        fresh = self._encode(parts, jax.lax.stop_gradient(self.correlation))
        is_tilt = np.arange(self.size) >= self.components * sum(self._sizes[:3])
        keeps = jnp.concatenate([jnp.repeat(is_kept, size) for size in self._sizes])
        return jnp.where(keeps & is_tilt, attempt.best, fresh)

    def natural_steps(self, parameters: Parameters) -> Parameters:
        log_amplitudes, _, stds = self._factored(parameters)
        amplitudes = jnp.exp(log_amplitudes)
        steps = jnp.maximum(amplitudes / amplitudes.sum(), _LEAST_SHARE)[:, None] ** -0.5
        fields = [steps, steps * stds, *(jnp.repeat(steps, size, 1) for size in self._sizes[2:])]
        return jnp.concatenate([field.ravel() for field in fields])

    def bounds(self, parameters: Parameters) -> Bounds:
        log_amplitudes, means, stds = self._factored(parameters)
        matters = log_amplitudes > NEGLIGIBLE_LOG_AMPLITUDE
        is_thin = (stds < NEAR_BOUND * self.resolution).any(1)
        if self.covariance == "full":
            margins = self._geometry(self._split(parameters))[1] - jnp.diag(
                (NEAR_BOUND * self.resolution) ** 2
            )
            is_thin = ~jnp.isfinite(small_matrices.whitening(margins)[1])
        farthest = (jnp.maximum(abs(means), stds) / self.reach).max(1)
        at_resolution, at_reach = matters & is_thin, matters & (farthest * NEAR_BOUND > 1)
        return Bounds(self.resolution, self.reach, at_resolution.any(), at_reach.any())

    def loosened(self, level: Int[Array, ""]) -> "GaussianChart":
        return dataclasses.replace(self, level=level)


def eased_limits(
    resolution: Float[Array, " D"],
    reach: Float[Array, " D"],
    is_default: tuple[bool, bool],
    is_spherical: bool,
) -> Float[Array, "levels 3 D"]:
    """For each level: the resolution, the reach, and the width parameter that spans them."""
    easing = (EASING ** np.arange(LEVELS)[:, None]).astype(reach.dtype)
    finer, farther = (easing if eases else np.ones_like(easing) for eases in is_default)
    resolution, reach = resolution / finer, reach * farther
    ratio = reach / resolution
    if is_spherical:
        ratio = reach.min(1, keepdims=True) / resolution.max(1, keepdims=True)
    widest = jnp.arccosh(jnp.maximum(ratio, 1 + 1e-6))  # `_geometry` divides by it
    return jnp.stack(jnp.broadcast_arrays(resolution, reach, widest), 1)


def _unit_rows(tilts: Float[Array, "R T"], dimension: int) -> Float[Array, "R D D"]:
    """Lower-triangular matrices whose rows have unit length."""
    positions = np.zeros((dimension, dimension), int)
    positions[np.tril_indices(dimension, -1)] = np.arange(tilts.shape[1])
    below = tilts[:, positions] * np.tri(dimension, k=-1)
    # The map must wrap around: with a stereographic one a descent can run off to the pole and stall there.
    angles = jnp.sqrt((below**2).sum(-1, keepdims=True) + jnp.finfo(tilts.dtype).eps)
    return jnp.sin(angles) / angles * below + jnp.cos(angles) * np.eye(dimension)


def _tilts(correlations: Float[Array, "... D D"], stds: Float[Array, "R D"]) -> Float[Array, "R T"]:
    """The inverse of `_unit_rows`, for standard deviations in units of the resolution."""
    identity = np.eye(stds.shape[1])
    excess = correlations * stds[:, :, None] * stds[:, None, :] - identity
    values, vectors = jnp.linalg.eigh(excess)
    # Off the fold, and far enough above rounding error for the factorisation.
    floor = jnp.maximum(FOLD_MARGIN**2 / 2, 100 * jnp.finfo(values.dtype).eps * values[:, -1:])
    factor = small_matrices.cholesky((vectors * jnp.maximum(values, floor)[:, None, :]) @ vectors.mT)
    rows = factor / jnp.linalg.norm(factor, axis=-1, keepdims=True)
    angles = jnp.arccos(jnp.minimum(small_matrices.diagonal(rows), 1.0))
    return (rows / jnp.sinc(angles / np.pi)[..., None])[:, *np.tril_indices(len(identity), -1)]
