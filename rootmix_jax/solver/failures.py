"""Why a solve found no density: a conflict that can be shown, or else the likeliest limit and its remedy."""

import functools
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Axes, bounds_of
from rootmix_jax.families.family import EASING
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.remeasuring import constraints_of, joined
from rootmix_jax.specs.base import Candidate, Spec
from rootmix_jax.specs.circular import PointMass
from rootmix_jax.specs.statistics import AxisQuantiles, Statistics
from rootmix_jax.specs.transformed import restated

_ATOMS, _FARTHEST = 4001, 1e6
"""Point masses on which a conflict is sought: even near the centre, and geometric out to this many scales."""
_FARTHEST_TRANSFORMED = 40.0
"""On a transformed scale itself. That is a factor of 2e17, whose square float32 still holds."""
_CLEAR_MISS = 1e-3
"""A conflict counts as shown if every mixture of those misses by this much. Their spacing explains less."""
_MOST_LIMITS = 400
"""Beyond this, the search for a conflict would take longer than the solve."""
_COARSE = 1e-4
"""Float32 is blamed if its rounding moves a component by this share of its width."""


def names(specs: Sequence[Spec], indices: Any) -> str:
    """These specifications, as the caller can find them."""
    return ", ".join(f"specs[{index}] {specs[index].label()}" for index in indices)


def cause_of(solution: Any) -> str:
    """For a solve that missed its specifications: what is known of the reason, and what to call instead."""
    specs, freedom = solution.specs, solution._memory.freedom
    axes = untransformed(solution.mixture)[1]
    if axes and (outside := _at_points_outside(solution, axes)):
        return f"These speak of points on or past a bound of `transform`: {names(specs, outside)}."
    if not np.ndim(solution.centre):
        known = _quantiles_of(jax.device_get(specs), axes)
        for index, spec in enumerate(specs):
            if reason := spec.conflict(known):
                return f"{names(specs, [index])} and the others conflict: {reason}."
    if conflicting := _conflict(solution, axes):
        within = " within the bounds of `transform`" if axes else ""
        return f"No density{within} meets these together, so they conflict: {names(specs, conflicting)}."
    if freedom is None:
        return ""
    event_shape, size = np.shape(solution.centre), int(freedom.components)
    numbers = sum(spec.count(event_shape) for spec in specs)
    remedies = _own_remedies(specs)
    if _is_too_fine_for_float32(solution):
        remedies.append(
            "float32 cannot place detail this fine so far from zero: call "
            '`jax.config.update("jax_enable_x64", True)`, or move the origin near the data'
        )
    scale, call = (" on the transformed scale", "specs, transform=...") if axes else ("", "specs")
    for bound, is_given, change in (
        ("resolution", freedom.has_given_resolution, "a finer"),
        ("reach", freedom.has_given_reach, "a longer"),
    ):
        if is_given:
            remedies.append(
                f"the `{bound}` that you gave{scale} is never eased: leave it out, or give {change} one"
            )
    if axes and not freedom.has_given_reach and not all(spec.is_local for spec in specs):
        remedies.append(
            "a moment weighs the far end of a transformed scale enormously: give the family a `reach` near "
            f"{np.max(solution.reach) / EASING ** int(solution._memory.level) / 4:.2g}"
        )
    if not freedom.has_free_components:
        remedies.append(f"the family may need more functions: add `components={4 * size}`")
    elif event_shape:
        remedies.append(f"there may be too few Gaussians: call `solve({call}, components={2 * size})`")
    else:
        remedies.append(f"free Gaussians may be too few: call `solve({call}, family=rmx.GridFamily())`")
    counts = f"The family has {int(freedom.parameters)} parameters for the {numbers} numbers stated."
    return f"The specifications were not shown to be at odds. {counts} {_sentences(remedies)}"


def cause_of_stall(solution: Any) -> str:
    """For a solve that met its specifications and found no minimum: what they suggest, if anything."""
    return _sentences(_own_remedies(solution.specs))


def _own_remedies(specs: Sequence[Spec]) -> list[str]:
    return [f"for {names(specs, [i])}, {remedy}" for i, spec in enumerate(specs) if (remedy := spec.remedy())]


def _sentences(remedies: list[str]) -> str:
    return " ".join(
        f"{'Also, ' + remedy if index else remedy[0].upper() + remedy[1:]}."
        for index, remedy in enumerate(remedies)
    )


def _quantiles_of(specs: Sequence[Spec], axes: Axes | None) -> Statistics:
    """Those of a scalar density that are stated, with the bounds of a transform as p = 0 and 1."""
    known = Statistics.merge(spec.statistics(()) for spec in specs)
    ends = np.ravel(bounds_of(axes)) if axes else np.array([-np.inf, np.inf])
    return Statistics(quantiles=(*known.quantiles, AxisQuantiles(np.array([0.0, 1.0]), ends, ends)))  # pyright: ignore[reportArgumentType]


