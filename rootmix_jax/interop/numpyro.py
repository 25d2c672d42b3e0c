"""A Gaussian mixture as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.interop.arguments import split_transform
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import log_of_weights


def to_numpyro(mixture: GaussianMixture | TransformedMixture) -> Any:
    """The same density as a `numpyro.distributions.MixtureSameFamily`, for use as a prior or a likelihood.

    Works under `jit` and `grad`. The batch axes of a mixture from `vmap` or `sweep` become its batch shape.
    A transformed mixture gives a `TransformedDistribution` of that, whose support has its bounds.
    Needs the `numpyro` extra.

    >>> prior = to_numpyro(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(prior.variance)
    2.0
    """
    mixture, transform = split_transform(mixture)
    distributions = require("numpyro.distributions", "numpyro")
    # Given probabilities, NumPyro would clip tiny ones, which is what far components have.
    logits = jnp.maximum(log_of_weights(mixture.weights), jnp.finfo(mixture.weights.dtype).min)
    if mixture.event_shape:
        covariances = mixture.with_full_covariances().covariances
        components = distributions.MultivariateNormal(
            mixture.means, scale_tril=jnp.linalg.cholesky(covariances)
        )
    else:
        components = distributions.Normal(mixture.means, jnp.sqrt(mixture.covariances))
    base = distributions.MixtureSameFamily(distributions.Categorical(logits=logits), components)
    if transform is None:
        return base

    def support(axis: Any) -> Any:
        if axis is None:
            return distributions.constraints.real
        if axis.is_exponential:
            return distributions.constraints.greater_than(axis.lower)
        return distributions.constraints.interval(axis.lower, axis.upper)

    if mixture.event_shape:
        from rootmix_jax.interop.numpyro_axes import AxisConstraints

        bounds = AxisConstraints(tuple(map(support, transform)))
    else:
        bounds = support(transform)
    # NumPyro's own maps onto these supports are the inverses of `Log` and `Logit`.
    return distributions.TransformedDistribution(base, distributions.biject_to(bounds))
