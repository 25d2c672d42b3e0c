"""Interval and box masses against SciPy, one-factor quadrature and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from rootmix_jax.kernels import regions

INF = np.inf
mass = jax.jit(regions.box_mass)
outside = jax.jit(regions.box_outside)
mass_and_gradient = jax.jit(jax.value_and_grad(lambda *box: regions.box_mass(*box)[0], (0, 1, 2, 3)))
outside_and_gradient = jax.jit(jax.value_and_grad(lambda *box: regions.box_outside(*box)[0], (0, 1, 2, 3)))


def mass_of(*box):
    """In two and three dimensions, through the program that the tests of gradients compile anyway."""
    return float(mass_and_gradient(*box)[0] if len(box[2]) <= 3 else mass(*box)[0])


def outside_of(*box):
    return float(outside_and_gradient(*box)[0] if len(box[2]) <= 3 else outside(*box)[0])


def one_factor_box(loadings, lower, upper):
    """A box under the correlations lᵢ lⱼ, and its masses inside and outside as integrals over the factor."""
    loadings, lower, upper = (np.array(v, float) for v in (loadings, lower, upper))
    z = np.linspace(-25, 25, 5001)[:, None]
    low, high = ((bound - z * loadings) / np.sqrt(1 - loadings**2) for bound in (lower, upper))
    inside = special.ndtr(np.minimum(-low, high)) - special.ndtr(np.minimum(low, -high))
    inside = np.where(low > -high, special.ndtr(-low) - special.ndtr(-high), inside)
    tails = special.ndtr(low) + special.ndtr(-high)
    first_exits = tails * np.cumprod(np.pad(inside, [(0, 0), (1, 0)], constant_values=1), 1)[:, :-1]
    weights = 0.01 * stats.norm.pdf(z[:, 0])
    scales, means = np.geomspace(0.1, 30, len(loadings)), np.arange(len(loadings)) - 0.5
    covariance = (np.outer(loadings, loadings) + np.diag(1 - loadings**2)) * np.outer(scales, scales)
    box = means[None], covariance[None], means + scales * lower, means + scales * upper
    return box, weights @ inside.prod(1), weights @ first_exits.sum(1)


def alternating(dimension, correlation):
    return np.sqrt(abs(correlation)) * np.sign(correlation) ** np.arange(dimension)


def test_normal_cdf_keeps_the_lower_tail_and_has_finite_derivatives():
    z = np.array([-INF, -37, -8, 0, 2, INF])
    np.testing.assert_allclose(regions.normal_cdf(z), special.ndtr(z), rtol=1e-12)
    second = jax.jit(jax.vmap(jax.grad(jax.grad(regions.normal_cdf))))(z)
    np.testing.assert_allclose(second, -np.nan_to_num(z) * stats.norm.pdf(z), rtol=1e-12)


def test_intervals_keep_relative_accuracy_in_both_tails():
    lower, upper = np.array([10, -INF, -11, -1, -9, 2]), np.array([INF, -10, -10, 2, 9, 1])
    tail, further = special.ndtr([-10, -11])
    middle = special.ndtr(2) - special.ndtr(-1)
    arguments = 3.0, 2.0, 3 + 2 * lower, 3 + 2 * upper
    expected = [tail, tail, tail - further, middle, 1, 0]
    np.testing.assert_allclose(jax.jit(regions.interval_mass)(*arguments), expected, rtol=1e-12)
    expected = [1, 1, 1, 1 - middle, 2 * special.ndtr(-9), 1]
    np.testing.assert_allclose(jax.jit(regions.interval_outside)(*arguments), expected, rtol=1e-12)


@pytest.mark.parametrize(("rule", "sign"), [(regions.interval_mass, 1), (regions.interval_outside, -1)])
def test_interval_hessian_with_an_infinite_bound(rule, sign):
    hessian = jax.jit(jax.hessian(lambda v: rule(*v)))
    for far in (INF, 1e300):
        result, slope = np.asarray(hessian(np.array([0.0, 1.0, 1.5, far]))), stats.norm.pdf(1.5)
        assert np.isfinite(result).all()
        np.testing.assert_allclose(np.diag(result), sign * slope * np.array([1.5, 1.5**3 - 3, 1.5, 0]))


@pytest.mark.parametrize(
    ("dimension", "tolerance"), [(2, 1e-11), (3, 1e-10), (4, 1e-6), (5, 2e-5), (10, 2e-4)]
)
def test_boxes_under_strong_correlations(dimension, tolerance):
    random = np.random.default_rng(dimension)
    for correlation in (0.0, 0.5, -0.9, 0.99, -0.99, 0.999, -0.999):
        for _ in range(3):
            lower = random.normal(-1.2, 0.6, dimension)
            upper = np.where(random.random(dimension) < 0.3, INF, lower + random.uniform(1, 4, dimension))
            box, inside, _ = one_factor_box(alternating(dimension, correlation), lower, upper)
            assert mass_of(*box) == pytest.approx(inside, abs=tolerance)


@pytest.mark.parametrize(("dimension", "tolerance"), [(2, 1e-8), (3, 2e-5), (5, 1e-4)])
def test_boxes_under_general_covariances_match_scipy(dimension, tolerance):
    random = np.random.default_rng(0)
    for rank in (2, dimension):
        factor, mean = random.normal(size=(dimension, rank)), random.normal(size=dimension)
        covariance = factor @ factor.T + 0.01 * np.eye(dimension)
        lower, upper = mean - random.uniform(0, 3, dimension), mean + random.uniform(0.5, 3, dimension)
        expected = stats.multivariate_normal.cdf(upper, mean, covariance, abseps=3e-6, lower_limit=lower)
        assert mass_of(mean[None], covariance[None], lower, upper) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("dimension", "tolerance"), [(2, 1e-10), (3, 1e-5), (5, 1e-3)])
def test_tail_boxes_keep_relative_accuracy(dimension, tolerance):
    ones = np.ones(dimension)
    for correlation, distance in ((0.5, 6), (0.999, 8), (-0.5, 4), (-0.9, 1.5), (-0.999, 0.1)):
        loadings = alternating(dimension, correlation)
        for bounds in ((distance * ones, INF * ones), (-(distance + 1) * ones, -distance * ones)):
            box, inside, _ = one_factor_box(loadings, *bounds)
            assert mass_of(*box) == pytest.approx(inside, rel=tolerance, abs=0)
        box, _, beyond = one_factor_box(loadings, -8 * ones, 8.1 * ones)
        assert outside_of(*box) == pytest.approx(beyond, rel=tolerance, abs=0)


@pytest.mark.parametrize("dimension", [1, 2, 3, 5, 10])
def test_a_box_that_bounds_one_axis_is_exact(dimension):
    for low, high in ((-0.3, 1.1), (7, INF), (-INF, INF)):
        lower, upper = np.full(dimension, -INF), np.full(dimension, INF)
        lower[-1], upper[-1] = low, high
        box, _, _ = one_factor_box(alternating(dimension, -0.95), lower, upper)
        assert mass_of(*box) == pytest.approx(stats.norm.sf(low) - stats.norm.sf(high), rel=1e-12, abs=0)


@pytest.mark.parametrize("dimension", [2, 3])
@given(seed=st.integers(0, 10**6))
def test_cutting_a_box_adds_up_and_gradients_match_differences(dimension, seed):
    random = np.random.default_rng(seed)
    factor, step = random.normal(size=(2, dimension, dimension))
    lower = random.normal(-0.5, 1.5, dimension)
    upper = lower + random.uniform(0.5, 3, dimension)
    cut = np.where(np.arange(dimension) == 0, (lower + upper) / 2, np.nan)
    lower[1], upper[0] = random.choice([lower[1], -INF]), random.choice([upper[0], INF])
    box = np.zeros((1, dimension)), (factor @ factor.T + 0.05 * np.eye(dimension))[None], lower, upper
    whole, gradient = mass_and_gradient(*box)
    whole = float(whole)
    halves = mass_of(*box[:3], np.fmin(upper, cut)) + mass_of(*box[:2], np.fmax(lower, cut), upper)
    assert halves == pytest.approx(whole, rel=1e-5, abs=0)
    assert halves == pytest.approx(whole, abs=1e-11)

    steps = random.normal(size=(1, dimension)), (step + step.T)[None], *random.normal(size=(2, dimension))
    ahead, behind = (mass_of(*(v + h * s for v, s in zip(box, steps, strict=True))) for h in (1e-6, -1e-6))
    slope = sum(np.sum(np.asarray(g) * s) for g, s in zip(gradient, steps, strict=True))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-4, abs=0)

    complement, opposite = outside_and_gradient(*box)
    assert float(complement) + whole == pytest.approx(1, abs=1e-11)
    for first, second in zip(gradient, opposite, strict=True):
        np.testing.assert_allclose(first, -np.asarray(second), atol=1e-10)


@pytest.mark.parametrize("dimension", [2, 3])
def test_no_jumps_along_a_path_through_zero_correlation_and_into_the_tail(dimension):
    for t in np.linspace(-0.98, 0.9, 95):
        box, inside, _ = one_factor_box(
            [t, 0.99, 0.8][:dimension], [1, 0.5, 0.7][:dimension], [INF] * dimension
        )
        assert mass_of(*box) == pytest.approx(inside, abs=1e-12)


@pytest.mark.thorough
def test_gradient_in_four_dimensions_in_the_bulk_and_in_the_tail():
    loadings, step = np.array([0.9, -0.8, 0.7, 0.5]), np.array([1e-5, 0, 0, 0])
    upper = np.array([INF, INF, 4, INF])
    for lower in (np.array([-1, -0.5, 0, -INF]), np.array([3, 2.5, 2, -INF])):
        _, gradient = mass_and_gradient(*one_factor_box(loadings, lower, upper)[0])
        ahead, behind = (one_factor_box(loadings, lower + s, upper)[1] for s in (step, -step))
        assert all(np.isfinite(part).all() for part in gradient)
        assert 0.1 * float(gradient[2][0]) == pytest.approx((ahead - behind) / 2e-5, rel=2e-3, abs=0)


def test_second_derivative_of_an_orthant_in_the_correlation():
    def orthant(rho):
        covariances = jnp.array([[[1, rho], [rho, 1]]] * 2)
        return regions.box_mass(jnp.zeros((2, 2)), covariances, jnp.zeros(2), jnp.full(2, INF))[1]

    # The mass is 1/4 + asin(ρ) / 2π.
    assert jax.jit(jax.hessian(orthant))(-0.6) == pytest.approx(-0.6 / 0.8**3 / (2 * np.pi))


@pytest.mark.parametrize("dimension", [2, 3])
def test_float32(float32, dimension):
    for correlation, distance in ((0.999, -0.5), (-0.999, -0.5), (0.3, 4), (-0.6, 2)):
        box, inside, _ = one_factor_box(
            alternating(dimension, correlation), [distance] * dimension, [INF] * dimension
        )
        value, gradient = mass_and_gradient(*box)
        assert value.dtype == np.float32
        assert float(value) == pytest.approx(inside, rel=2e-4, abs=0)
        assert all(np.isfinite(part).all() for part in gradient)


@pytest.mark.parametrize("dimension", [2, 3])
def test_empty_far_and_nan_boxes(dimension):
    ones = np.ones(dimension)
    means, covariances, _, _ = one_factor_box(alternating(dimension, -0.7), ones, 2 * ones)[0]
    for lower, upper in ((1, 1), (2, 1), (1e4, INF), (INF, INF)):
        value, gradient = mass_and_gradient(means, covariances, lower * ones, upper * ones)
        assert value == 0
        assert all(np.isfinite(part).all() for part in gradient)
    assert np.isnan(mass_of(np.nan * means, covariances, -ones, ones))


@pytest.mark.parametrize("rule", [regions.box_mass, regions.box_outside])
def test_too_many_axes_are_refused(rule):
    size = regions.MAX_BOX_DIMENSION + 1
    with pytest.raises(ValueError, match=f"limit of {size - 1}"):
        rule(np.zeros((1, size)), np.eye(size)[None], -np.ones(size), np.ones(size))
