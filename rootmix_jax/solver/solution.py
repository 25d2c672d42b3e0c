"""What a solve returns, and the error it raises."""

import contextlib
import html
import importlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rootmix_jax.backend import using_numpy, xp
from rootmix_jax.backend.transfer import to_numpy
from rootmix_jax.densities.batching import compiled, take
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.modulated import ModulatedMixture, ModulatedRoot
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import is_traced, replaced
from rootmix_jax.kernels.per_device import is_inside_transform
from rootmix_jax.solver.reports import tables
from rootmix_jax.solver.reports.caller import Caller, without_skipped
from rootmix_jax.solver.reports.failures import (
    cause_of_refusal,
    cause_of_stall,
    conflict_of,
    names,
    precision_refusal,
    remedies_of,
)
from rootmix_jax.solver.reports.notes import notes_of
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.reading import have_conditions


class History(NamedTuple):
    """Snapshots of the descent that led to the answer, denser at its start. Unused entries are NaN.

    Under `jax_debug_nans` they are infinite.
    """

    steps: Float[Array, " K"]
    objective: Float[Array, " K"]
    scaled_violation: Float[Array, " K"]


class Freedom(NamedTuple):
    """What a solve could vary, to explain a failure. Whole numbers, so that any two solutions stack."""

    parameters: Int[Array, ""]
    components: Int[Array, ""]
    has_free_components: Int[Array, ""]
    has_given_resolution: Int[Array, ""]
    has_given_reach: Int[Array, ""]


class Memory(NamedTuple):
    """The solver's own state, for warm starts and messages. Not a stable interface."""

    multipliers: Float[Array, " M"]
    level: Int[Array, ""]
    is_missed: Bool[Array, " S"] | Any
    freedom: Freedom | None = None
    family: Any = None
    """That of a solve which starts from this solution, if it is not the default."""
    relative_information: Float[Array, ""] | None = None
    correlation: Float[Array, "..."] | None = None
    """Of the reference's scores. Both are None if there is no reference."""
    caller: Caller | None = None
    is_skipped: Bool[Array, " S"] | None = None
    """For each specification, whether its row of a table had no number. Its target is then its value."""


