"""Tables as people have them: missing cells, caps, moments for each row, and noise."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import rootmix_jax as rmx

inf, nan = np.inf, np.nan
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
FIVE, DECILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), np.arange(1, 10) / 10
CHECKED, GAMMA = np.array([1e-3, 0.03, 0.33, 0.62, 0.93, 0.999]), stats.gamma(2)


def peaks(density, prominence=0.02):
    heights = np.r_[0, density.pdf(density.quantile(np.linspace(0.002, 0.998, 600))), 0]
    return len(signal.find_peaks(heights, prominence=prominence * heights.max())[0])


def moments_by_quadrature(density):
    x = np.geomspace(1e-6, 1e6, 20_001)
    weights = x * density.pdf(x)
    mean = np.average(x, weights=weights)
    return mean, np.average((x - mean) ** 2, weights=weights)


@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 3, 5, 9, 14]),
    st.sampled_from(
        [{}, {"lower": 0}, {"lower": 0, "rounding": 1}, {"samples": "auto"}, {"crossing": "sort"}]
    ),
)
def test_a_row_with_skipped_cells_is_the_shorter_problem(seed, count, options):
    rng = np.random.default_rng(seed)
    x = np.quantile(rng.gamma(rng.uniform(1, 5), 40, 300), LEVELS)
    is_kept, is_in_p = rng.permutation(23) < count, rng.random(23) < 0.5
    p, cells = np.where(~is_kept & is_in_p, nan, LEVELS), np.where(~is_kept & ~is_in_p, nan, x)
    found = rmx.from_quantiles(p, cells, missing="skip", **options).mixture
    shorter = rmx.from_quantiles(LEVELS[is_kept], x[is_kept], **options).mixture
    assert_allclose(found.quantile(CHECKED), shorter.quantile(CHECKED), rtol=1e-3, atol=1e-2)


def test_experts_who_answered_different_questions_share_a_table():
    p, x = [[0.1, 0.5, 0.9], [0.75, 0.25, nan], [nan] * 3], [[4, 7, 15], [11, 6, nan], [nan] * 3]
    experts = rmx.from_quantiles(p, x, lower=0, missing="skip")
    assert experts.success.tolist() == [True, True, False]
    assert_allclose(
        experts.mixture[:2].cdf([[4, 15], [6, 11]], paired=True), [[0.1, 0.9], [0.25, 0.75]], 1e-6
    )


def test_by_default_such_a_row_fails_and_names_the_option():
    table = rmx.from_quantiles([0.1, 0.5, 0.9], [[4, 7, 15], [4, nan, 15]])
    assert table.success.tolist() == [True, False] and 'missing="skip"' in table.notes[0]
    for options in ({"x": [4, nan, 15]}, {"x": [4, 7, 15], "mean": nan}, {"x": [4, 7, 15], "variance": nan}):
        with pytest.raises(ValueError, match='missing="skip"'):
            rmx.from_quantiles([0.1, 0.5, 0.9], **options)


def capped(wages):
    wages = np.array(wages, float)
    return rmx.Between(wages, np.where(wages >= 239.2, inf, wages))


def test_a_wage_table_with_caps_means_and_gaps():
    wages = [[68, 110, 190, 239.2, 239.2], [79, 160, 239.2, 239.2, 239.2], [29, nan, 48, 77, 121]]
    table = rmx.from_quantiles(FIVE, capped(wages), lower=0, mean=[248, 343, nan], missing="skip")
    found, is_cap = np.array(table.mixture.quantile(FIVE)), np.array(wages) == 239.2
    is_exact = ~is_cap & ~np.isnan(wages)
    assert_allclose(found[is_exact], np.array(wages)[is_exact], rtol=1e-6)
    assert (found[is_cap] > 239.2).all() and [peaks(row) for row in table.mixture] == [1, 1, 1]
    assert_allclose([moments_by_quadrature(row)[0] for row in table.mixture[:2]], [248, 343], rtol=1e-3)
    assert "Mean" in str(table[0]) and "Mean" not in str(table[2])


def test_a_cap_that_the_other_quantiles_pass_changes_nothing():
    law = stats.lognorm(0.7, scale=190)
    wages = rmx.from_quantiles(FIVE, capped(np.minimum(law.ppf(FIVE), 239.2)), lower=0).mixture
    assert_allclose(wages.quantile(CHECKED), law.ppf(CHECKED), rtol=2e-3)


@pytest.mark.parametrize("x", [GAMMA.ppf(FIVE), [0, 0, 1.5, 4, 9], [1, 1, 2, 4, 9]])
def test_equal_limits_are_exact(x):
    bands, exact = (rmx.from_quantiles(FIVE, own, lower=0).mixture for own in (rmx.Between(x, x), x))
    assert_allclose(bands.quantile(CHECKED), exact.quantile(CHECKED), rtol=1e-5)


def test_an_upper_limit_leaves_room_for_a_point_mass():
    band = rmx.Between([0, 0, 0, 3, 8], [0, 0, 0.5, 3, 8])
    found = rmx.from_quantiles(FIVE, band, lower=0).mixture.quantile(FIVE)
    assert (found >= band.lower - 1e-5).all() and (found <= band.upper + 1e-5).all()


def test_each_row_has_the_moments_that_it_states():
    means, variances = np.array([2.1, nan, 2.1, nan]), np.array([2.4, 2.4, nan, nan])
    x = GAMMA.ppf(FIVE)
    table = rmx.from_quantiles(FIVE, x, lower=0, mean=means, variance=variances, missing="skip")
    for row, *stated in zip(table, means, variances, strict=True):
        found, is_stated = np.array(moments_by_quadrature(row.mixture)), ~np.isnan(stated)
        assert_allclose(found[is_stated], np.array(stated)[is_stated], rtol=2e-3)
        assert_allclose(row.achieved[2:], found, rtol=2e-3)
        given = {name: v for name, v in zip(("mean", "variance"), stated, strict=True) if not np.isnan(v)}
        alone = rmx.from_quantiles(FIVE, x, lower=0, **given).mixture
        assert_allclose(row.mixture.quantile(CHECKED), alone.quantile(CHECKED), rtol=1e-3)


def test_a_variance_alone_gets_the_smoothest_mean():
    def solved(**mean):
        return rmx.from_quantiles(FIVE, GAMMA.ppf(FIVE), lower=0, variance=2.4, unimodal=False, **mean)

    alone = solved()
    for change in (-0.01, 0.01):
        assert solved(mean=alone.mixture.mean() + change).relative_information > alone.relative_information


def with_gaps_and_a_cap(numbers):
    x = rmx.Between(numbers[:7], numbers[:7] + np.array([0, 0, 0, 0, 0, 0, inf]))
    options = {"mean": numbers[7], "samples": "auto", "missing": "skip"}
    return rmx.from_quantiles(DECILES[1:-1], x, lower=0, unimodal=False, **options)


def with_a_variance(numbers):
    return rmx.from_quantiles([0.2, 0.7], numbers[:2], variance=numbers[2], unimodal=False)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("call", "numbers"),
    [(with_gaps_and_a_cap, [0.82, 1.13, nan, 1.66, 2.05, 2.42, 2.6, 2.05]), (with_a_variance, [1, 2.3, 1.1])],
)
def test_gradients_reach_every_stated_cell_under_jit(call, numbers):
    def far(numbers):
        return call(numbers).mixture.quantile(0.95)

    differences = [(far(numbers + step) - far(numbers - step)) / 2e-4 for step in 1e-4 * np.eye(len(numbers))]
    assert_allclose(jax.jit(jax.grad(far))(np.array(numbers)), differences, rtol=0.02, atol=5e-3)


@pytest.mark.thorough
def test_a_skipped_mean_with_another_reference():
    table = rmx.from_quantiles(
        FIVE,
        GAMMA.ppf(FIVE),
        mean=[2.1, nan],
        missing="skip",
        unimodal=False,
        lower=0,
        reference=rmx.TransformedMixture(rmx.GaussianMixture([1], [0.5], [0.6]), rmx.Log()),
    )
    means = table.mixture.mean()
    assert means[0] == pytest.approx(2.1, rel=1e-4) and abs(means[1] - 2.1) > 0.01


@pytest.mark.parametrize("count", [300, 3000])
def test_the_estimated_count_of_draws_does_as_well_as_the_true_one(count):
    rng, x = np.random.default_rng(count), np.linspace(0, 10, 200)
    table = np.quantile(GAMMA.rvs((20, count), random_state=rng), LEVELS, axis=1).T
    known, estimated = (rmx.from_quantiles(LEVELS, table, lower=0, samples=n) for n in (count, "auto"))
    errors = [abs(own.mixture.pdf(x) - GAMMA.pdf(x)).mean() for own in (known, estimated)]
    assert errors[1] < 1.1 * errors[0] and 0.7 < np.median(estimated.specs[0].samples) / count < 1.4


def test_two_modes_survive_the_estimate():
    rng = np.random.default_rng(0)
    x = np.quantile(rng.normal(size=3000) + 6 * (rng.random(3000) < 0.4), LEVELS)
    solution = rmx.from_quantiles(LEVELS, x, samples="auto")
    assert peaks(solution.mixture, 0.1) == 2 and solution.specs[0].samples > 1000


def test_the_note_on_uneven_gaps_names_it():
    x = np.quantile(np.random.default_rng(1).normal(size=200), LEVELS)
    assert any('samples="auto"' in note for note in rmx.from_quantiles(LEVELS, x).notes)


@pytest.mark.parametrize("by", [0.01, 0.4, 1.0])
def test_deciles_that_cross_leave_one_peak(by):
    table = np.tile(stats.norm.ppf(DECILES), (8, 1))
    for index, row in enumerate(table):
        row[index] = row[index + 1] + by * (row[index + 1] - row[index])
    assert all(peaks(row) == 1 for row in rmx.from_quantiles(DECILES, table, crossing="sort").mixture)


@pytest.mark.parametrize("mean", [None, 5.3])
@pytest.mark.parametrize("ends", [(0, 12), (0, inf), (-inf, inf)])
def test_a_small_table_is_no_comb(ends, mean):
    edges, counts = np.r_[ends[0], 1:12, ends[1]], np.array([0, 1, 3, 2, 7, 3, 6, 2, 3, 0, 1, 0])
    exact, noisy = (rmx.from_bins(edges, counts, mean=mean, samples=n).mixture for n in (None, 28))
    assert peaks(exact) > 2 and peaks(noisy) == 1
    assert stats.chisquare(counts, 28 * np.diff(noisy.cdf(edges)), sum_check=False).pvalue > 0.05


def test_a_large_table_keeps_its_shares():
    shares = np.array([0.2, 0.1, 0.4, 0.3])
    found = rmx.from_bins(np.arange(5), shares, samples=[1e8, 1e4]).mixture.cdf(np.arange(5))
    assert (abs(np.diff(found) - shares).max(1) < [2e-4, 2e-2]).all()


@pytest.mark.thorough
def test_gradients_reach_the_counts_of_a_small_table():
    def tail(counts):
        return rmx.from_bins([0, 1, 2, 3, 4, inf], counts, samples=counts.sum()).mixture.sf(3.5)

    counts = np.array([14.0, 2, 17, 3, 4])
    differences = [(tail(counts + step) - tail(counts - step)) / 2e-3 for step in 1e-3 * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(tail))(counts), differences, rtol=0.02, atol=1e-4)
