"""Solves and fits with Fourier and Hermite roots, against exact answers."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx

COMPASS, HERMITE, DEGREES = rmx.FourierFamily(360), rmx.HermiteFamily(), np.arange(360.0)
MATHIEU = {0.3: 0.187669, 0.5: 0.569900, 0.8: 2.233075}


@pytest.mark.thorough
@given(direction=st.floats(0, 360), length=st.sampled_from(list(MATHIEU)))
def test_a_rotated_moment_gives_the_rotated_mathieu_density(precision, direction, length):
    plain, rotated = (
        rmx.solve(rmx.CircularMoment(1, length * np.exp(1j * np.radians(angle))), family=COMPASS)
        for angle in (0, direction)
    )
    tol = 1e-5 if precision == "float64" else 3e-3
    assert rotated.fisher_information * (180 / np.pi) ** 2 == pytest.approx(MATHIEU[length], tol)
    heights = plain.mixture.pdf(DEGREES)
    np.testing.assert_allclose(rotated.mixture.pdf(DEGREES + direction), heights, atol=tol * heights.max())


@pytest.mark.thorough
def test_no_specifications_give_the_uniform_density():
    np.testing.assert_allclose(rmx.solve([], family=COMPASS).mixture.pdf(DEGREES), 1 / 360)


def test_a_warm_start_with_false_zeros_is_undone():
    # Equal values at opposite points, at the uniform height: any root that crosses zero is rougher.
    crossing = rmx.FourierRootMixture([0.0, 1.0, 1.0], 360)
    solution = rmx.solve(rmx.Value([0, 540], 1 / 360), 8, family=COMPASS, init=crossing, starts=1)
    np.testing.assert_allclose(solution.mixture.pdf(DEGREES), 1 / 360, 1e-4)
    assert "changes sign" in next(crossing._notes())


@pytest.mark.thorough
def test_arcs_cross_the_seam_and_conflict_there():
    x = np.arange(-30, 20, 0.01) + 0.005
    solution = rmx.solve(rmx.Probability([330, 100], [380, 140], [0.4, 0.1]), family=COMPASS)
    assert solution.mixture.pdf(x).sum() * 0.01 == pytest.approx(0.4, 1e-5)
    with pytest.raises(rmx.SolveError, match="they conflict"):
        rmx.solve(rmx.Probability([330, 0], [380, 10], [0.2, 0.5]), family=COMPASS)


@pytest.mark.thorough
def test_an_optax_optimiser_reaches_the_same_minimum():
    solution = rmx.solve(
        rmx.CircularMoment(1, 0.5), 8, family=rmx.FourierFamily(), optimizer=optax.adam(0.02)
    )
    assert solution.fisher_information == pytest.approx(MATHIEU[0.5], 1e-5)


@pytest.mark.parametrize(
    ("specs", "options", "advice"),
    [
        (rmx.Mean(10.0), {}, "Use CircularMoment"),
        (rmx.Quantile(0.5, 10.0), {}, "Use Probability"),
        (rmx.Unimodal(), {}, "Use Derivative"),
        (rmx.Probability(0, np.inf, 0.5), {}, "arcs must be finite"),
        (rmx.Histogram([0, 200, 400], [5, 5]), {}, "at most one `period`"),
        (rmx.Samples([10, 370, -350]), {}, "no spread on the circle"),
        (rmx.CircularMoment([1, 2], [0.9, -0.9]), {}, "Toeplitz"),
        ([], {"transform": rmx.Log()}, "no `transform`"),
        (rmx.CircularMoment(1, 0.5), {"family": None}, "family=FourierFamily"),
    ],
)
def test_what_has_no_meaning_on_a_circle_is_refused(specs, options, advice):
    with pytest.raises(ValueError, match=advice):
        rmx.solve(specs, **{"family": COMPASS} | options)


@pytest.mark.thorough(but=["22.5"])
@pytest.mark.parametrize("step", [1e-9, 22.5])
def test_fit_to_degrees_ignores_the_seam_and_the_lattice(step):
    angles = np.degrees(np.random.default_rng(0).vonmises(0.0, 2.0, 500))
    angles = np.round(angles / step) * step
    fitted, rotated = (rmx.fit((angles + turn) % 360, family=COMPASS) for turn in (0, 135))
    heights, truth = fitted.mixture.pdf(DEGREES), np.radians(stats.vonmises(2).pdf(np.radians(DEGREES)))
    assert abs(heights - truth).sum() / 2 < 0.06
    assert abs(heights - rotated.mixture.pdf(DEGREES + 135)).sum() / 2 < 0.02
    assert len(fitted.root.weights) == 2 * fitted.components + 1
    plt.switch_backend("agg")
    ax = fitted.plot()
    theta, radii = ax.lines[0].get_data()
    assert ax.name == "polar"
    np.testing.assert_allclose(radii, fitted.mixture.pdf(np.degrees(theta)))
    plt.close("all")


@pytest.mark.thorough
def test_one_hermite_term_is_the_gaussian():
    solution, x = rmx.solve([rmx.Mean(3.0), rmx.Variance(4.0)], 1, family=HERMITE), np.arange(-20.0, 20)
    np.testing.assert_allclose(solution.mixture.log_prob(x), stats.norm(3, 2).logpdf(x), 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(("third", "fourth", "least"), [(0, 2, 1.752632), (0.6, 2.8, 1.550144)])
def test_hermite_terms_reach_the_reference_minima(third, fourth, least):
    solution = rmx.solve(rmx.Moment([1, 2, 3, 4], [0, 1, third, fourth]), 24, family=HERMITE)
    assert solution.fisher_information == pytest.approx(least, 1e-5)


def test_the_quartic_oscillator_and_its_gradient_through_a_sweep():
    def information(fourths):
        return rmx.sweep(lambda m: rmx.Moment(4, m), fourths, 24, family=HERMITE).fisher_information.sum()

    value, slopes = jax.jit(jax.value_and_grad(information))(jnp.array([1.0, 4.0]))
    # I scales as the fourth moment to the power −1/2.
    np.testing.assert_allclose([value, *slopes], 1.681084 * np.array([1.5, -1 / 2, -1 / 16]), 1e-6)


@pytest.mark.thorough
def test_an_outlier_leaves_the_bulk_of_a_hermite_fit_alone():
    samples, x = np.append(np.random.default_rng(0).normal(size=499), 1e4), np.linspace(-5, 5, 101)
    mixture = rmx.fit(samples, family=HERMITE).mixture
    assert np.trapezoid(abs(mixture.pdf(x) - stats.norm.pdf(x)), x) / 2 < 0.06
    assert np.isfinite(mixture.log_prob(1e4))


def test_a_flat_plot_marks_the_mean_direction():
    plt.switch_backend("agg")
    ax = rmx.solve(rmx.CircularMoment(1, 0.5j), family=COMPASS).plot(plt.subplots()[1])
    (mark,) = (lines for lines in ax.collections if lines.get_label() == "mean direction")
    assert ax.get_xlim() == (0, 360) and mark.get_segments()[0][0, 0] == pytest.approx(90)
    plt.close("all")


def test_growth_on_a_circle_claims_no_bound():
    solution = rmx.solve_adaptive(rmx.CircularMoment(1, 0.8), family=COMPASS, max_components=40)
    assert (solution.stopped, solution.bound) == ("stalled", None)
    assert solution.fisher_information * (180 / np.pi) ** 2 == pytest.approx(MATHIEU[0.8], 1e-5)
