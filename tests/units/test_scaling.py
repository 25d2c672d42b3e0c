"""The answer does not depend on the caller's units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from benchmarks.independent import Mixture

Z = np.linspace(-3, 3, 7)


def mixed_problem(shift, scale):
    return rmx.solve(
        [
            rmx.Mean(shift),
            rmx.Variance(scale**2),
            rmx.Quantile(0.88, shift + 1.5 * scale),
            rmx.Value(shift, rmx.AtMost(0.6 / scale)),
        ],
        3,
    )


def gaussian(mean, variance):
    return rmx.solve([rmx.Mean(mean), rmx.Variance(variance)], 3)


@pytest.mark.thorough
@given(st.floats(-6, 6), st.floats(-6, 6), st.sampled_from([-1, 1]))
def test_shifting_and_scaling_a_problem_shifts_and_scales_the_answer(log_scale, log_shift, sign):
    scale = 10.0**log_scale
    shift = sign * 10.0**log_shift * scale
    unit, moved = mixed_problem(0.0, 1.0), mixed_problem(shift, scale)
    assert moved.fisher_information * scale**2 == pytest.approx(float(unit.fisher_information), rel=1e-6)
    np.testing.assert_allclose(moved.mixture.pdf(shift + scale * Z) * scale, unit.mixture.pdf(Z), atol=1e-5)
    assert moved.multipliers[1] * scale**4 == pytest.approx(float(unit.multipliers[1]), rel=1e-4)


@pytest.mark.parametrize(("mean", "variance"), [(5e6, 4.0), (0.0, 1e-12), (0.0, 1e12), (1e6, 1e-12)])
def test_extreme_units(mean, variance):
    solution = gaussian(mean, variance)
    assert solution.fisher_information * variance == pytest.approx(1, rel=1e-6)
    assert solution.mixture.cdf(mean + np.sqrt(variance)) == pytest.approx(stats.norm.cdf(1), rel=1e-3)


@pytest.mark.thorough
@pytest.mark.usefixtures("float32")
def test_float32_refuses_only_what_it_cannot_hold():
    for mean, variance in [(5e6, 4.0), (0.0, 1e-60), (0.0, 1e60)]:
        with pytest.raises(ValueError, match="float64"):
            gaussian(mean, variance)
    for variance in (1e-12, 1e12):
        assert float(gaussian(0.0, variance).fisher_information) * variance == pytest.approx(1, rel=1e-4)


@pytest.mark.thorough
def test_axes_whose_scales_differ_by_a_million():
    scales = np.array([1e-3, 1e3])
    specs = [rmx.Mean([0, 0]), rmx.Variance(scales**2), rmx.Along(1, rmx.ExcessKurtosis(-1.0))]
    per_axis = np.diagonal(rmx.solve(specs).root.fisher_matrix()) * scales**2
    np.testing.assert_allclose(per_axis, [1, 1.752632], rtol=0.005)


@pytest.mark.thorough
def test_the_objective_weighs_axes_in_the_callers_units():
    # Least 1/a + 1/b with a + 16 b = 20 is at a = 4, b = 1.
    total = rmx.Custom(lambda mixture: mixture.variance() @ np.array([1.0, 16.0]), 20.0)
    solution = rmx.solve([rmx.Mean([0, 0]), total], 1)
    np.testing.assert_allclose(solution.mixture.variance(), [4, 1], rtol=1e-4)


@pytest.mark.thorough
def test_raw_moments_far_from_the_origin():
    solution = rmx.solve([rmx.Moment(1, 200), rmx.Moment(2, 40009)])
    assert Mixture.of(solution.mixture).covariance()[0, 0] == pytest.approx(9, rel=1e-7)
    assert solution.fisher_information == pytest.approx(1 / 9, rel=1e-7)
    # I = 1 / (m2 - m1²)
    np.testing.assert_allclose(solution.multipliers, [-400 / 81, 1 / 81], rtol=1e-5)


@pytest.mark.thorough
def test_four_raw_moments_far_from_the_origin():
    c = 50.0
    raw = [c, c**2 + 1, c**3 + 3 * c, c**4 + 6 * c**2 + 2]
    solution = rmx.solve(rmx.Moment([1, 2, 3, 4], raw), family=rmx.GaussianFamily(resolution=0.05))
    assert solution.fisher_information == pytest.approx(1.752666, rel=1e-4)


@pytest.mark.thorough
def test_any_container_gives_the_same_answer_and_is_left_alone():
    x, values = np.array([-2, -1, 0, 1]), np.array([0.1, 0.25, 0.25, 0.4])
    frozen = values.copy()
    frozen.flags.writeable = False
    forms = [(x.tolist(), tuple(values)), (x, frozen), (pd.Series(x, index=[7, 5, 3, 1]), pd.Series(values))]
    answers = [rmx.solve([rmx.Mean(0), rmx.Value(*form)]).fisher_information for form in forms]
    assert answers[0] == answers[1] == answers[2]
    spec = rmx.Value(x, values)
    values[0] = 9.0
    assert spec.target[0] == 0.1
    frame = pd.DataFrame([[2, 1], [1, 3]], columns=["a", "b"])
    assert rmx.solve([rmx.Mean([0, 0]), rmx.Covariance(frame)], 3).fisher_information == pytest.approx(1)
