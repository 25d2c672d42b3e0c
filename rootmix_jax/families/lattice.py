"""`GridFamily` in two dimensions: fixed Gaussians on an even lattice."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from rootmix_jax.backend import xp
from rootmix_jax.densities.base import Root, Tandem
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.families.family import PRESSING, Attempt, Bounds, Chart, Family, Parameters, bound_rules
from rootmix_jax.inputs import Rule, assemble
from rootmix_jax.kernels.mixtures import lattice
from rootmix_jax.kernels.mixtures.lattice import Lattice, Table, Weights
from rootmix_jax.specs.base import Shape
from rootmix_jax.statement import crosstab
from rootmix_jax.units.scaling import Scaling

_COUNTS = 8, 36, 64
"""Of Gaussians on each axis: the least, the default and the most. A step costs the sixth power of this."""
_REACH, _PAST_EXTENT = 6.0, 5.0
"""In scales: the least reach, and how far it passes the farthest place that is spoken of."""


class LatticeChart(Chart):
    """The parameters are the roots of the weights."""

    lattice: Lattice
    correlation: Float[Array, ""]
    """That of the first guess."""

    @property
    def size(self) -> int:
        return len(self.lattice.indices) ** 2

    @property
    def default_starts(self) -> int:
        return 1

    @property
    def guess(self) -> Weights:
        return self.lattice.gaussian(xp.zeros(2), xp.where(np.eye(2, dtype=bool), 1.0, self.correlation))

    def _gaussians(self, kind: type, weights: Array, means: Array, covariance: Array) -> Any:
        covariances = xp.broadcast_to(covariance, (weights.size, 2, 2))
        return assemble(
            kind, {"weights": weights.ravel(), "means": means.reshape(-1, 2), "covariances": covariances}
        )

    def decode(self, parameters: Parameters) -> Root:
        return self._gaussians(
            GaussianRootMixture, parameters**2, self.lattice.places, self.lattice.covariance
        )

    def mixture(self, weights: Table) -> GaussianMixture:
        return self._gaussians(GaussianMixture, weights, self.lattice.midpoints, self.lattice.covariance / 2)

    def tandem(self, root: Any) -> Tandem:
        v = root.weights.reshape(len(self.lattice.indices), -1)
        weights = lattice.merged(v)
        mass = weights.sum()
        fisher = self.lattice.fisher_matrix(v).diagonal() / mass
        return Tandem(self.mixture(weights / mass), fisher, xp.log(mass / self.lattice.area))

    def encode(self, root: Root) -> Parameters:
        v = xp.exp(root.log_prob(self.lattice.places) / 2)
        return xp.sqrt(v / xp.sqrt(lattice.merged(v).sum()) + 1e-3 * self.guess).ravel()

    def start(self, attempt: Attempt) -> Parameters:
        return xp.sqrt(self.guess).ravel()

    def natural_steps(self, parameters: Parameters) -> Parameters:
        return xp.full(self.size, 0.1)

    def bounds(self, parameters: Parameters) -> Bounds:
        v = parameters.reshape(len(self.lattice.indices), -1) ** 2
        rim = 1 - (v[1:-1, 1:-1] ** 2).sum() / (v**2).sum()
        # Beside a heavy weight, one that only its bound holds at zero.
        falls = [(own[1:] > v.max() / 5) & (own[:-1] < own[1:] / 300) for own in (v, v[::-1], v.T, v.T[::-1])]
        resolution = xp.sqrt(self.lattice.covariance.diagonal())
        reach = resolution / lattice.WIDTH * self.lattice.indices[-1]
        return Bounds(resolution, reach, xp.stack(falls).any(), rim > PRESSING)


class LatticeFamily(Family):
    """Its `components` are those of the whole lattice, and are rounded up to a square.

    Attributes:
        is_copula: whether the axes are standard normal scores.
        table: counts that a copula should explain.
    """

    resolution: Float[Array, ""] | None = None
    reach: Float[Array, ""] | None = None
    is_copula: bool = eqx.field(static=True, default=False)
    table: crosstab.Crosstab | None = None

    def rules(self) -> Iterator[Rule]:
        return bound_rules(self.resolution, self.reach)

    def inherited(self) -> "LatticeFamily":
        return LatticeFamily()

    def default_components(self, numbers: int, event_shape: Shape = ()) -> int:
        return (crosstab.COUNT if self.is_copula else _COUNTS[1]) ** 2

    def check(self, components: int, event_shape: Shape, init: Root | None) -> None:
        if event_shape != (2,):
            raise ValueError(
                f"GridFamily has one or two dimensions, but `specs` or `init` have shape {event_shape}"
            )
        if not _COUNTS[0] ** 2 <= components <= _COUNTS[2] ** 2:
            raise ValueError(
                f"In two dimensions GridFamily's `components` must be from {_COUNTS[0] ** 2} to the limit of "
                f"{_COUNTS[2] ** 2}, got {components}"
            )
        if init is not None and jax.tree.leaves(init)[0].ndim > 1:
            raise ValueError("`init` must be one root, not a batch")

    def example(self, components: int, event_shape: Shape) -> GaussianMixture:
        chart = chart_within(components, xp.full(2, _REACH), xp.zeros(()))
        return chart.mixture(lattice.merged(chart.guess))

    def adjusted(self, scaling: Scaling) -> Scaling:
        if self.is_copula:
            return scaling._replace(centre=xp.zeros(2), scale=xp.ones(2))
        if self.reach is None:
            return scaling
        return scaling._replace(scale=xp.where(scaling.scale > 0, scaling.scale, self.reach / _REACH))

    def chart(self, scaling: Scaling, components: int, event_shape: Shape) -> LatticeChart:
        reach = xp.maximum(_REACH, scaling.extent / scaling.scale + _PAST_EXTENT)
        if self.is_copula:
            reach = xp.full(2, crosstab.REACH)
        elif self.reach is not None:
            reach = self.reach / scaling.scale
        if self.resolution is not None:
            reach = xp.maximum(
                reach, self.resolution / scaling.scale / lattice.WIDTH * (_side(components) - 1) / 2
            )
        correlations = scaling.hints.correlations
        return chart_within(components, reach, correlations[0][0, 1] if correlations else xp.zeros(()))


def _side(components: int) -> int:
    return math.isqrt(components - 1) + 1


def chart_within(components: int, reach: Float[Array, "2"], correlation: Array) -> LatticeChart:
    """For a density of about this correlation."""
    return LatticeChart(Lattice.of(_side(components), reach, correlation), correlation)
