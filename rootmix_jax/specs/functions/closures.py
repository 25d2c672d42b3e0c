"""A caller's function as a pytree: its operations are static, and every number it closes over is a leaf.

So gradients reach those numbers, and neither a fresh lambda nor a new number recompiles the solver.
"""

import contextlib
import io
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

from rootmix_jax.specs.functions.jaxprs import Fingerprint, fingerprint, lift_numbers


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
        return jaxpr_as_fun(self.jaxpr)(*arguments)

    def _traced_again(self) -> Any:
        if self.recipe is not None:
            fn, example, is_double = pickle.loads(self.recipe)
            with jax.enable_x64(is_double):
                jaxpr, key, _, _ = _trace(fn, example)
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


def _trace(fn: Callable[[Any], Any], example: Any) -> tuple[Any, Fingerprint, list[Any], Any]:
    # A fresh wrapper, since JAX would otherwise reuse a trace that holds the closure's earlier values.
    jaxpr, result = jax.make_jaxpr(lambda argument: fn(argument), return_shape=True)(example)
    lifted, numbers = lift_numbers(jaxpr)
    return lifted, fingerprint(lifted, jaxpr), numbers, result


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
