"""Densities on disk: one `.npz` file with a format version, and no pickle."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rootmix_jax.densities.archive import Archive, write_archive
from rootmix_jax.densities.base import Density
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.inputs import is_traced

FORMAT_VERSION = 1

Fields = dict[str, np.ndarray]

# These names are the file format: they stay, whatever happens to the classes.
_FORMAT = "rootmix_jax"
_GAUSSIAN_FIELDS = ("weights", "means", "covariances")
_TRIANGULAR_FIELDS = ("knots", "heights", "connected")
_KINDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "GaussianRootMixture": (GaussianRootMixture, _GAUSSIAN_FIELDS),
    "GaussianMixture": (GaussianMixture, _GAUSSIAN_FIELDS),
    "TriangularRootMixture": (TriangularRootMixture, _TRIANGULAR_FIELDS),
    "TriangularMixture": (TriangularMixture, _TRIANGULAR_FIELDS),
}

# How much of a variance, standard deviation or cell width may be lost in rounding to float32.
_MAX_ROUNDING = 1e-3


def save(path: str | os.PathLike[str], density: Density) -> None:
    """Write a density, or a batch of them, to exactly `path`, in NumPy's `.npz` format.

    The write is atomic: if it fails, a file already at `path` is left as it was.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/prior.npz", GaussianMixture([1], [3], [4]))
    ...     float(load(f"{folder}/prior.npz").mean())
    3.0
    """
    path = _as_path(path)
    kind = next((kind for kind, (cls, _) in _KINDS.items() if type(density) is cls), None)
    if kind is None:
        advice = "; save its `.root` or `.mixture`" if hasattr(density, "mixture") else ""
        raise TypeError(f"`density` must be one of {', '.join(_KINDS)}, got {type(density).__name__}{advice}")
    if is_traced(density):
        raise TypeError("`density` is traced; save it outside `jit`, `vmap` and `grad`")
    fields = {name: np.asarray(getattr(density, name)) for name in _KINDS[kind][1]}
    try:
        _check(kind, fields)
    except ValueError as error:
        raise ValueError(f"`density` is not valid, and was not saved: {error}") from None
    write_archive(path, {"format": _FORMAT, "version": FORMAT_VERSION, "kind": kind, **fields})


def load(path: str | os.PathLike[str]) -> Any:
    """The density that `save` wrote to `path`, of the same class and with the same bits.

    While JAX's float64 is off, float64 data is rounded to float32 if that does the density no harm.

    Raises:
        ValueError: if the file is damaged, foreign, too large or from a newer version, or needs float64.
    """
    path = _as_path(path)
    kind, fields = _read(path)
    if jnp.result_type(float) == np.float32 and any(value.dtype == np.float64 for value in fields.values()):
        with np.errstate(all="ignore"):
            obstacle = _float32_obstacle(fields)
        if obstacle:
            raise ValueError(
                f"float32 cannot hold the density in '{path}': {obstacle}. Enable float64 first, with "
                "jax.config.update('jax_enable_x64', True)"
            )
    # As when JAX rebuilds a pytree, the constructor is skipped: it takes no batch, and it may normalise.
    density = object.__new__(_KINDS[kind][0])
    with np.errstate(over="ignore"):
        for name, value in fields.items():
            object.__setattr__(density, name, jnp.asarray(value))
    return density


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a string or a path, got {type(path).__name__}")
    return Path(path)


def _read(path: Path) -> tuple[str, Fields]:
    with open(path, "rb") as file:
        archive = Archive(file, path)
        if not np.array_equal(archive.label("format"), _FORMAT):
            raise archive.foreign()
        version, kind = np.asarray(archive.label("version")), str(archive.label("kind"))
        if version.shape or version.dtype.kind not in "iu" or version < 1:
            raise archive.damaged("it has no valid format version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"'{path}' has format version {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade rootmix-jax"
            )
        if kind not in _KINDS:
            raise archive.damaged(f"its kind {kind!r:.80} is unknown")
        fields = archive.arrays(_KINDS[kind][1])
    try:
        _check(kind, fields)
    except ValueError as error:
        raise archive.damaged(error) from None
    return kind, fields


def _check(kind: str, fields: Fields) -> None:
    """Hold one density to its constructor's rules. A batch may have failed lanes: only its shapes count."""
    cls, names = _KINDS[kind]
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
        if cls is TriangularMixture and not np.allclose(rebuilt.heights, fields["heights"], 1e-3, 0):
            raise ValueError("`heights` must give a density of unit mass")


def _float32_obstacle(fields: Fields) -> str | None:
    """Why rounding to float32 would harm the density, if it would. NaN passes every comparison here."""
    single = np.finfo(np.float32)
    unit, tiny, huge = float(single.eps) / 2, float(single.tiny), float(single.max)
    for name, value in fields.items():
        if (np.isfinite(value) & (np.abs(value) > huge)).any():
            return f"`{name}` would overflow"
    name = "heights" if "heights" in fields else "weights"
    largest = np.abs(fields[name]).max(-1)
    if ((largest > 0) & (largest * unit < tiny)).any():
        return f"`{name}` would underflow"
    if "knots" in fields:
        knots, widths = np.abs(fields["knots"]), np.diff(fields["knots"])
        blur = np.maximum(unit * np.maximum(knots[..., :-1], knots[..., 1:]), tiny)
        # A knot shifts a hat's slope on two cells only, so it may move further than a mean.
        is_lost = (widths > 0) & (blur > 10 * _MAX_ROUNDING * widths)
        return "its knots are too close together for their size" if is_lost.any() else None
    weights, means, covariances = fields.values()
    is_full = covariances.ndim == weights.ndim + 2
    variances = np.diagonal(covariances, axis1=-2, axis2=-1) if is_full else covariances
    if ((variances > 0) & (variances < tiny)).any():
        return "`covariances` would underflow"
    stds = np.sqrt(variances if variances.ndim == means.ndim else variances[..., None])
    if (unit * np.abs(means) > _MAX_ROUNDING * stds).any():
        return "its means are too large beside their spread"
    if is_full:
        correlations = covariances / stds[..., None] / stds[..., None, :]
        correlations = correlations[np.isfinite(correlations).all((-2, -1))]
        if (_MAX_ROUNDING * np.linalg.eigvalsh(correlations) < unit).any():
            return "its covariances are too near to singular"
    return None
