"""The check that conversions share."""

from typing import Any

from rootmix_jax.densities.gaussian_mixture import GaussianMixture


def check_gaussian_mixture(mixture: Any) -> None:
    """Refuse anything else. A root has the same fields, and would convert to a wrong density."""
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(
            "`mixture` must be a GaussianMixture (a solution has `mixture`, a Gaussian root has `expand()`), "
            f"got {type(mixture).__name__}"
        )
