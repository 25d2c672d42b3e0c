"""The transform to a reference's normal scores, and the bounds that may come before it."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import softplus, stop_gradient, xp
from rootmix_jax.densities.scores.laws import Law
from rootmix_jax.densities.transforms import Transform, log_huge
from rootmix_jax.kernels.line import affine_points, clamp


class Scores(Transform):
    """w = Φ⁻¹(G(x)), where G is the distribution under which `first.forward(x)` follows `law`."""

    law: Law
    first: Transform | None
    lower: Float[Array, ""]
    upper: Float[Array, ""]

    @staticmethod
    def of(law: Law, first: Transform | None, ends: Any = None) -> "Scores":
        """`ends` are those of the law's support, if it is not the whole line."""
        if ends is None:
            ends = (-xp.inf, xp.inf) if first is None else (first.lower, first.upper)
        elif first is not None:
            ends = first.inverse(ends)
        lower, upper = (xp.asarray(end, law.loc.dtype) for end in ends)
        return Scores(law=law, first=first, lower=lower, upper=upper)

    @property
    def _runs_on_numpy(self) -> bool:
        return self.law.runs_on_numpy and (self.first is None or self.first._runs_on_numpy)

    @property
    def _tail_indices(self) -> Float[Array, "2"] | None:
        indices = self.law.tail_indices
        return self.first._tail_indices if indices is None and self.first is not None else indices

    def _check(self) -> None:
        """Of values read from a file."""
        if not isinstance(self.law, Law) or not self.lower < self.upper:
            raise ValueError("scores need a law, and `lower` below `upper`")

    def rounding(self, dtype: Any) -> Float[Array, ""]:
        """How far rounding moves the centre, in scores and epsilons. Beyond `dtype`'s range, infinity."""
        (first, loc, scale), info = stop_gradient((self.first, self.law.loc, self.law.scale)), np.finfo(dtype)
        size, slope, logarithms = first.sizes_at(loc) if isinstance(first, Clipped) else (abs(loc), 1.0, 0.0)
        is_held = (slope * scale > float(info.tiny)) & (size + slope * scale < float(info.max))
        # The logarithms' size bounds the error of their sum, which is typically a tenth of that.
        return xp.where(is_held, xp.maximum(size / slope, logarithms / 10) / scale, np.inf)

    def _to_line(self, x: Array) -> Array:
        y = x if self.first is None else self.first._to_line(x)
        return xp.where(xp.isinf(y), y, self.law.at_point(xp.where(xp.isinf(y), self.law.loc, y))[0])

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        if self.first is None:
            y, earlier = xp.where(xp.isinf(x), self.law.loc, x), xp.where(xp.isinf(x), -xp.inf, 0.0)
        else:
            y, earlier = self.first._at_point(x)
        w, log_jacobian = self.law.at_point(xp.where(earlier == -xp.inf, self.law.loc, y))
        is_outside = xp.isinf(w) | (earlier == -xp.inf)
        return xp.where(is_outside, 0.0, w), xp.where(is_outside, -xp.inf, earlier + log_jacobian)

    def _inverse(self, y: Array) -> Array:
        value = self.law.value(y)
        return value if self.first is None else self.first._inverse(value)

    def _inner_inverse(self, y: Array) -> Array:
        value = self.law.value(y)
        return value if self.first is None else self.first._inner_inverse(value)

    def _log_slope(self, y: Array) -> Array:
        own = self.law.log_slope(y)
        return own if self.first is None else own + self.first._log_slope(self.law.value(y))

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        first, *change = (None, shift, scale) if self.first is None else self.first._affine(shift, scale)
        lower, upper = (affine_points(end, shift, scale) for end in (self.lower, self.upper))
        moved = dataclasses.replace(self, law=self.law.affine(*change), first=first, lower=lower, upper=upper)
        return moved, xp.zeros_like(scale), xp.ones_like(scale)


