"""One problem or a table of them, from a function that makes the request of one row."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.inputs import Rule, all_hold, as_floats, enforce, is_traced, namespace
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.solver.compilation import QuicklyCompiled, is_inside_transform
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.solver.stages import solve_one
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.functions.closures import TracedFunction
from rootmix_jax.specs.reading import as_specs
from rootmix_jax.workflows.sweep import example_row, solve_rows

_ROWS_WITH_A_BAR = 20_000
"""A table of this many takes some seconds."""


class Builder(eqx.Module):
    """Two functions of `**row, **shared, **options`. Only arrays are leaves, so equal calls compile once."""

    build: Callable[..., Request] = eqx.field(static=True)
    rules: Callable[..., Iterable[Rule]] = eqx.field(static=True)
    shared: dict[str, Any] = eqx.field(default_factory=dict)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())

    def rules_of(self, row: dict[str, Any]) -> Iterable[Rule]:
        return self.rules(**row, **self.shared, **dict(self.options))

    @standard_promotion
    def __call__(self, row: dict[str, Any], specs: tuple[Spec, ...] = ()) -> Request:
        request = self.build(**row, **self.shared, **dict(self.options), specs=specs)
        return dataclasses.replace(request, is_valid=all_hold(self.rules_of(row)))


def solve_table(
    builder: Builder, columns: dict[str, tuple[Any, int]], specs: Any, progress: bool | None
) -> Solution:
    """`columns` holds each argument that is given, with the number of axes that it has in one problem."""
    specs = as_specs(specs)
    given = {
        name: (as_floats(value, name), rank) for name, (value, rank) in columns.items() if value is not None
    }
    batches = {name: array.shape[: array.ndim - rank] for name, (array, rank) in given.items()}
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        raise ValueError(
            f"The arguments' leading axes must broadcast to one batch shape, got {batches}"
        ) from None
    if not (count := math.prod(batch)):
        raise ValueError(f"The table has no rows: its batch shape is {batch}")

    def rows_of(array: Array, rank: int) -> Array:
        own = array.shape[array.ndim - rank :]
        return namespace(array).broadcast_to(array, batch + own).reshape(count, *own) if batch else array

    rows = dict.fromkeys(columns) | {name: rows_of(*column) for name, column in given.items()}
    if not batch and not is_traced((builder, rows)):
        enforce(builder.rules_of(rows))  # so that bad input does not wait for the compiler
    compiled: Any = builder
    if specs:  # They may hold a caller's functions, which only tracing turns into arrays.
        compiled = TracedFunction(
            functools.partial(builder, specs=specs), example_row(rows) if batch else rows
        )
    if batch:
        has_bar = count >= _ROWS_WITH_A_BAR if progress is None else progress
        solutions = solve_rows(compiled, rows, count, progress=has_bar)
        return (
            solutions
            if len(batch) == 1
            else jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), solutions)
        )
    solution = _solve_row(compiled, rows, is_eager=not is_inside_transform((compiled, rows)))
    if (
        not is_traced((solution.status, solution.fisher_information))
        and int(solution.status) != Status.SUCCESS
    ):
        builder(rows, specs)  # On concrete numbers the specifications' own checks raise, and name the cause.
        raise_unless_solved(solution, True)
    return solution


@functools.partial(QuicklyCompiled, static_argnames=("is_eager",))
def _solve_row(builder: Callable[[Any], Request], row: Any, *, is_eager: bool) -> Solution:
    return solve_one(dataclasses.replace(builder(row), shows_attempt=is_eager))


def bounds_of(lower: Any, upper: Any) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """With infinity for None."""
    xp = namespace((lower, upper))
    return xp.asarray(-np.inf if lower is None else lower), xp.asarray(np.inf if upper is None else upper)


def order_rule(lower: Array, upper: Array) -> Rule:
    return Rule(lower < upper, "`lower` must be less than `upper`, and neither NaN")
