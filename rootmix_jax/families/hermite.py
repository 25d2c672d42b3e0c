"""Hermite series as a family to search: Good and Gaskins' own basis."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.series.hermite import HermiteRootMixture, functions_at, turning_point
from rootmix_jax.families.family import Bounds
from rootmix_jax.families.series import UNRESOLVED, SeriesBasis, SeriesFamily
from rootmix_jax.units.scaling import Scaling


class HermiteFamily(SeriesFamily):
    """Roots that are series of Hermite functions, centred and scaled from the specifications.

    The density is a Gaussian times a squared polynomial, so it suits moments. `components` is the number of
    functions, by default 32, or more for many numbers. One alone is the Gaussian. For scalar densities.

    >>> import rootmix_jax as rmx
    >>> solution = rmx.solve(rmx.Moment(4, 1.0), family=rmx.HermiteFamily())
    >>> round(float(solution.fisher_information), 6)
    1.681084
    """

    def basis(self, scaling: Scaling, components: int) -> "_Functions":
        return _Functions(self._switches(components))


class _Functions(SeriesBasis):
    def root(self, weights: Float[Array, " N"]) -> HermiteRootMixture:
        return HermiteRootMixture(weights * self.is_on)

    def fisher_form(self) -> Float[np.ndarray, "B N"]:
        n = np.arange(len(self.is_on))
        return np.stack([2.0 * n + 1, 0 * n, -np.sqrt((n + 1) * (n + 2)) * (n + 2 < len(n))])[: len(n)]

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " N"]:
        size = len(self.is_on)
        z = jnp.linspace(-1, 1, 4 * size + 256) * (turning_point(size) + 6)
        return self.is_on * (amplitude(z) @ functions_at(z, size))

    def bounds(self, weights: Float[Array, " N"]) -> Bounds:
        """The last terms may serve fine detail or a far tail, as their slope or their spread shows."""
        last, reach = self.last_terms(weights), jnp.sqrt(4.0 * self.is_on.sum() - 2)
        n = np.arange(len(last))
        own, shared = last**2 @ (2.0 * n + 1), 2 * (last[:-2] * last[2:]) @ np.sqrt((n + 1) * (n + 2))[:-2]
        least = UNRESOLVED * self.root(weights).fisher_information()
        is_short = own > least
        return Bounds(
            jnp.full(1, 2 / reach),
            jnp.full(1, reach),
            is_short & (2 * shared < own),
            is_short & (-2 * shared < own),
        )
