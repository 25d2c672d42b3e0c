"""Why a solve found no density: a conflict that can be shown, or else the likeliest limit and its remedy."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.densities.transforms import Axes, bounds_of
from rootmix_jax.families.family import EASING
from rootmix_jax.inputs import enforce
from rootmix_jax.solver.reports.caller import Caller
from rootmix_jax.solver.reports.conflicts import Entry, least_conflict
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Context, Spec
from rootmix_jax.specs.functions import Expectation
from rootmix_jax.specs.statistics import AxisQuantiles, Statistics
from rootmix_jax.specs.transformed import prepared_under
from rootmix_jax.specs.unimodal import LOOSENING

_NO_TRANSFORMED_SCALE = (
    " Under a `transform` this is the spread on the transformed scale: places on its bounds do not count, "
    "and a variance needs a mean or a quantile beside it."
)
_COARSE = 1e-4
"""Float32 is blamed if its rounding moves a component by this share of its width."""


def names(solution: Any, indices: Any) -> str:
    """These specifications, as the caller can find them."""
    return Caller.of(solution).names(solution.specs, indices)


def _entry_names(solution: Any, entries: Sequence[Entry]) -> str:
    def index_of(spec: Spec, entry: int) -> str:
        shape = spec.shape_for(()) or ()
        if entry >= math.prod(shape):
            return " beyond its edges"
        return str([int(i) for i in np.unravel_index(entry, shape)]) if shape else ""

    return ", ".join(names(solution, [i]) + index_of(solution.specs[i], entry) for i, entry in entries)


def conflict_of(solution: Any) -> str:
    """For a solve that missed its specifications: which cannot be met together, if that can be shown."""
    specs, axes = solution.specs, untransformed(solution.mixture)[1]
    whose = " of `transform`" if Caller.of(solution).has_family else ""
    if axes and (outside := _at_points_outside(solution, axes)):
        return f"These speak of points on or past a bound{whose}: {names(solution, outside)}."
    if not np.ndim(solution.centre):
        known = _quantiles_of(jax.device_get(specs), axes)
        for index, spec in enumerate(specs):
            if reason := spec.conflict(known):
                remedy = f"If they are noisy, {Caller.of(solution).loosening}"
                return f"{names(solution, [index])} and the others conflict: {reason}. {remedy}."
    if (conflict := least_conflict(solution, axes)) is None:
        return ""
    within = f" within the bounds{whose}" if axes and np.isfinite(bounds_of(axes)).any() else ""
    claim = f"No density{within} meets these together, so"
    claim = claim if conflict.is_proved else f"By the values of their functions at many points{within},"
    return f"{claim} they conflict: {_entry_names(solution, conflict.entries)}."


def remedies_of(solution: Any) -> str:
    """For a solve that missed specifications which are not shown to conflict: what to call instead."""
    specs, freedom = solution.specs, solution._memory.freedom
    axes = untransformed(solution.mixture)[1]
    if freedom is None:
        return ""
    event_shape, size = np.shape(solution.centre), int(freedom.components)
    numbers = sum(spec.count(event_shape) for spec in specs)
    remedies = _own_remedies(solution)
    if _is_too_fine_for_float32(solution):
        remedies.append(
            "float32 cannot place detail this fine so far from zero: call "
            '`jax.config.update("jax_enable_x64", True)`, or move the origin near the data'
        )
    if not Caller.of(solution).has_family:
        otherwise = "they may lie too near the limit of what a density can have: check them, or state fewer"
        return f"The numbers were not shown to be at odds. {_sentences(remedies or [otherwise])}"
    if flat := _without_gradient(solution):
        remedy = "give `family=rmx.GridFamily()`"
        if math.prod(event_shape) > 2:
            remedy = "state boxes with `Probability`, or round off its steps"
        return (
            f"The function of {names(solution, flat)} has no gradient, which free Gaussians need: {remedy}."
        )
    scale = " on the transformed scale" if axes else ""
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
        remedies.append(f"there may be too few Gaussians: give `components={2 * size}`")
    else:
        remedies.append("free Gaussians may be too few: give `family=rmx.GridFamily()`")
    counts = f"The family has {int(freedom.parameters)} parameters for the {numbers} numbers stated."
    return f"The specifications were not shown to be at odds. {counts} {_sentences(remedies)}"


def cause_of_stall(solution: Any) -> str:
    """For a solve that met its specifications and found no minimum: what they suggest, if anything."""
    return _sentences(_own_remedies(solution))


def cause_of_refusal(solution: Any) -> str:
    """For a problem that was not attempted, or that the working precision cannot hold."""
    status, caller = Status(int(solution.status)), Caller.of(solution)
    if status == Status.BAD_INPUT:
        return _broken_rule(solution) or caller.advice(status)
    if status != Status.NO_SCALE:
        return precision_refusal(solution)
    if caller.own:
        return caller.advice(status)
    return f"`specs`: {status.advice}{'' if solution.transform is None else _NO_TRANSFORMED_SCALE}"


def precision_refusal(solution: Any) -> str:
    given = names(solution, [0]) if Caller.of(solution).own else "`specs`"
    return f"{given} in {solution.centre.dtype}: {Status.LOW_PRECISION.advice}"


def _broken_rule(solution: Any) -> str:
    """The checks that traced numbers passed by, made on their values."""
    specs, (base, axes) = jax.device_get((solution.specs, untransformed(solution.mixture)))
    caller = Caller.of(solution)
    try:
        enforce(caller.rules(specs))
        if caller.has_family:
            # The rules have judged the spread of samples, so any resolution will do.
            resolution: Any = np.ones(())
            prepared_under(specs, axes, Context(base.event_shape, lambda: base, [], resolution))
    except ValueError as error:
        return str(error)
    return ""


def _own_remedies(solution: Any) -> list[str]:
    loosening = Caller.of(solution).loosening
    return [
        f"for {names(solution, [index])}, {remedy.replace(LOOSENING, loosening)}"
        for index, spec in enumerate(solution.specs)
        if (remedy := spec.remedy())
    ]


def _without_gradient(solution: Any) -> list[int]:
    """The missed expectations whose functions differ between many points, and have no slope at any."""
    if not solution._memory.freedom.has_free_components:
        return []
    shape, found = np.shape(solution.centre), []
    y = solution.centre + solution.reach / 10 * np.random.default_rng(0).normal(size=(256, *shape))
    x = y if solution.transform is None else solution.mixture._from_draws(y)
    x = jnp.asarray(x, solution.centre.dtype)
    for index in np.flatnonzero(solution._memory.is_missed):
        if isinstance(spec := solution.specs[index], Expectation):
            with contextlib.suppress(ValueError):  # A pickle may have lost the function.
                if np.ptp(jax.vmap(spec.fn)(x), 0).any() and not np.any(jax.vmap(jax.jacrev(spec.fn))(x)):
                    found.append(index)
    return found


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
