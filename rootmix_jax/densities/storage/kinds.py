"""The classes that a file may hold, and the checks of their values.

The names in these tables are the file format: they stay, whatever happens to the classes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.pools import LinearPool, QuantilePool
from rootmix_jax.densities.pools.base import check_pool
from rootmix_jax.densities.scores.laws import ExponentialTail, Johnson, OfDensity, SinhArcsinh
from rootmix_jax.densities.scores.modulated import ModulatedMixture, ModulatedRoot
from rootmix_jax.densities.scores.tails import ExponentialTails, Stretched, Tempered
from rootmix_jax.densities.scores.transform import Clipped, Scores
from rootmix_jax.densities.series.fourier import FourierMixture, FourierRootMixture
from rootmix_jax.densities.series.hermite import HermiteMixture, HermiteRootMixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.transforms import Log, Logit
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture

Fields = dict[str, np.ndarray]


class _Flat(NamedTuple):
    """A class whose fields are arrays: those that its constructor takes, in order, and its format version."""

    cls: type
    fields: tuple[str, ...]
    version: int = 2


def fields_of(module: Any) -> dict[str, Any]:
    """The value of each field."""
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def _construct(module: Any) -> None:
    type(module)(**fields_of(module))


class Nested(NamedTuple):
    """A class that version 3 stores field by field."""

    cls: type
    check: Callable[[Any], Any] = _construct
    """Raises `ValueError` for one module, not a batch, with wrong values. Its arrays are NumPy's."""


_GAUSSIAN_FIELDS = ("weights", "means", "covariances")
_TRIANGULAR_FIELDS = ("knots", "heights", "connected")
_FOURIER_FIELDS = ("weights", "period", "start")
_HERMITE_FIELDS = ("weights", "centre", "scale")
FLAT: dict[str, _Flat] = {
    "GaussianRootMixture": _Flat(GaussianRootMixture, _GAUSSIAN_FIELDS, 1),
    "GaussianMixture": _Flat(GaussianMixture, _GAUSSIAN_FIELDS, 1),
    "TriangularRootMixture": _Flat(TriangularRootMixture, _TRIANGULAR_FIELDS, 1),
    "TriangularMixture": _Flat(TriangularMixture, _TRIANGULAR_FIELDS, 1),
    "FourierRootMixture": _Flat(FourierRootMixture, _FOURIER_FIELDS),
    "FourierMixture": _Flat(FourierMixture, _FOURIER_FIELDS),
    "HermiteRootMixture": _Flat(HermiteRootMixture, _HERMITE_FIELDS),
    "HermiteMixture": _Flat(HermiteMixture, _HERMITE_FIELDS),
}
NESTED: dict[str, Nested] = {
    **{name: Nested(kind.cls) for name, kind in FLAT.items()},
    "TransformedMixture": Nested(TransformedMixture),
    "Log": Nested(Log),
    "Logit": Nested(Logit),
    "Clipped": Nested(Clipped, Clipped._check),
    "Scores": Nested(Scores, Scores._check),
    "SinhArcsinh": Nested(SinhArcsinh, SinhArcsinh._check),
    "ExponentialTail": Nested(ExponentialTail, ExponentialTail._check),
    "Tempered": Nested(Tempered, Tempered._check),
    "ExponentialTails": Nested(ExponentialTails, ExponentialTails._check),
    "Stretched": Nested(Stretched, Stretched._check),
    "Johnson": Nested(Johnson, Johnson._check),
    "OfDensity": Nested(OfDensity, OfDensity._check),
    "ModulatedRoot": Nested(ModulatedRoot, ModulatedRoot._check),
    "ModulatedMixture": Nested(ModulatedMixture, ModulatedMixture._check),
    "LinearPool": Nested(LinearPool, check_pool),
    "QuantilePool": Nested(QuantilePool, check_pool),
}


def check_flat(kind: str, fields: Fields) -> None:
    """Hold one density to its constructor's rules. A batch may have failed lanes: only its shapes count."""
    cls, names, _ = FLAT[kind]
    batch = fields[names[0]].shape[:-1]
    for name, value in fields.items():
        if value.dtype not in (np.float32, np.float64):
            raise ValueError(f"`{name}` must be float32 or float64, got {value.dtype}")
        if value.shape[: len(batch)] != batch:
            raise ValueError(f"`{name}` must start with the batch shape {batch}, got {value.shape}")
    with jax.enable_x64(True):
        if batch:
            lanes = (
                jax.ShapeDtypeStruct(value.shape[len(batch) :], value.dtype) for value in fields.values()
            )
            jax.eval_shape(lambda *lane: cls(*lane), *lanes)
            return
        with jax.ensure_compile_time_eval():
            rebuilt = cls(*fields.values())
    for name, value in fields.items():
        if not np.allclose(getattr(rebuilt, name), value, 1e-3, 0):  # The constructor has normalised it.
            raise ValueError(f"`{name}` must give a density of unit mass")
