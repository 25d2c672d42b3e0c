import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.interop import to_scipy


@given(seed=st.integers(0, 10**6))
def test_scipy_agrees_with_the_mixture(seed):
    rng = np.random.default_rng(seed)
    mixture = rmx.GaussianRootMixture(rng.random(3), 2 * rng.normal(size=3), rng.uniform(0.1, 2, 3)).expand()
    variable, x = to_scipy(mixture), 3 * rng.normal(size=7)
    assert isinstance(variable, stats.Mixture)
    np.testing.assert_allclose(variable.logpdf(x), mixture.log_prob(x), rtol=1e-9)
    np.testing.assert_allclose(variable.cdf(x), mixture.cdf(x), rtol=1e-9)
    assert variable.variance() == pytest.approx(mixture.variance())


def test_float32_and_zero_weights(float32):
    variable = to_scipy(rmx.GaussianMixture([0.1, 0.2, 0.7, 0], [0, 0, 0, 9], [4, 4, 4, 1]))
    variable = pickle.loads(pickle.dumps(variable))
    assert variable.icdf(0.975) == pytest.approx(2 * 1.959964)
    assert variable.logpdf(1.0) == pytest.approx(stats.norm.logpdf(1.0, scale=2))


def test_what_scipy_cannot_hold_is_refused():
    mixture = rmx.GaussianMixture([1], [0], [1])
    with pytest.raises(TypeError, match="expand"):
        to_scipy(rmx.GaussianRootMixture([1], [0], [1]))
    with pytest.raises(ValueError, match="marginal"):
        to_scipy(rmx.GaussianMixture([1], [[0, 0]], [1]))
    with pytest.raises(ValueError, match="batch"):
        to_scipy(jax.tree.map(lambda x: np.stack([x, x]), mixture))
    with pytest.raises(ValueError, match="finite"):
        to_scipy(jax.tree.map(lambda x: x * np.nan, mixture))
    with pytest.raises(TypeError, match="traced"):
        jax.jit(to_scipy)(mixture)
