"""Where a `from_` call runs: on NumPy, compiled, or through `solve`; for one problem or a table of them."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from rootmix_jax.backend import using_numpy
from rootmix_jax.backend.transfer import compiling_in_float64, to_jax, to_numpy
from rootmix_jax.densities.eager import MOST_ROWS
from rootmix_jax.inputs import as_floats, enforce, is_traced, namespace, replaced
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.specs.base import Context, Spec
from rootmix_jax.specs.reading import with_full_target
from rootmix_jax.specs.unimodal import Mode
from rootmix_jax.workflows.one_call.call import Call, Row
from rootmix_jax.workflows.one_call.general import solve_in_general
from rootmix_jax.workflows.one_call.row import Settings, solve_row, stated_rules
from rootmix_jax.workflows.sweep import devices, draw_bar, solve_rows

_ROWS_WITH_A_BAR = 20_000
"""A table of this many takes some seconds."""
_CPU_LANES, _ACCELERATOR_LANES = 16, 2048
"""They set the size of a chunk of a compiled table. An accelerator works on this many rows at once. A CPU
takes them in turn, since each would otherwise wait for the slowest."""


def solve_table(call: Call, columns: dict[str, tuple[Any, int]], progress: bool | None) -> Solution:
    """`columns` holds each argument of a row, with the number of axes that it has in one problem."""
    for index, spec in enumerate(call.specs):
        if spec.shape_for(()) is None:
            raise ValueError(
                f"`specs[{index}]` {spec.label()} is of several dimensions, and `{call.name}` gives a scalar "
                "density. Knowledge in `specs` is the same for every row of a table"
            )
    solution = _solved(call, *as_rows(columns), progress)
    solution = solution._made_by(call.name, len(solution.specs) - len(call.specs))
    if not solution.batch_shape:
        raise_unless_solved(solution, True)
    return solution


def _solved(call: Call, rows: Row, batch: tuple[int, ...], progress: bool | None) -> Solution:
    count, settings = math.prod(batch), Settings.now()
    has_bar = count >= _ROWS_WITH_A_BAR if progress is None else progress
    is_eager, is_direct = not is_inside_transform((call, rows)), call.is_direct(rows)
    if is_direct:
        context = Context((), lambda: NotImplemented, [])  # Only a `Custom` needs an example.
        specs = tuple(with_full_target(spec.prepared(context), ()) for spec in call.specs)
        call = eqx.tree_at(lambda call: call.specs, call, specs) if specs else call
    is_in_float64 = is_eager and is_direct and all(spec.runs_on_numpy for spec in call.specs)

    if batch:
        if not is_direct:
            solutions = solve_in_general(call, rows, count, has_bar)
        elif not is_in_float64:
            solutions = _compiled_table(call, rows, count, settings, has_bar)
        else:
            return _to_jax(reshaped(_table_in_float64(call, rows, count, settings, has_bar), batch))
        return reshaped(solutions, batch)

    if is_in_float64:
        with using_numpy():
            return _to_jax(solve_row(to_numpy(call), rows, settings=Settings.now(is_alone=True)))
    _refuse_bad_input(call, rows)
    if is_direct:
        return _compiled_row(call, rows, settings=Settings.now(is_alone=is_eager))
    return solve_in_general(call, rows, None, False)


def as_rows(columns: dict[str, tuple[Any, int]]) -> tuple[Row, tuple[int, ...]]:
    """The arguments with one leading axis, or with none for one problem; and the batch shape."""
    given = {
        name: (as_floats(value, name), rank) for name, (value, rank) in columns.items() if value is not None
    }
    batches = {name: array.shape[: array.ndim - rank] for name, (array, rank) in given.items()}
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        batches.pop("most", None)  # the upper limits of a band, whose shape is that of `x`
        raise ValueError(
            f"The arguments' leading axes must broadcast to one batch shape, got {batches}"
        ) from None
    if not (count := math.prod(batch)):
        raise ValueError(f"The table has no rows: its batch shape is {batch}")

    def rows_of(array: Array, rank: int) -> Array:
        own = array.shape[array.ndim - rank :]
        return namespace(array).broadcast_to(array, batch + own).reshape(count, *own) if batch else array

    return dict.fromkeys(columns) | {name: rows_of(*column) for name, column in given.items()}, batch


def _refuse_bad_input(call: Call, row: Row) -> None:
    """As far as it is concrete, so that it does not wait for the compiler."""
    if is_traced((row, replaced(call, specs=()))):
        return

    def is_checked(spec: Spec) -> bool:
        return spec.runs_on_numpy and spec.shape_for(()) is not None and not is_traced(spec)

    # `Mode` states nothing, and keeps the others at their indices.
    specs = tuple(spec if is_checked(spec) else Mode() for spec in call.specs)
    with using_numpy():
        call = to_numpy(replaced(call, specs=specs))
        enforce(call.rules(row))
        enforce(stated_rules(call, call.pose(row)))


_compiled_row = QuicklyCompiled(solve_row, ("settings",))


def _table_in_float64(call: Call, rows: Row, count: int, settings: Settings, progress: bool) -> Solution:
    """With NumPy's arrays."""
    call = to_numpy(call)
    if count > MOST_ROWS:
        with compiling_in_float64():
            return _compiled_table(call, rows, count, settings, progress, stays_on_host=True)
    with using_numpy():
        solutions = loops.vmap(functools.partial(solve_row, call, settings=settings))(rows)
    if progress:
        draw_bar(count, count)
    return solutions


def _compiled_table(
    call: Call, rows: Row, count: int, settings: Settings, progress: bool, stays_on_host: bool = False
) -> Solution:
    is_cpu = devices.platform_of(devices.chosen_mesh(None)) == "cpu"
    lanes = _CPU_LANES if is_cpu else _ACCELERATOR_LANES
    return solve_rows(call, rows, count, None, lanes, progress, _ChunkSolver(settings, is_cpu), stays_on_host)


class _ChunkSolver(NamedTuple):
    """It compares by value, so that equal calls compile once."""

    settings: Settings
    is_in_turn: bool

    def __call__(self, call: Call, rows: Row, is_padding: Bool[Array, " B"], lanes: int) -> Solution:
        def solve(entry: tuple[Row, Array]) -> Solution:
            return solve_row(call, *entry, settings=self.settings)

        return jax.lax.map(solve, (rows, is_padding), batch_size=None if self.is_in_turn else lanes)


def reshaped(solutions: Solution, batch: tuple[int, ...]) -> Solution:
    return solutions if len(batch) == 1 else jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), solutions)


def _to_jax(solution: Solution) -> Solution:
    """In the default precision. What the density's methods and the printed table read keeps its digits."""
    exact = {name: getattr(solution, name) for name in ("mixture", "specs", "achieved")}
    rest = to_jax(replaced(solution, **dict.fromkeys(exact)))
    return replaced(rest, **to_jax(exact, keeps_digits=True))
