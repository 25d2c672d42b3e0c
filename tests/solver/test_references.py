"""Solves relative to a reference, against exact answers."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import rootmix_jax as rmx
from rootmix_jax.solver.request import make_request
from rootmix_jax.statement.fitting import _VARIANCE_SCORE

inf = np.inf
NORMAL = rmx.GaussianMixture([1.0], [0.0], [1.0])
LEVELS = np.array([0.1, 0.5, 0.9])
FAMILIES = {"grid": None, "free": rmx.GaussianFamily(), "triangles": rmx.TriangularFamily()}


def relative_information(density, reference, x):
    """By quadrature and finite differences, on the reference's normal scores."""
    w = np.where(reference.cdf(x) < 0.5, stats.norm.ppf(reference.cdf(x)), stats.norm.isf(reference.sf(x)))
    ratios = np.asarray(density.log_prob(x) - reference.log_prob(x))
    return np.diff(density.cdf(x)) @ (np.diff(ratios) / np.diff(w)) ** 2


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_gaussians_relative_to_the_standard_normal(family):
    def solved(mean, std):
        return rmx.solve([rmx.Mean(mean), rmx.Variance(std**2)], family=family, reference=NORMAL)

    x = np.linspace(-3, 3, 13)
    for mean, std in (0.7, 1.0), (0.0, 0.5), (0.0, 2.0):
        solution = solved(mean, std)
        assert solution.relative_information == pytest.approx(mean**2 + (std - 1 / std) ** 2, rel=5e-3)
        np.testing.assert_allclose(solution.mixture.cdf(x), stats.norm.cdf(x, mean, std), atol=1e-3)
    assert solved(0.0, 1.0).relative_information == pytest.approx(0, abs=1e-3)
    # The multiplier is the slope of the optimum in the target.
    assert solved(0.7, 1.0).multipliers[0] == pytest.approx(-1.4, rel=1e-2)


def test_the_lower_bound_is_relative_too():
    bound = rmx.lower_bound([rmx.Mean(0.7), rmx.Variance(4.0)], reference=NORMAL)
    assert bound.value == pytest.approx(0.49 + 2.25, rel=1e-3) and bound.value <= 0.49 + 2.25


@pytest.mark.thorough
def test_three_quantiles_of_a_lognormal_give_its_far_tail(precision):
    law = stats.lognorm(0.8, scale=5)
    solution = rmx.solve(rmx.Quantile(LEVELS, law.ppf(LEVELS)), transform=rmx.Log(), reference="skewed")
    assert solution.mixture.quantile(0.9999) == pytest.approx(law.ppf(0.9999), rel=1e-3)
    assert solution.mixture.mean() == pytest.approx(law.mean(), rel=1e-3)
    np.testing.assert_allclose(solution.mixture.log_prob([1e-9, 1e9]), law.logpdf([1e-9, 1e9]), rtol=1e-3)
    assert solution.relative_information < 1e-5


@pytest.mark.thorough
def test_the_relative_information_is_what_quadrature_and_the_bound_give():
    spec = rmx.Quantile([0.05, 0.25, 0.5, 0.75, 0.95], [1.0, 3.0, 4.5, 6.0, 15.0])
    solution = rmx.solve(spec, transform=rmx.Log(), reference="skewed")
    x = np.asarray(solution.reference.quantile(stats.norm.cdf(np.linspace(-6, 6, 8001))))
    found = float(solution.relative_information)
    assert found > 0.1
    assert relative_information(solution.mixture, solution.reference, x) == pytest.approx(found, rel=5e-3)
    bound = rmx.lower_bound(spec, transform=rmx.Log(), reference="skewed").value
    assert bound <= found <= 1.03 * bound


@pytest.mark.thorough
def test_any_density_is_returned_if_it_meets_the_specifications_and_else_bent():
    earlier = rmx.TransformedMixture(rmx.GaussianMixture([0.6, 0.4], [0.0, 1.5], [0.2, 0.1]), rmx.Log())
    x, quantiles = np.geomspace(0.2, 15, 400), np.asarray(earlier.quantile(LEVELS))
    same = rmx.solve(rmx.Quantile(LEVELS, quantiles), reference=earlier)
    assert same.relative_information < 1e-4
    np.testing.assert_allclose(same.mixture.pdf(x), earlier.pdf(x), rtol=5e-3)
    bent = rmx.solve(rmx.Quantile(LEVELS, quantiles * [1, 1.1, 1.1]), reference=earlier).mixture
    np.testing.assert_allclose(bent.quantile(LEVELS), quantiles * [1, 1.1, 1.1], rtol=1e-5)
    assert integrate.simpson(bent.pdf(x), x=x) == pytest.approx(float(bent.probability(0.2, 15)), abs=1e-5)
    assert (np.diff(np.sign(np.diff(bent.pdf(x)))) < 0).sum() == 2


