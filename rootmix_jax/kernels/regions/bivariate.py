"""Masses under a bivariate normal density."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.backend import uses_numpy, xp
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.kernels.regions.interval import normal_cdf, normal_pdf, standard_mass
from rootmix_jax.kernels.regions.plackett import Box, mass_tangent


def bivariate_cdf(h: Array, k: Array, correlation: Array) -> Array:
    """At finite standard scores that broadcast. Its accuracy is absolute, and about 1e-8 up to |ρ| = 0.99."""
    product = normal_cdf(h) * normal_cdf(k)
    if uses_numpy() and (abs(correlation) < 1e-12).all():
        return product
    # Sheppard's integral, over the arcsine of the correlation.
    angle, (nodes, weights) = xp.arcsin(correlation), map(xp.asarray, unit_rule(32, product.dtype))

    def add_node(index: Array, total: Array) -> Array:
        t = angle * nodes[index]
        return total + weights[index] * xp.exp((2 * xp.sin(t) * h * k - h**2 - k**2) / (2 * xp.cos(t) ** 2))

    step = add_node if uses_numpy() else jax.checkpoint(add_node)
    return product + angle / (2 * math.pi) * loops.fori_loop(0, len(nodes), step, 0 * (product * angle))


@jax.custom_jvp
def rectangle_mass(box: Box) -> Float[Array, " B"]:
    """The mass of each rectangle, with relative accuracy in every tail and at any correlation.

    Reflect y so that ρ ≥ 0, and write x, y = c u ± s v with independent u and v and c, s = √((1 ± ρ)/2).
    The integral over u is an interval mass whose ends move with slope s/c ≤ 1, so the integrand over v
    is gentle even as ρ → 1. Gauss-Legendre panels meet at its two kinks and at its peak, and all move
    continuously with the rectangle.
    """
    dtype = box.lower.dtype
    precision = jnp.finfo(dtype)
    # The integrand is dropped where it is below exp(−depth) of its peak.
    count, depth = (24, 30.0) if precision.bits > 32 else (14, 17.0)
    (x_low, y_low), (x_high, y_high), rho = box.lower, box.upper, box.correlation[0, 1]
    y_low, y_high = jnp.where(rho < 0, -y_high, y_low), jnp.where(rho < 0, -y_low, y_high)
    rho = jnp.minimum(jnp.abs(rho), 1 - precision.epsneg)
    c, s = jnp.sqrt((1 + rho) / 2), jnp.sqrt((1 - rho) / 2)

    # The rectangle's most probable point, and a disc around the origin that holds all that matters.
    x = jnp.clip(rho * jnp.clip(0, y_low, y_high), x_low, x_high)
    y = jnp.clip(rho * jnp.clip(0, x_low, x_high), y_low, y_high)
    peak = (x - y) / (2 * s)
    radius = jnp.sqrt(peak**2 + ((x + y) / (2 * c)) ** 2 + 2 * depth)

    def extent(offset: Array, slope: Array) -> Array:
        """The largest v of the disc within the half-plane c u + slope v ≥ offset."""
        offset = jnp.maximum(offset, slope * radius)
        return slope * offset + c * jnp.sqrt(jnp.maximum(radius**2 - offset**2, 0))

    rising, falling = jnp.maximum(x_low, -y_high), jnp.maximum(y_low, -x_high)
    start = jnp.maximum(-jnp.minimum(extent(rising, -s), extent(falling, s)), (x_low - y_high) / (2 * s))
    stop = jnp.minimum(jnp.minimum(extent(rising, s), extent(falling, -s)), (x_high - y_low) / (2 * s))
    kinks = (x_low - y_low) / (2 * s), (x_high - y_high) / (2 * s)
    left, right = jnp.minimum(*kinks), jnp.maximum(*kinks)
    cuts = [start, jnp.minimum(left, peak), jnp.clip(peak, left, right), jnp.maximum(right, peak), stop]
    cuts = jnp.clip(jnp.stack(cuts), start, stop)[..., None]

    nodes, weights = (jnp.asarray(v, dtype) for v in unit_rule(count))
    widths = cuts[1:] - cuts[:-1]
    v = cuts[:-1] + widths * nodes
    shift, scale = s[:, None] * v, 1 / c[:, None]
    u_low = jnp.maximum(x_low[:, None] - shift, y_low[:, None] + shift) * scale
    u_high = jnp.minimum(x_high[:, None] - shift, y_high[:, None] + shift) * scale
    return (widths * weights * normal_pdf(v) * standard_mass(u_low, jnp.maximum(u_low, u_high))).sum((0, 2))


@rectangle_mass.defjvp
@standard_promotion
def _rectangle_mass_jvp(primals: tuple[Box], tangents: tuple[Box]) -> tuple[Array, Array]:
    return rectangle_mass(*primals), mass_tangent(*primals, *tangents)
