"""One mode, as a specification."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from rootmix_jax.backend import xp
from rootmix_jax.convex.programme import OUTWARDS, Order, unlimited
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import Rule, as_floats, epsilon, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Known, Shape, Spec
from rootmix_jax.specs.hints import NOMINAL_MASS, Hints, LocalMasses
from rootmix_jax.specs.statistics import Statistics
from rootmix_jax.specs.structures import Bumps, Guess, Structure
from rootmix_jax.statement.parts import Limits, Part
from rootmix_jax.statement.peak import ALLOWED_DIPS, RUNGS, LogSlope, Peak, order_limits, sides_of

_SEARCH_POINTS, _CHECK_POINTS = 192, 4096
"""Collocation points. Each of the first is a constraint in every step; the second are evaluated once."""
_GOLDEN = (5**0.5 - 1) / 2
_LEAST_SLOPE = 0.02
"""Of log f in standard units, at the collocation points: a margin against a rise between them."""
_BESIDE_MODE = 0.1
"""In spacings: the density is the same this far to either side of a stated mode."""
_BELOW_TOP, _BESIDE_TOP = 1e-3, 1e-4
"""The last check accepts a stated mode if log f there is within the first of its maximum, or if the mass
between it and the maximiser is below the second, as when the mode is on a bound."""


class Unimodal(Spec):
    """A scalar density rises to one mode and then falls, with no other bump however far or small.

    Args:
        mode: where it is. By default it is found.

    What is `achieved` is the place of the mode.

    >>> import rootmix_jax as rmx
    >>> forecast = [rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), rmx.Unimodal()]
    >>> first_axis_peaks_at_two = rmx.Along(0, rmx.Unimodal(2.0))
    """

    mode: Float[Array, ""] | None
    target: None = None

    is_local: ClassVar[bool] = True
    needs_grid: ClassVar[bool] = True
    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, mode: ArrayLike | None = None):
        self.mode = None if mode is None else as_floats(mode, "mode")
        self.target = None
        if self.mode is not None and self.mode.ndim:
            raise ValueError(
                f"Unimodal: `mode` must be one number, got shape {self.mode.shape}. "
                "Along(axis, Unimodal(mode)) speaks of one axis of a vector"
            )

    def rules(self) -> Iterator[Rule]:
        if self.mode is not None:
            yield Rule(namespace(self.mode).isfinite(self.mode), "Unimodal: `mode` must be finite", self.mode)

    def event_shapes(self) -> dict[Shape, Shape]:
        return {(): ()}

    def count(self, event_shape: Shape) -> int:
        return int(self.mode is not None)

    def has_bands(self) -> bool:
        return True

    def remedy(self) -> str:
        return (
            "the others may need a second mode, as noisy numbers often do: give Quantile their `samples` or "
            "`rounding`, or Histogram a `tolerance`"
        )

    def conflict(self, known: Statistics) -> str:
        """A bin's mean density cannot be below those of a bin on its left and a bin on its right."""
        parts = [np.broadcast_arrays(*part[:3]) for part in known.quantiles]
        p, lower, upper = (np.concatenate([x[k].ravel() for x in parts]).astype(float) for k in range(3))
        p, lower, upper = (column[np.argsort(p)] for column in (p, lower, upper))
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.nan_to_num(np.diff(p) / (upper[1:] - lower[:-1]))
            most = np.diff(p) / np.maximum(lower[1:] - upper[:-1], 0.0)
        before, after = np.maximum.accumulate(least), np.maximum.accumulate(least[::-1])[::-1]
        if self.mode is not None:  # It serves as the higher bin for those wholly to one side of it.
            before = np.where(lower[:-1] >= float(self.mode), np.inf, before)
            after = np.where(upper[1:] <= float(self.mode), np.inf, after)
        majorant = np.minimum(before, after)
        if not (is_valley := most < majorant * (1 - _BELOW_TOP)).any():
            return ""
        first = is_valley.argmax()
        return (
            f"the quantiles leave a valley between p = {p[first]:.4g} and {p[first + 1]:.4g}. If they are "
            "noisy, give Quantile their `samples` or `rounding`"
        )

    def hints(self, event_shape: Shape) -> Hints:
        if self.mode is None:
            return Hints()
        x = xp.reshape(self.mode, (1, 1))
        place = LocalMasses(x, xp.ones((1, 1), bool), 0 * x + NOMINAL_MASS, 0 * x, 0 * x)
        return Hints(local_masses=(place,))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        z, heights = _profile(Candidate(jax.lax.stop_gradient(candidate.mixture)), _CHECK_POINTS)
        top = jnp.clip(heights.argmax(), 1, len(z) - 2)
        # A Newton step on the slope gives the last digits, and the derivative.
        slope, curvature = jax.jvp(jax.grad(candidate.log_prob), (z[top],), (jnp.ones_like(z[top]),))
        step = slope / positive_or(-curvature, jnp.inf)
        return frame.centre + frame.scale * jnp.clip(z[top] + step, z[top - 1], z[top + 1])

    def constraint(self, frame: Frame) -> Constraint:
        rises = _Rises(jnp.zeros(0) if self.mode is None else frame.standardise(self.mode[None]))
        measure, zeros = Partial(lambda rises, candidate: rises(candidate), rises), jnp.zeros(_SEARCH_POINTS)
        return Constraint(measure, zeros - jnp.inf, zeros, structure=rises)

    def needs(self) -> set[int]:
        return set()

    def condition(self, known: Known) -> Peak:
        return Peak(self.mode)


