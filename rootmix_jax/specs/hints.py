"""What specifications reveal about where a density lies and how fine its detail is.

The solver reads hints to choose units, default bounds and starting points. Only a `Confinement` changes
the problem: it keeps the mass that is tolerated outside the support (the leak) near its ends.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from rootmix_jax.backend import xp
from rootmix_jax.densities.base import Mixture
from rootmix_jax.kernels.line import positive_or
from rootmix_jax.specs.bands import Target
from rootmix_jax.statement.conditions import Points

COARSEST_RESOLUTION = 0.7
"""In scales: the default where narrow bumps would meet the specifications almost for free."""
GAUSSIAN_SPAN = 6
"""In standard deviations: a component fits in an interval if ±3σ does."""
NOMINAL_MASS = 0.01
"""For a place with no stated mass. Any positive value locates the density; a small one yields to others."""


class CdfPoints(NamedTuple):
    """Points of each axis's distribution function."""

    x: Float[Array, "K D"]
    below: Float[Array, "K D"]
    stated: Bool[Array, "K D"]


class LocalMasses(NamedTuple):
    """Intervals that a specification speaks of, by their exact ends. Those of a point are equal."""

    lower: Float[Array, "K D"]
    upper: Float[Array, "K D"]
    """One of the two may be infinite only in a `Scaling`."""
    stated: Bool[Array, "K D"]
    mass: Float[Array, "K D"]
    """Roughly how much mass must lie there; zero where none is needed."""
    widest: Float[Array, "K D"]
    """The standard deviation of the widest Gaussian that could put it there; zero where there is no limit."""

    @staticmethod
    def around(
        x: Float[Array, "K D"], stds: Float[Array, "K D"], masses: Float[Array, " K"]
    ) -> "LocalMasses":
        """Uniform ones with these means and standard deviations."""
        masses = xp.broadcast_to(masses[:, None], x.shape)
        return LocalMasses(x - 3**0.5 * stds, x + 3**0.5 * stds, masses > 0, masses, xp.zeros_like(x))

    @property
    def edges(self) -> Float[Array, "2 K D"]:
        """With an infinite one moved onto the other."""
        edges = xp.stack([self.lower, self.upper])
        return xp.where(xp.isinf(edges), edges[::-1], edges)

    @property
    def middles(self) -> Float[Array, "K D"]:
        lower, upper = self.edges
        return lower / 2 + upper / 2

    @property
    def stds(self) -> Float[Array, "K D"]:
        """Of a uniform mass in each."""
        lower, upper = self.edges
        return (upper - lower) / 12**0.5


class Confinement(NamedTuple):
    """A scalar density is meant to lie between two ends, and only a leak is tolerated beyond them."""

    ends: Float[Array, "2"]
    leak: Float[Array, ""] | float
    """Zero for the mass that counts as none."""


class Hints(NamedTuple):
    """Everything that some specifications reveal. Scalar densities count as D = 1."""

    cdf_points: tuple[CdfPoints, ...] = ()
    local_masses: tuple[LocalMasses, ...] = ()
    confinements: tuple[Confinement, ...] = ()
    finest: tuple[Float[Array, " D"], ...] = ()
    """Standard deviations that root components must be allowed to shrink to; zero where there is no need."""
    volumes: tuple[Float[Array, ""], ...] = ()
    """Limits on the geometric mean of the axes' standard deviations; zero where there is none."""
    bulk: tuple[tuple[Float[Array, " D"], Float[Array, " D"]], ...] = ()
    """A centre and a scale known outright, as from data. They override local masses unless the scale is 0."""
    rounded: tuple[Float[Array, ""], ...] = ()
    """One for samples that lie on a lattice, where any detail finer than `finest` would be a spike."""
    correlations: tuple[Float[Array, "D D"], ...] = ()
    probes: tuple[tuple[Callable[[Mixture], Array], Target], ...] = ()
    """Opaque measures with their targets, tried on Gaussians if nothing else fixes a scale."""
    probes_need_family: bool = False
    """Whether those measures take only mixtures of the solution's own type and size."""
    invites_kinks: bool = False
    """Whether the smoothest density has kinks, which a default resolution should round off."""
    invites_narrow_bumps: bool = False
    """Whether a narrow bump could meet a specification at almost no cost in Fisher information."""
    beyond_covariance: bool = True
    """False if only means and covariances are stated, so that a Gaussian is the smoothest answer."""

    @staticmethod
    def merge(parts: Iterable["Hints"]) -> "Hints":
        """The hints of several specifications together."""
        columns = zip(*parts, strict=True)
        return Hints(*(any(c) if isinstance(c[0], bool) else sum(c, ()) for c in columns))  # pyright: ignore[reportArgumentType]

    def points(self, axis: int = 0) -> Points:
        """The `cdf_points` of one axis, in order."""
        unstated = np.array([np.inf, 1.0])[:, None, None]
        stated = [xp.where(own.stated, xp.stack([own.x, own.below]), unstated) for own in self.cdf_points]
        x, below = xp.concatenate([xp.zeros((2, 0)), *(own[..., axis] for own in stated)], 1)
        order = xp.argsort(x)
        return Points(x[order], below[order])

    def on_axis(self, axis: int, dimension: int) -> "Hints":
        """Scalar hints, restated for one axis of a vector density."""
        is_axis = np.arange(dimension) == axis
        spread = jax.tree.map(
            lambda x: xp.where(is_axis, x, xp.zeros_like(x)),
            (self.cdf_points, self.local_masses, self.finest, self.bulk),
        )
        return self._replace(
            cdf_points=spread[0],
            local_masses=spread[1],
            finest=spread[2],
            bulk=spread[3],
            probes=(),
            confinements=(),
        )


def least_positive(x: Float[Array, "K D"]) -> Float[Array, " D"]:
    """The smallest positive entry of each column, or zero if it has none."""
    return positive_or(xp.min(positive_or(x, xp.inf), axis=0, initial=xp.inf), 0.0)
