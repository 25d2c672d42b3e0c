"""A reference density, as one transform to its normal scores and the Gaussian that it is there."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.base import Density, Mixture
from rootmix_jax.densities.scores.joint import as_density, has_scores, scores_of
from rootmix_jax.densities.transforms import Axes, bounds_of
from rootmix_jax.families.family import Family
from rootmix_jax.inputs import Rule, default_tolerance, enforce, is_traced
from rootmix_jax.solver.compilation import QuicklyCompiled
from rootmix_jax.solver.reference.fitting import fitted
from rootmix_jax.specs.base import Context, Spec
from rootmix_jax.specs.transformed import prepared_under

ReferenceLike = Literal["gaussian", "skewed", "tempered"] | Density | None
_fitted = QuicklyCompiled(fitted, ("event_shape", "name"))


class Reference(NamedTuple):
    """N(0, correlation) on the scores."""

    axes: Axes
    """From the caller's units to the scores."""
    correlation: Float[Array, "..."]
    has_scale: Bool[Array, "..."]
    is_valid: Bool[Array, ""]
    transform: Axes | None = None
    """The caller's own, on whose scale a family's support is given."""

    def score_of(self, y: Array) -> Array:
        """Of a scalar, from the scale of `transform`."""
        axis: Any = self.axes[0]
        return axis.forward(y if self.transform is None else self.transform[0].inverse(y))  # pyright: ignore[reportOptionalMemberAccess]


def as_reference(reference: Any) -> str | Mixture | Reference | None:
    """The name of a reference to fit, a density that can be one, or one that is ready."""
    if reference is None or isinstance(reference, Reference):
        return reference
    if isinstance(reference, str):
        if reference not in ("gaussian", "skewed", "tempered"):
            names = '"gaussian", "skewed", "tempered"'
            raise ValueError(f"`reference` must be None, {names} or a density, got {reference!r:.80}")
        return reference
    density = as_density(reference, "reference")
    if not has_scores(density):
        raise ValueError(
            "A vector `reference` must be one Gaussian, transformed or not, or a `joint`, since other "
            "mixtures are not Gaussian on their normal scores. Give `joint` its marginals"
        )
    return density


def check_combination(reference: Any, family: Family, objective: str, specs: Sequence[Spec]) -> None:
    """Refuse by name what has no meaning with, or without, a reference."""
    if reference is None:
        if family.needs_reference:
            raise ValueError("`init` was solved with a `reference`: pass one again, or a `family`")
        return
    if objective != "fisher":
        raise ValueError(f'`reference` is for `objective="fisher"`, and cannot be used with {objective!r}')
    if family.is_periodic:
        raise ValueError(f"A circle has no normal scores, so {type(family).__name__} takes no `reference`")
    if getattr(family, "pairs", None) is not None:
        raise ValueError("`reference` cannot be used with `pairs`, which are not found on its normal scores")
    for index, spec in enumerate(specs):
        if spec.line() is not None:
            raise ValueError(
                f"`specs[{index}]`: with a `reference`, Along takes an axis and no direction, because a sum "
                "of axes has no closed form on the normal scores"
            )


def resolved(reference: Any, specs: Sequence[Spec], axes: Axes | None, context: Context) -> Reference:
    """For what `as_reference` gave, and specifications as the caller gave them."""
    if isinstance(reference, Reference):
        return reference
    is_valid: Any = np.array(True)
    if isinstance(reference, str):
        specs = prepared_under(specs, axes, context)
        specs = specs if is_traced(specs) else tuple(spec.padded() for spec in specs)
        scores, correlation, has_scale = _fitted(specs, axes, event_shape=context.event_shape, name=reference)
        return Reference(scores, correlation, has_scale, is_valid, axes)
    if axes is not None:
        is_valid = _is_within(reference, axes)
        enforce([Rule(is_valid, "`reference` has mass past a bound; give one that has none")])
    scores, correlation = scores_of(reference)
    return Reference(scores, correlation, cast(Any, np.array(True)), is_valid, axes)


@jax.jit
def _is_within(density: Any, axes: Axes) -> Bool[Array, ""]:
    marginals = [density.marginal(axis) for axis in range(len(axes))] if density.event_shape else [density]
    # A point mass on the lower bound is within it.
    outside = [
        marginal.probability_outside(jnp.nextafter(lower, -jnp.inf) - jnp.finfo(lower.dtype).tiny, upper)
        for marginal, lower, upper in zip(marginals, *jax.lax.stop_gradient(bounds_of(axes)), strict=True)
    ]
    return jnp.stack(outside).max() <= default_tolerance()
