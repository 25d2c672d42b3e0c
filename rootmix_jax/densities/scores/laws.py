"""Scalar distributions, each as the increasing map y(w) from a standard normal w."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import ndtri, xp
from rootmix_jax.inputs import Record
from rootmix_jax.kernels.line import clamp
from rootmix_jax.kernels.regions.interval import log_normal_pdf, normal_cdf

_LEAST_RATE = 1e-2
"""Added in quadrature to the rates of Johnson's curves, whose formulas are 0 / 0 at the Gaussian."""
_LAST_SCORE, _LEAST_SLOPE = 8.0, 1e-6
"""A bounded curve goes on straight past this score, where 1e-15 of the mass is left, at least this steep."""
_BEND_LENGTH = 0.7
"""In scores: about a bin or two of a table."""


class Law(Record):
    """y = loc + scale · u(w). Methods act on each entry, and take finite ones."""

    loc: Float[Array, ""]
    scale: Float[Array, ""]

    runs_on_numpy: ClassVar[bool] = True
    pairs: ClassVar[tuple[str, ...]] = ()
    """The fields that hold a number for each side."""

    def value(self, w: Array) -> Array:
        """y."""
        return self.loc + self.scale * self._value(w)

    def log_slope(self, w: Array) -> Array:
        """log dy/dw."""
        return xp.log(self.scale) + self._log_slope(w)

    def at_point(self, y: Array) -> tuple[Array, Array]:
        """w, and log dw/dy, which is −∞ where there is no density. Outside the support w is ∓∞."""
        w, log_jacobian = self._at_point((y - self.loc) / self.scale)
        return w, log_jacobian - xp.log(self.scale)

    def affine(self, shift: Array, scale: Array) -> Self:
        """The law of `shift + scale * y`."""
        return dataclasses.replace(self, loc=shift + scale * self.loc, scale=scale * self.scale)

    @property
    def tail_indices(self) -> Float[Array, "2"] | None:
        """For a law that is made to give x a power law: the index of each tail, or infinity."""
        return None

    def _check(self) -> None:
        """Of values read from a file."""
        for name, value in vars(self).items():
            shape = (2,) if name in self.pairs else ()
            if eqx.is_array(value) and (value.shape != shape or not np.isfinite(value).all()):
                raise ValueError(f"a law must have finite numbers, and `{name}` the shape {shape}")
        if self.scale <= 0:
            raise ValueError("a law must have a positive `scale`")

    @abc.abstractmethod
    def _value(self, w: Array) -> Array: ...

    @abc.abstractmethod
    def _log_slope(self, w: Array) -> Array: ...

    @abc.abstractmethod
    def _score(self, u: Array) -> Array: ...

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        w = self._score(u)
        return w, -self._log_slope(w)


class SinhArcsinh(Law):
    """u = w + skew √(1 + w²), with |skew| < 1 (Jones and Pewsey 2009). At zero it is the Gaussian."""

    skew: Float[Array, ""]

    def _check(self) -> None:
        super()._check()
        if abs(self.skew) >= 1:
            raise ValueError("`skew` must lie strictly between -1 and 1")

    def reaching(self, score: Array | float, y: Float[Array, "2"]) -> "SinhArcsinh":
        """With the same median, and each side steepened if need be until ∓`score` is at least as far as y."""
        sides = np.array([-1, 1], y.dtype)
        lacks = xp.maximum(sides * (y - self.value(xp.asarray(score * sides))), 0.0)
        low, high = lacks / (score + xp.hypot(score, 1) - 1)
        scale = self.scale + low + high
        return SinhArcsinh(self.loc - (high - low), scale, (self.scale * self.skew + high - low) / scale)

    def _value(self, w: Array) -> Array:
        return w + self.skew * _hypot(w, 1.0)

    def _log_slope(self, w: Array) -> Array:
        return xp.log1p(self.skew * (w / _hypot(w, 1.0)))

    def _score(self, u: Array) -> Array:
        rest = 1 - self.skew**2
        return (u - self.skew * _hypot(u, rest)) / rest


