"""Specifications on a circle: its own moments, and what the other kinds mean there."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import xp
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced, namespace
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.bands import Band, flat_limits, limits, typical
from rootmix_jax.specs.base import Candidate, Constraint, Context, Frame, Shape, Spec
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Quantile, Support
from rootmix_jax.specs.moments import Covariance, ExcessKurtosis, Mean, Moment, Skewness, Variance
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.samples import Samples
from rootmix_jax.specs.transformed import Moved, standing_for
from rootmix_jax.specs.unimodal import Unimodal
from rootmix_jax.statement.integrals import Integrals

_FIRST = "CircularMoment(1, R * exp(2j * pi * direction / period)), where R is one less the circular variance"
_INSTEAD: dict[Any, str] = {
    Mean | Variance | Covariance: _FIRST,
    Skewness | ExcessKurtosis: "CircularMoment([1, 2], targets)",
    Moment: "CircularMoment(order, target)",
    Quantile: "Probability(lower, upper, target), the mass of an arc",
    Unimodal: "Derivative(mode, 0.0), or a CircularMoment(1, target) alone, which gives one mode",
    Near: "Value(x, Between(lower, upper))",
    Along: "the specification itself",
}
_CUTS = 64
"""Equally spaced candidates for the branch cut. It need only miss the clusters, so a coarse set serves."""


class CircularMoment(Spec):
    """E exp(2πi · order · x / period) is `target`, for a density of `FourierFamily(period)`.

    The first moment's angle is the mean direction, and its size is the resultant length. `Solution.achieved`,
    the multipliers and the attribute `target` hold real and imaginary parts, along a last axis.

    Args:
        order: a positive whole number, or a list of them.
        target: a complex number of size below one, or one for each order.

    >>> import numpy as np, rootmix_jax as rmx
    >>> towards_30_degrees = rmx.CircularMoment(1, 0.6 * np.exp(1j * np.radians(30)))
    >>> along_an_axis = rmx.CircularMoment([1, 2], [0.0, 0.5])
    """

    order: Float[Array, "*orders"]
    target: Float[Array, "*orders 2"]
    _period: Float[Array, ""] | None
    """The family's, once that is known."""

    def __init__(self, order: ArrayLike, target: Any):
        self.order, self._period = as_floats(order, "order"), None
        if isinstance(target, Band):
            raise TypeError(
                "CircularMoment: `target` is complex, so it cannot be a band. For a range of one part, use "
                "Expectation(jnp.cos, Between(lower, upper)) or the like"
            )
        xp = namespace(target)
        numbers = xp.asarray(target)
        parts = [numbers.real, numbers.imag] if xp.iscomplexobj(numbers) else [target]
        if self.order.ndim > 1 or not self.order.size or numbers.shape not in ((), self.order.shape):
            raise ValueError(
                "CircularMoment: `order` must be a number or a list, and `target` one number or one for each "
                f"order, got shapes {self.order.shape} and {numbers.shape}"
            )
        pairs = xp.stack([as_floats(part, "target") for part in parts], -1)
        # Padded, since JAX cannot stack a constant with a batch on an explicit mesh axis.
        pairs = xp.pad(pairs, [(0, 0)] * numbers.ndim + [(0, 2 - len(parts))])
        self.target = xp.broadcast_to(pairs, (*self.order.shape, 2))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        is_whole = (self.order >= 1) & (self.order % 1 == 0)
        yield Rule(is_whole, "CircularMoment: `order` must be a positive whole number", self.order)
        size = (self.target**2).sum(-1) ** 0.5
        message = "CircularMoment: `target` is a mean of unit complex numbers, so its size must be below 1"
        yield Rule(size < 1, message, size)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(): self.target.shape}

    def prepared(self, context: Context) -> Self:
        if self._period is None:
            raise ValueError(
                "CircularMoment speaks of a circle: solve it with `family=FourierFamily(period)`"
            )
        return self

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "*orders 2"]:
        return self.constraint(frame).measure(candidate)

    def constraint(self, frame: Frame) -> Constraint:
        assert self._period is not None
        measure = Partial(_parts, 2 * math.pi * self.order / self._period, frame.centre, frame.scale)
        # As for a mean on the line, the residual is in standard deviations: that of exp(ikθ) is √(1 − |m|²).
        unit = (1 - (self.target**2).sum(-1, keepdims=True)) ** 0.5
        return Constraint(measure, self.target, self.target, unit, linear=True)

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, frame: Frame) -> Integrals:
        def waves(x: Array) -> Array:
            phases = 2 * math.pi * self.order.reshape(-1, 1) / cast(Array, self._period) * x
            return xp.stack([xp.cos(phases), xp.sin(phases)], 1).reshape(-1, len(x))

        return Integrals(waves, *flat_limits(self.target))


