"""A density from the counts in bins."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_floats, assemble, default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.bands import Between
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses.mean_between import MeanBetween
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.statement.bins import Shares
from rootmix_jax.statement.conditions import Points
from rootmix_jax.statement.draws import Counts
from rootmix_jax.statement.table_reference import reference_for
from rootmix_jax.workflows.one_call.call import Call, Posed, Row, unchecked
from rootmix_jax.workflows.one_call.table import solve_table


def from_bins(
    edges: ArrayLike,
    counts: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    bin_means: ArrayLike | None = None,
    samples: ArrayLike | None = None,
    specs: Spec | Iterable[Spec] = (),
    progress: bool | None = None,
) -> Solution:
    """The smooth density that gives each bin exactly its share of `counts`.

    It is zero outside a closed edge, and need not be zero at it. An open bin has a power-law tail if a mean
    is given, and may then have no variance. Otherwise its tail continues the last bins.

    Args:
        edges: of shape `(..., K + 1)`, increasing. The outer ones may be infinite.
        counts: counts, shares or percentages, of shape `(..., K)`. Leading axes make a batch, in which a
            problem fails alone.
        mean: of the whole distribution.
        bin_means: the mean within each bin. NaN states nothing, and nor does that of an empty bin.
        samples: the number of observations in all bins. The shares are then met together to within their
            sampling error: χ² is at most its mean under the truth. So noise makes no false peaks.
        specs, progress: as for `from_quantiles`.

    >>> import numpy as np, rootmix_jax as rmx
    >>> incomes = rmx.from_bins([0, 20, 50, 100, np.inf], [25, 35, 28, 12], mean=56.0).mixture
    >>> round(float(incomes.cdf(50)), 4), round(float(incomes.mean()), 2)
    (0.6, 56.0)
    """
    counts = as_floats(counts, "counts")
    if _is_two_way(edges, counts):
        raise ValueError(
            "`edges` has a list for each axis of `counts`, but `from_bins` reads each row as a table of its "
            "own. For a two-way table, call `from_crosstab`"
        )
    edges = as_floats(edges, "edges")
    if not counts.ndim or not counts.shape[-1] or edges.shape[-1:] != (counts.shape[-1] + 1,):
        raise ValueError(
            f"`edges` needs one more entry than `counts`, got shapes {edges.shape} and {counts.shape}"
        )
    if (
        bin_means is not None
        and (bin_means := as_floats(bin_means, "bin_means")).shape[-1:] != counts.shape[-1:]
    ):
        raise ValueError(
            f"`bin_means` needs one entry for each of {counts.shape[-1]} bins, got shape {bin_means.shape}"
        )
    columns = {"edges": (edges, 1), "counts": (counts, 1), "mean": (mean, 0), "bin_means": (bin_means, 1)}
    return solve_table(_Bins(as_specs(specs)), columns | {"samples": (samples, 0)}, progress)


def _is_two_way(edges: Any, counts: Array) -> bool:
    """Whether `edges` holds those of both axes. For a 2 by 2 table, they are read as those of two rows."""
    shapes = [np.shape(own) for own in edges] if isinstance(edges, list | tuple) and len(edges) == 2 else []
    is_two_rows = counts.shape == (2, 2)
    return counts.ndim == 2 and shapes == [(size + 1,) for size in counts.shape] and not is_two_rows


class _Bins(Call):
    name = "from_bins"

    def rules(self, row: Row) -> Iterator[Rule]:
        return _rules(**row)

    def pose(self, row: Row) -> Posed:
        edges, counts, mean, bin_means = row["edges"], row["counts"], row["mean"], row["bin_means"]
        shares, is_known = _shares(counts, bin_means)
        condition, limits = Shares(edges, shares), (shares, shares)
        if row["samples"] is not None:
            condition = Counts(edges, shares, row["samples"])
            # As far as the limit on χ² lets one bin go. `solve` has no such limit, and gets a standard error.
            radius = xp.sqrt(condition.squared_radius if self.is_direct(row) else 1 / (4 * row["samples"]))
            roots = xp.where(shares > 0, xp.sqrt(positive_or(shares, 1.0)), 0.0)
            limits = xp.maximum(roots - radius, 0.0) ** 2, (roots + radius) ** 2
        target = assemble(Between, dict(zip(("lower", "upper"), limits, strict=True)))
        fields = {"edges": (edges,), "counts": shares, "beyond": xp.zeros(()), "ambiguities": xp.zeros(3)}
        specs = [unchecked(Histogram, target, **fields), *([] if mean is None else [unchecked(Mean, mean)])]
        if bin_means is not None:
            # An entry that states nothing repeats one that does, so that shapes stay fixed.
            index = xp.where(is_known, np.arange(len(counts)), (is_known * counts).argmax())
            specs.append(
                unchecked(MeanBetween, bin_means[index], lower=edges[:-1][index], upper=edges[1:][index])
            )
            bin_means = xp.where(is_known, bin_means, np.nan)
        points = Points(edges, xp.pad(xp.cumsum(shares), (1, 0)))
        orders = [moment.order for spec in self.specs for moment in spec.statistics(()).moments]
        order = max(orders, default=int(not all(spec.is_local for spec in self.specs)))
        reference = reference_for(points, shares, mean, bin_means, order)
        return Posed(specs, {0: condition}, points, reference)


def _shares(counts: Array, bin_means: Any) -> tuple[Float[Array, " K"], Any]:
    """The shares, and which of any `bin_means` state something."""
    is_known = None if bin_means is None else ~xp.isnan(bin_means) & (counts > 0)
    return counts / xp.where(counts.sum() > 0, counts.sum(), 1.0), is_known


def _rules(*, edges: Array, counts: Array, mean: Any, bin_means: Any, samples: Any) -> Iterator[Rule]:
    starts, stops = edges[:-1], edges[1:]
    shares, is_known = _shares(counts, bin_means)
    yield Rule(starts < stops, "`edges` must increase", stops)
    yield Rule((counts >= 0) & (counts < np.inf), "`counts` must be finite and not negative", counts)
    yield Rule(counts.sum() > 0, "`counts` must not all be zero")
    if samples is not None:
        yield Rule(
            (samples >= 1) & (samples < np.inf), "`samples` must be a finite count of at least 1", samples
        )
    if mean is not None:
        least, most = ((shares * xp.where(shares > 0, ends, 0.0)).sum() for ends in (starts, stops))
        yield Rule(
            (mean > least) & (mean < most), "`mean` must lie between those of the bins' two ends", mean
        )
    if bin_means is None:
        return
    is_inside = ~is_known | ((bin_means > starts) & (bin_means < stops))
    yield Rule(is_inside, "`bin_means` must lie strictly within their bins", bin_means)
    yield Rule(is_known.any(), "`bin_means` must hold a number for some bin that is not empty")
    if mean is not None:
        implied = (shares * xp.where(is_known, bin_means, 0.0)).sum()
        size = (shares * xp.where(is_known, abs(bin_means - implied), 0.0)).sum()
        agrees = (is_known != (counts > 0)).any() | (abs(mean - implied) <= default_tolerance() * size / 4)
        yield Rule(agrees, "`bin_means` for every bin fix the mean at this value: leave `mean` out", implied)
