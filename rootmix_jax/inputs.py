"""Turning what callers bring into arrays, and refusing what is wrong or too large."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import every, xp

MAX_COMPONENTS = 20_000
MAX_DIMENSION = 256
MAX_MOMENT_ORDER = 32


def epsilon() -> float:
    """The rounding error of the working precision."""
    return float(xp.finfo(xp.result_type(float)).eps)


def default_tolerance() -> float:
    """The `tol` of the working precision. Half of it is the mass that counts as none."""
    return 1e-6 if xp.result_type(float) == np.float64 else 1e-4


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Any) -> Any:
    """NumPy for concrete values, so that checking them compiles nothing; `jax.numpy` for traced ones."""
    return jnp if is_traced(tree) else np


def on_host(tree: Any) -> Any:
    """With NumPy arrays for concrete JAX floats, since inside a `jit` any operation on those is traced."""

    def is_movable(leaf: Any) -> bool:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
        return is_concrete and leaf.is_fully_addressable and jnp.issubdtype(leaf.dtype, jnp.floating)

    if not any(map(is_movable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_movable(leaf) else leaf, tree)


def as_floats(value: Any, name: str) -> Float[Array, "..."]:
    """A private float64 NumPy copy of concrete numbers, or traced ones in JAX's default float type.

    Concrete numbers stay on the host at full precision until a compiled function takes them. A masked entry
    and `pandas.NA` become NaN.
    """
    if is_traced(value):
        traced = jnp.asarray(jax.tree.map(lambda x: x if is_traced(x) else as_floats(x, name), value))
        if jnp.iscomplexobj(traced):
            raise TypeError(f"`{name}` must hold real numbers, got complex ones")
        return traced.astype(float)
    try:
        return cast(Array, _read(value))
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must be a real number or a rectangular array of them, got {value!r:.80}"
        ) from None


def _read(value: Any) -> np.ndarray:
    if np.ma.isMaskedArray(value):
        numbers, is_given = np.full(value.shape, np.nan), ~np.ma.getmaskarray(value)
        numbers[is_given] = _read(np.asarray(value)[is_given])
        return numbers
    if has_masks(value):  # which NumPy would drop
        return np.array([_read(part) for part in value])
    array = np.asarray(value)
    if array.dtype.kind == "O":
        if any(entry is None or isinstance(entry, str | bytes) for entry in array.flat):
            raise TypeError
        entries = [np.nan if type(entry).__name__ == "NAType" else entry for entry in array.flat]
        return np.fromiter(entries, np.float64, array.size).reshape(array.shape)
    if array.dtype.kind in "USMmc":
        raise TypeError
    return array.astype(np.float64)


def has_masks(value: Any) -> bool:
    """Whether it is a masked array, or nested lists that hold one."""
    if not isinstance(value, list | tuple):
        return np.ma.isMaskedArray(value)
    return not set(map(type, value)) <= {int, float} and any(map(has_masks, value))


def as_count(value: Any, name: str, *, least: int = 1, limit: int | None = None) -> int:
    """A Python integer from `least` to `limit`. Counts set array shapes, so they cannot be traced."""
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number (not a traced one), got {value!r:.80}") from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, got {count}")
    if limit is not None and count > limit:
        raise ValueError(f"`{name}` is {count}, above the limit of {limit}")
    return count


class Record(eqx.Module):
    """A module with plain methods. Equinox makes each bound method a pytree, which slows an eager call."""

    __getattribute__ = object.__getattribute__


def assemble(cls: type, fields: dict[str, Any]) -> Any:
    """A module with exactly these fields."""
    # As when JAX rebuilds a pytree, the constructor is skipped: it takes no batch, and it may normalise.
    module = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replaced(module: Any, **changes: Any) -> Any:
    """`dataclasses.replace`, in a twentieth of its time."""
    return assemble(type(module), vars(module) | changes)


class Rule(NamedTuple):
    """A condition on input: an error where values are concrete, a status where they are traced."""

    holds: Bool[Array, "..."] | Any
    message: str
    shown: Float[Array | np.ndarray, "..."] | None = None
    """The numbers that `holds` judges one by one, to quote the first offender."""


def enforce(rules: Iterable[Rule]) -> None:
    """Raise `ValueError` for the first broken rule whose values are concrete."""
    with np.errstate(all="ignore"):
        for rule in rules:
            if not isinstance(rule.holds, Tracer) and not np.asarray(rule.holds).all():
                raise ValueError(rule.message + _offenders(rule))


def enforced(rules: Iterable[Rule]) -> Iterator[Rule]:
    """The same rules, each of which has passed `enforce`."""
    for rule in rules:
        enforce([rule])
        yield rule


def all_hold(rules: Iterable[Rule]) -> Bool[Array, ""]:
    """Whether every rule holds, for use inside compiled code."""
    with np.errstate(all="ignore"):
        verdicts = [xp.ravel(xp.asarray(rule.holds)) for rule in rules]
    return every(xp.concatenate(verdicts).astype(bool)) if verdicts else xp.array(True)


def _offenders(rule: Rule) -> str:
    if rule.shown is None or isinstance(rule.shown, Tracer):
        return ""
    broken, shown = np.broadcast_arrays(~np.asarray(rule.holds), np.asarray(rule.shown))
    if broken.ndim == 0:
        return f", got {shown:.6g}"
    first = tuple(int(i) for i in np.argwhere(broken)[0])
    index = first[0] if len(first) == 1 else first
    return f"; {broken.sum()} of {broken.size} entries fail, the first at index {index} ({shown[first]:.6g})"
