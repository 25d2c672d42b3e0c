"""The square of a triangular root mixture: a piecewise quadratic density with exact bounded support."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.gaussian_base import compiled, over_batch
from rootmix_jax.densities.gaussian_checks import as_orders, check_bounds
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.triangular_base import HatSum
from rootmix_jax.inputs import Rule, as_count, enforce, is_traced
from rootmix_jax.kernels import hats
from rootmix_jax.kernels.components import map_in_blocks, weighted_sum


class TriangularMixture(HatSum, Mixture):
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
    def weights(self) -> Float[Array, " 2*R-1"]:
        """The mass of each piece: first the R squares, then the R − 1 doubled products."""
        heights, widths = self.heights, self._live_widths
        products = heights[..., :-1] * heights[..., 1:] * widths
        return jnp.concatenate([heights**2 * hats.per_knot(widths), products], -1) / 3

    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws of the given shape, by exact inversion of `cdf`."""
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        return _sample(self, key, tuple(as_count(size, "shape", least=0) for size in sizes))

    @compiled
    def mean(self) -> Float[Array, ""]:
        """E[x]."""
        # Measuring from the heaviest cell keeps the digits of a density far from zero.
        origin = jax.lax.stop_gradient(self.knots[jnp.argmax(self._cells.masses)])
        offsets, weights = hats.quadrature(self._cells, 2, origin)
        return origin + (weights * offsets).sum()

    def variance(self) -> Float[Array, ""]:
        """E[(x − E[x])²]."""
        return self.moment(2, central=True)

    def covariance(self) -> Float[Array, ""]:
        """The variance, as the density is scalar."""
        return self.variance()

    def moment(self, order: Any, central: bool = False) -> Float[Array, "..."]:
        """E[x^order], or the same about the mean, exactly. `order` holds whole numbers, not traced ones."""
        rows, shape = as_orders(order, ())
        return self._moment(orders=tuple(row[0] for row in rows), shape=shape, central=bool(central))

    def probability(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """The mass of intervals. The bounds broadcast together and may be infinite."""
        return self._probability(*self._as_bounds(lower, upper))

    def probability_outside(self, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
        """One minus `probability`, keeping its relative accuracy when it is small."""
        return self._probability_outside(*self._as_bounds(lower, upper))

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass below `x`."""
        return self._tail_mass(self._as_array(x, "x"), above=False)

    def sf(self, x: ArrayLike) -> Float[Array, "..."]:
        """The mass above `x`."""
        return self._tail_mass(self._as_array(x, "x"), above=True)

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """The inverse of `cdf` in closed form, differentiable in `p` and in the mixture."""
        p = self._as_array(p, "p")
        if not is_traced(p):
            enforce([Rule((np.asarray(p) >= 0) & (np.asarray(p) <= 1), "`p` must lie in [0, 1]", p)])
        return self._quantile(p)

    def expectation(self, fn: Callable[[Array], Array], *, refined: bool = False) -> Float[Array, "..."]:
        """E[fn(x)] by Gauss-Legendre rules on the cells. `fn` takes one point, always within the support."""
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of one point, got {fn!r:.80}")
        # About a thousand nodes in all, so that a kink in `fn` costs little also when knots are few.
        count = min(max(1024 // self.connected.shape[-1], 6), 256) * (3 if refined else 1)

        def of_one(mixture: TriangularMixture) -> Array:
            nodes, weights = hats.quadrature(mixture._cells, count)
            values = map_in_blocks(lambda x: jnp.asarray(fn(x)), nodes.ravel(), 1)
            return weighted_sum(weights.ravel(), values)

        return over_batch(of_one, cast(Any, self))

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
        if not isinstance(other, TriangularMixture | GaussianMixture):
            raise TypeError(
                f"`other` must be a TriangularMixture or a GaussianMixture, got {type(other).__name__}"
            )
        if other.event_shape:
            raise ValueError(f"`other` must have event shape (), got {other.event_shape}")
        if other.weights.ndim > 1:
            raise ValueError("`other` must be one density; use `vmap` for a batch")
        return self._l2_inner(other)

    @property
    def _unit_cells(self) -> hats.Cells:
        return self._cells

    def _as_bounds(self, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
        lower, upper = self._as_array(lower, "lower"), self._as_array(upper, "upper")
        check_bounds(lower, upper, ())
        return lower, upper

    @compiled
    def _moment(self, *, orders: tuple[int, ...], shape: tuple[int, ...], central: bool) -> Array:
        offsets, weights = hats.quadrature(self._cells, max(orders) // 2 + 2, self.mean() if central else 0.0)
        return jnp.stack([(weights * offsets**order).sum() for order in orders]).reshape(shape)

    @compiled
    def _probability(self, lower: Array, upper: Array) -> Array:
        return hats.interval_masses(self._cells, lower, upper)

    @compiled
    def _probability_outside(self, lower: Array, upper: Array) -> Array:
        return self.cdf(lower) + self.sf(jnp.where(upper < lower, lower, upper))

    @compiled
    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        return hats.tail_masses(self._cells, x)[above]

    @compiled
    def _quantile(self, p: Array) -> Array:
        return hats.quantile(self._cells, p)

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
def _unit_heights(knots: Array, heights: Array, connected: Array) -> Array:
    return heights * hats.normalising_factor(hats.cells_of(knots, heights, connected))


@functools.partial(jax.jit, static_argnames="shape")
def _sample(mixture: TriangularMixture, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Unlike `compiled` methods, this gives each density of a batch its own draws."""
    dtype, batch = mixture.knots.dtype, mixture.knots.shape[:-1]
    # Level 0 would land on an end of the support, where the density may be zero.
    levels = jnp.maximum(jax.random.uniform(key, batch + shape, dtype), jnp.finfo(dtype).eps / 2)
    invert = TriangularMixture.quantile
    for _ in batch:
        invert = jax.vmap(invert)
    return invert(mixture, levels)