class Mode(Unimodal):
    """States nothing, and achieves the mode. It stands in a solution where one peak was only preferred."""

    def __init__(self):
        super().__init__()

    def has_bands(self) -> bool:
        return False

    def remedy(self) -> str:
        return ""

    def conflict(self, known: Statistics) -> str:
        return ""

    def constraint(self, frame: Frame) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        return None

    def condition(self, known: Known) -> Peak:
        return Peak(is_preferred=xp.array(False))


class _Rises(Structure):
    """How much the density rises on the way out from its mode, which is the one of `points` if stated."""

    log_slope: LogSlope = Partial(jnp.zeros_like)

    tolerances: ClassVar[tuple[float, ...]] = ALLOWED_DIPS

    @property
    def mode(self) -> Float[Array, ""] | None:
        return self.points[0] if len(self.points) else None

    def moved(self, forward: Callable[[Array], Array], log_slope: LogSlope) -> "_Rises":
        return dataclasses.replace(self, points=forward(self.points), log_slope=log_slope)

    def __call__(self, candidate: Candidate) -> Float[Array, " M"]:
        if candidate.is_final:
            return jnp.full(_SEARCH_POINTS, self._deepest_dip(jax.lax.stop_gradient(candidate.mixture)))
        z, heights = _profile(candidate, _SEARCH_POINTS)
        slopes, middles = jnp.diff(heights) / positive_or(jnp.diff(z), 1.0), z[1:] / 2 + z[:-1] / 2
        mode, top, at_mode = z[heights.argmax()], heights.max(), 0.0
        if self.mode is not None:
            mode, (top, slope) = self.mode, jax.value_and_grad(candidate.log_prob)(self.mode)
            at_mode = abs(slope) - _LEAST_SLOPE / 10
        outwards = jnp.where((z[:-1] < mode) & (mode < z[1:]), 0.0, jnp.sign(middles - mode))
        # The margin vanishes within about 0.1 of max log f, where the slope must pass through zero.
        depths = jnp.clip(top - jnp.maximum(heights[1:], heights[:-1]), 0.0, 1.0)
        rises = jnp.arcsinh(outwards * slopes) + abs(outwards) * _LEAST_SLOPE * jnp.tanh(10 * depths)
        return jnp.append(rises, at_mode)

    def _deepest_dip(self, mixture: Mixture) -> Float[Array, ""]:
        """The largest gap to the least unimodal majorant of log f, so that a light mode counts too."""
        z, heights = _profile(Candidate(mixture), _CHECK_POINTS)
        majorant = jnp.minimum(jax.lax.cummax(heights), jax.lax.cummax(heights, reverse=True))
        dip = (majorant - heights - 16 * epsilon() * abs(majorant)).max()
        if self.mode is None:
            return dip
        between = abs(jnp.diff(mixture.cdf(jnp.stack([self.mode, z[heights.argmax()]]))))[0]
        below_top = heights.max() - mixture.log_prob(self.mode)
        return jnp.maximum(dip, jnp.minimum(below_top - _BELOW_TOP, between / _BESIDE_TOP - 1))

    def part(self, basis: Bumps, limits: Limits, guess: Guess, rung: Array) -> Part:
        z = basis.places
        relaxation = jnp.asarray(RUNGS).at[rung].get(mode="clip")
        ratios, is_free = order_limits(
            z, basis.monotone_ratios(self.log_slope), guess.weights > 0, relaxation
        )
        if self.mode is None:
            return Part(order=Order(ratios, self._initial_mode(z, guess)), is_free=is_free)
        holds = sides_of(z, self.mode)
        # Between two places, the density is the same to either side of the mode.
        is_between = ~holds.any(0)[:-1]
        mode = jnp.clip(self.mode, z[0], z[-1])  # It is infinite on the bound of a transform.
        beside = mode + _BESIDE_MODE * (is_between * jnp.diff(z)).sum() * OUTWARDS[:, 0]
        forms = basis.pair_measures(lambda candidate: candidate.pdf(beside))
        forms *= jnp.exp(self.log_slope(mode) - self.log_slope(beside))[:, None, None]
        order = Order(jnp.where(holds, ratios, unlimited()), None)
        return Part(
            jnp.diff(forms, axis=0),
            jnp.where(is_between.any(), 0.0, unlimited()),
            order=order,
            is_free=is_free,
        )

    def _initial_mode(self, z: Float[Array, " N"], guess: Guess) -> Int[Array, ""]:
        """Where the search for the mode starts: the middle of the highest bin, if any is stated."""
        # A guess has heavy tails, which a transform could turn into its highest point.
        heights = 2 * jnp.log(guess.weights) - self.log_slope(z) - z**2 / 4
        left, right, masses = guess.bins
        if len(masses):
            slopes = self.log_slope(jnp.stack([left, left / 2 + right / 2, right]))
            # The log of each bin's length in the caller's variable, by Simpson's rule, up to a constant.
            lengths = jax.nn.logsumexp(slopes, 0, np.array([[1], [4], [1]])) + jnp.log(right - left)
            highest = jnp.where(masses > 0, jnp.log(masses) - lengths, -jnp.inf).argmax()
            heights = jnp.where(masses.any(), -abs(z - left[highest] / 2 - right[highest] / 2), heights)
        return jnp.where(guess.weights > 0, heights, -jnp.inf).argmax().astype(jnp.int32)


