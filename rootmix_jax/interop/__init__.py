"""Conversions to and from other libraries. None of them is imported until a conversion needs it."""

import importlib
from typing import TYPE_CHECKING, Any

from rootmix_jax.interop.numpyro import to_numpyro
from rootmix_jax.interop.scipy import to_scipy

if TYPE_CHECKING:
    from rootmix_jax.interop.sklearn import RootMixtureDensity, from_sklearn, to_sklearn

# The estimator derives from scikit-learn's classes, so its module is loaded on first use.
_NEEDING_SKLEARN = ("RootMixtureDensity", "from_sklearn", "to_sklearn")

__all__ = ["RootMixtureDensity", "from_sklearn", "to_numpyro", "to_scipy", "to_sklearn"]


def __getattr__(name: str) -> Any:
    if name not in _NEEDING_SKLEARN:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("rootmix_jax.interop.sklearn"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
