"""Notes on what a few Gaussians add in several dimensions."""

import re

import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.solver.reports.vector_notes import _corners, _related_axes

inf = np.inf
SKEWED = [rmx.Along(axis, rmx.Quantile([0.1, 0.5, 0.9], [-1, 0, 2])) for axis in (0, 1)]


def test_the_corners_are_those_of_the_mixture():
    weights, means = np.array([0.7, 0.3]), np.array([[0.0, 0.0], [2.0, -1.0]])
    covariances = np.array([[[1, 0.9], [0.9, 1]], [[4, -1], [-1, 0.5]]])
    mixture = rmx.GaussianMixture(weights, means, covariances)
    masses, (low, high) = _corners(weights, means, covariances)
    np.testing.assert_allclose(mixture.marginal(1).cdf(np.array([low[1], high[1]])), [0.1, 0.9], 1e-8)
    boxes = [[-inf, -inf], [-inf, high[1]], high], [low, [low[0], inf], [inf, inf]]
    np.testing.assert_allclose(masses.ravel()[[0, 1, 3]], mixture.probability(*boxes), atol=1e-8)


@pytest.mark.parametrize(
    ("spec", "is_related"),
    [
        (SKEWED[0], False),
        (rmx.Along([1, 1], rmx.Mean(0.0)), True),
        (rmx.Covariance(np.eye(2)), False),
        (rmx.Covariance([[1, 0.5], [0.5, 1]]), True),
        (rmx.Correlation(0.3), True),
        (rmx.Moment([[3, 0], [0, 3]], 1.0), False),
        (rmx.Moment([2, 2], 2.0), True),
        (rmx.Probability([0, -inf], [1, inf], 0.3), False),
        (rmx.Probability([0, 0], [1, 1], 0.3), True),
        (rmx.Expectation(lambda x: x[0], 0.0), True),
    ],
)
def test_which_specifications_relate_two_axes(spec, is_related):
    assert _related_axes(spec, 2)[0, 1] == is_related


def test_dependence_that_nobody_stated_has_a_note():
    solution = rmx.solve(SKEWED)
    (note,) = solution.notes
    assert "P(x[0] > 2, x[1] > 2) = 0.01" in note and "`joint`" in note
    shown = float(re.search(r"has (0\.\d+)", note)[1])
    assert shown == pytest.approx(float(solution.mixture.probability([2, 2], [inf, inf])), rel=0.02)


@pytest.mark.thorough
def test_independent_axes_have_none():
    assert not rmx.solve([rmx.Mean([0.0, 1.0]), rmx.Variance([1.0, 4.0])]).notes


@pytest.mark.thorough
def test_a_thin_blob_has_a_note():
    solution = rmx.solve([rmx.Mean([0.0, 0.0]), rmx.Variance([1.0, 1.0]), rmx.Value([1.0, 1.0], 3.0)])
    assert solution.at_resolution and any("`resolution` shapes the answer" in note for note in solution.notes)
