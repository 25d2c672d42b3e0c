"""What the direct path cannot take goes through `solve`: other references, and nonlinear knowledge."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.backend import stop_gradient
from rootmix_jax.families.triangular.modulated import ModulatedFamily
from rootmix_jax.inputs import all_hold, is_traced, replaced
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.kernels.promotion import standard_promotion
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.reference import Reference
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.solver.stages import solve_one
from rootmix_jax.specs.functions.closures import TracedFunction
from rootmix_jax.specs.unimodal import Mode, Unimodal
from rootmix_jax.workflows.one_call.call import Call, Row
from rootmix_jax.workflows.one_call.skipping import as_band
from rootmix_jax.workflows.sweep import example_row, solve_rows


def solve_in_general(call: Call, rows: Row, count: int | None, progress: bool) -> Solution:
    """One problem if `count` is None, and otherwise a table.

    The general solver has no preferences. So where one peak is preferred it is first stated, and the rows
    that this does not solve are solved again without it.
    """
    example = rows if count is None else example_row(rows)

    def solved(has_peak: bool) -> Solution:
        # The specifications may hold a caller's functions, which only tracing turns into arrays.
        builder = TracedFunction(functools.partial(_request, call, has_peak), example)
        if count is not None:
            return solve_rows(builder, rows, count, progress=progress)
        return _solve_one(builder, rows, is_alone=not is_inside_transform((builder, rows)))

    if not call.prefers_one_peak:
        return solved(False)
    peaked = solved(True)
    # The two then have one structure. A warm start does without the multipliers.
    nothing = jnp.zeros((*peaked.batch_shape, 0), peaked.centre.dtype)
    specs = (peaked.specs[0], Mode(), *peaked.specs[2:])
    peaked = dataclasses.replace(peaked, specs=specs, _memory=peaked._memory._replace(multipliers=nothing))
    if not is_traced(peaked.success) and np.all(peaked.success):
        return peaked
    plain = solved(False)
    plain = dataclasses.replace(plain, _memory=plain._memory._replace(multipliers=nothing))
    return _better(peaked, plain)


@jax.jit
@standard_promotion
def _better(peaked: Solution, plain: Solution) -> Solution:
    def chosen(first: Array, second: Array) -> Array:
        return jnp.where(
            jnp.expand_dims(peaked.success, range(len(peaked.batch_shape), first.ndim)), first, second
        )

    return jax.tree.map(chosen, peaked, plain)


@functools.partial(QuicklyCompiled, static_argnames=("is_alone",))
def _solve_one(builder: TracedFunction, row: Row, *, is_alone: bool) -> Solution:
    request = builder(row)
    return solve_one(replaced(request, display=request.display._replace(shows_attempt=is_alone)))


@standard_promotion
def _request(call: Call, has_peak: bool, row: Row) -> Request:
    posed = call.pose(row)
    specs, is_valid = [*posed.specs, *call.specs], all_hold(call.rules(row))
    for index, is_skipped in posed.is_skipped.items():
        specs[index] = as_band(specs[index], is_skipped)
    options: dict[str, Any] = {"transform": posed.transform, "reference": call.given_reference}
    if (fitted := posed.reference) is not None:
        reference = Reference((fitted.scores,), jnp.ones(()), fitted.has_scale, jnp.array(True))
        options = {"family": ModulatedFamily(fitted.support), "reference": reference}
    if not has_peak:
        return dataclasses.replace(make_request(specs, **options), is_valid=is_valid)
    specs[1], is_preferred = Unimodal(), posed.conditions[1].is_preferred  # pyright: ignore[reportAttributeAccessIssue]
    request = dataclasses.replace(make_request(specs, **options), is_valid=is_valid & is_preferred)
    # A row that prefers none is refused. That would make its gradients NaN, so it gets none.
    numbers, rest = eqx.partition(request, eqx.is_inexact_array)
    return eqx.combine(jax.tree.map(lambda x: jnp.where(is_preferred, x, stop_gradient(x)), numbers), rest)