class Solution(eqx.Module):
    """The result of a solve, in the caller's units. Under `vmap` or `sweep` every array has a batch axis.

    With a `transform`, `mixture` is a `TransformedMixture`. It, `specs`, `achieved`, `max_violation` and the
    targets that `multipliers` refer to are in the caller's units still. `root`, `fisher_information`,
    `centre`, `resolution`, `reach` and `history` are those of `mixture.base`, on the transformed scale.
    With a `reference`, that scale is the reference's normal scores.

    Attributes:
        root: the root mixture r.
        mixture: the density r² / Z.
        fisher_information: its Fisher information, whichever objective was minimised.
        success: whether every specification holds within `tol` (1e-3 for an `Expectation`), and the
            objective has stopped improving.
        status: an integer array that compares with `Status`.
        max_violation: the largest distance of an achieved value from its target.
        scaled_violation: the largest miss as `tol` judges it, free of units.
        steps: evaluations of the objective, over all starts.
        at_resolution: whether `resolution` shapes the answer.
        at_reach: whether `reach` does.
        centre: the point that `reach` is measured from.
        resolution: the bound that was in force on how narrow a root component may be.
        reach: the bound that was in force on how far out one may sit.
        specs: the specifications.
        achieved: for each, the value of what it states.
        multipliers: for each, λ in the Lagrangian  objective + λ · (achieved − target). So the optimum falls
            by λ for each unit that the target rises.
        history: the objective and the scaled violation along the way.
    """

    root: Any
    mixture: Any
    fisher_information: Float[Array, ""]
    success: Bool[Array, ""]
    status: Int[Array, ""]
    max_violation: Float[Array, ""]
    scaled_violation: Float[Array, ""]
    steps: Int[Array, ""]
    at_resolution: Bool[Array, ""]
    at_reach: Bool[Array, ""]
    centre: Float[Array, "*event"]
    resolution: Float[Array, "*event"]
    reach: Float[Array, "*event"]
    specs: tuple[Spec, ...]
    achieved: tuple[Float[Array, "..."], ...]
    multipliers: tuple[Float[Array, "..."], ...]
    history: History
    _memory: Memory

    @property
    def notes(self) -> tuple[str, ...]:
        """What you should know of this answer, in sentences. Empty when all is plain, and under `jit`."""
        if not self._is_printable():
            return ()
        with self._on_host() as on_host:
            if not self.batch_shape:
                return tuple(notes_of(on_host))
            return tuple(
                f"Problem {', '.join(map(str, index))}: {note}"
                for index in np.ndindex(self.batch_shape)
                for note in notes_of(on_host[index])
            )

    @property
    def transform(self) -> Any:
        """The transform of the solve, a tuple with one or None for each axis of a vector, or None."""
        return getattr(self.mixture, "transform", None)

    @property
    def relative_information(self) -> Float[Array, ""]:
        """The Fisher information relative to the reference. With none, `fisher_information`."""
        relative = self._memory.relative_information
        return self.fisher_information if relative is None else relative

    @property
    def reference(self) -> TransformedMixture | None:
        """The reference as a density in the caller's units, within any free edges. None if there was none."""
        if (correlation := self._memory.correlation) is None:
            return None
        return compiled(_reference_of, True)(self.mixture, correlation)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap` or `sweep` gave; `()` for one solution."""
        return np.shape(self.status)

    def __getitem__(self, index: Any) -> Self:
        """Some solutions of a batch, chosen as from an array of `batch_shape`."""
        self._require_batch()
        return take(self, self.mixture, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(self._require_batch()[0]))

    def _require_batch(self) -> tuple[int, ...]:
        if not self.batch_shape:
            raise TypeError("this is one solution, and not a batch from `sweep` or `vmap`")
        return self.batch_shape

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the density and its specifications, and return the axes. See `rootmix_jax.plot.density`."""
        return importlib.import_module("rootmix_jax.plot").density(self, ax, **options)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Draw the objective and the violation against the steps, and return the axes."""
        return importlib.import_module("rootmix_jax.plot").convergence(self, ax)

    def _made_by(self, name: str, own: int) -> Self:
        """As the result of a call that made the first `own` specifications of its arguments."""
        return replaced(self, _memory=self._memory._replace(caller=Caller(name, own)))

    def _on_numpy(self) -> Self | None:
        """With NumPy's arrays, if NumPy can measure its density against its specifications."""
        if not self.mixture._runs_on_numpy or not all(spec.runs_on_numpy for spec in self.specs):
            return None
        moved = to_numpy(self)
        one = jax.tree.map(lambda x: x[(0,) * len(self.batch_shape)], moved.specs)
        return moved if have_conditions(one) else None

    @contextlib.contextmanager
    def _on_host(self) -> Iterator[Any]:
        """With NumPy's arrays, and within `using_numpy` if that can measure it."""
        on_numpy = self._on_numpy()
        with contextlib.nullcontext() if on_numpy is None else using_numpy():
            yield on_numpy or jax.device_get(self)

    def _is_printable(self) -> bool:
        return eqx.is_array(self.status) and not is_inside_transform(self)

    def _footer(self) -> str:
        """What a subclass prints under the table."""
        return ""

    def __repr__(self) -> str:
        if not self._is_printable():
            return eqx.tree_pformat(self)
        return "\n".join(filter(None, [tables.as_text(self._on_numpy() or self), self._footer()]))

    def _repr_html_(self) -> str | None:
        if not self._is_printable():
            return None
        return tables.as_html(self._on_numpy() or self) + (
            f"<p>{html.escape(footer)}</p>" if (footer := self._footer()) else ""
        )


def _reference_of(mixture: TransformedMixture, correlation: Array) -> TransformedMixture:
    if isinstance(base := mixture.base, ModulatedMixture):
        level = ModulatedRoot(base.knots, xp.ones_like(base.heights), base.loc, base.scale, base.tails)
        return TransformedMixture(level.expand(), mixture.transform)
    mean = jnp.zeros((1, *mixture.event_shape), correlation.dtype)
    normal = GaussianMixture(jnp.ones(1, correlation.dtype), mean, correlation[None])
    return TransformedMixture(normal, mixture.transform)


class SolveError(RuntimeError):
    """An unsuccessful solve. `solution` holds the attempt that came nearest, which is not an answer.

    From a `sweep`, it holds the whole batch, the solved problems included.
    """

    def __init__(self, solution: Solution):
        self.solution = solution
        super().__init__(_explain_batch(solution) if np.ndim(solution.status) else _explain(solution))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.solution,)


def _explain(solution: Solution) -> str:
    solution, status = without_skipped(solution), Status(int(solution.status))
    if status in (Status.BAD_INPUT, Status.NO_SCALE, Status.LOW_PRECISION):
        return f"{status.name}. {cause_of_refusal(solution)}"
    missed = names(solution, np.flatnonzero(solution._memory.is_missed))
    with solution._on_host() as on_host:
        conflict = missed and status != Status.STALLED and conflict_of(on_host)
    table = tables.as_text(solution._on_numpy() or solution, only_missed=True)
    if conflict:
        return f"{status.name}. {conflict}\n{table}"
    named = f" Missed: {missed}." if missed else ""
    advice = cause_of_stall(solution) if status == Status.STALLED else missed and remedies_of(solution)
    if status != Status.INFEASIBLE or not advice:
        advice = f"{Caller.of(solution).advice(status)} {advice}".strip()
    return f"{status.name}.{named} {advice}\n{table}"


def _explain_batch(solutions: Solution) -> str:
    failed = np.argwhere(~np.asarray(solutions.success))
    index, first = ", ".join(map(str, failed[0])), _explain(solutions[tuple(failed[0])])
    return f"{len(failed)} of {np.size(solutions.success)} problems failed. The first, {index}: {first}"


def raise_unless_solved(solution: Solution, throw: bool) -> None:
    """Raise for wrong input, and if `throw` for any other failure. Traced solutions raise nothing."""
    if is_traced((solution.status, solution.fisher_information)):
        return
    status = Status(int(solution.status))
    if status == Status.NO_SCALE:
        raise ValueError(cause_of_refusal(solution))
    # Concrete input was checked in float64 when it was made, so it went bad only in the working precision.
    if status in (Status.LOW_PRECISION, Status.BAD_INPUT):
        raise ValueError(precision_refusal(solution))
    if throw and status != Status.SUCCESS:
        raise SolveError(solution)