class ExponentialTail(SinhArcsinh):
    """The same up to its score `knee`. Past that u is exponential, so that exp(y) has a power law.

    So that the density is continuous, the scores bend before the knee, until their slope is 1 + `bend`.
    Only stored densities have this law.
    """

    knee: Float[Array, ""]
    bend: Float[Array, ""]
    has_tail: Float[Array, ""]
    """Zero for the plain law, whose `bend` is zero too."""

    @property
    def start(self) -> Array:
        """The score at which the tail begins."""
        return self.knee + self.bend * _BEND_LENGTH / 2

    @property
    def rate(self) -> Array:
        """Of the tail, in u."""
        log_hazard = log_normal_pdf(self.start) - log_above(self.start)
        return (1 + self.bend) * xp.exp(log_hazard - super()._log_slope(self.knee))

    @property
    def tail_indices(self) -> Float[Array, "2"]:
        is_power_law = (self.has_tail > 0) & np.array([False, True])
        return xp.where(is_power_law, self.rate / self.scale, np.inf)

    def _unbent(self, w: Array) -> tuple[Array, Array]:
        """The plain law's score, and the slope of w in it."""
        past = clamp(w, self.knee - _BEND_LENGTH, self.start) - (self.knee - _BEND_LENGTH)
        slope = xp.sqrt(1 + 2 * self.bend * past / _BEND_LENGTH)
        return w - past + 2 * past / (1 + slope), slope

    def _value(self, w: Array) -> Array:
        tail = super()._value(self.knee) + (log_above(self.start) - log_above(w)) / self.rate
        return xp.where((self.has_tail > 0) & (w > self.start), tail, super()._value(self._unbent(w)[0]))

    def _log_slope(self, w: Array) -> Array:
        (plain, slope), tail = self._unbent(w), log_normal_pdf(w) - log_above(w) - xp.log(self.rate)
        body = super()._log_slope(plain) - xp.log(slope)
        return xp.where((self.has_tail > 0) & (w > self.start), tail, body)

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        plain, excess = self._score(u), u - super()._value(self.knee)
        share = clamp((plain - self.knee) / _BEND_LENGTH + 1, 0.0, 1.0)
        body = plain + self.bend * _BEND_LENGTH * share**2 / 2
        log_tail = log_above(self.start) - self.rate * xp.maximum(excess, 0.0)
        w = -ndtri(xp.maximum(xp.exp(log_tail), least_tail(u)))
        is_tail = (self.has_tail > 0) & (excess > 0)
        return xp.where(is_tail, w, body), xp.where(
            is_tail,
            xp.log(self.rate) + log_tail - log_normal_pdf(w),
            xp.log1p(self.bend * share) - super()._log_slope(plain),
        )


