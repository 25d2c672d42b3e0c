"""The roughness measures that a solve can minimise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rootmix_jax.densities.base import Tandem
from rootmix_jax.families.family import Normal
from rootmix_jax.kernels import small_matrices

LEAST_AXIS_WEIGHT = 1e-4
"""Without this floor, an axis over 100 times wider than the narrowest would hardly be optimised."""


class Objective(NamedTuple):
    """A criterion on standardised densities, and the factor that brings it to the caller's units."""

    measure: Callable[[Tandem, Float[Array, "*event"]], Float[Array, ""]]
    factor: Callable[[Float[Array, "*event"]], Float[Array, ""] | float]
    is_positive: bool


def axis_weights(scale: Float[Array, "*event"]) -> Float[Array, "*event"]:
    """How much a squared derivative along each standardised axis counts in the caller's units."""
    return jnp.maximum((scale.min() / scale) ** 2, LEAST_AXIS_WEIGHT)


OBJECTIVES = {
    "fisher": Objective(
        lambda tandem, weights: (weights * tandem.axis_fisher).sum(), lambda scale: scale.min() ** -2, True
    ),
    "curvature": Objective(
        lambda tandem, weights: tandem.mixture.curvature(weights),
        lambda scale: scale.min() ** -4 / scale.prod(),
        True,
    ),
    "entropy": Objective(lambda tandem, weights: -tandem.mixture.entropy(), lambda scale: 1.0, False),
}


def relative_information(root: Any, tandem: Tandem, reference: Normal) -> Float[Array, ""]:
    """∫ f |∇ log(f / g)|² in the metric of g = N(m, C), which is tr(C J) + E[(z − m)ᵀ C⁻¹ (z − m)] − 2D."""
    mixture, (mean, covariance) = tandem.mixture, reference
    offset = mixture.mean() - mean
    if not mixture.event_shape:
        return covariance * tandem.axis_fisher + (mixture.variance() + offset**2) / covariance - 2
    whitening = small_matrices.whitening(covariance)[0]
    second = mixture.covariance() + jnp.outer(offset, offset)
    return (covariance * root.fisher_matrix() + whitening.T @ whitening * second).sum() - 2 * len(mean)


def check_objective(name: Any) -> str:
    """The name, if it is known."""
    if not isinstance(name, str) or name not in OBJECTIVES:
        raise ValueError(f"`objective` must be one of {', '.join(map(repr, OBJECTIVES))}, got {name!r:.80}")
    return name
