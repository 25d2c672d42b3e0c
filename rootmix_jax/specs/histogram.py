"""A histogram as a specification."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.inputs import Rule, as_floats, enforce, namespace
from rootmix_jax.specs.bands import Between, as_bounds
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.masses import region_hints


class Histogram(Spec):
    """Each bin holds its share of `counts`, to within `tolerance`.

    `edges` increase, and the outer ones may be infinite. For a table of counts, as from `numpy.histogramdd`,
    `edges` has one array for each axis.

    `tolerance` is a mass, one for all bins or one each. By default it is the bin's standard error,
    sqrt(p (1 - p) / N), and at least that of a single count. Counts that sum to one or less are masses, with
    no sampling error. The space beyond the outer edges counts as one more bin, which is empty.

    >>> import numpy as np, rootmix_jax as rmx
    >>> incomes = rmx.Histogram([0, 10, 20, 50, np.inf], [120, 310, 450, 120])
    """

    edges: tuple[Float[Array, " _"], ...]
    counts: Float[Array, "*bins"]
    target: Between
    beyond: Float[Array, ""]
    """The most mass that may lie outside all bins."""

    def __init__(self, edges: Any, counts: ArrayLike, tolerance: ArrayLike | None = None):
        self.counts = as_floats(counts, "counts")
        self.edges = tuple(as_floats(axis, "edges") for axis in (edges if self.counts.ndim > 1 else [edges]))
        shapes = [axis.shape for axis in self.edges]
        if not self.counts.size or shapes != [(bins + 1,) for bins in self.counts.shape]:
            raise ValueError(
                f"Histogram: `edges` needs one more entry than `counts` on each axis, got shapes {shapes} "
                f"and {self.counts.shape}"
            )
        enforce(self._input_rules())
        xp = namespace((self.counts, tolerance))
        total = self.counts.sum()
        masses = self.counts / total
        if tolerance is None:
            one_count = xp.where(total > 1 + 1e-3, 1 / total, 0.0)
            error = one_count * xp.sqrt(xp.maximum(self.counts * (1 - masses), 1.0))
            self.beyond = one_count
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
        self.target = Between(*as_bounds(xp.maximum(masses - error, 0.0), masses + error))

    def _input_rules(self) -> Iterator[Rule]:
        is_count = (self.counts >= 0) & (self.counts < np.inf)
        yield Rule(is_count, "Histogram: `counts` must be finite and not negative", self.counts)
        yield Rule(self.counts.sum() > 0, "Histogram: `counts` must not all be zero")
        for axis in self.edges:
            yield Rule(axis[1:] > axis[:-1], "Histogram: `edges` must increase", axis[1:])

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from self._input_rules()

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(self.counts.ndim,) if self.counts.ndim > 1 else (): self.counts.shape}

    def _bins(self) -> tuple[Float[Array, "K *event"], Float[Array, "K *event"]]:
        def corners(part: slice) -> Array:
            grid = jnp.meshgrid(*(axis[part] for axis in self.edges), indexing="ij")
            return jnp.stack(grid, -1).reshape(-1, *next(iter(self.event_shapes())))

        return corners(slice(None, -1)), corners(slice(1, None))

    def hints(self, event_shape: Shape) -> Hints:
        lower, upper = (x.reshape(-1, math.prod(event_shape)) for x in self._bins())
        return region_hints(lower, upper, self.counts.ravel() / self.counts.sum())

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "*bins"]:
        masses = candidate.mixture.probability(*(frame.standardise(x) for x in self._bins()))
        return masses.reshape(self.counts.shape)

    def constraint(self, frame: Frame) -> Constraint:
        def measure(lower: Array, upper: Array, is_empty: Array, candidate: Candidate) -> Array:
            outside = candidate.mixture.probability_outside(lower[0], upper[-1])
            masses = jnp.append(candidate.mixture.probability(lower, upper), outside)
            # Exact masses that sum to one leave no room for the leak that stands in for zero. Shares do.
            leak = jnp.where(is_empty, masses, 0.0).sum()
            return jnp.where(is_empty, leak, masses * (1 + leak))

        least, most = jnp.append(self.target.lower, 0.0), jnp.append(self.target.upper, self.beyond)
        bins = (frame.standardise(x) for x in self._bins())
        return Constraint(Partial(measure, *bins, most == 0), least, most, unit=0.0, relative=True)
