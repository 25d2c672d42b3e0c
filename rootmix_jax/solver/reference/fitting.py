"""A reference that is fitted to the specifications, one axis at a time, after any transform."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.scores.laws import SinhArcsinh
from rootmix_jax.densities.scores.transform import Scores
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Shape, Spec
from rootmix_jax.specs.reading import AXES, hints_of, statistics_of
from rootmix_jax.specs.transformed import restated
from rootmix_jax.statement.fitting import Levels, fit_law
from rootmix_jax.statement.tempering import tempered
from rootmix_jax.units.probing import probe
from rootmix_jax.units.scaling import scale_axes


def fitted(
    specs: Sequence[Spec], axes: Axes | None, event_shape: Shape, name: str
) -> tuple[tuple[Scores, ...], Float[Array, "..."], Bool[Array, " D"]]:
    """The transform of each axis to scores, their correlation, and where the specifications fix a scale."""
    dimension, moved = math.prod(event_shape), restated(specs, axes)
    statistics, hints = statistics_of(moved, event_shape)[AXES], hints_of(moved, event_shape)
    scaling = scale_axes(statistics, hints, dimension)
    if hints.probes and not hints.probes_need_family and not any(m.order == 2 for m in statistics.moments):
        covariance = jnp.eye(dimension).reshape(1, *event_shape * 2)
        scaling = probe(scaling, GaussianMixture(jnp.ones(1), jnp.zeros((1, *event_shape)), covariance))
    stated, scores = statistics_of(specs, event_shape)[AXES], []
    for axis, first in enumerate(axes or (None,) * dimension):
        guess = SinhArcsinh(scaling.centre[axis], positive_or(scaling.scale[axis], 1.0), jnp.zeros(()))
        levels, moments = Levels.of(*hints.points(axis)), stated.first_four(axis)
        law = fit_law(guess, moments, levels, first, name)
        if name == "tempered":
            law = tempered(law, levels, moments, first, all(spec.is_local for spec in specs))
        scores.append(Scores.of(law, first))
    correlation = hints.correlations[0] if hints.correlations else jnp.eye(dimension)
    return tuple(scores), correlation.reshape(event_shape * 2), scaling.scale > 0
