"""A hat, its square or a product of two, as a density. Its measures are the entries of quadratic forms."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.scalar import ScalarMixture


class Bump(ScalarMixture):
    """a t + b t² on two cells, where t rises from 0 at the outer corners to 1 at the middle one.

    One cell may have no width.
    """

    corners: Float[Array, "3"]
    coefficients: Float[Array, "2"]
    nodes: int = eqx.field(static=True)
    """Of the quadrature on each cell."""

    @property
    def _window(self) -> tuple[Array, Array]:
        return self.corners[0], self.corners[2]

    @property
    def _kinks(self) -> Array:
        return self.corners

    def _affine(self, shift: Array, scale: Array) -> "Bump":
        return Bump(shift + scale * self.corners, self.coefficients, self.nodes)

    def _height(self, t: Array | np.ndarray) -> Array:
        a, b = self.coefficients
        return t * (a + b * t) / ((a / 2 + b / 3) * (self.corners[2] - self.corners[0]))

    def _pdf(self, x: Array) -> Array:
        left, peak, right = self.corners
        # A point on a corner belongs to the cell after it, which decides its derivatives.
        is_before = (x < peak) | (peak == right)
        width = jnp.where(is_before, peak - left, peak - right)
        t = (x - jnp.where(is_before, left, right)) / jnp.where(width == 0, 1.0, width)
        return jnp.where((x < left) | (x > right), 0.0, self._height(t))

    def _log_prob(self, x: Array) -> Array:
        return jnp.log(self._pdf(x))

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        (left, peak, right), (a, b) = self.corners, self.coefficients

        def side(start: Array, stop: Array, foot: Array) -> Array:
            low, high = jnp.clip(lower, start, stop), jnp.clip(upper, start, stop)
            s, t = ((x - foot) / jnp.where(stop > start, peak - foot, 1.0) for x in (low, high))
            return jnp.where(
                high > low, (high - low) * (a * (s + t) / 2 + b * (s * s + s * t + t * t) / 3), 0.0
            )

        return (side(left, peak, left) + side(peak, right, right)) / ((a / 2 + b / 3) * (right - left))

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        return self._quadrature(self.nodes, 0.0)

    def _moment_rule(self, degree: int, origin: Array | float) -> tuple[Array, Array]:
        return self._quadrature(degree // 2 + 2, origin)

    def _quadrature(self, count: int, origin: Array | float) -> tuple[Array, Array]:
        points, weights = (x.astype(self.corners.dtype) for x in np.polynomial.legendre.leggauss(count))
        sides, t = (self.corners[::2] - self.corners[1])[:, None], (1 + points) / 2
        # A side of no width borrows the other's points, since a function may be infinite at an end.
        offsets = self.corners[1] - origin + jnp.where(sides == 0, sides[::-1], sides) * (1 - t)
        return offsets, abs(sides) * (weights / 2 * self._height(t))
