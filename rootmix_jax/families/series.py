"""What the families of orthonormal functions share: signed weights, and sizes that nest."""

import abc
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Root
from rootmix_jax.densities.series import MAX_TERMS
from rootmix_jax.families.basis import Band, Basis
from rootmix_jax.families.fixed import BasisFamily
from rootmix_jax.inputs import replaced
from rootmix_jax.kernels import banded
from rootmix_jax.specs.base import Shape
from rootmix_jax.units.scaling import Scaling

UNRESOLVED = 1e-3
"""The series is too short if the last quarter of its terms holds this share of the Fisher information."""
BUMP = 2.6
"""A series' resolution times its highest wavenumber, where the spectrum of so wide a bump is down to 3 %."""


class SeriesBasis(Basis):
    """Orthonormal functions in order of roughness, of which the last may be switched off."""

    is_on: Bool[Array, " N"]

    @abc.abstractmethod
    def fisher_form(self) -> Band:
        """4 ∫ bᵢ′ bⱼ′."""

    def pair_integrals(self) -> tuple[Band, Band]:
        return jnp.ones((1, len(self.is_on))), self._masked(self.fisher_form())

    def _masked(self, form: Band) -> Band:
        return jnp.where(banded.neighbours(self.is_on, len(form)) > 0, form, 0.0)

    def last_terms(self, weights: Float[Array, " N"]) -> Float[Array, " N"]:
        """The last quarter of the weights that are on, for a root of unit mass."""
        count, weights = self.is_on.sum(), weights * self.is_on
        is_last = np.arange(len(weights)) >= jnp.maximum(count - jnp.maximum(count // 4, 2), 1)
        return is_last * weights / jnp.linalg.norm(weights)


class SeriesFamily(BasisFamily):
    """A family whose smaller sizes are the first terms of its larger ones."""

    _in_use: Float[Array, ""] | None = eqx.field(default=None, kw_only=True, repr=False)
    """If set, the `components` that act. It is a number, so all such sizes share one compiled solve."""

    def truncated(self, components: int) -> Self:
        return replaced(self, _in_use=np.array(float(components)))

    def inherited(self) -> Self:
        return replaced(self, _in_use=None)

    def _switches(self, wavenumbers: Float[Array, " N"], scaling: Scaling) -> Bool[Array, " N"]:
        """Which functions act: those in use, and not so quick that they could single out rounded values."""
        index = jnp.arange(len(wavenumbers))
        is_on = index < (len(index) if self._in_use is None else self.terms(self._in_use))
        least = jnp.where(sum(scaling.hints.rounded) > 0, scaling.finest[0] / scaling.scale[0], 0.0)
        return is_on & ((wavenumbers * least <= BUMP) | (index < self.terms(1)))

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        return min(32 * math.ceil((16 + 4 * numbers) / self.terms(32)), 256) if numbers else 32

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        super().check(components, event_shape, init)
        if self.terms(components) > MAX_TERMS:
            raise ValueError(
                f"`components` is {components}, which takes this {type(self).__name__} above the limit of "
                f"{MAX_TERMS} terms"
            )
