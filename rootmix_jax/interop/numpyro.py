"""A density as a NumPyro distribution."""

from typing import Any

import jax.numpy as jnp

from rootmix_jax.densities.base import Mixture
from rootmix_jax.interop.arguments import as_native, check_mixture
from rootmix_jax.interop.extras import require
from rootmix_jax.kernels.components import log_of_weights


def to_numpyro(mixture: Mixture) -> Any:
    """The same density as a NumPyro distribution, for use as a prior or a likelihood.

    A Gaussian mixture gives a `MixtureSameFamily`, or under `Log` or `Logit` a `TransformedDistribution` of
    that. Any other density gives a distribution that calls its methods. The support has the density's bounds.
    Works under `jit` and `grad`. The batch axes of a mixture from `vmap` or `sweep` become its batch shape.
    Needs the `numpyro` extra.

    >>> from rootmix_jax import GaussianMixture
    >>> prior = to_numpyro(GaussianMixture([0.5, 0.5], [-1, 1], [1, 1]))
    >>> float(prior.variance)
    2.0
    """
    check_mixture(mixture)
    distributions = require("numpyro.distributions", "numpyro")
    if (native := as_native(mixture)) is None:
        from rootmix_jax.interop.numpyro_wrapper import WrappedDensity

        return WrappedDensity(mixture)
    mixture, transform = native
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
