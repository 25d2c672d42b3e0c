"""Robust statistics of weighted samples, from which units, starts and default bounds follow.

They are taken once, in NumPy for concrete data and in JAX for traced data, so that a solve never sorts.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.inputs import namespace

REMOTE = 20.0
"""A sample this many scales from the centre is an outlier."""

_PLACES = 12
"""Samples that stand for the bulk in starts: more than most roots have components."""
_WINSOR = 4.0
"""Deviations are winsorised at this many robust standard deviations. That spares a Gaussian."""
_LEAST_STEPS = 0.85
"""Root components at least this many lattice steps wide cannot single out one value."""
_LATTICE_SHARE = 0.7
"""The share of the data that must lie on a lattice for it to count as rounded."""
_SAMPLES_A_PARAMETER = 10
"""With fewer for one component, a thin piece of a cloud is more likely chance than shape."""
SOLE_SHARE = 1 - 1e-12
"""A sample with this share of the weight has all of it, up to the rounding of the sum."""
_NORMAL_SPACING = 2.9
"""Number of samples times their median spacing, for a standard normal."""


class Summary(NamedTuple):
    """All in the caller's units. Scalar samples count as D = 1."""

    centre: Float[Array, " D"]
    scale: Float[Array, " D"]
    """A standard deviation that outliers cannot inflate; zero on an axis without spread."""
    local_scale: Float[Array, " D"]
    """The same for a typical cluster, judged by how densely the samples lie."""
    smoothing_scale: Float[Array, " D"]
    """The local scale, or if it is less, the standard deviation given the other axes."""
    resolution: Float[Array, " D"]
    correlation: Float[Array, "D D"]
    effective_size: Float[Array, ""]
    """The effective sample size."""
    is_rounded: Float[Array, ""]
    """One if ties come from a lattice, and so are independent draws, not copies."""
    places: Float[Array, "K D"]
    """Samples spread through the bulk, and then the outermost ones."""
    masses: Float[Array, " K"]
    flattest: Float[Array, " D"]
    """The direction of least spread."""
    has_spread: Float[Array, ""]
    """One if there is more than rounding error in that direction."""


