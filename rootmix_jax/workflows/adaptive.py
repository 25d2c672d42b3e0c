"""Growing a mixture until its Fisher information is provably close to the least."""

import dataclasses
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from rootmix_jax.families.family import Family
from rootmix_jax.inputs import MAX_COMPONENTS, Rule, as_count, as_floats, enforce, is_traced
from rootmix_jax.solver.defaults import FEW, MOST_FREE_GAUSSIANS, family_and_size
from rootmix_jax.solver.solution import Solution, raise_unless_solved
from rootmix_jax.solver.solve import solve
from rootmix_jax.specs.base import Shape, Spec
from rootmix_jax.specs.reading import as_specs, common_event_shape
from rootmix_jax.workflows.lower_bound import ConflictError, LowerBound, covering_bound
from rootmix_jax.workflows.lower_bound.window import WINDOW_REACHES, NoBoundError

Stop = Literal["gap", "stalled", "cap"]

_NEGLIGIBLE = 1e-6
"""Fisher information below this, over the variance, counts as none: a uniform density has a bound of zero."""
_MOST_FIXED = 900
"""The default cap for fixed components, which cost far less than free ones."""
_REASONS = {
    "gap": "the gap is closed",
    "stalled": "the Fisher information stopped falling",
    "cap": "no more components are allowed",
}


class AdaptiveSolution(Solution):
    """A `Solution`, with how far it can be from the smoothest density.

    Attributes:
        gap: `fisher_information / bound.value - 1`, or NaN where there is no bound.
        bound: the `LowerBound`, or None where none is known.
        stopped: "gap" if the gap asked for was reached, "stalled" if there is no bound and the Fisher
            information stopped falling, and "cap" if neither happened by `max_components`.
    """

    gap: float
    bound: LowerBound | None
    stopped: Stop = eqx.field(static=True)

    def _footer(self) -> str:
        freedom = self._memory.freedom
        size = f"{len(self.root.weights) if freedom is None else int(freedom.components)} components"
        if self.bound is None:
            return f"{size}, with no lower bound known. Stopped because {_REASONS[self.stopped]}."
        distance = f"{100 * self.gap:.2g} % above the lower bound {self.bound.value:.7g}"
        return f"{size}, {distance}. Stopped because {_REASONS[self.stopped]}."


def solve_adaptive(
    specs: Spec | Iterable[Spec],
    gap: float = 1e-3,
    *,
    components: int | None = None,
    max_components: int | None = None,
    family: Family | None = None,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    tol: float | None = None,
    throw: bool = True,
    progress: bool = False,
) -> AdaptiveSolution:
    """`solve` with more and more components, each time from the last answer, until `lower_bound` is near.

    Every size compiles anew, so sizes grow fast: 5, 10, 20 and 40 free Gaussians, or threefold from the
    default size of a fixed basis. A gap that stays open is no failure: see `.gap` and `.stopped`. This
    cannot be traced or differentiated; pass the answer as `init` to `solve` for that.

    Args:
        specs: what is known.
        gap: by what share the Fisher information may exceed the bound. Where no bound is known, the search
            stops when a new size lowers it by less than this share.
        components, max_components: the first size and the largest.
        family: by default free Gaussians for at most five numbers or if a size is given, and otherwise the
            choice of `solve`. The bound takes the support and the edges of a `TriangularFamily`. None is
            known on a circle.
        key, starts, tol: as for `solve`.
        throw: whether to raise `SolveError` if no size meets the specifications.
        progress: print a line for each size to standard error.

    >>> import rootmix_jax as rmx
    >>> solution = rmx.solve_adaptive([], family=rmx.TriangularFamily((-1.0, 1.0)))
    >>> solution.stopped, round(float(solution.fisher_information), 2)
    ('gap', 9.87)
    """
    specs = as_specs(specs)
    if is_traced((specs, gap, family, key, tol)):
        raise TypeError("`solve_adaptive` needs concrete numbers; use `solve` under `jit`, `vmap` and `grad`")
    wanted = as_floats(gap, "gap")
    enforce([Rule(wanted.shape == () and 0 < wanted < np.inf, "`gap` must be one positive number")])
    if not isinstance(family, Family | None):
        raise TypeError(f"`family` must be a family such as GridFamily(), got {family!r:.80}")
    event_shape = common_event_shape(specs, family and family.required_event_shape())
    is_tuned = any(option is not None for option in (components, max_components, starts))
    # Whatever the kinds, since growing makes up for too few free Gaussians.
    is_tuned |= sum(spec.count(event_shape) for spec in specs) <= FEW
    family, default = family_and_size(specs, event_shape, family, None, None, is_tuned)
    sizes = _sizes(family, default, components, max_components)
    has_loss = any(spec.target is None and not spec.has_bands() for spec in specs)

    best: Solution | None = None
    attempt, bound, reached, stopped = None, None, math.nan, "cap"
    for smaller, size in zip([None, *sizes], sizes, strict=False):
        if smaller is not None and not _can_grow(family, smaller, size, event_shape):
            break
        attempt = solve(specs, size, family=family, init=best, key=key, starts=starts, tol=tol, throw=False)
        if not attempt.success:
            _report(progress, f"{size} components: unsuccessful")
            if best is None and size == sizes[0] and _is_hopeless(specs, family, tol):
                break
            continue
        information = float(attempt.fisher_information)
        earlier = math.inf if best is None else float(best.fisher_information)
        if best is None or np.any(attempt.reach > 1.01 * best.reach):
            bound = _bound_over(attempt, specs, family, tol)
        # With samples the objective is not I alone, and a better answer may have more of it.
        fall = abs(earlier - information) if has_loss else earlier - information
        best = attempt if best is None or fall >= 0 else best
        floor = _NEGLIGIBLE / float(np.sum(best.mixture.variance()))
        if bound is not None:
            reached = (float(best.fisher_information) - bound.value) / max(bound.value, floor)
        _report(progress, f"{size} components: Fisher information {information:.7g}, gap {reached:.1e}")
        if reached <= wanted or (bound is None and fall <= wanted * max(information, floor)):
            stopped = "stalled" if bound is None else "gap"
            break

    answer = attempt if best is None else best
    assert answer is not None
    fields = {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer)}
    solution = AdaptiveSolution(**fields, gap=reached, bound=bound, stopped=stopped)
    raise_unless_solved(solution, throw)
    return solution


