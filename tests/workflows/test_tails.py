"""The tails of the `from_` calls, and valid inputs of extreme shape."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rootmix_jax as rmx
from benchmarks import one_call_stress
from benchmarks.one_call_problems import LEAST_ROOM, PROBLEMS

inf = np.inf
THREE, FIVE = [0.1, 0.5, 0.9], [0.05, 0.25, 0.5, 0.75, 0.95]
EDGES, COUNTS = np.array([0, 10, 20, 50, 100, inf]), np.array([20, 30, 30, 15, 5])
OPEN_EDGES = np.r_[-inf, EDGES[1:]]
FAR = np.array([1e-6, 1e-3, 0.3, 1 - 1e-3, 1 - 1e-6])


def tail_notes(solution):
    return [note for note in solution.notes if "is assumed" in note]


@pytest.mark.parametrize("call", PROBLEMS)
def test_random_feasible_inputs_are_solved(call):
    assert one_call_stress.verdicts(call, 15, seed=99) == {"solved": 15}


def test_the_random_run_catches_a_wrong_answer(monkeypatch):
    honest = rmx.from_moments
    monkeypatch.setattr(rmx, "from_moments", lambda mean, variance: honest(mean, 1.001 * variance))
    assert one_call_stress.judged("from_moments", {"mean": 0.0, "variance": 1.0})[0] == "false success"


@pytest.mark.parametrize("sigma", [0.1, 1.0, 2.5])
@pytest.mark.parametrize("p", [THREE, FIVE, [0.25, 0.75]])
def test_the_quantiles_of_a_lognormal_give_that_lognormal(p, sigma):
    law = stats.lognorm(sigma, scale=7.0)
    density = rmx.from_quantiles(p, law.ppf(p), lower=0, unimodal=False).mixture
    assert_allclose(density.quantile(FAR), law.ppf(FAR), rtol=2e-3)


def test_an_ordinary_prior_is_that_of_the_skewed_reference():
    tempered, skewed = (
        rmx.from_quantiles(THREE, [4, 7, 15], lower=0, reference=r) for r in ("tempered", "skewed")
    )
    p = np.linspace(0.01, 0.99, 50)
    assert_allclose(tempered.mixture.quantile(p), skewed.mixture.quantile(p), rtol=1e-3)
    assert tempered.mixture.mean() == pytest.approx(float(skewed.mixture.mean()), rel=1e-3)
    assert not tempered.notes


@pytest.mark.parametrize("bounds", [{"lower": 0}, {"lower": 0, "upper": 1e9}])
def test_a_skew_on_the_logarithm_does_not_run_away(bounds):
    solution = rmx.from_quantiles(THREE, [1.2, 5, 190], **bounds)
    skewed = rmx.from_quantiles(THREE, [1.2, 5, 190], reference="skewed", **bounds)
    assert solution.mixture.mean() < 100 and skewed.mixture.mean() > 1000
    assert "tail above 190" in tail_notes(solution)[0] and "of the mean" in tail_notes(skewed)[0]
    mirrored = rmx.from_quantiles(THREE, [-190, -5, -1.2], upper=0)
    assert mirrored.mixture.mean() == pytest.approx(-float(solution.mixture.mean()), rel=0.01)
    assert "tail below -190" in tail_notes(mirrored)[0]


def test_the_note_gives_the_share_of_the_variance_and_goes_when_that_is_stated():
    solution = rmx.from_quantiles([0.25, 0.5, 0.75], [1, 3, 7], lower=0)
    density = solution.mixture
    past = integrate.quad(lambda x: 2 * (x - 7) * density.sf(x), 7, 2000, points=[20, 100], limit=200)[0]
    assert f"{100 * past / density.variance():.0f} % of the variance" in tail_notes(solution)[0]
    specs = [rmx.Mean(5.5), rmx.Variance(80.0)]
    assert not rmx.from_quantiles([0.25, 0.5, 0.75], [1, 3, 7], lower=0, specs=specs).notes


def test_a_stated_mean_may_have_a_longer_tail():
    solution = rmx.from_quantiles(THREE, [1.2, 5, 190], lower=0, specs=rmx.Mean(900.0))
    assert solution.mixture.mean() == pytest.approx(900, rel=1e-5) and solution.relative_information < 1


def test_a_stalled_server():
    solution = rmx.from_quantiles([0.5, 0.75, 0.9, 0.99], [9, 10.5, 12, 1300], lower=0)
    assert 1300 < solution.mixture.quantile(0.999) < 10_000 and tail_notes(solution)


def test_a_short_tail_is_no_wall_and_has_no_pole():
    assert rmx.from_quantiles(THREE, [-1, 0, 2]).mixture.log_prob(-5.0) > -15
    density = rmx.from_quantiles(THREE, [0.3, 5, 200], lower=0, unimodal=False).mixture
    assert (np.diff(density.log_prob(np.geomspace(1e-30, 1e-4, 20))) > 0).all()


@pytest.mark.thorough
def test_solve_takes_the_tempered_reference():
    solved = rmx.solve(rmx.Quantile(THREE, [1.2, 5, 190]), transform=rmx.Log(), reference="tempered")
    direct = rmx.from_quantiles(THREE, [1.2, 5, 190], lower=0, unimodal=False)
    assert_allclose(solved.mixture.quantile(FAR), direct.mixture.quantile(FAR), rtol=1e-5)
    in_terms_of_solve = [note.replace("the `mean`", "a `Mean`") for note in tail_notes(direct)]
    assert tail_notes(solved) == in_terms_of_solve != []


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("answer", "numbers"),
    [
        (lambda x: rmx.from_quantiles(THREE, x, lower=0, unimodal=False), [1.2, 5.0, 190.0]),
        (lambda x: rmx.from_bins(OPEN_EDGES, COUNTS + x[:2] @ np.eye(2, 5, 3), mean=x[2]), [2.0, 1.0, 50.0]),
    ],
)
def test_gradients_reach_the_tails(answer, numbers):
    def far(x):
        return answer(x).mixture.quantile(np.array([1e-3, 0.999]))

    steps = 1e-5 * np.diag(numbers)
    differences = [(far(numbers + step) - far(numbers - step)) / (2 * step.sum()) for step in steps]
    assert_allclose(jax.jit(jax.jacrev(far))(np.array(numbers)).T, differences, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize(("width", "counts"), [(7, [20, 10, 6, 4, 60]), (10, [1, 1, 1, 1, 96])])
def test_a_full_open_bin_has_a_tail_on_the_scale_of_its_table(width, counts):
    solution = rmx.from_bins(np.r_[width * np.arange(5), inf], counts)
    density, at_last_hazard = solution.mixture, width * counts[-1] / counts[-2]
    assert 0.5 < density.mean() / at_last_hazard < 2 and tail_notes(solution)
    x = np.r_[np.linspace(0, 2, 200), np.geomspace(2, 1e6, 20_000)]
    score = np.trapezoid(np.where(np.arange(len(x)) < 200, density.cdf(x), density.sf(x)) ** 2, x)
    assert density.crps(2.0) == pytest.approx(score, rel=1e-4)


def test_no_score_is_negative_under_a_tail_that_runs_away():
    density = rmx.from_quantiles([0.01, 0.02, 0.04], [1, 2, 300], lower=0, reference="skewed").mixture
    assert density.crps(2.0) > density.quantile(0.5) / 4


def test_an_age_table_keeps_a_short_tail():
    shares = [5.9, 6.1, 6.4, 6.5, 6.7, 7, 6.9, 6.6, 6.3, 6, 6.2, 6.6, 6.4, 5.5, 4.5, 3, 1.9, 2]
    density = rmx.from_bins(np.r_[0:90:5, inf], shares).mixture
    assert density.sf(95.0) / density.sf(85.0) > 0.1 and density.sf(115.0) / density.sf(85.0) < 0.01


def test_one_open_end_does_not_decide_the_other():
    def top_share(first, sign=1):
        edges = np.array([first, 6300, 36000, 119000, 458000, inf])
        counts, means = np.array([10, 40, 40, 9, 1]), np.array([1258, 19956, 65346, 192581, 1304561])
        density = rmx.from_bins(sign * edges[::sign], counts[::sign], bin_means=sign * means[::sign]).mixture
        ends = np.sort([density.quantile(0.5 + 0.4999 * sign), sign * inf])
        return 1e-4 * density.mean_between(*ends) / density.mean()

    assert_allclose([top_share(0), top_share(-inf), top_share(-inf, -1), top_share(0, -1)], 0.04, rtol=0.1)


@pytest.mark.parametrize("factor", [0.9, 1.28])
def test_a_mean_makes_no_comb(factor):
    edges, counts = np.r_[0, 2.0 ** np.arange(14)], np.r_[84, 12 / 4.0 ** np.arange(13)]
    plain = rmx.from_bins(edges, counts).mixture
    solution = rmx.from_bins(edges, counts, mean=factor * plain.mean())
    density = solution.mixture
    assert (np.diff(density.log_prob(np.geomspace(1, 4000, 500))) < 0).all()
    in_first_bin = 0.84 * (density.mean_between(0, 1) - plain.mean_between(0, 1))
    assert in_first_bin / (density.mean() - plain.mean()) > 0.7 and not solution.notes


def test_an_infinite_moment_is_infinite(tmp_path):
    solution = rmx.from_bins(EDGES, COUNTS, mean=40)
    rmx.save(tmp_path / "table", solution.mixture)
    density = rmx.load(tmp_path / "table")
    assert -2 < np.diff(np.log(density.sf(np.array([1e9, 1e10]))))[0] / np.log(10) < -1
    assert density.mean() == pytest.approx(40) and "variance is infinite" in tail_notes(solution)[0]
    assert density.variance() == density.moment(3) == density.affine(1.0, 2.0).variance() == inf
    assert rmx.pool([density, density.affine(1.0, 2.0)]).variance() == inf
    assert not np.isfinite(rmx.pool([density, density], method="quantile").variance())
    mirrored = rmx.from_bins(-EDGES[::-1], COUNTS[::-1], mean=-40).mixture
    assert mirrored.variance() == -mirrored.moment(3) == inf


def test_a_variance_that_is_nearly_infinite_counts_its_far_tail():
    density = rmx.from_bins(EDGES, COUNTS, bin_means=[np.nan] * 4 + [205]).mixture
    x = np.r_[0, np.geomspace(1e-2, 1e14, 40_001)]
    tails = np.asarray(density.sf(x))
    index = np.log(tails[-2] / tails[-1]) / np.log(x[-1] / x[-2])
    assert 2 < index < 2.1
    expected = np.trapezoid(2 * x * tails, x) + 2 * x[-1] ** 2 * tails[-1] / (index - 2)
    assert density.moment(2) == pytest.approx(expected, rel=1e-3)


def test_a_stated_variance_is_finite():
    density = rmx.from_bins(EDGES, COUNTS, mean=40, specs=rmx.Variance(8000.0)).mixture
    assert density.variance() == pytest.approx(8000, rel=1e-4)


@pytest.mark.parametrize("mean", [0.0, 15.0, 35.0, 100.0])
def test_two_open_ends_take_any_mean(mean):
    arguments = {"edges": OPEN_EDGES, "counts": COUNTS, "mean": mean}
    assert one_call_stress.judged("from_bins", arguments) == ("solved", "")


def test_one_bin_with_nearly_all_of_the_mass():
    arguments = {"edges": np.array([-inf, 1, 2, 3, 5, inf]), "counts": np.array([1, 1, 1e6, 1, 1])}
    assert one_call_stress.judged("from_bins", arguments) == ("solved", "")


@pytest.mark.parametrize("kurtosis", [-1.0, -1.2, -1.7])
def test_flat_and_two_humped_moments_are_smooth(kurtosis):
    density = rmx.from_moments(0, 1, 0, kurtosis).mixture
    assert density.pdf(np.linspace(-3, 3, 601)).max() < 1 and density.log_prob(1.3) > -2
    assert density.log_prob(3.0) > -60


@settings(max_examples=25)
@given(st.floats(-15, 15), st.sampled_from([1, 3, 20, 60, 2000]))
def test_moments_solve_down_to_the_stated_margin(skewness, rooms):
    kurtosis = skewness**2 - 2 + rooms * LEAST_ROOM * (skewness**2 + 4)
    arguments = {"mean": 0.0, "variance": 1.0, "skewness": skewness, "excess_kurtosis": kurtosis}
    assert one_call_stress.judged("from_moments", arguments) == ("solved", "")


@pytest.mark.parametrize("moments", [(0, 5, 50), (0, 6, 90), (0, 8, 192), (0, 10, 200), (0.5, 4, 32)])
def test_strong_skews_near_the_lognormal(moments):
    arguments = dict(zip(("mean", "skewness", "excess_kurtosis"), moments, strict=True)) | {"variance": 1.0}
    arguments |= {"lower": 0.0} if moments[0] else {}
    assert one_call_stress.judged("from_moments", arguments) == ("solved", "")


def test_a_near_tie_is_a_tie():
    near, exact = (rmx.from_quantiles(FIVE, [1, 2, 2 + gap, 3, 4]) for gap in (1e-9, 0))
    assert_allclose(near.mixture.quantile(FIVE), exact.mixture.quantile(FIVE), atol=0.01)
    assert near.notes == exact.notes


def test_long_runs_of_ties_stay_within_their_rounding():
    p = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
    x = np.r_[[1763] * 7, 2152, 2780, 2806, 2843, 2857, 2858, 2896, 2921, 3549, [3938] * 7]
    assert abs(rmx.from_quantiles(p, x, lower=0, rounding=1).mixture.quantile(p) - x).max() < 0.501


@pytest.mark.parametrize(
    ("shift", "bounds"), [(0, {"upper": 1e9}), (0, {"lower": -1e17}), (1.7e9, {"lower": 0})]
)
def test_a_distant_bound_changes_nothing(shift, bounds):
    x = np.array([1, 2, 3, 5, 9])
    bounded, free = rmx.from_quantiles(FIVE, shift + x, **bounds), rmx.from_quantiles(FIVE, x)
    assert_allclose(bounded.mixture.quantile(FAR) - shift, free.mixture.quantile(FAR), atol=1e-3)


def test_quantiles_on_a_bound_leave_room_for_further_knowledge():
    specs = [rmx.Mean(0.01), rmx.Variance(0.0012)]
    density = rmx.from_quantiles([0.1, 0.25, 0.75, 0.9], [0] * 4, lower=0, upper=1, specs=specs).mixture
    assert density.cdf(0.0) >= 0.9
    assert_allclose([density.mean(), density.variance()], [0.01, 0.0012], rtol=1e-3)
