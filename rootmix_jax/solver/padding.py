"""Eager calls on a local basis pad their specifications to a few sizes, which share compiled programs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rootmix_jax.inputs import replaced
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.solution import Solution
from rootmix_jax.specs.transformed import as_given


def padded(request: Request) -> Request:
    """The same problem, with entries that state nothing. The very same object if none are needed."""
    if not request.family.is_local:
        return request
    specs = tuple(spec.padded() for spec in request.specs)
    if all(new is old for new, old in zip(specs, request.specs, strict=True)):
        return request
    return replaced(request, specs=specs)


def unpadded(solution: Solution, request: Request) -> Solution:
    """The solution of `padded(request)`, as that of `request`."""

    def cut(arrays: tuple[jax.Array, ...], shorten: Callable[..., Any]) -> tuple[jax.Array, ...]:
        # On the host, since a slice on the device would compile for each size.
        shapes = (spec.shape_for(()) if spec.target is not None else None for spec in request.specs)
        return tuple(
            array
            if shape in (None, array.shape)
            else jax.device_put(shorten(np.asarray(array), np.arange(*shape)))  # pyright: ignore[reportOptionalIterable]
            for array, shape in zip(arrays, shapes, strict=True)
        )

    # An entry shares its multiplier with those that repeat it.
    achieved, multipliers = cut(solution.achieved, np.take), cut(solution.multipliers, np.add.reduceat)
    return replaced(solution, specs=as_given(request.specs), achieved=achieved, multipliers=multipliers)
