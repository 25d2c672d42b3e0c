"""Laws, transforms to normal scores, the modulated Gaussian, and `joint`."""

import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import rootmix_jax as rmx
from rootmix_jax.densities.scores.laws import ExponentialTail, Johnson, OfDensity, SinhArcsinh
from rootmix_jax.densities.scores.modulated import ModulatedRoot
from rootmix_jax.densities.scores.tails import ExponentialTails, Stretched, Tempered
from rootmix_jax.densities.scores.transform import Clipped, Scores

inf = np.inf
NORMAL = rmx.GaussianMixture([1.0], [0.0], [1.0])
LOGNORMAL = rmx.TransformedMixture(NORMAL.affine(3.0, 0.6), rmx.Log())
TWO_PEAKS = rmx.GaussianMixture([0.6, 0.4], [0.0, 3.0], [1.0, 0.3])
TRIANGLE = rmx.TriangularMixture([0.0, 1.0, 4.0], [0.0, 1.0, 0.0])


@jax.jit
def round_trip(law, w):
    y, slopes = jax.jvp(law.value, (w,), (jnp.ones_like(w),))
    return *law.at_point(y), law.log_slope(w), jnp.log(slopes)


@given(st.floats(-0.9, 0.9), st.floats(-0.5, 1.0))
def test_a_law_inverts_its_values_and_knows_their_slope(skew, other):
    w, (loc, scale, skew, other, one) = np.linspace(-5, 5, 41), jnp.array([2.0, 3.0, skew, other, 1.0])
    tails = -1.3 * one, 0.6 * one, jnp.array([2.0, other]), jnp.array([0.8, 1.5])
    tempered = loc, scale, SinhArcsinh(0 * one, one, skew), *tails
    for law in (
        SinhArcsinh(loc, scale, skew),
        Johnson(loc, scale, skew, other),
        ExponentialTail(loc, scale, skew, 1.1 * one, other, one),
        OfDensity(loc, scale, TWO_PEAKS),
        Tempered(*tempered),
        ExponentialTails(*tempered, jnp.array([0.0, 2.0])),
        Stretched(loc, scale, ExponentialTails(*tempered, jnp.array([9.0, 7.0])).affine(-0.4, 0.2), one),
    ):
        scores, log_jacobians, log_slopes, derivatives = round_trip(law, w)
        np.testing.assert_allclose(scores, w, atol=1e-7)
        np.testing.assert_allclose([-log_jacobians, log_slopes], [derivatives] * 2, atol=1e-6)


def test_johnsons_curves_are_scipys():
    w, (zero, one) = np.linspace(-4, 4, 9), jnp.arange(2.0)
    for excess, other in (0.3, stats.johnsonsu), (-0.3, stats.johnsonsb):
        rate = np.sqrt(0.5**2 + 1e-4 + (excess if excess > 0 else -2 * excess))
        shift = np.arctanh(0.5 / rate) / rate * (-1 if excess > 0 else 2)
        own, theirs = (
            Johnson(zero, one, 0.5 * one, excess * one).value(w),
            other(shift, 1 / rate).ppf(stats.norm.cdf(w)),
        )
        np.testing.assert_allclose(
            (own - own[0]) / np.ptp(own), (theirs - theirs[0]) / np.ptp(theirs), atol=1e-9
        )


@pytest.mark.thorough(but=["bounds1", "bounds2", "bounds3"])
@pytest.mark.parametrize("bounds", [(0, inf), (-inf, 2), (0, 2), (-inf, inf)])
def test_mass_within_a_margin_lies_on_its_bound(bounds):
    density = rmx.TransformedMixture(NORMAL, Clipped(*jnp.array([*bounds, 0.5, 0.5])))
    draws = np.asarray(density.sample(jax.random.key(0), 20_000))
    x = np.array([-0.1, 0.0, 0.7, 2 - 1e-9, 2.0])
    np.testing.assert_allclose(density.cdf(x), (draws[:, None] <= x).mean(0), atol=0.012)
    assert integrate.quad(density.pdf, 0.1, 1.9)[0] == pytest.approx(float(density.probability(0.1, 1.9)))
    np.testing.assert_allclose(density.affine(1.0, 4.0).cdf(1 + 4 * x), density.cdf(x), atol=1e-9)
    assert np.isfinite(density.log_prob(np.clip([0.0, 2.0], *bounds))).all()


