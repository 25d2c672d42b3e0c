"""Inputs that could give a wrong density with no warning, and what failures and notes say."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import rootmix_jax as rmx
from benchmarks.independent import Mixture

UNIT = [rmx.Mean(0.0), rmx.Variance(1.0)]
inf = np.inf


def mass(solution, lower, upper):
    return Mixture.of(solution.mixture).probability([lower], [upper])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("lower", "upper", "band"),
    [(7, inf, (5e-9, inf)), (7, inf, (5e-9, 1)), (-inf, 7, (0, 1 - 5e-9)), (-inf, 7, (1e-9, 1 - 5e-9))],
)
def test_a_band_meets_its_small_limit_relatively(lower, upper, band):
    solution = rmx.solve([*UNIT, rmx.Probability(lower, upper, rmx.Between(*band))], 3)
    assert mass(solution, 7, inf) >= 5e-9 * (1 - 1e-5)


@pytest.mark.thorough
def test_a_least_tail_mass_is_met_relatively(precision):
    assert mass(rmx.solve([*UNIT, rmx.Probability(7, inf, rmx.AtLeast(5e-9))]), 7, inf) >= 5e-9 * (1 - 2e-4)


def masses_of(histogram):
    np.testing.assert_array_equal(*histogram.accepted())
    return histogram.accepted()[0]


@pytest.mark.parametrize("scale", [0.01, 1.0, 30.0])
def test_heights_are_never_read_as_a_few_observations(scale):
    x = scale * np.random.default_rng(0).gamma(2.0, size=997)
    for bins in (6, scale * np.array([0, 0.5, 2, 3, 7, 30])):
        (heights, edges), shares = np.histogram(x, bins, density=True), np.histogram(x, bins)[0] / len(x)
        np.testing.assert_allclose(masses_of(rmx.Histogram(edges, heights, density=True)), shares)
        if np.ndim(bins):
            with pytest.raises(ValueError, match="density=True"):
                rmx.Histogram(edges, heights)
        else:
            np.testing.assert_allclose(masses_of(rmx.Histogram(edges, heights)), shares)


def test_heights_of_a_table():
    x = np.random.default_rng(0).normal(size=(500, 2))
    heights, edges = np.histogramdd(x, (3, 4), density=True)
    shares = np.histogramdd(x, edges)[0] / len(x)
    np.testing.assert_allclose(masses_of(rmx.Histogram(edges, heights, density=True)), shares)


@pytest.mark.thorough
def test_masses_that_sum_to_less_leave_the_rest_outside():
    masses = [0.05, 0.1, 0.2, 0.2, 0.15, 0.1]
    solution = rmx.solve(rmx.Histogram(np.arange(7), masses))
    np.testing.assert_allclose([mass(solution, k, k + 1) for k in range(6)], masses, rtol=1e-5)
    assert "sum to 0.8" in solution.notes[0]


@pytest.mark.parametrize(
    ("edges", "counts", "options", "message"),
    [
        ([0, 1, 3, 4], [0.3, 0.49, 0.2], {}, "nearly one"),
        ([0, 1, 3, 4], [0.3, 0.51, 0.2], {}, "nearly one"),
        ([-inf, 0, inf], [0.3, 0.5], {}, "must sum to one"),
        ([0, 1, 2], [3, 5], {"density": True}, "area of at most one"),
        ([0, 1, inf], [0.5, 0.1], {"density": True}, "finite"),
    ],
)
def test_ambiguous_shares_are_refused(edges, counts, options, message):
    with pytest.raises(ValueError, match=message):
        rmx.Histogram(edges, counts, **options)


def test_percentages_and_point_masses_get_a_note():
    assert "divide by 100" in next(rmx.Histogram([0, 1, 2, 3], [30.5, 49.5, 20]).notes())
    x = np.random.default_rng(0).gamma(2.0, size=100)
    assert "60 % of the samples are exactly 0" in next(rmx.Samples(x * (np.arange(100) < 40)).notes())
    assert not list(rmx.Samples(np.round(x)).notes()) and not list(rmx.Histogram([0, 1, 2], [30, 70]).notes())


@pytest.mark.thorough
def test_an_infeasible_step_does_not_ease_the_bounds_of_later_ones():
    def specs(tail):
        return [*UNIT, rmx.Probability(1.5, inf, tail)]

    solutions = [rmx.solve(specs(0.12))]
    for tail in (0.6, 0.12):
        solutions.append(rmx.solve(specs(tail), init=solutions[-1], throw=False))
    first, failed, last = solutions
    assert not failed.success and last.success and last.reach == first.reach
    assert last.mixture.moment(6) == pytest.approx(float(first.mixture.moment(6)), rel=0.05)


@pytest.mark.thorough
def test_every_start_that_is_asked_for_is_tried():
    few, many = (rmx.solve([*UNIT, rmx.Probability(1.5, inf, 0.067)], starts=n).steps for n in (5, 100))
    assert many > few + 95 * 10


@pytest.mark.thorough
def test_a_traced_tolerance_is_checked():
    statuses = jax.vmap(lambda tol: rmx.solve(UNIT, 1, tol=tol).status)(jnp.array([1e-6, 0, -1, 5, np.nan]))
    assert statuses.tolist() == [0, *[rmx.Status.BAD_INPUT] * 4]


@pytest.mark.thorough
def test_a_conflict_is_named():
    with pytest.raises(rmx.SolveError, match=r"they conflict: .*Variance.*Probability"):
        rmx.solve([*UNIT, rmx.Probability(3.0, inf, 0.4)])


@pytest.mark.thorough
def test_too_few_components_are_no_conflict():
    p = np.arange(1, 8) / 8
    with pytest.raises(rmx.SolveError, match=r"3 parameters for the 7 numbers.*GridFamily") as caught:
        rmx.solve(rmx.Quantile(p, scipy.stats.lognorm(1).ppf(p)), 1)
    assert "conflict" not in str(caught.value)


@pytest.mark.thorough
def test_float32_is_named_where_it_is_the_cause(float32):
    q = [1.0, 200.0, 400.0, 651.64, 651.6401, 800.0, 900.0]
    with pytest.raises((rmx.SolveError, ValueError), match="jax_enable_x64"):
        rmx.solve(rmx.Quantile(np.arange(1, 8) / 8, q))


@pytest.mark.thorough
def test_notes_name_a_sliver_and_too_few_components():
    (note,) = rmx.solve([*UNIT, rmx.Skewness(1.0)]).notes
    assert "sliver" in note and "Skewness" in note and "Mean" not in note
    p, q = [0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99], [1.5, 3.3, 9.5, 20, 42, 122.1, 258.5]
    assert "5 free Gaussians" in rmx.solve(rmx.Quantile(p, q), 5).notes[-1]
    assert rmx.solve(UNIT, 1).notes == ()


@pytest.mark.thorough
def test_second_derivatives_pass_through_an_array_of_powers():
    def cubed_variance(v):
        powers = rmx.Expectation(lambda x: x ** jnp.array([1.0, 2.0]), jnp.stack([0.0, v]))
        return rmx.solve([rmx.Variance(rmx.AtMost(100.0)), powers], 1).mixture.variance() ** 3

    assert jax.hessian(cubed_variance)(2.0) == pytest.approx(12, rel=1e-5)


@pytest.mark.thorough
def test_a_failure_on_a_near_tie_names_a_rounding_that_works():
    p, values = np.arange(1, 8) / 8, [300, 400, 550, 651.6407, 651.6409, 700, 900]
    with jax.enable_x64(False):
        with pytest.raises(rmx.SolveError, match=r"near 651\.641 almost tie") as failure:
            rmx.solve(rmx.Quantile(p, values))
        rounding = float(re.search(r"rounding=([\d.]+)", str(failure.value))[1])
        solution = rmx.solve(rmx.Quantile(p, values, rounding=rounding))
        below, above = solution.mixture.cdf(np.add(values, [[-rounding / 2], [rounding / 2]]))
        assert (below <= p + 1e-5).all() and (above >= p - 1e-5).all()
        # The density is almost zero at 550, where one float32 step of the level moves the quantile by 0.03.
        quantiles = np.delete(solution.mixture.quantile(p), 2)
    np.testing.assert_allclose(quantiles, np.delete(values, 2), atol=0.51 * rounding)
    in_float64 = rmx.solve(rmx.Quantile(p, values, rounding=rounding))
    np.testing.assert_allclose(in_float64.mixture.quantile(p), values, atol=0.51 * rounding)
    assert solution.resolution > rounding / 100
