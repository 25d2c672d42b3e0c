"""What each of the `from_` calls supplies: the rules for a row's numbers, and the problem that they pose."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.densities.scores.transform import Clipped
from rootmix_jax.inputs import Record, Rule, assemble
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.hints import CdfPoints, Hints
from rootmix_jax.specs.reading import have_conditions, with_full_target
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.statement.conditions import Condition, Points
from rootmix_jax.statement.fitting import Moments, Reference

Row = dict[str, Any]
"""The arguments that may differ between the rows of a table, with None for those that are not given."""


class Posed(NamedTuple):
    """One problem. Its specifications are `unchecked`, so that a bad row of a table can fail alone."""

    specs: list[Spec]
    """Those of the call's own numbers."""
    conditions: dict[int, Condition]
    """By index, where the call states one more closely than its specification could."""
    points: Points
    reference: Reference | None
    """None if the call has fitted none."""
    transform: Clipped | None = None
    """What comes before a reference that the caller gave."""
    is_skipped: dict[int, Array] = {}  # noqa: RUF012
    """By index, for each specification that a row may have no number for."""
    is_point: Any = True
    """False for each of the points that only repeats the last, as its quantile does."""


class Call(Record):
    """What all rows share. Only arrays are leaves, so equal calls compile once."""

    specs: tuple[Spec, ...]
    """The caller's further knowledge."""

    name: ClassVar[str]

    @abc.abstractmethod
    def rules(self, row: Row) -> Iterator[Rule]:
        """In the names of the call's arguments."""

    @abc.abstractmethod
    def pose(self, row: Row) -> Posed:
        """For any numbers, also those that break the rules."""

    @property
    def fits_reference(self) -> bool:
        """Whether `pose` does. Otherwise `solve` gets the `given_reference`."""
        return True

    @property
    def given_reference(self) -> Any:
        return None

    @property
    def prefers_one_peak(self) -> bool:
        """Whether the second of the posed conditions is such a `Peak`."""
        return False

    def may_lack_mean(self, row: Row) -> bool:
        """Whether a row may state a variance alone, which is not linear in the density."""
        return False

    def is_direct(self, row: Row) -> bool:
        """Whether all of the further knowledge is linear in the density, or asks for one peak."""
        fixed = [order for order, name in ((1, "mean"), (2, "variance")) if row.get(name) is not None]
        return self.fits_reference and have_conditions(self.specs, fixed)


def unchecked(kind: type, target: Any, **fields: Any) -> Any:
    """A specification whose `rules` have not been enforced."""
    return assemble(kind, {"target": target} | fields)


def bounds_in(row: Row) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """With infinity for None."""
    lower, upper = row["lower"], row["upper"]
    return xp.asarray(-np.inf if lower is None else lower, float), xp.asarray(
        np.inf if upper is None else upper, float
    )


def order_rule(lower: Array, upper: Array) -> Rule:
    return Rule(lower < upper, "`lower` must be less than `upper`, and neither NaN")


def with_further(points: Points, moments: Moments, specs: Sequence[Spec]) -> tuple[Points, Moments]:
    """The numbers that a reference is fitted to, with those that further specifications state."""
    specs = [
        with_full_target(spec, ()) for spec in specs if spec.runs_on_numpy and spec.shape_for(()) is not None
    ]
    if more := [own for spec in specs for own in spec.hints(()).cdf_points]:
        own = CdfPoints(points.x[:, None], points.below[:, None], xp.ones((len(points.x), 1), bool))
        points = Hints(cdf_points=(own, *more)).points()
    return points, Statistics.merge(spec.statistics(()) for spec in specs).first_four() | moments
