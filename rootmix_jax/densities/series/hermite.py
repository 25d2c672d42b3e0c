"""Densities on the line: a series of Hermite functions, and its square."""

import functools
import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.scalar import ScalarMixture
from rootmix_jax.densities.series import Series, SeriesRoot
from rootmix_jax.kernels import line, loops
from rootmix_jax.kernels.components import map_in_blocks

_MARGIN, _QUANTILE_MARGIN = 12.0, 38.0
"""In scales past the last function's turning point. Beyond lies less than 1e-32 of the mass, or 1e-300."""


def turning_point(size: Any) -> Any:
    """In scales. Past it the last function stops oscillating, and falls faster than a Gaussian."""
    return (4 * size - 2) ** 0.5


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes, and ψₙ at each node times the square root of the length it stands for."""
    nodes, vectors = np.linalg.eigh(np.diag(np.sqrt(np.arange(1.0, count)), -1))
    # The last function alternates in sign from node to node. The first would do, but it underflows.
    return nodes, vectors * np.sign(vectors[-1]) * (-1.0) ** np.arange(count)[::-1]


def _scaled_functions(z: Float[Array, ""], size: int) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """ψₙ(z) = mₙ exp(lₙ − z²/4), as m and l. Apart, neither overflows or underflows."""

    def step(carry: tuple[Array, Array, Array], roots: Array) -> tuple[Any, Any]:
        previous, current, log = carry
        following = (z * current - roots[0] * previous) / roots[1]
        norm = jax.lax.stop_gradient(abs(current) + abs(following))
        return (current / norm, following / norm, log + jnp.log(norm)), (current, log)

    roots = np.sqrt(np.arange(size)[:, None] + np.array([0, 1])).astype(z.dtype)
    zero = jnp.zeros_like(z)
    return loops.scan(step, (zero, zero + (2 * math.pi) ** -0.25, zero), roots)[1]


def _mass_below(weights: Float[Array, " N"], z: Float[Array, ""]) -> Float[Array, ""]:
    """∫ ψₘ ψₙ is a Wronskian over n − m, and ∫ ψₙ² is ∫ ψₙ₋₁² − ψₙ ψₙ₋₁ / √n."""
    mantissas, logs = _scaled_functions(z, len(weights))
    values, n = mantissas * jnp.exp(logs - z**2 / 4), np.arange(len(weights), dtype=weights.dtype)
    lowered = np.sqrt(n) * jnp.append(jnp.zeros_like(z), values[:-1])
    gaps = n - n[:, None]
    inverses = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)
    own = ndtr(z) - jnp.cumsum(values * lowered / np.maximum(n, 1))
    return (weights**2 * own).sum() + 2 * (weights * lowered) @ inverses @ (weights * values)


class _HermiteSeries(Series):
    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def _units(self) -> tuple[Array, Array]:
        return self.centre, self.scale

    def _affine(self, shift: Array, scale: Array) -> Self:
        return cast(Any, type(self))(self.weights, shift + scale * self.centre, scale * self.scale)

    def _slope_weights(self, weights: Array) -> Array:
        roots = np.sqrt(np.arange(len(weights) + 1)).astype(weights.dtype)
        lowered, raised = jnp.pad((roots[:-1] * weights)[1:], (0, 2)), jnp.pad(roots[1:] * weights, (1, 0))
        return (lowered - raised) / (2 * self.scale)

    def _standard(self, x: Array) -> Array:
        """z, and for an infinite point one so far out that z² is only just finite."""
        far = float(jnp.finfo(jnp.result_type(x, self.scale)).max) ** 0.5 / 2
        z = (jnp.where(jnp.isinf(x), self.centre, x) - self.centre) / self.scale
        return line.clamp(jnp.where(jnp.isinf(x), x, z), -far, far)

    def _in_two_parts(self, x: Array) -> tuple[Array, Array]:
        """r(x) = m exp(l), as m and l."""
        weights = self.weights

        def at(z: Array) -> tuple[Array, Array]:
            mantissas, logs = _scaled_functions(z, len(weights))
            top = jnp.where(weights != 0, logs, -jnp.inf).max()
            # Only terms without weight can lie above the top, and they must not overflow.
            return (weights * mantissas * jnp.exp(jnp.minimum(logs - top, 40))).sum(), top - z**2 / 4

        sums, logs = map_in_blocks(at, self._standard(x).ravel(), 4 * len(weights))
        logs = logs.reshape(x.shape) - jnp.log(self.scale) / 2
        return sums.reshape(x.shape), jnp.where(jnp.isinf(x), -jnp.inf, logs)

    def _amplitude(self, x: Array) -> Array:
        sums, logs = self._in_two_parts(x)
        return sums * jnp.exp(logs)

    def _log_amplitude(self, x: Array) -> Array:
        sums, logs = self._in_two_parts(x)
        return line.log_abs(sums) + logs


class HermiteMixture(_HermiteSeries, ScalarMixture):
    """The square of a `HermiteRootMixture`, whose arguments it takes: a Gaussian times a squared polynomial.

    Its moments and masses are in closed form.

    >>> two_humps = HermiteMixture([0.0, 1.0])
    >>> [round(float(x), 6) for x in (two_humps.variance(), two_humps.cdf(0.0), two_humps.pdf(0.0))]
    [3.0, 0.5, 0.0]
    """

    def __init__(self, weights: ArrayLike, centre: ArrayLike = 0.0, scale: ArrayLike = 1.0):
        self._set_fields(weights, ("centre", centre), ("scale", scale))

    def _log_prob(self, x: Array) -> Array:
        return 2 * self._log_amplitude(x) - self._log_mass

    def _pdf(self, x: Array) -> Array:
        return self._amplitude(x) ** 2 / (self.weights**2).sum()

    def _span(self, margin: float) -> tuple[Array, Array]:
        half = self.scale * (turning_point(len(self.weights)) + margin)
        return self.centre - half, self.centre + half

    @property
    def _window(self) -> tuple[Array, Array]:
        return self._span(_MARGIN)

    @property
    def _origin(self) -> Array:
        return self.centre

    def _moment_rule(self, degree: int, origin: Array | float) -> tuple[Array, Array]:
        size, dtype = len(self.weights), self.weights.dtype
        nodes, functions = (part.astype(dtype) for part in gauss_rule(size + degree // 2))
        return (self.centre - origin) + self.scale * nodes, (self._unit_weights @ functions[:size]) ** 2

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """The masses below and above. The outer one is computed, so that a far tail keeps its digits."""
        weights, z = self._unit_weights, self._standard(x)
        mirrored = weights * ((-1.0) ** np.arange(len(weights))).astype(weights.dtype)

        def outer_mass(z: Array) -> Array:
            return _mass_below(jnp.where(z > 0, mirrored, weights), jnp.where(z > 0, -z, z))

        limit = turning_point(len(weights)) + 2 * _QUANTILE_MARGIN
        masses = map_in_blocks(outer_mass, line.clamp(z, -limit, limit).ravel(), 8 * len(weights))
        outer = line.clamp(masses.reshape(x.shape), 0.0, 1.0)
        return jnp.where(z > 0, 1 - outer, outer), jnp.where(z > 0, outer, 1 - outer)

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return self._tails(x)[above]

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        below, above = self._tails(jnp.stack(jnp.broadcast_arrays(lower, upper)))
        return line.clamp(jnp.where(lower > self.centre, above[0] - above[1], below[1] - below[0]), 0.0, 1.0)

    def _mass_outside(self, lower: Array, upper: Array) -> Array:
        below, above = self._tails(jnp.stack(jnp.broadcast_arrays(lower, upper)))
        return line.clamp(below[0] + above[1], 0.0, 1.0)

    def _quantile(self, p: Array) -> Array:
        return line.quantile(self._tail_mass, self._span(_QUANTILE_MARGIN), (-jnp.inf, jnp.inf), p)


class HermiteRootMixture(_HermiteSeries, SeriesRoot):
    """r = Σ vₙ ψₙ(z) / √scale, with z = (x − centre) / scale and ψₙ = Heₙ(z) √(φ(z) / n!).

    So the first term alone squares to N(centre, scale²). The weights may have either sign, and so may r.

    >>> float(HermiteRootMixture([1.0], scale=2.0).fisher_information())
    0.25
    """

    def __init__(self, weights: ArrayLike, centre: ArrayLike = 0.0, scale: ArrayLike = 1.0):
        self._set_fields(weights, ("centre", centre), ("scale", scale))

    @compiled
    def expand(self) -> HermiteMixture:
        """The normalised density r² / Z."""
        return HermiteMixture(self._unit_weights, self.centre, self.scale)
