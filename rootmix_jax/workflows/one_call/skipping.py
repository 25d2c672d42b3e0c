"""A mean or a variance for which some rows of a table have no number.

Every row has the same specifications. In such a row the target is a stand-in, and `Posed.is_skipped` says so.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from rootmix_jax.backend import xp
from rootmix_jax.inputs import assemble, replaced
from rootmix_jax.solver.conclusion import Check
from rootmix_jax.specs.bands import Between
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.moments import Variance


def _limits(least: Array, most: Array, is_skipped: Array) -> tuple[Array, Array]:
    return xp.where(is_skipped, -np.inf, least), xp.where(is_skipped, np.inf, most)


def switched_off(condition: Any, is_skipped: Array) -> Any:
    """For the direct path."""
    least, most = _limits(condition.least, condition.most, is_skipped)
    return replaced(condition, least=least, most=most)


def as_band(spec: Any, is_skipped: Array) -> Spec:
    """For `solve`."""
    lower, upper = _limits(spec.target, spec.target, is_skipped)
    return replaced(spec, target=assemble(Between, {"lower": lower, "upper": upper}))


def with_own_values(
    specs: Sequence[Any], check: Check, is_skipped: dict[int, Array]
) -> tuple[tuple[Spec, ...], Check]:
    """With the answer's own moments in place of the stand-ins."""
    specs, achieved, shift = list(specs), list(check.achieved), 0.0
    for index, skipped in is_skipped.items():
        if isinstance(specs[index], Variance):  # It was measured about the mean's stand-in.
            achieved[index] = achieved[index] - shift**2
        else:
            shift = xp.where(skipped, achieved[index] - specs[index].target, 0.0)
        specs[index] = replaced(specs[index], target=xp.where(skipped, achieved[index], specs[index].target))
    return tuple(specs), check._replace(achieved=tuple(achieved))
