"""Standard units for a request, and the way back from them. This runs in the compiled solve."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rootmix_jax.backend import stored
from rootmix_jax.densities.base import Root
from rootmix_jax.families.basis import Basis
from rootmix_jax.families.family import Bounds, Chart, Family, Normal, Parameters
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.inputs import Rule, all_hold, default_tolerance
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.solver.conclusion import Answer
from rootmix_jax.solver.request import Request, tolerance_rule
from rootmix_jax.solver.status import Status, refusal_of
from rootmix_jax.specs.base import Shape, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.reading import (
    AXES,
    Line,
    Units,
    by_line,
    cuts_of,
    hints_of,
    statistics_of,
)
from rootmix_jax.specs.transformed import restated
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import Scaling, on_scores, scale_axes, with_lines


class Placement(NamedTuple):
    """A request's units, and whether it can be attempted."""

    units: Units
    first: Any
    """The transform of a scalar density, or None."""
    reference: Normal | None
    tol: Float[Array, ""]
    rounding: Float[Array, ""]
    """How far rounding moves the centre, in standard units."""
    refusal: Int[Array, ""]
    """The status if it cannot, and otherwise success."""

    @property
    def standardised(self) -> Standardised:
        return Standardised(*self.units[AXES], self.first)

    def answer(self, functions: Chart | Basis, root: Root, bounds: Bounds, is_minimised: bool) -> Answer:
        """In the caller's units. If the Fisher information `is_minimised`, it has no derivative yet."""
        (centre, scale), tandem = self.units[AXES], functions.tandem(root)
        root, mixture = (functions.restored(density, centre, scale) for density in (root, tandem.mixture))
        if is_minimised:  # It is that of the returned root, since rounding its means can roughen a fine grid.
            tandem = jax.lax.stop_gradient(functions.tandem(root._in_units(centre, scale)))
        information = (tandem.axis_fisher / scale**2).sum()
        return Answer(root, mixture, information, None, centre, bounds.scaled(scale))

    def unless_refused(self, parameters: Parameters) -> Parameters:
        """NaN for a refused problem, so that nothing that looks like a density comes back."""
        return jnp.where(self.refusal == Status.SUCCESS, parameters, jnp.nan)


def place(request: Request) -> tuple[Placement, Any, Scaling]:
    """With the family on the scale of any reference, and the scaling from which it sets its bounds."""
    specs = restated(request.specs, request.transform)
    reference, event_shape = request.reference, request.event_shape
    family = request.family if reference is None else request.family.moved(reference.score_of)
    scaling, units = _scaling(request, family, specs)
    has_scale = (scaling.scale > 0).all() & (reference is None or jnp.all(reference.has_scale))
    scaling = scaling._replace(centre=stored(scaling.centre), scale=stored(positive_or(scaling.scale, 1.0)))
    centre, scale = units[AXES] = scaling.centre.reshape(event_shape), scaling.scale.reshape(event_shape)
    if request.objective != "fisher":
        scaling = scaling._replace(hints=scaling.hints._replace(beyond_covariance=True))
    first = request.transform[0] if request.transform and not event_shape else None
    if family.is_local:
        scaling = scaling._replace(cuts=cuts_of(request.specs, first))

    tol, together = jax.lax.stop_gradient(request.tol), statistics_of(request.specs, event_shape).values()
    rules = [rule for part in (*specs, *together, family) for rule in part.rules()]
    verdicts = [(tol == 0) | tolerance_rule(tol).holds, request.is_valid, reference and reference.is_valid]
    is_valid = all_hold([*rules, *(Rule(verdict, "") for verdict in verdicts if verdict is not None)])
    rounding = Standardised(centre, scale, first).rounding()
    placement = Placement(
        units=units,
        first=first,
        reference=reference
        and Normal(-centre / scale, reference.correlation / jnp.tensordot(scale, scale, 0)),
        tol=jnp.where(tol > 0, tol, default_tolerance()),
        rounding=rounding,
        refusal=refusal_of(is_valid, has_scale, rounding),
    )
    return placement, family, scaling


def _scaling(request: Request, family: Family, specs: Sequence[Spec]) -> tuple[Scaling, Units]:
    """The scaling of the axes, and the units of each direction."""
    groups, statistics = by_line(specs), statistics_of(specs, request.event_shape)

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
