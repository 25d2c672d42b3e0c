"""A caller's function as a pytree: its operations are static, and every number it closes over is a leaf.

So gradients reach those numbers, and neither a fresh lambda nor a new number recompiles the solver.
"""

import contextlib
import io
import itertools
import pickle
import sys
import weakref
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from rootmix_jax.kernels.per_device import per_device, varying, varying_axes
from rootmix_jax.specs.functions.jaxprs import Fingerprint, fingerprint, lift_numbers, replay

_UP_TO_0_2 = None, "nan_if_failed"
"""The `precision` and `skipped` with which a function traces as it did in the pickles of those releases."""


class _Program:
    """A jaxpr that compares by what it computes.

    A jaxpr cannot be pickled, so a pickle holds a recipe: any picklable function that traces to it. Compiled
    functions return the first of equal programs that they saw, so equal programs are one object.
    """

    def __init__(self, key: Fingerprint, recipe: bytes | None = None):
        self.key, self.recipe = key, recipe
        self.jaxpr: Any = None

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _program, (self.key.digest, tuple(object() for _ in self.key.objects), self.recipe)

    def __call__(self, *arguments: Any) -> list[Array]:
        if self.jaxpr is None:
            self.jaxpr = self._traced_again()
        if varying_axes(*self.jaxpr.in_avals) - set(jax.sharding.get_abstract_mesh().manual_axes):
            # A solution has left the `shard_map` in which its function was traced.
            return replay(self.jaxpr, [*self.jaxpr.consts, *arguments], skipped="pvary")
        return per_device(jaxpr_as_fun(self.jaxpr), *arguments, types=self.jaxpr.in_avals)

    def _traced_again(self) -> Any:
        with contextlib.suppress(EOFError, AttributeError, ImportError):  # no recipe, or no such name here
            fn, example, is_double = pickle.loads(self.recipe or b"")
            for is_coloured, settings in itertools.product((False, True), ((), _UP_TO_0_2)):
                with jax.enable_x64(is_double):
                    jaxpr, key, _, _ = _trace(fn, example, *settings, is_coloured=is_coloured)
                if key.digest == self.key.digest:
                    return jaxpr
        raise ValueError(
            "This specification came from a pickle without its function, which was a lambda or a local "
            "function, or now traces differently. State the specification again"
        )


_PROGRAMS: weakref.WeakValueDictionary[Fingerprint, _Program] = weakref.WeakValueDictionary()


def _program(digest: bytes, objects: tuple[Any, ...], recipe: bytes | None = None) -> _Program:
    key = Fingerprint(digest, objects)
    return _PROGRAMS.setdefault(key, _Program(key, recipe))


class _RecipePickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # The values of arrays belong to one caller, and not to the program.
        if isinstance(obj, np.ndarray | jax.Array) and jnp.issubdtype(obj.dtype, jnp.floating):
            return np.ones if isinstance(obj, np.ndarray) else jnp.ones, (obj.shape, obj.dtype)
        # Pickle would look for the function inside a `jit` or a `custom_jvp`, whose name the wrapper took.
        if callable(obj) and not isinstance(obj, type):
            module, name = sys.modules.get(getattr(obj, "__module__", "")), getattr(obj, "__name__", "")
            if getattr(module, name, None) is obj:
                return name
        return NotImplemented


def _recipe(fn: Callable[[Any], Any], example: Any) -> bytes | None:
    with contextlib.suppress(Exception), io.BytesIO() as file:  # Objects refuse pickling in many ways.
        _RecipePickler(file).dump((fn, example, jnp.result_type(float) == np.float64))
        return file.getvalue()
    return None


def _trace(
    fn: Callable[[Any], Any],
    example: Any,
    precision: str | None = "highest",
    skipped: str | None = None,
    is_coloured: bool = False,
) -> tuple[Any, Fingerprint, list[Any], Any]:
    def trace(axes: frozenset[Any]) -> Any:
        given = jax.tree.map(lambda x: varying(jnp.zeros_like(x), axes), example) if axes else example
        # A fresh wrapper, since JAX would otherwise reuse a trace that holds the closure's earlier values.
        return jax.make_jaxpr(lambda argument: fn(argument), return_shape=True)(given)

    with jax.default_matmul_precision(precision):
        try:
            jaxpr, result = trace(frozenset())
        except TypeError:  # as from a `cond` in which only the branch that reads the closure varies
            if not (manual := frozenset(jax.sharding.get_abstract_mesh().manual_axes)):
                raise
            jaxpr, result = trace(manual)
        # Under `shard_map` the argument must vary over just the axes over which the closure does.
        if (axes := varying_axes(*map(jax.typeof, jaxpr.consts))) != varying_axes(*jaxpr.in_avals):
            jaxpr, result = trace(axes)
        lifted, numbers = lift_numbers(jaxpr, skipped)
        return lifted, fingerprint(lifted, jaxpr, is_coloured), numbers, result


class TracedFunction(eqx.Module):
    """`fn`, traced once for arguments shaped like `example`."""

    program: _Program = eqx.field(static=True)
    numbers: list[Array]
    structure: Any = eqx.field(static=True)
    """The pytree structure of the result."""
    shape: tuple[int, ...] = eqx.field(static=True)
    """The shape of the result, if that is one array."""

    def __init__(self, fn: Callable[[Any], Any], example: Any):
        jaxpr, key, self.numbers, result = _trace(fn, example)
        self.structure, self.shape = jax.tree.structure(result), getattr(result, "shape", ())
        self.program = program = _program(*key)
        if program.jaxpr is None:
            program.jaxpr = jaxpr
        program.recipe = program.recipe or _recipe(fn, example)

    def __call__(self, argument: Any) -> Any:
        return self.structure.unflatten(self.program(*self.numbers, *jax.tree.leaves(argument)))
