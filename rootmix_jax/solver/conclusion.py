"""From an answer and a fresh check of it to a `Solution`. Every way of solving ends here."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.families.family import Bounds
from rootmix_jax.inputs import assemble
from rootmix_jax.solver.solution import History, Memory, Solution
from rootmix_jax.solver.status import MOST_ROUNDING, Status, first_status
from rootmix_jax.specs.base import Spec


class Answer(NamedTuple):
    """A density on the scale of any transform, in the caller's units."""

    root: Any
    mixture: Any
    fisher_information: Float[Array, ""]
    relative_information: Float[Array, ""] | None
    centre: Float[Array, "*event"]
    bounds: Bounds


class Check(NamedTuple):
    """What a fresh look at the answer showed of each specification."""

    achieved: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    violations: Float[Array, " S"]
    is_missed: Bool[Array, " S"]
    rounding: Float[Array, ""]
    """How much of the statement the floating-point type has lost, in standard units."""


class Run(NamedTuple):
    """How the search went."""

    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, "3 H"]
    """The steps, the objective and the violation. Unused columns have no steps."""
    is_out_of_steps: Bool[Array, ""] | bool = False


class Display(NamedTuple):
    """What a solution takes from the context of its call."""

    shows_attempt: bool = False
    """Whether a failed solve returns the density that came nearest, as an eager one does, or NaN."""
    avoids_nan: bool = False
    """Under `jax_debug_nans`, where the unused entries of the history would raise."""


def status_of(
    refusal: Array, answer: Answer, run: Run, check: Check, tol: Any, is_faithful: Any = None
) -> Array:
    """`refusal` is the status of a problem that was not attempted, and otherwise success."""
    is_missed, is_unsettled = check.is_missed.any(), ~run.is_converged
    is_wrong = is_missed if is_faithful is None else is_missed | ~is_faithful
    is_lost = ~xp.isfinite(answer.fisher_information) | (is_wrong & (check.rounding > tol / 10))
    return first_status(
        (refusal != Status.SUCCESS, refusal),
        (check.rounding > MOST_ROUNDING, Status.LOW_PRECISION),
        (is_unsettled & run.is_out_of_steps, Status.MAX_STEPS),
        (is_unsettled & is_missed, Status.INFEASIBLE),
        (is_unsettled, Status.STALLED),
        (is_lost, Status.LOW_PRECISION),
        (is_wrong, Status.INACCURATE),
    )


def solution_of(
    specs: tuple[Spec, ...],
    transform: Any,
    answer: Answer,
    run: Run,
    check: Check,
    status: Int[Array, ""],
    memory: Memory,
    display: Display,
) -> Solution:
    """Without its `specs`, which the caller adds. `transform` is as a `TransformedMixture` holds it."""
    is_success, densities, history = status == Status.SUCCESS, answer[:4], stop_gradient(run.history)
    if not display.shows_attempt:
        densities = jax.tree.map(lambda x: xp.where(is_success, x, np.nan), densities)
    root, mixture, fisher_information, relative_information = densities
    if transform is not None:
        mixture = assemble(TransformedMixture, {"base": mixture, "transform": transform})
    distances = [
        abs(value - xp.clip(value, *spec.accepted())).ravel()
        for spec, value in zip(specs, check.achieved, strict=True)
        if spec.target is not None
    ]
    return Solution(
        root=root,
        mixture=mixture,
        fisher_information=fisher_information,
        success=is_success,
        status=status,
        max_violation=xp.concatenate([xp.zeros(1), *distances]).max(),
        scaled_violation=check.violations.max(initial=0.0),
        steps=run.steps,
        centre=answer.centre,
        **answer.bounds._asdict(),
        specs=(),
        achieved=check.achieved,
        multipliers=check.multipliers,
        history=History(*xp.where(history[0] > 0, history, np.inf if display.avoids_nan else np.nan)),
        _memory=memory._replace(is_missed=check.is_missed, relative_information=relative_information),
    )
