"""The paper's examples and the problems with known minima."""

import jax
import numpy as np
import pytest
from scipy import stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.independent import Mixture

FINE = rmx.GaussianFamily(resolution=reference.RESOLUTION)
PAPER_X, PAPER_VALUES = [-2, -1, 0, 1], [0.1, 0.25, 0.25, 0.4]


def paper_values(components):
    return rmx.solve([rmx.Mean(0.0), rmx.Value(PAPER_X, PAPER_VALUES)], components)


@pytest.mark.thorough
@pytest.mark.parametrize("components", [3, 5, 10])
@pytest.mark.parametrize("name", reference.PROBLEMS)
def test_reference_problem(name, components):
    known = reference.PROBLEMS[name]
    solution = rmx.solve(reference.specs_of(name), components, family=FINE)
    _, information = Mixture.of(solution.root).squared()
    assert reference.violation(name, Mixture.of(solution.mixture)) <= 1e-6
    assert solution.max_violation <= 1e-6
    assert solution.fisher_information == pytest.approx(information, rel=1e-10)
    assert known["minimum"] - 1e-5 <= information <= 1.005 * known["best_known"][str(components)]
    assert np.sqrt(solution.root.covariances.min()) >= reference.RESOLUTION * (1 - 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("components", [1, 3, 4, 5])
def test_first_example_is_the_gaussian(components):
    solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0)], components)
    x = np.linspace(-4, 4, 9)
    assert solution.fisher_information == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(solution.mixture.pdf(x), stats.norm.pdf(x), rtol=1e-5)
    assert not solution.at_reach and not solution.at_resolution


@pytest.mark.thorough
def test_second_example_gets_smoother_with_more_components():
    solutions = [paper_values(components) for components in (3, 4, 5)]
    for solution in solutions:
        assert reference.violation("paper_values", Mixture.of(solution.mixture)) <= 1e-6
    informations = [solution.fisher_information for solution in solutions]
    assert informations[0] > 1.001 * informations[1] > 1.002 * informations[2]


@pytest.mark.thorough
def test_examples_in_float32():
    exact = float(paper_values(5).fisher_information)
    with jax.enable_x64(False):
        first, second = rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0)]), paper_values(5)
    assert second.mixture.means.dtype == np.float32
    assert reference.violation("paper_gaussian", Mixture.of(first.mixture)) <= 1e-4
    assert reference.violation("paper_values", Mixture.of(second.mixture)) <= 1e-4
    assert float(first.fisher_information) == pytest.approx(1, rel=0.01)
    assert float(second.fisher_information) == pytest.approx(exact, rel=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(("epsilon", "inverse"), [(0.05, 1.25612), (0.1, 1.48985), (0.2, 2.04553)])
def test_hubers_least_informative_density(epsilon, inverse):
    grid = np.linspace(-6, 6, 121)
    floor = (1 - epsilon) * stats.norm.pdf(grid)
    solution = rmx.solve(rmx.Value(grid, rmx.AtLeast(floor)))
    assert 1 / solution.fisher_information == pytest.approx(inverse, rel=0.005)
    assert np.all(solution.mixture.pdf(grid) >= floor * (1 - 1e-6))


@pytest.mark.thorough
@pytest.mark.parametrize("dimension", [2, 3, 6, 10])
def test_mean_and_covariance_give_the_gaussian(dimension):
    rng = np.random.default_rng(dimension)
    factor, mean = rng.normal(size=(dimension, dimension + 1)), rng.normal(size=dimension)
    covariance = factor @ factor.T
    solution = rmx.solve([rmx.Mean(mean), rmx.Covariance(covariance)], 3)
    assert solution.fisher_information == pytest.approx(np.trace(np.linalg.inv(covariance)), rel=1e-6)
    np.testing.assert_allclose(Mixture.of(solution.mixture).covariance(), covariance, atol=1e-6)
    np.testing.assert_allclose(
        solution.multipliers[1], np.linalg.inv(covariance @ covariance), rtol=1e-3, atol=1e-4
    )


@pytest.mark.thorough
def test_fifty_dimensions_with_diagonal_covariances():
    variances = np.linspace(0.5, 3, 50)
    specs = [rmx.Mean(np.arange(50)), rmx.Variance(variances)]
    solution = rmx.solve(specs, 2, family=rmx.GaussianFamily("diagonal"))
    assert solution.fisher_information == pytest.approx((1 / variances).sum(), rel=1e-5)
    assert solution.mixture.covariances.shape == (3, 50, 50)


def test_spherical_components_stay_spherical_in_the_callers_units():
    specs = [rmx.Mean([0, 0]), rmx.Variance([1.0, 1.5])]
    solution = rmx.solve(specs, 4, family=rmx.GaussianFamily("spherical"))
    covariances = np.asarray(solution.root.covariances)
    np.testing.assert_allclose(covariances, covariances[:, :1, :1] * np.eye(2), rtol=1e-12)
    assert 1 + 1 / 1.5 <= solution.fisher_information <= 1.001 * (1 + 1 / 1.5)


@pytest.mark.thorough
def test_constraints_that_separate_along_rotated_directions():
    along, across = np.array([np.cos(0.5), np.sin(0.5)]), np.array([-np.sin(0.5), np.cos(0.5)])
    specs = [
        rmx.Along(along, rmx.Moment([1, 2, 3, 4], [0, 1, 0, 2])),
        rmx.Along(across, rmx.Mean(0.0)),
        rmx.Along(across, rmx.Variance(1.0)),
    ]
    solution = rmx.solve(specs)
    assert solution.fisher_information == pytest.approx(1.752632 + 1, rel=0.005)
    assert Mixture.of(solution.mixture).project(along).moment([4]) == pytest.approx(2, abs=1e-6)


@pytest.mark.thorough
def test_a_single_descent_finds_any_correlation():
    """Each start is far too wide, and correlated the wrong way."""
    for correlation in (-0.95, 0.6):
        covariance = np.array([[1, correlation], [correlation, 1]])
        start = rmx.GaussianRootMixture(
            [1], [[0, 0]], [[[150, -140 * correlation], [-140 * correlation, 150]]]
        )
        solution = rmx.solve([rmx.Mean([0, 0]), rmx.Covariance(covariance)], 1, init=start)
        np.testing.assert_allclose(solution.mixture.covariance(), covariance, atol=1e-6)
