"""The call that a solution came from, so that errors and notes name only arguments that it has."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from rootmix_jax.inputs import Record, Rule, replaced
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.statistics import Statistics

_ARGUMENTS = {
    "from_quantiles": {
        "Quantile": "x",
        "Unimodal": "unimodal",
        "Mode": "unimodal",
        "Mean": "mean",
        "Variance": "variance",
    },
    "from_bins": {"Histogram": "counts", "Mean": "mean", "MeanBetween": "bin_means"},
    "from_moments": {
        "Mean": "mean",
        "Variance": "variance",
        "Skewness": "skewness",
        "ExcessKurtosis": "excess_kurtosis",
    },
    "from_crosstab": {"Histogram": "counts"},
    "joint": {"Moved": "marginals"},
    "fit": {"Samples": "samples"},
}
"""For each call, the argument that states each kind of specification."""
NOT_FINITE = '`x` must be finite, unless a NaN is to state nothing, as with missing="skip"'
_LOOSER = {"from_quantiles": "give `samples` or `rounding`", "from_bins": "give `samples`"}
_ADVICE = {
    Status.INFEASIBLE: "No density was found that meets all of the numbers.",
    Status.MAX_STEPS: "The steps ran out.",
    Status.STALLED: "The numbers are met, but the search stopped short of the smoothest density.",
    Status.INACCURATE: "The search converged, but a fresh check of the returned density missed a number.",
    Status.BAD_INPUT: "A number in the input is invalid. Make the call for this problem alone to see which.",
    Status.NO_SCALE: (
        "The numbers fix no scale, so ever wider densities are ever smoother. State one more that limits the "
        "spread, such as a second quantile, a second finite edge, or a variance."
    ),
}
"""Where that of `Status` names options of `solve`."""


class Caller(Record):
    """By default `solve`, or a call that has its arguments."""

    name: str = eqx.field(static=True, default="solve")
    own: int = eqx.field(static=True, default=0)
    """How many specifications the call has made of its own arguments. They come first."""

    @staticmethod
    def of(solution: Any) -> "Caller":
        return solution._memory.caller or Caller()

    @property
    def has_family(self) -> bool:
        """Whether the call takes a `family`, `components` and a `transform`."""
        return self.name in ("solve", "fit")

    @property
    def loosening(self) -> str:
        """How to say that quantiles or bins are not exact."""
        otherwise = (
            "give bands such as `Between(lower, upper)`, a Quantile its `samples` or `rounding`, or a "
            "Histogram a `tolerance`"
        )
        return _LOOSER.get(self.name, otherwise)

    def advice(self, status: Status) -> str:
        return _ADVICE.get(status, status.advice) if self.name in _ARGUMENTS else status.advice

    def names(self, specs: Sequence[Spec], indices: Iterable[Any]) -> str:
        """These specifications, as the caller can find them."""
        return ", ".join(self._name(specs[index], index - self.own) for index in indices)

    def _name(self, spec: Spec, index: int) -> str:
        if index >= 0:
            return f"specs[{index}] {spec.label()}"
        # The label is that of its rows in the printed table.
        is_plain = re.sub("[_`]", "", argument := self._argument(spec)) == spec.label().lower()
        return argument if is_plain else f"{argument} {spec.label()}"

    def stating(self, kind: str) -> str:
        """What to give the call, for a specification of this kind."""
        if argument := _ARGUMENTS.get(self.name, {}).get(kind):
            return "`unimodal=True`" if kind == "Unimodal" else f"the `{argument}`"
        return ("`Unimodal()`" if kind == "Unimodal" else f"a `{kind}`") + (" in `specs`" if self.own else "")

    def rules(self, specs: Sequence[Spec]) -> Iterator[Rule]:
        """Those of the specifications, each alone and then, for a scalar, together."""
        for index, spec in enumerate(specs):
            yield from self._reworded(spec.rules(), spec) if index < self.own else spec.rules()
        if specs and all(spec.shape_for(()) is not None for spec in specs) and not self.has_family:
            together = Statistics.merge(spec.statistics(()) for spec in specs).rules()
            has_others = any(isinstance(spec, Quantile) for spec in specs[self.own :])
            yield from together if has_others else self._reworded(together, specs[0])

    def _reworded(self, rules: Iterable[Rule], spec: Spec) -> Iterator[Rule]:
        for rule in rules:
            message = rule.message.removeprefix(f"{type(spec).__name__}: ")
            message = message.replace("`target`", self._argument(spec))
            yield rule._replace(message=NOT_FINITE if message == "`x` must be finite" else message)

    def _argument(self, spec: Spec) -> str:
        return f"`{_ARGUMENTS[self.name][type(spec).__name__]}`"


def without_skipped(solution: Any) -> Any:
    """One concrete solution, less the specifications for which its row had no number."""
    memory = solution._memory
    if memory.is_skipped is None:
        return solution
    kept, caller = np.flatnonzero(~np.asarray(memory.is_skipped)), Caller.of(solution)
    fields = {
        name: tuple(getattr(solution, name)[i] for i in kept) for name in ("specs", "achieved", "multipliers")
    }
    caller = Caller(caller.name, int((kept < caller.own).sum()))
    memory = memory._replace(is_missed=np.asarray(memory.is_missed)[kept], is_skipped=None, caller=caller)
    return replaced(solution, **fields, _memory=memory)