def summarise(
    points: Float[Array, "N D"], widths: Float[Array, "N D"], weights: Float[Array, " N"], precision: float
) -> Summary:
    """`widths` are those of intervals about the points, and `precision` is their relative rounding error."""
    xp, dimension = namespace((points, widths, weights)), points.shape[1]
    points, shares = xp.asarray(points), xp.asarray(weights / weights.sum())
    points = xp.where(weights[:, None] > 0, points, points[xp.argmax(weights)])
    columns, shares_of = _sorted(points, shares)
    centre = _quantile(columns, shares_of, 0.5)
    offsets = points - centre
    deviates = abs(offsets) > precision * abs(centre)
    # The upper quartile of |z| is 1.15 for a standard normal z.
    typical = _quantile(*_sorted(abs(offsets), shares[:, None] * deviates), 0.75) / 1.15
    rounding_std = (shares[:, None] * widths).sum(0) / np.sqrt(12)
    unit = _positive_or(xp.maximum(typical, rounding_std), 1.0)
    clipped = xp.minimum(abs(offsets) / unit, _WINSOR) * deviates
    scale = unit * _sqrt((shares[:, None] * clipped**2).sum(0) + (rounding_std / unit) ** 2)

    unit = _positive_or(scale, 1.0)
    z = offsets * (scale > 0) / unit
    correlation, flattest, has_spread = _robust_correlation(
        z, rounding_std / unit, shares, precision * abs(centre) / unit
    )

    # Whole weights are repeats, and others give Kish's effective sample size.
    draws = xp.where((weights == xp.round(weights)).all(), weights.sum(), 1 / (shares**2).sum())
    distinct, spacing, is_lattice = _gaps(columns, shares_of, precision)
    counts = xp.where(is_lattice, draws, xp.minimum(draws, distinct))
    count = xp.where(is_lattice.all(), draws, xp.minimum(draws, _distinct_rows(z, distinct)))
    local_scale = xp.clip(distinct * spacing / _NORMAL_SPACING, xp.minimum(rounding_std, scale), scale)
    smoothing_scale = xp.minimum(local_scale, scale * xp.diagonal(xp.linalg.inv(correlation)) ** -0.5)
    # No component may be so narrow that it covers fewer than about √N / 2 samples.
    resolution = spacing * xp.maximum(distinct / xp.sqrt(counts) / 2, _LEAST_STEPS)
    # Intervals cannot cause a spike, so there it is at most 1.5 standard errors of the mean (empirical).
    resolution = xp.where(
        rounding_std > 0, xp.minimum(resolution, 1.5 * local_scale / xp.sqrt(counts)), resolution
    )
    if dimension > 1:
        # Here a spike on one sample costs almost no Fisher information.
        resolution = xp.maximum(resolution, local_scale * count ** (-1 / (dimension + 2)) / 2)
        # Across a thin cloud the samples lie closer together than any one axis shows.
        aspect = smoothing_scale / _positive_or(local_scale, 1.0)
        # If it is curved, its pieces are thinner than the whole, which only enough samples can show.
        enough = _SAMPLES_A_PARAMETER * (dimension + 1) * (dimension + 2) / 2
        across = resolution * aspect * xp.clip(enough / count, aspect, 1.0)
        resolution = xp.clip(is_lattice * _LEAST_STEPS * spacing, across, resolution)
    resolution = _positive_or(resolution, local_scale / 4)

    has_spread &= (scale > 0).all() & ((shares.max() < SOLE_SHARE) | (rounding_std > 0).all())
    places, masses = _places(points, z, shares)
    flags = [xp.where(flag, 1.0, 0.0) for flag in (is_lattice.all(), has_spread)]
    return Summary(
        centre,
        scale,
        local_scale,
        smoothing_scale,
        resolution,
        correlation,
        count,
        flags[0],
        places,
        masses,
        flattest / unit,
        flags[1],
    )


def _positive_or(x: Array, fallback: Any) -> Array:
    return namespace((x, fallback)).where(x > 0, x, fallback)


def _sqrt(x: Array) -> Array:
    return _positive_or(x, 1.0) ** 0.5 * (x > 0)


def _sorted(values: Float[Array, "N D"], weights: Float[Array, "N ..."]) -> tuple[Array, Array]:
    """Each column in order, with its weights."""
    xp = namespace((values, weights))
    order = xp.argsort(values, axis=0)
    weights = xp.broadcast_to(weights.reshape(len(values), -1), values.shape)
    return xp.take_along_axis(values, order, 0), xp.take_along_axis(weights, order, 0)


def _quantile(columns: Float[Array, "N D"], weights: Float[Array, "N D"], p: float) -> Float[Array, " D"]:
    xp = namespace((columns, weights))
    below = xp.cumsum(weights, 0)
    # Equal weights reach p exactly, where rounding would decide between two samples.
    index = (below < (p - 1e-5) * below[-1]).sum(0)
    return xp.take_along_axis(columns, index[None], 0)[0]


