"""Quantiles as a specification, with the ties and rounding that published ones have."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced, namespace
from rootmix_jax.specs.bands import Band, Target, TargetLike, as_target, limits, typical
from rootmix_jax.specs.base import Constraint, Frame, MassSpec, Shape, fitting, padded_size
from rootmix_jax.specs.hints import CdfPoints, Confinement, Hints
from rootmix_jax.specs.statistics import AxisQuantiles, Statistics
from rootmix_jax.statement.cuts import Cuts
from rootmix_jax.statement.draws import Draws, chi_square_accuracy, plausible_range

_PEAK_HALF_WIDTH = 0.005
"""Of the range of the values: how closely a tie that is not rounding is met. Less needs a finer basis."""
_OFF_LATTICE = 1e-3
"""In steps: how far a printed value may lie from its point of a lattice."""
_NEAR_TIE = 1e-4
"""Of the range of the values. A smaller gap is a likely cause of a failure."""
_SAME = 1e-8
"""Values that agree to this share of their size and of the range are tied."""
_FEW_STEPS = 5
"""Rounding to whole numbers explains a tie only if some other values are about this close."""


class Ties(NamedTuple):
    """How the values were read. All zero where they are exact."""

    half_widths: Float[Array, "..."]
    """How far each quantile may lie from its value."""
    offsets: Float[Array, "..."]
    """Where within that it is likely to lie, so that tied values come apart."""
    step: Float[Array, ""]
    """The lattice that ties were put down to, or −1 if they were read as peaks."""


class Quantile(MassSpec):
    """The `p`-quantile of a scalar density lies at, or within, `target`.

    At p = 0 and p = 1 the targets are the ends of the support. No density has tied quantiles, so ties are
    read as rounding if all values lie on a lattice, and otherwise as a narrow peak. `Solution.notes` says
    which.

    Args:
        p: the probabilities, in any order.
        target: the quantiles, or a band for them.
        rounding: the step that the values were rounded to, one for all or one each. Each quantile then lies
            within half a step of its value.
        samples: the number of draws that the quantiles were read off. They are then met together to within
            their sampling error: χ² over the bins between them is at most the number of quantiles. At p = 0
            and p = 1 the targets are then the least and the greatest draw.

    >>> import rootmix_jax as rmx
    >>> quartiles = rmx.Quantile([0.25, 0.5, 0.75], [-1.0, 0.0, 2.0])
    >>> vague_tail = rmx.Quantile(0.99, rmx.Between(8.0, 12.0))
    >>> counts = rmx.Quantile([0.1, 0.5, 0.9], [0, 0, 3], rounding=1)
    >>> surveyed = rmx.Quantile([0.1, 0.5, 0.9], [1.1, 2.7, 5.3], samples=200)
    """

    p: Float[Array, "..."]
    target: Target
    ties: Ties = Ties(0.0, 0.0, 0.0)  # pyright: ignore[reportArgumentType]
    samples: Float[Array, ""] | None = None

    def __init__(
        self,
        p: ArrayLike,
        target: TargetLike,
        rounding: ArrayLike | None = None,
        samples: ArrayLike | None = None,
    ):
        self.p = as_floats(p, "p")
        self.target = as_target(target)
        self.event_shapes()
        enforce(super().rules())
        if rounding is not None:
            rounding = as_floats(rounding, "rounding")
            if rounding.shape not in ((), self.p.shape):
                raise ValueError(
                    f"Quantile: `rounding` must be one number or one a quantile, got shape {rounding.shape}"
                )
            enforce([_rounding_rule(rounding)])
        self.ties = read_ties(self.p, self.target, rounding)
        self.samples = None if samples is None else as_floats(samples, "samples")
        if self.samples is not None and (self.samples.ndim or isinstance(samples, bool)):
            raise ValueError(
                f"Quantile: `samples` must be one number, the count of draws, got {samples!r:.80}"
            )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield level_rule(self.p, "Quantile: ")
        half_widths = self.ties.half_widths
        yield Rule(
            (half_widths == half_widths) | (self.ties.step == 0),
            "Quantile: the values of `target` are all equal, which no density can be. Give `rounding`, the "
            "step that they were rounded to",
        )
        yield _rounding_rule(2 * half_widths)
        if self.p.size > 1 and not isinstance(self.target, Band):
            xp = namespace(self)
            has_spread = (xp.ptp(self.target) > 0) | (xp.ptp(self.p) == 0) | xp.any(half_widths > 0)
            yield Rule(has_spread, "Quantile: the values of `target` are all equal in the working precision")
        if self.samples is not None:
            is_count = (self.samples >= 1) & (self.samples < np.inf)
            yield Rule(is_count, "Quantile: `samples` must be a finite count of at least 1", self.samples)
            p, lower, upper = self._flat()
            is_before = p[:, None] < p
            is_ordered = namespace(self).where(is_before, lower[:, None] < upper, lower[:, None] <= upper)
            yield Rule(
                is_ordered | (p[:, None] > p),
                "Quantile: `target` must increase with `p`, and be one value for each. Quantiles of draws "
                "cannot cross: sort the values if their order is an accident",
            )

    def event_shapes(self) -> dict[Shape, Shape]:
        return fitting(self.target, {(): self.p.shape}, "Quantile")

    def _stated(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        lower, upper = limits(self.target)
        return lower - self.ties.half_widths, upper + self.ties.half_widths

    def _flat(self) -> tuple[Float[Array, " K"], Float[Array, " K"], Float[Array, " K"]]:
        lower, upper = (namespace(self).broadcast_to(edge, self.p.shape).ravel() for edge in self._stated())
        return self._levels().ravel(), lower, upper

    def _levels(self) -> Float[Array, "..."]:
        """`p`, except that about 1 / (N + 1) of the mass lies beyond each extreme of N draws."""
        if self.samples is None:
            return self.p
        xp, is_inner = namespace(self), (self.p > 0) & (self.p < 1)
        nearest = xp.where(is_inner, xp.minimum(self.p, 1 - self.p), 0.5).min()
        beyond = xp.minimum(1 / (self.samples + 1), nearest / 2)  # The levels must stay in order.
        return xp.where(self.p == 0, beyond, xp.where(self.p == 1, 1 - beyond, self.p))

    def accepted(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """With `samples`, the stated values between which the limit on χ² holds each quantile."""
        if self.samples is None:
            return self._stated()
        lower, upper = plausible_range(*self._flat(), self.samples)
        return lower.reshape(self.p.shape), upper.reshape(self.p.shape)

    def label(self) -> str:
        return "Quantile" if self.samples is None else "Quantile of draws"

    def has_bands(self) -> bool:
        return True

    def remedy(self) -> str:
        if self.samples is not None or self.p.size < 3 or not self.is_exact():
            return ""
        values = np.unique(np.asarray(self.target, float))
        gaps, span = np.diff(values), np.ptp(values)
        if gaps.min(initial=np.inf) > _NEAR_TIE * span:
            return ""
        return (
            f"two values near {values[gaps.argmin()]:.6g} almost tie, which asks for a spike: give "
            f"`rounding={10 * _NEAR_TIE * span:.1g}`, or `samples` if they are of draws"
        )

    def notes(self) -> Iterator[str]:
        remedy = "Give `rounding` to state the step yourself."
        if self.ties.step > 0:
            yield f"tied values were read as rounding, all to a step of {self.ties.step:.6g}. {remedy}"
        elif self.ties.step < 0:
            half_widths = np.asarray(self.ties.half_widths)
            values = np.unique(np.broadcast_to(typical(self.target), half_widths.shape)[half_widths > 0])
            places = ", ".join(f"{value:.6g}" for value in values)
            yield f"ties at {places} were read as a narrow peak, within {half_widths.max():.3g}. {remedy}"

    def hints(self, event_shape: Shape) -> Hints:
        xp, (lower, upper) = namespace(self), limits(self.target)
        columns = (
            typical(self.target) + self.ties.offsets,
            self._levels(),
            xp.isfinite(lower) | xp.isfinite(upper),
        )
        points = CdfPoints(*(column.reshape(-1, 1) for column in columns))
        p, lower, upper = self._flat()
        ends = xp.stack([xp.where(p == 0, lower, -np.inf).max(), xp.where(p == 1, upper, np.inf).min()])
        return Hints(cdf_points=(points,), confinements=(Confinement(ends, 0.0),))

    def statistics(self, event_shape: Shape) -> Statistics:
        return Statistics(quantiles=(AxisQuantiles(self._levels(), *self.accepted()),))

    def is_exact(self) -> bool:
        is_plain = self.samples is None and not isinstance(self.target, Band) and not is_traced(self)
        return is_plain and not np.any(self.ties.half_widths)

    def padded(self) -> "Quantile":
        if self.samples is not None or self.p.ndim != 1 or padded_size(len(self.p)) == len(self.p):
            return self
        index = np.minimum(np.arange(padded_size(len(self.p))), len(self.p) - 1)
        return jax.tree.map(lambda x: np.asarray(x)[index] if np.ndim(x) else x, self)

    def condition(self, frame: Frame) -> Cuts | Draws:
        if self.samples is not None:
            return Draws(*self._flat(), self.samples)
        return Cuts(*self._flat(), is_exact=frame.is_exact)

    def constraint(self, frame: Frame) -> Constraint:
        if self.samples is None:
            return dataclasses.replace(super().constraint(frame), idle=self.p.size * frame.is_exact)
        ratio = self._surveying(frame)
        return Constraint(ratio, jnp.array(-jnp.inf), jnp.ones(()), accuracy=chi_square_accuracy())


def level_rule(p: Array, prefix: str = "") -> Rule:
    return Rule((p >= 0) & (p <= 1), f"{prefix}`p` must lie from 0 to 1 (a probability, not a percentage)", p)


def _rounding_rule(step: Array) -> Rule:
    return Rule((step >= 0) & (step < np.inf), "Quantile: `rounding` must be finite and not negative", step)


def read_ties(p: Array, target: Target, rounding: Array | None, is_counted: Any = True) -> Ties:
    """Half widths are NaN if the values are all equal, since nothing then tells how wide they are.

    An entry that is not counted must repeat one that is.
    """
    xp = namespace((p, target, rounding))
    nothing = xp.zeros(p.shape)
    half_widths = nothing if rounding is None else nothing + rounding / 2
    if isinstance(target, Band) or p.size < 2:
        return Ties(half_widths, nothing, xp.zeros(()))
    values = xp.broadcast_to(target, p.shape).ravel()
    levels, distances = p.ravel(), abs(values[:, None] - values)
    span: Any = distances.max() if rounding is None else None
    if rounding is None:
        closeness = distances <= _SAME * xp.minimum(abs(values), span)
        distances = distances * ~closeness
        if not is_traced((p, values)) and closeness.sum() == len(values):
            return Ties(half_widths, nothing, xp.zeros(()))
    else:  # Values within a step of each other are partly tied.
        steps = half_widths.reshape(-1, 1) + half_widths.ravel()
        closeness = xp.maximum(steps - distances, 0.0) / xp.where(steps > 0, steps, 1.0)
    closeness = closeness if is_counted is True else closeness * is_counted
    sides = xp.stack([levels[:, None] > levels, levels[:, None] < levels])
    below, above = xp.where(sides, closeness, 0).sum(2)
    is_tied, step = below + above > 0, xp.zeros(())
    if rounding is None:
        gaps = xp.where(distances > 0, distances, np.inf).min(1)
        step = xp.where(is_tied.any(), _lattice_step(values, gaps.min()), 0.0)
        peaks = xp.where(is_tied, xp.minimum(_PEAK_HALF_WIDTH * span, gaps / 2), 0.0)
        half_widths = xp.where(step > 0, step / 2, peaks)
        half_widths = xp.where(is_tied.any() & (span == 0), np.nan, half_widths).reshape(p.shape)
        step = xp.where(is_tied.any() & (step == 0), -1.0, step)
    return Ties(half_widths, half_widths * ((below - above) / (below + above + 1)).reshape(p.shape), step)


def _lattice_step(values: Array, gap: Array) -> Any:
    """The least gap if it divides two or more others, or else 1 for whole numbers, or else zero."""
    xp = namespace(values)
    gap = xp.where(gap < np.inf, gap, 1.0)
    multiples = (values - values.min()) / gap
    off_lattice, off_whole = abs(multiples - xp.round(multiples)), abs(values - xp.round(values))
    off_lattice, off_whole, steps = xp.stack([off_lattice, off_whole, multiples]).max(1)
    is_regular = (off_lattice < _OFF_LATTICE) & (steps > 1.5)
    return xp.where(is_regular, gap, 1.0 * ((off_whole == 0) & (gap <= _FEW_STEPS)))
