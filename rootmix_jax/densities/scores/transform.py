"""The transform to a reference's normal scores, and the bounds that may come before it."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
            ends = (-jnp.inf, jnp.inf) if first is None else (first.lower, first.upper)
        elif first is not None:
            ends = first.inverse(ends)
        lower, upper = (jnp.asarray(end, law.loc.dtype) for end in ends)
        return Scores(law=law, first=first, lower=lower, upper=upper)

    def _check(self) -> None:
        """Of values read from a file."""
        if not isinstance(self.law, Law) or not self.lower < self.upper:
            raise ValueError("scores need a law, and `lower` below `upper`")

    def _to_line(self, x: Array) -> Array:
        y = x if self.first is None else self.first._to_line(x)
        return jnp.where(jnp.isinf(y), y, self.law.at_point(jnp.where(jnp.isinf(y), self.law.loc, y))[0])

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        if self.first is None:
            y, earlier = jnp.where(jnp.isinf(x), self.law.loc, x), jnp.where(jnp.isinf(x), -jnp.inf, 0.0)
        else:
            y, earlier = self.first._at_point(x)
        w, log_jacobian = self.law.at_point(jnp.where(earlier == -jnp.inf, self.law.loc, y))
        is_outside = jnp.isinf(w) | (earlier == -jnp.inf)
        return jnp.where(is_outside, 0.0, w), jnp.where(is_outside, -jnp.inf, earlier + log_jacobian)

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
        return moved, jnp.zeros_like(scale), jnp.ones_like(scale)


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
            has_term = ~(jnp.isinf(bound) | jnp.isinf(margin))
            sides.append((has_term, jnp.where(has_term, bound, 0.0), jnp.where(has_term, margin, 0.0)))
        return sides

    def _mapped(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x lies outside at each side, and y."""
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        finite, tiny = jnp.where(jnp.isinf(x), 0.0, x), jnp.finfo(x.dtype).tiny
        below, above = finite - lower + lower_margin, upper - finite + upper_margin
        is_low = (x < self.lower) | (x == -jnp.inf) | (has_lower & (below < tiny) & (x < jnp.inf))
        is_high = (x > self.upper) | (x == jnp.inf) | (has_upper & (above < tiny) & (x > -jnp.inf))
        is_inside = ~(is_low | is_high)
        y = jnp.log(jnp.where(has_lower & is_inside, below, 1.0))
        y -= jnp.log(jnp.where(has_upper & is_inside, above, 1.0))
        return is_low, is_high, jnp.where(has_lower | has_upper, y, finite)

    def _to_line(self, x: Array) -> Array:
        is_low, is_high, y = self._mapped(x)
        is_high |= (x == self.upper) & (self.upper_margin < jnp.inf)  # The mass up to it has its point mass.
        return jnp.where(is_low, -jnp.inf, jnp.where(is_high, jnp.inf, y))

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        is_low, is_high, y = self._mapped(x)
        return y, jnp.where(is_low | is_high, -jnp.inf, -self._log_slope(y))

    def _inverse(self, y: Array) -> Array:
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        # Measuring from the nearer bound keeps the digits of both tails.
        from_lower = has_lower & (~has_upper | (y < 0))
        distance = jnp.exp(jnp.minimum(jnp.where(from_lower, y, -y), log_huge(y)))
        both = has_lower & has_upper
        distance = jnp.where(both, self._width * distance / (1 + jnp.where(both, distance, 0.0)), distance)
        x = jnp.where(from_lower, lower + (distance - lower_margin), upper - (distance - upper_margin))
        return clamp(jnp.where(has_lower | has_upper, x, y), self.lower, self.upper)

    @property
    def _width(self) -> Array:
        (has_lower, lower, lower_margin), (has_upper, upper, upper_margin) = self._sides
        return jnp.where(has_lower & has_upper, upper - lower + lower_margin + upper_margin, 1.0)

    def _log_slope(self, y: Array) -> Array:
        (has_lower, *_), (has_upper, *_) = self._sides
        both = jnp.log(self._width) - jax.nn.softplus(y) - jax.nn.softplus(-y)
        return jnp.where(has_lower, jnp.where(has_upper, both, y), jnp.where(has_upper, -y, 0.0))

    def _inner_inverse(self, y: Array) -> Array:
        x = self._inverse(y)
        on_closed = ((x == self.lower) & (self.lower_margin > 0)) | (
            (x == self.upper) & (self.upper_margin > 0)
        )
        return jnp.where(on_closed, x, self._off_bounds(x))

    def _affine(self, shift: Array, scale: Array) -> tuple[Self, Array, Array]:
        (has_lower, *_), (has_upper, *_) = self._sides
        bounds = (affine_points(bound, shift, scale) for bound in (self.lower, self.upper))
        margins = (affine_points(margin, 0.0, scale) for margin in (self.lower_margin, self.upper_margin))
        has_term, log_scale = has_lower | has_upper, jnp.log(scale)
        offset = jnp.where(has_lower, log_scale, 0.0) - jnp.where(has_upper, log_scale, 0.0)
        moved = type(self)(*bounds, *margins)
        return moved, jnp.where(has_term, offset, shift), jnp.where(has_term, 1.0, scale)
