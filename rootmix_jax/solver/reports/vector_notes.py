"""Notes on a density in several dimensions, where a few Gaussians may add what nobody stated."""

import itertools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from rootmix_jax.backend import using_numpy
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.kernels.monotone.search import first_float
from rootmix_jax.kernels.regions.bivariate import bivariate_cdf
from rootmix_jax.solver.reports.caller import Caller
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.correlation import Correlation
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.moments import Covariance, ExcessKurtosis, Mean, Moment, Skewness, Variance

_TAIL = 0.1
"""Dependence is looked for in the corners that lie past this quantile of two axes, or past its mirror."""
_MOST_RATIO = 1.25
"""Between the mass of a corner and that under independence, either way."""
_MOST_MOVED = 0.1
_MOST_PAIRS = 64


def vector_notes(solution: Any) -> Iterator[str]:
    """For a solved problem with concrete values."""
    if np.size(solution.centre) < 2:
        return
    if Caller.of(solution).name == "from_crosstab":
        yield from _unmet_cell(solution)
        return
    yield from _unstated_dependence(solution)
    if solution.at_resolution:
        yield (
            "The family's `resolution` shapes the answer: some Gaussian is as thin as it allows, so a "
            "specification may be met by a small blob and not by the body. Plot the density, and give a "
            "coarser `resolution` to see what depends on it."
        )


def _unmet_cell(solution: Any) -> Iterator[str]:
    shares, masses = np.asarray(solution.specs[0].counts), np.asarray(solution.achieved[0])
    if (moved := abs(masses - shares).sum() / 2) > _MOST_MOVED:
        row, column = np.unravel_index(abs(masses - shares).argmax(), shares.shape)
        yield (
            f"`counts`: {100 * moved:.0f} % of the mass lies in other cells than was counted. Cell [{row}, "
            f"{column}] has {100 * masses[row, column]:.2g} % for {100 * shares[row, column]:.2g} %. That is "
            "noise if the observations are few. Otherwise the table has sharper steps than a smooth copula."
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
    is_used: Any
    if isinstance(spec, Moment):
        is_used = np.reshape(spec.order, (-1, dimension)) > 0
    elif isinstance(spec, Probability):
        is_used = np.reshape(np.isfinite(spec.lower) | np.isfinite(spec.upper), (-1, dimension))
        is_used = is_used.any(0)[None] if spec.union else is_used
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
        x = own.inverse(y) if axes and (own := axes[axis]) else y
        events.append(f"x[{axis}] {'<>'[side]} {x:.4g}")
    yield (
        f"Nothing stated relates axes {pairs[index][0]} and {pairs[index][1]}, so the smoothest density has "
        f"P({', '.join(events)}) = {_TAIL**2:.2g}. This one has {masses[*sides]:.2g}. For "
        "independent axes, solve each alone and combine them with `joint`, or use `GridFamily()`."
    )


def _corners(
    weights: Float[np.ndarray, " L"], means: Float[np.ndarray, "L 2"], covariances: Float[np.ndarray, "L 2 2"]
) -> tuple[Float[np.ndarray, "2 2"], Float[np.ndarray, "2 2"]]:
    """The mass of each corner, by the side on each axis; and the cuts, by side and axis."""
    stds, signs = np.sqrt(covariances.diagonal(0, 1, 2)), np.array([1, -1])
    ends = (np.tile(end, (2, 1)) for end in ((means - 2 * stds).min(0), (means + 2 * stds).max(0)))
    correlations = np.outer(signs, signs)[..., None] * covariances[:, 0, 1] / stds.prod(1)

    def is_past(cuts: Any) -> Any:
        return weights @ ndtr((cuts[..., None, :] - means) / stds) >= [[_TAIL], [1 - _TAIL]]

    with using_numpy():
        cuts = np.asarray(first_float(is_past, *cast(Any, ends)))
        scores = signs[:, None, None] * (cuts[:, None] - means) / stds
        h, k = scores[:, None, :, 0], scores[None, :, :, 1]
        return np.asarray(bivariate_cdf(*cast(Any, (h, k, correlations)))) @ weights, cuts
