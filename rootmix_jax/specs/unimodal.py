"""One mode, as a specification."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.inputs import Rule, as_floats, epsilon, namespace
from rootmix_jax.specs.base import (
    Candidate,
    Constraint,
    Frame,
    OnPairs,
    Restatable,
    Rows,
    RowsAt,
    Shape,
    Spec,
    values_of,
)
from rootmix_jax.specs.hints import Hints, LocalMasses, positive_or

_SEARCH_POINTS, _CHECK_POINTS = 192, 4096
_LEAST_SLOPE = 0.02
"""Of log f in standard units, at the search's points: room for what happens between them."""
_LEAST_FALL = 2e-4
"""The relative fall over half a spacing of a basis. It outweighs the ripple that the basis leaves."""
_SHARPENING, _SHELF = 0.3, 0.15
"""A relative fall below the second must exceed this share of its two neighbours, or it could overshoot."""
_BESIDE_MODE = 0.1
"""In half spacings: a stated mode must be higher than the points this far to either side."""
_BELOW_TOP = 1e-3
"""The last check lets log f at a stated mode lie this far below its greatest value."""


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

    @property
    def is_adaptive(self) -> bool:
        return self.mode is None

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
        heights = _profile(Candidate(mixture), _CHECK_POINTS)[1]
        rims = jnp.minimum(jax.lax.cummax(heights), jax.lax.cummax(heights, reverse=True))
        dip = (rims - heights - 16 * epsilon() * abs(rims)).max()
        if self.mode is None:
            return dip
        return jnp.maximum(dip, heights.max() - mixture.log_prob(self.mode) - _BELOW_TOP)

    def restated(self, on_pairs: OnPairs) -> RowsAt:
        """The density's changes between the centres of the basis functions and the points halfway."""
        masses, moments = on_pairs(lambda c: jnp.stack([jnp.ones(()), c.mixture.quantile(0.5)]))[:, 0]
        centres = moments / positive_or(masses, 1.0)
        z = points = jnp.stack([centres, centres / 2 + jnp.roll(centres, -1) / 2], 1).ravel()[:-1]
        if self.mode is not None:
            step = _BESIDE_MODE * jnp.interp(self.mode, z[1:] / 2 + z[:-1] / 2, jnp.diff(z))
            points = jnp.append(z, self.mode + step * np.array([-1, 0, 1], z.dtype))
        heights, beside = jnp.split(on_pairs(lambda candidate: candidate.pdf(points)), [len(z)])
        levels, steps = heights[1:] / 2 + heights[:-1] / 2, jnp.diff(heights, axis=0)
        padded, beyond = jnp.pad(steps, ((1, 1), (0, 0), (0, 0))), ((0, len(beside[1:])), (0, 0), (0, 0))
        neighbours, cells = jnp.pad(padded[2:] + padded[:-2], beyond), np.arange(len(steps))
        steps, levels = (
            jnp.concatenate([steps, jnp.diff(beside, axis=0)]),
            jnp.concatenate([levels, beside[1:]]),
        )

        def rows(guess: Array, guide: Array) -> Rows:
            if self.mode is None:
                # The two cells beside the highest point are left free, so that the mode can move.
                offsets = cells + 0.5 - values_of(heights, guide).argmax()
                sides = jnp.sign(offsets) * (abs(offsets) > 1)
            else:
                offsets = cells + 1.0 - (z < self.mode).sum()
                sides, offsets = jnp.append(jnp.sign(offsets), np.array([-1, 1])), jnp.pad(offsets, (0, 2))
            sizes = jax.lax.stop_gradient(values_of(levels, guess))
            falls = jax.lax.stop_gradient(
                values_of(steps, guide) / positive_or(values_of(levels, guide), 1.0)
            )
            sharpening = _SHARPENING / (1 + (falls / _SHELF) ** 4)
            margins = _LEAST_FALL * jnp.clip(offsets / 2, -1.0, 1.0)
            forms = steps - sharpening[:, None, None] * neighbours + margins[:, None, None] * levels
            return Rows(
                forms / positive_or(sizes, 1.0)[:, None, None],
                jnp.zeros((len(sizes), 2, 0)),
                jnp.zeros(0),
                jnp.where((sides < 0) & (sizes > 0), 0.0, -jnp.inf),
                jnp.where((sides > 0) & (sizes > 0), 0.0, jnp.inf),
                jnp.zeros_like(sizes),
            )

        return rows


def _profile(candidate: Candidate, count: int) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """At least `count` increasing points that cover every component, and log f there."""
    z = _points(candidate.mixture, count, is_exact=count == _SEARCH_POINTS)
    return z, jnp.maximum(candidate.log_prob(z), -(jnp.finfo(z.dtype).max ** 0.25))


def _points(mixture: Any, count: int, is_exact: bool) -> Float[Array, " P"]:
    if isinstance(mixture, TransformedMixture):
        return mixture.transform.inverse(_points(mixture.base, count, is_exact))
    if isinstance(mixture, GaussianMixture):
        size = len(mixture.weights)
        each = max(-(-count // size), 2)
        # Components that coincide take different offsets, and so share the work.
        offsets = (np.arange(each)[:, None] + np.arange(1, size + 1) * 0.618034 % 1) / each * 8 - 4
        marks = jnp.sort(
            (mixture.means + jnp.sqrt(mixture.covariances) * offsets.astype(mixture.means.dtype)).ravel()
        )
    else:
        marks = mixture.knots if isinstance(mixture, TriangularMixture) else jnp.stack(mixture._window())
    count = count if is_exact else max(count, len(marks))
    ranks = np.linspace(0, len(marks) - 1, count)
    below = np.minimum(ranks.astype(int), len(marks) - 2)
    return marks[below] + (ranks - below).astype(marks.dtype) * (marks[below + 1] - marks[below])