class Johnson(Law):
    """Johnson's curves (1949), as u = w + skew w² / 2 + (skew² + excess) w³ / 6 + ….

    They are S_U for a positive `excess`, the lognormal at zero, and S_B below it.
    """

    skew: Float[Array, ""]
    excess: Float[Array, ""]

    @property
    def _rates(self) -> tuple[Array, Array]:
        """c of u = sinh(c w) / c + skew (cosh(c w) − 1) / c², and d of t = tanh(d w / 2) / d in S_B."""
        least, is_unbounded = self.skew**2 + _LEAST_RATE**2, self.excess >= 0
        return (
            xp.sqrt(least + xp.where(is_unbounded, self.excess, 0.0)),
            xp.sqrt(least - 2 * xp.where(is_unbounded, 0.0, self.excess)),
        )

    def _bounded(self, w: Array) -> tuple[Array, Array]:
        """u = 2 t / (1 − skew t), and its slope."""
        d = self._rates[1]
        rise, fall = xp.exp(d * w / 2), xp.exp(-d * w / 2)
        denominator = (d - self.skew) * rise + (d + self.skew) * fall
        return 4 * xp.sinh(d * w / 2) / denominator, (2 * d / denominator) ** 2

    def _value(self, w: Array) -> Array:
        c, inner = self._rates[0], clamp(w, -_LAST_SCORE, _LAST_SCORE)
        u, slope = self._bounded(inner)
        unbounded = (xp.sinh(c * w) + 2 * self.skew / c * xp.sinh(c * w / 2) ** 2) / c
        return xp.where(self.excess >= 0, unbounded, u + xp.maximum(slope, _LEAST_SLOPE) * (w - inner))

    def _log_slope(self, w: Array) -> Array:
        c, inner = self._rates[0], clamp(w, -_LAST_SCORE, _LAST_SCORE)
        slope, tilt = self._bounded(inner)[1], self.skew / c
        unbounded = xp.logaddexp(c * w + xp.log1p(tilt), -c * w + xp.log1p(-tilt)) - math.log(2)
        bounded = xp.log(xp.where(w == inner, slope, xp.maximum(slope, _LEAST_SLOPE)))
        return xp.where(self.excess >= 0, unbounded, bounded)

    def _score(self, u: Array) -> Array:
        (c, d), last = self._rates, xp.full_like(self.skew, _LAST_SCORE)
        tilt = self.skew / c
        unbounded = (xp.arcsinh((c * u + tilt) / xp.sqrt(1 - tilt**2)) - xp.arctanh(tilt)) / c
        (low, low_slope), (high, high_slope) = self._bounded(-last), self._bounded(last)
        inner, least = clamp(u, low, high), xp.finfo(u.dtype).eps
        rise, fall = (xp.maximum(2 + (self.skew + side * d) * inner, least) for side in (1, -1))
        slope = xp.maximum(xp.where(u < low, low_slope, high_slope), _LEAST_SLOPE)
        return xp.where(self.excess >= 0, unbounded, xp.log(rise / fall) / d + (u - inner) / slope)


class OfDensity(Law):
    """u follows a scalar density. Scores stop where a tail's mass underflows, and the density stays exact."""

    density: Any

    runs_on_numpy: ClassVar[bool] = False

    def _value(self, w: Array) -> Array:
        tail = xp.maximum(normal_cdf(xp.where(w > 0, -w, w)), least_tail(w))
        if self.density._numpy_costs[1] > 1:  # A pool, whose one search serves both tails.
            return self.density._point_beyond(tail, w > 0)
        return xp.where(w > 0, self.density._upper_quantile(tail), self.density._quantile(tail))

    def _log_slope(self, w: Array) -> Array:
        least = 2 * math.log(least_tail(w))
        return log_normal_pdf(w) - xp.maximum(self.density._log_prob(self._value(w)), least)

    def _score(self, u: Array) -> Array:
        return self._at_point(u)[0]

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        below, above = (self.density._tail_mass(u, above=side) for side in (False, True))
        sign, tail = xp.where(below < above, 1.0, -1.0), xp.where(below < above, below, above)
        w, log_prob = sign * ndtri(xp.maximum(tail, least_tail(u))), self.density._log_prob(u)
        is_outside = (tail == 0) & (log_prob == -xp.inf)
        return xp.where(is_outside, -sign * xp.inf, w), log_prob - log_normal_pdf(w)


def log_above(w: Array) -> Array:
    return xp.log(xp.maximum(normal_cdf(-w), least_tail(w)))


def least_tail(like: Array) -> float:
    return float(xp.finfo(like.dtype).tiny) ** 0.8


def _hypot(x: Array, square: Array | float) -> Array:
    """√(x² + square), without overflow."""
    is_far = abs(x) > 1e9  # where a square of order one is lost to rounding
    return xp.where(is_far, abs(x), xp.sqrt(xp.where(is_far, 0.0, x) ** 2 + square))
