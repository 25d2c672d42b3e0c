"""Fourier series as a family to search: densities on a circle."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.series.fourier import FourierRootMixture, frequencies, weights_through
from rootmix_jax.densities.transforms import Axes
from rootmix_jax.families.basis import Band
from rootmix_jax.families.family import Bounds
from rootmix_jax.families.series import BUMP, UNRESOLVED, SeriesBasis, SeriesFamily
from rootmix_jax.inputs import Rule, as_floats
from rootmix_jax.specs.base import Spec
from rootmix_jax.specs.circular import on_circle
from rootmix_jax.units.scaling import Scaling


class FourierFamily(SeriesFamily):
    """Roots that are Fourier series, for a density on a circle: a direction, a phase, a time of day.

    `components` is the highest frequency of the root, by default 32, or more for many numbers. Points are
    taken modulo the period. Means, variances and quantiles are refused: state a `CircularMoment`, or the
    `Probability` of an arc.

    Args:
        period: a whole turn in your units, such as 360 or 24.
        start: draws and quantiles lie from here to `start + period`. The density does not depend on it.

    >>> import rootmix_jax as rmx
    >>> wind = rmx.solve(rmx.CircularMoment(1, 0.5j), family=rmx.FourierFamily(360))
    >>> round(float(wind.mixture.circular_mean()), 3)
    90.0
    """

    period: Float[Array, ""]
    start: Float[Array, ""]

    is_periodic: ClassVar[bool] = True

    def __init__(self, period: ArrayLike = 2 * math.pi, *, start: ArrayLike = 0.0):
        self.period, self.start = as_floats(period, "period"), as_floats(start, "start")
        self._in_use = None
        if self.period.ndim or self.start.ndim:
            raise ValueError("FourierFamily is scalar, so `period` and `start` must be one number each")

    def rules(self) -> Iterator[Rule]:
        yield Rule((self.period > 0) & (self.period < np.inf), "`period` must be positive and finite")
        yield Rule(abs(self.start) < np.inf, "`start` must be finite")

    def terms(self, components: Any) -> Any:
        return 2 * components + 1

    def admitted(self, specs: tuple[Spec, ...], transform: Axes | None) -> tuple[Spec, ...]:
        if transform:
            raise ValueError("A circle has no bounds, so FourierFamily takes no `transform`")
        return on_circle(specs, self.period)

    def adjusted(self, scaling: Scaling) -> Scaling:
        """Standard units are radians from the middle of the turn, whatever the specifications suggest."""
        centre, scale = jnp.full(1, self.start + self.period / 2), jnp.full(1, self.period / (2 * math.pi))
        return scaling._replace(centre=centre, scale=scale, local_masses=None)

    def basis(self, scaling: Scaling, components: int) -> "_Waves":
        return _Waves(self._switches(jnp.asarray(frequencies(self.terms(components)), float), scaling))


class _Waves(SeriesBasis):
    def root(self, weights: Float[Array, " N"]) -> FourierRootMixture:
        return FourierRootMixture(weights * self.is_on, 2 * math.pi, -math.pi)

    def fisher_form(self) -> Band:
        return jnp.asarray(4.0 * frequencies(len(self.is_on))[None] ** 2)

    def weights_for(self, amplitude: Callable[[Array], Array]) -> Float[Array, " N"]:
        z = jnp.linspace(-math.pi, math.pi, 4 * len(self.is_on) + 256, endpoint=False)
        return self.is_on * weights_through(amplitude(z), len(self.is_on))

    def taper(self) -> Float[Array, " N"]:
        """The first guess is uniform, so a rotated problem has a rotated descent."""
        return jnp.zeros(len(self.is_on)).at[0].set(1.0)

    def bounds(self, weights: Float[Array, " N"]) -> Bounds:
        resolution = BUMP / (self.is_on.sum() // 2).astype(float)
        in_last = self.last_terms(weights) ** 2 @ self.fisher_form()[0]
        is_short = in_last > UNRESOLVED * (self.root(weights).fisher_information() + UNRESOLVED)
        return Bounds(jnp.full(1, resolution, float), jnp.full(1, math.pi), is_short, jnp.array(False))
