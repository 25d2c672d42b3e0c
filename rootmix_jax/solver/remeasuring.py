"""A finished solution's specifications, restated so that other densities can be held against them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from rootmix_jax.inputs import default_tolerance
from rootmix_jax.optimise.problem import Constraints
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.reading import AXES, framed, line_of, stated_constraints, statistics_of


def constraints_of(specs: Sequence[Spec], centre: Array, scale: Array) -> dict[int, Any]:
    """The constraint of each specification that has one, by its index, in units of this centre and scale."""
    units = {AXES: (centre, scale)}
    for spec in specs:
        if (line := spec.line()) is not None:
            units[line_of(spec)] = jnp.sum(line[1] * centre), jnp.linalg.norm(line[1] * scale)
    return stated_constraints(framed(specs, statistics_of(specs, centre.shape), units))


def joined(constraints: Sequence[Any], tol: Any = None) -> Constraints:
    """As one vector. A constraint that brings no unit is judged against its own limits."""

    def unit_of(constraint: Any) -> Array:
        sizes = abs(jnp.stack([constraint.lower, constraint.upper]))
        size = jnp.where(sizes < jnp.inf, sizes, 0.0).max(0)
        return jnp.where(size > 0, size, 1.0)

    complete = [dataclasses.replace(c, unit=unit_of(c)) if c.unit is None else c for c in constraints]
    return Constraints(complete, default_tolerance() if tol is None else tol)
