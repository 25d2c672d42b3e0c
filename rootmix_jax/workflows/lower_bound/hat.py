"""One hat function as a density. A linear measure ∫ g f, taken on it, gives the mean of g around a node."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.scalar import ScalarMixture

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Hat(ScalarMixture):
    """Rises linearly from the first corner to the second, and falls to the third. One side may be sheer."""

    corners: Float[Array, "3"]

    @property
    def _window(self) -> tuple[Array, Array]:
        return self.corners[0], self.corners[2]

    def _affine(self, shift: Array, scale: Array) -> "Hat":
        return Hat(shift + scale * self.corners)

    def _pdf(self, x: Array) -> Array:
        left, peak, right = self.corners
        foot = jnp.where(x < peak, left, right)
        height = jnp.where(x == peak, 1.0, jnp.maximum((x - foot) / (peak - foot), 0.0))
        return jnp.where((x < left) | (x > right), 0.0, 2 * height / (right - left))

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self._pdf(x))

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        left, peak, right = self.corners

        def side(start: Array, stop: Array, foot: Array) -> Array:
            a, b = jnp.clip(lower, start, stop), jnp.clip(upper, start, stop)
            return jnp.where(b > a, (b - a) * abs((a - foot) + (b - foot)) / (stop - start), 0.0)

        return (side(left, peak, left) + side(peak, right, right)) / (right - left)

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        left, peak, right = self.corners
        t, sides = (_POINTS + 1) / 2, jnp.stack([left - peak, right - peak])[:, None]
        # A sheer side borrows the other's points, since a function may be infinite at the window's end.
        points = peak + jnp.where(sides == 0, sides[::-1], sides) * t
        return points, abs(sides) * (_WEIGHTS * (1 - t)) / (right - left)
