"""A request as the constraints and losses of the augmented Lagrangian, in standard units."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from rootmix_jax.families.family import Attempt, Chart
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.optimise.first_order import FirstOrder, limited_memory
from rootmix_jax.optimise.lagrangian import Method
from rootmix_jax.optimise.objectives import OBJECTIVES, axis_weights
from rootmix_jax.optimise.problem import Constraints, Problem
from rootmix_jax.optimise.quasi_newton import QuasiNewton
from rootmix_jax.solver.request import Request
from rootmix_jax.solver.standardise import Placement, place
from rootmix_jax.solver.status import MOST_ROUNDING, Status, first_status
from rootmix_jax.specs.bands import limits
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Spec
from rootmix_jax.specs.reading import AXES, framed, stated_constraints, statistics_of
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.transformed import restated
from rootmix_jax.units.details import bins_of, least_variance
from rootmix_jax.units.scaling import Scaling

_MOST_DENSE_PARAMETERS, _MOST_JACOBIAN_ENTRIES = 1200, 4 * 10**6
"""Past these, the dense algebra of a quasi-Newton step costs more than the steps that it saves."""
_ROOM_FOR_TAILS, _FAR_LEAK = 4.0, 1e-9
"""In scales, and the mass allowed beyond. At a hundred scales that adds 1e-5 to the variance."""


class Setup(NamedTuple):
    """A problem, and the way to minimise it."""

    placement: Placement
    problem: Problem
    method: Method
    framed: list[tuple[Spec, Frame]]
    """The specifications as the solver sees them, after any transform."""
    has_conflict: Bool[Array, ""]
    """Whether the stated quantiles are farther apart than a stated variance allows."""


def set_up(request: Request) -> Setup:
    """State every specification in the units of its placement."""
    (placement, family, scaling), specs = place(request), restated(request.specs, request.transform)
    statistics, (_, scale) = statistics_of(specs, request.event_shape), placement.units[AXES]
    pairs = framed(specs, statistics, placement.units, request.exact)
    constraints = list(stated_constraints(pairs).values())
    chart = family.chart(scaling, request.components, request.event_shape)
    method = _method(request, chart, constraints)
    is_confined = bool(scaling.hints.confinements) and not (family.is_local or family.is_periodic)
    if is_confined:
        constraints.append(_confining(scaling))
    factor = OBJECTIVES[request.objective].factor(scale) if placement.reference is None else 1.0
    problem = Problem(
        chart=chart,
        constraints=Constraints([_with_unit(constraint, chart) for constraint in constraints], placement.tol),
        losses=tuple(loss for spec, frame in pairs if (loss := spec.loss(frame)) is not None),
        axis_weights=axis_weights(scale),
        objective_factor=jnp.asarray(factor, float),
        objective=request.objective,
        has_bands=is_confined or any(spec.has_bands() for spec in specs),
        reference=placement.reference,
    )
    # Some limits lose more to rounding than the centre does.
    roundings = [placement.rounding, *(constraint.rounding for constraint in constraints)]
    rounding = jax.lax.stop_gradient(jnp.concatenate(list(map(jnp.ravel, roundings))).max())
    is_refused, is_lost = placement.refusal != Status.SUCCESS, ~(rounding <= MOST_ROUNDING)
    refusal = first_status((is_refused, placement.refusal), (is_lost, Status.LOW_PRECISION))
    placement = placement._replace(rounding=rounding, refusal=refusal)
    return Setup(placement, problem, method, pairs, _is_too_spread(request, scaling, statistics[AXES]))


def _is_too_spread(request: Request, scaling: Scaling, statistics: Statistics) -> Bool[Array, ""]:
    """A variance whose mean is free is not linear, so no certificate would show this conflict."""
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


def _method(request: Request, chart: Chart, constraints: Sequence[Constraint]) -> Method:
    if request.optimizer is not None:
        return FirstOrder(request.optimizer)
    entries = chart.size * sum(constraint.lower.size for constraint in constraints)
    is_small = chart.size <= _MOST_DENSE_PARAMETERS and entries <= _MOST_JACOBIAN_ENTRIES
    return QuasiNewton() if is_small else limited_memory()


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
