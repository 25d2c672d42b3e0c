"""Scalar specifications as  lower ≤ ∫ g f ≤ upper  in standard units, read from their own constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.families.family import Family
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.specs.base import Candidate, Constraint, Context, Frame, Spec
from rootmix_jax.specs.hints import Hints, positive_or
from rootmix_jax.specs.moments import Mean
from rootmix_jax.specs.reading import with_full_target
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.units.details import Bins, bins_of, guessed_density
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import scale_axes
from rootmix_jax.workflows.lower_bound.hat import Hat

BLUR = 1e-9
"""Named points closer than this many scales are one."""
_BLOCK = 320
"""Hats are measured this many at a time, so that all grids share one compilation."""
_JUMP = 1e-4
"""A relative change across `BLUR` that no smooth function makes."""


class NoBoundError(ValueError):
    """The specifications are sound, but no bound is known for them."""


class Slack(NamedTuple):
    """How far constraints may be missed, as in `solve`."""

    miss: float
    zero: float
    """The mass or density that counts as none."""


class Statement(NamedTuple):
    """Linear constraints, with the units that `solve` would work in and the reach of its Gaussians."""

    centre: float
    scale: float
    reach: float
    constraints: list[Constraint]
    labels: list[str]
    bins: Bins

    def named_points(self, first: float, last: float) -> Float[np.ndarray, " P"]:
        """Where some g jumps or reads the density. A measure holds such points among its arguments."""
        arguments = jax.tree.leaves([constraint.measure for constraint in self.constraints])
        z = np.unique(np.concatenate([np.zeros(0), *map(np.ravel, arguments)]))
        z = z[(z > first) & (z < last)]
        if not z.size:
            return z
        step = BLUR * (1 + abs(z))
        corners = np.concatenate([np.stack([z - step, z, z], 1), np.stack([z, z + step, z + step], 1)])
        before, after = np.split(self._on_hats(corners)[0], 2)
        with np.errstate(invalid="ignore"):
            return z[(abs(after - before) > _JUMP * (1 + abs(before))).any(1)]

    def around(self, corners: Float[np.ndarray, "N 3"]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each g under each hat, and a guess at the density at its peak."""
        means, guess = self._on_hats(corners)
        if not np.isfinite(means).all():
            node, entry = np.argwhere(~np.isfinite(means))[0]
            label = np.repeat(self.labels, [c.lower.size for c in self.constraints])[entry]
            x = self.centre + self.scale * corners[node, 1]
            raise NoBoundError(f"{label}: `fn` is not finite at {x:.6g}; give a narrower `window`")
        return means, guess

    def limits(self, sizes: Float[np.ndarray, " M"], slack: Slack) -> Float[np.ndarray, "2 M"]:
        """Moved out by the misses that count as met. `sizes` stand in where a constraint has no unit."""
        parts, start = [np.zeros((2, 0))], 0
        for constraint in self.constraints:
            lower, upper = np.ravel(constraint.lower), np.ravel(constraint.upper)
            unit = sizes[start : start + lower.size]
            start += lower.size
            if constraint.unit is not None:
                unit = np.broadcast_to(constraint.unit, constraint.lower.shape).ravel()
            if constraint.relative:
                lower = np.where(lower > 0, lower * (1 - slack.miss), -np.inf)
                upper = np.where(upper > 0, upper, slack.zero) * (1 + slack.miss)
            parts.append(np.stack([lower - slack.miss * unit, upper + slack.miss * unit]))
        return np.hstack(parts)

    def _on_hats(self, corners: Float[np.ndarray, "N 3"]) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.pad(corners, ((0, -len(corners) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, 3)
        measures = [constraint.measure for constraint in self.constraints]
        results = [_compiled_measures(measures, self.bins, block) for block in blocks]
        means, guess = (np.concatenate(column)[: len(corners)] for column in zip(*results, strict=True))
        return means, guess


def _measures(measures: Sequence[Any], bins: Bins, corners: Float[Array, "N 3"]) -> tuple[Array, Array]:
    def on_hat(corners: Array) -> Array:
        candidate = Candidate(Hat(corners), is_final=True)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(measure(candidate)) for measure in measures)])

    return jax.vmap(on_hat)(corners), guessed_density(bins, corners[:, 1])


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


def statement_of(specs: Sequence[Spec], family: Family, is_whole_line: bool) -> Statement:
    """For prepared specifications, in float64. The scale is zero if they fix none."""
    units, constraints, bins = _compiled_statement(specs, family, is_whole_line=is_whole_line)
    labels = [*(spec.label() for spec in specs), "Mean"][: len(constraints)]
    centre, scale, reach = np.asarray(units).tolist()
    return Statement(centre, scale, reach, constraints, labels, bins)


def _statement(specs: Sequence[Spec], family: Family, is_whole_line: bool) -> tuple[Array, Any, Bins]:
    hints = Hints.merge([*(spec.hints(()) for spec in specs), Hints()])
    scaling = scale_axes(_statistics(specs), hints, 1)
    if hints.probes:
        scaling = probe(scaling, family.example(17, ()))
    scaling = family.adjusted(scaling)
    stated_scale, scaling = scaling.scale[0], scaling._replace(scale=positive_or(scaling.scale, 1.0))
    centre, scale, chart = scaling.centre[0], scaling.scale[0], GaussianFamily().chart(scaling, 1, ())
    if is_whole_line and 1 not in _statistics(specs).fixed("raw") and all(map(_allows_shifts, specs)):
        # Moving a density does not change I, so any mean that is allowed will do.
        specs = [*specs, Mean(centre)]
    frame = Frame.of(centre, scale, _statistics(specs))
    constraints = [_linear_constraint(index, spec, frame) for index, spec in enumerate(specs)]
    reach = chart.bounds(jnp.zeros(chart.size)).reach[0] * scale
    return jnp.stack([centre, stated_scale, reach]), constraints, bins_of(scaling)


_compiled_measures = QuicklyCompiled(_measures, ())
_compiled_statement = QuicklyCompiled(_statement, ("is_whole_line",))


def _statistics(specs: Sequence[Spec]) -> Statistics:
    return Statistics.merge(spec.statistics(()) for spec in specs)


def _allows_shifts(spec: Spec) -> bool:
    """Whether it states only the mean, and moments about the mean."""
    moments = spec.statistics(()).moments
    return len(moments) == spec.count(()) and all(m.kind != "raw" or m.order == 1 for m in moments)


def _linear_constraint(index: int, spec: Spec, frame: Frame) -> Constraint:
    constraint = spec.constraint(frame)
    # What a needle can meet at no cost, such as a derivative, has no bearing on the infimum.
    if constraint is None or spec.loss(frame) is not None or spec.hints(()).invites_needles:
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
