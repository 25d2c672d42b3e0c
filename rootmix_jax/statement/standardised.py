"""The scale on which a solve works: any transform, and then standard units."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import stop_gradient, xp
from rootmix_jax.inputs import epsilon


class Standardised(NamedTuple):
    """w = (first(x) − centre) / scale, with the methods of a `Transform` that conditions use."""

    centre: Float[Array, "*event"]
    scale: Float[Array, "*event"]
    first: Any = None

    @property
    def lower(self) -> Any:
        return xp.asarray(-np.inf if self.first is None else self.first.lower, float)

    @property
    def upper(self) -> Any:
        return xp.asarray(np.inf if self.first is None else self.first.upper, float)

    def _to_line(self, x: Any) -> Array:
        """Infinite points stay so, with finite gradients."""
        y = x if self.first is None else self.first._to_line(x)
        is_finite = xp.isfinite(y)
        offsets = xp.where(is_finite, y, self.centre) - self.centre
        # The reciprocal rounds as `affine` does, so a point on the edge of a support stays on it.
        return xp.where(is_finite, offsets * (1 / self.scale), y)

    def _at_point(self, x: Array) -> tuple[Array, Array]:
        if self.first is None:
            y, log_jacobian = xp.where(xp.isinf(x), self.centre, x), xp.where(xp.isinf(x), -np.inf, 0.0)
        else:
            y, log_jacobian = self.first._at_point(x)
        return (y - self.centre) * (1 / self.scale), log_jacobian - xp.log(self.scale)

    def _inverse(self, w: Array) -> Array:
        y = self.centre + self.scale * w
        return y if self.first is None else self.first._inverse(y)

    def _inner_inverse(self, w: Array) -> Array:
        y = self.centre + self.scale * w
        return y if self.first is None else self.first._inner_inverse(y)

    def _log_slope(self, w: Array) -> Array:
        y = self.centre + self.scale * w
        return (xp.zeros_like(y) if self.first is None else self.first._log_slope(y)) + xp.log(self.scale)

    def rounding(self) -> Float[Array, ""]:
        """How far rounding moves w near the centre: as a value of first(x), or before that of x."""
        fixed = stop_gradient(self)
        own, zero = (4 * abs(fixed.centre) / fixed.scale).max(), xp.zeros_like(fixed.centre)
        if self.first is None:
            return epsilon() * own
        return epsilon() * xp.maximum(own, abs(fixed._inverse(zero)) * xp.exp(-fixed._log_slope(zero)))
