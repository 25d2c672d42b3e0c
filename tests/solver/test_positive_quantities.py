"""`transform=` in solve, sweep, fit and lower_bound. Solves of one shape share their compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.solver.request import make_request
from rootmix_jax.specs.base import Candidate
from rootmix_jax.specs.reading import AXES, framed, statistics_of
from rootmix_jax.specs.transformed import restated

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
BETWEEN = np.linspace(0.01, 0.99, 197)


def gamma_specs(mean, variance):
    return [rmx.Mean(mean), rmx.Variance(variance)]


@pytest.mark.thorough
@given(st.floats(0.3, 3.0), st.floats(-20.0, 20.0), st.sampled_from([0.0, -3.0, 5.0]))
def test_quantiles_of_a_lognormal_give_it_back(sigma, log_median, offset):
    median = np.exp(log_median)
    truth = stats.lognorm(sigma, offset * median, median)
    solution = rmx.solve(rmx.Quantile(LEVELS, truth.ppf(LEVELS)), transform=rmx.Log(offset * median))
    np.testing.assert_allclose(solution.mixture.cdf(truth.ppf(BETWEEN)), BETWEEN, atol=1e-3)
    np.testing.assert_allclose(truth.cdf(solution.achieved[0]), LEVELS, rtol=1e-5)
    assert solution.mixture.cdf(offset * median) == 0
    assert solution.centre == pytest.approx(log_median, abs=sigma / 10)
    assert solution.fisher_information == pytest.approx(sigma**-2, rel=0.01)


@pytest.mark.thorough
def test_zeros_are_read_as_rounded_or_refused():
    counts = stats.nbinom(1, 0.25).ppf(LEVELS)
    solution = rmx.solve(rmx.Quantile(LEVELS, counts), transform=rmx.Log())
    assert (solution.mixture.cdf(counts - 0.5) <= LEVELS + 1e-6).all()
    assert (solution.mixture.cdf(counts + 0.5) >= LEVELS - 1e-6).all()
    assert "rounding" in solution.notes[0]
    with pytest.raises(ValueError, match=r"specs\[0\]` Quantile: .* bound .*`rounding`.*index 0 \(0\)"):
        rmx.solve(rmx.Quantile(LEVELS, np.arange(23.0)), transform=rmx.Log())


@pytest.mark.thorough
def test_a_tail_without_a_mean_is_noted():
    p = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
    light, heavy = (
        rmx.solve(rmx.Quantile(p, stats.lognorm(sigma).ppf(p)), transform=rmx.Log()) for sigma in (0.8, 3.0)
    )
    assert light.notes == ()
    assert "of the mean" in heavy.notes[0]
    assert "on the transformed scale" in repr(light)


@pytest.mark.thorough
def test_a_mean_and_a_variance_give_the_gamma_density():
    """The Morse potential's ground state. Its Fisher information on the log scale is mean² / variance."""
    solution = rmx.solve(gamma_specs(30.0, 300.0), transform=rmx.Log())
    truth = stats.gamma(3, scale=10)
    np.testing.assert_allclose(solution.mixture.cdf(truth.ppf(BETWEEN)), BETWEEN, atol=1e-4)
    assert solution.achieved == pytest.approx((30, 300))
    assert solution.multipliers == pytest.approx((-0.2, 0.01), rel=1e-3)
    assert solution.steps < 50 and solution.notes == ()
    bound = rmx.lower_bound(solution.specs, transform=solution.transform)
    assert 3 - 1e-3 < bound.value <= 3 <= solution.fisher_information < 3 + 1e-3

    with pytest.raises(ValueError, match="another kind of `transform`"):
        rmx.solve(solution.specs, init=solution)


@pytest.mark.thorough
def test_a_sweep_under_logit_gives_beta_densities(float32):
    shapes = np.array([[2.0, 3.0], [8.0, 1.5], [50.0, 50.0]])
    truth = stats.beta(*shapes.T[..., None], scale=100)
    rows = np.hstack([truth.mean(), truth.var()])
    solutions = rmx.sweep(lambda row: gamma_specs(*row), rows, transform=rmx.Logit(0, 100))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.mixture.cdf(truth.ppf(BETWEEN), paired=True) - BETWEEN, 0, atol=1e-3)
    np.testing.assert_allclose(solutions.fisher_information, shapes.prod(1) / (shapes.sum(1) + 1), rtol=2e-3)


