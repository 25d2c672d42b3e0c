"""Awkward but legitimate statements are solved at default settings."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import rootmix_jax as rmx
from benchmarks.independent import Mixture
from benchmarks.random_problems import random_problem
from benchmarks.stress import judge


@pytest.mark.thorough
def test_redundancy_is_no_error():
    bins = rmx.Probability([-np.inf, -1, 1], [-1, 1, np.inf], [0.2, 0.6, 0.2])
    solution = rmx.solve([bins, rmx.Mean(0), bins], 3)
    assert Mixture.of(solution.mixture).probability([-1], [1]) == pytest.approx(0.6, abs=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("p", "x"),
    [([0.75, 0.25, 0.5], [2, -1, 0]), ([0.25, 0.5, 0.6], [10, 400, 405]), ([0.1, 0.5, 0.9], [1e-2, 1, 1e2])],
)
def test_quantiles_in_any_order_and_spacing(p, x, precision):
    mixture = Mixture.of(rmx.solve(rmx.Quantile(p, x)).mixture)
    below = [mixture.probability([-np.inf], [point]) for point in x]
    np.testing.assert_allclose(below, p, rtol=1e-6 if precision == "float64" else 2e-4)


@pytest.mark.parametrize(
    ("edges", "counts"),
    [
        ([0, 1, 2, 3, 4, 5, 6], [0, 30, 80, 50, 10, 0]),
        ([0, 1, 2, 3, 4, 5, 6], [40, 90, 0, 0, 70, 20]),
        ([0, 5, 10, 25, 50, 200, np.inf], [30, 120, 400, 300, 140, 10]),
        ([-3, -1, 0, 0.02, 1, 2, 4], [100, 300, 60, 300, 150, 40]),
        ([0, 1, 2, 3, 4, 5, 6], [0.05, 0.2, 0.3, 0.25, 0.15, 0.05]),
        ([0, 1, 2, 3, 4, 5, 6], [0, 0.2, 0.3, 0.25, 0.25, 0]),
    ],
    ids=["empty ends", "empty middle", "open top", "narrow bin", "masses", "masses with empty bins"],
)
def test_histograms(edges, counts):
    spec = rmx.Histogram(edges, counts)
    mixture = Mixture.of(rmx.solve(spec).mixture)
    masses = np.array([mixture.probability([a], [b]) for a, b in itertools.pairwise(edges)])
    np.testing.assert_allclose(masses, np.clip(masses, spec.target.lower, spec.target.upper), atol=1e-6)
    assert 1 - masses.sum() <= float(spec.beyond) + 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("edges", "masses"),
    [([0, 1, 2, 3, 4], [0.1, 0.6, 0.2, 0.1]), ([-np.inf, 0, 1, 2, np.inf], [0, 0.3, 0.7, 0])],
)
def test_probabilities_that_sum_to_one_and_leave_no_room(edges, masses):
    mixture = Mixture.of(rmx.solve(rmx.Probability(edges[:-1], edges[1:], masses)).mixture)
    np.testing.assert_allclose(
        [mixture.probability([a], [b]) for a, b in itertools.pairwise(edges)], masses, atol=1e-6
    )


@pytest.mark.thorough
def test_a_partition_may_span_specifications_and_hides_no_conflict():
    def bins(masses):
        ends = [(2, 4), (0, 1), (1, 2), (1, 2)]
        return [rmx.Probability(*pair, mass) for pair, mass in zip(ends, masses, strict=True)]

    mixture = Mixture.of(rmx.solve(bins([0.3, 0.2, 0.5, 0.5])).mixture)
    masses = [mixture.probability([a], [b]) for a, b in [(0, 1), (1, 2), (2, 4)]]
    np.testing.assert_allclose(masses, [0.2, 0.5, 0.3], atol=1e-6)
    with pytest.raises(rmx.SolveError):
        rmx.solve(bins([0.3, 0.2, 0.5, 0.45]), max_steps=3000)


@pytest.mark.thorough
def test_support_of_two_intervals():
    mixture = Mixture.of(rmx.solve(rmx.Support([0, 3], [1, 5], leak=0.01, union=True), 4).mixture)
    assert mixture.probability([0], [1]) + mixture.probability([3], [5]) == pytest.approx(0.99, abs=1e-7)


@pytest.mark.thorough
def test_expectations_alone_find_their_own_scale():
    solution = rmx.solve(rmx.Expectation(lambda x: jnp.array([x, x**2]), [1e4, 1e8 + 900]), 2)
    assert solution.fisher_information == pytest.approx(1 / 900, rel=1e-4)


@pytest.mark.thorough
def test_an_indicator_expectation_fails_and_reports_its_true_miss():
    """Its cubature has no slope in x, and one component has no weights to move."""
    with pytest.raises(rmx.SolveError, match="Expectation") as caught:
        rmx.solve([rmx.Variance(1), rmx.Mean(0), rmx.Expectation(lambda x: x > 1.5, 0.12)], 1)
    nearest = caught.value.solution
    tail = Mixture.of(nearest.mixture).probability([1.5], [np.inf])
    assert nearest.achieved[2] == pytest.approx(tail, abs=2e-3) and abs(tail - 0.12) > 0.01


@pytest.mark.thorough
def test_a_steep_smooth_step_stands_in_for_an_indicator():
    step = rmx.Expectation(lambda x: jax.nn.sigmoid(20 * (x - 1.5)), 0.12)
    mixture = rmx.solve([rmx.Variance(1), rmx.Mean(0), step], 2).mixture
    x = np.linspace(-12, 12, 24001)
    assert np.trapezoid(special.expit(20 * (x - 1.5)) * mixture.pdf(x), x) == pytest.approx(0.12, abs=1e-4)


@pytest.mark.thorough
def test_a_derivative_gets_no_needle():
    solution = rmx.solve([rmx.Mean(0), rmx.Variance(1), rmx.Derivative(0.0, 0.15)])
    x = np.linspace(-4, 4, 801)
    bends = np.diff(solution.mixture.pdf(x), 2) / 0.01**2
    assert solution.at_resolution and abs(bends).max() < 3 * stats.norm.pdf(0)


def test_values_in_two_dimensions_get_no_needle():
    specs = [rmx.Mean([0, 0]), rmx.Covariance(np.eye(2)), rmx.Value([[1, 0], [-1, 1]], [0.16, 0.03])]
    mixture = rmx.solve(specs, 4).mixture
    # A Gaussian would have 0.097 there, and a needle would fall back to that at once.
    assert mixture.pdf(np.array([[1.2, 0], [0.8, 0], [1, 0.2], [1, -0.2]])).mean() > 0.9 * 0.16


@pytest.mark.thorough
@pytest.mark.parametrize("layout", [1, 2, 4])
def test_random_feasible_problems(layout):
    assert [judge(random_problem(layout, draw, seed=7))[0] for draw in range(3)] == ["good"] * 3
