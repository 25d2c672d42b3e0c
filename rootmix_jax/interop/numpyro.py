"""A Gaussian mixture as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.interop.arguments import check_gaussian_mixture
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import log_of_weights


def to_numpyro(mixture: GaussianMixture) -> Any:
    """The same density as a `numpyro.distributions.MixtureSameFamily`, for use as a prior or a likelihood.

    Works under `jit` and `grad`. The batch axes of a mixture from `vmap` or `sweep` become its batch shape.
    Needs the `numpyro` extra.

    >>> prior = to_numpyro(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(prior.variance)
    2.0
    """
    check_gaussian_mixture(mixture)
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
    return distributions.MixtureSameFamily(distributions.Categorical(logits=logits), components)
