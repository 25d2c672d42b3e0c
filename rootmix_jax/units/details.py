"""Where a scalar density has its mass and its fine detail, as far as the specifications tell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.backend import summed
from rootmix_jax.convex.programme import OUTWARDS
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.units.scaling import Scaling

_BULK_LENGTH = 2.0
"""The distance, in scales, over which the root of a Gaussian, exp(−z² / 4), falls by a factor of e."""
_WIDEST_BIN = 2.0
"""Caps a bin's length at this times √(1 + edge²). A bin that sets the scale itself is about this long."""
_POINT_WIDTH = 0.5
"""In scales. A first guess spreads the mass at a named point this far."""
_LEAST_BULK = 1e-3
"""A first guess keeps this much in the bulk, so that it is nowhere zero."""


class RoughBins(NamedTuple):
    """Intervals of known mass, in standard units. An open one counts as long as it is far from the centre."""

    left: Float[Array, " K"]
    right: Float[Array, " K"]
    mass: Float[Array, " K"]
    """Zero also for entries that are no bin, which have no length."""
    side: Float[Array, " K"]
    """−1 if open below, 1 if open above, and otherwise 0."""
    point_mass: Float[Array, " K"]
    """For entries that are points: their share of the mass that no bin holds."""

    @property
    def unplaced(self) -> Float[Array, ""]:
        """The mass that no bin holds."""
        return jnp.maximum(1 - self.mass.sum(), 0.0)


def bins_of(scaling: Scaling) -> RoughBins:
    """The bins that the specifications of a scalar density name."""
    if (local := scaling.local_masses) is None:
        return RoughBins(*[jnp.zeros(0)] * 5)
    edges = jnp.where(local.stated, local.edges - scaling.centre, 0.0)[..., 0] / scaling.scale[0]
    side, mass = (1.0 * jnp.isinf(local.upper) - jnp.isinf(local.lower))[:, 0], local.mass[:, 0]
    left, right = edges + jnp.stack([jnp.minimum(side, 0), jnp.maximum(side, 0)]) * jnp.sqrt(1 + edges**2)
    points = jnp.where(right > left, 0.0, mass)
    return RoughBins(left, right, mass - points, side, points / positive_or(points.sum(), 1.0))


def least_variance(bins: RoughBins) -> Float[Array, ""]:
    """A lower bound for bins that do not overlap: half the mean squared gap between two of them."""
    gaps = jnp.maximum(bins.left[:, None] - bins.right, 0.0)
    return bins.mass @ gaps**2 @ bins.mass


def guessed_density(bins: RoughBins, z: Float[Array, " N"]) -> Float[Array, " N"]:
    """A sum of Student-t kernels with about these masses. Its tails are heavy, so they need only shrink."""
    widths = jnp.append(positive_or((bins.right - bins.left) / 2, _POINT_WIDTH), 1.0)
    unplaced = bins.unplaced + _LEAST_BULK
    masses = jnp.append(bins.mass + unplaced / 2 * bins.point_mass, unplaced / 2)
    offsets = (z[:, None] - jnp.append(bins.left / 2 + bins.right / 2, 0.0)) / widths
    return (masses / widths * (1 / (1 + offsets**2 / 4)) ** 3).sum(1)


def details(bins: RoughBins, point_length: Float[Array, ""]) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """Places, and the distances over which the smoothest root changes there. The last stands for the bulk.

    A root with slope s that meets an interval of small mass m decays within (2 m / s²)^(1/3), and a bin
    of mass M and length l has s² of about M / l³.
    """
    left, right, mass, side, point_mass = bins
    lengths, leak = right - left, default_tolerance() / 2
    densities = mass / positive_or(lengths, 1.0)

    # Each bin's lower edge and then its upper one, with a stretch as long as the bin outside each.
    edges, outwards = jnp.stack([left, right]), OUTWARDS * lengths
    start, stop = (end(edges, edges + outwards)[..., None] for end in (jnp.minimum, jnp.maximum))
    nearby = summed(densities * jnp.maximum(jnp.minimum(stop, right) - jnp.maximum(start, left), 0.0))
    # Moments can hold the mass of a bin within a small part of it.
    spans = jnp.minimum(lengths, _WIDEST_BIN * jnp.sqrt(1 + edges**2))
    out_of = spans * jnp.cbrt(jnp.minimum(2 * (nearby + bins.unplaced + leak) / (mass + leak), 1.0))
    # The same decay, from unplaced mass into a bin that is almost empty.
    into = jnp.sqrt(1 + edges**2) * jnp.cbrt(2 * (mass + leak) / (bins.unplaced + leak))
    decays = jnp.where(lengths > 0, jnp.minimum(out_of, into), point_length)
    is_real = (OUTWARDS * side <= 0) & ((lengths > 0) | (point_mass > 0))
    places, decays = jnp.where(is_real, edges, 0.0), jnp.where(is_real, decays, jnp.inf)
    return jnp.pad(places.ravel(), (0, 1)), jnp.pad(decays.ravel(), (0, 1), constant_values=_BULK_LENGTH)
