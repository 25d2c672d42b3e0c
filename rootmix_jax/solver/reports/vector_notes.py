"""Notes on a density in several dimensions, where a few Gaussians may add what nobody stated."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.correlation import Correlation
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.moments import Covariance, ExcessKurtosis, Mean, Moment, Skewness, Variance

_TAIL = 0.1
"""Dependence is looked for in the corners that lie past this quantile of two axes, or past its mirror."""
_MOST_RATIO = 1.25
"""Between the mass of a corner and that under independence, either way."""
_MOST_PAIRS = 64


def vector_notes(solution: Any) -> Iterator[str]:
    """For a solved problem with concrete values."""
    if np.size(solution.centre) < 2:
        return
    yield from _unstated_dependence(solution)
    if solution.at_resolution:
        yield (
            "The family's `resolution` shapes the answer: some Gaussian is as thin as it allows, so a "
            "specification may be met by a small blob and not by the body. Plot the density, and give a "
            "coarser `resolution` to see what depends on it."
        )


def _related_axes(spec: Spec, dimension: int) -> Bool[np.ndarray, "D D"]:
    """The pairs for which the product of the marginals might not meet it."""
    nothing, everything = np.zeros((dimension, dimension), bool), np.ones((dimension, dimension), bool)
    is_of_one_axis = spec.marginal() is not None and spec.line() is None
    if is_of_one_axis or isinstance(spec, Mean | Variance | Skewness | ExcessKurtosis):
        return nothing
    if isinstance(spec, Covariance | Correlation):
        lower, upper = limits(spec.target)
        return everything & np.asarray((lower > 0) | (upper < 0))
    if isinstance(spec, Moment):
        is_used = np.reshape(spec.order, (-1, dimension)) > 0
    elif isinstance(spec, Probability):
        is_used = np.reshape(np.isfinite(spec.lower) | np.isfinite(spec.upper), (-1, dimension))
        is_used = is_used.any(0, keepdims=True) if spec.union else is_used
    else:
        return nothing if isinstance(spec, Support) and np.size(spec.lower) <= dimension else everything
    return is_used.T @ is_used


def _unstated_dependence(solution: Any) -> Iterator[str]:
    """Independent axes have less Fisher information than any others with the same marginals."""
    (base, axes), dimension = untransformed(solution.mixture), np.size(solution.centre)
    correlation = solution._memory.correlation
    related = sum(_related_axes(spec, dimension) for spec in solution.specs) + np.eye(dimension)
    groups = connected_components(related + (0 if correlation is None else abs(correlation)))[1]
    pairs = [[a, b] for a, b in itertools.combinations(range(dimension), 2) if groups[a] != groups[b]]
    if not pairs:
        return
    weights, means, covariances = (np.asarray(x, float) for x in base.with_full_covariances()._gaussians)
    found = [
        _corners(weights, means[:, pair], covariances[:, pair][:, :, pair]) for pair in pairs[:_MOST_PAIRS]
    ]
    ratios = abs(np.log(np.maximum([masses for masses, _ in found], 1e-12) / _TAIL**2))
    index, *sides = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() < np.log(_MOST_RATIO):
        return
    masses, cuts = found[index]
    events = []
    for axis, side, y in zip(pairs[index], sides, cuts[sides, [0, 1]], strict=True):
        x = axes[axis].inverse(y) if axes and axes[axis] else y
        events.append(f"x[{axis}] {'<>'[side]} {x:.4g}")
    yield (
        f"Nothing stated relates axes {pairs[index][0]} and {pairs[index][1]}, so the smoothest density has "
        f"P({', '.join(events)}) = {_TAIL**2:.2g}. These few Gaussians give {masses[*sides]:.2g}. For "
        "independent axes, solve each alone and combine them with `joint`."
    )


def _corners(
    weights: Float[np.ndarray, " L"], means: Float[np.ndarray, "L 2"], covariances: Float[np.ndarray, "L 2 2"]
) -> tuple[Float[np.ndarray, "2 2"], Float[np.ndarray, "2 2"]]:
    """The mass of each corner, by the side on each axis; and the cuts, by side and axis."""
    stds, signs = np.sqrt(covariances.diagonal(0, 1, 2)), np.array([1, -1])
    low, high = (np.tile(end, (2, 1)) for end in ((means - 2 * stds).min(0), (means + 2 * stds).max(0)))
    for _ in range(40):
        cuts = (low + high) / 2
        is_short = weights @ ndtr((cuts[:, None] - means) / stds) < [[_TAIL], [1 - _TAIL]]
        low, high = np.where(is_short, cuts, low), np.where(is_short, high, cuts)
    scores = signs[:, None, None] * (low[:, None] - means) / stds
    h, k = scores[:, None, :, 0], scores[None, :, :, 1]
    # Sheppard's integral, over the arcsine of the correlation.
    angles = np.outer(signs, signs)[..., None] * np.arcsin(covariances[:, 0, 1] / stds.prod(1))
    nodes, shares = np.polynomial.legendre.leggauss(24)
    t = angles * (1 + nodes[:, None, None, None]) / 2
    integrand = np.exp((2 * h * k * np.sin(t) - h**2 - k**2) / (2 * np.cos(t) ** 2)) / (4 * np.pi)
    return (ndtr(h) * ndtr(k) + angles * np.tensordot(shares, integrand, 1)) @ weights, low
