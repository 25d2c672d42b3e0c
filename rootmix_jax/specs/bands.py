"""Targets that are ranges rather than single values."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_floats, enforce, namespace


class Band(eqx.Module):
    """A range of acceptable values."""


class Between(Band):
    """Any value from `lower` to `upper`. Both may be arrays, and either may be infinite.

    >>> import rootmix_jax as rmx
    >>> spec = rmx.Mean(rmx.Between(-0.2, 0.2))
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, lower: ArrayLike, upper: ArrayLike):
        self.lower, self.upper = as_bounds(lower, upper)
        enforce(_own_rules(self))


class AtLeast(Band):
    """Any value from `lower` up."""

    lower: Float[Array, "..."]

    def __init__(self, lower: ArrayLike):
        self.lower = as_floats(lower, "lower")
        enforce(_own_rules(self))


class AtMost(Band):
    """Any value up to `upper`."""

    upper: Float[Array, "..."]

    def __init__(self, upper: ArrayLike):
        self.upper = as_floats(upper, "upper")
        enforce(_own_rules(self))


Target = Float[Array, "..."] | Band
TargetLike = ArrayLike | Band | Any


def as_bounds(lower: Any, upper: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two arrays of one shape."""
    bounds = as_floats(lower, "lower"), as_floats(upper, "upper")
    try:
        shape = np.broadcast_shapes(bounds[0].shape, bounds[1].shape)
    except ValueError:
        raise ValueError(
            f"`lower` and `upper` have shapes {bounds[0].shape} and {bounds[1].shape}, which do not match"
        ) from None
    return broadcast(bounds, shape)


def as_target(target: TargetLike) -> Target:
    """A band as it is, anything else as an array."""
    return target if isinstance(target, Band) else as_floats(target, "target")


def shape_of(target: Target) -> tuple[int, ...]:
    """The shape of a target's numbers."""
    return jax.tree.leaves(target)[0].shape


def broadcast(tree: Any, shape: tuple[int, ...]) -> Any:
    """Every array of a target, or of any pytree, broadcast to `shape`."""
    return jax.tree.map(lambda x: x if x.shape == shape else namespace(x).broadcast_to(x, shape), tree)


def limits(target: Target) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The least and the greatest acceptable value, infinite where a side is open."""
    if not isinstance(target, Band):
        return target, target
    unbounded = np.full(shape_of(target), np.inf)
    return getattr(target, "lower", -unbounded), getattr(target, "upper", unbounded)  # pyright: ignore[reportReturnType]


def flat_limits(target: Target) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """The same as vectors."""
    lower, upper = limits(target)
    return xp.ravel(xp.asarray(lower, float)), xp.ravel(xp.asarray(upper, float))


def typical(target: Target) -> Float[Array, "..."]:
    """A finite value that stands for the target: its middle, or its only finite edge."""
    if not isinstance(target, Band):
        return target
    xp = namespace(target)
    finite = [(xp.isfinite(edge), edge) for edge in limits(target)]
    total = sum(xp.where(is_finite, edge, 0.0) for is_finite, edge in finite)
    return xp.where(finite[0][0] & finite[1][0], total / 2, total)


def target_rules(target: Target) -> Iterator[Rule]:
    """What every target must satisfy."""
    if not isinstance(target, Band):
        yield Rule(namespace(target).isfinite(target), "`target` must be finite", target)
        return
    lower, upper = limits(target)
    name = type(target).__name__
    yield Rule(lower < np.inf, f"{name}: `lower` must not be NaN or +inf", lower)
    yield Rule(upper > -np.inf, f"{name}: `upper` must not be NaN or -inf", upper)
    yield Rule(lower <= upper, f"{name}: `lower` must not exceed `upper`", lower)


def _own_rules(band: Band) -> Iterator[Rule]:
    """A table of bands may have missing cells. Whatever takes the band refuses those, or skips them."""
    lower, upper = limits(band)
    is_missing = ((lower != lower) | (upper != upper)) & (lower.ndim > 0)
    for rule in target_rules(band):
        yield rule._replace(holds=rule.holds | is_missing)
