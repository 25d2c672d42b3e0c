import jax
import numpy as np
import pytest
from scipy import optimize

import rootmix_jax as rmx
from rootmix_jax.inputs import all_hold
from rootmix_jax.specs.base import Candidate, Frame

GIVEN = rmx.GaussianMixture([0.3, 0.5, 0.2], [-2, 0, 1.5], [0.2, 0.5, 0.03])
X = np.linspace(-15, 15, 30001)


def distance_on(grid, mixture, given):
    found, asked = (np.asarray(one.pdf(grid)) for one in (mixture, given))
    return np.linalg.norm(found - asked) / np.linalg.norm(asked)


@pytest.mark.thorough
def test_more_components_give_a_smoother_density_at_the_tolerance():
    informations = [GIVEN.fisher_information()]
    for tolerance in (0.02, 0.1):
        solution = rmx.solve(rmx.Near(GIVEN, tolerance), 4)
        assert distance_on(X, solution.mixture, GIVEN) == pytest.approx(tolerance, abs=1e-6)
        assert solution.achieved[0] == pytest.approx(tolerance, abs=1e-6)
        informations.append(solution.fisher_information)
    assert len(solution.mixture.weights) == 10
    assert informations[0] > informations[1] > informations[2]


@pytest.mark.thorough(but=["0.0-1e-06", "0.0-1000000.0"])
@pytest.mark.parametrize(("shift", "scale"), [(5e6, 2.0), (0.0, 1e-6), (0.0, 1e6)])
def test_units_do_not_matter(shift, scale):
    plain = rmx.solve(rmx.Near(GIVEN, 0.1), 4)
    moved = rmx.solve(rmx.Near(GIVEN.affine(shift, scale), 0.1), 4)
    assert moved.fisher_information * scale**2 == pytest.approx(float(plain.fisher_information), rel=1e-3)


def test_near_a_gaussian_beats_the_widest_gaussian_that_is_near():
    def distance(variance):
        return np.sqrt(1 + variance**-0.5 - 2 * np.sqrt(2 / (1 + variance)))

    widest = optimize.brentq(lambda variance: distance(variance) - 0.1, 1, 4)
    normal = rmx.GaussianMixture([0.2, 0.3, 0.5], [0, 0, 0], [1, 1, 1])
    assert 0.5 / widest < rmx.solve(rmx.Near(normal, 0.1), 4).fisher_information < 1 / widest


@pytest.mark.thorough
def test_either_kind_of_density_is_measured_against_either_kind():
    hats = rmx.TriangularMixture([-3, -1, 0, 2], [0, 1, 0.5, 0])
    frame = Frame(np.array(1.0), np.array(2.0))
    achieved = jax.jit(lambda spec, trial: spec.achieved(Candidate(trial.affine(-0.5, 0.5)), frame))
    for trial, given in [(hats, GIVEN), (GIVEN, hats), (hats.affine(0.3, 1.0), hats)]:
        assert achieved(rmx.Near(given, 0.1), trial) == pytest.approx(distance_on(X, trial, given), rel=1e-5)


def test_a_family_without_a_closed_form_is_measured_by_cubature(monkeypatch):
    hats, spec = rmx.TriangularMixture([-30, 0, 20], [0, 1, 0]), rmx.Near(GIVEN, 0.1)
    monkeypatch.delattr(rmx.TriangularMixture, "l2_inner")
    achieved = jax.jit(lambda trial: spec.achieved(Candidate(trial), Frame(np.array(0.0), np.array(1.0))))
    assert float(achieved(hats)) == pytest.approx(distance_on(3 * X, hats, GIVEN), rel=1e-3)


@pytest.mark.thorough
def test_triangular_family():
    solution = rmx.solve(rmx.Near(GIVEN, 0.1), 30, family=rmx.TriangularFamily((-4, 3)))
    assert distance_on(X, solution.mixture, GIVEN) == pytest.approx(0.1, abs=1e-5)


def test_traced_nonsense_breaks_a_rule():
    @jax.jit
    def holds(weights, variances, tolerance):
        return all_hold(rmx.Near(rmx.GaussianMixture(weights, [0, 1], variances), tolerance).rules())

    halves, ones = np.full(2, 0.5), np.ones(2)
    assert holds(halves, ones, 0.1)
    assert not holds(ones, ones, 0.1)
    assert not holds(halves, np.array([1, -0.1]), 0.1)
    assert not holds(halves, ones, -0.1)


@pytest.mark.parametrize("tolerance", [0, -0.1, 1, 5, np.nan, [0.1, 0.2]])
def test_bad_tolerances_are_refused(tolerance):
    with pytest.raises(ValueError, match="`tolerance`"):
        rmx.Near(GIVEN, tolerance)


def test_a_tolerance_below_rounding_error_is_refused():
    with pytest.raises(ValueError, match="floating-point"):
        rmx.solve(rmx.Near(GIVEN, 1e-14), 4)


def test_roots_batches_and_other_dimensions_are_refused():
    with pytest.raises(TypeError, match="expand"):
        rmx.Near(rmx.GaussianRootMixture([1], [0], [1]), 0.1)
    with pytest.raises(ValueError, match="one density"):
        rmx.Near(jax.tree.map(lambda x: np.stack([x, x]), GIVEN), 0.1)
    with pytest.raises(ValueError, match="dimension"):
        rmx.solve([rmx.Near(GIVEN, 0.1), rmx.Mean([0.0, 0.0])])
