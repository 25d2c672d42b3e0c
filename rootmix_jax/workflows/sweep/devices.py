"""Which devices a sweep runs on, and how it keeps clear of the caller's own sharding."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from rootmix_jax.inputs import is_traced


def chosen_mesh(mesh: Mesh | None) -> Mesh | AbstractMesh:
    """The given mesh or the caller's default, with automatic axes. It is abstract only under a transform."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, got {mesh!r:.80}")
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:  # The caller's `shard_map` has shared out the problems already.
        return Mesh(jax.local_devices()[:1], "problems")
    if mesh is None and not ambient.empty:
        try:
            mesh = jax.sharding.get_mesh()
        except ValueError:
            return ambient.update(axis_types=(AxisType.Auto,) * len(ambient.axis_names))
    devices, names = (_default_devices(), ("problems",)) if mesh is None else (mesh.devices, mesh.axis_names)
    return Mesh(devices, names, axis_types=(AxisType.Auto,) * len(names))


def _default_devices() -> list[Any]:
    device = jax.default_device.value
    if device is None:
        return jax.devices()
    return jax.local_devices(backend=device)[:1] if isinstance(device, str) else [device]


def platform_of(mesh: Mesh | AbstractMesh) -> str:
    """Such as "cpu"."""
    return mesh.devices.flat[0].platform if isinstance(mesh, Mesh) else jax.default_backend()


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """A context for tracing. A trace made under `jax.set_mesh` could not run inside `shard_map`."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def in_place_of_callers(mesh: Mesh) -> contextlib.AbstractContextManager[Any]:
    """A context for an eager sweep, in which `mesh` replaces one that the caller has set."""
    return contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(mesh)


def uncommitted(tree: Any) -> Any:
    """The same numbers, free to go to any device."""

    def free(leaf: Any) -> Any:
        if is_traced(leaf) or not isinstance(leaf, jax.Array) or not leaf.committed:
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))  # pyright: ignore[reportArgumentType]
        return np.asarray(leaf)

    return jax.tree.map(free, tree)


def call_traced(fn: Callable[..., Any], mesh: Mesh | AbstractMesh, *arguments: Any) -> Any:
    """`fn(*arguments)` under a transform, on the devices of `mesh`, and with no explicit sharding inside."""
    ambient = jax.sharding.get_abstract_mesh()
    if ambient.manual_axes:
        return fn(*arguments)
    if not ambient.empty and ambient.shape_tuple != mesh.shape_tuple:
        raise ValueError("Under a transform, `mesh` must be the one given to `jax.set_mesh`, or None")
    if ambient.explicit_axes:
        return jax.sharding.auto_axes(fn, out_sharding=PartitionSpec())(*arguments)
    if ambient.empty and mesh.size > 1:
        everywhere = NamedSharding(mesh, PartitionSpec())
        arguments = jax.tree.map(lambda x: jax.device_put(x, everywhere) if is_traced(x) else x, arguments)
    return fn(*arguments)
