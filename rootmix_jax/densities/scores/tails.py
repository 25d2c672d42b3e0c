"""Laws that follow another between two scores, and have tails of their own beyond.

An array of two entries holds the lower side first.
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import get_at, ndtri, xp
from rootmix_jax.densities.scores.laws import Law, least_tail, log_above
from rootmix_jax.densities.transforms import log_huge
from rootmix_jax.kernels.line import clamp
from rootmix_jax.kernels.regions.interval import log_normal_pdf

Pair = Float[Array, "2"]


class Tempered(Law):
    """u is that of `body` from the score `first` to `last`. The body's own `loc` and `scale` are not used.

    At a distance d beyond, its slope is the body's last one times 1 + bend · min(d, length). So u is
    quadratic and then straight, and has a closed inverse.
    """

    body: Law
    first: Float[Array, ""]
    last: Float[Array, ""]
    bends: Pair
    lengths: Pair

    pairs: ClassVar[tuple[str, ...]] = ("bends", "lengths")

    def _check(self) -> None:
        super()._check()
        is_rising = (self.lengths > 0) & (self.bends * self.lengths > -1)
        if self.first > self.last or not is_rising.all():
            raise ValueError("`first` must not exceed `last`, and the tails must keep a positive slope")

    def _side(self, past: Array) -> tuple[Array, Array]:
        """The bend and the length, for a signed distance past the body."""
        index = (past > 0).astype(np.int8)
        return get_at(self.bends, index), get_at(self.lengths, index)

    def _ramp(self, w: Array) -> tuple[Array, Array, Array, Array]:
        """The nearest score of the body, the distance past it, the part of that which bends, and the gain."""
        inner = clamp(w, self.first, self.last)
        past = w - inner
        bend, length = self._side(past)
        bent = xp.minimum(xp.maximum(past, -length), length)
        return inner, past, bent, bend * abs(bent)

    def _value(self, w: Array) -> Array:
        inner, past, bent, gain = self._ramp(w)
        return self.body._value(inner) + xp.exp(self.body._log_slope(inner)) * (
            past + gain * (past - bent / 2)
        )

    def _log_slope(self, w: Array) -> Array:
        inner, _, _, gain = self._ramp(w)
        return self.body._log_slope(inner) + xp.log1p(gain)

    def _score(self, u: Array) -> Array:
        return self._at_point(u)[0]

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        nearest = clamp(u, self.body._value(self.first), self.body._value(self.last))
        inner, log_jacobian = self.body._at_point(nearest)
        excess = (u - nearest) * xp.exp(log_jacobian)
        bend, length = self._side(excess)
        most = length + bend * length**2 / 2
        bent = xp.minimum(xp.maximum(excess, -most), most)
        slope = xp.sqrt(1 + 2 * bend * abs(bent))
        return inner + 2 * bent / (1 + slope) + (excess - bent) / slope, log_jacobian - xp.log(slope)


class ExponentialTails(Tempered):
    """The same, but on a side with a positive rate u is exponential past the bend.

    After a logarithm, or within `Stretched`, that is a power law.
    """

    rates: Pair

    pairs: ClassVar[tuple[str, ...]] = ("bends", "lengths", "rates")

    @property
    def tail_indices(self) -> Pair:
        return xp.where(self.rates > 0, self.rates / self.scale, np.inf)

    def _check(self) -> None:
        super()._check()
        if (self.rates < 0).any():
            raise ValueError("`rates` must not be negative")

    def _knee(self, w: Array) -> tuple[Array, Array, Array]:
        """The nearest score short of the exponential tails, the side ∓1, and its rate."""
        low, high = xp.where(self.rates > 0, self.lengths, np.inf)
        inner = clamp(w, self.first - low, self.last + high)
        rate = get_at(xp.where(self.rates > 0, self.rates, 1.0), (w > inner).astype(np.int8))
        return inner, xp.where(w > inner, 1, -1).astype(inner.dtype), rate

    def _value(self, w: Array) -> Array:
        inner, side, rate = self._knee(w)
        at_knee, at_score = log_above(side * xp.stack([inner, w]))
        return super()._value(inner) + xp.where(w == inner, 0.0, side * (at_knee - at_score) / rate)

    def _log_slope(self, w: Array) -> Array:
        inner, side, rate = self._knee(w)
        tail = log_normal_pdf(w) - log_above(side * w) - xp.log(rate)
        return xp.where(w == inner, super()._log_slope(inner), tail)

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        plain, log_jacobian = super()._at_point(u)
        inner, side, rate = self._knee(plain)
        log_tail = log_above(side * inner) - rate * xp.maximum(side * (u - super()._value(inner)), 0.0)
        is_tail = plain != inner
        w = -side * ndtri(xp.where(is_tail, xp.maximum(xp.exp(log_tail), least_tail(u)), 0.5))
        return xp.where(is_tail, w, plain), xp.where(
            is_tail, xp.log(rate) + log_tail - log_normal_pdf(w), log_jacobian
        )


class Stretched(Law):
    """u is the sinh of the value of `inner`, so both of its ends are on a logarithmic scale.

    If `is_stretched` is zero, u is that value itself. So one compiled program serves any table.
    """

    inner: Law
    is_stretched: Float[Array, ""]

    @property
    def tail_indices(self) -> Pair | None:
        indices = self.inner.tail_indices
        return None if indices is None else indices / xp.where(self.is_stretched > 0, 1.0, self.scale)

    def _value(self, w: Array) -> Array:
        t = self.inner.value(w)
        return xp.where(self.is_stretched > 0, xp.sinh(self._argument(t)), t)

    def _log_slope(self, w: Array) -> Array:
        return self.inner.log_slope(w) + xp.log(xp.cosh(self._argument(self.inner.value(w))))

    def _score(self, u: Array) -> Array:
        return self._at_point(u)[0]

    def _at_point(self, u: Array) -> tuple[Array, Array]:
        t = xp.where(self.is_stretched > 0, xp.arcsinh(u), u)
        w, log_jacobian = self.inner.at_point(t)
        return w, log_jacobian - xp.log(xp.cosh(self._argument(t)))

    def _argument(self, t: Array) -> Array:
        """That of the sinh, or zero. It leaves room for a scale."""
        most = 0.8 * log_huge(t)
        return xp.clip(self.is_stretched * t, -most, most)
