"""A caller's function as a pytree: its operations are static, and every number it closes over is a leaf.

So gradients reach those numbers, and neither a fresh lambda nor a new number recompiles the solver.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jaxtyping import Array

from rootmix_jax.inputs import is_traced


class _Program:
    """A jaxpr that compares by what it computes."""

    def __init__(self, jaxpr: core.Jaxpr):
        self.jaxpr = jaxpr
        self._key = (str(jaxpr), tuple(_hidden_parts(jaxpr)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class TracedFunction(eqx.Module):
    """`fn`, traced once for arguments shaped like `example`."""

    program: _Program = eqx.field(static=True)
    numbers: list[Array]
    structure: Any = eqx.field(static=True)
    """The pytree structure of the result."""

    def __init__(self, fn: Callable[[Any], Any], example: Any):
        # A fresh wrapper, since JAX would otherwise reuse a trace that holds the closure's earlier values.
        closed, result = jax.make_jaxpr(lambda argument: fn(argument), return_shape=True)(example)
        jaxpr, literals = _lift_literals(closed.jaxpr)
        self.program, self.structure = _Program(jaxpr), jax.tree.structure(result)
        self.numbers = [x if isinstance(x, jax.Array) else np.asarray(x) for x in [*closed.consts, *literals]]  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result, if that is one array."""
        return self.program.jaxpr.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]

    def __call__(self, argument: Any) -> Any:
        return self.structure.unflatten(
            eval_jaxpr(self.program.jaxpr, self.numbers, *jax.tree.leaves(argument))
        )


def _lift_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Turn the floating-point scalars that tracing wrote into the program into further constants."""
    variables, values = [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        variables.append(core.Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # pyright: ignore[reportAttributeAccessIssue]
        return variables[-1]

    equations = [eqn.replace(invars=[lifted(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
    results = [lifted(atom) for atom in jaxpr.outvars]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations, outvars=results), values


def _hidden_parts(jaxpr: core.Jaxpr) -> list[Any]:
    """What the printed program leaves out: exact nested numbers, and callbacks."""
    parts: list[Any] = [_digest(atom.val) for atom in jaxpr.outvars if isinstance(atom, core.Literal)]
    for eqn in jaxpr.eqns:
        parts += [_digest(atom.val) for atom in eqn.invars if isinstance(atom, core.Literal)]
        if "callback" in eqn.params:
            parts.append(eqn.params["callback"])
        for inner in jax.tree.leaves(eqn.params):
            if isinstance(inner, core.ClosedJaxpr):
                parts += [*map(_digest, inner.consts), *_hidden_parts(inner.jaxpr)]
            elif isinstance(inner, core.Jaxpr):
                parts += _hidden_parts(inner)
    return parts


def _digest(value: Any) -> Any:
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()
