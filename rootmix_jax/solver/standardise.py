"""Turning a request into a standardised problem. This runs inside the compiled solve."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from rootmix_jax.families.family import Attempt, Chart, Normal
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.inputs import all_hold, default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.optimise.first_order import FirstOrder, limited_memory
from rootmix_jax.optimise.lagrangian import Method
from rootmix_jax.optimise.objectives import OBJECTIVES, axis_weights
from rootmix_jax.optimise.problem import Constraints, Problem
from rootmix_jax.optimise.quasi_newton import QuasiNewton
from rootmix_jax.solver.request import Request, tolerance_rule
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.reading import (
    AXES,
    Line,
    Units,
    by_line,
    framed,
    hints_of,
    stated_constraints,
    statistics_of,
)
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.transformed import restated
from rootmix_jax.units.details import bins_of, least_variance
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import Scaling, on_scores, scale_axes, with_lines

_MOST_DENSE_PARAMETERS, _MOST_JACOBIAN_ENTRIES = 1200, 4 * 10**6
"""Past these, the dense algebra of a quasi-Newton step costs more than the steps that it saves."""
_ROOM_FOR_TAILS, _FAR_LEAK = 4.0, 1e-9
"""In scales, and the mass allowed beyond. At a hundred scales that adds 1e-5 to the variance."""


class Setup(NamedTuple):
    """A problem, its units, and whether it can be attempted."""

    problem: Problem
    method: Method | None
    """None for the convex path."""
    framed: list[tuple[Spec, Frame]]
    """The specifications as the solver sees them, after any transform."""
    units: Units
    tol: Float[Array, ""]
    is_valid: Bool[Array, ""]
    has_scale: Bool[Array, " D"]
    rounding: Float[Array, ""]
    """How much of the statement the floating-point type has lost, in standard units."""
    has_conflict: Bool[Array, ""]
    """Whether the stated quantiles are farther apart than a stated variance allows."""


def set_up(request: Request) -> Setup:
    """Choose units and bounds, and state every specification in them."""
    asked_tol = jax.lax.stop_gradient(request.settings[0])
    tol = jnp.where(asked_tol > 0, asked_tol, default_tolerance())
    specs, objective, reference = (
        restated(request.specs, request.transform),
        request.objective,
        request.reference,
    )
    if reference is not None:
        request = dataclasses.replace(request, family=request.family.moved(reference.score_of))
    family, components, event_shape = request.family, request.components, request.event_shape
    statistics = statistics_of(specs, event_shape)
    scaling, units = _scaling(request, specs, statistics)
    has_scale = (scaling.scale > 0) & (reference is None or reference.has_scale)
    scaling = scaling._replace(scale=positive_or(scaling.scale, 1.0))
    centre, scale = units[AXES] = scaling.centre.reshape(event_shape), scaling.scale.reshape(event_shape)
    if objective != "fisher":
        scaling = scaling._replace(hints=scaling.hints._replace(beyond_covariance=True))
    pairs = framed(specs, statistics, units, request.exact)
    stated = stated_constraints(pairs)
    constraints = list(stated.values())
    losses = tuple(loss for spec, frame in pairs if (loss := spec.loss(frame)) is not None)
    is_linear = (
        objective == "fisher" and not losses and all(c.linear or c.structure is not None for c in constraints)
    )
    method, chart = _method(request, family.chart(scaling, components, event_shape), constraints, is_linear)
    if scaling.hints.confinements and not (family.is_local or family.is_periodic):
        constraints.append(_confining(scaling))
    problem = Problem(
        chart,
        Constraints([_with_unit(constraint, chart) for constraint in constraints], tol),
        losses,
        axis_weights(scale),
        jnp.asarray(OBJECTIVES[objective].factor(scale) if reference is None else 1.0, float),
        objective,
        any(spec.has_bands() for spec in specs) or len(constraints) > len(stated),
        reference and Normal(-centre / scale, reference.correlation / jnp.tensordot(scale, scale, 0)),
    )
    spacing = 4 * jnp.finfo(scale.dtype).eps * abs(centre) / scale
    rounding = jnp.concatenate([spacing.ravel(), *(jnp.ravel(c.rounding) for c in constraints)]).max()
    together = statistics_of(request.specs, event_shape).values()
    is_valid = all_hold(rule for part in (*specs, *together, family) for rule in part.rules())
    is_valid &= (asked_tol == 0) | tolerance_rule(asked_tol).holds
    is_valid &= (reference is None or reference.is_valid) & (request.is_valid is None or request.is_valid)
    return Setup(
        problem,
        method,
        pairs,
        units,
        tol,
        is_valid,
        has_scale,
        jax.lax.stop_gradient(rounding),
        _is_too_spread(request, scaling, statistics[AXES]),
    )


def _is_too_spread(request: Request, scaling: Scaling, statistics: Statistics) -> Bool[Array, ""]:
    """A variance whose mean is free is not linear, so the convex core cannot find this conflict."""
    most = [limits(m.target)[1][0] for m in statistics.moments if (m.order, m.kind) == (2, "central")]
    if request.event_shape or request.transform or not most or not any(request.exact):
        return jnp.array(False)
    # Bands and other masses leave the bins only roughly known.
    if sum(request.exact) < len(scaling.hints.cdf_points) or scaling.hints.local_masses:
        return jnp.array(False)
    return least_variance(bins_of(scaling)) * scaling.scale[0] ** 2 > jnp.array(most).min()


def _confining(scaling: Scaling) -> Constraint:
    """Limits the mass far outside a stated support, where the little that `tol` allows could supply a moment.

    A local basis just ends at the support. Other functions have tails, so the limit begins farther out.
    """
    measure = Partial(
        lambda ends, candidate: candidate.mixture.probability_outside(*ends),
        scaling.confinement(_ROOM_FOR_TAILS),
    )
    return Constraint(measure, jnp.zeros(()), jnp.full((), _FAR_LEAK), 0.0, relative=True, linear=True)


def _method(
    request: Request, chart: Chart, constraints: Sequence[Constraint], is_linear: bool
) -> tuple[Method | None, Chart]:
    """The way to minimise, and the parameters that it works on."""
    if request.optimizer is not None:
        return FirstOrder(request.optimizer), chart.preconditioned()
    entries = chart.size * sum(constraint.lower.size for constraint in constraints)
    if is_linear and chart.local_basis is not None:
        return None, chart
    is_small = chart.size <= _MOST_DENSE_PARAMETERS and entries <= _MOST_JACOBIAN_ENTRIES
    return QuasiNewton() if is_small else limited_memory(), chart.preconditioned()


def _scaling(
    request: Request, specs: Sequence[Spec], statistics: dict[Line, Statistics]
) -> tuple[Scaling, Units]:
    """The scaling of the axes, and the units of each direction."""
    family, groups = request.family, by_line(specs)

    def scaling_of(line: Line, shape: Shape, *more: Hints) -> Scaling:
        hints = hints_of(groups[line], request.event_shape, *more)
        scaling = scale_axes(statistics[line], hints, math.prod(shape))
        has_variance = np.any([m.stated for m in statistics[line].moments if m.order == 2], axis=0)
        if request.reference is not None:
            return on_scores(scaling, request.reference.correlation)
        if hints.probes and not has_variance.all():
            unit = GaussianFamily().example(1, shape)
            example = family.example(request.components, shape) if hints.probes_need_family else unit
            scaling = probe(scaling, example)
        return scaling

    axes = scaling_of(AXES, request.event_shape, family.hints(request.event_shape))
    scalings = {line: scaling_of(line, ()) for line in groups if line != AXES}
    directions = {line: groups[line][0].line()[1] for line in scalings}  # pyright: ignore[reportOptionalSubscript]
    if scalings:
        axes = with_lines(axes, jnp.stack(list(directions.values())), list(scalings.values()))
    axes = family.adjusted(axes)
    units = {}
    for line, scaling in scalings.items():
        direction = directions[line]
        centre = jnp.where(scaling.is_located[0], scaling.centre[0], jnp.sum(direction * axes.centre))
        width = jnp.linalg.norm(direction * positive_or(axes.scale, 1.0))
        units[line] = centre, positive_or(scaling.scale[0], width)
    return axes, units


def _with_unit(constraint: Constraint, chart: Chart) -> Constraint:
    """Where a constraint brings no unit, how much its measure changes when a first guess changes a lot."""
    if constraint.unit is not None:
        return constraint

    def measure(parameters: Array) -> tuple[Array, Array]:
        value = constraint.measure(Candidate(chart.tandem(chart.decode(parameters)).mixture))
        return value, value

    guess = chart.start(Attempt(jnp.array(0), jnp.zeros(()), jnp.zeros(chart.size), jnp.array(False)))
    slopes, value = jax.jacrev(measure, has_aux=True)(guess)
    change = jnp.sqrt(((slopes * chart.natural_steps(guess)) ** 2).sum(-1))
    violation = abs(value - jnp.clip(value, constraint.lower, constraint.upper))
    return dataclasses.replace(constraint, unit=positive_or(jnp.maximum(change, violation), 1.0))
