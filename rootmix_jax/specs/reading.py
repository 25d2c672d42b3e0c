"""Reading the caller's list of specifications, before anything is compiled."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import equinox as eqx
from jaxtyping import Array

from rootmix_jax.backend import xp
from rootmix_jax.inputs import MAX_DIMENSION, enforce, is_traced, on_host
from rootmix_jax.specs.bands import broadcast, shape_of
from rootmix_jax.specs.base import Constraint, Frame, Shape, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.statistics import Statistics

Line = int
"""The label of a direction that specifications speak of."""
AXES: Line = -1
Units = dict[Line, tuple[Array, Array]]
"""The centre and scale of the axes, and of each such direction."""


def as_specs(specs: Any) -> tuple[Spec, ...]:
    """One specification or several, as a tuple."""
    if isinstance(specs, Spec):
        specs = (specs,)
    if not isinstance(specs, Iterable):
        raise TypeError(f"`specs` must be a specification or a list of them, got {specs!r:.80}")
    specs = tuple(specs)
    for index, spec in enumerate(specs):
        if not isinstance(spec, Spec):
            raise TypeError(f"`specs[{index}]` must be a specification such as Mean(0.0), got {spec!r:.80}")
    return on_host(specs)


def common_event_shape(specs: Sequence[Spec], required: Shape | None = None) -> Shape:
    """The event shape that fits every specification and that they find likeliest. Ties go to the scalar."""
    readings = [list(spec.event_shapes()) for spec in specs]
    options = {shape for shapes in readings for shape in shapes} or {()}
    options = options if required is None else {required}
    fitting = [shape for shape in options if all(spec.shape_for(shape) is not None for spec in specs)]
    if not fitting:
        claims = [(spec.label(), shapes) for spec, shapes in zip(specs, readings, strict=True) if shapes]
        claims += [] if required is None else [("`init`, `family` or `reference`", [required])]
        described = "; ".join(f"{name} is {' or '.join(map(_describe, shapes))}" for name, shapes in claims)
        raise ValueError(
            f"`specs` disagree on the dimension: {described}. Along(axis, spec) states a scalar "
            "specification of one axis"
        )
    shape = min(fitting, key=lambda s: (sum(shapes.index(s) for shapes in readings if s in shapes), s))
    if not 1 <= math.prod(shape) <= MAX_DIMENSION:
        raise ValueError(f"`specs` have dimension {shape[0]}, outside the limit of 1 to {MAX_DIMENSION}")
    return shape


def _describe(event_shape: Shape) -> str:
    return f"{event_shape[0]}-dimensional" if event_shape else "scalar"


def with_full_target(spec: Spec, event_shape: Shape) -> Spec:
    """The specification with its target broadcast to the shape of what it measures."""
    shape = spec.shape_for(event_shape)
    if spec.target is None or shape is None or shape_of(spec.target) == shape:
        return spec
    return eqx.tree_at(lambda spec: spec.target, spec, broadcast(spec.target, shape))


def line_of(spec: Spec) -> Line:
    """The direction that a specification speaks of."""
    return AXES if (line := spec.line()) is None else line[0]


def by_line(specs: Sequence[Spec]) -> dict[Line, list[Spec]]:
    """The specifications grouped by the direction they speak of."""
    groups: dict[Line, list[Spec]] = {AXES: []}
    for spec in specs:
        groups.setdefault(line_of(spec), []).append(spec)
    return groups


def statistics_of(specs: Sequence[Spec], event_shape: Shape) -> dict[Line, Statistics]:
    """What the specifications state together, for each direction."""
    return {
        line: Statistics.merge(spec.statistics(event_shape) for spec in group)
        for line, group in by_line(specs).items()
    }


def framed(
    specs: Sequence[Spec], statistics: dict[Line, Statistics], units: Units, exact: Sequence[bool] = ()
) -> list[tuple[Spec, Frame]]:
    """Each specification with its frame. `exact` holds what each one's `is_exact` said, if that is known."""
    frames = {line: Frame.of(*units[line], statistics[line]) for line in units}
    return [
        (spec, frames[AXES]._replace(line=frames[line_of(spec)], is_exact=is_exact))
        for spec, is_exact in zip(specs, exact or [False] * len(specs), strict=True)
    ]


def hints_of(specs: Sequence[Spec], event_shape: Shape, *more: Hints) -> Hints:
    """The merged hints. A leak is confined only if moving it far out could help to meet a moment."""
    hints = Hints.merge([*(spec.hints(event_shape) for spec in specs), *more])
    return hints._replace(confinements=()) if all(spec.is_local for spec in specs) else hints


def check_together(specs: Sequence[Spec], event_shape: Shape) -> None:
    """Refuse moments or quantiles that no density has together, as far as their values are concrete."""
    for statistics in statistics_of([spec for spec in specs if not is_traced(spec)], event_shape).values():
        enforce(statistics.rules())


def have_conditions(specs: Sequence[Spec], also_fixed: Iterable[int] = ()) -> bool:
    """Whether each is a `condition` on a scalar density, beside the moments that they and others fix."""
    if any(spec.shape_for(()) is None for spec in specs):
        return False
    fixed = {*also_fixed, *Statistics.merge(spec.statistics(()) for spec in specs).fixed_orders()}
    return all(_has_condition(spec, fixed) for spec in specs)


def is_built_in(spec: Spec) -> bool:
    """A subclass of the caller's is not, since it may measure something else than its parent."""
    return type(spec).__module__.startswith("rootmix_jax.")


def _has_condition(spec: Spec, fixed: set[int]) -> bool:
    return is_built_in(spec) and (needs := spec.needs()) is not None and needs <= fixed


def conditions_of(specs: Sequence[Spec], exact: Sequence[bool] = ()) -> list[Any]:
    """Of specifications of a scalar, with None for each that has none. `exact` is as for `framed`."""
    statistics = Statistics.merge(spec.statistics(()) for spec in specs)
    frame, fixed = Frame.of(cast(Any, 0.0), cast(Any, 1.0), statistics), statistics.fixed_orders()
    return [
        spec.condition(frame._replace(is_exact=is_exact)) if _has_condition(spec, fixed) else None
        for spec, is_exact in zip(specs, exact or [False] * len(specs), strict=True)
    ]


def cuts_of(specs: Sequence[Spec], first: Any) -> Array:
    """The places of the conditions on a scalar, after any `first` transform."""
    places = xp.concatenate([xp.zeros(0), *(own.places for own in conditions_of(specs) if own is not None)])
    return places if first is None else first._to_line(places)


def stated_constraints(pairs: Iterable[tuple[Spec, Frame]]) -> dict[int, Constraint]:
    """The constraint of each specification that has one, by its index."""
    stated = enumerate(spec.constraint(frame) for spec, frame in pairs)
    return {index: c for index, c in stated if c is not None}
