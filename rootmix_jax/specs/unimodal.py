"""One mode, as a specification."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.inputs import Rule, as_floats, epsilon, namespace
from rootmix_jax.kernels.banded import values_of
from rootmix_jax.specs.base import (
    Candidate,
    Constraint,
    Frame,
    OnPairs,
    Order,
    Restatable,
    Rows,
    Shape,
    Spec,
)
from rootmix_jax.specs.hints import Hints, LocalMasses, positive_or
from rootmix_jax.specs.statistics import Statistics

_SEARCH_POINTS, _CHECK_POINTS = 192, 4096
_GOLDEN = (5**0.5 - 1) / 2
_LEAST_SLOPE = 0.02
"""Of log f in standard units, at the search's points: room for what happens between them."""
_LEAST_FALL = 4e-4
"""Of log f, from one function of a basis to the next. It outweighs the ripple of an even grid."""
_RIPPLE = 8.0
"""A ripple's greatest slope over its height from crest to trough is π. The rest is for uneven ones."""
_FLATTENINGS, _EDGE, _EDGE_FALL = 6, 4, 0.3
"""Rounds in which weights are corrected towards a flat density, the outer ones that cannot make one, and
the least fall among those."""
_BESIDE_MODE = 0.1
"""In spacings: the density is the same this far to either side of a stated mode."""
_BELOW_TOP, _BESIDE_TOP = 1e-3, 1e-4
"""The last check lets log f at a stated mode lie the first below its greatest value, or else lets the second
be the mass between them, as when the mode is on a bound."""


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
        p, lower, upper = (
            np.concatenate([np.broadcast_arrays(*part[:3])[k].ravel() for part in known.quantiles]).astype(
                float
            )
            for k in range(3)
        )
        p, lower, upper = (column[np.argsort(p)] for column in (p, lower, upper))
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.nan_to_num(np.diff(p) / (upper[1:] - lower[:-1]))
            most = np.diff(p) / np.maximum(lower[1:] - upper[:-1], 0.0)
        rims = np.minimum(np.maximum.accumulate(least), np.maximum.accumulate(least[::-1])[::-1])
        if not (is_valley := most < rims * (1 - _BELOW_TOP)).any():
            return ""
        first = is_valley.argmax()
        return (
            f"the quantiles leave a valley between p = {p[first]:.4g} and {p[first + 1]:.4g}. If they are "
            "noisy, give Quantile their `samples` or `rounding`"
        )

    def hints(self, event_shape: Shape) -> Hints:
        if self.mode is None:
            return Hints()
        x = jnp.reshape(self.mode, (1, 1))
        return Hints(local_masses=(LocalMasses(x, jnp.ones((1, 1), bool), 0 * x + 0.01, 0 * x, 0 * x),))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, ""]:
        z, heights = _profile(Candidate(jax.lax.stop_gradient(candidate.mixture)), _CHECK_POINTS)
        top = jnp.clip(heights.argmax(), 1, len(z) - 2)
        # A Newton step on the slope gives the last digits, and the derivative.
        slope, curvature = jax.jvp(jax.grad(candidate.log_prob), (z[top],), (jnp.ones_like(z[top]),))
        step = slope / positive_or(-curvature, jnp.inf)
        return frame.centre + frame.scale * jnp.clip(z[top] + step, z[top - 1], z[top + 1])

    def constraint(self, frame: Frame) -> Constraint:
        rises = _Rises(None if self.mode is None else frame.standardise(self.mode))
        measure, zeros = Partial(lambda rises, candidate: rises(candidate), rises), jnp.zeros(_SEARCH_POINTS)
        return Constraint(measure, zeros - jnp.inf, zeros, restatable=True)


