import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx

UNITS = [(0.0, 1.0), (5e3, 1e-2), (-3.0, 1e4)]
COVARIANCE = np.array([[4.0, 0.6], [0.6, 0.25]])


def solve_scalar(objective, mean, std, components):
    return rmx.solve([rmx.Mean(mean), rmx.Variance(std**2)], components, objective=objective).mixture


@pytest.mark.thorough
@pytest.mark.parametrize("objective", ["fisher", "entropy"])
@pytest.mark.parametrize(("mean", "std"), UNITS)
def test_fisher_information_and_entropy_give_the_gaussian(objective, mean, std):
    z = np.linspace(-4, 4, 81)
    heights = std * solve_scalar(objective, mean, std, 2).pdf(mean + std * z)
    np.testing.assert_allclose(heights, stats.norm.pdf(z), atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(("mean", "std"), UNITS)
def test_curvature_approaches_the_triweight(mean, std):
    z, step = np.linspace(-12, 12, 4801, retstep=True)
    heights = std * np.asarray(solve_scalar("curvature", mean, std, 5).pdf(mean + std * z))
    curvature = ((np.diff(heights, 2) / step**2) ** 2).sum() * step
    assert 0.9999 * 35 / 243 < curvature < 1.02 * 35 / 243


@pytest.mark.thorough
def test_entropy_in_the_plane_gives_the_gaussian():
    specs = [rmx.Mean([1.0, 2.0]), rmx.Covariance(COVARIANCE)]
    mixture = rmx.solve(specs, 1, objective="entropy").mixture
    assert mixture.entropy() == pytest.approx(stats.multivariate_normal(cov=COVARIANCE).entropy(), abs=1e-5)


@pytest.mark.thorough
def test_curvature_in_the_plane_is_that_of_the_callers_units():
    # Only the sum of the variances is fixed, so the best Gaussian is round whatever units the solver picks.
    total = rmx.Expectation(lambda x: x @ x, 8.0)
    specs = [rmx.Mean([0.0, 0.0]), rmx.Variance(rmx.AtMost([5.0, 50.0])), total]
    mixture = rmx.solve(specs, 1, objective="curvature").mixture
    np.testing.assert_allclose(mixture.covariance(), 4 * np.eye(2), atol=1e-3)
    assert mixture.curvature() == pytest.approx(1 / (2 * np.pi * 4**3), rel=1e-5)


def test_an_unknown_objective_is_refused():
    with pytest.raises(ValueError, match="`objective` must be one of"):
        rmx.solve([rmx.Variance(1.0)], objective="roughness")
