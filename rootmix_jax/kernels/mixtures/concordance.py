"""Kendall's τ between the axes of a Gaussian mixture."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.kernels.components import Components, map_in_blocks, weighted_sum
from rootmix_jax.kernels.regions.cells import unit_rule

_NODES, _REFINED_NODES = 20, 64


def kendall_tau(mixture: Components, refined: bool = False) -> Float[Array, " D*(D-1)/2"]:
    """E[sign(xₐ − x′ₐ) sign(xᵦ − x′ᵦ)] over two independent draws, for each a < b.

    The difference of draws from two components is Gaussian, and the mean product of its signs sums four
    orthant masses: that of independent axes, plus Sheppard's integral over the angle arcsin ρ.
    """
    weights, means, covariances = mixture.as_full()
    first, second = np.triu_indices(mixture.dimension, 1)
    variances, between = mixture.variances, covariances[:, first, second]
    nodes, node_weights = unit_rule(_REFINED_NODES if refined else _NODES)
    # The nodes crowd towards the end, where the integrand is steep if ρ is near ±1.
    shares, node_weights = (jnp.asarray(x, means.dtype) for x in (1 - nodes**2, 2 * nodes * node_weights))
    most = 1 - 4 * jnp.finfo(means.dtype).eps

    def of_pair(pair: tuple[Array, Array]) -> Array:
        i, j = pair
        scales = jax.lax.rsqrt(variances[i] + variances[j])
        offsets = (means[i] - means[j]) * scales
        signs, a, b = jax.lax.erf(offsets * 0.5**0.5), offsets[first, None], offsets[second, None]
        angle = jnp.arcsin(jnp.clip((between[i] + between[j]) * scales[first] * scales[second], -most, most))
        sines = jnp.sin(angle[:, None] * shares)
        heights = jnp.exp(-(b**2 + (a - b * sines) ** 2 / ((1 - sines) * (1 + sines))) / 2)
        return signs[first] * signs[second] + 2 / np.pi * angle * (heights * node_weights).sum(-1)

    i, j = np.triu_indices(mixture.size)
    products = map_in_blocks(of_pair, (jnp.asarray(i), jnp.asarray(j)), len(first) * len(nodes))
    return weighted_sum((2 - (i == j)).astype(means.dtype) * weights[i] * weights[j], products)
