"""A density in the plane from a two-way table."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from rootmix_jax.backend import uses_numpy, using_numpy, xp
from rootmix_jax.backend.transfer import to_jax, to_numpy
from rootmix_jax.convex import plane
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.joint import scalar_scores
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.lattice import LatticeFamily, chart_within
from rootmix_jax.inputs import Rule, all_hold, as_floats, assemble, enforce, replaced
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.optimise.implicit import nan_gradients_unless
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.conclusion import Answer, Check, Display, Run, solution_of
from rootmix_jax.solver.solution import Memory, Solution, raise_unless_solved
from rootmix_jax.solver.status import Status, first_status
from rootmix_jax.specs.bands import Between
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.statement import crosstab
from rootmix_jax.workflows.joint import on_copula
from rootmix_jax.workflows.one_call.bins import from_bins
from rootmix_jax.workflows.one_call.call import unchecked
from rootmix_jax.workflows.one_call.table import as_rows, reshaped

MOST_CELLS = 1024
_MOST_SAMPLES = 1e5
"""More would ask for detail that the lattice does not have. Shares count as this many observations."""


def from_crosstab(
    row_edges: ArrayLike,
    column_edges: ArrayLike,
    counts: ArrayLike,
    *,
    samples: ArrayLike | None = None,
    specs: Spec | Iterable[Spec] = (),
) -> Solution:
    """The density with the marginals of `from_bins`, joined by the smoothest copula that explains the cells.

    The cells enter by their likelihood, so each is met to about its sampling error, and none is left exactly
    empty. `achieved[0]` has their masses. Outside JAX's transforms and without `specs`, nothing is compiled.

    Args:
        row_edges, column_edges: of shapes `(..., K + 1)` and `(..., L + 1)`, for axes 0 and 1 of the density.
            The outer ones may be infinite.
        counts: counts or shares, of shape `(..., K, L)`, in at most 1,024 cells. Leading axes make a batch.
        samples: the number of observations. By default it is the sum of `counts`, unless they are shares or
            percentages. Those are then taken as nearly exact.
        specs: further knowledge of both axes, for one table.

    >>> import numpy as np, rootmix_jax as rmx
    >>> waves = rmx.from_crosstab([0, 1, 2, np.inf], [3, 6, 9, 15], [[90, 50, 5], [30, 110, 30], [0, 25, 60]])
    >>> waves.achieved[0].shape, round(float(waves.achieved[0][0].sum()), 2)
    ((3, 3), 0.36)
    """
    counts, specs = as_floats(counts, "counts"), as_specs(specs)
    edges = as_floats(row_edges, "row_edges"), as_floats(column_edges, "column_edges")
    if (
        counts.ndim < 2
        or not counts.size
        or [own.shape[-1:] for own in edges] != [(n + 1,) for n in counts.shape[-2:]]
    ):
        raise ValueError(
            "`row_edges` and `column_edges` each need one more entry than `counts` has rows and columns, got "
            f"shapes {edges[0].shape}, {edges[1].shape} and {counts.shape}"
        )
    if (cells := math.prod(counts.shape[-2:])) > MOST_CELLS:
        raise ValueError(
            f"`counts` has {cells} cells, above the limit of {MOST_CELLS}; merge some rows or columns"
        )
    columns = {
        "row_edges": (edges[0], 1),
        "column_edges": (edges[1], 1),
        "counts": (counts, 2),
        "samples": (samples, 0),
    }
    rows, batch = as_rows(columns)
    if batch and specs:
        raise ValueError("With `specs`, `counts` must be one table; use `vmap` for a batch")
    if not batch:
        enforce(_rules(**rows))
    sums = rows["counts"].sum(-1), rows["counts"].sum(-2)
    marginals = [
        from_bins(rows[name], own) for name, own in zip(("row_edges", "column_edges"), sums, strict=True)
    ]
    problem = rows, [own.mixture for own in marginals], [own.status for own in marginals]
    is_eager = not is_inside_transform((rows, specs))
    display = Display(is_eager and not batch, jax.debug_nans.value)
    if specs:
        solution = _with_further(*problem[:2], specs)
    elif is_eager:
        solve = functools.partial(_solved, display=display)
        with using_numpy():
            solution = (loops.vmap(solve) if batch else solve)(*to_numpy(problem))
        solution = to_jax(solution)
    else:
        solution = _compiled(problem, is_batch=bool(batch), display=display)
    solution = solution._made_by("from_crosstab", 1)
    if batch:
        return reshaped(solution, batch)
    raise_unless_solved(solution, True)
    return solution


def _rules(row_edges: Any, column_edges: Any, counts: Any, samples: Any) -> Iterator[Rule]:
    for name, edges in (("row_edges", row_edges), ("column_edges", column_edges)):
        yield Rule(edges[:-1] < edges[1:], f"`{name}` must increase", edges[1:])
    yield Rule((counts >= 0) & (counts < np.inf), "`counts` must be finite and not negative", counts)
    yield Rule(counts.sum() > 0, "`counts` must not all be zero")
    if samples is not None:
        yield Rule(
            (samples >= 1) & (samples < np.inf), "`samples` must be a finite count of at least 1", samples
        )


def _table_of(row: Any) -> tuple[crosstab.Crosstab, Spec]:
    """A row's table, and the specification that its solution shows for it."""
    counts, samples = xp.asarray(row["counts"]), row["samples"]
    total, is_whole = counts.sum(), (counts == xp.round(counts)).all()
    if samples is None:
        is_shares = ~is_whole & ((total < 1.05) | (abs(total - 100) < 1))
        samples = xp.where(is_shares, _MOST_SAMPLES, total)
    table = crosstab.Crosstab(counts / positive_or(total, 1.0), xp.minimum(samples, _MOST_SAMPLES))
    target = assemble(Between, {"lower": table.shares, "upper": table.shares})
    fields = {
        "edges": (row["row_edges"], row["column_edges"]),
        "beyond": xp.zeros(()),
        "ambiguities": xp.zeros(3),
    }
    return table, unchecked(Histogram, target, counts=table.shares, **fields)