def _sizes(family: Family, default: int, first: Any, most: Any) -> list[int]:
    first, most = (
        None if count is None else as_count(count, name, limit=MAX_COMPONENTS)
        for name, count in (("components", first), ("max_components", most))
    )
    factor, cap = (
        (2, MOST_FREE_GAUSSIANS) if family.grows else (3, max(min(9 * default, _MOST_FIXED), 2 * default))
    )
    most = most or max(cap, first or 0)
    sizes = [first or min(default, most)]
    if sizes[0] > most:
        raise ValueError(f"`components` is {first}, above `max_components` = {most}")
    while sizes[-1] < most:
        sizes.append(min(factor * sizes[-1], most))
    return sizes


def _can_grow(family: Family, smaller: int, size: int, event_shape: Shape) -> bool:
    """Not past the family's limit, which falls as the dimension rises, nor if given knots fix its size."""
    try:
        family.check(size, event_shape, None)
    except ValueError:
        return False

    def shapes(size: int) -> Any:
        return jax.tree.leaves(jax.eval_shape(lambda: family.example(size, event_shape)))

    return shapes(size) != shapes(smaller)


def _bound(specs: Sequence[Spec], family: Family, tol: Any, window: tuple[float, float] | None) -> LowerBound:
    if family.is_periodic:
        raise NoBoundError("The lower bound is for densities on a line")
    return covering_bound(specs, *(family.confinement() or (None, "free")), tol, window)


def _is_hopeless(specs: Sequence[Spec], family: Family, tol: Any) -> bool:
    """Whether the bound finds that no density meets the specifications, so that growing cannot help."""
    try:
        _bound(specs, family, tol, None)
    except ConflictError:
        return True
    except NoBoundError:
        pass
    return False


def _bound_over(solution: Solution, specs: Sequence[Spec], family: Family, tol: Any) -> LowerBound | None:
    """The bound on a window that holds this solution, whose reach may be longer than the default."""
    centre = float(np.max(solution.centre))
    half = (1.0 if family.confinement() else WINDOW_REACHES) * float(np.max(solution.reach))
    try:
        return _bound(specs, family, tol, (centre - half, centre + half))
    except (NoBoundError, ConflictError):
        return None


def _report(progress: bool, line: str) -> None:
    if progress:
        print(line, file=sys.stderr)
