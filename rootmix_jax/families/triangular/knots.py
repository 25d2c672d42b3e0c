"""Default knots: on the support's ends and the named points, and between them at even steps of a grading.

Knots move smoothly with the ends and the points, except where one passes from a stretch to the next.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.families.grading import Grading, details_of
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.statement.mesh import ROUNDING_POINT
from rootmix_jax.units.scaling import Scaling

_MOST_NAMED = 0.75
"""The share of the inner knots that named points may take, so that some remain for the tails."""


def _room(intervals: int, count: int) -> int:
    return math.ceil(_MOST_NAMED * max(count - 3 * intervals, 0))


def holds_cuts(intervals: int, scaling: Scaling, count: int) -> bool:
    """Whether every cut within the support gets a knot."""
    return sum(cuts.size for cuts in scaling.hints.cuts) <= _room(intervals, count)


def is_within(intervals: Float[Any, "K 2"], x: Float[Any, " P"], margin: Array | float = 0.0) -> Any:
    """Whether each point is in an interval, by more than `margin`. For NumPy and JAX arrays alike."""
    return ((x - margin > intervals[:, :1]) & (x + margin < intervals[:, 1:])).any(0)


def _named_points(scaling: Scaling, room: int) -> Float[Array, " P"]:
    """The cuts, and then the ends of the local masses. Of too many, every so many."""
    ends = [
        jnp.where(local.stated, local.x + local.half_length * np.array([-1, 1], local.x.dtype), jnp.inf)
        for local in scaling.hints.local_masses
    ]
    kept = [jnp.zeros(0)]
    for group in (scaling.hints.cuts, ends):
        points = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, group)])
        if len(points) > room:
            points = jnp.sort(points)[((np.arange(room) + 0.5) * len(points) / max(room, 1)).astype(int)]
        kept.append(points)
        room -= len(points)
    return jnp.concatenate(kept)


def default_knots(intervals: Float[Array, "K 2"], scaling: Scaling, count: int) -> Float[Array, " R"]:
    """`count` knots on finite intervals, in the caller's units."""
    centre, scale = scaling.centre[0], scaling.scale[0]
    points, ends = _named_points(scaling, _room(len(intervals), count)), intervals.ravel()

    def rounding(x: Array) -> Array:
        return 2 * jnp.finfo(x.dtype).eps * (abs(x) + 2 * abs(x - centre))

    anchors = jnp.sort(
        jnp.append(ends, jnp.where(is_within(intervals, points, rounding(points)), points, ends[-1]))
    )
    is_stretch = jnp.diff(anchors) > rounding(anchors[1:])
    is_live = is_stretch & is_within(intervals, anchors[:-1] / 2 + anchors[1:] / 2)
    # An interval with no named point needs a knot inside, or zero edges would leave it no mass.
    is_whole = ((anchors[:-1] == intervals[:, :1]) & (anchors[1:] == intervals[:, 1:])).any(0)
    # Past the places that are named the root dies away, so there the cells grow faster than the grading's.
    core = 1 + scaling.extent[0] / scale / 2
    places, lengths = details_of(scaling)
    grading = Grading.of(
        jnp.arcsinh(places / core),
        jnp.where(lengths < jnp.inf, positive_or(lengths, 0.0) * jax.lax.rsqrt(core**2 + places**2), jnp.inf),
    )
    levels = grading.level(jnp.arcsinh((anchors - centre) / scale / core))
    spans = jnp.where(is_live, jnp.diff(levels), 0.0)
    least, shares = jnp.cumsum(jnp.stack([1.0 * is_stretch + is_whole, spans]), 1)
    extra = jnp.floor((count - 1 - least[-1]) * (shares / shares[-1]) + ROUNDING_POINT)
    positions = jnp.pad(least + extra, (1, 0))

    index = np.arange(count, dtype=positions.dtype)
    stretch = hats.search(positions[1:], index, "left")
    own = jnp.stack([positions, levels, anchors])
    (first, low, start), (last, high, stop) = own[:, stretch], own[:, stretch + 1]
    between = centre + scale * core * jnp.sinh(
        grading.place(low + (index - first) / jnp.maximum(last - first, 1) * (high - low))[0]
    )
    return jnp.where(index == first, start, jnp.where(index == last, stop, jnp.clip(between, start, stop)))