def _at_points_outside(solution: Any, axes: Axes) -> list[int]:
    """The missed specifications that ask for a density or its slope where there is none."""
    (lower, upper), found = bounds_of(axes), []
    for index in np.flatnonzero(solution._memory.is_missed):
        hints = solution.specs[index].hints(np.shape(solution.centre))
        if (hints.invites_kinks or hints.invites_needles) and any(
            (local.stated & (local.mass > 0) & ((local.x <= lower) | (local.x >= upper))).any()
            for local in hints.local_masses
        ):
            found.append(index)
    return found


def _is_too_fine_for_float32(solution: Any) -> bool:
    if solution.centre.dtype != np.float32:
        return False
    rounding = np.finfo(np.float32).eps * (abs(solution.centre) + solution.reach / 30)
    return bool(np.any(rounding > _COARSE * solution.resolution))


@functools.partial(QuicklyCompiled, static_argnames=())
def _on_atoms(
    specs: Sequence[Spec], axes: Axes | None, centre: Array, scale: Array, turn: Any
) -> tuple[Array, ...]:
    """The measures of point masses, their limits, and the specification that each belongs to.

    Only integrals are used. Leaving the other specifications out cannot make a conflict where there is none.
    """
    specs, farthest = restated(specs, axes), _FARTHEST_TRANSFORMED / scale if axes else _FARTHEST
    hints = [spec.hints(()) for spec in specs]
    stated = {
        index: constraint
        for index, constraint in constraints_of(specs, centre, scale).items()
        if constraint.linear and not (hints[index].invites_kinks or hints[index].invites_needles)
    }
    named = [points.x for hint in hints for points in hint.cdf_points] + [
        local.x + side * 3**0.5 * local.width
        for hint in hints
        for local in hint.local_masses
        for side in (-1, 1)
    ]
    marks = jnp.sort((jnp.concatenate([centre[None], *map(jnp.ravel, named)]) - centre) / scale)
    # Both sides of every named point, and the middle of every bin, however narrow.
    gaps = jnp.diff(marks)[:, None] * np.array([1e-4, 0.5, 1 - 1e-4])
    beside = jnp.append((marks[:-1, None] + gaps).ravel(), marks[np.array([0, -1])] + np.array([-1e-4, 1e-4]))
    z = jnp.append(jnp.sinh(np.linspace(-1, 1, _ATOMS) * jnp.arcsinh(farthest)), beside)
    constraints = joined(list(stated.values()))
    if turn is not None:
        period = (turn[1] - turn[0]) / scale
        z = period * (jnp.append(np.arange(_ATOMS) / _ATOMS, beside / period + 0.5) % 1 - 0.5)

    def atom(x: Array) -> Any:
        if turn is not None:
            return PointMass(x, (turn[1] - turn[0]) / scale)
        return GaussianMixture(jnp.ones(1), x[None], jnp.full(1, 1e-24))

    measures = jax.vmap(lambda x: constraints.measure(Candidate(atom(x))))(z)
    owners = np.repeat(list(stated), [constraint.lower.size for constraint in stated.values()])
    sizes = jnp.maximum(constraints.sizes, _CLEAR_MISS)
    return measures / sizes, constraints.least / sizes, constraints.most / sizes, jnp.asarray(owners, int)


def _conflict(solution: Any, axes: Axes | None) -> list[int]:
    """The specifications in a weighted sum of constraints that no point mass, and so no density, can meet."""
    specs = solution.specs
    if np.ndim(solution.centre) or sum(spec.count(()) for spec in specs) > _MOST_LIMITS:
        return []
    scale = np.sqrt(solution.reach * solution.resolution)
    scale = scale if 0 < scale < np.inf else np.ones_like(scale)
    measures, least, most, owners = (
        np.asarray(x, float) for x in _on_atoms(specs, axes, solution.centre, scale, solution.mixture._turn)
    )
    # Each entry of `excesses` must have a mean of at most zero.
    excesses = np.hstack([(least - measures)[:, least > -np.inf], (measures - most)[:, most < np.inf]])
    owners = np.append(owners[least > -np.inf], owners[most < np.inf]).astype(int)
    if not owners.size or np.isnan(excesses).any():
        return []
    excesses = np.clip(excesses, -1e100, 1e100)
    sizes = 1 + abs(excesses).max(1, keepdims=True)
    count = len(owners)
    found = importlib.import_module("scipy.optimize").linprog(
        np.append(np.zeros(count), -1.0),
        np.hstack([-excesses, np.ones_like(sizes)]) / sizes,
        np.zeros(len(sizes)),
        np.append(np.ones(count), 0.0)[None],
        np.ones(1),
        [(0, None)] * count + [(None, None)],
    )
    if found.x is None:
        return []
    weights = np.maximum(found.x[:count], 0.0)
    # The proof is checked here, so nothing rests on the linear programme's own tolerances.
    is_shown = (excesses @ weights > _CLEAR_MISS - 1e-9 * sizes[:, 0]).all()
    return np.unique(owners[weights > 1e-9]).tolist() if is_shown else []
