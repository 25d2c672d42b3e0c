"""Specifications outside a solve, restated so that other densities can be held against them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.inputs import default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.optimise.problem import Constraints
from rootmix_jax.specs.base import Candidate, Constraint, Spec
from rootmix_jax.specs.reading import (
    AXES,
    conditions_of,
    framed,
    is_built_in,
    line_of,
    stated_constraints,
    statistics_of,
)
from rootmix_jax.specs.transformed import restated
from rootmix_jax.statement.conditions import Finding, Linear, finite_limit
from rootmix_jax.statement.parts import Limits
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.statement.survey import Survey

_MOST_PLACES = 5000
"""An array with more entries holds data, and not only places."""


def constraints_of(specs: Sequence[Spec], centre: Array, scale: Array) -> dict[int, Any]:
    """The constraint of each specification that has one, by its index, in units of this centre and scale."""
    units = {AXES: (centre, scale)}
    for spec in specs:
        if (line := spec.line()) is not None:
            units[line_of(spec)] = jnp.sum(line[1] * centre), jnp.linalg.norm(line[1] * scale)
    return stated_constraints(framed(specs, statistics_of(specs, centre.shape), units))


class Sampled(Linear):
    """A caller's own linear constraint, whose integrand is known only by measuring narrow densities."""

    constraint: Constraint
    points: Float[Array, " P"]
    """Every number of its specification, since any may be a place where the integrand jumps."""

    @property
    def places(self) -> Float[Array, " P"]:
        return self.points

    @property
    def limits(self) -> tuple[Array, Array]:
        return jnp.ravel(self.constraint.lower), jnp.ravel(self.constraint.upper)

    def bounds(self, transform: Any, tol: Any) -> tuple[Limits, Array]:
        if self.constraint.relative:
            return super().bounds(transform, tol)
        return jnp.stack(self.limits), positive_or(abs(finite_limit(*self.limits)), 1.0)

    def measure(self, on: Any, transform: Any, w: Array) -> Array:
        return on.sampled(lambda density: jnp.ravel(self.constraint.measure(Candidate(density))))

    def finding(self, survey: Survey, w: Array, duals: Any) -> Finding:
        raise NotImplementedError  # A solve with such a constraint takes the general path.


def linear_conditions(specs: Sequence[Spec], transform: Standardised) -> dict[int, Linear]:
    """By index, those of the scalar specifications that are linear in the density."""
    conditions = conditions_of(specs)
    found = {index: own for index, own in enumerate(conditions) if isinstance(own, Linear)}
    if not all(map(is_built_in, specs)):
        moved = restated(specs, transform.first and (transform.first,))
        for index, constraint in constraints_of(moved, transform.centre, transform.scale).items():
            if constraint.linear and not is_built_in(specs[index]):
                numbers = [x for x in jax.tree.leaves(specs[index]) if np.size(x) <= _MOST_PLACES]
                found[index] = Sampled(constraint, jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, numbers)]))
    return found


def violations_of(constraints: Sequence[Constraint], candidate: Candidate) -> list[Array]:
    """The greatest of each. A constraint that brings no unit is judged against its own limits."""
    units = [
        positive_or(abs(finite_limit(c.lower, c.upper)), 1.0) if c.unit is None else c.unit
        for c in constraints
    ]
    complete = [dataclasses.replace(c, unit=unit) for c, unit in zip(constraints, units, strict=True)]
    joined = Constraints(complete, default_tolerance())
    return [part.max(initial=0.0) for part in joined.split(joined.violations(joined(candidate)))]
