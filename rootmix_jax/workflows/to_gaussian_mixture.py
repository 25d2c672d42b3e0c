"""Any density as a small Gaussian mixture, by expectation-maximisation on points that stand for it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from rootmix_jax.densities.base import Mixture, Root
from rootmix_jax.densities.batching import always_compiled
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import untransformed
from rootmix_jax.inputs import as_count
from rootmix_jax.kernels import loops
from rootmix_jax.kernels.components import Components, log_of_weights, whiten
from rootmix_jax.kernels.mixtures import totals

MOST_COMPONENTS = 256
_SCORES = np.linspace(-4.75, 4.75, 1024)
"""Of the quantiles that stand for a scalar density."""
_VECTOR_POINTS, _SCALAR_STEPS, _VECTOR_STEPS = 2**13, 400, 100
_NARROWEST = 1e-3
"""The least standard deviation of a component, over the mean absolute deviation of its axis."""


def to_gaussian_mixture(density: Any, components: int) -> GaussianMixture:
    """A mixture of `components` Gaussians that is near a density, in Kullback-Leibler divergence.

    It has about the density's mean and covariance, and is differentiable in it. A point mass becomes a narrow
    component. Like any Gaussian mixture it has some mass past a bound, and tails that are not heavy.

    Args:
        density: a mixture, a root or a solution, or a batch of them, on the line or in space. A
            `GaussianMixture` of no more components is returned as it is.
        components: at most 256.

    >>> import rootmix_jax as rmx
    >>> days = rmx.to_gaussian_mixture(rmx.from_quantiles([0.1, 0.5, 0.9], [4, 7, 15], lower=0), 8)
    >>> round(float(days.convolve(days).mean()))
    17
    """
    density, count = (
        getattr(density, "mixture", density),
        as_count(components, "components", limit=MOST_COMPONENTS),
    )
    density = density.expand() if isinstance(density, Root) else density
    if not isinstance(density, Mixture):
        raise TypeError(f"`density` must be a density of this library, got {density!r:.80}")
    if density._turn is not None:
        raise ValueError("`density` is on a circle, and a Gaussian mixture is on the line")
    if isinstance(density, GaussianMixture) and density.weights.shape[-1] <= count:
        return density
    return always_compiled(_fitted)(density, count=count)


def _fitted(density: Any, *, count: int) -> GaussianMixture:
    x, weights = _points(density)
    weights = weights / weights.sum()
    centre = jax.lax.stop_gradient(weights @ x)
    scale = jax.lax.stop_gradient(weights @ abs(x - centre))
    z, floor = (x - centre) / scale, _NARROWEST**2 * jnp.eye(x.shape[1], dtype=x.dtype)

    def maximised(shares: Float[Array, "N K"]) -> Components:
        """The small share of all keeps a component that has lost its points well defined."""
        masses = (shares + 1e-12) * weights[:, None]
        sizes = masses.sum(0)
        means = masses.T @ z / sizes[:, None]
        offsets = z - means[:, None]
        spreads = (offsets.mT * masses.T[:, None]) @ offsets / sizes[:, None, None]
        return Components(sizes / sizes.sum(), means, spreads + floor)

    def step(_: Any, mixture: Components) -> Components:
        whitening = whiten(mixture)
        logs = whitening.log_density(whitening.apply(z[:, None] - mixture.means))
        return maximised(jax.nn.softmax(log_of_weights(mixture.weights) + logs))

    steps = _VECTOR_STEPS if density.event_shape else _SCALAR_STEPS
    found = loops.fori_loop(0, steps, jax.checkpoint(step), maximised(_first_shares(z, count)))
    found = Components(
        found.weights, centre + scale * found.means, scale[:, None] * found.covariances * scale
    )
    return GaussianMixture._from_components(found, density.event_shape)


def _points(density: Any) -> tuple[Float[Array, "N D"], Float[Array, " N"]]:
    base, axes = untransformed(density)
    if density.event_shape:
        y, weights = (own[:_VECTOR_POINTS] for own in totals.quasi_random(base._components))
        return density._from_draws(y) if axes else y, weights
    dtype = jax.tree.leaves(density)[0].dtype
    x = density._point_beyond(jnp.asarray(ndtr(-abs(_SCORES)), dtype), jnp.asarray(_SCORES > 0))
    return x[:, None], jnp.asarray(np.exp(-(_SCORES**2) / 2), dtype)


def _first_shares(z: Float[Array, "N D"], count: int) -> Float[Array, "N K"]:
    """Soft groups: of neighbouring quantiles, or about the first of the quasi-random points."""
    if len(z) == len(_SCORES):
        centres = np.linspace(-2.75, 2.75, count)
        return jax.nn.softmax(jnp.asarray(-(((_SCORES[:, None] - centres) * count / 5) ** 2), z.dtype))
    return jax.nn.softmax(-((z[:, None] - z[:count]) ** 2).sum(-1) * count ** (1 / z.shape[1]) / 2)
