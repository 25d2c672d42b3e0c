"""The window on which a lower bound is sought, in the units that `solve` would work in."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.transforms import Axes
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.families.triangular.family import TriangularFamily
from rootmix_jax.families.triangular.knots import default_knots, is_within
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import linear_conditions
from rootmix_jax.specs.base import Context, Spec
from rootmix_jax.specs.hints import Hints
from rootmix_jax.specs.points import Derivative
from rootmix_jax.specs.reading import AXES, cuts_of, hints_of, statistics_of, with_full_target
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.transformed import restated
from rootmix_jax.statement.standardised import Standardised
from rootmix_jax.units.details import RoughBins, bins_of
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import on_scores, scale_axes

_SAME_POINT = 1e-9
"""Named points closer than this many scales are one."""
_KNOTS, _KNOTS_A_NUMBER = 250, 4
"""Of the coarsest mesh."""
_SCORES = 10.0
"""In scores, or in scales if those are longer: how far the window reaches with a reference."""
WINDOW_REACHES = 5.0
"""A root component may sit one reach out and be one reach wide; under 1e-8 of its square lies past this."""


class NoBoundError(ValueError):
    """The specifications are sound, but no bound is known for them."""


class Window(NamedTuple):
    """All but the `ends` are in standard units."""

    transform: Standardised
    ends: Float[np.ndarray, "K 2"]
    """Of each interval, in the caller's units."""
    intervals: Float[np.ndarray, "K 2"]
    zeros: Float[np.ndarray, " _"]
    """The ends at which the density must vanish."""
    nodes: Float[np.ndarray, " N"]
    """Of the coarsest mesh. They include every place where an integrand may jump."""
    bins: RoughBins


def prepared(specs: Sequence[Spec], may_shift: bool) -> tuple[tuple[Spec, ...], bool]:
    """As arguments of a compiled function, and whether any mean will do. Raises if they have no bound."""

    def one(index: int, spec: Spec) -> Spec:
        def example() -> NoReturn:
            """A function that is traced for one kind of mixture cannot measure another."""
            raise refusal(index, spec)

        if spec.target is None:
            raise refusal(index, spec)
        return with_full_target(spec.prepared(Context((), example, [])), ())

    specs = tuple(one(index, spec) for index, spec in enumerate(specs))
    fixed = Statistics.merge(spec.statistics(()) for spec in specs).fixed_orders()
    # Moving a density does not change I.
    is_mean_free = may_shift and 1 not in fixed and all(map(_allows_shifts, specs))
    for index, spec in enumerate(specs):
        # What a needle can meet at no cost has no bearing on the infimum.
        if isinstance(spec, Derivative):
            raise refusal(index, spec)
        if (needs := spec.needs() or set()) - fixed - ({1} if is_mean_free else set()):
            needed = "the mean is" if needs == {1} else "the mean and the variance are"
            raise NoBoundError(
                f"`specs`: no lower bound is known, because {spec.label()} is linear in the density only "
                f"when {needed} fixed by equalities"
            )
    return specs, is_mean_free


def _allows_shifts(spec: Spec) -> bool:
    """Whether it states only the mean, and moments about the mean."""
    moments = spec.statistics(()).moments
    return len(moments) == spec.count(()) and all(m.kind != "raw" or m.order == 1 for m in moments)


def refusal(index: int, spec: Spec) -> NoBoundError:
    return NoBoundError(
        f"`specs[{index}]`: no lower bound is known with {spec.label()}. The bound needs specifications that "
        "are linear in the density: moments, values, masses, quantiles and expectations"
    )


def window_for(
    specs: Sequence[Spec], axes: Axes | None, family: TriangularFamily, cover: Any, is_relative: bool
) -> Window:
    """For prepared specifications, in float64. Infinite ends are cut no nearer than the ends of `cover`."""
    cover = np.array((np.inf, -np.inf) if cover is None else cover)
    layout = _laid_out(specs, axes, family, cover, is_relative=is_relative)
    transform, has_scale, ends, knots, cuts, bins = jax.device_get(layout)
    if not has_scale:
        raise NoBoundError(
            "`specs` fix no scale, so ever wider densities are ever smoother. Add one that limits the "
            "spread, or give a finite `window`"
        )
    # Rounded as `Standardised` rounds, so that a point named at an end of the window stays on it.
    intervals, knots = ((y - transform.centre) * (1 / transform.scale) for y in (ends, knots))
    named = np.unique(cuts[is_within(intervals, cuts, _SAME_POINT)])
    named = np.union1d(intervals, named[np.diff(named, prepend=-np.inf) > _SAME_POINT])
    is_apart = np.searchsorted(named, knots - _SAME_POINT) == np.searchsorted(named, knots + _SAME_POINT)
    zeros = intervals[(np.array(family.edges) == "zero") & np.isfinite(family.support)]
    return Window(transform, ends, intervals, zeros, np.union1d(named, knots[is_apart]), bins)


@functools.partial(QuicklyCompiled, static_argnames=("is_relative",))
def _laid_out(
    specs: Sequence[Spec], axes: Axes | None, family: TriangularFamily, cover: Array, *, is_relative: bool
) -> Any:
    moved, first = restated(specs, axes), axes and axes[0]
    scaling = scale_axes(statistics_of(moved, ())[AXES], hints_of(moved, (), Hints()), 1)
    if is_relative:
        scaling = on_scores(scaling, jnp.ones(()))
    elif scaling.hints.probes:
        scaling = probe(scaling, family.example(17, ()))
    scaling = family.adjusted(scaling)
    has_scale = scaling.scale[0] > 0
    scaling = scaling._replace(scale=positive_or(scaling.scale, 1.0), cuts=cuts_of(specs, first))
    centre, scale, chart = scaling.centre[0], scaling.scale[0], GaussianFamily().chart(scaling, 1, ())
    half, support = WINDOW_REACHES * chart.bounds(jnp.zeros(chart.size)).reach[0] * scale, family.support
    if is_relative:
        half = abs(centre) + jnp.maximum(_SCORES, jnp.minimum(half, scaling.extent[0] + _SCORES * scale))
    ends = centre + jnp.clip(scale * scaling.confinement(), -half, half)
    lowest = jnp.minimum(jnp.minimum(ends[0], support[0, 1] - half), cover[0])
    highest = jnp.maximum(jnp.maximum(ends[1], support[-1, 0] + half), cover[1])
    ends = jnp.where(support == -np.inf, lowest, jnp.where(support == np.inf, highest, support))
    count = _KNOTS * len(support) + _KNOTS_A_NUMBER * sum(spec.count(()) for spec in specs)
    transform = Standardised(centre, scale, first)
    places = [own.places for own in linear_conditions(specs, transform).values()]
    cuts = transform._to_line(jnp.concatenate([jnp.zeros(0), *places]))
    return transform, has_scale, ends, default_knots(ends, scaling, count)[0], cuts, bins_of(scaling)
