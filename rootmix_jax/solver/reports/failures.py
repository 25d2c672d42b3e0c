"""Why a solve found no density: a conflict that can be shown, or else the likeliest limit and its remedy."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Axes, bounds_of
from rootmix_jax.families.family import EASING
from rootmix_jax.solver.reports.conflicts import Entry, least_conflict
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.statistics import AxisQuantiles, Statistics

_COARSE = 1e-4
"""Float32 is blamed if its rounding moves a component by this share of its width."""


def names(specs: Sequence[Spec], indices: Any) -> str:
    """These specifications, as the caller can find them."""
    return ", ".join(f"specs[{index}] {specs[index].label()}" for index in indices)


def _entry_names(specs: Sequence[Spec], entries: Sequence[Entry]) -> str:
    def index_of(spec: Spec, entry: int) -> str:
        shape = spec.shape_for(()) or ()
        if entry >= math.prod(shape):
            return " beyond its edges"
        return str([int(i) for i in np.unravel_index(entry, shape)]) if shape else ""

    return ", ".join(names(specs, [index]) + index_of(specs[index], entry) for index, entry in entries)


def conflict_of(solution: Any) -> str:
    """For a solve that missed its specifications: which cannot be met together, if that can be shown."""
    specs, axes = solution.specs, untransformed(solution.mixture)[1]
    if axes and (outside := _at_points_outside(solution, axes)):
        return f"These speak of points on or past a bound of `transform`: {names(specs, outside)}."
    if not np.ndim(solution.centre):
        known = _quantiles_of(jax.device_get(specs), axes)
        for index, spec in enumerate(specs):
            if reason := spec.conflict(known):
                return f"{names(specs, [index])} and the others conflict: {reason}."
    if (conflict := least_conflict(solution, axes)) is None:
        return ""
    within = " within the bounds of `transform`" if axes else ""
    claim = f"No density{within} meets these together, so"
    claim = claim if conflict.is_proved else f"By the values of their functions at many points{within},"
    return f"{claim} they conflict: {_entry_names(specs, conflict.entries)}."


def remedies_of(solution: Any) -> str:
    """For a solve that missed specifications which are not shown to conflict: what to call instead."""
    specs, freedom = solution.specs, solution._memory.freedom
    axes = untransformed(solution.mixture)[1]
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
        # The suggestion is a quarter of the default reach, before any easing.
        remedies.append(
            "a moment weighs the far end of a transformed scale enormously: give the family a `reach` near "
            f"{np.max(solution.reach) / EASING ** int(solution._memory.level) / 4:.2g}"
        )
    if not freedom.has_free_components:
        # A bound that the caller gave holds however many functions there are.
        if not (freedom.has_given_resolution or freedom.has_given_reach):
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
        if (hints.invites_kinks or hints.invites_narrow_bumps) and any(
            (local.stated & (local.mass > 0) & ((local.upper <= lower) | (local.lower >= upper))).any()
            for local in hints.local_masses
        ):
            found.append(index)
    return found


def _is_too_fine_for_float32(solution: Any) -> bool:
    if solution.centre.dtype != np.float32:
        return False
    # A small share of the reach stands for the body of the density, where the fine detail is.
    rounding = np.finfo(np.float32).eps * (abs(solution.centre) + solution.reach / 30)
    return bool(np.any(rounding > _COARSE * solution.resolution))