def _correlations(correlation: Array) -> Array:
    return xp.where(np.eye(2, dtype=bool), 1.0, correlation)


def _solved(row: Any, marginals: Any, statuses: Any, *, display: Display) -> Solution:
    """On NumPy or traced."""
    (table, spec), zeros = _table_of(row), xp.zeros(2)
    refusal = first_status(
        (~all_hold(_rules(**row)), Status.BAD_INPUT), *((own != 0, own) for own in statuses)
    )
    correlation = table.correlation()
    chart = chart_within(crosstab.COUNT**2, xp.full(2, crosstab.REACH), correlation)
    objective, likelihood = (
        chart.lattice.relative_form(zeros, _correlations(correlation)),
        crosstab.likelihood_of(table, chart.lattice),
    )
    last = plane.minimise(
        objective, None, likelihood, chart.guess, xp.where(refusal == 0, plane.MOST_STEPS, 0)
    )

    parameters = xp.sqrt(last.weights)
    mixture, fisher, _ = chart.tandem(root := chart.decode(parameters))
    relative = xp.maximum(last.weights @ objective @ last.weights, 0.0)
    answer = Answer(root, mixture, fisher.sum(), relative, zeros, chart.bounds(parameters))
    masses = (likelihood.tables.reshape(len(likelihood.shares), -1) @ cast(Any, mixture).weights)[
        : table.shares.size
    ]
    check = Check(
        (masses.reshape(table.shares.shape),), (0 * table.shares,), xp.zeros(1), xp.zeros(1, bool), zeros[0]
    )
    status = first_status((refusal != 0, refusal), (~last.is_converged, Status.STALLED))
    memory = Memory(
        xp.zeros(0), xp.int32(0), None, None, LatticeFamily(), correlation=_correlations(correlation)
    )
    run, axes = Run(last.is_converged, last.steps, last.history.T), tuple(map(scalar_scores, marginals))
    solution = solution_of((spec,), axes, answer, run, check, status, memory, display)
    solution = solution if uses_numpy() else nan_gradients_unless(solution.success, solution, row)
    return replaced(solution, specs=(spec,))


@functools.partial(QuicklyCompiled, static_argnames=("is_batch", "display"))
def _compiled(problem: Any, *, is_batch: bool, display: Display) -> Solution:
    def solve(problem: Any) -> Solution:
        return _solved(*problem, display=display)

    return jax.lax.map(solve, problem) if is_batch else solve(problem)


@QuicklyCompiled
def _copula(row: Any, marginals: Any) -> tuple[crosstab.Crosstab, Spec, TransformedMixture]:
    table, spec = _table_of(row)
    normal = GaussianMixture(xp.ones(1), xp.zeros((1, 2)), _correlations(table.correlation())[None])
    return table, spec, TransformedMixture(normal, tuple(map(scalar_scores, marginals)))


def _with_further(row: Any, marginals: Any, specs: tuple[Spec, ...]) -> Solution:
    """Through `solve`, whose family carries the table."""
    table, spec, reference = _copula(row, marginals)
    solution = on_copula("from_crosstab", (), specs, reference, LatticeFamily(is_copula=True, table=table))
    first, second = np.meshgrid(*map(np.arange, table.shares.shape), indexing="ij")
    corners = (xp.stack([row["row_edges"][first + k], row["column_edges"][second + k]], -1) for k in (0, 1))
    masses, memory = solution.mixture.probability(*corners), solution._memory
    return replaced(
        solution,
        specs=(spec, *solution.specs),
        achieved=(masses, *solution.achieved),
        multipliers=(0 * table.shares, *solution.multipliers),
        _memory=memory._replace(is_missed=xp.pad(memory.is_missed, (1, 0))),
    )