def _gaps(columns: Float[Array, "N D"], shares: Float[Array, "N D"], precision: float) -> tuple[Array, ...]:
    """For each axis: how many distinct values, their typical spacing, and whether they form a lattice."""
    xp = namespace((columns, shares))
    noise = precision * abs(columns)
    is_new = xp.concatenate([xp.ones_like(columns[:1], bool), xp.diff(columns, axis=0) > noise[1:]])
    rank = xp.cumsum(is_new, 0) - 1
    values = xp.sort(xp.where(is_new, columns, columns[-1]), axis=0)

    def neighbour(step: int) -> tuple[Array, Array]:
        index = xp.clip(rank + step, 0, rank[-1])
        return abs(xp.take_along_axis(values, index, 0) - columns), abs(index - rank)

    (before, steps_back), (after, steps_on) = neighbour(-2), neighbour(2)
    spacing = _quantile(*_sorted((before + after) / xp.maximum(steps_back + steps_on, 1), shares), 0.5)
    (before, steps_back), (after, steps_on) = neighbour(-1), neighbour(1)
    is_inner = (steps_back > 0) & (steps_on > 0)
    # A lattice may be warped, as by a logarithm, or be mostly empty. Looser limits than these empirical ones
    # would take more continuous samples for a lattice.
    is_even = is_inner & (abs(before - after) < (before + after) / 8)
    steps = after / xp.where(steps_on > 0, after, np.inf).min(0)
    is_multiple = is_inner & (abs(steps - xp.round(steps)) < 0.02) & (steps < 100)
    on_lattice = xp.maximum((shares * is_even).sum(0), (shares * is_multiple).sum(0))
    return rank[-1] + 1.0, spacing, on_lattice >= _LATTICE_SHARE * (shares * is_inner).sum(0)


def _distinct_rows(z: Float[Array, "N D"], on_axes: Float[Array, " D"]) -> Float[Array, ""]:
    """Rows may differ though each column has ties. Along a direction of irrational slopes only copies tie."""
    if z.shape[1] == 1:
        return on_axes[0]
    xp = namespace(z)
    along = xp.sort((z * np.cos(np.arange(z.shape[1]))).sum(1))
    return xp.maximum(1.0 + (xp.diff(along) > 1e-9).sum(), on_axes.max())  # closer ones differ by rounding


def _robust_correlation(
    z: Float[Array, "N D"], rounding_std: Array, shares: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """A robust correlation matrix, its flattest direction, and whether that has more spread than `noise`."""
    xp, identity = namespace((z, rounding_std, shares)), np.eye(z.shape[1])
    # Weighting far samples down keeps the rank of the covariance, which clipping them would not.
    shares = shares / xp.maximum(abs(z).max(1) / _WINSOR, 1.0) ** 2
    shares = shares / shares.sum()
    z = z - shares @ z
    covariance = (z.T * shares) @ z + identity * rounding_std**2
    stds = _positive_or(_sqrt(xp.diagonal(covariance)), 1.0)
    correlation = covariance / stds / stds[:, None]
    values, vectors = xp.linalg.eigh(_constant(correlation))
    flattest = vectors[:, 0] / stds
    least = 10 * len(identity) * xp.finfo(values.dtype).eps + ((flattest * noise) ** 2).sum()
    # A singular matrix is used only if the caller's resolution stands in for the missing spread.
    has_spread = values[0] > least
    return (
        xp.where(has_spread, correlation, (correlation * (1 - identity)) / 2 + identity),
        flattest,
        has_spread,
    )


def _constant(x: Array) -> Array:
    """Eigenvectors have no derivative where eigenvalues repeat."""
    return x if namespace(x) is np else jax.lax.stop_gradient(x)


def _places(points: Float[Array, "N D"], z: Float[Array, "N D"], shares: Array) -> tuple[Array, Array]:
    xp = namespace((points, z, shares))
    order = xp.argsort(z[:, 0], stable=True)
    below = xp.cumsum(shares[order])
    # Just below the midpoints, which equal weights could reach exactly.
    inner = order[xp.searchsorted(below, (np.arange(_PLACES) + 0.4999) / _PLACES * below[-1])]
    outer = xp.concatenate([z.argmin(0), z.argmax(0)])
    # An outlier dominates the likelihood until a component sits on it, so it gets a large mass in starts.
    distances = abs(z[outer]).max(1)
    outer_masses = xp.where(distances > REMOTE, 1.0, 1e-3 * (distances > 2)) / z.shape[1]
    return points[xp.concatenate([inner, outer])], xp.concatenate(
        [np.full(_PLACES, 1 / _PLACES), outer_masses]
    )
