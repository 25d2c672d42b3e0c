"""The penalised likelihood of points, and its gradient, in NumPy.

A fit evaluates it at every size, for less time in all than compiling one of them would take. The pair terms
are those of `kernels.pairs`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rootmix_jax.kernels.components import LOG_TWO_PI, Components

_BLOCK_SIZE = 2**16
"""Numbers in an array over components, axes and rows. So few stay in the processor's cache."""


class Evaluation(NamedTuple):
    """smoothing · I − Σ shares · log f, where I has a part for each axis."""

    cost: float
    slopes: Components
    """In the logarithms of the weights, the means and the covariances."""
    log_densities: Float[np.ndarray, " N"]
    axis_fisher: Float[np.ndarray, " D"]


def _whitening(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with Wᵀ W = C⁻¹, and log N(0; 0, C)."""
    is_scalar = covariances.shape[-1] == 1  # where LAPACK's overhead would be most of a step
    factors = covariances**-0.5 if is_scalar else np.linalg.inv(np.linalg.cholesky(covariances))
    return factors, (np.log(factors.diagonal(0, -2, -1)) - LOG_TWO_PI / 2).sum(-1)


def pair_terms(first: Components, second: Components) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S⁻¹, S⁻¹ d and log N(d; 0, S), for each component of the first with each of the second."""
    factors, log_peaks = _whitening(np.asarray(first.covariances[:, None] + second.covariances))
    whitened = factors @ np.asarray(first.means[:, None] - second.means)[..., None]
    return factors.mT @ factors, factors.mT @ whitened, log_peaks - (whitened**2).sum((2, 3)) / 2


def evaluate(
    logs: Components, points: Float[np.ndarray, "N D"], shares: np.ndarray, smoothing: np.ndarray
) -> Evaluation:
    """For a root that holds the logarithms of its weights, and shares that sum to one."""
    precisions, solved, log_overlaps = pair_terms(logs, logs)
    log_masses = log_overlaps + np.asarray(logs.weights[:, None] + logs.weights)
    masses = np.exp(log_masses - log_masses.max())
    log_mass, masses = log_masses.max() + np.log(masses.sum()), masses / masses.sum()
    fishers = 4 * (precisions.diagonal(0, 2, 3) - solved[..., 0] ** 2)
    axis_fisher = (masses[..., None] * fishers).sum((0, 1))

    # The slopes of the penalty plus log Z. Each pair counts twice, once in either order.
    in_log_masses = (masses * (1 + (fishers - axis_fisher) @ smoothing))[..., None, None]
    weighted = 8 * masses[..., None, None] * precisions * smoothing
    weighted_solved = weighted @ solved
    in_means = -2 * (in_log_masses * solved + weighted_solved).sum(1)
    outer = (in_log_masses * solved + weighted_solved) @ solved.mT + solved @ weighted_solved.mT
    in_covariances = (outer - in_log_masses * precisions - weighted @ precisions).sum(1)

    factors, log_peaks = _whitening(np.asarray(logs.covariances))
    log_roots, counts, firsts, seconds = _at_rows(
        logs.weights + log_peaks, logs.means, factors, points, shares
    )
    slopes = Components(
        2 * (in_log_masses.sum((1, 2, 3)) - counts),
        (in_means - 2 * factors.mT @ firsts)[..., 0],
        in_covariances - factors.mT @ (seconds @ factors - counts[:, None, None] * factors),
    )
    log_densities = 2 * log_roots - log_mass
    return Evaluation(
        float(smoothing @ axis_fisher - (shares * log_densities).sum()), slopes, log_densities, axis_fisher
    )


def _at_rows(
    log_peaks: Any, means: Any, factors: np.ndarray, points: np.ndarray, shares: np.ndarray
) -> tuple:
    """log r at each row, and for each component the whitened moments of its part of the rows."""
    log_roots, counts, firsts, seconds = np.empty(len(points)), 0.0, 0.0, 0.0
    step, product = max(_BLOCK_SIZE // means.size, 256), np.multiply if means.shape[1] == 1 else np.matmul
    for rows in (slice(first, first + step) for first in range(0, len(points), step)):
        whitened = product(factors, points[rows].T - means[..., None])
        terms = log_peaks[:, None] - np.einsum("rdn,rdn->rn", whitened, whitened) / 2
        greatest = terms.max(0)
        parts = np.exp(np.maximum(terms - greatest, -200.0))  # underflow is slow
        totals = parts.sum(0)
        log_roots[rows] = greatest + np.log(totals)
        parts *= shares[rows] / totals
        counts += parts.sum(1)
        firsts += whitened @ parts[..., None]
        seconds += (whitened * parts[:, None]) @ whitened.mT
    return log_roots, counts, firsts, seconds
