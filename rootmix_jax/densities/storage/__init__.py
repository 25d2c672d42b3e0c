"""Densities on disk: one `.npz` file with a format version, and no pickle."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rootmix_jax.backend.transfer import to_jax
from rootmix_jax.densities.base import Density, Mixture
from rootmix_jax.densities.storage import nested
from rootmix_jax.densities.storage.archive import Archive, write_archive
from rootmix_jax.densities.storage.kinds import FLAT, Fields, check_flat
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.transforms import Log, Logit
from rootmix_jax.inputs import assemble, is_traced

# These names are the file format: they stay, whatever happens to the classes.
_FORMAT = "rootmix_jax"
_TRANSFORMED, _TRANSFORMED_VERSION = "TransformedMixture", 2
_TRANSFORM_FIELDS = ("transforms", "lower", "upper")
_TRANSFORMS = {"None": type(None), "Log": Log, "Logit": Logit}
_AMPLITUDES = ("weights", "heights")


def save(path: str | os.PathLike[str], density: Density) -> None:
    """Write a density, or a batch of them, to exactly `path`, in NumPy's `.npz` format.

    The write is atomic: if it fails, a file already at `path` is left as it was.

    >>> import tempfile
    >>> from rootmix_jax import GaussianMixture
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/prior.npz", GaussianMixture([1], [3], [4]))
    ...     float(load(f"{folder}/prior.npz").mean())
    3.0
    """
    path = _as_path(path)
    if not isinstance(density, Density):
        advice = "; save its `.root` or `.mixture`" if hasattr(density, "mixture") else ""
        raise TypeError(
            f"`density` must be one of this library's densities, got {type(density).__name__}{advice}"
        )
    if is_traced(density):
        raise TypeError("`density` is traced; save it outside `jit`, `vmap` and `grad`")
    try:
        entries = _flat_entries(density) or nested.entries(density)
    except ValueError as error:
        raise ValueError(f"`density` is not valid, and was not saved: {error}") from None
    write_archive(path, {"format": _FORMAT} | entries)


def load(path: str | os.PathLike[str]) -> Any:
    """The density that `save` wrote to `path`, of the same class and with the same bits.

    While JAX's float64 is off, float64 data is rounded to float32 if that does the density no harm.

    Raises:
        ValueError: if the file is damaged, foreign, too large or from a newer version, or needs float64.
    """
    path = _as_path(path)
    density, fields = _read(path)
    if jnp.result_type(float) == np.float32 and any(value.dtype == np.float64 for value in fields.values()):
        with np.errstate(all="ignore"):
            obstacle = _float32_obstacle(density, fields)
        if obstacle:
            raise ValueError(
                f"float32 cannot hold the density in '{path}': {obstacle}. Enable float64 first, with "
                "jax.config.update('jax_enable_x64', True)"
            )
    if density._runs_on_numpy and all(value.dtype != np.float32 for value in fields.values()):
        return to_jax(density, keeps_digits=True)
    with np.errstate(over="ignore"):
        return jax.tree.map(jnp.asarray, density)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a path, got {type(path).__name__}")
    return Path(path)


def _flat_entries(density: Any) -> dict[str, Any] | None:
    """The entries of versions 1 and 2, which earlier releases open, if those can hold the density."""
    is_transformed = type(density) is TransformedMixture
    base: Any = density.base if is_transformed else density
    kind = next((kind for kind, entry in FLAT.items() if type(base) is entry.cls), None)
    if kind is None or (is_transformed and not set(map(type, density._axes)) <= set(_TRANSFORMS.values())):
        return None
    fields = {name: np.asarray(getattr(base, name)) for name in FLAT[kind].fields}
    labels = {"version": FLAT[kind].version, "kind": kind}
    if is_transformed:
        labels = {"version": _TRANSFORMED_VERSION, "kind": _TRANSFORMED, "base": kind}
        fields |= _transform_fields(density)
    _checked(kind, fields)
    return labels | fields


def _read(path: Path) -> tuple[Density, Fields]:
    with open(path, "rb") as file:
        archive = Archive(file, path)
        if str(archive.label("format")) != _FORMAT:
            raise archive.foreign()
        version, kind = np.asarray(archive.label("version")), str(archive.label("kind"))
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise archive.damaged("it has no valid format version")
        if version == nested.VERSION:
            return nested.read(archive)
        names, newest = (), 1
        if kind == _TRANSFORMED:
            kind, names, newest = str(archive.label("base")), _TRANSFORM_FIELDS, _TRANSFORMED_VERSION
        if version > max(newest, FLAT[kind].version if kind in FLAT else 1):
            raise archive.too_new(version, kind)
        if kind not in FLAT:
            raise archive.damaged(f"its kind {kind!r:.80} is unknown")
        fields = archive.arrays(FLAT[kind].fields + names)
    try:
        return _checked(kind, fields), fields
    except ValueError as error:
        raise archive.damaged(error) from None


def _checked(kind: str, fields: Fields) -> Density:
    """The density of these entries, still with NumPy arrays."""
    own = {name: fields[name] for name in FLAT[kind].fields}
    check_flat(kind, own)
    base = assemble(FLAT[kind].cls, own)
    return (
        _transformed(base, *(fields[name] for name in _TRANSFORM_FIELDS)) if len(own) < len(fields) else base
    )


def _transform_fields(density: Any) -> Fields:
    axes, dtype = density._axes, density._first_field.dtype
    fields = {
        "transforms": np.array([{cls: name for name, cls in _TRANSFORMS.items()}[type(a)] for a in axes])
    }
    for name, default in (("lower", -np.inf), ("upper", np.inf)):
        bounds = [np.broadcast_to(getattr(axis, name, default), density.batch_shape) for axis in axes]
        fields[name] = np.stack(bounds, -1).astype(dtype)
    return fields


def _transformed(base: Density, names: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Density:
    shape = (*base.batch_shape, *(base.event_shape or (1,)))
    if not isinstance(base, Mixture) or base._turn is not None:
        raise ValueError("`base` must name a mixture on the line")
    if names.shape != shape[-1:] or not set(map(str, names)) <= set(_TRANSFORMS):
        raise ValueError(f"`transforms` must hold one of {', '.join(_TRANSFORMS)} for each axis")
    bounds = {"lower": lower, "upper": upper}
    for name, value in bounds.items():
        if value.shape != shape or value.dtype not in (np.float32, np.float64):
            raise ValueError(f"`{name}` must be float32 or float64, of shape {shape}")

    def transform(index: int, cls: Any) -> Any:
        own = {field.name: bounds[field.name][..., index] for field in dataclasses.fields(cls)}
        if not base.batch_shape:
            cls(**own)  # for its checks
        return assemble(cls, own)

    axes = tuple(None if name == "None" else transform(i, _TRANSFORMS[name]) for i, name in enumerate(names))
    return assemble(TransformedMixture, {"base": base, "transform": axes if base.event_shape else axes[0]})


def _float32_obstacle(density: Any, fields: Fields) -> str | None:
    """Why rounding to float32 would harm the density, if it would. NaN passes every comparison here."""
    single = np.finfo(np.float32)
    for name, value in fields.items():
        if value.dtype.kind == "f" and (np.isfinite(value) & (np.abs(value) > float(single.max))).any():
            return f"`{name}` would overflow"
        if name.rpartition(".")[2] in _AMPLITUDES:
            largest = np.abs(value).max(-1)
            if ((largest > 0) & (largest * float(single.eps) / 2 < float(single.tiny))).any():
                return f"`{name}` would underflow"
    return density._float32_obstacle()
