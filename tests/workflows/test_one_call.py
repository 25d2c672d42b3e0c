"""`from_quantiles`, `from_bins` and `from_moments`. Tables of one shape share their compiled programs."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import rootmix_jax as rmx
from rootmix_jax.workflows.one_call.general import _request
from rootmix_jax.workflows.one_call.quantiles import _Quantiles

inf, nan = np.inf, np.nan
P = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def bounded(x, lower=-inf, upper=inf, **options):
    return rmx.from_quantiles(P, x, lower=lower, upper=upper, **options)


def peaks(density, lower, upper):
    f = np.asarray(density.pdf(np.linspace(lower, upper, 2001)))
    rims = np.minimum(np.maximum.accumulate(f), np.maximum.accumulate(f[::-1])[::-1])
    return 1 + (np.diff(1 * (f < 0.99 * rims)) > 0).sum()


def total_variation(density, law, lower, upper):
    x = np.linspace(lower, upper, 2001)
    return np.trapezoid(abs(density.pdf(x) - law.pdf(x)), x) / 2


@pytest.mark.thorough
@given(st.lists(st.floats(0.05, 20), min_size=5, max_size=5), st.floats(-1e3, 1e3), st.booleans())
def test_any_increasing_quantiles_are_met_with_a_finite_log_density(gaps, origin, is_bounded):
    x = origin + np.cumsum(gaps)
    density = bounded(x, origin if is_bounded else -inf).mixture
    np.testing.assert_allclose(density.cdf(x), P, rtol=1e-5)
    np.testing.assert_allclose(density.quantile(P), x, atol=1e-5 * np.ptp(x))
    far = origin + np.array([1e-6, 1e9, 1e30, -1e-6, -1e30])
    assert np.isfinite(density.log_prob(far)).tolist() == [True] * 3 + [not is_bounded] * 2


@given(st.floats(0.1, 1.0))
def test_a_lognormals_quantiles_leave_its_peak_round_and_in_place(deviation):
    law, mode = stats.lognorm(deviation), np.exp(-(deviation**2))
    density, x = bounded(law.ppf(P), 0).mixture, mode * np.exp(deviation * np.linspace(-0.5, 0.5, 101))
    np.testing.assert_allclose(density.pdf(x), law.pdf(x), rtol=1e-4)
    np.testing.assert_allclose(density.mode(), mode, rtol=1e-3 * deviation)


@pytest.mark.thorough
def test_one_peak_where_the_bins_show_one_and_only_there():
    for x in [12, 24, 36, 39, 44], [10, 17.5, 30, 42.5, 50], [25, 50, 55, 60, 70], [17, 24, 25, 25.2, 41]:
        assert peaks(bounded(x).mixture, -10, 90) == 1
    assert peaks(bounded([13.5, 32.5, 43.5, 53.5, 62.5], 0).mixture, 0, 90) == 1
    assert peaks(bounded([1, 2, 3, 30, 31]).mixture, -10, 60) == 2
    assert peaks(bounded([12, 24, 36, 39, 44], unimodal=False).mixture, -10, 60) > 1


@pytest.mark.thorough
def test_samples_leave_the_reference_its_room_for_one_peak():
    x, draws = np.array([12.0, 24, 36, 39, 44]), rmx.Samples(np.linspace(10.0, 45.0, 20))
    row = dict.fromkeys(["lower", "upper", "rounding", "samples", "most", "mean", "variance"]) | {
        "p": P,
        "x": x,
    }
    widened, plain = (
        _request(
            _Quantiles((draws,), len(P), True, None, "skewed", False, False, False, unimodal), False, row
        )
        for unimodal in (True, False)
    )
    scores = widened.transform[0]
    assert scores.law.scale > 1.01 * plain.transform[0].law.scale
    np.testing.assert_allclose(widened.specs[-1].spec.x, scores.forward(draws.x))


@pytest.mark.thorough
def test_quantiles_on_a_bound_are_a_point_mass_with_no_pole():
    rain = bounded([0, 0, 0, 2, 9], 0).mixture
    assert 0.5 <= rain.cdf(0) < 0.75 and rain.cdf(-1e-9) == 0
    np.testing.assert_allclose(rain.quantile(P), [0, 0, 0, 2, 9], rtol=1e-5)
    assert np.mean(rain.sample(jax.random.key(0), 20_000) == 0) == pytest.approx(
        float(rain.cdf(0)), abs=0.015
    )
    assert not bounded([0, 0, 0, 2, 5], 0).notes
    assert rain.pdf(1e-12) == pytest.approx(float(rain.pdf(1e-3)), rel=0.01)
    assert bounded(np.zeros(5), 0).mixture.cdf(0) > 0.9999
    capped = bounded([7, 16, 17, 20, 36], 0, 36).mixture
    assert 0.1 <= capped.sf(36 - 1e-6) < 0.25 and capped.sf(30) > 1.02 * capped.sf(36 - 1e-6)
    cloud = bounded([0, 0, 0.3, 1, 1], 0, 1).mixture
    np.testing.assert_allclose(cloud.quantile(P), [0, 0, 0.3, 1, 1], rtol=1e-5)
    assert cloud.cdf(1) == 1 and cloud.cdf(1 - 1e-9) <= 0.75


@pytest.mark.thorough
def test_the_crps_agrees_with_quadrature_on_and_past_point_masses():
    for x, upper in ([0, 0, 1, 4, 9], inf), ([0, 0, 0.3, 1, 1], 1), ([2, 3, 4.5, 9, 60], inf):
        density, y = bounded(x, 0, upper).mixture, np.array([-1.0, 0.0, 0.5, 1.0, 40.0, 1e12])
        grid = np.unique(np.r_[y, 1 - 1e-12, np.geomspace(1e-9, 1e13, 40_001)])
        below, middles = np.asarray(density.cdf(grid[1:] / 2 + grid[:-1] / 2)), grid[1:] / 2 + grid[:-1] / 2
        np.testing.assert_allclose(
            density.crps(y), (below - (middles > y[:, None])) ** 2 @ np.diff(grid), 1e-5
        )


@pytest.mark.thorough
def test_a_table_of_counts_in_which_a_bad_row_fails_alone(precision):
    rows = [
        [0, 0, 0, 0, 0],
        [3, 3, 3, 3, 3],
        [0, 0, 1, 1, 4],
        [40, 55, 70, 90, 140],
        [5, 3, 2, 1, 0],
        [0, nan, 1, 2, 3],
    ]
    solutions = rmx.from_quantiles(P, pd.DataFrame(rows), lower=0, rounding=1)
    assert solutions.status.tolist() == [0] * 4 + [rmx.Status.BAD_INPUT] * 2
    quantiles = np.asarray(solutions.mixture.quantile(P))
    assert (abs(quantiles[:4] - rows[:4]) <= 0.501).all() and np.isnan(quantiles[4:]).all()
    assert (solutions.mixture.cdf(-1e-6)[:4] == 0).all()


def test_rows_without_a_reference_take_further_knowledge_and_fail_alone():
    rows, mean = [[1.0, 2.0, 3.0], [1.0, 2.0, 4.0]], rmx.Mean(1.5)
    solutions = rmx.from_quantiles(
        [0.25, 0.5, 0.75], rows, upper=3.8, rounding=1, reference=None, unimodal=False, specs=mean
    )
    assert solutions.status.tolist() == [0, rmx.Status.BAD_INPUT]
    assert solutions[0].mixture.mean() == pytest.approx(1.5, rel=1e-4)


def test_a_table_with_further_knowledge_traces_under_strict_promotion():
    def table(x):
        return rmx.from_quantiles(P, x, lower=0, specs=rmx.Mean(0.5))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(table, np.stack([P, P])).status.shape == (2,)


def test_sorted_quantiles_make_no_needle_and_clean_ones_stay():
    p, clean = np.arange(1, 10) / 10, stats.lognorm(0.8).ppf(np.arange(1, 10) / 10)
    crossed = rmx.from_quantiles(p, [62, 75, 86, 94, 104.02, 104, 116, 127, 141], crossing="sort").mixture
    assert crossed.pdf(np.linspace(90, 120, 2001)).max() < 2 * 0.1 / 8
    np.testing.assert_allclose(
        rmx.from_quantiles(p, clean[::-1], crossing="sort").mixture.cdf(clean), p, rtol=1e-5
    )


@pytest.mark.thorough
def test_gradients_under_jit_and_vmap_agree_with_differences():
    def score(x):
        return bounded(x, 0.0, unimodal=False).mixture.quantile(0.99)

    x, steps = np.array([1.0, 3.0, 4.5, 7.0, 15.0]), 1e-4 * np.eye(5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(np.vstack([x, x + steps, x - steps]))
    np.testing.assert_allclose(slopes[0], (values[1:6] - values[6:]) / 2e-4, rtol=1e-3, atol=1e-4)


@pytest.mark.thorough
def test_further_knowledge_is_met_with_the_point_mass_counted():
    payoff = rmx.Expectation(lambda x: x**2, 45.0)
    rain = bounded([0, 0, 1, 4, 9], 0, specs=[rmx.Mean(3.3), payoff]).mixture
    x = np.r_[0, np.geomspace(1e-6, 1e4, 4001)]
    np.testing.assert_allclose(
        [np.trapezoid(rain.sf(x) * k * x ** (k - 1), x) for k in (1, 2)], [3.3, 45], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounded([1, 3, 2, 4, 5]), 'crossing="sort"'),
        (lambda: bounded([-1, 1, 2, 3, 4], 0), "from `lower` to `upper`"),
        (lambda: bounded([1, 2, nan, 4, 5]), "`x` must be finite"),
        (lambda: bounded([1, 2, 3, 4, 5], 9, 0), "less than `upper`"),
        (lambda: bounded([1, 2, 3]), r"shape \(\.\.\., K\)"),
        (lambda: bounded(np.ones((3, 5)), [0, 0]), "one batch shape"),
        (lambda: bounded(P, crossing="fix"), '"refuse" or "sort"'),
        (lambda: rmx.from_quantiles(100 * P, P), "not a percentage"),
        (lambda: rmx.from_bins([0, 1, 2], [1, 2, 3]), "one more entry"),
        (lambda: rmx.from_bins(EDGES, [1, -2, 3, 4], mean=50), "not negative"),
        (lambda: rmx.from_bins(EDGES, [1, 2, 3, 4], mean=5), "`mean` must lie between"),
        (
            lambda: rmx.from_bins(EDGES, [1, 1, 1, 1], mean=70, bin_means=[15, 35, 70, 200]),
            "leave `mean` out",
        ),
        (lambda: rmx.from_moments(0, 1, 1.5, 0, lower=-inf, upper=inf), "must exceed skewness² - 2"),
        (lambda: rmx.from_moments(0.5, 0.3, 0, 0, lower=0, upper=1), r"below \(mean - lower\)"),
        (lambda: rmx.from_moments(1, 4, 1, 3, lower=0, upper=inf), "must exceed c - 1/c"),
        (lambda: rmx.from_moments(0, 1, 0, 2, lower=-2, upper=2), "kurtosis must be below"),
    ],
)
def test_one_bad_problem_raises_with_its_cause_before_any_solve(call, message, monkeypatch):
    monkeypatch.delattr("rootmix_jax.statement.direct.minimise")
    with pytest.raises(ValueError, match=message):
        call()


def test_a_refused_solve_raises_the_error_of_its_specification():
    with pytest.raises(ValueError, match="`rounding`"):
        rmx.from_quantiles(P[::2], [2, 2, 2], lower=0)


EDGES = np.array([0, 25, 50, 100, inf])


@pytest.mark.thorough
def test_closed_edges_are_free_and_every_share_is_exact(precision):
    edges = np.array(
        [[0, 10, 20, 40, 90], [0, 10, 20, 40, inf], [-inf, 1, 2, 3, inf], [-inf, 1, 2, 3, 4], [0, 1, 2, 3, 4]]
    )
    counts = np.array(
        [[10, 10, 20, 50], [1e4, 1e4, 2e4, 4e4], [0.1, 0.4, 0.4, 0.1], [10, 20, 30, 40], [5, 0, 9, 0]]
    )
    solutions = rmx.from_bins(edges, counts)
    density = solutions.mixture
    shares = np.diff(density.cdf(edges, paired=True))
    np.testing.assert_allclose(shares, counts / counts.sum(1, keepdims=True), atol=1e-4)
    heights = np.asarray(density.pdf([-1e-3, 0.0, 1.0, 5.0, 90.0, 90.01]))
    np.testing.assert_allclose(heights[0], [0, 1 / 90, 1 / 90, 1 / 90, 1 / 90, 0], rtol=2e-3)
    np.testing.assert_allclose(heights[1, :4], [0, 1 / 80, 1 / 80, 1 / 80], rtol=0.04)
    np.testing.assert_allclose(solutions.reference.pdf(45.0)[0], 1 / 90, rtol=2e-3)
    assert np.isfinite(density.log_prob(1e9)).tolist() == [False, True, True, False, False]


@pytest.mark.thorough
def test_a_full_outer_bin_is_used_up_to_its_edge_and_one_closed_bin_is_enough(precision):
    counts = np.array([[25, 28, 8, 5], [60, 20, 10, 5], [4, 20, 2, 5], [0, 7, 0, 0], [7, 0, 0, 0]])
    density = rmx.from_bins(np.tile([0, 10, 20, 40, inf], (5, 1)), counts).mixture
    shares = counts / counts.sum(1, keepdims=True)
    np.testing.assert_allclose(density.cdf([10, 20, 40]), shares.cumsum(1)[:, :3], atol=1e-4)
    assert (density.pdf(0.0)[:2] > 0.4 * shares[:2, 0] / 10).all()


def test_a_mean_gives_the_open_bin_its_power_law():
    law = stats.fisk(2.5, scale=50)
    density = rmx.from_bins(EDGES, np.diff(law.cdf(EDGES)), mean=law.mean()).mixture
    x = np.r_[0, np.geomspace(1e-3, 1e12, 4001)]
    assert np.trapezoid(density.sf(x), x) == pytest.approx(law.mean(), rel=1e-4)
    slopes = np.diff(np.log10(density.sf([1e4, 1e5, 1e6, 1e7])))
    assert np.ptp(slopes) < 0.01 and slopes[-1] == pytest.approx(-2.5, rel=0.1)


def test_bracket_averages_give_the_top_incomes():
    law = stats.fisk(2.5, scale=50)
    means = [law.expect(lb=a, ub=b, conditional=True) for a, b in itertools.pairwise(EDGES)]
    solutions = rmx.from_bins(EDGES, 100 * np.diff(law.cdf(EDGES)), bin_means=[means, [nan, *means[1:]]])
    np.testing.assert_allclose(solutions.mixture.quantile(0.999), law.ppf(0.999), rtol=0.05)
    x = np.linspace(50, 100, 1001)
    f = np.asarray(solutions.mixture.pdf(x))
    np.testing.assert_allclose(integrate.simpson(f * x, x=x) / integrate.simpson(f, x=x), means[2], rtol=1e-5)


@pytest.mark.thorough
def test_four_moments_give_back_known_laws(precision):
    laws = [
        stats.t(7),
        stats.norm(),
        stats.gamma(4),
        stats.beta(2, 5),
        stats.uniform(),
        stats.lognorm(0.5),
        stats.expon(),
    ]
    moments, bounds = np.array([law.stats("mvsk") for law in laws]), np.array([law.support() for law in laws])
    solutions = rmx.from_moments(*moments.T, lower=bounds[:, 0], upper=bounds[:, 1])
    assert solutions.success.all()
    for law, solution, most in zip(laws, solutions, [0.02] * 6 + [0.04], strict=True):
        assert total_variation(solution.mixture, law, *law.ppf([1e-4, 1 - 1e-4])) < most
    assert np.isfinite(solutions.mixture.log_prob(-1e3)).tolist() == [True] * 2 + [False] * 5


def test_two_moments_above_a_bound_give_the_lognormal():
    law = stats.lognorm(0.9, loc=2, scale=3)
    density = rmx.from_moments(law.mean(), law.var(), lower=2).mixture
    np.testing.assert_allclose(density.quantile([1e-3, 0.5, 0.999]), law.ppf([1e-3, 0.5, 0.999]), rtol=1e-4)
