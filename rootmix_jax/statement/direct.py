"""The direct path: from a statement to the convex core, and from its answer to a checked density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.convex import interior
from rootmix_jax.convex.derivative import differentiable
from rootmix_jax.convex.programme import Programme, Rows
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import assemble
from rootmix_jax.kernels import loops
from rootmix_jax.statement.conditions import Finding, Statement, Survey
from rootmix_jax.statement.mesh import Mesh, Points, Reference
from rootmix_jax.statement.parts import Part, programme_from
from rootmix_jax.statement.peak import Peak


class Answer(NamedTuple):
    """What the core found, and what a fresh look at it showed."""

    survey: Survey
    relative_information: Float[Array, ""]
    fisher_information: Float[Array, ""]
    """On the scores."""
    findings: list[Finding]
    """One for each condition."""
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, "H 3"]


def solve(statement: Statement, reference: Reference, count: int, is_refused: Bool[Array, ""]) -> Answer:
    """The density on `count` knots that is most like the reference. A refused problem takes no step."""
    mesh, scores = _mesh_for(statement, reference, count)
    placed = list(zip(statement.conditions, scores, strict=True))
    parts = [condition.part(mesh, w) for condition, w in placed]
    objective, (peak, order_at) = mesh.objective(), _one_order(placed, mesh, statement.points)

    def programme_at(rung: Array) -> tuple[Programme, Callable[[Rows], list[Any]]]:
        return programme_from([*parts, order_at(rung)], objective, mesh.overlaps, mesh.guess)

    rung, steps, last = _descend(lambda rung: stop_gradient(programme_at(rung)[0]), peak, is_refused)
    programme, duals_of = programme_at(rung)
    weights, multipliers, _ = differentiable(programme, last)
    heights = weights[: len(mesh.knots)]
    heights = heights / xp.sqrt(mesh.mass(heights))

    density = assemble(TransformedMixture, {"base": mesh.density(heights), "transform": reference.scores})
    survey, duals = Survey(density, rung), duals_of(last.is_active * multipliers)
    findings = [condition.finding(survey, w, own) for (condition, w), own in zip(placed, duals, strict=False)]
    relative, fisher = mesh.informations(heights)
    is_converged = last.outcome == interior.Outcome.CONVERGED
    return Answer(survey, relative, fisher, findings, is_converged, steps, last.history)


def _mesh_for(statement: Statement, reference: Reference, count: int) -> tuple[Mesh, list[Array]]:
    """With the scores of each condition's places."""
    conditions, points = statement
    places = [points.x, *(xp.asarray(condition.places, float) for condition in conditions)]
    joined = reference.scores._to_line(xp.concatenate(places))
    at_points, *at_places = xp.split(joined, np.cumsum([len(x) for x in places[:-1]]))
    cuts = joined[len(at_points) :]
    others = (
        cuts[len(at_places[0]) :] if len(at_points) else cuts
    )  # Any points stand for the first condition.
    return Mesh(
        reference, cuts, Points(at_points, points.below), others, max(count, 2 * len(others))
    ), at_places


def _one_order(
    placed: list[tuple[Any, Array]], mesh: Mesh, points: Points
) -> tuple[Peak | None, Callable[[Array], Part]]:
    """The strictest peak, whose rows serve for any others too, and those rows at each rung."""
    peaks = [(condition, w) for condition, w in placed if isinstance(condition, Peak)]
    if not peaks:
        return None, lambda rung: Part()
    peak, w = min(peaks, key=lambda pair: (pair[0].mode is None, pair[0].is_preferred is not None))
    return peak, peak.order_by_rung(mesh, w, points)


def _descend(
    programme_at: Callable[[Array], Programme], peak: Peak | None, is_refused: Bool[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, ""], interior.Iterate]:
    """Try the peak's rungs in turn until one is met. Returns that rung, all steps, and the last iterate."""
    zero, budget = xp.zeros((), np.int32), xp.where(is_refused, 0, interior.MOST_STEPS)

    def attempt(state: Any) -> Any:
        rung, programme = state[0] + 1, programme_at(state[0] + 1)
        last = interior.minimise(programme, programme.guess, budget)
        return rung, state[1] + last.steps, last

    if peak is None:
        return attempt((zero - 1, zero))
    has_rows = ~is_refused if peak.is_preferred is None else ~is_refused & peak.is_preferred

    def goes_on(state: Any) -> Bool[Array, ""]:
        rung, _, last = state
        has_failed = last.outcome != interior.Outcome.CONVERGED
        return (rung < 0) | (has_rows & has_failed & (rung < len(peak.rungs) - 1))

    first = programme_at(zero)
    return loops.while_loop(goes_on, attempt, (zero - 1, zero, interior.first_iterate(first, first.guess)))
