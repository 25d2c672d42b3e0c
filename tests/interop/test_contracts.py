"""What SciPy and NumPyro expect of a distribution, through their own public calls."""

import pickle

import jax
import numpy as np
import numpyro
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.interop import to_numpyro, to_scipy

P = [0.1, 0.5, 0.9]


def two_peaks():
    return rmx.GaussianMixture([0.3, 0.7], [-5, 5], [4, 0.01])


def skewed():
    return rmx.from_quantiles(P, [1, 2, 4], lower=0).mixture


def thorough(make):
    return pytest.param(make, marks=pytest.mark.thorough)


@pytest.mark.thorough(but=["skewed", "<lambda>0"])
@pytest.mark.parametrize(
    "make",
    [
        two_peaks,
        skewed,
        lambda: rmx.from_bins([2000, 2001, 2002, 2004], [3, 5, 2]).mixture,
        thorough(lambda: rmx.TransformedMixture(rmx.GaussianMixture([1], [0], [0.2]), rmx.Log(3))),
        thorough(lambda: rmx.TransformedMixture(rmx.GaussianMixture([1], [1], [0.2]), rmx.Logit(0, 2))),
        thorough(lambda: rmx.TriangularMixture([2000, 2000.7, 2001], [0, 1, 0])),
        thorough(lambda: rmx.HermiteRootMixture([1, 0.3, 0.1]).expand()),
        thorough(lambda: rmx.pool([skewed(), skewed().affine(1, 2)])),
        thorough(lambda: rmx.pool([skewed(), skewed().affine(1, 2)], method="quantile")),
    ],
)
def test_scipys_own_methods_agree_with_a_grid(make):
    density = make()
    variable = pickle.loads(pickle.dumps(to_scipy(density)))
    ends = density.quantile([0, 0.5, 1])
    assert_allclose([variable.icdf([0, 0.5, 1]), variable.iccdf([1, 0.5, 0])], [ends, ends], atol=1e-9)
    assert np.isnan(variable.icdf([-1, np.nan])).all()
    assert len(variable.plot(ax=Figure().subplots()).lines) == 1

    x = np.linspace(*density.quantile([1e-10, 1 - 1e-10]), 4001)
    weights = np.array(density.pdf(x)) * np.r_[0.5, np.ones(3999), 0.5]
    mean = np.average(x, weights=weights)
    variance, fourth = (np.average((x - mean) ** order, weights=weights) for order in (2, 4))
    assert_allclose([variable.variance(), variable.kurtosis()], [variance, fourth / variance**2], 5e-3)
    assert abs(variable.mode() - x[weights.argmax()]) < 2 * (x[1] - x[0])

    low, middle, high = variable.icdf([0.2, 0.3, 0.6])
    assert stats.truncate(variable, low, high).cdf(middle) == pytest.approx(0.25)
    assert (1 - 2 * variable).cdf(1 - 2 * middle) == pytest.approx(0.7)


def test_a_gaussian_mixture_is_still_a_mixture_of_scipy():
    variable = to_scipy(two_peaks())
    assert isinstance(variable, stats.Mixture) and len(variable.components) == 2
    assert variable.mode() == pytest.approx(5, abs=1e-6)


def test_a_central_moment_far_from_zero():
    ramp = to_scipy(rmx.TriangularMixture([2000, 2001], [0, 1]))
    assert ramp.kurtosis() == pytest.approx(stats.beta(3, 1).stats("k") + 3)


@pytest.mark.parametrize("rows", [(), (2,)])
def test_numpyro_scans_over_a_wrapped_density(rows):
    shifts = np.arange(np.prod(rows, dtype=int)).reshape(*rows, 1)
    density = rmx.from_quantiles(P, np.array([1, 2, 4]) + shifts, lower=0).mixture
    values = np.random.default_rng(0).uniform(1, 4, (3, *rows))

    def model():
        def step(carry, value):
            return carry, numpyro.sample("x", to_numpyro(density), obs=value)

        scan(step, 0.0, values)

    found = jax.jit(lambda: log_density(model, (), {}, {})[0])()
    assert found == pytest.approx(float(density.log_prob(values.T, paired=True).sum()))
