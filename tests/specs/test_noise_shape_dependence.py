"""Quantiles of draws, `Unimodal` and `Correlation`, against SciPy, draws and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import rootmix_jax as rmx
from rootmix_jax.specs.base import Candidate, Frame

P = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
SEEDS = st.integers(0, 10**6)


@jax.jit
def measured(spec, mixture):
    frame = Frame(jnp.zeros(mixture.event_shape), jnp.ones(mixture.event_shape))
    candidate = Candidate(mixture, is_final=True)
    return spec.constraint(frame).measure(candidate), spec.achieved(candidate, frame)


def cdf(mixture, x):
    weights, means, variances = (np.asarray(field, float) for field in jax.tree.leaves(mixture))
    return special.ndtr((np.asarray(x)[:, None] - means) / np.sqrt(variances)) @ weights


def chi_square(below, p, samples):
    masses, shares = (np.diff(x, prepend=0, append=1).clip(0) for x in (below, p))
    return 4 * samples * ((np.sqrt(masses) - np.sqrt(shares)) ** 2).sum()


def deepest_dip(mixture, is_logarithm=False):
    """Of log f, from the first component to the last. The mixture may be that of log x."""
    weights, means, variances = (np.asarray(field, float) for field in jax.tree.leaves(mixture))
    x = np.quantile(means, np.linspace(0, 1, 3000))[:, None]
    heights = (
        special.logsumexp(stats.norm.logpdf(x, means, np.sqrt(variances)), 1, weights)
        - is_logarithm * x[:, 0]
    )
    rims = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return (rims - heights).max()


@given(SEEDS)
def test_chi_square_of_bands_is_the_least_that_they_allow(seed):
    rng = np.random.default_rng(seed)
    p, x = np.array([0.1, 0.3, 0.5, 0.8, 0.9]), np.cumsum(rng.uniform(0.3, 0.9, 5)) - 1.8
    rounding, order = rng.choice([0.0, 0.25, 1.0], 5), rng.permutation(5)
    spec = rmx.Quantile(p[order], x[order], rounding[order], samples=50)
    limits = special.ndtr(np.stack([x - rounding / 2, x + rounding / 2], 1))
    least = optimize.minimize(chi_square, special.ndtr(x), (p, 50), "SLSQP", bounds=limits, tol=1e-12).fun
    assert 5 * measured(spec, rmx.GaussianMixture([1], [0], [1]))[0] == pytest.approx(least, abs=1e-4)


def test_the_extremes_of_draws_are_not_the_ends_of_the_support():
    p, x = [0, 0.3, 0.5, 0.7, 1], stats.norm.ppf([0.01, 0.3, 0.5, 0.7, 0.99])
    miss, achieved = measured(rmx.Quantile(p, x, np.zeros(5), samples=99), rmx.GaussianMixture([1], [0], [1]))
    assert miss < 1e-12
    np.testing.assert_allclose(achieved, x, atol=1e-9)


@pytest.mark.thorough
def test_quantiles_of_draws_spend_their_sampling_error(precision):
    truth = stats.gamma(3)
    draws = truth.rvs(1000, random_state=0)
    spec = rmx.Quantile(P, np.quantile(draws, P), samples=1000)
    solution, x = rmx.solve(spec), np.linspace(-3, 20, 300)
    assert chi_square(cdf(solution.mixture, spec.target), P, 1000) == pytest.approx(23, rel=0.01)
    assert abs(np.diff(cdf(solution.mixture, x) - truth.cdf(x))).sum() / 2 < 0.06
    np.testing.assert_allclose(cdf(solution.mixture, solution.achieved[0]), P, atol=1e-4)
    lower, upper = spec.accepted()
    assert solution.max_violation == 0 and (lower < spec.target).all() and np.isfinite(upper[:-3]).all()
    tied = rmx.solve(rmx.Quantile(P, np.quantile(draws, P).round(), samples=1000))
    assert "rounding" in tied.notes[0] and tied.fisher_information < solution.fisher_information


@pytest.mark.thorough
def test_derivatives_in_the_quantiles_and_the_count_of_draws():
    @jax.jit
    def outputs(t):
        spec = rmx.Quantile([0.1, 0.5, 0.9], jnp.array([-1.0, t[0], 2.0]), samples=t[1])
        solution = rmx.solve(spec, family=rmx.GridFamily())
        return jnp.stack([solution.fisher_information, solution.mixture.cdf(0.5)])

    t, direction = np.array([0.1, 200.0]), np.array([1.0, 300.0])
    change = jax.jit(lambda t, direction: jax.jvp(outputs, (t,), (direction,)))
    ahead, behind = (change(t + step * direction, direction)[0] for step in (1e-3, -1e-3))
    np.testing.assert_allclose(change(t, direction)[1], (ahead - behind) / 2e-3, rtol=0.02)
    assert np.isnan(change(np.array([0.1, -5.0]), direction)[0]).all()


@pytest.mark.parametrize(
    ("mode", "weights", "means", "variances", "is_met"),
    [
        (None, [0.5, 0.5], [-0.99, 0.99], [1, 1], True),
        (None, [0.5, 0.5], [-1.02, 1.02], [1, 1], False),
        (None, [1, 1e-20], [0, 40], [1, 1], False),
        (None, [0.9999, 1e-4], [0, 1], [1, 1e-6], False),
        (0.0, [0.5, 0.5], [0, 0], [1, 9], True),
        (0.2, [0.5, 0.5], [0, 0], [1, 9], False),
    ],
)
def test_the_last_check_finds_any_other_mode(mode, weights, means, variances, is_met, precision):
    misses, _ = measured(rmx.Unimodal(mode), rmx.GaussianMixture(weights, means, variances))
    assert (misses.max() <= 1e-6) == is_met


@pytest.mark.thorough
@given(SEEDS)
def test_three_quantiles_of_a_positive_quantity_have_one_mode_or_a_valley(seed):
    p, q = np.array([0.1, 0.5, 0.9]), np.exp(np.cumsum(np.random.default_rng(seed).uniform(0.05, 3, 3)))
    first, second, third = np.diff(p, prepend=0) / np.diff(q, prepend=0)
    with jax.enable_x64(False):
        specs = [rmx.Quantile(p, q), rmx.Unimodal()]
        if second < min(first, third):
            with pytest.raises(rmx.SolveError, match=r"conflict: .* valley between p = 0\.1 and 0\.5"):
                rmx.solve(specs, transform=rmx.Log())
        elif second > 1.5 * min(first, third):  # Nearer, only a flat shelf would do.
            base = rmx.solve(specs, transform=rmx.Log()).mixture.base
            np.testing.assert_allclose(cdf(base, np.log(q)), p, atol=1e-4)
            assert deepest_dip(base, is_logarithm=True) < 1e-6


@pytest.mark.thorough
def test_a_stated_mode_turns_a_sliver_into_a_tail_and_is_differentiable():
    def outputs(t):
        solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0), rmx.Skewness(t[0]), rmx.Unimodal(t[1])])
        return jnp.append(solution.mixture.cdf(np.array([-1.0, 3.0])), solution.fisher_information), solution

    t, direction = np.array([1.0, -0.4]), np.array([1.0, 0.5])
    change = jax.jit(lambda t: jax.jvp(outputs, (t,), (direction,), has_aux=True))
    _, slopes, solution = change(t)
    x = np.linspace(-1, 1, 2001)
    assert solution.success and deepest_dip(solution.mixture) < 1e-9
    assert x[np.diff(cdf(solution.mixture, x)).argmax()] == pytest.approx(-0.4, abs=0.01)
    ahead, behind = (change(t + step * direction)[0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-4, rtol=0.01)


@pytest.mark.thorough
def test_hats_have_one_mode_where_the_smoothest_density_has_two():
    def solved(skewness, kurtosis):
        moments = [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Skewness(skewness), rmx.ExcessKurtosis(kurtosis)]
        return rmx.solve([*moments, rmx.Unimodal()], family=rmx.TriangularFamily((-6, 6)))

    assert solved(0.0, 0.0).fisher_information == pytest.approx(1, abs=1e-3)
    rises = np.diff(solved(0.5, -0.5).mixture.pdf(np.linspace(-6, 6, 5000))) > 0
    assert np.count_nonzero(rises[1:] != rises[:-1]) == 1


@pytest.mark.thorough
@pytest.mark.long_running
def test_a_stated_mode_along_an_axis():
    specs = [rmx.Mean([0.0, 0.0]), rmx.Variance([1.0, 1.0]), rmx.Along(1, rmx.Unimodal(0.4))]
    marginal, x = rmx.solve(specs, max_steps=1500).mixture.marginal(1), np.linspace(-1, 1, 2001)
    assert deepest_dip(marginal) < 1e-9
    assert x[np.diff(cdf(marginal, x)).argmax()] == pytest.approx(0.4, abs=0.02)


@given(SEEDS)
def test_correlations_agree_with_draws(seed):
    rng = np.random.default_rng(seed)
    means, factors = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    which = (rng.random(60_000) < 0.7).astype(int)
    x = means[which] + np.einsum("nij,nj->ni", factors[which], rng.normal(size=(len(which), 3)))
    mixture = rmx.GaussianMixture([0.3, 0.7], means, factors @ factors.mT)
    taus = [stats.kendalltau(x[:, a], x[:, b]).statistic for a, b in ((0, 1), (0, 2), (1, 2))]
    np.testing.assert_allclose(measured(rmx.Correlation(np.eye(3)), mixture)[0], taus, atol=0.012)
    pearson = measured(rmx.Correlation(np.eye(3), "pearson"), mixture)[1]
    np.testing.assert_allclose(pearson, np.corrcoef(x.T), atol=0.025)


@pytest.mark.parametrize("rho", [-0.999, 0.3])
def test_kendall_tau_of_a_gaussian(rho, precision):
    mixture = rmx.GaussianMixture([1], [[3, 4]], [[[4, 2 * rho], [2 * rho, 1]]])
    assert measured(rmx.Correlation(0.0), mixture)[1] == pytest.approx(2 / np.pi * np.arcsin(rho), abs=1e-5)


@pytest.mark.thorough
@pytest.mark.long_running
@pytest.mark.parametrize("kind", ["kendall", "pearson"])
def test_only_pearson_is_met_by_a_sliver(kind):
    marginal = rmx.Quantile([0.05, 0.5, 0.95], [-1.645, 0.0, 1.645])
    solution = rmx.solve([rmx.Along(0, marginal), rmx.Along(1, marginal), rmx.Correlation(0.8, kind)])
    tau = stats.kendalltau(*np.asarray(solution.mixture.sample(jax.random.key(0), 50_000)).T).statistic
    has_note = any("sliver" in note and "Correlation" in note for note in solution.notes)
    assert has_note == (kind == "pearson")
    assert tau < 0.4 if has_note else tau == pytest.approx(0.8, abs=0.01)
    if kind == "kendall":
        assert solution.mixture.marginal(0).quantile(0.99) > 2 * stats.norm.ppf(0.99)
        assert any("outer quantiles" in note for note in solution.notes)
        weak = rmx.solve([rmx.Along(0, marginal), rmx.Along(1, marginal), rmx.Correlation(0.2)])
        assert weak.mixture.marginal(0).quantile(0.99) < 1.3 * stats.norm.ppf(0.99) and not weak.notes


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rmx.Quantile([0.2, 0.8], [0, 1], samples=0), "`samples` must be a finite count"),
        (lambda: rmx.Quantile([0.2, 0.8], [0, 1], samples=np.nan), "`samples` must be a finite count"),
        (lambda: rmx.Quantile([0.2, 0.8], [0, 1], samples=[0.3, 0.9]), "one number"),
        (lambda: rmx.Quantile([0.2, 0.8], [1, 0], samples=5), "must increase"),
        (lambda: rmx.Unimodal([0, 1]), "Along"),
        (lambda: rmx.Unimodal(np.inf), "finite"),
        (lambda: rmx.Correlation(1.0), "strictly between"),
        (lambda: rmx.Correlation(rmx.AtMost(-1.0)), "strictly between"),
        (lambda: rmx.Correlation(0.5, "spearman"), "`kind`"),
        (lambda: rmx.Correlation([0.5, 0.2]), "square matrix"),
        (lambda: rmx.Correlation([[2, 0.5], [0.5, 1]]), "diagonal"),
        (lambda: rmx.Correlation([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: rmx.Correlation(1.6 * np.eye(3) - 0.6, "pearson"), "positive definite"),
        (lambda: rmx.Correlation(1.4 * np.eye(3) - 0.4), "three axes"),
        (lambda: rmx.Correlation([[1, 0.7, 0.7], [0.7, 1, 0.3], [0.7, 0.3, 1]]), "three axes"),
        (lambda: rmx.solve([rmx.Mean([0, 0, 0]), rmx.Correlation(0.5)]), "dimension"),
        (lambda: rmx.lower_bound(rmx.Quantile([0.2, 0.8], [0, 1], samples=50)), "no lower bound"),
    ],
)
def test_refusals_name_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
