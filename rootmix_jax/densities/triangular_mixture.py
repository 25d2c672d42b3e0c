"""The square of a triangular root mixture: a piecewise quadratic density with exact bounded support."""

import functools
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Pieces
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scalar import ScalarMixture
from rootmix_jax.densities.triangular_base import HatSum
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.components import map_in_blocks
from rootmix_jax.kernels.promotion import standard_promotion


class TriangularMixture(HatSum, ScalarMixture):
    """The scalar density f = (Σ hᵢ hatᵢ)²: R squared hats and R − 1 products of neighbours.

    Takes the arguments of `TriangularRootMixture`, and scales `heights` so that f has unit mass. Their
    squares are then the density at the knots.

    >>> uniform = TriangularMixture([0, 1, 3, 4], [1, 1, 1, 1], connected=[True, False, True])
    >>> [round(float(value), 6) for value in (uniform.mean(), uniform.cdf(2), uniform.quantile(0.75))]
    [2.0, 0.5, 3.5]
    """

    def __init__(self, knots: ArrayLike, heights: ArrayLike, connected: ArrayLike | None = None):
        self._set_fields(knots, heights, connected)
        self.heights = _unit_heights(self.knots, self.heights, self.connected)

    @property
    @standard_promotion
    def weights(self) -> Float[Array, " 2*R-1"]:
        """The mass of each piece: first the R squares, then the R − 1 doubled products."""
        heights, widths = self.heights, self._live_widths
        products = heights[..., :-1] * heights[..., 1:] * widths
        return jnp.concatenate([heights**2 * hats.per_knot(widths), products], -1) / 3

    @compiled
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats, in closed form."""
        return hats.entropy(self._cells)

    def curvature(self, axis_weights: ArrayLike | None = None) -> NoReturn:
        """Always raises `ValueError`: the kinks at the knots make ∫ f″² infinite."""
        raise ValueError(
            "A triangular density has kinks at its knots, so its curvature is infinite; "
            "use the Fisher information, the entropy, or Gaussian components"
        )

    def l2_inner(self, other: "TriangularMixture | GaussianMixture") -> Float[Array, ""]:
        """∫ f g, to rounding error, for a triangular or a scalar Gaussian mixture g."""
        return self._l2_inner(self._as_peer(other, GaussianMixture))

    def _in_units(self, centre: Array, scale: Array) -> Self:
        knots = (self.knots - centre) * (1 / scale)
        return replaced(self, knots=knots, heights=self.heights * jnp.sqrt(scale))

    @property
    def _unit_cells(self) -> hats.Cells:
        return self._cells

    @property
    def _window(self) -> tuple[Array, Array]:
        return self.knots[0], self.knots[-1]

    @property
    def _origin(self) -> Array:
        return self.knots[jnp.argmax(self._cells.masses)]

    @property
    def _kinks(self) -> Array:
        return self.knots

    def _pieces(self) -> Pieces:
        left, right = self.knots[:-1], self.knots[1:]
        length = (right - left)[:, None]
        # A root component spans about six of its standard deviations.
        return Pieces(left[:, None] + length / 2, self.probability(left, right), length / 12**0.5, length / 6)

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        count = hats.nodes_per_cell(len(self.connected))
        return hats.quadrature(self._cells, count * (3 if refined else 1))

    def _moment_rule(self, degree: int, origin: Array | float) -> tuple[Array, Array]:
        return hats.quadrature(self._cells, degree // 2 + 2, origin)

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return hats.interval_masses(self._cells, lower, upper)

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return hats.tail_masses(self._cells, x)[above]

    def _tail_and_pdf(self, x: Float[Array, " P"], is_upper: Array) -> tuple[Array, Array]:
        return hats.tail_and_square(self._cells, x, is_upper)

    def _quantile(self, p: Array) -> Array:
        return hats.quantile(self._cells, p)

    def _upper_quantile(self, q: Array) -> Array:
        return -hats.quantile(self._cells.mirrored(), q)

    @compiled
    def _l2_inner(self, other: "TriangularMixture | GaussianMixture") -> Array:
        cells = self._cells
        if isinstance(other, TriangularMixture):
            return hats.product_integral(cells, other._cells)
        components = other.means, jnp.sqrt(other.covariances)
        overlaps = map_in_blocks(
            lambda one: hats.normal_integral(cells, *one), components, 12 * len(cells.left)
        )
        return (other.weights * overlaps).sum()


@functools.partial(jax.jit, inline=True)
@standard_promotion
def _unit_heights(knots: Array, heights: Array, connected: Array) -> Array:
    return heights * hats.normalising_factor(hats.cells_of(knots, heights, connected))