@pytest.mark.thorough
def test_derivatives_in_the_targets_and_in_the_bound_from_a_warm_start():
    earlier = rmx.solve(gamma_specs(33.0, 300.0), transform=rmx.Log())

    def outputs(numbers):
        mean, variance, lower = numbers
        solution = rmx.solve(gamma_specs(mean, variance), transform=rmx.Log(lower), init=earlier)
        return jnp.stack([solution.fisher_information, solution.mixture.sf(40.0)]), solution.status

    def exact(mean, variance, lower):
        shape = (mean - lower) ** 2 / variance
        return np.array([shape, stats.gamma.sf(40.0, shape, lower, (mean - lower) / shape)])

    jacobian, at = jax.jit(jax.jacrev(outputs, has_aux=True)), np.array([30.0, 300.0, 2.0])
    expected = [(exact(*at + step) - exact(*at - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jacobian(at)[0], np.transpose(expected), rtol=5e-3, atol=2e-6)
    slopes, status = jacobian(np.array([30.0, 300.0, 31.0]))
    assert status == rmx.Status.BAD_INPUT and np.isnan(slopes).all()


@pytest.mark.thorough
def test_each_axis_has_its_own_transform():
    specs = [
        rmx.Mean([np.exp(0.125), 5.0]),
        rmx.Along(0, rmx.Quantile(0.5, 1.0)),
        rmx.Along(1, rmx.Variance(4.0)),
    ]
    solution = rmx.solve(specs, 1, transform=[rmx.Log(), None])
    np.testing.assert_allclose(solution.mixture.base.means, [[0, 5]], atol=1e-5)
    np.testing.assert_allclose(solution.mixture.base.variance(), [0.25, 4], rtol=1e-4)


@pytest.mark.thorough
def test_mass_past_a_bound_is_shown_to_conflict():
    specs = [rmx.Histogram([-1, 0, 1, 2, np.inf], [100, 300, 200, 100]), rmx.Mean(1.5)]
    with pytest.raises(rmx.SolveError, match=r"within the bounds of `transform` .* specs\[0\] Histogram"):
        rmx.solve(specs, transform=rmx.Log())
    solution = rmx.solve(
        [rmx.Histogram([0, 0.5, 1, 2, np.inf], [100, 300, 200, 100]), specs[1]], transform=rmx.Log()
    )
    assert solution.mixture.cdf(1.0) == pytest.approx(4 / 7, abs=0.03)


def test_a_fit_is_the_fit_of_the_logarithms():
    x = np.random.default_rng(0).lognormal(2.0, 1.5, 100)
    found, plain = rmx.fit(x, transform=rmx.Log()), rmx.fit(np.log(x))
    np.testing.assert_allclose(found.mixture.pdf(x) * x, plain.mixture.pdf(np.log(x)), rtol=1e-4)
    assert found.achieved[0] == pytest.approx(found.mixture.log_prob(x).sum())
    np.testing.assert_array_equal(found.specs[0].x, x)
    assert found.specs[0].smoothing == found.smoothing == pytest.approx(plain.smoothing)


def test_every_specification_measures_x_and_stays_linear():
    truth, centre, scale = stats.lognorm(0.5, 1.0, 20.0), np.log(20.0) - 0.2, 0.4
    mean, variance, skewness = map(float, truth.stats("mvs"))
    slope = (truth.pdf(15.001) - truth.pdf(14.999)) / 0.002
    specs = [
        *gamma_specs(mean, variance),
        rmx.Skewness(skewness),
        rmx.Moment(3, truth.moment(3)),
        rmx.Quantile(0.9, truth.ppf(0.9)),
        rmx.Probability(0.0, 12.0, truth.cdf(12.0)),
        rmx.Value(15.0, truth.pdf(15.0)),
        rmx.Derivative(15.0, slope),
        rmx.Expectation(jnp.sqrt, truth.expect(np.sqrt)),
        rmx.Custom(lambda mixture: mixture.sf(30.0), truth.sf(30.0)),
    ]
    request = make_request(specs, 1, None, "fisher", *[None] * 6, rmx.Log(1.0))
    candidate = Candidate(rmx.GaussianMixture([1.0], [0.2 / scale], [(0.5 / scale) ** 2]))

    @jax.jit
    def measured(request):
        specs = restated(request.specs, request.transform)
        units = {AXES: (jnp.array(centre), jnp.array(scale))}
        frames = [frame for _, frame in framed(specs, statistics_of(specs, ()), units)]
        constraints = [spec.constraint(frame) for spec, frame in zip(specs, frames, strict=True)]
        assert [constraint.linear for constraint in constraints] == [True] * 9 + [False]
        values = [constraint.measure(candidate) for constraint in constraints]
        misses = [abs(v - v.clip(c.lower, c.upper)).max() for v, c in zip(values, constraints, strict=True)]
        return [spec.achieved(candidate, frame) for spec, frame in zip(specs, frames, strict=True)], misses

    achieved, misses = measured(request)
    np.testing.assert_allclose(achieved, [spec.target for spec in specs], rtol=1e-6)
    np.testing.assert_allclose(misses, 0, atol=1e-6)


def test_samples_keep_a_given_smoothing_and_rounded_zeros():
    x = np.array([0.0, 1, 1, 2, 5, 9, 30])
    rounded = rmx.Between(x - 0.5, x + 0.5)
    given, default = (
        make_request(rmx.Samples(rounded, None, smoothing), *[None] * 2, "fisher", *[None] * 6, rmx.Log())
        .specs[0]
        .spec
        for smoothing in (0.7, None)
    )
    on_log_scale = rmx.Samples(rmx.Between(np.append(-np.inf, np.log(x[1:] - 0.5)), np.log(x + 0.5)))
    np.testing.assert_allclose(default.x.lower, on_log_scale.x.lower)
    assert (given.smoothing, default.smoothing) == pytest.approx((0.7, float(on_log_scale.smoothing)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rmx.fit([0.0, 1.0, 3.0], transform=rmx.Log()), ValueError, r"`Between\(lower, upper\)`"),
        (lambda: rmx.solve(gamma_specs(1.0, 0.1), transform=rmx.Logit()), ValueError, "mean lies on or past"),
        (lambda: rmx.lower_bound(gamma_specs(-1.0, 1.0), transform=rmx.Log()), ValueError, "mean lies"),
        (lambda: rmx.solve(rmx.Mean(1.0), transform="log"), TypeError, "`transform` must be"),
        (lambda: rmx.solve(rmx.Mean([1.0, 2.0]), transform=[rmx.Log()]), ValueError, "each of 2 axes"),
        (
            lambda: rmx.solve(rmx.Along([1, 1], rmx.Mean(1.0)), transform=rmx.Log()),
            ValueError,
            "no direction",
        ),
        (lambda: rmx.lower_bound(rmx.Mean([1.0, 2.0]), transform=rmx.Log()), ValueError, "vector density"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