def _parts(rates: Array, centre: Array, scale: Array, candidate: Candidate) -> Float[Array, "*orders 2"]:
    def waves(z: Array) -> Array:
        phases = rates * (centre + scale * z)
        return jnp.stack([jnp.cos(phases), jnp.sin(phases)], -1)

    return candidate.mixture.expectation(waves)


def on_circle(specs: Sequence[Spec], period: Float[Array, ""]) -> tuple[Spec, ...]:
    """The specifications as a solve on a circle takes them. Raises for those with no meaning there."""

    def admitted(index: int, spec: Spec) -> Spec:
        name = f"`specs[{index}]` {spec.label()}"
        for kinds, instead in _INSTEAD.items():
            if isinstance(spec, kinds):
                raise ValueError(f"{name} has no meaning on a circle. Use {instead}")
        if (lengths := _arc_lengths(spec)) is not None:
            message = (
                f"{name}: arcs must be finite, and together span at most one `period` of the family. Write "
                "an arc across the seam as (350, 370) or (-10, 10), and for degrees use FourierFamily(360)"
            )
            enforce([Rule(lengths <= period * (1 + 1e-6), message, lengths)])  # room for float32
        if isinstance(spec, CircularMoment):
            return eqx.tree_at(lambda spec: spec._period, spec, period, is_leaf=lambda x: x is None)
        return _cut_open(spec, period) if isinstance(spec, Samples) else spec

    specs = tuple(admitted(*entry) for entry in enumerate(specs))
    _check_toeplitz([spec for spec in specs if isinstance(spec, CircularMoment) and not is_traced(spec)])
    return specs


def _arc_lengths(spec: Spec) -> Array | None:
    if isinstance(spec, Probability | Support):
        is_union = spec.union or isinstance(spec, Support)
        return spec.upper.max() - spec.lower.min() if is_union else spec.upper - spec.lower
    if isinstance(spec, Histogram):
        return spec.edges[0][-1] - spec.edges[0][0]
    if isinstance(spec, Samples):
        return limits(spec.x)[1] - limits(spec.x)[0]
    return None


def _cut_open(samples: Samples, period: Float[Array, ""]) -> Moved:
    """The samples on the turn in which they vary least, so that no cluster lies astride its ends.

    Their scale and their default smoothing then do not depend on where the caller's seam lies.
    """
    xp, shares = namespace((samples, period)), samples.weights / samples.weights.sum()
    turns = typical(samples.x) / period
    mean = xp.angle(shares @ xp.exp(2j * math.pi * turns)) / (2 * math.pi)
    middles = mean + np.arange(_CUTS) / _CUTS
    spreads = xp.stack([shares @ ((turns - middle + 0.5) % 1 - 0.5) ** 2 for middle in middles])
    shifts = period * xp.round(turns - (middles[spreads.argmin()] + 0.5) % 1 + 0.5)
    moved = Samples(jax.tree.map(lambda x: x - shifts, samples.x), samples.weights)
    if not is_traced(moved) and not moved._summary.has_spread:
        raise ValueError("Samples: `x` has no spread on the circle, so no density fits it best")
    return standing_for(moved, samples)


def _check_toeplitz(specs: Sequence[CircularMoment]) -> None:
    """The matrix E exp(i (j − k) θ) is positive definite; check it as far as its orders are all known."""
    known = {0: 1 + 0j}
    for spec in specs:
        values = np.reshape(spec.target, (-1, 2)) @ np.array([1, 1j])
        known |= dict(zip(np.ravel(spec.order).astype(int).tolist(), values, strict=True))
    for step in sorted(known)[1:]:
        size = next(n for n in range(len(known) + 1) if n * step not in known)
        column = np.array([known[n * step] for n in range(size)])
        if np.linalg.eigvalsh(column[abs(np.arange(size)[:, None] - np.arange(size))], "L")[0] <= 0:
            raise ValueError(
                f"No density has these circular moments: the Toeplitz matrix of orders {step} to "
                f"{(size - 1) * step} must be positive definite"
            )


def unit_notes(spec: Spec, start: Array, end: Array) -> Iterator[str]:
    """Whether samples look as if they were in other units than the period. The values are concrete."""
    if not isinstance(spec, Samples):
        return
    x, period = np.asarray(typical(spec.x))[np.asarray(spec.weights) > 0], float(end - start)
    if np.ptp(x) > 2 * period:
        yield (
            f"the samples span {np.ptp(x) / period:.3g} periods of {period:.6g}, and were taken modulo that. "
            "If they are degrees, use `FourierFamily(360)`."
        )
    elif abs(x).max() <= 2 * math.pi < period / 10 and np.ptp(x) > 1:
        yield (
            f"all samples lie within 2π of zero, though the period is {period:.6g}. If they are radians, use "
            "`FourierFamily()`."
        )
