"""Scalar specifications as  lower ≤ ∫ g f ≤ upper  in standard units, read from their own constraints."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.families.family import Normal
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.families.triangular.family import TriangularFamily
from rootmix_jax.families.triangular.knots import default_knots, is_within
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.optimise.problem import Constraints
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import joined
from rootmix_jax.specs.base import Constraint, Context, Frame, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.reading import hints_of, with_full_target
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.units.details import Bins, bins_of
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import on_scores, scale_axes

_SAME_POINT = 1e-9
"""Named points closer than this many scales are one."""
_KNOTS, _KNOTS_A_NUMBER = 250, 4
"""Of the coarsest mesh."""
_MOST_ARGUMENTS = 5000
"""A measure with more holds data, and not only its places."""
_SCORES = 10.0
"""In scores, or in scales if those are longer: how far the window reaches with a reference."""
WINDOW_REACHES = 5.0
"""A root component may sit one reach out and be one reach wide; under 1e-8 of its square lies past this."""


class NoBoundError(ValueError):
    """The specifications are sound, but no bound is known for them."""


class Slack(NamedTuple):
    """How far constraints may be missed, as in `solve`."""

    miss: float
    tol: float
    """Half of it is the mass or density that counts as none."""


class Statement(NamedTuple):
    """Linear constraints on a window, in the units that `solve` would work in."""

    centre: float
    scale: float
    window: Float[np.ndarray, "K 2"]
    """In the caller's units."""
    intervals: Float[np.ndarray, "K 2"]
    zeros: Float[np.ndarray, " _"]
    """The ends at which the density must vanish."""
    knots: Float[np.ndarray, " N"]
    constraints: Constraints
    bins: Bins
    miss: float
    reference: Normal | None = None

    def nodes(self) -> Float[np.ndarray, " N"]:
        """The knots, and every place where some g may jump: a measure holds those among its arguments."""
        arguments = [x for x in jax.tree.leaves(self.constraints.measures) if np.size(x) <= _MOST_ARGUMENTS]
        named = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, arguments)]))
        named = named[is_within(self.intervals, named, _SAME_POINT)]
        named = np.union1d(self.intervals, named[np.diff(named, prepend=-np.inf) > _SAME_POINT])
        is_apart = np.searchsorted(named, self.knots - _SAME_POINT) == np.searchsorted(
            named, self.knots + _SAME_POINT
        )
        return np.union1d(named, self.knots[is_apart])


def prepared(specs: Sequence[Spec]) -> tuple[Spec, ...]:
    """The specifications as arguments of a compiled function."""

    def one(index: int, spec: Spec) -> Spec:
        def example() -> NoReturn:
            """A function that is traced for one kind of mixture cannot measure another."""
            raise _refusal(index, spec)

        if spec.target is None:
            raise _refusal(index, spec)
        return with_full_target(spec.prepared(Context((), example, [])), ())

    return tuple(one(index, spec) for index, spec in enumerate(specs))


def statement_of(
    specs: Sequence[Spec],
    family: TriangularFamily,
    slack: Slack,
    cover: Any,
    may_shift: bool,
    is_relative: bool,
) -> Statement:
    """For prepared specifications, in float64. Infinite ends are cut no nearer than the ends of `cover`."""
    cover = np.array((np.inf, -np.inf) if cover is None else cover)
    stated = _statement(specs, family, cover, slack.tol, may_shift=may_shift, is_relative=is_relative)
    (centre, scale), window, knots, constraints, bins = jax.device_get(stated)
    if not scale > 0:
        raise NoBoundError(
            "`specs` fix no scale, so ever wider densities are ever smoother. Add one that limits the "
            "spread, or give a finite `window`"
        )
    # Rounded as `Frame.standardise` rounds, so that a point named at an end of the window stays on it.
    intervals, knots = ((x - centre) * (1 / scale) for x in (window, knots))
    zeros = intervals[(np.array(family.edges) == "zero") & np.isfinite(family.support)]
    reference = Normal(-centre / scale, scale**-2) if is_relative else None
    return Statement(
        float(centre), float(scale), window, intervals, zeros, knots, constraints, bins, slack.miss, reference
    )


