"""Linear pools and averages of quantiles, against the closed forms that pools of normal laws have."""

import jax
import numpy as np
import pytest
import scoringrules
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rootmix_jax as rmx
from tests.densities.laws import censored, lognormal, normal

inf, METHODS = np.inf, ["linear", "quantile"]
WEIGHTS, MEANS, STDS = np.array([0.2, 0.5, 0.3]), np.array([-3.0, 1.0, 40.0]), np.array([1.0, 2.0, 0.5])
X, LEVELS = np.array([-9.0, 0.3, 12.0, 25.0]), np.array([0, 1e-9, 0.3, 0.999, 1])


def teams():
    return jax.vmap(normal)(MEANS, STDS)


def test_a_linear_pool_of_normal_laws_is_their_mixture():
    pooled, truth = rmx.pool(teams(), 10 * WEIGHTS), rmx.GaussianMixture(WEIGHTS, MEANS, STDS**2)

    def answers(density):
        moments = density.moment([2, 3], central=True), density.affine(1, 2).mean()
        return density.log_prob(X), density.quantile(LEVELS), *moments, density.entropy(), density.mode()

    for found, expected in zip(answers(pooled), answers(truth), strict=True):
        assert_allclose(found, expected, 1e-5)
    assert_allclose(pooled.crps(0.3), scoringrules.crps_mixnorm(0.3, MEANS, STDS, WEIGHTS), 1e-5)


@pytest.mark.thorough
def test_an_average_of_normal_quantiles_is_normal(float32):
    pooled, truth = rmx.pool(teams(), WEIGHTS, "quantile"), stats.norm(WEIGHTS @ MEANS, WEIGHTS @ STDS)
    x = truth.mean() + truth.std() * np.array([-9, 0.3, 9])
    assert_allclose(pooled.sf(np.append(x, [-inf, inf])), [*truth.sf(x), 1, 0], 1e-4)
    assert_allclose(pooled.log_prob(x), truth.logpdf(x), 1e-5)
    assert_allclose(pooled.crps(x), scoringrules.crps_normal(x, truth.mean(), truth.std()), 1e-5)
    assert_allclose(pooled.variance(), truth.var(), 1e-5)


@pytest.mark.thorough
def test_pools_of_mixed_families_with_a_point_mass_and_a_gap():
    members = [censored(0.5), lognormal(1.0), rmx.TriangularMixture([1, 2, 8, 9], [1, 1, 1, 1], [1, 0, 1])]

    def cdf(x):
        blocks = np.interp(x, [1, 2, 8, 9], [0, 0.5, 0.5, 1])
        return WEIGHTS @ [stats.norm.cdf(x, 0.5), stats.lognorm.cdf(x, 1), blocks]

    def quantile(p):
        blocks = 1 + 2 * p + 6 * (p > 0.5)
        return WEIGHTS @ [np.maximum(stats.norm.ppf(p, 0.5), 0), stats.lognorm.ppf(p, 1), blocks]

    linear, averaged = (rmx.pool(members, WEIGHTS, method) for method in METHODS)
    score = integrate.quad(lambda x: (cdf(x) - (x >= 2)) ** 2, 0, 200, points=[1, 2, 8, 9])[0]
    assert_allclose(linear.crps(2.0), score, 1e-5)
    assert_allclose(linear.quantile([0.01, cdf(1.5)]), [0, 1.5], 1e-9)
    levels = np.array([0.1, 0.9])
    x = np.append(quantile(levels), quantile(0.5) + 1)
    assert_allclose(averaged.cdf(x), [*levels, 0.5], 1e-9)
    assert_allclose(averaged.pdf(x), [*(2e-6 / (quantile(levels + 1e-6) - quantile(levels - 1e-6))), 0], 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
def test_gradients_in_the_weights_pass_over_a_failed_member(method):
    def exact(weights):
        weights = weights / weights.sum()
        if method == "linear":
            return scoringrules.crps_mixnorm(0.3, MEANS, STDS, weights)
        return scoringrules.crps_normal(0.3, weights @ MEANS, weights @ STDS)

    @jax.jit
    @jax.value_and_grad
    def score(weights):
        return rmx.pool(jax.vmap(normal)(np.append(MEANS, np.nan), np.append(STDS, 1)), weights, method).crps(
            0.3
        )

    for weights in (WEIGHTS, np.array([0.0, 0.5, 0.5])):
        value, gradient = score(np.append(weights, 0))
        differences = [(exact(weights + h) - exact(weights - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert_allclose([value, *gradient], [exact(weights), *differences, 0], 1e-5)
    assert np.isnan(score(np.ones(4))[0]) and np.isnan(score(np.array([1.0, 1, -1, 0]))[0])


def test_teams_by_targets_give_a_batch_of_targets():
    means = np.array([[0.0, 1, 2], [10, np.nan, 30]])
    batch, weights = jax.vmap(jax.vmap(normal))(means), np.array([[1.0, 1, 1], [1, 0, 3]])
    for method in METHODS:
        with pytest.warns(UserWarning, match="1 of 6 members failed to solve and were left out"):
            pooled = rmx.pool(batch, weights, method)
        assert_allclose(pooled.mean(), [5, 1, 23])
        assert pooled.left_out.tolist() == [0, 1, 0]
    assert_allclose(rmx.pool([batch[0], normal(4.0)])[1:].mean(), [2.5, 3])
    with pytest.raises(ValueError, match=r"1 of `densities` failed.*index \[1, 1\]"):
        rmx.pool(batch)


def test_bad_arguments_are_named():
    pair = [normal(), normal()]
    for arguments, error, message in [
        ((pair, [1, -1]), ValueError, "not negative"),
        ((pair, [0, 0]), ValueError, "all be zero"),
        ((pair, [1, 1, 1]), ValueError, "2 entries"),
        ((pair, None, "log"), ValueError, "`method`"),
        (([],), ValueError, "empty"),
        ((normal(),), ValueError, "one density"),
        (([teams(), teams()[:2]],), ValueError, "broadcast"),
        (([rmx.FourierMixture([1.0])],), ValueError, "circle"),
        (([rmx.GaussianRootMixture([1], [0], [1])],), TypeError, "expand"),
    ]:
        with pytest.raises(error, match=message):
            rmx.pool(*arguments)