def _profile(candidate: Candidate, count: int) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """At least `count` increasing points that cover every component, and a finite log f there."""
    z = _points(candidate.mixture, count, is_exact=count == _SEARCH_POINTS)
    return z, jnp.maximum(candidate.log_prob(z), -(jnp.finfo(z.dtype).max ** 0.25))


def _points(mixture: Any, count: int, is_exact: bool) -> Float[Array, " P"]:
    if isinstance(mixture, TransformedMixture):
        return mixture.transform.inverse(_points(mixture.base, count, is_exact))
    if (gaussians := mixture._gaussians) is not None:
        _, means, variances = gaussians
        each = max(-(-count // len(means)), 2)
        # Points within ±4σ, with golden-ratio shifts so that equal components do not repeat them.
        offsets = (np.arange(each)[:, None] + np.arange(1, len(means) + 1) * _GOLDEN % 1) / each * 8 - 4
        marks = jnp.sort((means + jnp.sqrt(variances) * offsets.astype(means.dtype)).ravel())
    else:
        marks = mixture._kinks if len(mixture._kinks) else jnp.stack(mixture._window)
    count = count if is_exact else max(count, len(marks))
    ranks = np.linspace(0, len(marks) - 1, count)
    below = np.minimum(ranks.astype(int), len(marks) - 2)
    return marks[below] + (ranks - below).astype(marks.dtype) * (marks[below + 1] - marks[below])
