"""All methods of a scalar density, from a few primitives.

A new mixture supplies `_log_prob`, `_window` and `_affine`. Its root supplies `_amplitude`, `_log_mass`,
`_affine` and `expand`. Either overrides whatever else it has in closed form.
"""

import abc

import jax
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.backend import stop_gradient, uses_numpy, xp
from rootmix_jax.densities.base import Mixture, PointFunction, Root, Tandem
from rootmix_jax.densities.batching import always_compiled, compiled
from rootmix_jax.kernels import line
from rootmix_jax.kernels.components import map_in_blocks, weighted_sum
from rootmix_jax.kernels.moments import Order


class Univariate(Mixture):
    """The methods that every scalar density derives from its moments and its tail masses."""

    def variance(self) -> Float[Array, ""]:
        """E[(x − E[x])²]."""
        return self.moment(2, central=True)

    def covariance(self) -> Float[Array, ""]:
        """The variance, as the density is scalar."""
        return self.variance()

    def _mass_outside(self, lower: Array, upper: Array) -> Array:
        return self.cdf(lower) + self.sf(xp.where(upper < lower, lower, upper))


class ScalarMixture(Univariate):
    """A density on the line, whose integrals default to Gauss-Legendre panels across a window."""

    @property
    @abc.abstractmethod
    def _window(self) -> tuple[Array, Array]:
        """The ends of a finite interval outside which the mass is negligible."""

    @property
    def _support(self) -> tuple[Array | float, Array | float]:
        """The quantiles at 0 and 1."""
        return self._window

    @property
    def _panels(self) -> int:
        """How many panels resolve the density. One is exact to rounding for about six waves."""
        return max(16, self._first_field.shape[-1] // 2)

    @property
    def _breaks(self) -> Array:
        """The ends of stretches on each of which a short Gauss-Legendre rule is exact."""
        return xp.asarray(self._kinks) if len(self._kinks) else xp.linspace(*self._window, 4 * self._panels)

    @compiled
    def mean(self) -> Float[Array, ""]:
        """E[x]."""
        origin = stop_gradient(self._origin)
        offsets, weights = self._moment_rule(1, origin)
        return origin + (weights * offsets).sum()

    @compiled
    def entropy(self) -> Float[Array, ""]:
        """−∫ f log f in nats, by quadrature."""
        nodes, weights = self._rule(refined=True)
        return -(weights * xp.where(weights > 0, self._log_prob(nodes), 0)).sum()

    @always_compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f, by quadrature."""
        nodes, weights = self._rule(refined=False)
        _, slopes = jax.jvp(self._log_prob, (nodes,), (xp.ones_like(nodes),))
        return (weights * slopes * slopes).sum()

    def curvature(self, axis_weights: ArrayLike | None = None) -> Float[Array, ""]:
        """∫ (w f″)², by quadrature."""
        weight = self._per_axis(1 if axis_weights is None else axis_weights, "axis_weights")
        return always_compiled(type(self)._curvature)(self, weight)

    def _curvature(self, weight: Array) -> Array:
        nodes, weights = line.panel_rule(*self._window, 2 * self._panels)
        bends = jax.vmap(jax.jacfwd(jax.jacfwd(self._pdf)))(nodes)
        return (weights * (weight * bends) ** 2).sum()

    @property
    def _origin(self) -> Array:
        """A point amid the mass. Measuring from it keeps the digits of a density far from zero."""
        low, high = self._window
        return 0.5 * low + 0.5 * high

    def _rule(self, refined: bool) -> tuple[Array, Array]:
        """Nodes within the support, and weights, with Σ w g(x) ≈ E[g(x)]."""
        nodes, weights = line.panel_rule(*self._window, self._panels * (3 if refined else 1))
        return nodes, weights * self._pdf(nodes)

    def _moment_rule(self, degree: int, origin: Array | float) -> tuple[Array, Array]:
        """The same for polynomials up to `degree`, with the nodes measured from `origin`."""
        nodes, weights = self._rule(refined=False)
        return nodes - origin, weights

    def _moments(self, *, orders: tuple[Order, ...], central: bool) -> Array:
        offsets, weights = self._moment_rule(max(orders)[0], self.mean() if central else 0.0)
        return xp.stack([(weights * offsets**order).sum() for (order,) in orders])

    def _expectation(self, fn: PointFunction, refined: bool, cost: int = 1) -> Array:
        nodes, weights = self._rule(refined)
        if uses_numpy():  # Only the library's own functions come here, and they take all nodes at once.
            return fn(nodes.ravel()) @ weights.ravel()
        return weighted_sum(weights.ravel(), map_in_blocks(fn, nodes.ravel(), cost))

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        return line.interval_masses(self._pdf, self._window, self._panels, lower, upper)

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        low, high = self._window
        mass = xp.minimum(self._mass_inside(x, high) if above else self._mass_inside(low, x), 1)
        return xp.where(x < low if above else x > high, 1, mass)

    def _quantile(self, p: Array) -> Array:
        return line.quantile(self._tail_mass, self._window, self._support, p)


class ScalarRoot(Root):
    """A root on the line, which takes its Fisher information from its square."""

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f."""
        return self.expand().fisher_information()

    def fisher_matrix(self) -> Float[Array, ""]:
        """The Fisher information, as the density is scalar."""
        return self.fisher_information()

    @compiled
    def tandem(self) -> Tandem:
        """The mixture, the Fisher information and log Z."""
        mixture = self.expand()
        return Tandem(mixture, mixture.fisher_information(), self._log_mass)
