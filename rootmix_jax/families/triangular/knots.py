"""Default knots: on the support's ends and the named points, and between them where the mass is.

Knots move smoothly with the ends and the points, except where one passes from a stretch to the next.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.kernels import loops
from rootmix_jax.specs.hints import LocalMasses
from rootmix_jax.units.scaling import Scaling

_BULK_WIDTH = 2.5
"""Half of the knots that follow the bulk lie within this many scales of the centre."""
_NAMED_SHARE = 0.6
"""The weight of all named points together, beside the bulk's one."""
_MOST_NAMED = 0.75
"""The share of the inner knots that named points may take, so that some remain for the tails."""
_ROUNDING_POINT = 0.47
"""Not a half, on which every symmetric problem would sit."""
_BISECTIONS = 48


def named_points(local_masses: LocalMasses | None) -> tuple[Float[Array, " P"], Bool[Array, " P"]]:
    """Points and the edges of bins, with repeats, and which entries mean something."""
    if local_masses is None:
        return jnp.zeros(0), jnp.zeros(0, bool)
    x, half, stated = local_masses.x[:, 0], math.sqrt(3) * local_masses.width[:, 0], local_masses.stated[:, 0]
    return jnp.concatenate([x - half, x + half]), jnp.concatenate([stated, stated])


def is_within(intervals: Float[Array, "K 2"], x: Float[Array, " P"], margin: Array | float = 0.0) -> Array:
    """Whether each point is inside an interval by more than `margin`."""
    return ((x - margin > intervals[:, :1]) & (x + margin < intervals[:, 1:])).any(0)


def default_knots(intervals: Float[Array, "K 2"], scaling: Scaling, count: int) -> Float[Array, " R"]:
    """`count` knots on finite intervals, in the caller's units."""
    centre, scale = scaling.centre[0], scaling.scale[0]
    anchors, is_named, is_used = _anchors(intervals, scaling, count)
    z = (anchors - centre) / scale
    cumulative, density = _spacing_law(z, is_named)

    is_stretch = is_used[1:]
    is_live = is_stretch & is_within(intervals, anchors[:-1] / 2 + anchors[1:] / 2)
    # An interval with no named point needs a knot inside, or zero edges would leave it no mass.
    least = is_stretch.astype(int) + (is_live & ~is_named[:-1] & ~is_named[1:])
    levels = cumulative(z)
    shares = jnp.cumsum(jnp.where(is_live, jnp.diff(levels), 0.0))
    extra = jnp.floor((count - 1 - least.sum()) * (shares / shares[-1]) + _ROUNDING_POINT).astype(int)
    positions = jnp.pad(jnp.cumsum(least) + extra, (1, 0))

    index = np.arange(count)
    stretch = (positions[1:] < index[:, None]).sum(1)
    first, last = positions[stretch], positions[stretch + 1]
    fraction = (index - first) / jnp.maximum(last - first, 1)
    wanted = levels[stretch] + fraction * (levels[stretch + 1] - levels[stretch])
    between = centre + scale * _invert(cumulative, density, wanted, z[stretch], z[stretch + 1])
    start, stop = anchors[stretch], anchors[stretch + 1]
    return jnp.where(index == first, start, jnp.where(index == last, stop, jnp.clip(between, start, stop)))


def _anchors(intervals: Float[Array, "K 2"], scaling: Scaling, count: int) -> tuple[Array, Array, Array]:
    """The ends and distinct named points in order, then padding; which are named; which are not padding."""
    ends = intervals.ravel()
    points, stated = named_points(scaling.local_masses)
    room = min(math.ceil(_MOST_NAMED * max(count - 3 * len(intervals), 0)), len(points))
    if not room:
        return ends, jnp.zeros(len(ends), bool), jnp.ones(len(ends), bool)
    eps = float(jnp.finfo(points.dtype).eps)
    points = jnp.sort(jnp.where(stated, points, ends[-1]))
    blur = eps**0.6 * scaling.scale[0] + 8 * eps * (abs(points) + abs(points - scaling.centre[0]))
    is_new = is_within(intervals, points, blur) & (jnp.diff(points, prepend=-jnp.inf) > blur)
    # Of too many points, keep every so many.
    rank, total = jnp.cumsum(is_new), jnp.maximum(is_new.sum(), room)
    is_kept = is_new & ((rank * room + total // 2) // total > ((rank - 1) * room + total // 2) // total)
    anchors = jnp.concatenate([ends, jnp.where(is_kept, points, ends[-1])])
    order = jnp.argsort(anchors, stable=True)[: len(ends) + room]
    is_named = jnp.pad(is_kept, (len(ends), 0))[order]
    return anchors[order], is_named, is_named | (order < len(ends))


def _spacing_law(z: Float[Array, " A"], is_named: Bool[Array, " A"]) -> tuple[Callable, Callable]:
    """How knots accumulate, and their density: Cauchy laws about the centre and about each named point.

    The law of a point is as narrow as its neighbours are near, so cells grow gradually away from detail.
    """
    gaps = jnp.diff(z)
    crowding = jnp.pad(1 / jnp.where(gaps > 0, gaps, 1.0), 1)
    widths = jnp.append(1.5 / (1 + crowding[:-1] + crowding[1:]), _BULK_WIDTH)
    weights = jnp.append(_NAMED_SHARE * is_named / jnp.maximum(is_named.sum(), 2), 1.0)
    places = jnp.append(z, 0.0)

    def cumulative(x: Array) -> Array:
        return (weights * jnp.arctan((x[:, None] - places) / widths)).sum(1)

    def density(x: Array) -> Array:
        return (weights * widths / (widths**2 + (x[:, None] - places) ** 2)).sum(1)

    return cumulative, density


def _invert(cumulative: Callable, density: Callable, wanted: Array, low: Array, high: Array) -> Array:
    """Bisection finds the points, and two Newton steps give them their first and second derivatives."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, step = state
        return jnp.where(cumulative(x + step) <= wanted, x + step, x), step / 2

    x = loops.fori_loop(0, _BISECTIONS, halve, jax.lax.stop_gradient((low, (high - low) / 2)))[0]
    x = jax.lax.stop_gradient(x)
    slope = jax.lax.stop_gradient(density(x))
    for _ in range(2):
        miss = cumulative(x) - wanted
        x -= (miss - jax.lax.stop_gradient(miss)) / slope
    return x
