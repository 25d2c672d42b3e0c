"""A density from the counts in bins."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import ndtri, xp
from rootmix_jax.densities.scores.laws import SinhArcsinh
from rootmix_jax.densities.scores.transform import Clipped, Scores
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
from rootmix_jax.statement.fitting import Reference, fit_to_numbers
from rootmix_jax.statement.pareto import with_pareto_tail
from rootmix_jax.workflows.one_call.call import Call, Posed, Row, unchecked
from rootmix_jax.workflows.one_call.table import solve_table

_PAST_EDGE = 0.1
"""Past a closed edge the reference has at least this share of the outer bin's mass, or it would leave part of
that bin empty."""
_FLAT = 10.0
"""A Gaussian this many times as wide as a table is flat across it, to a part in 800."""


def from_bins(
    edges: ArrayLike,
    counts: ArrayLike,
    *,
    mean: ArrayLike | None = None,
    bin_means: ArrayLike | None = None,
    specs: Spec | Iterable[Spec] = (),
    progress: bool | None = None,
) -> Solution:
    """The smooth density that gives each bin exactly its share of `counts`.

    It is zero outside a closed edge, and need not be zero at it. An open top bin over a closed bottom has a
    power-law tail if a mean pins it. Other open bins have the tail of a skewed reference.

    Args:
        edges: of shape `(..., K + 1)`, increasing. The outer ones may be infinite.
        counts: counts, shares or percentages, of shape `(..., K)`. Leading axes make a batch, in which a
            problem fails alone. For a small sample, `solve` with a `Histogram` allows for the noise.
        mean: of the whole distribution.
        bin_means: the mean within each bin. NaN states nothing, and nor does that of an empty bin.
        specs, progress: as for `from_quantiles`.

    >>> import numpy as np, rootmix_jax as rmx
    >>> incomes = rmx.from_bins([0, 20, 50, 100, np.inf], [25, 35, 28, 12], mean=56.0).mixture
    >>> round(float(incomes.cdf(50)), 4), round(float(incomes.mean()), 2)
    (0.6, 56.0)
    """
    edges, counts = as_floats(edges, "edges"), as_floats(counts, "counts")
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
    return solve_table(_Bins(as_specs(specs)), columns, progress)


class _Bins(Call):
    def rules(self, row: Row) -> Iterator[Rule]:
        return _rules(**row)

    def pose(self, row: Row) -> Posed:
        edges, counts, mean, bin_means = row["edges"], row["counts"], row["mean"], row["bin_means"]
        shares, is_known = _shares(counts, bin_means)
        exact = assemble(Between, {"lower": shares, "upper": shares})
        fields = {"edges": (edges,), "counts": shares, "beyond": xp.zeros(()), "ambiguities": xp.zeros(3)}
        specs = [unchecked(Histogram, exact, **fields), *([] if mean is None else [unchecked(Mean, mean)])]
        if bin_means is not None:
            # An entry that states nothing repeats one that does, so that shapes stay fixed.
            index = xp.where(is_known, np.arange(len(counts)), (is_known * counts).argmax())
            specs.append(
                unchecked(MeanBetween, bin_means[index], lower=edges[:-1][index], upper=edges[1:][index])
            )
            bin_means = xp.where(is_known, bin_means, np.nan)
        points = Points(edges, xp.pad(xp.cumsum(shares), (1, 0)))
        return Posed(specs, {0: Shares(edges, shares)}, points, _reference(points, shares, mean, bin_means))


def _shares(counts: Array, bin_means: Any) -> tuple[Float[Array, " K"], Any]:
    """The shares, and which of any `bin_means` state something."""
    is_known = None if bin_means is None else ~xp.isnan(bin_means) & (counts > 0)
    return counts / xp.where(counts.sum() > 0, counts.sum(), 1.0), is_known


def _rules(*, edges: Array, counts: Array, mean: Any, bin_means: Any) -> Iterator[Rule]:
    starts, stops = edges[:-1], edges[1:]
    shares, is_known = _shares(counts, bin_means)
    yield Rule(starts < stops, "`edges` must increase", stops)
    yield Rule((counts >= 0) & (counts < np.inf), "`counts` must be finite and not negative", counts)
    yield Rule(counts.sum() > 0, "`counts` must not all be zero")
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


def _reference(points: Points, shares: Array, mean: Any, bin_means: Any) -> Reference:
    """A law that is fitted to the bins, with free closed edges."""
    edges = points.x
    ends, first = edges[np.array([0, -1])], _one_sided_log(edges, shares, mean)
    x = edges if mean is None else xp.append(edges, mean)
    y = xp.where(xp.isinf(x), x, first._mapped(x)[2])
    y, moments = (y, {}) if mean is None else (y[:-1], {1: y[-1]})
    fitted, has_scale = fit_to_numbers(Points(y, points.below), moments, None)
    is_closed, finite = xp.isfinite(ends), xp.where(xp.isfinite(ends), ends, 0.0)
    flat = SinhArcsinh(finite.mean(), _FLAT * (finite[1] - finite[0]), xp.zeros(()))
    # One closed bin with all the mass states no level to fit.
    full, outer = shares.argmax() + np.arange(2), np.array([0, -1])
    is_lone = ((shares > 0).sum() == 1) & xp.isfinite(edges[full]).all()
    low, high = xp.where(is_lone, y[full], np.arange(2.0))
    lone = SinhArcsinh((low + high) / 2, (high - low) / 2, xp.zeros(()))
    law = jax.tree.map(
        lambda *laws: xp.where(is_closed.all(), laws[0], xp.where(is_lone, *laws[1:])), flat, lone, fitted
    )
    reached = xp.where(is_closed & (shares[outer] > 0), y[outer], law.value(xp.zeros(())))
    law = law.reaching(-ndtri(_PAST_EDGE * xp.maximum(shares[outer], 1e-6)), reached)
    start = None
    if mean is not None or bin_means is not None:
        law = with_pareto_tail(law, first, edges, xp.where(xp.isinf(y), 0.0, y)[:-1], shares, mean, bin_means)
        start = xp.where(law.has_tail > 0, law.start, np.inf)
    return Reference(
        Scores.of(law, first),
        has_scale | is_closed.all() | is_lone,
        edges=y[outer],
        is_flat_at_edges=True,
        power_law_start=start,
    )


def _one_sided_log(edges: Float[Array, " K+1"], shares: Float[Array, " K"], mean: Any) -> Clipped:
    """With one closed edge, the logarithm of the distance from a point half a median past it. Otherwise x."""
    is_finite = xp.isfinite(edges)
    finite = xp.where(is_finite, edges, xp.where(edges < 0, edges[1], edges[-2]))
    finite = xp.where(xp.isfinite(finite), finite, 0.0)
    below = xp.cumsum(shares) - shares
    median = (
        finite[0] + (xp.diff(finite) * xp.clip((0.5 - below) / positive_or(shares, 1e-9), 0.0, 1.0)).sum()
    )
    closed = xp.where(is_finite[0], finite[0], finite[-1])
    distance = positive_or(
        abs(median - closed), 1.0 if mean is None else positive_or(abs(mean - closed), 1.0)
    )
    margin = xp.where(is_finite[0] & is_finite[-1], xp.inf, distance / 2)
    return Clipped(edges[0], edges[-1], margin, margin)
