"""Meshes that are finest where the specifications are: even steps of u(x) = ∫ dx / h(x)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.backend import greatest, summed
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.hints import GAUSSIAN_SPAN
from rootmix_jax.units.details import bins_of, details
from rootmix_jax.units.scaling import Scaling

GROWTH = 0.7
"""The slope of the cells' length, away from a place. A lower one gives a more even mesh, and leaves fewer
knots for the detail."""
_NARROW = 3e-3
"""In scales. Float32 holds a narrower bin only if the origin is near it."""


def centred_on_detail(scaling: Scaling) -> Scaling:
    """With the centre drawn to any very narrow bin."""
    if (local := scaling.local_masses) is None:
        return scaling
    weights = local.mass * (_NARROW * scaling.scale / positive_or(local.stds, jnp.inf)) ** 2
    shift = (weights * (local.middles - scaling.centre)).sum(0) / (1 + weights.sum(0))
    return scaling._replace(centre=scaling.centre + shift, extent=scaling.extent + abs(shift))


def details_of(scaling: Scaling) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """Places in standard units, and the distances over which the smoothest root changes there."""
    finest = positive_or(scaling.finest[0] / scaling.scale[0], jnp.inf)
    return details(bins_of(scaling), jnp.minimum(GAUSSIAN_SPAN * finest, 1.0))


class Grading(NamedTuple):
    """A length h(x) that is least at each place and grows linearly away from it, and u(x) = ∫ dx / h."""

    places: Float[Array, " P"]
    lengths: Float[Array, " P"]

    @staticmethod
    def of(places: Float[Array, " P"], lengths: Float[Array, " P"]) -> "Grading":
        """No place keeps a greater length than a finer one nearby allows. A soft minimum has no kinks."""
        is_real = lengths < jnp.inf
        least = 100 * jnp.finfo(places.dtype).eps * jnp.maximum(abs(places), 1e-3)
        at = jnp.sort(places)
        squares = jnp.where(is_real, lengths, 1.0) ** 2 + least**2 + (GROWTH * (at[:, None] - places)) ** 2
        unit = -greatest(jnp.where(is_real, -squares, -jnp.inf))
        # (Σ h⁻⁸)^(−1/8), relative to the least h so that no power overflows.
        shares = jnp.where(is_real, unit[:, None] / squares, 0.0) ** 4
        return Grading(at, jnp.sqrt(unit) * summed(shares) ** -0.125)

    def _levels(self) -> tuple[Float[Array, " P"], Float[Array, " P-1"]]:
        """u at the places, and at the peak of h between each two."""
        peaks = (self.lengths[:-1] + self.lengths[1:] + GROWTH * jnp.diff(self.places)) / 2
        rise, fall = (jnp.log(peaks / end) / GROWTH for end in (self.lengths[:-1], self.lengths[1:]))
        levels = jnp.pad(jnp.cumsum(rise + fall), (1, 0))
        return levels, levels[:-1] + rise

    def level(self, x: Float[Array, " N"]) -> Float[Array, " N"]:
        """u(x)."""
        peaks = (self.places[:-1] + self.places[1:] + jnp.diff(self.lengths) / GROWTH) / 2
        own = hats.count_below(peaks, x)
        offsets = GROWTH * (x - self.places[own]) / self.lengths[own]
        return self._levels()[0][own] + jnp.sign(offsets) * jnp.log1p(abs(offsets)) / GROWTH

    def place(self, u: Float[Array, " N"]) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
        """The x at each level, and h there."""
        levels, peaks = self._levels()
        own = hats.count_below(peaks, u)
        sign = jnp.where(u < levels[own], -1.0, 1.0)
        growth = self.lengths[own] * jnp.expm1(GROWTH * sign * (u - levels[own]))
        return self.places[own] + sign * growth / GROWTH, self.lengths[own] + growth
