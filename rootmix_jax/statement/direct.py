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
from rootmix_jax.kernels import banded, loops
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
    conditions, points = statement
    places = [points.x, *(xp.asarray(condition.places, float) for condition in conditions)]
    joined = reference.scores._to_line(xp.concatenate(places))
    at_points, *at_places = xp.split(joined, np.cumsum([len(x) for x in places[:-1]]))
    cuts = joined[len(at_points) :]
    unlisted = cuts[len(at_places[0]) if len(at_points) else 0 :]  # The points stand for the first condition.
    mesh = Mesh(reference, cuts, Points(at_points, points.below), unlisted, max(count, 2 * len(unlisted)))

    placed = list(zip(conditions, at_places, strict=True))
    parts = [Part() if isinstance(condition, Peak) else condition.part(mesh, w) for condition, w in placed]
    objective, peaks = mesh.objective(), [pair for pair in placed if isinstance(pair[0], Peak)]
    # One order serves all: that of a stated mode, or else one that is not just preferred.
    peak, at_mode = min(
        peaks, key=lambda p: (p[0].mode is None, p[0].is_preferred is not None), default=(None, None)
    )
    order_at = None if peak is None else peak.parts(mesh, at_mode, points)

    def programme_at(rung: Array) -> tuple[Programme, Callable[[Rows], list[Any]]]:
        ordered = [] if order_at is None else [order_at(rung)]
        return programme_from([*parts, *ordered], objective, mesh.overlaps, mesh.guess)

    rung, steps, last = _descend(lambda rung: stop_gradient(programme_at(rung)[0]), peak, is_refused)
    programme, duals_of = programme_at(rung)
    weights, multipliers, _ = differentiable(programme, last)
    heights = weights[: len(mesh.knots)]
    heights = heights / xp.sqrt(banded.values_of(mesh.overlaps, heights))

    survey = Survey(
        assemble(TransformedMixture, {"base": mesh.density(heights), "transform": reference.scores})
    )
    findings = [
        condition.finding(survey, w, rung if isinstance(condition, Peak) else duals)
        for (condition, w), duals in zip(placed, duals_of(last.is_active * multipliers), strict=False)
    ]
    is_converged = last.outcome == interior.Outcome.CONVERGED
    return Answer(survey, *mesh.informations(heights), findings, is_converged, steps, last.history)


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
        return (rung < 0) | (
            has_rows & (last.outcome != interior.Outcome.CONVERGED) & (rung < len(peak.rungs) - 1)
        )

    first = programme_at(zero)
    return loops.while_loop(goes_on, attempt, (zero - 1, zero, interior.first_iterate(first, first.guess)))
