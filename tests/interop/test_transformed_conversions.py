import jax
import numpy as np
import pytest
from numpyro.distributions import biject_to

import rootmix_jax as rmx
from rootmix_jax.interop import to_numpyro, to_scipy

X = np.array([1.2, 2.0, 3.9])


@pytest.mark.parametrize("transform", [rmx.Log(1.0), rmx.Logit(1.0, 4.0)])
def test_a_scalar_density_keeps_its_values_and_bounds(transform):
    mixture = rmx.TransformedMixture(rmx.GaussianMixture([0.3, 0.7], [-1, 0.5], [0.2, 0.6]), transform)
    variable, prior = to_scipy(mixture), to_numpyro(mixture)
    np.testing.assert_allclose(variable.logpdf(X), mixture.log_prob(X), 1e-9)
    np.testing.assert_allclose(variable.cdf(X), mixture.cdf(X), 1e-9)
    assert variable.support() == (1, transform.upper)
    np.testing.assert_allclose(
        jax.jit(lambda m, x: to_numpyro(m).log_prob(x))(mixture, X), mixture.log_prob(X), 1e-9
    )
    assert list(prior.support(np.array([0.9, 1.1, 4.1]))) == [False, True, transform.upper > 5]
    np.testing.assert_allclose(biject_to(prior.support)(X), transform.inverse(X))


def test_each_axis_keeps_its_own_bounds_in_numpyro():
    base = rmx.GaussianMixture([0.5, 0.5], [[0, 0, 1], [1, -1, 0]], [1, 2])
    mixture = rmx.TransformedMixture(base, [rmx.Log(1.0), None, rmx.Logit(1.0, 4.0)])
    prior = jax.tree.map(lambda leaf: leaf, to_numpyro(mixture))
    draws = jax.jit(lambda key: prior.sample(key, (5,)))(jax.random.key(0))
    np.testing.assert_allclose(jax.jit(prior.log_prob)(draws), mixture.log_prob(draws), 1e-9)
    assert list(prior.support(np.array([[2, -9, 2.0], [2, 0, 5]]))) == [True, False]
    np.testing.assert_allclose(biject_to(prior.support)(np.zeros(3)), [2, 0, 2.5])
    assert repr(prior.support).startswith("AxisConstraints(GreaterThan(")
