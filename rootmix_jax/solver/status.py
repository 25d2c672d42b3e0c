"""How a solve can end, and what to do about it."""

import enum
from typing import Any

from jaxtyping import Array, Int

from rootmix_jax.backend import xp

MOST_ROUNDING = 1e-3
"""The share of the density's scale that rounding may take before the problem is refused."""


class Status(enum.IntEnum):
    """The value of `Solution.status`.

    >>> Status(0).name, Status.MAX_STEPS.advice
    ('SUCCESS', 'The steps ran out. Raise `max_steps`, or loosen `tol`.')
    """

    SUCCESS = 0
    INFEASIBLE = 1
    MAX_STEPS = 2
    STALLED = 3
    INACCURATE = 4
    BAD_INPUT = 5
    NO_SCALE = 6
    LOW_PRECISION = 7

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.SUCCESS: "Every specification holds within `tol`, and the objective has stopped improving.",
    Status.INFEASIBLE: (
        "No density was found that meets all specifications. Outside `jit`, `SolveError` says whether they "
        "are at odds, or need more `components`, a finer `resolution` or a longer `reach`."
    ),
    Status.MAX_STEPS: "The steps ran out. Raise `max_steps`, or loosen `tol`.",
    Status.STALLED: (
        "The specifications are met, but the optimiser stopped short of a minimum. Check that your own "
        "functions are smooth and that your `optimizer` descends, or try another `key`."
    ),
    Status.INACCURATE: (
        "The search converged, but a fresh check of the returned density missed a specification. Rounding "
        "may have moved fine detail, a function given to `Expectation` may be too rough for cubature (state "
        "masses with `Probability`, or shorten `reach`), or a pair list may lack pairs that came to overlap."
    ),
    Status.BAD_INPUT: "A number in the input is invalid. Call `solve` outside `jit` and `vmap` to see which.",
    Status.NO_SCALE: (
        "The specifications fix no scale, so ever wider densities are ever smoother. Add one that limits the "
        "spread on every axis (a variance, two quantiles, a density value, a support), or give a `reach`."
    ),
    Status.LOW_PRECISION: (
        "The floating-point type cannot hold this problem or its answer. Enable float64 with "
        '`jax.config.update("jax_enable_x64", True)`, or move the origin near the data and rescale.'
    ),
}


def refusal_of(is_valid: Array, has_scale: Array, rounding: Array) -> Int[Array, ""]:
    """The status of a problem that cannot be attempted, and otherwise success."""
    return first_status(
        (~is_valid, Status.BAD_INPUT),
        (~has_scale, Status.NO_SCALE),
        (~(rounding <= MOST_ROUNDING), Status.LOW_PRECISION),
    )


def first_status(*cases: tuple[Any, Status | Array]) -> Int[Array, ""]:
    """The status of the first condition that holds, or else success."""
    status = xp.int32(Status.SUCCESS)
    for condition, value in reversed(cases):
        status = xp.where(condition, xp.int32(value), status)
    return status
