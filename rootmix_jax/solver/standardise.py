"""Turning a request into a standardised problem. This runs inside the compiled solve."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.families.family import Attempt, Chart, Family
from rootmix_jax.inputs import all_hold
from rootmix_jax.optimise.objectives import OBJECTIVES, axis_weights
from rootmix_jax.optimise.problem import Constraints, Problem
from rootmix_jax.solver.request import Request
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints, positive_or
from rootmix_jax.specs.reading import by_line
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import Scaling, scale_axes, with_lines


class Units(eqx.Module):
    """The centre and scale of the axes, and of each direction that specifications speak of."""

    centre: Float[Array, "*event"]
    scale: Float[Array, "*event"]
    lines: dict[int, tuple[Float[Array, ""], Float[Array, ""]]]

    def frames(self, specs: Sequence[Spec]) -> list[Frame]:
        """The frame of each specification."""
        event_shape = self.centre.shape
        groups = by_line(specs)

        def frame(label: int | None, centre: Array, scale: Array) -> Frame:
            statistics = Statistics.merge(spec.statistics(event_shape) for spec in groups[label])
            return Frame(centre, scale, statistics.raw_moments(), intervals=statistics.intervals)

        axes = frame(None, self.centre, self.scale)
        lines = {label: axes._replace(line=frame(label, *place)) for label, place in self.lines.items()}
        return [axes if (line := spec.line()) is None else lines[line[0]] for spec in specs]


class Setup(NamedTuple):
    """A problem, its units, and whether it can be attempted."""

    problem: Problem
    units: Units
    tol: Float[Array, ""]
    is_valid: Bool[Array, ""]
    has_scale: Bool[Array, " D"]
    rounding: Float[Array, ""]
    """How much of the statement the floating-point type has lost, in standard units."""


def set_up(request: Request, tol: Float[Array, ""]) -> Setup:
    """Choose units and bounds, and state every specification in them."""
    specs, family, objective = request.specs, request.family, request.objective
    components, event_shape = request.components, request.event_shape
    scaling, lines = _scaling(specs, family, components, event_shape)
    has_scale = scaling.scale > 0
    scaling = scaling._replace(scale=positive_or(scaling.scale, 1.0))
    units = Units(scaling.centre.reshape(event_shape), scaling.scale.reshape(event_shape), lines)
    if objective != "fisher":
        scaling = scaling._replace(hints=scaling.hints._replace(beyond_covariance=True))
    chart = family.chart(scaling, components, event_shape)
    framed = list(zip(specs, units.frames(specs), strict=True))
    constraints = [c for spec, frame in framed if (c := spec.constraint(frame)) is not None]
    problem = Problem(
        chart,
        Constraints([_with_unit(constraint, chart) for constraint in constraints], tol),
        tuple(loss for spec, frame in framed if (loss := spec.loss(frame)) is not None),
        axis_weights(units.scale),
        jnp.asarray(OBJECTIVES[objective].factor(units.scale), float),
        objective,
        any(spec.has_bands() for spec in specs),
    )
    spacing = 4 * jnp.finfo(units.scale.dtype).eps * abs(scaling.centre) / scaling.scale
    rounding = jnp.concatenate([spacing, *(jnp.ravel(c.rounding) for c in constraints)]).max()
    is_valid = all_hold(rule for part in (*specs, family) for rule in part.rules())
    return Setup(problem, units, tol, is_valid, has_scale, jax.lax.stop_gradient(rounding))


def _scaling(
    specs: Sequence[Spec], family: Family, components: int, event_shape: Shape
) -> tuple[Scaling, dict[int, tuple[Array, Array]]]:
    def scaling_of(group: Sequence[Spec], shape: Shape, *more: Hints) -> Scaling:
        statistics = Statistics.merge(spec.statistics(event_shape) for spec in group)
        hints = Hints.merge([*(spec.hints(event_shape) for spec in group), *more])
        scaling = scale_axes(statistics, hints, math.prod(shape))
        has_variance = np.any([m.stated for m in statistics.moments if m.order == 2], axis=0)
        if hints.probes and not has_variance.all():
            scaling = probe(scaling, family.example(components, shape))
        return scaling

    groups = by_line(specs)
    axes = scaling_of(groups.pop(None), event_shape, family.hints(event_shape))
    scalings = {label: scaling_of(group, ()) for label, group in groups.items()}
    directions = {label: group[0].line()[1] for label, group in groups.items()}  # pyright: ignore[reportOptionalSubscript]
    if scalings:
        axes = with_lines(axes, jnp.stack(list(directions.values())), list(scalings.values()))
    axes = family.adjusted(axes)
    lines = {}
    for label, line in scalings.items():
        direction = directions[label]
        centre = jnp.where(line.is_located[0], line.centre[0], jnp.sum(direction * axes.centre))
        width = jnp.linalg.norm(direction * positive_or(axes.scale, 1.0))
        lines[label] = centre, positive_or(line.scale[0], width)
    return axes, lines


def _with_unit(constraint: Constraint, chart: Chart) -> Constraint:
    """Where a constraint brings no unit, how much its measure changes when a first guess changes a lot."""
    if constraint.unit is not None:
        return constraint

    def measure(parameters: Array) -> tuple[Array, Array]:
        value = constraint.measure(Candidate(chart.decode(parameters).expand()))
        return value, value

    guess = chart.start(Attempt(jnp.array(0), jnp.zeros(()), jnp.zeros(chart.size), jnp.array(False)))
    slopes, value = jax.jacrev(measure, has_aux=True)(guess)
    change = jnp.sqrt(((slopes * chart.natural_steps(guess)) ** 2).sum(-1))
    violation = abs(value - jnp.clip(value, constraint.lower, constraint.upper))
    return dataclasses.replace(constraint, unit=positive_or(jnp.maximum(change, violation), 1.0))
