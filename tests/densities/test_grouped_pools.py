"""Pools of solutions, by group, and their log scores."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import rootmix_jax as rmx

P, PLACES = [0.1, 0.5, 0.9], ["Ohio", "Iowa", "Ohio", "Utah", "Iowa", "Ohio"]
TABLE = np.array([0.0, 2, 5]) * np.arange(1, 7)[:, None] + np.array([0, 1, 0, 3, 2, 4])[:, None]
MEMBERS = [[1, 4], [0, 2, 5], [3]]


@pytest.fixture(scope="module")
def teams():
    return rmx.from_quantiles(P, TABLE, lower=0)


@pytest.mark.parametrize("method", ["linear", "quantile"])
def test_each_group_is_the_pool_of_its_members(teams, method):
    weights = np.arange(1.0, 7)
    pools = rmx.pool(teams, weights, method, groups=pd.Series(PLACES))
    for pooled, index in zip(pools, MEMBERS, strict=True):
        alone = rmx.pool([teams[i] for i in index], weights[index], method)
        assert_allclose([*pooled.quantile(P), pooled.crps(4.0)], [*alone.quantile(P), alone.crps(4.0)], 1e-5)


def test_labels_may_be_rows_of_a_table(teams):
    labels = pd.DataFrame({"place": PLACES, "week": [2, 1, 1, 1, 1, 2]})
    expected = pd.Series(np.array(teams.mixture.mean())).groupby([labels.place, labels.week]).mean()
    for groups in (labels, pd.MultiIndex.from_frame(labels), list(labels.itertuples(index=False))):
        assert_allclose(rmx.pool(teams, groups=groups).mean(), expected)


def test_failed_members_are_refused_or_counted():
    table = TABLE.copy()
    table[[0, 2], 1] = np.nan
    teams = rmx.from_quantiles(P, table, lower=0)
    with pytest.raises(ValueError, match="2 of `densities` failed"):
        rmx.pool(teams, groups=PLACES)
    with pytest.warns(UserWarning, match="2 of 6 members failed to solve and were left out"):
        pools = rmx.pool(teams, teams.success, groups=PLACES)
    assert pools.left_out.tolist() == [0, 2, 0]
    assert_allclose(pools[1].quantile(P), table[5], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": PLACES[1:]}, "a label for each of 6"),
        ({"groups": [1, 1, np.nan, 2, 2, 2]}, "no missing label"),
        ({"groups": pd.array([1, 1, None, 2, 2, 2])}, "no missing label"),
        ({"groups": PLACES, "weights": [1, 1, 1, 0, 1, 1]}, "in any group, as they are in 'Utah'"),
    ],
)
def test_bad_groups_are_refused(teams, options, message):
    with pytest.raises(ValueError, match=message):
        rmx.pool(teams, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["linear", "quantile"])
def test_grouped_scores_have_gradients_under_jit(teams, method):
    def score(weights):
        return rmx.pool(teams, weights, method, groups=PLACES).crps(np.array([5.0, 4, 9]), True).sum()

    weights = np.arange(1.0, 7)
    differences = [(score(weights + step) - score(weights - step)) / 2e-2 for step in 1e-2 * np.eye(6)]
    assert_allclose(jax.jit(jax.grad(score))(weights), differences, rtol=0.01, atol=1e-3)


@pytest.mark.thorough
def test_a_large_eager_call_is_shared_between_cores(teams):
    pools, levels = rmx.pool(teams, groups=PLACES), np.linspace(0.001, 0.999, 3000)
    assert_allclose(pools.quantile(levels)[:, ::100], pools.quantile(levels[::100]), rtol=1e-9, atol=1e-12)


def normal_log_masses(k, mean, std):
    near, far = (special.log_ndtr(-(abs(k - mean) + half) / std) for half in (-0.5, 0.5))
    return near + np.log(-np.expm1(far - near))


@pytest.mark.parametrize("std", [0.2, 30.0])
def test_log_pmf_of_a_gaussian_however_far_out(std):
    k = np.array([-1e5, -40, 2, 3, 9, 300, 1e4])
    found = rmx.GaussianMixture([1], [3], [std**2]).log_pmf(k)
    assert_allclose(found, normal_log_masses(k, 3, std), rtol=1e-5)


def test_log_pmf_in_a_heavy_tail_and_outside_the_support():
    law, k = stats.lognorm(0.6, scale=20), np.array([1e3, 1e9, 1e20])
    density = rmx.from_quantiles(P, law.ppf(P), lower=0).mixture
    assert_allclose(density.log_pmf(k), law.logpdf(k), rtol=1e-4)
    assert density.log_pmf(-1) == -np.inf and np.isnan(density.log_pmf(np.nan))


@pytest.mark.parametrize("method", [None, "linear", "quantile"])
def test_log_pmf_of_forecasts_is_finite_and_agrees_with_pmf(method, float32):
    rows = [[0, 0, 2], [4990, 5000, 5010], [5990, 6000, 6020]]
    density = rmx.from_quantiles(P, rows, lower=0, rounding=1).mixture
    density = density if method is None else rmx.pool(density[1:], method=method)
    k = np.array([0, 1, 100, 5000, 5500, 10**5, 10**6])
    logs, masses = np.array(density.log_pmf(k)), np.array(density.pmf(k))
    assert np.isfinite(logs).all() and (np.diff(logs[..., -3:]) < 0).all()
    assert_allclose(logs[masses > 1e-30], np.log(masses[masses > 1e-30]), rtol=1e-4, atol=1e-5)


@pytest.mark.thorough
def test_log_pmf_has_gradients_far_out():
    def score(mean):
        return rmx.GaussianMixture([1], mean[None], [4]).log_pmf(np.array([1.0, 500.0]))

    slopes = (
        normal_log_masses(np.array([1, 500]), 1e-4, 2) - normal_log_masses(np.array([1, 500]), 0, 2)
    ) / 1e-4
    assert_allclose(jax.jit(jax.jacrev(score))(np.zeros(())), slopes, rtol=1e-3)
