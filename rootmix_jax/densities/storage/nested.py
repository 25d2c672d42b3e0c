"""Format version 3: a tree of modules, as a JSON description and one entry for each array.

A module is {"kind": name, "fields": {...}}, a tuple is a list, and an array is the string "array". Its entry
is named by its path, such as `density.base.knots`. A static field holds its own value.
"""

import contextlib
import dataclasses
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rootmix_jax.backend import using_numpy
from rootmix_jax.backend.transfer import unrounded
from rootmix_jax.densities.density import Density
from rootmix_jax.densities.pools.base import Pool
from rootmix_jax.densities.storage.archive import Archive
from rootmix_jax.densities.storage.kinds import FLAT, NESTED, Fields, check_flat, fields_of
from rootmix_jax.inputs import assemble

VERSION = 3
_MAX_STRUCTURE_BYTES = 2**20
_ROOT, _ARRAY = "density", "array"
# What a description with the wrong types or shapes raises, in this module or in a class's own code.
_MALFORMED = (ValueError, TypeError, AttributeError, LookupError, AssertionError, RecursionError)


class _UnknownKind(Exception):
    pass


def entries(density: Density) -> dict[str, Any]:
    """All entries but `format`, checked as they would be on loading."""
    arrays: Fields = {}
    structure = _described(density, _ROOT, arrays)
    text = json.dumps(structure).encode()
    if len(text) > _MAX_STRUCTURE_BYTES:
        raise ValueError("it has too many parts")
    _check_density(_built(json.loads(text), _ROOT, arrays.__getitem__))
    return {
        "version": VERSION,
        "kind": structure["kind"],
        "structure": np.frombuffer(text, np.uint8),
        **arrays,
    }


def read(archive: Archive) -> tuple[Density, Fields]:
    """The density in an archive, still with NumPy arrays, and those arrays."""
    text, names = archive.arrays(["structure"])["structure"].tobytes(), []
    try:
        if len(text) > _MAX_STRUCTURE_BYTES:
            raise ValueError("`structure` is too long")
        structure = json.loads(text)
        _built(structure, _ROOT, names.append)
    except _UnknownKind as error:
        raise archive.too_new(VERSION, str(error)) from None
    except _MALFORMED as error:
        raise archive.damaged(f"`structure` describes no density ({error})") from None
    arrays = archive.arrays(names)
    try:
        return _check_density(_built(structure, _ROOT, arrays.__getitem__)), arrays
    except _MALFORMED as error:
        raise archive.damaged(error) from None


def _kind_of(module: Any) -> str:
    for name, kind in NESTED.items():
        if type(module) is kind.cls:
            return name
    raise TypeError(f"`density` must be one of this library's densities, but holds a {type(module).__name__}")


def _static_names(cls: type) -> set[str]:
    return {field.name for field in dataclasses.fields(cls) if field.metadata.get("static")}


def _plain(value: Any) -> Any:
    """A static value, with tuples for lists."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if not isinstance(value, bool | int | float | str | None):
        raise TypeError(f"a static field must hold numbers or text, got {type(value).__name__}")
    return value


def _described(node: Any, path: str, arrays: Fields) -> Any:
    if node is None:
        return None
    if isinstance(node, tuple) and not hasattr(node, "_fields"):
        return [_described(part, f"{path}.{index}", arrays) for index, part in enumerate(node)]
    if eqx.is_array_like(node):
        arrays[path] = np.asarray(unrounded(node))
        return _ARRAY
    kind, static = _kind_of(node), _static_names(type(node))
    fields = {
        name: _plain(value) if name in static else _described(value, f"{path}.{name}", arrays)
        for name, value in fields_of(node).items()
    }
    return {"kind": kind, "fields": fields}


def _built(node: Any, path: str, array_at: Callable[[str], Any]) -> Any:
    if node is None:
        return None
    if isinstance(node, list):
        return tuple(_built(part, f"{path}.{index}", array_at) for index, part in enumerate(node))
    if node == _ARRAY:
        return array_at(path)
    if node["kind"] not in NESTED:
        raise _UnknownKind(node["kind"])
    cls = NESTED[node["kind"]].cls
    names, static, given = (
        [field.name for field in dataclasses.fields(cls)],
        _static_names(cls),
        node["fields"],
    )
    if set(given) != set(names):
        raise ValueError(f"a {node['kind']} has the fields {', '.join(names)}")
    fields = {
        name: _plain(given[name]) if name in static else _built(given[name], f"{path}.{name}", array_at)
        for name in names
    }
    return assemble(cls, fields)


def _check_density(density: Any) -> Density:
    if not isinstance(density, Density):
        raise ValueError("it holds no density")
    for leaf in jax.tree.leaves(density):
        if leaf.dtype not in (np.float32, np.float64) and leaf.dtype.kind not in "biu":
            raise ValueError(f"arrays must be float32, float64, whole numbers or flags, got {leaf.dtype}")
    with jax.enable_x64(True):
        with using_numpy() if density._runs_on_numpy else contextlib.nullcontext():
            _check(density, ())
        if density._runs_on_numpy and not density.batch_shape:
            density.log_prob(0.0)
        else:
            jax.eval_shape(lambda density: density.log_prob(np.zeros(density.event_shape)), density)
    return density


def _check(node: Any, batch: tuple[int, ...]) -> None:
    """Hold each module to its class's rules. A batch may have failed lanes: only its shapes count."""
    if isinstance(node, tuple):
        for part in node:
            _check(part, batch)
    elif isinstance(node, eqx.Module):
        if any(leaf.shape[: len(batch)] != batch for leaf in jax.tree.leaves(node)):
            raise ValueError(f"every array must start with the batch shape {batch}")
        kind, fields = _kind_of(node), fields_of(node)
        if kind in FLAT:
            check_flat(kind, {name: fields[name] for name in FLAT[kind].fields})
            return
        if isinstance(node, Density) and len(node.batch_shape) > len(batch):
            _check(node, node.batch_shape)
            return
        _check(tuple(fields.values()), batch)
        if not batch:
            if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(node)):
                raise ValueError(f"a {kind} must not hold NaN")
            with jax.ensure_compile_time_eval():
                NESTED[kind].check(node)
            if isinstance(node, Pool):
                _check(tuple(node._solved_members()), ())
