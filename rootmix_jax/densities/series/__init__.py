"""Roots that are series of orthonormal functions, with weights of either sign."""

import abc
from collections.abc import Iterator
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.densities.arguments import (
    MAX_LOADING_LOSS,
    MAX_ROUNDING_SHIFT,
    as_field,
    field_dtype,
    precision_advice,
)
from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.density import Density
from rootmix_jax.densities.scalar import ScalarMixture, ScalarRoot
from rootmix_jax.inputs import Rule, as_count, enforce, is_traced

MAX_TERMS = 1025
"""Up to here a solve's dense algebra is quick."""
_NOTED_MASS = 0.01
"""A series that is cut off ripples about zero in its tails, with less mass than this."""


class Series(Density):
    """r = Σ vₙ bₙ, where the bₙ are orthonormal, so that the mass of r² is Σ vₙ²."""

    weights: Float[Array, " N"]

    def _set_fields(self, weights: Any, place: tuple[str, Any], length: tuple[str, Any]) -> None:
        """The functions have a place and a length, each given with the name of its field."""
        fields = {name: as_field(value, name) for name, value in (("weights", weights), place, length)}
        dtype = field_dtype(*fields.values())
        for name, value in fields.items():
            if value.ndim != (name == "weights"):
                wanted = "have shape (N,)" if name == "weights" else "be one number"
                raise ValueError(f"`{name}` must {wanted}, got shape {value.shape}; use `vmap` for a batch")
            setattr(self, name, value)
        as_count(len(self.weights), "len(weights)", limit=MAX_TERMS)
        known = {name: np.asarray(value, float) for name, value in fields.items() if not is_traced(value)}
        enforce(_value_rules(known, place[0], length[0], dtype))
        for name, value in fields.items():
            setattr(self, name, jnp.asarray(value, dtype))

    @property
    @abc.abstractmethod
    def _units(self) -> tuple[Array, Array]:
        """The place and the length."""

    @abc.abstractmethod
    def _slope_weights(self, weights: Array) -> Array:
        """Those of r′, in orthonormal functions too."""

    @compiled
    def fisher_information(self) -> Float[Array, ""]:
        """∫ f′² / f, in closed form."""
        return 4 * (self._slope_weights(self._unit_weights) ** 2).sum()

    @property
    def _unit_weights(self) -> Float[Array, " N"]:
        return self.weights / jnp.sqrt((self.weights**2).sum())

    @property
    def _log_mass(self) -> Float[Array, ""]:
        return jnp.log((self.weights**2).sum())

    def _affine_rules(self, shift: Array, scale: Array) -> Iterator[Rule]:
        yield from super()._affine_rules(shift, scale)
        if not is_traced((self, shift, scale)):
            place, length = (np.asarray(unit, float) * float(scale) for unit in self._units)
            is_solved = ~np.isnan(place + length)
            yield _precision_rule(place[is_solved] + float(shift), length[is_solved], self.weights.dtype)

    def _float32_obstacle(self) -> str | None:
        place, length = self._units
        is_unresolved = np.finfo(np.float32).eps * abs(place) > MAX_LOADING_LOSS * length
        is_lost = is_unresolved | (length < np.finfo(np.float32).tiny)
        return "it is too narrow for its distance from zero" if is_lost.any() else None


class SeriesRoot(Series, ScalarRoot):
    """A root that may cross zero."""

    @compiled
    def _lesser_sign_mass(self) -> Float[Array, ""]:
        nodes, weights = cast(ScalarMixture, self.expand())._rule(refined=False)
        negative = jnp.where(self._amplitude(nodes) < 0, weights, 0).sum()
        return jnp.minimum(negative, 1 - negative)

    def _notes(self) -> Iterator[str]:
        if (mass := float(self._lesser_sign_mass())) > _NOTED_MASS:
            yield (
                f"The root changes sign, with {100 * mass:.2g} % of the mass on its far side, so the density "
                "touches zero in between. Unless you asked for zeros, give more `components`."
            )


def _precision_rule(place: Any, length: Any, dtype: Any) -> Rule:
    fits = (abs(place.astype(dtype) - place) <= MAX_ROUNDING_SHIFT * length) & np.isfinite(
        length.astype(dtype)
    )
    return Rule(fits & (length >= jnp.finfo(dtype).tiny), f"Such units {precision_advice(dtype)}")


def _value_rules(known: dict[str, np.ndarray], place: str, length: str, dtype: Any) -> Iterator[Rule]:
    for name, value in known.items():
        yield Rule(np.isfinite(value), f"`{name}` must be finite", value)
    if "weights" in known:
        largest, least = abs(known["weights"]).max(), float(jnp.finfo(dtype).tiny) ** 0.4
        yield Rule(largest > 0, "`weights` must not all be zero")
        yield Rule(least < largest < 1 / least, f"`weights` {precision_advice(dtype)}")
    if length in known:
        yield Rule(known[length] > 0, f"`{length}` must be positive", known[length])
        yield _precision_rule(known.get(place, np.zeros(())), known[length], dtype)
