"""Scalar densities under a Gaussian copula, and any density's transform to its normal scores."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax import backend
from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.laws import OfDensity, SinhArcsinh
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.densities.transformed import TransformedMixture, untransformed
from rootmix_jax.inputs import (
    MAX_DIMENSION,
    Rule,
    all_hold,
    as_floats,
    enforce,
    epsilon,
    is_traced,
    namespace,
)
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.kernels.small_matrices import MATRIX_ROUNDING, SINGULAR_EPSILONS

_KINDS = "kendall", "spearman", "pearson"
_HERMITE_TERMS = 32
_LEAST_EIGENVALUE = 5e-3
"""Of the matrix that an error proposes, so that it stays valid when it is printed to four digits."""


def as_density(density: Any, name: str) -> Mixture:
    """One density on the line or in space, from a mixture, a root or a solution."""
    density = getattr(density, "mixture", density)
    density = density.expand() if isinstance(density, Root) else density
    if not isinstance(density, Mixture):
        raise TypeError(f"`{name}` must be a density of this library, got {density!r:.80}")
    if density.batch_shape:
        raise ValueError(f"`{name}` must be one density; use `vmap` for a batch")
    if density._turn is not None:
        raise ValueError(f"`{name}` is a density on a circle, which has no normal scores")
    if not is_traced(density) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(density)):
        raise ValueError(f"`{name}` holds NaN, as the density of a failed solve does")
    return density


def has_scores(density: Mixture) -> bool:
    """Whether it is scalar or has a Gaussian copula."""
    return not density.event_shape or density._first_field.shape[-1] == 1


def scalar_scores(density: Mixture) -> Scores:
    """The transform of a scalar density that is not one Gaussian."""
    base, axes = untransformed(density)
    zero, one = levels = backend.xp.arange(2, dtype=base._first_field.dtype)
    ends = base._quantile(levels) if base._gaussians is None else None
    return Scores.of(OfDensity(zero, one, base), axes[0] if axes else None, ends)


@jax.jit
@standard_promotion
def scores_of(density: Mixture) -> tuple[tuple[Scores, ...], Float[Array, "..."]]:
    """The transform of each axis to its normal scores, and the correlation of those."""
    base, axes = untransformed(density)
    axes, gaussians = axes or (None,) * math.prod(density.event_shape), base._gaussians
    if gaussians is not None and len(gaussians[0]) == 1:
        means, covariance = base.mean().ravel(), base.covariance().reshape(len(axes), -1)
        scales = jnp.sqrt(covariance.diagonal())
        laws = (SinhArcsinh(mean, scale, 0 * scale) for mean, scale in zip(means, scales, strict=True))
        correlation = (covariance / jnp.outer(scales, scales)).reshape(density.event_shape * 2)
        return tuple(map(Scores.of, laws, axes)), correlation
    return (scalar_scores(density),), jnp.ones((), base._first_field.dtype)


@standard_promotion
def gaussian_copula(marginals: Sequence[Any], correlation: ArrayLike, kind: str) -> TransformedMixture:
    """`rootmix_jax.joint` with no further knowledge."""
    if kind not in _KINDS:
        raise ValueError(f"`kind` must be one of {', '.join(map(repr, _KINDS))}, got {kind!r:.80}")
    if not hasattr(marginals, "__iter__"):
        raise TypeError(f"`marginals` must be a list of scalar densities, got {marginals!r:.80}")
    densities = [as_density(density, f"marginals[{index}]") for index, density in enumerate(marginals)]
    if not 2 <= (count := len(densities)) <= MAX_DIMENSION or any(d.event_shape for d in densities):
        raise ValueError(f"`marginals` must be from 2 to {MAX_DIMENSION} densities, each of them scalar")
    stated = as_floats(correlation, "correlation")
    if stated.shape != (count, count) and (stated.ndim or count > 2):
        raise ValueError(
            f"`correlation` must have shape {(count, count)}, or be one number for two marginals, got shape "
            f"{stated.shape}"
        )
    xp, is_diagonal = namespace(stated), np.eye(count, dtype=bool)
    stated = stated if stated.ndim else xp.where(is_diagonal, 1.0, stated)
    rules = [
        Rule(is_diagonal | (abs(stated) < 1), "`correlation` must lie strictly between -1 and 1", stated),
        Rule(
            ~is_diagonal | (abs(stated - 1) <= MATRIX_ROUNDING),
            "`correlation` must have a diagonal of ones",
            stated,
        ),
        Rule(abs(stated - stated.T) <= MATRIX_ROUNDING, "`correlation` must be symmetric"),
    ]
    enforce(rules)
    axes, stated = [scores_of(density)[0][0] for density in densities], (stated + stated.T) / 2
    terms = _hermite_terms(axes) if kind == "pearson" else None
    if terms is None:
        copula = xp.sin(np.pi / 2 * stated) if kind == "kendall" else 2 * xp.sin(np.pi / 6 * stated)
    else:
        copula = _copula_for_pearson(terms, stated)
    xp = namespace(copula)
    copula = xp.where(is_diagonal, 1.0, xp.asarray(copula))
    is_valid = xp.linalg.eigvalsh(xp.nan_to_num(copula))[0] > SINGULAR_EPSILONS * epsilon()
    if is_traced(copula):
        copula = jnp.where(is_valid & all_hold(rules), copula, jnp.nan)
    elif not is_valid or np.isnan(copula).any():
        nearest = _stated_by(_nearest_correlation(np.nan_to_num(copula)), kind, terms)
        raise ValueError(
            f"No Gaussian copula has this `correlation` ({kind}). The nearest that one has is "
            f"{np.where(is_diagonal, 1.0, np.asarray(nearest, float)).round(4).tolist()}"
        )
    return TransformedMixture(GaussianMixture(np.ones(1), np.zeros((1, count)), copula[None]), axes)


@jax.jit
@standard_promotion
def _hermite_terms(axes: Sequence[Scores]) -> Float[Array, "K D D"]:
    """cₖ of Pearson's correlation Σ cₖ ρᵏ, for scores of correlation ρ (Mehler's formula)."""
    w = np.linspace(-9, 9, 361)
    weights, polynomials = np.exp(-(w**2) / 2) / np.exp(-(w**2) / 2).sum(), [np.ones_like(w), w]
    for k in range(1, _HERMITE_TERMS):
        polynomials.append((w * polynomials[k] - k**0.5 * polynomials[k - 1]) / (k + 1) ** 0.5)
    x = jnp.stack([axis.inverse(jnp.asarray(w)) for axis in axes])
    x -= (x @ weights)[:, None]
    coefficients = (np.array(polynomials[1:]) * weights) @ x.T / jnp.sqrt(x**2 @ weights)
    return coefficients[:, :, None] * coefficients[:, None]


def _pearson(terms: Any, copula: Any) -> Any:
    return jnp.polyval(terms[::-1], copula, unroll=1) * copula


@jax.jit
@standard_promotion
def _copula_for_pearson(terms: Float[Array, "K D D"], stated: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """By bisection, one step for each bit of a float64. An entry that no copula reaches ends at ±1."""
    fixed, goal = jax.lax.stop_gradient((terms, stated))
    copula = loops.fori_loop(
        1, 54, lambda k, copula: copula + jnp.sign(goal - _pearson(fixed, copula)) * 0.5**k, 0 * goal
    )
    slope = jax.jvp(lambda copula: _pearson(fixed, copula), (copula,), (jnp.ones_like(copula),))[1]
    change = (stated - _pearson(terms, copula)) / slope
    return copula + (change - jax.lax.stop_gradient(change))


def _stated_by(copula: np.ndarray, kind: str, terms: Any) -> Any:
    if kind == "pearson":
        return _pearson(terms, jnp.asarray(copula))
    return 2 / np.pi * np.arcsin(copula) if kind == "kendall" else 6 / np.pi * np.arcsin(copula / 2)


def _nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """Alternating projections with Dykstra's correction (Higham 2002)."""
    matrix, correction = np.array(matrix, float), 0.0
    for _ in range(500):
        values, vectors = np.linalg.eigh(matrix - correction)
        projected = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        correction, matrix = projected - (matrix - correction), projected
        np.fill_diagonal(matrix, 1.0)
    return matrix
