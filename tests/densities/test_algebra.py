"""Products, sums and maps of Gaussian mixtures, against quadrature and the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rootmix_jax as rmx

FIRST = rmx.GaussianMixture([0.3, 0.7], [-1, 2], [0.5, 1.5])
SECOND = rmx.GaussianMixture([0.5, 0.2, 0.3], [0, 1, 4], [1, 0.3, 2])
X = np.linspace(-20, 20, 4001)
PRIOR = [0.1, 0.5, 0.9], [4, 7, 15]


def random_mixture(rng, dimension, size=2):
    factors = rng.normal(size=(size, dimension, dimension + 2))
    return rmx.GaussianMixture(
        rng.dirichlet(np.ones(size)), rng.normal(size=(size, dimension)), factors @ factors.transpose(0, 2, 1)
    )


def test_scalar_forms_agree_with_quadrature():
    f, g, at = np.array(FIRST.pdf(X)), np.array(SECOND.pdf(X)), np.s_[1800:2400:100]
    for (mixture, log_mass), likelihood in [
        (FIRST.multiply(SECOND), g),
        (FIRST.observe(1.5, -2.0, 0.7), stats.norm.pdf(1.5, -2 * X, 0.7**0.5)),
    ]:
        mass = np.trapezoid(f * likelihood, X)
        assert_allclose([log_mass, *mixture.pdf(X[at])], [np.log(mass), *(f * likelihood)[at] / mass], 1e-9)
    assert_allclose(FIRST.convolve(SECOND).pdf(X[at]), np.convolve(f, g, "same")[at] * 0.01, 1e-9)
    assert_allclose(FIRST.linear(-2.0, 1.0).pdf(1 - 2 * X[at]), f[at] / 2, 1e-9)


@pytest.mark.thorough(but=["3"])
@pytest.mark.parametrize("dimension", range(1, 7))
def test_vector_forms_agree_with_the_kalman_filter(dimension):
    rng = np.random.default_rng(dimension)
    prior, x, matrix = (
        random_mixture(rng, dimension),
        rng.normal(size=(4, dimension)),
        rng.normal(size=(2, dimension)),
    )
    diagonal = rmx.GaussianMixture(
        [0.4, 0.6], rng.normal(size=(2, dimension)), rng.uniform(1, 2, (2, dimension))
    )
    product, log_mass = prior.multiply(diagonal)
    assert_allclose(product.log_prob(x) + log_mass, prior.log_prob(x) + diagonal.log_prob(x), 1e-9)

    value, noise, motion = (
        rng.normal(size=2),
        np.array([[0.5, 0.2], [0.2, 0.3]]),
        rng.normal(size=(dimension,) * 2),
    )
    drift = rmx.GaussianMixture([1], np.zeros((1, dimension)), [0.3])
    posterior, log_evidence = prior.linear(motion, 0.5).convolve(drift).observe(value, matrix, noise)
    evidence = 0
    for index, (weight, mean, covariance) in enumerate(
        zip(*map(np.array, jax.tree.leaves(prior)), strict=True)
    ):
        mean, covariance = motion @ mean + 0.5, motion @ covariance @ motion.T + 0.3 * np.eye(dimension)
        spread = matrix @ covariance @ matrix.T + noise
        gain = covariance @ matrix.T @ np.linalg.inv(spread)
        evidence += weight * stats.multivariate_normal.pdf(value, matrix @ mean, spread)
        assert_allclose(posterior.means[index], mean + gain @ (value - matrix @ mean), 1e-9)
        assert_allclose(posterior.covariances[index], covariance - gain @ spread @ gain.T, 1e-9, 1e-11)
    assert_allclose(log_evidence, np.log(evidence), 1e-9)


def test_a_far_observation_has_a_finite_evidence_and_gradient(float32):
    normal = rmx.GaussianMixture([0.5, 0.5, 0], [0, -1, 7], [0.5, 0.5, 1])
    value, slope = jax.value_and_grad(lambda y: normal.observe(y, 1.0, 0.5).log_evidence)(100.0)
    assert_allclose([value, slope], [np.log(0.5) + stats.norm.logpdf(100), -100], 1e-5)


def test_batches_broadcast():
    batch = jax.vmap(lambda shift: FIRST.linear(1.0, shift))(jnp.arange(3.0))
    assert_allclose(SECOND.convolve(batch).mean(), batch.mean() + SECOND.mean())
    assert_allclose(batch.multiply(batch).log_evidence, np.log(FIRST.l2_inner(FIRST)) * np.ones(3))
    evidences = batch.observe(np.arange(3.0), 1.0, 1.0, paired=True).log_evidence
    assert_allclose(evidences, FIRST.observe(0.0, 1.0, 1.0).log_evidence * np.ones(3))
    assert_allclose(batch.split(3).push_forward(lambda x: x**2).mean(), batch.moment(2))


@pytest.mark.thorough
def test_split_keeps_the_moments_and_quadratic_maps_are_exact():
    mixture = random_mixture(np.random.default_rng(0), 3)
    assert_allclose(mixture.split(4).covariance(), mixture.covariance())
    assert_allclose(mixture.split(1).covariances, mixture.covariances)
    product = mixture.push_forward(lambda x: x[0] * x[1])
    assert_allclose([product.mean(), product.moment(2)], mixture.moment([[1, 1, 0], [2, 2, 0]]))


def test_a_split_gaussian_through_exp_is_lognormal():
    found, x = rmx.GaussianMixture([1], [0], [0.25]).split(15).push_forward(jnp.exp), np.linspace(0, 6, 600)
    assert abs(found.cdf(x) - stats.lognorm(0.5).cdf(x)).max() < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FIRST.split(10**9), "above the limit"),
        (lambda: FIRST.linear(0.0), "independent rows"),
        (lambda: FIRST.observe(1.0, 1.0, -1.0), "positive definite"),
        (lambda: FIRST.observe([1.0, 2.0], 1.0, 1.0), "`value` must have shape"),
        (lambda: FIRST.multiply(rmx.from_quantiles(*PRIOR).mixture), "to_gaussian_mixture"),
        (lambda: rmx.to_root(rmx.from_quantiles(*PRIOR).mixture, 3), "to_gaussian_mixture"),
        (lambda: rmx.Near(rmx.from_quantiles(*PRIOR).mixture, 0.1), "to_gaussian_mixture"),
        (lambda: rmx.to_gaussian_mixture(rmx.FourierRootMixture([1, 0.5, 0]), 3), "circle"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.thorough
def test_eight_gaussians_are_near_the_prior_and_a_point_mass_is_a_narrow_one():
    both = rmx.from_quantiles(PRIOR[0], [PRIOR[1], [0, 0, 6]], lower=0).mixture
    found, x = rmx.to_gaussian_mixture(both, 8), np.linspace(0.1, 60, 600)
    assert (abs(found.cdf(x) - both.cdf(x)).max(1) < np.array([0.005, 0.02])).all()
    assert_allclose(found.mean(), both.mean(), 1e-3)


@pytest.mark.thorough
def test_a_joint_as_a_mixture_has_its_moments_and_gradients():
    def fitted(variance):
        marginal = rmx.TransformedMixture(rmx.GaussianMixture([1], [0], variance[None]), rmx.Log())
        return rmx.to_gaussian_mixture(rmx.joint([marginal, marginal], 0.5), 6)

    mean, slope = jax.value_and_grad(lambda variance: fitted(variance).mean()[0])(jnp.array(0.25))
    assert_allclose([mean, slope], np.exp(0.125) * np.array([1, 0.5]), 0.01)
    assert_allclose(fitted(jnp.array(0.25)).probability([1, 1], [np.inf] * 2), 0.375, atol=0.01)