@pytest.mark.thorough
def test_a_band_counts_the_mass_past_the_last_knot():
    specs = [rmx.Mean(50.0), rmx.Quantile(0.5, 42.0), rmx.Probability(120, inf, rmx.AtMost(0.02))]
    solution = rmx.solve(specs, transform=rmx.Log(), reference="skewed")
    assert solution.mixture.sf(120) == pytest.approx(0.02, rel=1e-6)
    assert "relative information" in repr(solution) and "<= 0.02" in str(solution)


@pytest.mark.thorough
def test_a_support_stays_in_the_callers_units_and_its_free_edge_costs_nothing():
    law, family = stats.truncnorm(-0.5, inf), rmx.TriangularFamily((-1.0, inf), edges="free")
    wide = rmx.solve(rmx.Mean(2 * law.mean()), family=family, reference=NORMAL.affine(0.0, 2.0))
    assert wide.relative_information == pytest.approx(0, abs=1e-3)
    x = np.array([-1.01, -0.99, 0.0, 3.0])
    np.testing.assert_allclose(wide.mixture.pdf(x), law.pdf(x / 2) / 2, rtol=5e-3)


@pytest.mark.thorough
def test_a_sweep_fits_a_reference_to_each_row_and_a_bad_row_fails_alone():
    rows = np.array([[1.0, 2.0, 4.0], [3.0, 2.0, 1.0], [10.0, 30.0, 40.0]])
    solutions = rmx.sweep(lambda row: rmx.Quantile(LEVELS, row), rows, reference="skewed")
    assert solutions.success.tolist() == [True, False, True]
    np.testing.assert_allclose(solutions.reference.quantile(LEVELS)[::2], rows[::2], rtol=1e-6)
    assert np.isnan(solutions.relative_information[1]) and np.isnan(solutions.mixture.mean()[1])


def test_without_a_reference_the_relative_information_is_the_fisher_information():
    solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(4.0)], components=3)
    assert solution.relative_information == solution.fisher_information and solution.reference is None


@pytest.mark.parametrize(
    ("specs", "options", "message"),
    [
        (rmx.Variance(1.0), {"reference": "normal"}, '"gaussian", "skewed", "tempered" or a density'),
        (rmx.Variance(1.0), {"reference": "skewed", "objective": "entropy"}, "`reference`.*'entropy'"),
        (
            rmx.CircularMoment(1, 0.3),
            {"reference": "gaussian", "family": rmx.FourierFamily()},
            "FourierFamily",
        ),
        (rmx.Mean(1.0), {"reference": NORMAL, "transform": rmx.Log()}, "mass past a bound"),
        (rmx.Mean([0.0, 0.0]), {"reference": NORMAL}, "disagree on the dimension"),
        (rmx.Along([1.0, 1.0], rmx.Variance(1.0)), {"reference": "gaussian"}, "no direction"),
        (rmx.Mean([0.0]), {"reference": rmx.GaussianMixture([0.5, 0.5], [[0], [1]], [1, 1])}, "one Gaussian"),
        (rmx.Mean(0.0), {"reference": jax.tree.map(lambda x: x * np.nan, NORMAL)}, "failed solve"),
        (rmx.Quantile([0.1, 0.5, 0.9], [-1, 1, 2]), {"reference": "skewed", "transform": rmx.Log()}, "bound"),
    ],
)
def test_what_cannot_work_is_refused_by_name(specs, options, message):
    with pytest.raises(ValueError, match=message):
        rmx.solve(specs, **options)


@pytest.mark.thorough
def test_a_fitted_reference_needs_a_scale():
    with pytest.raises(ValueError, match="fix no scale"):
        rmx.solve(rmx.Mean(1.0), reference="gaussian")


def test_a_stated_variance_widens_a_reference_that_the_quantiles_leave_narrow():
    quartiles = rmx.Quantile([0.25, 0.5, 0.75], stats.norm.ppf([0.25, 0.5, 0.75]))
    scores = np.array([-_VARIANCE_SCORE, _VARIANCE_SCORE])

    def far_points(variance):
        request = make_request([quartiles, rmx.Mean(0.0), rmx.Variance(variance)], reference="skewed")
        return request.transform[0].inverse(scores)

    np.testing.assert_allclose(far_points(0.8), scores, rtol=1e-3)  # the quartiles' own Gaussian
    assert (far_points(9.0) / scores >= 3).all() and (far_points(9.0) / scores < 3.5).all()
