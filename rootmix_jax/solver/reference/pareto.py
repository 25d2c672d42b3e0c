"""A reference for a table whose open top bin has a known mean."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rootmix_jax.densities.scores.laws import ExponentialTail, SinhArcsinh
from rootmix_jax.densities.scores.transform import Clipped
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.modulated import unit_rule
from rootmix_jax.kernels.regions.interval import normal_pdf
from rootmix_jax.solver.reference.fitting import MOST_SKEW
from rootmix_jax.specs.hints import positive_or

_LEAST_INDEX = 1.2
"""Of the power law. With a lesser one, the mean would depend on scores that no rule reaches."""
_MOST_STEEPENING = 2.0
"""The tail may begin this much steeper than that of the law it replaces. The solve supplies any rest."""


def with_pareto_tail(
    law: SinhArcsinh,
    first: Clipped,
    edges: Float[Array, " K+1"],
    shares: Float[Array, " K"],
    mean: Any,
    bin_means: Any,
) -> ExponentialTail:
    """Past the last edge, the power law with that bin's mean. The body is fitted again to join it smoothly.

    `law` is returned as it is unless only the top is open, that bin has mass, and its mean is pinned.
    """
    y = first._at_point(edges[:-1])[0]
    t, weights = unit_rule(4, y)
    nodes = y[:-1, None] + jnp.diff(y)[:, None] * t
    scores, log_slopes = law.at_point(nodes)
    centres = (jax.nn.softmax(jnp.log(weights) + log_slopes - scores**2 / 2) * first._inverse(nodes)).sum(1)
    is_used = (
        jnp.isfinite(edges[0]) & jnp.isinf(edges[-1]) & (abs(shares[-1] - 0.5) < 0.5 - default_tolerance())
    )
    top, known = (
        jnp.where(is_used, shares[-1], 0.5),
        jnp.full(len(shares), jnp.nan) if bin_means is None else bin_means,
    )
    top_mean = jnp.nan_to_num(known[-1])
    if mean is None:
        is_used &= ~jnp.isnan(known[-1])
    else:
        centres = jnp.where(jnp.isnan(known[:-1]), centres, jnp.nan_to_num(known[:-1]))
        top_mean = jnp.where(jnp.isnan(known[-1]), (mean - shares[:-1] @ centres) / top, top_mean)
    # The mean of a power law of index α lies 1 / (α − 1) of its start's distance past that start.
    excess = jnp.where(is_used, top_mean - edges[-2], 1.0) * jnp.exp(-jnp.where(is_used, y[-1], 0.0))
    knee = -ndtri(top)
    hazard, root = normal_pdf(knee) / top, jnp.sqrt(1 + knee**2)
    steepest = _MOST_STEEPENING * hazard * jnp.exp(-law.log_slope(knee))
    index = jnp.maximum(jnp.minimum(1 + 1 / jnp.maximum(excess, 1e-6), steepest), _LEAST_INDEX)

    # Least squares for c in y = y₀ + slope (w − knee) + c (√(1 + w²) less its tangent at the knee).
    below, slope = jnp.cumsum(shares[:-1]), hazard / index
    is_inner = (below > default_tolerance()) & (below < 1 - default_tolerance())
    w = jnp.where(is_inner, ndtri(jnp.where(is_inner, below, 0.5)), knee)
    bends = jnp.sqrt(1 + w**2) - (1 + w * knee) / root
    c = bends @ (y[1:] - y[-1] - slope * (w - knee)) / (bends @ bends + 1e-3)
    skew = jnp.clip(c / positive_or(slope - c * knee / root, 1e-6), -MOST_SKEW, MOST_SKEW)
    scale = slope / (1 + skew * knee / root)
    joined = ExponentialTail(y[-1] - scale * (knee + skew * root), scale, skew, knee, index * scale)
    plain = ExponentialTail(law.loc, law.scale, law.skew, jnp.zeros(()), jnp.zeros(()))
    return jax.tree.map(lambda a, b: jnp.where(is_used, a, b), joined, plain)
