"""The mean within an interval, as a specification."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from rootmix_jax.backend import xp
from rootmix_jax.densities.base import Mixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import Rule, default_tolerance, namespace
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.kernels.regions.interval import normal_pdf
from rootmix_jax.kernels.regions.modulated import NODES, unit_rule
from rootmix_jax.specs.bands import Band, Target, TargetLike, as_bounds, as_target, limits, typical
from rootmix_jax.specs.base import Candidate, Constraint, Frame, Known, Shape, Spec, fitting
from rootmix_jax.specs.hints import Hints, LocalMasses
from rootmix_jax.statement.conditions import Finding, Survey
from rootmix_jax.statement.integrals import Integrals

_TYPICAL_MASS = 0.03
"""Divides the residual in place of the true mass, to keep it linear. Less makes `tol` stricter."""
_ACCURACY = 1e-3
"""In scales. The last check divides by the true mass, and allows this error in the mean."""
_PANELS = np.array([-9.0, -5.0, -2.5, 0.0, 2.5, 5.0, 9.0])
"""The ends of the panels of a Gaussian, in its standard deviations. Beyond them lies 2e-19 of its mass."""


class MeanBetween(Spec):
    """E[x | lower < x ≤ upper] of a scalar density is `target`. Bounds may be infinite.

    It is stated as E[(x − target); interval] = 0, which is linear in the density.

    >>> import numpy as np, rootmix_jax as rmx
    >>> bracket_averages = rmx.MeanBetween([0, 20, 50], [20, 50, np.inf], [11.0, 33.0, 95.0])
    >>> expected_shortfall = rmx.MeanBetween(-np.inf, -2.0, rmx.Between(-3.0, -2.5))
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    target: Target

    runs_on_numpy: ClassVar[bool] = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike, target: TargetLike):
        self.lower, self.upper = as_bounds(lower, upper)
        self.target = as_target(target)
        self.event_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        least, most = limits(self.target)
        yield Rule(self.lower < self.upper, "MeanBetween: `lower` must be below `upper`", self.lower)
        is_inside = (most > self.lower) & (least < self.upper)
        shown = namespace(self).where(most > self.lower, least, most)
        yield Rule(is_inside, "MeanBetween: `target` must lie strictly between `lower` and `upper`", shown)

    def event_shapes(self) -> dict[Shape, Shape]:
        return fitting(self.target, {(): self.lower.shape}, "MeanBetween")

    def hints(self, event_shape: Shape) -> Hints:
        x, nothing = typical(self.target).reshape(-1, 1), xp.zeros((self.lower.size, 1))
        is_stated = xp.isfinite(limits(self.target)[0]) | xp.isfinite(limits(self.target)[1])
        places = LocalMasses(x, is_stated.reshape(-1, 1), nothing, nothing, nothing)
        return Hints(local_masses=(places,), cuts=(self.lower, self.upper))

    def achieved(self, candidate: Candidate, frame: Frame) -> Float[Array, "..."]:
        mass, total = _integrals(candidate.mixture, *map(frame.standardise, (self.lower, self.upper)))
        return frame.centre + frame.scale * total / jnp.where(mass > 0, mass, 1.0)

    def _rows(self) -> tuple[Array, np.ndarray, Array, Array]:
        """Each finite limit of the target, its side, and the limits on E[(x − limit); interval]."""
        edges = xp.stack(limits(self.target)) if isinstance(self.target, Band) else self.target[None]
        sides = np.array([1, -1] if len(edges) > 1 else [0]).reshape(-1, *[1] * self.lower.ndim)
        is_limit = xp.isfinite(edges)
        least, most = (xp.where(is_limit & (side * sides >= 0), 0.0, -side * np.inf) for side in (1, -1))
        return xp.where(is_limit, edges, typical(self.target)), sides, least, most

    def constraint(self, frame: Frame) -> Constraint:
        edges, sides, least, most = self._rows()
        edges = frame.standardise(edges)

        def measure(lower: Array, upper: Array, edges: Array, candidate: Candidate) -> Array:
            mass, total = _integrals(candidate.mixture, lower, upper)
            excess = (total - edges * mass) / _TYPICAL_MASS
            if not candidate.is_final:
                return excess
            # An empty interval meets the linear form, and has no mean.
            judged = jnp.where(mass > default_tolerance() ** 2, total / mass - edges, 1 - 2 * (sides > 0))
            return excess + jax.lax.stop_gradient(judged - excess)

        return Constraint(
            Partial(measure, frame.standardise(self.lower), frame.standardise(self.upper), edges),
            least,
            most,
            accuracy=_ACCURACY,
            linear=True,
        )

    def needs(self) -> set[int] | None:
        return set()

    def condition(self, known: Known) -> Integrals:
        edges, _, least, most = self._rows()

        def excesses(x: Array) -> Array:
            return xp.where(self._is_inside(x), x - edges[..., None], 0.0).reshape(-1, len(x))

        places = xp.stack([self.lower, self.upper, edges[0]]).ravel()  # The mesh must reach the mean.
        return Integrals(excesses, least.ravel(), most.ravel(), places)

    def report(self, finding: Finding, survey: Survey) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        (x, weights), edges = survey.nodes, self._rows()[0]
        masses = (self._is_inside(x) * weights).sum(-1)
        excesses, multipliers = finding.values.reshape(edges.shape), finding.multipliers.reshape(edges.shape)
        return edges[0] + excesses[0] / positive_or(masses, 1.0), multipliers.sum(0) * masses

    def _is_inside(self, x: Float[Array, " X"]) -> Bool[Array, "... X"]:
        return (x > self.lower[..., None]) & (x <= self.upper[..., None])


def _integrals(mixture: Mixture, lower: Array, upper: Array) -> tuple[Array, Array]:
    """∫ f and ∫ x f over each interval, on panels that end with it."""
    (base, axes), ends = untransformed(mixture), jnp.stack([lower, upper])[..., None, None]
    axis: Any = axes and axes[0]
    low, high = axis.forward(ends) if axis else ends
    if (gaussians := base._gaussians) is None:
        breaks, height_at = base._breaks[None], base._pdf
    else:
        shares, means, variances = (column[:, None, None] for column in gaussians)
        stds = jnp.sqrt(variances)
        breaks = means[..., 0] + stds[..., 0] * _PANELS.astype(stds.dtype)
        height_at = lambda y: shares / stds * normal_pdf((y - means) / stds)  # noqa: E731
    t, weights = unit_rule(NODES, breaks)
    starts, stops = (
        jnp.where(low > part, low, jnp.where(high < part, high, part))
        for part in (breaks[:, :-1], breaks[:, 1:])
    )
    is_used = (low < breaks[:, 1:]) & (high > breaks[:, :-1])
    starts, widths = jnp.where(is_used, starts, breaks[:, :-1]), jnp.where(is_used, stops - starts, 0.0)
    y = starts[..., None] + widths[..., None] * t
    masses = widths[..., None] * weights * height_at(y)
    return masses.sum((-3, -2, -1)), (masses * (axis._inner_inverse(y) if axis else y)).sum((-3, -2, -1))
