"""`GridFamily` in two dimensions, `Given`, and joints that keep their marginals."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.families.lattice import chart_within
from rootmix_jax.specs.base import Candidate, Frame

inf, GRID = np.inf, rmx.GridFamily()
SKEWED = rmx.Quantile([0.1, 0.5, 0.9], [-1, 0, 2])
slow = pytest.mark.long_running


def lognormal(mean, variance):
    return rmx.TransformedMixture(rmx.GaussianMixture([1], [mean], [variance]), rmx.Log())


@pytest.mark.thorough(but=["-0.97"])
@pytest.mark.parametrize("correlation", [0.0, -0.97])
def test_the_merged_square_is_that_of_the_root(correlation):
    chart, rng = chart_within(36, np.array([2.0, 3.0]), np.float64(correlation)), np.random.default_rng(0)
    root = chart.decode(jax.numpy.asarray(rng.random(36)))
    (mixture, fisher, log_mass), plain, x = chart.tandem(root), root.tandem(), rng.normal(size=(5, 2)) / 3
    assert len(mixture.weights) == 11**2
    assert_allclose([*mixture.log_prob(x), *fisher, log_mass], [*root.log_prob(x), *plain[1], plain[2]], 1e-8)
    matrix, v = np.array([[2.0, 0.7], [0.7, 1.0]]), root.weights
    information = v @ chart.lattice.fisher_form(matrix) @ v / np.exp(log_mass) / chart.lattice.area
    assert_allclose(information, (matrix * root.fisher_matrix()).sum())


@slow
def test_specifications_that_separate_give_independent_axes():
    solution, scalar = (
        rmx.solve([rmx.Along(k, SKEWED) for k in (0, 1)], family=GRID),
        rmx.solve(SKEWED, family=GRID),
    )
    assert_allclose(solution.fisher_information, 2 * scalar.fisher_information, rtol=0.01)
    assert_allclose(solution.mixture.probability([2, 2], [inf, inf]), 0.01, rtol=0.03)
    assert_allclose(solution.multipliers[0], scalar.multipliers[0], atol=0.06)


@slow
@pytest.mark.thorough
def test_a_mean_and_a_covariance_give_the_gaussian_and_its_gradient(float32):
    def information(cross):
        covariance = np.diag([4.0, 1.0]) + cross * (1 - np.eye(2))
        return rmx.solve([rmx.Mean([1, 2]), rmx.Covariance(covariance)], 400, family=GRID).fisher_information

    assert_allclose(jax.jit(jax.value_and_grad(information))(1.5), [5 / 1.75, 15 / 1.75**2], rtol=0.01)


@slow
@pytest.mark.thorough
def test_the_indicator_of_a_disc():
    disc = rmx.Expectation(lambda x: 1.0 * ((x**2).sum() < 1), 0.5)
    mixture = rmx.solve([rmx.Mean([0, 0]), rmx.Moment([[2, 0], [0, 2]], 1.0), disc], 576, family=GRID).mixture
    radii, angles = (np.arange(200) + 0.5) / 200, np.arange(60) * np.pi / 30
    points = radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
    assert float(2 * np.pi * (radii * mixture.pdf(points).mean(1)).mean()) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("axis", [0, 1])
def test_what_given_measures(axis):
    base = rmx.GaussianMixture(
        [0.6, 0.4], [[0, 0], [1, 0.5]], [[[1, 0.3], [0.3, 0.4]], [[0.3, -0.2], [-0.2, 0.5]]]
    )
    density, frame = rmx.TransformedMixture(base, [None, rmx.Log()]), Frame(np.zeros(2), np.ones(2))
    draws = np.array(density.sample(jax.random.key(0), 400_000))
    x = draws[(draws[:, axis] > 0.5) & (draws[:, axis] <= 1.5), 1 - axis]
    pairs = [
        (rmx.Mean(0), x.mean()),
        (rmx.Quantile(0.3, 0), np.quantile(x, 0.3)),
        (rmx.Probability(1, inf, 0.5), (x > 1).mean()),
    ]
    for spec, expected in pairs:
        assert_allclose(
            rmx.Given(axis, 0.5, 1.5, spec).achieved(Candidate(density), frame), expected, atol=0.01
        )


@slow
@pytest.mark.thorough
def test_given_is_met_by_free_gaussians_too():
    median = rmx.Given(0, 1, inf, rmx.Quantile(0.5, rmx.AtLeast(0.7)))
    mixture = rmx.solve([rmx.Mean([0, 0]), rmx.Variance([1, 1]), median], 2).mixture
    assert_allclose(mixture.probability([1, 0.7], [inf, inf]) / mixture.marginal(0).sf(1), 0.5, atol=1e-3)


@slow
@pytest.mark.thorough
def test_a_joint_keeps_its_marginals_or_fails():
    marginals, levels = [lognormal(4.1, 0.15), lognormal(3.9, 0.38)], np.linspace(0.02, 0.99, 40)

    def joined(chance):
        specs = [rmx.Probability([100, 110], [inf, inf], chance), rmx.Given(0, 0, 40, rmx.Mean(30.0))]
        return rmx.joint(marginals, 0.5, specs=specs)

    both = joined(0.065)
    assert_allclose(both.probability([100, 110], [inf, inf]), 0.065, rtol=1e-5)
    for axis, marginal in enumerate(marginals):
        assert_allclose(both.marginal(axis).quantile(levels), marginal.quantile(levels), rtol=0.02)
    draws = np.array(both.sample(jax.random.key(0), 100_000))
    assert draws[draws[:, 0] < 40, 1].mean() == pytest.approx(30, rel=0.02)
    with pytest.raises(rmx.SolveError, match="`marginals`"):
        joined(0.15)


@pytest.mark.thorough
def test_the_total_of_several_costs():
    gamma = stats.gamma(2)
    levels = stats.norm.cdf(np.linspace(-4, 4, 41))
    cost = rmx.from_quantiles(levels, gamma.ppf(levels), lower=0).mixture
    total, x = rmx.joint([cost] * 5, np.eye(5)).project(np.ones(5)), np.linspace(2, 25, 50)
    assert_allclose(total.cdf(x), stats.gamma(10).cdf(x), atol=2e-3)


def test_many_conditions_give_a_batch():
    normal, values = rmx.GaussianMixture([1], [[0, 0]], [[[1, 0.6], [0.6, 1]]]), np.array([[-1.0, 0], [2, 3]])
    assert (
        normal.condition(0, values).batch_shape
        == normal.condition([0], values[..., None]).batch_shape
        == (2, 2)
    )
    assert_allclose(normal.given(0, values).mean(), 0.6 * values, atol=1e-12)
    assert normal.given(1, [1.0]).batch_shape == (1,) and normal.condition(1, [1.0]).batch_shape == ()


def test_what_the_lattice_refuses():
    with pytest.raises(ValueError, match="one or two dimensions"):
        rmx.solve([rmx.Mean(np.zeros(3)), rmx.Variance(np.ones(3))], family=GRID)
    with pytest.raises(ValueError, match="limit of 4096"):
        rmx.solve([rmx.Mean(np.zeros(2)), rmx.Variance(np.ones(2))], 5000, family=GRID)
    with pytest.raises(ValueError, match="two `marginals`"):
        rmx.joint([lognormal(0, 1)] * 3, np.eye(3), specs=rmx.Mean(np.ones(3)))
    with pytest.raises(TypeError, match="Mean, Quantile or Probability"):
        rmx.Given(0, 0, 1, rmx.Variance(1.0))
