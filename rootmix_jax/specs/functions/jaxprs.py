"""Reading and replaying JAX's traces. Only `jax.make_jaxpr` makes them: their constructors keep changing."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from rootmix_jax.inputs import is_traced
from rootmix_jax.kernels.per_device import varying_axes

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_RULE_ORDER = 3
"""The Hessian of a solution takes the third derivative of its specifications."""


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    pending = list(jaxpr.eqns)
    while pending:
        eqn = pending.pop()
        yield eqn
        pending += [inner for part in _parts(eqn) for inner in part.eqns]


def _parts(eqn: Any) -> list[Any]:
    return [value for value in jax.tree.leaves(eqn.params) if hasattr(value, "eqns")]


def _variables(jaxpr: Any) -> Any:
    """Older versions of JAX keep them one level down."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _shapes(atoms: Sequence[Any]) -> list[Any]:
    """Their types, without a mesh unless they vary over it."""
    types = [atom.aval for atom in atoms]
    return [t if varying_axes(t) else jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]


def _replaced(values: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    return list((dict(enumerate(values)) | dict(zip(places, others, strict=True))).values())


class _Operation:
    """An equation without its variables. It compares by the identity of its parameters, as not all hash."""

    def __init__(self, eqn: Any):
        self.primitive, self.params, self.context = eqn.primitive, dict(eqn.params), eqn.ctx
        self._key = (self.primitive, *map(id, self.params.values()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operation) and self._key == other._key

    def __call__(self, *arguments: Any) -> list[Any]:
        bound = self.primitive.get_bind_params(dict(self.params))
        functions, params = bound if isinstance(bound, tuple) else ((), bound)
        with self.context.manager:  # as in JAX's own evaluator
            results = self.primitive.bind(*functions, *arguments, **params)
        return list(results) if self.primitive.multiple_results else [results]


def replay(
    jaxpr: Any, inputs: Sequence[Any], number: Callable[[Any], Any] = lambda x: x, skipped: str | None = None
) -> list[Any]:
    """Evaluate, given the constants and the arguments. Floating-point literals pass through `number`.

    The primitive or jitted function that is named by `skipped` just returns its first argument.
    """
    variables = _variables(jaxpr)
    values = dict(zip([*variables.constvars, *variables.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return values[atom]
        return number(atom.val) if _is_float(atom) else atom.val

    for eqn in jaxpr.eqns:
        within = [eqn, *(inner for part in _parts(eqn) for inner in equations(part))]
        arguments = [read(atom) for atom in eqn.invars]
        if skipped == eqn.params.get("name", eqn.primitive.name):
            results = arguments[:1]
        elif eqn.primitive.name == "jit" and any(not atom.aval.sharding.mesh.empty for atom in eqn.invars):
            # Its types name the mesh of an array that was closed over, and would clash with any other.
            (part,) = _parts(eqn)
            results = replay(part, [*part.consts, *arguments], skipped=skipped)
        elif any("custom_vjp" in inner.primitive.name for inner in within):
            results = _with_forward_mode(_Operation(eqn))(*arguments)
        else:
            results = _Operation(eqn)(*arguments)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in variables.outvars]


def _with_forward_mode(operation: _Operation) -> Callable[..., list[Any]]:
    """An operation that has only a reverse rule, with the transpose of that as its forward rule."""
    wrapped = jax.custom_jvp(lambda *arguments: operation(*arguments))

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        results = wrapped(*primals)
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _is_inexact(t)]
        moved = [i for i, result in enumerate(results) if _is_inexact(result)]

        def push(primals: Any, tangents: Any) -> Any:
            def smooth_part(*arguments: Any) -> list[Any]:
                results = operation(*_replaced(primals, moving, arguments))
                return [results[i] for i in moved]

            values, pull = jax.vjp(smooth_part, *(primals[i] for i in moving))
            return jax.vjp(pull, [jnp.zeros_like(value) for value in values])[1](tangents)

        # Replayed, since a reverse rule tends to call its own function, which higher orders differentiate.
        given = tuple(tangents[i] for i in moving)
        jaxpr = jax.make_jaxpr(push)(primals, given)
        changes = replay(jaxpr, [*jaxpr.consts, *primals, *given])
        return results, _replaced([np.zeros(x.shape, jax.dtypes.float0) for x in results], moved, changes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def lift_numbers(jaxpr: Any, skipped: str | None = None) -> tuple[Any, list[Any]]:
    """An equal jaxpr that first takes the constants and the floating-point literals, and their values."""
    variables = _variables(jaxpr)
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *variables.outvars]
    floats: list[Any] = [atom for atom in atoms if isinstance(atom, Literal) and _is_float(atom)]
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in floats]
    constants = [x if isinstance(x, jax.Array) else np.asarray(x) for x in jaxpr.consts]

    def lifted(constants: list[Any], literals: list[Any], arguments: list[Any]) -> list[Any]:
        # Nobody can have asked for a literal's derivative, which may not exist, as for the 2.0 in x**2.0.
        unread = iter(jax.lax.stop_gradient(literals))
        return replay(jaxpr, [*constants, *arguments], lambda _: next(unread), skipped)

    shapes = _shapes(variables.constvars), literals, _shapes(variables.invars)
    return jax.make_jaxpr(lifted)(*shapes), [*constants, *literals]


class Fingerprint(NamedTuple):
    """Equal for jaxprs that have the same values and derivatives."""

    digest: bytes
    objects: tuple[Any, ...]
    """What has no digest: callbacks, and a unique object for whatever could not be read."""


def fingerprint(lifted: Any, original: Any, is_coloured: bool = False) -> Fingerprint:
    """Of a lifted jaxpr. Custom rules are read from its original, where those of libraries are met again.

    Up to release 0.3, a program that was traced in a terminal or a notebook was printed in colour.
    """
    return _joined([*_contents(lifted, is_coloured), *_rules(original, _RULE_ORDER, is_coloured)])


def _joined(pieces: Sequence[Any]) -> Fingerprint:
    digests = [hashlib.blake2b(piece).digest() for piece in pieces if isinstance(piece, bytes)]
    objects = tuple(piece for piece in pieces if not isinstance(piece, bytes))
    return Fingerprint(hashlib.blake2b(b"".join(digests)).digest(), objects)


def _contents(jaxpr: Any, is_coloured: bool) -> Iterator[Any]:
    """The printed program, and what that leaves out: exact numbers, callbacks and the random generator."""
    # JAX prints some parameters apart from the program, in colour if the output is a terminal.
    yield (jaxpr.pretty_print(use_color=True) if is_coloured else _COLOUR.sub("", str(jaxpr))).encode()
    every = list(equations(jaxpr))
    parts = [jaxpr, *(part for eqn in every for part in _parts(eqn))]
    atoms = [*(a for eqn in every for a in eqn.invars), *(a for p in parts for a in _variables(p).outvars)]
    yield from (_as_bytes(atom.val) for atom in atoms if isinstance(atom, Literal))
    yield from (_as_bytes(value) for part in parts for value in getattr(part, "consts", ()))
    yield from (eqn.params["callback"] for eqn in every if "callback" in eqn.params)
    usual = jax.threefry_partitionable.value
    yield from (b"%d" % index for index, eqn in enumerate(every) if _is_partitionable(eqn) != usual)


def _is_partitionable(eqn: Any) -> bool:
    # Read inside the context, whose fields differ between releases of JAX.
    with eqn.ctx.manager:
        return jax.threefry_partitionable.value


def _as_bytes(value: Any) -> Any:
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _rules(jaxpr: Any, order: int, is_coloured: bool) -> Iterator[Any]:
    """The custom derivatives up to this order. A printed program only names them."""
    for eqn in equations(jaxpr) if order else ():
        if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            digest, objects = _rule(_Operation(eqn), tuple(_shapes(eqn.invars)), order, is_coloured)
            yield from (digest, *objects)


@functools.lru_cache(maxsize=64)
def _rule(operation: _Operation, shapes: tuple[Any, ...], order: int, is_coloured: bool) -> Fingerprint:
    first = operation.params.get("num_consts", 0)
    moving = [i for i, shape in enumerate(shapes) if i >= first and _is_inexact(shape)]

    def derivative(*arguments: Any) -> Any:
        def apply(*moved: Any) -> list[Any]:
            return [x for x in operation(*_replaced(arguments, moving, moved)) if _is_inexact(x)]

        points = [arguments[i] for i in moving]
        if "custom_jvp" in operation.primitive.name:
            return jax.jvp(apply, points, points)
        values, pull = jax.vjp(apply, *points)
        return pull(values)

    try:
        jaxpr = jax.make_jaxpr(derivative)(*shapes)
    except Exception:
        # The solve may never need this derivative. If it does, it raises the same error itself.
        return _joined([object()] if order == _RULE_ORDER else [])
    return _joined([*_contents(jaxpr, is_coloured), *_rules(jaxpr, order - 1, is_coloured)])
