"""Scores and summaries, against exact values, SciPy's quadrature and `scoringrules`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import rootmix_jax as rmx
from tests.densities.laws import censored, lognormal, normal, pareto

inf, LEVELS = np.inf, np.array([0, 1e-4, 0.3, 0.99, 1])
Phi, phi = stats.norm.cdf, stats.norm.pdf


@pytest.mark.thorough
def test_a_normal_density_far_into_its_tails(precision):
    density, far = normal(), 9 if precision == "float32" else 35
    y, lower = np.array([0, -1.3, 40, 1e9]), np.array([stats.norm.ppf(0.975), far, -inf, 1])
    assert_allclose(density.crps(y), scoringrules.crps_normal(y, 0, 1), 1e-5)
    assert_allclose(density.crps([inf, -inf, np.nan, 0]), [inf, inf, np.nan, 0.233695], 1e-5)
    upper = np.array([inf, inf, -far, 1.001])
    assert_allclose(density.mean_between(lower, upper), stats.truncnorm.mean(lower, upper), 1e-6)
    assert np.isnan(density.mean_between([1, 50, inf, -inf], [1, 60, inf, -inf])).all()
    assert_allclose(density.pmf([0, 8], 0.5), [2 * Phi(0.25) - 1, Phi(-7.75) - Phi(-8.25)], 1e-5)
    assert_allclose(normal(1e4).mean_between(lower[2:3].repeat(4), 1e4 - 3) - 1e4, -phi(3) / Phi(-3), 1e-3)


@pytest.mark.thorough
def test_lognormal_densities(float32):
    for std in (0.05, 1.0, 4.0):
        density = lognormal(std)
        assert_allclose(density.gini(), 2 * Phi(std / 2**0.5) - 1, 1e-5)
        assert_allclose(density.lorenz(LEVELS), Phi(stats.norm.ppf(LEVELS) - std), 5e-5)
        assert_allclose(density.mode(), np.exp(-(std**2)), 1e-5)
        # The ends of the shortest interval have equal densities, and so lie evenly about the mode in log x.
        half = optimize.brentq(lambda h, s: Phi(h - s) - Phi(-h - s) - 0.9, 0, 9, (std,))
        ends = np.exp(std * (np.array([-half, half]) - std))
        assert_allclose(density.interval(0.9), ends, 1e-4, 1e-8)


@pytest.mark.thorough
def test_power_laws(precision):
    for a in (1.25, 3.0):
        density, y = pareto(a), np.array([1.0, 2.0, 1e4])
        assert_allclose(density.gini(), 1 / (2 * a - 1), 1e-4)
        assert_allclose(density.mean_between(y, inf), y * a / (a - 1), 1e-4)
    for a in (0.8, 1.0):
        assert_allclose(pareto(a).mean_between(y, 1e5)[1], stats.truncpareto(a, 5e4, scale=2).mean(), 1e-4)
        with pytest.raises(ValueError, match="`gini` is infinite"):
            pareto(a).gini()
        with pytest.raises(ValueError, match="`mean_between` is infinite"):
            pareto(a).mean_between(y, inf)
    assert_allclose(pareto(0.8).crps(1.0), 1 / 0.6, 1e-4)
    with pytest.raises(ValueError, match="`crps` is infinite"):
        pareto(0.5).crps(1.0)


@pytest.mark.thorough
def test_a_point_mass_on_a_bound(float32):
    density, atom, y = censored(0.5), Phi(-0.5), np.array([-1.0, 0.0, 2.0])
    mean = 0.5 * Phi(0.5) + phi(0.5)
    assert_allclose(density.crps(y), scoringrules.crps_cnormal(y, 0.5, 1, 0, inf), 1e-5)
    assert_allclose(density.mean_between(-1, [inf, 1e-9]), [mean, 0], 1e-5, 1e-9)
    assert_allclose(density.pmf(y), [0, 0.5, Phi(2) - Phi(1)], 1e-5)
    spread = integrate.quad(lambda x: Phi(x - 0.5) * Phi(0.5 - x), 0, inf)[0]
    assert_allclose(density.gini(), spread / mean, 1e-5)
    held = integrate.quad(lambda p: 0.5 + stats.norm.ppf(p), atom, 0.6)[0]
    assert_allclose(density.lorenz([0.2, 0.6]), [0, held / mean], 1e-5)
    assert_allclose(density.interval([0.2, 0.5]), [[0, 0], [0, 0.5]], atol=1e-6)
    assert density.mode() == 0 and censored(0.5, -1.0).mode() == -1
    assert_allclose(censored(6.0).mode(), 6, 1e-6)


@pytest.mark.thorough
@given(seed=st.integers(0, 10**6))
def test_mixtures_with_gaps_and_narrow_peaks(seed):
    random = np.random.default_rng(seed)
    weights, stds = random.dirichlet(np.full(4, 0.5)), 10 ** random.uniform(-2, 0, 4)
    means, y = random.normal(size=4) * 10 ** random.uniform(0, 2), random.normal(size=()) * 3
    density = rmx.GaussianMixture(weights, means, stds**2)
    assert_allclose(density.crps(y), scoringrules.crps_mixnorm(y, means, stds, weights), 1e-4)
    z = (means.min() - means) / stds
    beyond = weights @ (means * Phi(-z) + stds * phi(z)) / (weights @ Phi(-z))
    assert_allclose(density.mean_between(means.min(), inf), beyond, atol=1e-4 * density.variance() ** 0.5)
    x = np.sort((means + stds * np.linspace(-6, 6, 2001)[:, None]).ravel())
    heights, masses = phi(x[:, None], means, stds) @ weights, Phi(x[:, None], means, stds) @ weights
    assert phi(density.mode(), means, stds) @ weights >= heights.max() * (1 - 1e-9)
    lower, upper = density.interval(0.8)
    assert_allclose((Phi(upper, means, stds) - Phi(lower, means, stds)) @ weights, 0.8, 1e-6)
    reached = np.searchsorted(masses, masses[masses < masses[-1] - 0.8] + 0.8)
    assert upper - lower <= (x[reached] - x[: len(reached)]).min() * (1 + 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "density",
    [
        rmx.TriangularMixture([1, 2, 3, 7, 8], [0, 2, 1, 1, 0.5], [True, True, False, True]),
        rmx.HermiteMixture([1, 0.3, 0.4], 12.0),
    ],
    ids=["hats", "series"],
)
def test_other_families_against_quadrature(density):
    x = np.linspace(0, 24, 240_001)
    heights = np.asarray(density.pdf((x[1:] + x[:-1]) / 2))
    masses = np.append(0, np.cumsum(heights) * 1e-4)
    mean, y = integrate.trapezoid(1 - masses, x), 6.5
    score = integrate.trapezoid(masses[x <= y] ** 2, dx=1e-4)
    assert_allclose(density.crps(y), score + integrate.trapezoid((1 - masses[x >= y]) ** 2, dx=1e-4), 1e-4)
    assert_allclose(density.gini(), integrate.trapezoid(masses * (1 - masses), x) / mean, 1e-4)
    assert_allclose(density.mode(), x[heights.argmax()], atol=2e-4)


@pytest.mark.thorough
def test_gradients_at_a_kink_and_at_the_ends_of_the_support():
    def answers(t):
        tent, ramp = (
            rmx.TriangularMixture(jnp.stack([0, t, 4]), [0, 1, 0]),
            rmx.TriangularMixture([1, t], [0, 1]),
        )
        uniform = rmx.TriangularMixture([1, 3], [1, 1])
        return tent.mode(), ramp.mode(), *uniform.lorenz(jnp.array([0, 0.25, 1]) + (t - 3))

    assert_allclose(jax.jit(jax.jacfwd(answers))(3.0), [1, 1, 0.5, 0.75, 1.5], 1e-6)


@pytest.mark.thorough
def test_gradients_agree_with_finite_differences():
    def total(t):
        return lognormal(t[0]).interval(t[1])[1] + censored(0.5, t[2]).crps(t[3])

    t = np.array([0.6, 0.9, 0.1, -1.0])
    differences = [(total(t + h) - total(t - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(total))(t), differences, 1e-4)


@pytest.mark.thorough
def test_a_batch_has_nan_in_rows_that_failed_or_have_no_answer():
    batch = jax.vmap(normal)(jnp.array([9.0, np.nan, 0.0]))
    assert_allclose(batch.gini(), [1 / (9 * np.pi**0.5), np.nan, np.nan], 1e-5)
    assert_allclose(batch.crps([9, 0, 0], paired=True), [0.233695, np.nan, 0.233695], 1e-5)
    assert_allclose(batch.pmf([9, 0, 0], 2, True), np.array([1, np.nan, 1]) * (2 * Phi(1) - 1))
    assert_allclose(batch.interval(0.95)[1], [10.959964, np.nan, 1.959964], 1e-6)


def test_questions_without_an_answer_are_refused(float32):
    for ask, message in [
        (lambda: normal(2.0).gini(), "never negative"),
        (lambda: normal().lorenz(1.5), r"`p` must lie in \[0, 1\]"),
        (lambda: normal().interval(95), r"`mass` must lie in \(0, 1\]"),
        (lambda: normal().mean_between(1, 0), "must not exceed"),
        (lambda: normal().pmf(1, 0), "`step` must be positive"),
        (lambda: normal().pmf(1e8), "float64"),
        (lambda: rmx.FourierMixture([1.0]).crps(0), "on a circle"),
        (lambda: rmx.GaussianMixture([1], [[0, 0]], [1]).mode(), "marginal"),
        (lambda: rmx.GaussianMixture([0.002] * 500, np.arange(500), [1e-4] * 500).crps(0), "narrow peaks"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
