"""The pairs of root components that an expansion limited by overlap keeps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.inputs import as_count, as_floats, is_traced, namespace
from rootmix_jax.kernels import neighbours as search
from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.promotion import standard_promotion


class PairList(eqx.Module):
    """Pairs of components, from `GaussianRootMixture.pairs`. It serves any root with as many components.

    Attributes:
        first, second: the indices of each pair. The R squares (i, i) come first.
        counts: how many ordered pairs each entry stands for, 1 or 2.
        dropped_mass: the share of ∫ r² in the pairs left out, for the root that the list was made from.
        components: R.
    """

    first: Int[Array, " L"]
    second: Int[Array, " L"]
    counts: Int[Array, " L"]
    dropped_mass: Float[Array, ""]
    components: int = eqx.field(static=True)
    _root: Any
    """The root that the list was made from, near which a solve keeps its components."""


@standard_promotion
def select_pairs(source: Any, threshold: Any, budget: Any, neighbours: Any) -> PairList:
    """The list of a Gaussian root mixture, by the one rule that is given."""
    if sum(rule is not None for rule in (threshold, budget, neighbours)) != 1:
        raise ValueError("give exactly one of `threshold`, `budget` and `neighbours`")
    with jax.ensure_compile_time_eval():  # a concrete root stays concrete inside a caller's trace
        root = source._components
    size = root.size
    if threshold is not None:
        first, second, dropped = search.above_threshold(root, _as_threshold(threshold, root))
        counts, dropped = np.full(len(first), 2, np.int32), np.asarray(dropped, root.weights.dtype)
    elif budget is not None:
        count = min(as_count(budget, "budget", least=size) - size, size * (size - 1) // 2)
        first, second, counts, dropped = search.heaviest(root, count)
    else:
        found = search.nearest(root, min(as_count(neighbours, "neighbours", least=0), size - 1))
        first, second, counts, dropped = found if is_traced(found) else _without_repeats(found)
    squares = np.arange(size, dtype=np.int32)
    lists = (squares, first), (squares, second), (np.ones_like(squares), counts)
    first, second, counts = (jnp.asarray(namespace(parts).concatenate(parts)) for parts in lists)
    return PairList(first, second, counts, jnp.asarray(dropped), size, source)


def _as_threshold(threshold: Any, root: Components) -> float:
    if is_traced((threshold, root)):
        raise TypeError(
            "`threshold` gives a list whose length depends on values, so it cannot be traced; "
            "make the list beforehand, or use `budget` or `neighbours`"
        )
    value = as_floats(threshold, "threshold")
    if value.ndim or not 0 < value <= 1:
        raise ValueError(f"`threshold` must be one number in (0, 1], got {threshold!r:.80}")
    return float(value)


def _without_repeats(found: search.CrossPairs) -> tuple[np.ndarray, np.ndarray, np.ndarray, Array]:
    """Mutual neighbours listed once, which only concrete values allow."""
    first, second, counts = map(np.asarray, found[:3])
    is_kept = (counts == 2) | (first < second)
    return first[is_kept], second[is_kept], np.full(is_kept.sum(), 2, np.int32), found.dropped_mass
