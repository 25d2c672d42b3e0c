"""The checks that conversions share."""

from typing import Any

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Log, Logit


def check_mixture(mixture: Any) -> None:
    """Refuse what is no mixture, or is one on a circle."""
    if not isinstance(mixture, Mixture):
        raise TypeError(
            "`mixture` must be a mixture (a solution has `mixture`, a root has `expand()`), "
            f"got {type(mixture).__name__}"
        )
    if mixture._turn is not None:
        raise TypeError("`mixture` must be a density on the line, not on a circle")


def as_native(mixture: Mixture) -> tuple[GaussianMixture, Any] | None:
    """The Gaussian mixture and its transform or `None`, if other libraries have classes for both."""
    base, axes = untransformed(mixture)
    if not isinstance(base, GaussianMixture) or not set(map(type, axes or ())) <= {Log, Logit, type(None)}:
        return None
    return base, getattr(mixture, "transform", None)
