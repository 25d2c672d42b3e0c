"""From a label for each member to a batch of pools of one size."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, is_traced

Places = Int[Any, "G K"]
"""The index of each group's members, and then −1."""


def grouping(groups: Any, count: int) -> tuple[list[Any], Places]:
    """The labels in sorted order, and where their members are."""
    if is_traced(groups):
        raise TypeError("`groups` sets the shape of the result, so it cannot be traced")
    is_masked = np.ma.is_masked(groups)
    table = np.array(groups if isinstance(groups, list | tuple) else np.asarray(groups), object)
    if table.shape[:1] != (count,) or table.ndim > 2:
        raise ValueError(f"`groups` must have a label for each of {count} members, got shape {table.shape}")
    if is_masked or any(entry is None or (entry == entry) is not True for entry in map(_plain, table.flat)):
        raise ValueError("`groups` must have no missing label")
    keys = list(map(_plain, table)) if table.ndim == 1 else [tuple(map(_plain, row)) for row in table]
    members: dict[Any, list[int]] = {}
    try:
        for index, key in enumerate(keys):
            members.setdefault(key, []).append(index)
        labels = sorted(members)
    except TypeError:
        raise TypeError(
            "`groups` must hold labels of one kind that can be sorted, such as numbers or texts"
        ) from None
    places = np.full((len(labels), max(map(len, members.values()))), -1, np.int32)
    for row, label in zip(places, labels, strict=True):
        row[: len(members[label])] = members[label]
    return labels, places


def _plain(entry: Any) -> Any:
    return entry.item() if isinstance(entry, np.generic | jax.Array) else entry


def group_rules(labels: Any, places: Places, weights: np.ndarray) -> Iterator[Rule]:
    """For concrete weights, with the members along the first axis."""
    totals = np.einsum("gk,gk...->g...", places >= 0, weights[places]).reshape(len(places), -1)
    for index in np.flatnonzero((totals <= 0).any(1))[:1]:
        yield Rule(False, f"`weights` must not all be zero in any group, as they are in {labels[index]!r}")


def by_group(places: Places, weights: Array, has_failed: Array, members: Any) -> tuple[Array, Array, Any]:
    """From shapes (*batch, members, ...) to (G, *batch, K, ...).

    A smaller group is filled up with a member that did not fail, without weight.
    """
    rank, is_member = weights.ndim - 1, places >= 0
    is_usable = is_member & ~has_failed.reshape(-1, has_failed.shape[-1]).any(0)[places]
    index = xp.where(is_member, places, xp.take_along_axis(places, is_usable.argmax(1)[:, None], 1))

    def taken(x: Array) -> Array:
        return xp.moveaxis(xp.take(x, index, rank), rank, 0)

    is_member = is_member.reshape(len(places), *[1] * rank, -1)
    return xp.where(is_member, taken(weights), 0), taken(has_failed), jax.tree.map(taken, members)
