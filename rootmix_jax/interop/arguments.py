"""The check that conversions share."""

from typing import Any, cast

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import TransformedMixture


def check_gaussian_mixture(mixture: Any) -> None:
    """Refuse anything else. A root has the same fields, and would convert to a wrong density."""
    if not isinstance(mixture, GaussianMixture):
        raise TypeError(
            "`mixture` must be a GaussianMixture (a solution has `mixture`, a Gaussian root has `expand()`), "
            f"got {type(mixture).__name__}"
        )


def split_transform(mixture: Any) -> tuple[GaussianMixture, Any]:
    """The Gaussian mixture that this is or that lies beneath it, and its transform or `None`."""
    base, transform = (
        (mixture.base, mixture.transform) if isinstance(mixture, TransformedMixture) else (mixture, None)
    )
    check_gaussian_mixture(base)
    return cast(GaussianMixture, base), transform
