"""Hermite series as a family to search: Good and Gaskins' own basis."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.series.hermite import HermiteRootMixture, gauss_rule, turning_point
from rootmix_jax.families.basis import Band
from rootmix_jax.families.family import Bounds
from rootmix_jax.families.series import BUMP, UNRESOLVED, SeriesBasis, SeriesFamily
from rootmix_jax.kernels.banded import values_of
from rootmix_jax.units.scaling import Scaling

_FEW = 4
"""Up to this many functions have the specifications' own scale."""
_REACH_PER_EXTENT = 2.0
"""Narrowing leaves the last turning point this many times as far out as any stated place, for the tail."""


class HermiteFamily(SeriesFamily):
    """Roots that are series of Hermite functions, centred and scaled from the specifications.

    The density is a Gaussian times a squared polynomial, so it suits moments. `components` is the number of
    functions, by default 32, or more for many numbers. One alone is the Gaussian. For scalar densities.

    >>> import rootmix_jax as rmx
    >>> solution = rmx.solve(rmx.Moment([1, 2, 3, 4], [0, 1, 0, 2]), 24, family=rmx.HermiteFamily())
    >>> round(float(solution.fisher_information), 5)
    1.75263
    """

    def basis(self, scaling: Scaling, components: int) -> "_Functions":
        counts, widths = jnp.arange(1.0, components + 1), jnp.ones(components)
        if scaling.hints.beyond_covariance:
            # At one width, more functions would add as much reach as detail, and far reach is seldom of use.
            needed = _REACH_PER_EXTENT * scaling.extent[0] / scaling.scale[0] / turning_point(counts)
            widths = jnp.minimum(jnp.maximum((counts / _FEW) ** -0.25, needed), 1.0)
        is_on = self._switches(turning_point(counts) / 2 / widths, scaling)
        return _Functions(is_on, widths[is_on.sum() - 1])


class _Functions(SeriesBasis):
    width: Float[Array, ""]

    def root(self, weights: Float[Array, " N"]) -> HermiteRootMixture:
        return HermiteRootMixture(weights * self.is_on, 0.0, self.width)

    def _form(self, *polynomial: Array | float, sign: float = 1.0) -> Band:
        """A polynomial in z², or with a negative sign in −4 d²/dz², for functions of unit width."""
        size, powers = len(self.is_on), len(polynomial)
        lowering = np.diag(np.sqrt(np.arange(1.0, size + powers)), 1)
        square = sign * (lowering + sign * lowering.T) @ (lowering + sign * lowering.T)

        def band(power: int) -> np.ndarray:
            matrix = np.pad(np.linalg.matrix_power(square, power)[:size, :size], (0, 2 * powers))
            return np.stack([matrix.diagonal(b)[:size] for b in range(min(2 * powers - 1, size))])

        return jnp.asarray(sum(factor * band(power) for power, factor in enumerate(polynomial)))

    def fisher_form(self) -> Band:
        return self._form(0.0, self.width**-2, 0.0, sign=-1.0)

    def potential(self) -> Band:
        return self._masked(self._form(0.0, self.width**2 / 4, self.width**4 / 16))

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " N"]:
        size = len(self.is_on)
        z, functions = (part.astype(self.width.dtype) for part in gauss_rule(size + 128))
        return self.is_on * (functions[:size] * np.gradient(z) ** 0.5 @ amplitude(self.width * z))

    def bounds(self, weights: Float[Array, " N"]) -> Bounds:
        """The last terms may serve fine detail or a far tail, as their slope or their spread shows."""
        last, turning = self.last_terms(weights), turning_point(self.is_on.sum().astype(float))
        slope, spread = values_of(jnp.stack([self._form(0.0, 1.0, sign=s) for s in (-1.0, 1.0)]), last)
        is_short = slope + spread > 2 * UNRESOLVED * self.width**2 * self.root(weights).fisher_information()
        flags = is_short & (3 * slope > spread), is_short & (3 * spread > slope)
        return Bounds(jnp.full(1, 2 * BUMP * self.width / turning), jnp.full(1, self.width * turning), *flags)
