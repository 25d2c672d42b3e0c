"""A histogram as a specification."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.inputs import Rule, as_floats, enforce, namespace
from rootmix_jax.specs.bands import Between
from rootmix_jax.specs.base import Frame, MassSpec, Shape, padded_size
from rootmix_jax.specs.hints import CdfPoints, Confinement, Hints
from rootmix_jax.specs.masses import region_hints
from rootmix_jax.statement.bins import Bins

_SUMS_TO_ONE, _ROUNDED = 1e-3, 0.05
"""On |Σ shares − 1|. Within the first they are normalised; within the second they may have been rounded."""

_AMBIGUITIES = (
    "Histogram: `counts` look like the heights of a density. If they are, pass `density=True`; if they are "
    "weighted counts, give a `tolerance`",
    "Histogram: the shares in `counts` sum to nearly one, but not to one. If they were rounded, divide them "
    "by their sum or give a `tolerance`; if the rest lies outside, add a bin for it",
    "Histogram: the masses in `counts` must sum to one if the bins cover everything, and the heights of a "
    "density must enclose an area of at most one",
)


class Histogram(MassSpec):
    """Each bin holds its share of `counts`, to within `tolerance`.

    Args:
        edges: increasing, and the outer ones may be infinite. For a table of counts, as from
            `numpy.histogramdd`, one array for each axis.
        counts: numbers of observations, which may be weighted. The space beyond the outer edges is then one
            more bin, which is empty. Numbers that sum to one or less are masses, with no sampling error, and
            any rest lies beyond the outer edges. Percentages read as 100 observations, so divide them by 100.
        tolerance: a mass, one for all bins or one each. By default it is zero for masses, and for counts the
            standard error sqrt(p (1 - p) / N), and at least that of a single count.
        density: whether `counts` are heights, as from `numpy.histogram(x, density=True)`.

    >>> import numpy as np, rootmix_jax as rmx
    >>> incomes = rmx.Histogram([0, 10, 20, 50, np.inf], [120, 310, 450, 120])
    >>> heights = rmx.Histogram([0, 1, 3], [0.5, 0.25], density=True)
    """

    edges: tuple[Float[Array, " _"], ...]
    counts: Float[Array, "*bins"]
    target: Between
    beyond: Float[Array, ""]
    """The most mass that may lie outside all bins."""
    ambiguities: Float[Array, "3"] | None = None
    """Not zero for each way in which `counts` could not be read. Traced ones show only in the solve."""

    def __init__(
        self, edges: Any, counts: ArrayLike, tolerance: ArrayLike | None = None, density: bool = False
    ):
        self.counts = as_floats(counts, "counts")
        self.edges = tuple(as_floats(axis, "edges") for axis in (edges if self.counts.ndim > 1 else [edges]))
        shapes = [axis.shape for axis in self.edges]
        if not self.counts.size or shapes != [(bins + 1,) for bins in self.counts.shape]:
            raise ValueError(
                f"Histogram: `edges` needs one more entry than `counts` on each axis, got shapes {shapes} "
                f"and {self.counts.shape}"
            )
        enforce(self._input_rules())
        xp = namespace((self.counts, self.edges, tolerance))
        masses, observations, self.ambiguities = self._read(bool(density), tolerance is None)
        rest = xp.where(masses.sum() < 1 - _SUMS_TO_ONE, 1 - masses.sum(), 0.0)
        if tolerance is None:
            error = xp.sqrt(xp.maximum(self.counts * (1 - masses), 1.0)) / observations
            self.beyond = 1 / observations
        else:
            error = as_floats(tolerance, "tolerance")
            if error.shape not in ((), masses.shape):
                raise ValueError(
                    f"Histogram: `tolerance` must be one number or one a bin, got shape {error.shape}"
                )
            enforce(
                [Rule((error >= 0) & (error < 1), "Histogram: `tolerance` must be a mass from 0 to 1", error)]
            )
            self.beyond = xp.asarray(error.min())
        # The bins already say how much the rest is, so its own limit is set too high to be active.
        self.beyond = xp.where(rest > 0, 2 * rest + (error + 0 * masses).sum(), self.beyond)
        self.target = Between(xp.maximum(masses - error, 0.0), masses + error)

    def _read(self, is_density: bool, has_no_tolerance: bool) -> tuple[Array, Array, Array]:
        """The masses, the number of observations (infinite for exact masses), and the `ambiguities`."""
        xp, counts = namespace((self.counts, self.edges)), self.counts
        widths = [xp.diff(xp.where(xp.isfinite(axis), axis, 0.0)) for axis in self.edges]
        is_closed = xp.stack([xp.isfinite(axis[np.array([0, -1])]) for axis in self.edges])
        volumes = functools.reduce(lambda table, axis: table[..., None] * axis, widths)
        area, is_whole = (counts * volumes).sum(), (counts == xp.round(counts)).all()
        is_even = xp.ptp(volumes) <= _SUMS_TO_ONE * volumes.max()
        if is_density:
            enforce([Rule(is_closed, "Histogram: `edges` must be finite with `density=True`")])
            may_be_heights = is_heights = xp.asarray(True)
        else:
            may_be_heights = is_closed.all() & ~is_whole & (abs(counts.sum() - 1) > _SUMS_TO_ONE)
            may_be_heights &= abs(area - 1) < (_ROUNDED / 2 if has_no_tolerance else _SUMS_TO_ONE)
            # On even bins, heights and counts give the same shares.
            is_heights = may_be_heights & is_even & (abs(area - 1) <= _SUMS_TO_ONE)
        amounts = xp.where(is_heights, counts * volumes, counts)
        total = amounts.sum()
        is_partial, is_count = total < 1 - _ROUNDED, total > 1 + _ROUNDED
        ambiguities = [
            may_be_heights & ~is_heights,
            has_no_tolerance & ~is_partial & ~is_count & (abs(total - 1) > _SUMS_TO_ONE),
            (is_partial & ~is_closed.any()) | (is_count & is_heights) | (is_density & ~is_closed.all()),
        ]
        observations = xp.where(is_count, total, np.inf)
        return amounts / xp.where(is_partial, 1.0, total), observations, 1.0 * xp.stack(ambiguities)

    def _input_rules(self, is_padding: Any = False) -> Iterator[Rule]:
        is_count = (self.counts >= 0) & (self.counts < np.inf)
        yield Rule(is_count, "Histogram: `counts` must be finite and not negative", self.counts)
        yield Rule(self.counts.sum() > 0, "Histogram: `counts` must not all be zero")
        for axis in self.edges:
            yield Rule((axis[1:] > axis[:-1]) | is_padding, "Histogram: `edges` must increase", axis[1:])

    def rules(self) -> Iterator[Rule]:
        yield from self._input_rules(len(self.edges) == 1 and self.target.upper == np.inf)
        yield from super().rules()
        if self.ambiguities is not None:
            yield from map(Rule, self.ambiguities == 0, _AMBIGUITIES)

    def notes(self) -> Iterator[str]:
        counts, upper = np.asarray(self.counts), np.asarray(self.target.upper)
        total, is_whole = counts.sum(), (counts == counts.round()).all()
        if counts.ndim == 1 and (gaps := np.count_nonzero(np.diff(np.flatnonzero(upper)) > 1)) > 1:
            yield (
                f"exact masses leave {gaps} empty stretches between full bins. Those ask for sharp corners, "
                "so the Fisher information may be some per cent above the least. If the masses are shares of "
                "a sample, pass its counts, or give a `tolerance`."
            )
        if upper.sum() < 1 - _SUMS_TO_ONE:
            yield f"the masses sum to {upper.sum():.4g}, so the rest was put beyond the outer edges."
        elif not is_whole and abs(total - 100) <= 100 * _ROUNDED / 2 and np.isclose(self.beyond, 1 / total):
            yield f"`counts` were read as {total:.4g} observations. If they are percentages, divide by 100."
        elif not is_whole and 1 + _ROUNDED < total < counts.size and np.isclose(self.beyond, 1 / total):
            yield (
                f"`counts` were read as {total:.4g} observations, which say little. Divide them by their sum "
                "if they are shares, or pass `density=True` if they are heights."
            )

    def count(self, event_shape: Shape) -> int:
        return self.counts.size + 1

    def padded(self) -> "Histogram":
        """With bins of no width, which have no upper limit."""
        if self.counts.ndim > 1 or not (extra := (0, padded_size(len(self.counts)) - len(self.counts)))[1]:
            return self
        lower = np.pad(self.target.lower, extra)
        upper = np.pad(self.target.upper, extra, constant_values=np.inf)
        fields = np.pad(self.edges[-1], extra, "edge"), np.pad(self.counts, extra), lower, upper
        return eqx.tree_at(lambda h: (h.edges[0], h.counts, h.target.lower, h.target.upper), self, fields)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(self.counts.ndim,) if self.counts.ndim > 1 else (): self.counts.shape}

    def _bins(self) -> tuple[Float[Array, "K *event"], Float[Array, "K *event"]]:
        def corners(part: slice) -> Array:
            grid = jnp.meshgrid(*(axis[part] for axis in self.edges), indexing="ij")
            return jnp.stack(grid, -1).reshape(-1, *next(iter(self.event_shapes())))

        return corners(slice(None, -1)), corners(slice(1, None))

    def hints(self, event_shape: Shape) -> Hints:
        xp = namespace(self)
        most = xp.where(self.target.upper < xp.inf, self.target.upper, 0.0)
        masses = self.target.lower / 2 + most / 2
        if event_shape:
            return region_hints(*self._bins(), masses.ravel() / masses.sum())
        (edges,), is_closed = self.edges, xp.isfinite(self.edges[0])
        outside = is_closed[np.array([0, -1])] * self.beyond / 4  # the middle of its band, half to each side
        below = xp.cumsum(xp.append(outside[0], masses)) / (masses.sum() + outside.sum())
        columns = xp.where(is_closed, edges, 0.0), below, is_closed
        # An open bin with no count is treated as the space beyond a closed edge.
        has_mass = (self.counts > 0) | ((most > 0) & is_closed[:-1] & is_closed[1:])
        ends = xp.stack(
            [xp.where(has_mass, edges[:-1], xp.inf).min(), xp.where(has_mass, edges[1:], -xp.inf).max()]
        )
        ends = xp.where(most.sum() < 1 - _SUMS_TO_ONE, np.array([-np.inf, np.inf]), ends)
        points = CdfPoints(*(column[:, None] for column in columns))
        return Hints(cdf_points=(points,), confinements=(Confinement(ends, self.beyond),))

    def condition(self, frame: Frame) -> Bins:
        xp = namespace(self)
        corners = self.edges[0] if len(self.edges) == 1 else jnp.concatenate(self._bins())
        return Bins(corners, xp.append(self.target.lower, 0.0), xp.append(self.target.upper, self.beyond))
