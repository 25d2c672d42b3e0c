"""Densities for which SciPy and NumPyro have no class of their own."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to, constraints
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.interop import to_numpyro, to_scipy
from tests.densities.laws import Pareto, censored, normal

X = np.array([0.5, 1.5, 2.5])


def ramp(end):
    """The law Beta(3, 1) on (0, end)."""
    return rmx.TriangularMixture([0, end], [0, 1])


def test_scipy_has_the_same_law_in_float64(float32):
    variable, truth = pickle.loads(pickle.dumps(to_scipy(ramp(2.0)))), stats.beta(3, 1, scale=2)
    assert variable.support() == (0, 2)
    assert_allclose([variable.pdf(X), variable.ccdf(X)], [truth.pdf(X), truth.sf(X)], 1e-6)
    assert_allclose([variable.icdf(X / 3), variable.iccdf(X / 3)], [truth.ppf(X / 3), truth.isf(X / 3)], 1e-6)
    assert_allclose([variable.mean(), variable.skewness()], truth.stats("ms"), 1e-5)
    assert stats.kstest((2 * variable).sample(200, rng=0) / 2, truth.cdf).pvalue > 0.01


def test_scipy_keeps_a_point_mass():
    variable = to_scipy(censored(0.5))
    assert_allclose([variable.cdf(1e-12), variable.icdf(0.1)], [stats.norm.cdf(-0.5), 0])


def test_numpyro_broadcasts_points_against_a_batch():
    ends = np.array([3.0, 4.0])
    prior = pickle.loads(pickle.dumps(to_numpyro(jax.vmap(ramp)(ends))))
    truth = stats.beta(3, 1, scale=ends)
    assert_allclose(jax.jit(lambda prior, x: prior.log_prob(x))(prior, X[:, None]), truth.logpdf(X[:, None]))
    assert_allclose([prior.icdf(0.3), prior.mean], [truth.ppf(0.3), truth.mean()])
    assert_allclose(prior.sample(jax.random.key(0), (2000,)).mean(0), truth.mean(), 0.02)
    assert isinstance(prior.support, constraints.interval)
    assert_allclose(biject_to(prior.support)(0.0), ends / 2)


def test_numpyro_finds_the_support_of_a_traced_density():
    @jax.jit
    def mapped(density):
        onto = biject_to(to_numpyro(density).support)
        return onto(1.0), onto.inv(onto(1.0)), onto.log_abs_det_jacobian(1.0, None), jax.grad(onto)(1.0)

    share = 1 / (1 + np.exp(-1))
    slope = 2 * share * (1 - share)
    assert_allclose(mapped(ramp(2.0)), [2 * share, 1, np.log(slope), slope])
    assert_allclose(mapped(censored(3.5, 3.0)), [3 + np.e, 1, 1, np.e])
    assert_allclose(mapped(rmx.pool([normal(), normal()])), [1, 1, 0, 1])


def test_numpyro_takes_a_vector_density_under_any_transform():
    mixture = rmx.TransformedMixture(rmx.GaussianMixture([1], [[0, 0]], [1]), [Pareto(2.0), None])
    prior, points = pickle.loads(pickle.dumps(to_numpyro(mixture))), np.array([[1.5, -1], [3, 2]])
    assert_allclose(prior.log_prob(points), stats.pareto.logpdf([1.5, 3], 2) + stats.norm.logpdf([-1, 2]))
    assert prior.sample(jax.random.key(0), (3,)).shape == (3, 2) and prior.support.event_dim == 1
    assert_allclose(biject_to(prior.support)(np.zeros(2)), [2, 0])


@pytest.mark.parametrize("convert", [to_scipy, to_numpyro])
def test_a_density_on_a_circle_is_refused(convert):
    with pytest.raises(TypeError, match="circle"):
        convert(rmx.FourierMixture([1.0]))