class _Rises(Restatable):
    """How much the density rises on the way out from its mode."""

    mode: Float[Array, ""] | None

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
        # The margin fades towards the top, where the slope must pass through zero.
        depths = jnp.clip(top - jnp.maximum(heights[1:], heights[:-1]), 0.0, 1.0)
        rises = jnp.arcsinh(outwards * slopes) + abs(outwards) * _LEAST_SLOPE * jnp.tanh(10 * depths)
        return jnp.append(rises, at_mode)

    def _deepest_dip(self, mixture: Mixture) -> Float[Array, ""]:
        """In log f, so that a sliver counts as much as any other mode."""
        z, heights = _profile(Candidate(mixture), _CHECK_POINTS)
        rims = jnp.minimum(jax.lax.cummax(heights), jax.lax.cummax(heights, reverse=True))
        dip = (rims - heights - 16 * epsilon() * abs(rims)).max()
        if self.mode is None:
            return dip
        between = abs(jnp.diff(mixture.cdf(jnp.stack([self.mode, z[heights.argmax()]]))))[0]
        below_top = heights.max() - mixture.log_prob(self.mode)
        return jnp.maximum(dip, jnp.minimum(below_top - _BELOW_TOP, between / _BESIDE_TOP - 1))

    def restated(self, on_pairs: OnPairs, places: Callable[[], Float[Array, " N"]]) -> Rows:
        """Bumps in order make no more modes than their weights have, if equal weights make a flat density."""
        z = places()
        count = len(z)
        points = [z, z[1:] / 2 + z[:-1] / 2]
        if self.mode is not None:
            step = _BESIDE_MODE * jnp.interp(self.mode, points[1], jnp.diff(z))
            points.append(self.mode + step * np.array([-1, 1], z.dtype))
        forms = on_pairs(lambda candidate: candidate.pdf(jnp.concatenate(points)))
        at_centres, halfway, beside = jnp.split(forms, [count, 2 * count - 1])

        def log_heights(forms: Array, levels: Array) -> Array:
            return jnp.log(positive_or(values_of(forms, jnp.exp(levels / 2)), 1.0))

        levels = alone = -jnp.log(positive_or(at_centres[:, 0].diagonal(), 1.0))
        for _ in range(_FLATTENINGS):
            levels -= log_heights(at_centres, levels)
        heights, middles = log_heights(at_centres, levels), log_heights(halfway, levels)
        ripple = jnp.maximum(abs(middles - heights[1:]), abs(middles - heights[:-1]))
        if forms.shape[1] > 2:  # Hats end where they are, but wider bumps miss their neighbours at the ends.
            levels = alone + jnp.pad((levels - alone)[_EDGE:-_EDGE], _EDGE, "edge")
            ripple = jnp.pad(ripple[_EDGE:-_EDGE], _EDGE, constant_values=_EDGE_FALL / _RIPPLE)
        order = Order(levels - levels[count // 2], _LEAST_FALL + _RIPPLE * ripple, None)
        if self.mode is None:
            return Rows.plain(beside, jnp.zeros(0), jnp.zeros(0), order)
        rising = (z < self.mode).sum()
        slack = jnp.where((rising > 0) & (rising < count), 0.0, jnp.inf)[None]
        return Rows.plain(jnp.diff(beside, axis=0), -slack, slack, order._replace(rising=rising))


def _profile(candidate: Candidate, count: int) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """At least `count` increasing points that cover every component, and log f there."""
    z = _points(candidate.mixture, count, is_exact=count == _SEARCH_POINTS)
    return z, jnp.maximum(candidate.log_prob(z), -(jnp.finfo(z.dtype).max ** 0.25))


def _points(mixture: Any, count: int, is_exact: bool) -> Float[Array, " P"]:
    if isinstance(mixture, TransformedMixture):
        return mixture.transform.inverse(_points(mixture.base, count, is_exact))
    if (gaussians := mixture._gaussians) is not None:
        _, means, variances = gaussians
        each = max(-(-count // len(means)), 2)
        # Components that coincide take different offsets, and so share the work.
        offsets = (np.arange(each)[:, None] + np.arange(1, len(means) + 1) * _GOLDEN % 1) / each * 8 - 4
        marks = jnp.sort((means + jnp.sqrt(variances) * offsets.astype(means.dtype)).ravel())
    else:
        marks = mixture._kinks if len(mixture._kinks) else jnp.stack(mixture._window)
    count = count if is_exact else max(count, len(marks))
    ranks = np.linspace(0, len(marks) - 1, count)
    below = np.minimum(ranks.astype(int), len(marks) - 2)
    return marks[below] + (ranks - below).astype(marks.dtype) * (marks[below + 1] - marks[below])