@pytest.mark.thorough
@pytest.mark.parametrize("tails", [(1, 1), (0, 1)])
def test_the_modulated_gaussian_agrees_with_quadrature(tails, precision):
    knots = 1 + 2 * np.linspace(-7 if tails[0] else -1, 7, 30)
    heights = 1.1 + np.sin(knots)
    density = ModulatedRoot(*map(jnp.asarray, (knots, heights, 1.0, 2.0, np.array(tails, float)))).expand()
    x = np.union1d(np.linspace(knots[0], 15, 40_001), knots)
    f = np.interp(x, knots, heights) ** 2 * stats.norm.pdf(x, 1, 2)
    f /= np.trapezoid(f, x)
    below, rtol = integrate.cumulative_trapezoid(f, x, initial=0), 1e-5 if precision == "float64" else 2e-4
    np.testing.assert_allclose(density.pdf(x[::1000]), f[::1000], rtol=10 * rtol)
    np.testing.assert_allclose(density.cdf(x[::1000]), below[::1000], atol=rtol)
    assert density.mean() == pytest.approx(np.trapezoid(f * x, x), rel=rtol)
    assert density.fisher_information() == pytest.approx(
        4 * (np.diff(f**0.5) ** 2 / np.diff(x)).sum(), rel=rtol
    )
    p = np.array([1e-20 if tails[0] else 1e-2, 1e-6 if tails[0] else 0.1, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(density.cdf(density.quantile(p)), p, rtol=rtol)
    assert density.sf(density._upper_quantile(jnp.asarray(1e-20))) == pytest.approx(1e-20, rel=rtol, abs=0)
    slopes = jax.vmap(jax.grad(density.quantile))(jnp.asarray(p[2:]))
    np.testing.assert_allclose(slopes, 1 / density.pdf(density.quantile(p[2:])), rtol=10 * rtol)
    assert np.isfinite(density.log_prob([-1e3, 1e3])).tolist() == [bool(tails[0]), True]


@pytest.mark.thorough
def test_a_joint_keeps_five_marginals_and_their_tau():
    marginals = [NORMAL, LOGNORMAL, TWO_PEAKS, TRIANGLE, TRIANGLE.affine(5.0, 2.0)]
    both = rmx.joint(marginals, 0.75 + 0.25 * np.eye(5))
    draws = np.asarray(both.sample(jax.random.key(0), 4000))
    for axis, marginal in enumerate(marginals[:4]):
        x = np.asarray(marginal.quantile([1e-4, 0.3, 0.8, 1 - 1e-4]))
        np.testing.assert_allclose(both.marginal(axis).pdf(x), marginal.pdf(x), rtol=1e-9)
        assert stats.kstest(draws[:, axis], marginal.cdf).pvalue > 1e-3
        assert stats.kendalltau(draws[:, axis], draws[:, axis + 1]).statistic == pytest.approx(
            0.75, abs=0.015
        )
    assert both.log_prob([0.0, 20.0, 0.0, -1.0, 6.0]) == -inf


def test_each_kind_of_correlation_is_that_of_the_quantities():
    def copula(*arguments):
        return float(rmx.joint([LOGNORMAL, LOGNORMAL], *arguments).base.covariances[0, 0, 1])

    assert copula(0.5, "pearson") == pytest.approx(np.log1p(0.5 * np.expm1(0.36)) / 0.36, rel=1e-8)
    draws = rmx.joint([LOGNORMAL, LOGNORMAL], 0.5, "spearman").sample(jax.random.key(0), 40_000)
    assert stats.spearmanr(draws).statistic == pytest.approx(0.5, abs=0.01)
    with pytest.raises(ValueError, match=r"nearest that one has is \[\[1.0, -0.69"):
        copula(-0.9, "pearson")


def test_a_matrix_that_no_copula_has_is_refused_with_one_that_does():
    tau = np.array([[1, 0.6, 0.6], [0.6, 1, -0.1], [0.6, -0.1, 1]])
    with pytest.raises(ValueError, match="No Gaussian copula") as error:
        rmx.joint([NORMAL] * 3, tau)
    nearest = np.array(ast.literal_eval(re.findall(r"\[\[.*\]\]", str(error.value))[0]))
    assert rmx.joint([NORMAL] * 3, nearest).event_shape == (3,) and abs(nearest - tau).max() < 0.15
    assert np.isnan(jax.jit(lambda tau: rmx.joint([NORMAL] * 3, tau).log_prob(np.zeros(3)))(tau))


@pytest.mark.thorough
@pytest.mark.long_running
def test_a_joint_is_bent_to_a_stated_chance_of_two_overruns():
    both = rmx.joint([LOGNORMAL, LOGNORMAL.affine(0.0, 2.0)], 0.3)
    limits = float(LOGNORMAL.quantile(0.9)) * np.array([1.0, 2.0])
    assert both.probability(limits, [inf, inf]) < 0.032
    solution = rmx.solve(rmx.Probability(limits, [inf, inf], 0.045), reference=both)
    draws = np.asarray(solution.mixture.sample(jax.random.key(0), 200_000))
    assert (draws > limits).all(1).mean() == pytest.approx(0.045, abs=0.002)
    assert solution.mixture.marginal(0).quantile(0.99) == pytest.approx(
        float(LOGNORMAL.quantile(0.99)), rel=0.15
    )
    assert 0 < solution.relative_information < 0.1


@pytest.mark.thorough
def test_a_modulated_base_without_a_transform_has_its_own_crps():
    base = ModulatedRoot(*map(jnp.array, ([-1.0, 1.0], [1.0, 1.0], 0.0, 1.0, [1.0, 1.0]))).expand()
    np.testing.assert_allclose(rmx.TransformedMixture(base, None).crps(0.5), NORMAL.crps(0.5), 1e-4)


@pytest.mark.thorough(but=["two peaks"])
@pytest.mark.parametrize("kind", ["two peaks", "power law", "point mass"])
def test_a_joint_has_the_moments_of_its_marginals(kind):
    marginal = {
        "two peaks": lambda: rmx.GaussianMixture([0.9, 0.1], [0, 50], [1, 1]),
        "power law": lambda: rmx.from_bins([0, 10, 20, 50, np.inf], [3, 3, 3, 1], mean=26).mixture,
        "point mass": lambda: rmx.from_quantiles([0.3, 0.7, 0.9], [0, 4, 13], lower=0).mixture,
    }[kind]()
    both = rmx.joint([marginal, rmx.GaussianMixture([1], [0], [1])], 0.3)
    np.testing.assert_allclose([both.mean()[0], both.variance()[0]], [marginal.mean(), marginal.variance()])


@pytest.mark.thorough
def test_and_their_derivatives():
    def mean(place):
        return rmx.joint([rmx.GaussianMixture([0.9, 0.1], [0, place], [1, 1])] * 2, 0.3).mean()[0]

    assert float(jax.grad(mean)(50.0)) == pytest.approx(0.1)


@pytest.mark.thorough
def test_the_shortest_interval_is_finite_beside_a_steep_but_endless_tail():
    spike = Johnson(*np.array([-0.498346, 0.288135, 2.901852, -0.430175]))
    density = rmx.TransformedMixture(NORMAL, Scores.of(spike, None))
    below = np.geomspace(1e-14, 0.19, 500)
    widths = density.quantile(below + 0.8) - density.quantile(below)
    lower, upper = density.interval(0.8)
    assert float(upper - lower) == pytest.approx(float(widths.min()), rel=1e-4)
