"""Combining several densities of one quantity into one."""

import functools
import itertools
import warnings
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from rootmix_jax.backend import using_numpy, xp
from rootmix_jax.backend.transfer import is_placed, to_jax, to_numpy
from rootmix_jax.densities.arguments import as_field
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.eager import is_eager, result_dtype
from rootmix_jax.densities.pools.base import Pool, weight_rules
from rootmix_jax.densities.pools.grouping import by_group, group_rules, grouping
from rootmix_jax.densities.pools.linear import LinearPool
from rootmix_jax.densities.pools.quantile import QuantilePool
from rootmix_jax.inputs import enforce, is_traced
from rootmix_jax.kernels.promotion import standard_promotion

_METHODS = {"linear": LinearPool, "quantile": QuantilePool}


def pool(
    densities: Any,
    weights: ArrayLike | None = None,
    method: Literal["linear", "quantile"] = "linear",
    *,
    groups: Any = None,
) -> Mixture:
    """A weighted average of scalar densities on the line, of any families and transforms.

    The result has the methods of any other density, and is differentiable in the weights and the members.

    Args:
        densities: mixtures or solutions. A list, or a batch, which is pooled along its first axis. Other
            batch axes remain.
        weights: one for each member along the first axis, not negative; further axes broadcast with the
            batch that remains. They are scaled to sum to one, and are equal by default.
        method: `"linear"` averages the densities, and `"quantile"` their quantile functions.
        groups: a label for each member, such as a number, a text or a tuple. The result is then a batch with
            one pool for each label, in sorted order. Each costs as much as the largest.

    Raises:
        ValueError: if a member that failed to solve has a positive weight. Under `jit` that pool is NaN.

    Warns:
        UserWarning: how many failed members a weight of zero has left out. Each pool has `left_out`.

    >>> from rootmix_jax import GaussianMixture
    >>> teams = [GaussianMixture([1], [0], [1]), GaussianMixture([1], [4], [9])]
    >>> [round(float(pool(teams, method=method).variance()), 4) for method in ("linear", "quantile")]
    [9.0, 4.0]
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"`method` must be 'linear' or 'quantile', got {method!r:.80}")
    is_list = isinstance(densities, list | tuple)
    members: list[Any] = [getattr(one, "mixture", one) for one in (densities if is_list else [densities])]
    for member in members:
        if not isinstance(member, Mixture):
            raise TypeError(
                "`densities` must be a list of mixtures or solutions, or a batch of them (a root has "
                f"`expand()`), got {type(member).__name__}"
            )
        member._require_line("pool")
    if not is_list and not members[0].batch_shape:
        raise ValueError("`densities` must be a list or a batch, got one density")
    count = len(members) if is_list else members[0].batch_shape[0]
    if not count:
        raise ValueError("`densities` must not be empty")
    given = as_field(np.ones(count) if weights is None else weights, "weights")
    if given.shape[:1] != (count,):
        raise ValueError(f"`weights` must have {count} entries along its first axis, got shape {given.shape}")
    shapes = [member.batch_shape[not is_list :] for member in members]
    try:
        batch = np.broadcast_shapes(given.shape[1:], *shapes)
    except ValueError:
        raise ValueError(
            f"The members' batch shapes {sorted(set(shapes))} and the further axes {given.shape[1:]} of "
            "`weights` must broadcast together"
        ) from None
    labels, places = (None, None) if groups is None else grouping(groups, count)
    if places is not None and len(set(map(_layout, members))) > 1:
        raise ValueError("With `groups`, the members must be of one kind and size, as those of one table are")
    if not is_traced(given):
        enforce(weight_rules(np.asarray(given)))
        enforce(() if places is None else group_rules(labels, places, np.asarray(given)))
    options = {"cls": _METHODS[method], "batch": batch, "is_list": is_list}
    if all(is_eager(member, given) for member in members) and not is_placed((members, given)):
        dtype = np.result_type(*(result_dtype(member, ()) for member in members))
        with using_numpy():
            pooled, failures = _pooled(to_numpy(members), to_numpy(given), places, **options)
        pooled = to_jax(pooled, dtype, keeps_digits=True)
    else:
        pooled, failures = _compiled_pooled(members, given, places, **options)
    if not is_traced(failures):
        _report(*(np.moveaxis(np.asarray(flags), -1, 0) for flags in failures))
    return pooled


def _report(has_failed: np.ndarray, is_refused: np.ndarray) -> None:
    if is_refused.any():
        raise ValueError(
            f"{is_refused.sum()} of `densities` failed to solve and have a positive weight, the first at "
            f"index {np.argwhere(is_refused)[0].tolist()}; mend them, or leave them out with a weight of zero"
        )
    if has_failed.any():
        message = (
            f"{has_failed.sum()} of {has_failed.size} members failed to solve and were left out, the first "
            f"at index {np.argwhere(has_failed)[0].tolist()}. `left_out` counts them for each pool."
        )
        try:
            warnings.warn(message, stacklevel=3)
        except UserWarning as warning:  # Released programs that run under `-W error` must keep working.
            warnings.showwarning(warning, UserWarning, __file__, 0)


def _layout(member: Mixture) -> Any:
    return jax.tree.structure(member), tuple((x.shape, x.dtype) for x in jax.tree.leaves(member))


@standard_promotion
def _pooled(
    members: list[Mixture],
    weights: Array,
    places: Any,
    cls: type[Pool],
    batch: tuple[int, ...],
    is_list: bool,
) -> tuple[Pool, tuple[Array, Array]]:
    """The pool; which members have failed; and which of those have weight."""

    def spread(leaf: Array, rank: int) -> Array:
        """From (members, *own batch, ...) to (*batch, members, ...)."""
        moved = xp.moveaxis(leaf, 0, rank)
        return xp.broadcast_to(moved, batch + moved.shape[rank:])

    def as_group(run: list[Mixture]) -> Mixture:
        rank = len(run[0].batch_shape) - (not is_list)
        return jax.tree.map(lambda *leaves: spread(xp.stack(leaves) if is_list else leaves[0], rank), *run)

    def without_nan(group: Mixture) -> tuple[Mixture, Array]:
        rank = len(group.batch_shape)
        marks = [xp.isnan(x).any(tuple(range(rank, x.ndim))) for x in jax.tree.leaves(group)]
        has_failed = functools.reduce(xp.logical_or, marks)

        def filled(x: Array) -> Array:
            return xp.where(xp.expand_dims(has_failed, tuple(range(rank, x.ndim))), xp.ones_like(x), x)

        return jax.tree.map(filled, group), has_failed

    runs = [as_group(list(run)) for _, run in itertools.groupby(members, _layout)]
    groups, failures = zip(*map(without_nan, runs), strict=True)
    dtype = xp.result_type(*(group._first_field for group in groups))
    weights, has_failed = spread(weights, weights.ndim - 1).astype(dtype), xp.concatenate(failures, -1)
    failures = has_failed, has_failed & (weights > 0)
    if places is not None:
        weights, has_failed, groups = by_group(places, weights, has_failed, groups)
    is_valid = xp.where(has_failed, weights == 0, weights >= 0).all(-1, keepdims=True)
    weights = xp.where(has_failed, 0, weights)
    weights = weights / weights.sum(-1, keepdims=True) * xp.where(is_valid, 1, xp.nan).astype(dtype)
    return cls(weights, (~has_failed).astype(dtype), groups), failures


_compiled_pooled = jax.jit(_pooled, static_argnames=("cls", "batch", "is_list"))
