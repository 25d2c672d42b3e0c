"""Densities on a circle: a Fourier series, and its square."""

import math
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from rootmix_jax.densities.batching import compiled
from rootmix_jax.densities.scalar import ScalarMixture
from rootmix_jax.densities.series import Series, SeriesRoot
from rootmix_jax.inputs import Rule, as_floats, enforce, is_traced
from rootmix_jax.kernels.components import map_in_blocks
from rootmix_jax.kernels.line import clamp, log_abs


def frequencies(size: int) -> np.ndarray:
    """Of each weight: 0, 1, 1, 2, 2, and so on."""
    return (np.arange(size) + 1) // 2


def on_even_points(weights: Float[Array, " N"], count: int) -> Float[Array, " count"]:
    """The series of period 1 at j / count, for more points than weights."""
    halves = jnp.append(weights[0] + 0j, (weights[1::2] - 1j * weights[2::2]) / math.sqrt(2))
    return jnp.fft.irfft(halves, count, norm="forward")


def weights_through(values: Float[Array, " count"], size: int) -> Float[Array, " N"]:
    """The least-squares inverse of `on_even_points`."""
    halves = jnp.fft.rfft(values, norm="forward")[: size // 2 + 1]
    return jnp.append(halves[0].real, math.sqrt(2) * jnp.stack([halves[1:].real, -halves[1:].imag], 1))


class _FourierSeries(Series):
    period: Float[Array, ""]
    start: Float[Array, ""]

    def _set_waves(self, weights: ArrayLike, period: ArrayLike, start: ArrayLike) -> None:
        self._set_fields(weights, ("start", start), ("period", period))
        if len(self.weights) % 2 == 0:
            raise ValueError(
                "`weights` holds a constant, then a cosine and a sine for each frequency, so its length must "
                f"be odd, got {len(self.weights)}"
            )

    @property
    def _units(self) -> tuple[Array, Array]:
        return self.start, self.period

    @property
    def _turn(self) -> tuple[Array, Array]:
        return self.start, self.start + self.period

    def _affine(self, shift: Array, scale: Array) -> Self:
        return cast(Any, type(self))(self.weights, scale * self.period, shift + scale * self.start)

    def _slope_weights(self, weights: Array) -> Array:
        # Up to signs and order, on which their sum of squares does not depend.
        return 2 * math.pi / self.period * frequencies(len(weights)).astype(weights.dtype) * weights

    def _phases(self, x: Array, count: int) -> Float[Array, "... count"]:
        """kθ for k from 1 to `count`."""
        turns = (x - self.start) / self.period
        return (turns - jnp.round(turns))[..., None] * (2 * np.pi * np.arange(1, count + 1)).astype(
            turns.dtype
        )

    def _amplitude(self, x: Array) -> Array:
        weights = self.weights

        def at(x: Array) -> Array:
            phases = self._phases(x, len(weights) // 2)
            return (jnp.cos(phases) * weights[1::2] + jnp.sin(phases) * weights[2::2]).sum()

        waves = map_in_blocks(at, x.ravel(), len(weights)).reshape(x.shape)
        return (weights[0] + math.sqrt(2) * waves) / jnp.sqrt(self.period)


class FourierMixture(_FourierSeries, ScalarMixture):
    """A density on a circle: the square of a `FourierRootMixture`, whose arguments it takes.

    Points are taken modulo the period, and an arc may cross the seam, as from 350 to 370 degrees. `cdf`,
    `quantile`, `sample`, `expectation` and the ordinary moments speak of the turn from `start` to
    `start + period`. So `mean` depends on where the circle is cut, and `circular_mean` does not.

    >>> northerly = FourierMixture([1.0, 0.5, 0.0], period=360)
    >>> [round(float(x), 4) for x in (northerly.resultant_length(), northerly.probability(-90, 90))]
    [0.5657, 0.8601]
    """

    def __init__(self, weights: ArrayLike, period: ArrayLike = 2 * math.pi, start: ArrayLike = 0.0):
        self._set_waves(weights, period, start)

    def circular_moment(self, order: ArrayLike) -> Complex[Array, "..."]:
        """E exp(2πi · order · x / period), for whole numbers."""
        orders = as_floats(order, "order")
        if not is_traced(orders):
            enforce([Rule(orders % 1 == 0, "`order` must be whole", orders)])
        return compiled(type(self)._circular_moment)(self, self._as_array(orders, "order"))

    @compiled
    def circular_mean(self) -> Float[Array, ""]:
        """The direction of the first circular moment. It means nothing if `resultant_length` is zero."""
        return self.start + self.period * (jnp.angle(self._moments_from_start[1]) / (2 * math.pi) % 1)

    @compiled
    def resultant_length(self) -> Float[Array, ""]:
        """The size of the first circular moment: 0 for the uniform density, and near 1 for a narrow one."""
        return abs(self._moments_from_start[1])

    @property
    def _moments_from_start(self) -> Complex[Array, " N+1"]:
        """E exp(ikθ), from k = 0 to the first k after which all are zero."""
        squares = on_even_points(self._unit_weights, 2 * len(self.weights)) ** 2
        return jnp.fft.rfft(squares, norm="forward").conj()

    def _circular_moment(self, orders: Array) -> Array:
        moments = self._moments_from_start[jnp.minimum(abs(orders), len(self.weights)).astype(int)]
        turns = self.start / self.period
        rotation = jnp.exp(2j * math.pi * orders * (turns - jnp.round(turns)))
        return rotation * jnp.where(orders < 0, moments.conj(), moments)

    @property
    def _window(self) -> tuple[Array, Array]:
        return self._turn

    def _log_prob(self, x: Array) -> Array:
        return 2 * log_abs(self._amplitude(x)) - self._log_mass

    def _pdf(self, x: Array) -> Array:
        return self._amplitude(x) ** 2 / (self.weights**2).sum()

    def _arc_mass(self, lower: Array, length: Array) -> Array:
        """As a sum of terms that all shrink with the length, so that a short arc keeps its digits."""
        moments = self._moments_from_start[1:-1]
        orders = np.arange(1, len(moments) + 1).astype(self.weights.dtype)
        lower, length = jnp.broadcast_arrays(lower, clamp(length, 0.0, self.period))

        def of_arc(arc: tuple[Array, Array]) -> Array:
            phases, share = self._phases(arc[0] + arc[1] / 2, len(moments)), arc[1] / self.period
            waves = jnp.cos(phases) * moments.real + jnp.sin(phases) * moments.imag
            return share + 2 / math.pi * (waves * jnp.sin(math.pi * share * orders) / orders).sum()

        masses = map_in_blocks(of_arc, (lower.ravel(), length.ravel()), 3 * len(self.weights))
        return clamp(masses.reshape(lower.shape), 0.0, 1.0)

    def _finite(self, x: Array) -> Array:
        """Infinite bounds stand for the ends of the turn."""
        return jnp.where(jnp.isinf(x), clamp(x, *self._turn), x)

    def _mass_inside(self, lower: Array, upper: Array) -> Array:
        lower, upper = self._finite(lower), self._finite(upper)
        return self._arc_mass(lower, upper - lower)

    def _mass_outside(self, lower: Array, upper: Array) -> Array:
        lower, upper = self._finite(lower), self._finite(upper)
        return self._arc_mass(upper, self.period - (upper - lower))

    def _tail_mass(self, x: Array, *, above: bool) -> Array:
        x, (start, end) = self._finite(x), self._turn
        x = jnp.where((x < start) | (x > end), start + (x - start) % self.period, x)
        return self._arc_mass(x, end - x) if above else self._arc_mass(start, x - start)


class FourierRootMixture(_FourierSeries, SeriesRoot):
    """r = (v₀ + √2 Σ (v₂ₖ₋₁ cos kθ + v₂ₖ sin kθ)) / √period, with θ = 2π (x − start) / period.

    The weights may have either sign, and so may r. `affine(angle, 1)` rotates the density, and its `start`.

    >>> float(FourierRootMixture([0.0, 1.0, 0.0]).fisher_information())
    4.0
    """

    def __init__(self, weights: ArrayLike, period: ArrayLike = 2 * math.pi, start: ArrayLike = 0.0):
        self._set_waves(weights, period, start)

    @compiled
    def expand(self) -> FourierMixture:
        """The normalised density r² / Z."""
        return FourierMixture(self._unit_weights, self.period, self.start)
