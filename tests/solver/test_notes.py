"""Notes fire on an answer that a user would object to, their remedies work, and plain answers have none."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx

inf = np.inf
FIVE = [0.05, 0.25, 0.5, 0.75, 0.95]
DECILES, NEEDLE = np.arange(1, 10) / 10, np.array([62, 75, 86, 94, 104, 104.02, 116, 127, 141])
AGES, PEOPLE = np.array([0, 10, 20, 30, 40, 60, 90]), np.array([10000, 10000, 9500, 9000, 14000, 7000])
FAMILIES = {
    "default": {},
    "log": {"transform": rmx.Log()},
    "hats": {"family": rmx.TriangularFamily((-400, 900))},
}
each_family = pytest.mark.parametrize("options", FAMILIES.values(), ids=FAMILIES)


def only_note(specs, **options):
    (note,) = rmx.solve(specs, **options).notes
    return note


@pytest.mark.thorough
@each_family
def test_a_heavy_open_bin(options):
    edges = [0, 50, 65, 75, 85, inf]
    note = only_note(rmx.Histogram(edges, [400, 1100, 1800, 2700, 4000]), **options)
    assert "open bin above 85 holds 40 %" in note and "`Mean`" in note
    assert rmx.solve(rmx.Histogram(edges, [400, 1100, 1800, 2700, 600]), **options).notes == ()


@pytest.mark.thorough
def test_an_open_bin_below_until_a_mean_holds_it():
    bins = rmx.Histogram([-inf, 4, 5, 6, inf], [0.9, 0.09, 0.01, 0])
    assert "open bin below 4 holds 90 %" in only_note(bins)
    assert rmx.solve([bins, rmx.Mean(2.7)]).notes == ()


def test_a_closed_full_bin():
    assert "closed edge at 0 " in only_note(rmx.Histogram(AGES, PEOPLE))
    assert "closed edge at 90 " in only_note(rmx.Histogram(90 - AGES[::-1], PEOPLE[::-1]))


@pytest.mark.thorough
def test_what_frees_a_closed_full_bin():
    for remedy in ({"family": rmx.TriangularFamily((0, 90), edges="free")}, {"transform": rmx.Log()}):
        freed = rmx.solve(rmx.Histogram(AGES, PEOPLE), **remedy)
        assert freed.notes == () and PEOPLE.sum() * freed.mixture.cdf(1.0) == pytest.approx(1000, rel=0.2)


@pytest.mark.thorough
@each_family
def test_a_peak_that_the_bins_do_not_show(options):
    assert "`Unimodal()`" in only_note(rmx.Quantile(FIVE, [12, 24, 36, 39, 44]), **options)
    # These bins show both peaks themselves.
    assert rmx.solve(rmx.Quantile(FIVE, [12, 16, 30, 40, 44]), **options).notes == ()


@pytest.mark.thorough
@each_family
def test_plain_quantiles_have_no_note(options):
    for truth in (
        stats.norm(50, 9),
        stats.gamma(3, scale=9),
        stats.lognorm(0.6, scale=30),
        stats.t(3, 50, 5),
    ):
        assert rmx.solve(rmx.Quantile(FIVE, truth.ppf(FIVE)), **options).notes == ()


@pytest.mark.thorough
def test_a_solution_prints_under_jit_and_debug_nans():
    solution, texts = rmx.solve(rmx.Quantile(FIVE, [12, 24, 36, 39, 44])), []
    jax.eval_shape(lambda: texts.append(str(solution)))
    with jax.debug_nans(True):
        assert "Quantile" in texts[0] and "Note:" in str(solution)


@pytest.mark.thorough
def test_a_needle_and_a_comb():
    note = only_note(rmx.Quantile(DECILES, NEEDLE))
    assert "between 104 and 104.02, a needle" in note and "Between" in note
    assert "uneven gaps" in only_note(rmx.Quantile(DECILES, [0, 1, 4, 5, 8, 9, 12, 13, 16]))


@pytest.mark.thorough
def test_bands_remove_a_needle():
    assert rmx.solve(rmx.Quantile(DECILES, rmx.Between(NEEDLE - 4, NEEDLE + 4))).notes == ()


@pytest.mark.thorough
def test_quotes_that_need_a_tail_are_no_sliver():
    strikes = np.arange(40.0, 161.0, 10.0)

    def calls(sigma):
        d = np.log(100 / strikes) / sigma + sigma / 2
        return 100 * stats.norm.cdf(d) - strikes * stats.norm.cdf(d - sigma)

    prices = np.round(0.95 * calls(0.08) + 0.05 * calls(0.4) - np.maximum(100 - strikes, 0), 2)
    quotes = rmx.Expectation(
        lambda x: jnp.maximum(jnp.where(strikes < 100, strikes - x, x - strikes), 0),
        rmx.Between(prices - 0.005, prices + 0.005),
    )
    assert rmx.solve([rmx.Mean(100.0), quotes]).notes == ()


def test_a_sliver_is_found_on_hats_and_under_an_expectation():
    specs = [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Expectation(lambda x: x**3, 1.0)]
    solution = rmx.solve(specs, family=rmx.TriangularFamily((-30, 30)))
    assert abs(stats.skew(solution.mixture.quantile(np.linspace(0.001, 0.999, 999)))) < 0.1
    (note,) = solution.notes
    assert "sliver" in note and "Expectation" in note and "Mean" not in note

    # As after unpickling in another process, where a lambda is lost.
    program = solution.specs[2].fn.program
    lost = type(program)(program.key._replace(objects=(object(),)))
    stale = copy.deepcopy(solution)
    vars(stale.specs[2].fn)["program"] = lost
    assert "SUCCESS" in str(stale)


def test_a_reach_that_shapes_the_answer():
    solution = rmx.solve(rmx.Mean(0.0), family=rmx.GridFamily(reach=5.0))
    (note,) = solution.notes
    assert solution.at_reach and "`reach` shapes the answer" in note
