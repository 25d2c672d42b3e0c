"""Running a function inside a caller's `shard_map` as if outside it.

Types there name the mesh axes over which a value varies. A stored jaxpr accepts only the types that it was
traced with, and several of JAX's own rules, such as that for `cond` under `vmap`, fail on varying ones. A
function that has no collective needs none of this: each device can run it as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rootmix_jax.backend import uses_numpy
from rootmix_jax.inputs import is_traced


def varying_axes(*types: Any) -> frozenset[Any]:
    """The mesh axes over which values of any of these types vary."""
    return frozenset().union(
        *(t.manual_axis_type.varying if hasattr(t, "manual_axis_type") else t.vma for t in types)
    )


def varying(x: Any, axes: frozenset[Any]) -> Any:
    """`x`, varying over these axes too."""
    missing = tuple(axes - varying_axes(jax.typeof(x)))
    return jax.lax.pcast(x, missing, to="varying") if missing else x


def _retyped_aval(x: Any, *, axes: frozenset[Any]) -> Any:
    if hasattr(x, "manual_axis_type"):
        changes = {"manual_axis_type": x.manual_axis_type.update(varying=axes)}
    else:
        changes = {"vma": axes}
    mesh = jax.sharding.get_abstract_mesh()
    return x.update(sharding=x.sharding.update(mesh=mesh) if axes else x.sharding, **changes)


# The identity, with a result that varies over `axes`. Unlike that of `pcast`, its transpose is no sum.
_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped_aval)
ad.deflinear2(_retype, lambda cotangent, x, axes: [_retype.bind(cotangent, axes=varying_axes(x.aval))])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, axes: [x])


def is_inside_transform(arguments: Any) -> bool:
    """Whether a caller's `jit`, `vmap`, `grad` or `scan` is tracing this code."""
    # Under `jit` even an operation on a constant is traced. This one touches no device.
    return is_traced(arguments) or is_traced(_retype.bind(np.False_, axes=frozenset()))


def per_device(fn: Callable[..., Any], *arguments: Any, types: Sequence[Any] = ()) -> Any:
    """`fn(*arguments)`, varying over every axis over which an argument does. `fn` closes over no tracer.

    It gets leaves that vary over no axis, or else as their `types` do.
    """
    if uses_numpy() or not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    added = varying_axes(*map(jax.typeof, leaves)) - varying_axes(*types)
    wanted = [varying_axes(t) for t in types] or [frozenset()] * len(leaves)
    local = [_retyped(varying(x, axes | added), axes) for x, axes in zip(leaves, wanted, strict=True)]
    results = fn(*structure.unflatten(local))
    return jax.tree.map(lambda x: _retyped(x, varying_axes(jax.typeof(x)) | added), results)


def _retyped(x: Any, axes: frozenset[Any]) -> Any:
    return x if varying_axes(jax.typeof(x)) == axes else _retype.bind(x, axes=axes)