@functools.partial(QuicklyCompiled, static_argnames=("may_shift", "is_relative"))
def _statement(
    specs: Sequence[Spec],
    family: TriangularFamily,
    cover: Array,
    tol: Array,
    *,
    may_shift: bool,
    is_relative: bool,
) -> Any:
    hints = hints_of(specs, (), Hints())
    scaling = scale_axes(_statistics(specs), hints, 1)
    if is_relative:
        scaling = on_scores(scaling, jnp.ones(()))
    elif hints.probes:
        scaling = probe(scaling, family.example(17, ()))
    scaling = family.adjusted(scaling)
    stated_scale, scaling = scaling.scale[0], scaling._replace(scale=positive_or(scaling.scale, 1.0))
    centre, scale, chart = scaling.centre[0], scaling.scale[0], GaussianFamily().chart(scaling, 1, ())
    if may_shift and 1 not in _statistics(specs).fixed("raw") and all(map(_allows_shifts, specs)):
        # Moving a density does not change I, so any mean that is allowed will do.
        specs = [*specs, Mean(centre)]
    frame = Frame.of(centre, scale, _statistics(specs))
    constraints = [_linear_constraint(index, spec, frame) for index, spec in enumerate(specs)]
    half, support = WINDOW_REACHES * chart.bounds(jnp.zeros(chart.size)).reach[0] * scale, family.support
    if is_relative:
        half = abs(centre) + jnp.maximum(_SCORES, jnp.minimum(half, scaling.extent[0] + _SCORES * scale))
    ends = centre + jnp.clip(scale * scaling.confinement(), -half, half)
    first = jnp.minimum(jnp.minimum(ends[0], support[0, 1] - half), cover[0])
    last = jnp.maximum(jnp.maximum(ends[1], support[-1, 0] + half), cover[1])
    window = jnp.where(support == -np.inf, first, jnp.where(support == np.inf, last, support))
    count = _KNOTS * len(support) + _KNOTS_A_NUMBER * sum(spec.count(()) for spec in specs)
    knots = default_knots(window, scaling, count)
    return (centre, stated_scale), window, knots, joined(constraints, tol), bins_of(scaling)


def _statistics(specs: Sequence[Spec]) -> Statistics:
    return Statistics.merge(spec.statistics(()) for spec in specs)


def _allows_shifts(spec: Spec) -> bool:
    """Whether it states only the mean, and moments about the mean."""
    moments = spec.statistics(()).moments
    return len(moments) == spec.count(()) and all(m.kind != "raw" or m.order == 1 for m in moments)


def _linear_constraint(index: int, spec: Spec, frame: Frame) -> Constraint:
    constraint = spec.constraint(frame)
    # What a needle can meet at no cost, such as a derivative, has no bearing on the infimum.
    if constraint is None or spec.loss(frame) is not None or spec.hints(()).invites_narrow_bumps:
        raise _refusal(index, spec)
    if constraint.linear:
        return constraint
    with_mean = frame._replace(raw_moments={1: (frame.centre[None], np.ones(1, bool))})
    with_both = with_mean._replace(variance=frame.scale**2)
    for needed, fixed in ("the mean is", with_mean), ("the mean and the variance are", with_both):
        if (other := spec.constraint(fixed)) is not None and other.linear:
            raise NoBoundError(
                f"`specs`: no lower bound is known, because {spec.label()} is linear in the density only "
                f"when {needed} fixed by equalities"
            )
    raise _refusal(index, spec)


def _refusal(index: int, spec: Spec) -> NoBoundError:
    return NoBoundError(
        f"`specs[{index}]`: no lower bound is known with {spec.label()}. The bound needs specifications that "
        "are linear in the density: moments, values, masses, quantiles and expectations"
    )
