import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.interop import to_numpyro

log_prob = jax.jit(lambda mixture, x: to_numpyro(mixture).log_prob(x))


@pytest.mark.parametrize(
    "covariances", [[[[1, 0.5], [0.5, 2]], [[3, -1], [-1, 1]]], [[1, 2], [3, 4]], [1, 2]]
)
def test_vector_densities_agree(covariances):
    mixture = rmx.GaussianMixture([0.3, 0.7], [[0, 1], [2, -1]], covariances)
    x = np.random.default_rng(0).normal(size=(5, 2))
    np.testing.assert_allclose(log_prob(mixture, x), mixture.log_prob(x), rtol=1e-10)


def test_tiny_and_zero_weights_keep_their_tails():
    mixture = rmx.GaussianMixture([1, 1e-40, 0], [0, 30, -30], [1, 1, 1])
    x = np.array([-30.0, 0.0, 30.0])
    np.testing.assert_allclose(log_prob(mixture, x), mixture.log_prob(x), rtol=1e-10)


def test_a_batch_becomes_the_batch_shape():
    batch = jax.vmap(lambda mean: rmx.GaussianMixture([1.0], mean[None], [1.0]))(np.arange(3.0))
    np.testing.assert_allclose(log_prob(batch, 0.5), stats.norm.logpdf(0.5, np.arange(3.0)))


def test_a_root_is_refused():
    with pytest.raises(TypeError, match="expand"):
        to_numpyro(rmx.GaussianRootMixture([1], [0], [1]))


@pytest.mark.thorough
def test_nuts_finds_the_posterior_under_a_prior_from_three_quantiles():
    prior = rmx.solve(rmx.Quantile([0.1, 0.5, 0.9], [1.0, 2.0, 5.0]), 3).mixture

    def model():
        effect = numpyro.sample("effect", to_numpyro(prior))
        numpyro.sample("seen", numpyro.distributions.Normal(effect, 1.5), obs=4.0)

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = np.asarray(sampler.get_samples()["effect"])
    x = np.linspace(-10, 20, 3001)
    posterior = np.asarray(prior.pdf(x)) * stats.norm.pdf(4.0, x, 1.5)
    mean = np.average(x, weights=posterior)
    assert draws.mean() == pytest.approx(mean, abs=0.15)
    assert draws.std() == pytest.approx(np.average((x - mean) ** 2, weights=posterior) ** 0.5, rel=0.1)
