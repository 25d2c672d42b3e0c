"""Importing optional packages, with an error that says what to install."""

import importlib
from types import ModuleType
from typing import Literal

_PACKAGES = {"plot": "matplotlib", "sklearn": "scikit-learn", "numpyro": "numpyro"}


def require(module_name: str, extra: Literal["plot", "sklearn", "numpyro"]) -> ModuleType:
    """The module of that name, or an `ImportError` that names the extra which brings it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"`{module_name}` cannot be imported ({error}). It comes with the `{extra}` extra: "
            f'run `pip install ".[{extra}]"` in a checkout, or `pip install {_PACKAGES[extra]}`.',
            name=module_name,
        ) from error