class Clipped(Transform):
    """y = log(x − lower + lower_margin) − log(upper + upper_margin − x), with x clipped to the bounds.

    Mass within a margin is a point mass on its bound. A side whose bound or margin is infinite has no term,
    and with neither term y = x. So one compiled program serves any bounds.
    """

    lower: Float[Array, ""]
    upper: Float[Array, ""]
    lower_margin: Float[Array, ""]
    upper_margin: Float[Array, ""]

    def _check(self) -> None:
        """Of values read from a file."""
        if not self.lower < self.upper or min(self.lower_margin, self.upper_margin) < 0:
            raise ValueError("`lower` must be below `upper`, and no margin negative")

    @property
    def _sides(self) -> list[tuple[Array, Array, Array]]:
        """For each: whether it has a term, and its bound and margin, which are otherwise zero."""
        sides = []
        for bound, margin in ((self.lower, self.lower_margin), (self.upper, self.upper_margin)):
            has_term = ~(xp.isinf(bound) | xp.isinf(margin))
            sides.append((has_term, xp.where(has_term, bound, 0.0), xp.where(has_term, margin, 0.0)))
        return sides

    @property
    def _logarithms(self) -> Bool[Array, "2"]:
        return xp.isfinite(xp.stack([self.lower - self.lower_margin, self.upper + self.upper_margin]))

    def _mapped(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x lies outside at each side, and y."""
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        finite, tiny = xp.where(xp.isinf(x), 0.0, x), xp.finfo(x.dtype).tiny
        below, above = finite - lower + lower_margin, upper - finite + upper_margin
        is_low = (x < self.lower) | (x == -xp.inf) | (has_lower & (below < tiny) & (x < xp.inf))
        is_high = (x > self.upper) | (x == xp.inf) | (has_upper & (above < tiny) & (x > -xp.inf))
        is_inside = ~(is_low | is_high)
        y = xp.log(xp.where(has_lower & is_inside, below, 1.0))
        y = y - xp.log(xp.where(has_upper & is_inside, above, 1.0))
        return is_low, is_high, xp.where(has_lower | has_upper, y, finite)

    def _to_line(self, x: Array) -> Array:
        is_low, is_high, y = self._mapped(x)
        # The mass up to the upper bound includes its point mass.
        is_high = is_high | ((x == self.upper) & (self.upper_margin < xp.inf))
        return xp.where(is_low, -xp.inf, xp.where(is_high, xp.inf, y))

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        is_low, is_high, y = self._mapped(x)
        return y, xp.where(is_low | is_high, -xp.inf, -self._log_slope(y))

    def _inverse(self, y: Array) -> Array:
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        # Measuring from the nearer bound keeps the digits of both tails.
        from_lower = has_lower & (~has_upper | (y < 0))
        distance = xp.exp(xp.minimum(xp.where(from_lower, y, -y), log_huge(y)))
        both = has_lower & has_upper
        distance = xp.where(both, self._width * distance / (1 + xp.where(both, distance, 0.0)), distance)
        x = xp.where(from_lower, lower + (distance - lower_margin), upper - (distance - upper_margin))
        return clamp(xp.where(has_lower | has_upper, x, y), self.lower, self.upper)

    @property
    def _width(self) -> Array:
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        return xp.where(has_lower & has_upper, upper - lower + lower_margin + upper_margin, 1.0)

    def _log_slope(self, y: Array) -> Array:
        (has_lower, *_), (has_upper, *_) = self._sides
        both = xp.log(self._width) - softplus(y) - softplus(-y)
        return xp.where(has_lower, xp.where(has_upper, both, y), xp.where(has_upper, -y, 0.0))

    def sizes_at(self, y: Array) -> tuple[Array, Array, Array]:
        """Roughly |x| and dx/dy, and the size of the logarithms that y is the sum of."""
        (has_lower, lower, _), (has_upper, upper, _) = self._sides
        has_both, has_term = has_lower & has_upper, has_lower | has_upper
        from_lower = has_lower & (~has_upper | (y < 0))
        log_width = xp.log(xp.where(has_both, (upper - lower) / 2, 1.0))
        slope = xp.exp(has_term * (log_width + xp.where(from_lower, y, -y)))
        size = xp.where(has_term, abs(xp.where(from_lower, lower, upper)) + slope, abs(y))
        return size, slope, abs(y) + 2 * abs(log_width)

    def _inner_inverse(self, y: Array) -> Array:
        x = self._inverse(y)
        on_closed = ((x == self.lower) & (self.lower_margin > 0)) | (
            (x == self.upper) & (self.upper_margin > 0)
        )
        return xp.where(on_closed, x, self._off_bounds(x))

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        (has_lower, *_), (has_upper, *_) = self._sides
        bounds = (affine_points(bound, shift, scale) for bound in (self.lower, self.upper))
        margins = (affine_points(margin, 0.0, scale) for margin in (self.lower_margin, self.upper_margin))
        has_term, log_scale = has_lower | has_upper, xp.log(scale)
        offset = xp.where(has_lower, log_scale, 0.0) - xp.where(has_upper, log_scale, 0.0)
        moved = type(self)(*bounds, *margins)
        return moved, xp.where(has_term, offset, shift), xp.where(has_term, 1.0, scale)
