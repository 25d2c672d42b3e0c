"""A reference for a table whose open top bin has a known mean."""

from typing import Any

from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.laws import ExponentialTail, SinhArcsinh
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.regions.cells import unit_rule
from rootmix_jax.statement.fitting import newton

_LEAST_INDEX = 1.2
"""Of the power law. With a lesser one, the mean would depend on scores past the last quadrature node."""
_BENDS = -0.85, 1.5
"""Limits on `ExponentialTail.bend`, which is singular at −1. The solve supplies what they cut off."""


def has_pareto_tail(transform: Any) -> bool:
    """Whether a concrete transform is to the scores of a reference with such a tail."""
    law = transform.law if isinstance(transform, Scores) else None
    return isinstance(law, ExponentialTail) and bool(law.has_tail)


def with_pareto_tail(
    law: SinhArcsinh,
    first: Clipped,
    edges: Float[Array, " K+1"],
    y: Float[Array, " K"],
    shares: Float[Array, " K"],
    mean: Any,
    bin_means: Any,
) -> ExponentialTail:
    """Past the last edge, the power law with that bin's mean.

    `y` holds all edges but the last on the scale of `law`, which is returned as it is unless
    only the top is open, that bin has mass, and its mean is pinned.
    """
    # The mean of each closed bin under `law`, by quadrature.
    t, weights = unit_rule(4, y.dtype)
    nodes = y[:-1, None] + xp.diff(y)[:, None] * t
    scores, log_slopes = law.at_point(nodes)
    logs = log_slopes - scores**2 / 2
    weights = weights * xp.exp(logs - logs.max(1, keepdims=True))
    centres = (weights * first._inverse(nodes)).sum(1) / weights.sum(1)
    is_used = (
        xp.isfinite(edges[0]) & xp.isinf(edges[-1]) & (abs(shares[-1] - 0.5) < 0.5 - default_tolerance())
    )
    top, known = (
        xp.where(is_used, shares[-1], 0.5),
        xp.full(len(shares), xp.nan) if bin_means is None else bin_means,
    )
    top_mean = xp.nan_to_num(known[-1])
    if mean is None:
        is_used = is_used & ~xp.isnan(known[-1])
    else:
        centres = xp.where(xp.isnan(known[:-1]), centres, xp.nan_to_num(known[:-1]))
        top_mean = xp.where(xp.isnan(known[-1]), (mean - shares[:-1] @ centres) / top, top_mean)
    # The mean of a power law of index α lies 1 / (α − 1) of its start's distance past that start.
    excess = xp.where(is_used, top_mean - edges[-2], 1.0) * xp.exp(-xp.where(is_used, y[-1], 0.0))
    index = xp.maximum(1 + 1 / xp.maximum(excess, 1e-3), _LEAST_INDEX)
    knee = xp.clip(law.at_point(y[-1])[0], -5.0, 5.0)

    def bent(bend: Array) -> ExponentialTail:
        return ExponentialTail(law.loc, law.scale, law.skew, knee, bend, xp.where(is_used, 1.0, 0.0))

    def residual(log_slope: Array) -> Array:
        return xp.log(bent(xp.expm1(xp.minimum(log_slope[0], 2.0))).rate / (index * law.scale))[None]

    bend = xp.clip(xp.expm1(newton(residual, xp.zeros(1))[0]), *_BENDS)
    return bent(xp.where(is_used, bend, 0.0))
