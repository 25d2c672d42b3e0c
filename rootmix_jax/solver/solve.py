"""The entry point."""

import functools
import sys
from collections.abc import Iterable
from typing import Literal

import optax
from jaxtyping import Array, PRNGKeyArray

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.transforms import TransformLike
from rootmix_jax.families.family import Family
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.padding import padded, unpadded
from rootmix_jax.solver.reference import ReferenceLike
from rootmix_jax.solver.request import Request, make_request
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.solver.stages import solve_one
from rootmix_jax.specs.base import Spec


def solve(
    specs: Spec | Iterable[Spec],
    components: int | None = None,
    *,
    family: Family | None = None,
    transform: TransformLike = None,
    reference: ReferenceLike = None,
    objective: Literal["fisher", "curvature", "entropy"] = "fisher",
    init: Solution | Root | None = None,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """The smoothest density that meets the specifications (Hanebeck et al., ACC 2024).

    Works under `jit`, `vmap`, `grad`, `jvp` and `scan`. There nothing raises: `Solution.status` tells, and
    a failed solve has a NaN density and NaN gradients.

    Args:
        specs: what is known, such as `[Mean(0.0), Variance(1.0)]`.
        components: R, the size of the root mixture. By default the family chooses. R free Gaussians square
            to R(R + 1)/2.
        family: the kind of root mixture, with its bounds. By default `GridFamily` for more than five numbers
            about a scalar or one with a `transform`, and otherwise free Gaussians, as also if `components`,
            `starts`, `optimizer` or `objective` is given.
        transform: `Log(lower)` or `Logit(lower, upper)` for a bounded quantity; in D dimensions one for all
            axes, or one or None for each. Specifications stay in your units. Smoothness, the family's bounds
            and the smoothing of `Samples` are on the transformed scale.
        reference: minimise the Fisher information relative to a density, so that the answer is as like it as
            the specifications allow. "gaussian", "skewed" and "tempered" are fitted to them, after any
            `transform`. In D dimensions a given one is a `joint` or one Gaussian. A family's `resolution` and
            `reach`, and the smoothing of `Samples`, are then in the reference's normal scores.
        objective: minimise the Fisher information or the curvature ∫|∇²f|², or maximise the entropy.
        init: an earlier solution or a root to start from. It may have fewer components. Without `family`,
            a solution brings its own, unless that is free Gaussians too few for these specifications.
        key: varies the starts. Without it the result is deterministic.
        starts: how many starts to compare. By default one if `init` is given, and otherwise as many as the
            family and the duality gap call for. Starts that fail before any has succeeded are made up for.
        optimizer: an Optax optimiser in place of the built-in one. Reuse the object, or it compiles anew.
        tol: the largest miss of a specification, in units of the density's own scale, and relative for
            masses, density values and variances. By default 1e-6 in float64 and 1e-4 in float32. An
            `Expectation` is checked by a finer rule, which allows it 1e-3.
        max_steps: a budget for all starts together.
        throw: whether an unsuccessful solve raises, or is returned.
        progress: print a line for each start to standard error.

    Raises:
        ValueError, TypeError: for wrong input, whatever `throw` says.
        SolveError: if the solve is unsuccessful and `throw` is true.

    >>> import rootmix_jax as rmx
    >>> solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(4.0)], components=3)
    >>> round(float(solution.fisher_information), 6)
    0.25
    """
    request = make_request(
        specs,
        components,
        family,
        objective,
        init,
        key,
        starts,
        optimizer,
        tol,
        max_steps,
        transform,
        reference,
    )
    stated = request
    if not is_inside_transform(request):
        request = replaced(request, display=request.display._replace(shows_attempt=True))
        stated = padded(request)
    solution = _solve(stated, progress=bool(progress))
    solution = solution if stated is request else unpadded(solution, request)
    raise_unless_solved(solution, throw)
    return solution


@functools.partial(QuicklyCompiled, static_argnames=("progress",))
def _solve(request: Request, *, progress: bool) -> Solution:
    """The compiled solve."""
    return solve_one(request, report=_print_progress if progress else None)


def _print_progress(descent: Array, steps: Array, objective: Array, violation: Array) -> None:
    if steps:
        print(
            f"descent {descent}: {steps} steps, objective {objective:.7g}, miss {violation:.1e}",
            file=sys.stderr,
        )
