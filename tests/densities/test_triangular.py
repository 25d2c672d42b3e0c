"""Triangular densities against quadrature of a NumPy root, exact answers and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture

INF = np.inf
# A zero end, a level cell, a repeated knot, a gap, a nearly level cell and a free end.
KNOTS = np.array([-1, 0, 0.5, 0.5, 1.2, 2, 2.5, 4])
HEIGHTS = np.array([0, 2, 2, 1.5, 0.4, 1, 1.01, 0.3])
CONNECTED = np.array([1, 1, 1, 1, 0, 1, 1], bool)
ROOT = TriangularRootMixture(KNOTS, HEIGHTS, CONNECTED)


def integral(fn, lower=-INF, upper=INF, knots=KNOTS, heights=HEIGHTS, cuts=()):
    """∫ fn(x, r, r′) over the support, by adaptive quadrature."""
    total = 0.0
    for (a, b), (left, right), live in zip(
        itertools.pairwise(knots), itertools.pairwise(heights), CONNECTED, strict=True
    ):
        if live and max(a, lower) < min(b, upper):
            line = a, left, (right - left) / (b - a)
            total += integrate.quad(
                lambda x, a, left, slope: fn(x, left + slope * (x - a), slope),
                *(max(a, lower), min(b, upper), line),
                epsabs=1e-12,
                epsrel=1e-11,
                points=cuts or None,
            )[0]
    return total


def expect(fn, *bounds, **options):
    mass = integral(lambda x, r, _: r * r, **options)
    return integral(lambda x, r, _: fn(x, r * r / mass) * r * r / mass, *bounds, **options)


@pytest.mark.thorough
@given(seed=st.integers(0, 10**6))
def test_closed_forms_match_quadrature(seed):
    random = np.random.default_rng(seed)
    knots = np.cumsum(random.uniform(0.1, 1, 8) * (np.arange(8) != random.integers(8))) - 2
    heights = random.uniform(0.1, 2, 8) * (random.random(8) < 0.85)
    shape = {"knots": knots, "heights": heights}
    mixture, fisher, log_mass = TriangularRootMixture(knots, heights, CONNECTED).tandem()
    mass, mean = integral(lambda x, r, _: r * r, **shape), expect(lambda x, f: x, **shape)
    lower, upper = np.sort(random.uniform(-2.5, 2.5, 2))
    inside = expect(lambda x, f: 1, lower, upper, **shape)
    pairs = [
        (log_mass, np.log(mass)),
        (fisher, integral(lambda x, r, slope: 4 * slope**2 / mass, **shape)),
        (mixture.mean(), mean),
        (mixture.covariance(), expect(lambda x, f: (x - mean) ** 2, **shape)),
        (mixture.moment([0, 7])[1], expect(lambda x, f: x**7, **shape)),
        (mixture.entropy(), integral(lambda x, r, _: special.entr(r * r / mass), **shape)),
        (mixture.probability(lower, upper), inside),
        (mixture.probability_outside(lower, upper), 1 - inside),
        (mixture.cdf(upper), expect(lambda x, f: 1, -INF, upper, **shape)),
        (mixture.sf(lower), expect(lambda x, f: 1, lower, INF, **shape)),
        (mixture.cdf(mixture.quantile(seed / 10**6)), seed / 10**6),
        (mixture.weights.sum(), 1),
    ]
    np.testing.assert_allclose(*np.array(pairs, float).T, rtol=1e-9, atol=1e-11)


def test_values_are_zero_outside_and_the_inside_limit_at_the_ends():
    x = np.array([-INF, -1.5, -1, -0.5, 0.5, 1.2, 1.6, 2, 4, 4.001, INF, np.nan])
    r = np.array([0, 0, 0, 1, 1.5, 0.4, 0, 1, 0.3, 0, 0, np.nan])
    pdf = r**2 / integral(lambda x, r, _: r * r)
    np.testing.assert_allclose(ROOT.amplitude(x), r, rtol=1e-14)
    np.testing.assert_allclose(np.exp(ROOT.log_amplitude(x)), r, rtol=1e-14)
    for density in (ROOT, ROOT.expand()):
        np.testing.assert_allclose(density.pdf(x), pdf, rtol=1e-13)
        np.testing.assert_allclose(np.exp(density.log_prob(x)), pdf, rtol=1e-13)
    mixture = ROOT.expand()
    assert mixture.weights.shape == (15,)
    assert mixture.probability(1.2, 2) == mixture.probability_outside(-1, 4) == 0
    assert [float(mixture.cdf(x)) for x in (-INF, -1, 4, INF)] == [0, 0, 1, 1]
    assert [float(mixture.quantile(p)) for p in (0, 1)] == [-1, 4]


def test_cosine_squared_with_many_knots_and_points():
    knots = np.linspace(-1, 1, 2001)
    root = TriangularRootMixture(knots, np.cos(np.pi * knots / 2))
    x = np.linspace(-1, 1, 200_000)
    assert root.fisher_matrix() == pytest.approx(np.pi**2, rel=1e-6)
    np.testing.assert_allclose(root.pdf(x), np.cos(np.pi * x / 2) ** 2, atol=1e-6)


def test_tails_keep_relative_accuracy():
    mixture, d = TriangularMixture([-1, 0, 1], [0, 1, 0]), 2.0**-30
    masses = [mixture.cdf(d - 1), mixture.sf(1 - d), mixture.probability(1 - d, INF)]
    np.testing.assert_allclose([*masses, mixture.probability_outside(d - 1, 1 - d) / 2], d**3 / 2, rtol=1e-13)
    assert mixture.probability(0, d) == pytest.approx(1.5 * d * (1 - d), rel=1e-13, abs=0)
    assert mixture.quantile(d**3 / 2) == d - 1
    fading = TriangularMixture(np.arange(8), 10.0 ** (-10 * np.arange(8)))
    assert fading.probability(2, 6) == pytest.approx(1e-40, rel=1e-9, abs=0)


def test_expectation_stays_in_the_support_and_copes_with_kinks():
    def fn(x):
        return jnp.stack([jnp.cos(3 * x), jnp.sqrt((x - 1.2) * (x - 2)), jnp.abs(x - 0.2)])

    cosine, undefined_in_gap, kinked = ROOT.expand().expectation(fn)
    assert cosine == pytest.approx(expect(lambda x, f: np.cos(3 * x)), abs=1e-13)
    assert undefined_in_gap == pytest.approx(expect(lambda x, f: np.sqrt((x - 1.2) * (x - 2))), abs=1e-6)
    assert kinked == pytest.approx(expect(lambda x, f: abs(x - 0.2), cuts=[0.2]), abs=1e-5)


def test_inner_products():
    mixture = ROOT.expand()
    other = TriangularMixture([-3, 0.3, 3], [1, 2, 0])
    expected = expect(lambda x, f: float(other.pdf(x)), cuts=[0.3, 3])
    assert mixture.l2_inner(other) == pytest.approx(expected, rel=1e-10)
    assert mixture.l2_inner(mixture) == pytest.approx(expect(lambda x, f: f), rel=1e-10)
    for mean, std in ((-0.3, 0.02), (1, 0.6), (7, 1), (0, 1e5)):
        expected = expect(lambda x, f, m=mean, s=std: np.exp(-(((x - m) / s) ** 2) / 2), cuts=[mean])
        inner = mixture.l2_inner(GaussianMixture([1], [mean], [std**2]))
        assert inner * std * np.sqrt(2 * np.pi) == pytest.approx(expected, rel=1e-9)


def test_samples_follow_the_cdf_and_stay_in_the_support():
    mixture = ROOT.expand()
    draws = mixture.sample(jax.random.key(0), (100, 200))
    assert draws.shape == (100, 200)
    assert np.all(mixture.pdf(draws) > 0)
    assert stats.kstest(np.ravel(draws), mixture.cdf).pvalue > 0.01


def everything(knots, heights, x, p):
    root = TriangularRootMixture(knots, heights, CONNECTED)
    mixture, fisher, log_mass = root.tandem()
    at_points = [root.pdf(x), root.log_prob(x), mixture.cdf(x), mixture.probability(x[:-1], x[1:])]
    normal = GaussianMixture([1], [0.3], [0.4])
    overall = [fisher, log_mass, mixture.variance(), mixture.entropy(), mixture.l2_inner(normal)]
    return jnp.concatenate([*at_points, mixture.quantile(p), jnp.stack(overall)])


@jax.jit
def values_and_gradient(arguments, cotangent):
    values, pullback = jax.vjp(everything, *arguments)
    return values, pullback(cotangent)


@pytest.mark.thorough
def test_gradients_match_differences():
    random = np.random.default_rng(0)
    knots, heights = KNOTS + 0.05 * np.arange(8), HEIGHTS + 0.1
    arguments = knots, heights, np.array([-0.4, 0.2, 0.3, 1, 2.4, 3]), np.array([0.01, 0.3, 0.6, 0.99])
    cotangent = random.normal(size=32)
    _, gradient = values_and_gradient(arguments, cotangent)
    for index, argument in enumerate(arguments):
        step, sums = 1e-6 * random.normal(size=len(argument)), []
        for moved in (argument + step, argument - step):
            values, _ = values_and_gradient((*arguments[:index], moved, *arguments[index + 1 :]), cotangent)
            sums.append(np.asarray(values) @ cotangent)
        assert np.asarray(gradient[index]) @ step == pytest.approx((sums[0] - sums[1]) / 2, rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
def test_gradients_are_finite_at_every_edge(x64):
    x, p = np.array([-INF, -1, 0.5, 1.6, 4, INF]), np.array([0, 1e-30, 0.5, 1])
    with jax.enable_x64(x64):
        for heights in (HEIGHTS, np.array([0.0, 0, 1, 0, 0, 1e-30, 1, 0]), np.ones(8)):
            values, gradient = values_and_gradient((KNOTS, heights, x, p), np.ones(32))
            assert values.dtype == (np.float64 if x64 else np.float32)
            assert not np.isnan(values).any()
            assert all(np.isfinite(part).all() for part in gradient)
        values, _ = values_and_gradient((KNOTS, HEIGHTS, x, p), np.ones(32))
    expected, _ = values_and_gradient((KNOTS, HEIGHTS, x, p), np.ones(32))
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_batches_map_their_methods_and_a_bad_lane_spoils_no_other():
    heights = np.stack([HEIGHTS, HEIGHTS, np.zeros(8)])
    connected = np.stack([CONNECTED, np.ones(7, bool), CONNECTED])
    batch = jax.vmap(TriangularRootMixture, (None, 0, 0))(KNOTS, heights, connected).expand()
    expected = [TriangularMixture(KNOTS, HEIGHTS, c).cdf(1.6) for c in connected[:2]] + [np.nan]
    np.testing.assert_allclose(batch.cdf(1.6), expected)
    np.testing.assert_allclose(batch.expectation(jnp.ones_like), [1, 1, np.nan])
    draws = np.asarray(batch.sample(jax.random.key(0), 500))
    assert list(((draws > 1.2) & (draws < 2)).any(1)) == [False, True, False]


@given(st.floats(-6, 6), st.floats(-1e6, 1e6), st.floats(-200, 200))
def test_units_and_the_scale_of_heights(log_scale, offset, log_height):
    scale, mixture = 10**log_scale, ROOT.expand()
    moved = TriangularRootMixture(KNOTS, 10**log_height * HEIGHTS, CONNECTED).expand()
    moved = moved.affine(offset * scale, scale)
    assert moved.mean() / scale == pytest.approx(offset + float(mixture.mean()), abs=1e-8)
    assert moved.variance() / scale**2 == pytest.approx(float(mixture.variance()), rel=1e-8)
    fisher = float(mixture.fisher_information())
    assert moved.fisher_information() * scale**2 == pytest.approx(fisher, rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [1]), "at least 2"),
        (([[0, 1]], [[1, 1]]), "`knots` must have shape"),
        (([0, 1], [1, 1, 1]), "`heights` must have shape"),
        (([0, 1], [1, 1], [1, 1]), "`connected` must have shape"),
        (([1, 0], [1, 1]), "must not decrease"),
        (([0, INF], [1, 1]), "`knots` must be finite"),
        (([0, 1], [1, np.nan]), "`heights` must be finite"),
        (([0, 1], [1, -1]), "must not be negative"),
        (([0, 1], [0, 0]), "all be zero"),
        (([0, 1], [1, 1], [0.5]), "True and False"),
        (([0, 1, 2], [1, 0, 0], [False, True]), "positive somewhere"),
        (([1, 1], [1, 1]), "positive somewhere"),
    ],
)
def test_bad_fields_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        TriangularRootMixture(*arguments)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.curvature(), ValueError, "infinite"),
        (lambda m: m.quantile(50), ValueError, "`p` must lie"),
        (lambda m: m.probability(1, 0), ValueError, "must not exceed"),
        (lambda m: m.moment(1.5), ValueError, "whole"),
        (lambda m: m.affine(0, -1), ValueError, "`scale` must be positive"),
        (lambda m: m.l2_inner(ROOT), TypeError, "`other` must be"),
        (lambda m: m.l2_inner(GaussianMixture([1], [[0, 0]], [1])), ValueError, "event shape"),
    ],
)
def test_bad_calls_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(ROOT.expand())


def test_float32_refuses_knots_that_it_cannot_hold(float32):
    with pytest.raises(ValueError, match="enable float64"):
        TriangularMixture(5e6 + KNOTS, HEIGHTS)
    with pytest.raises(ValueError, match="enable float64"):
        TriangularMixture(KNOTS, HEIGHTS).affine(5e6, 1)
