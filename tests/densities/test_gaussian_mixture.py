import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from rootmix_jax.densities.gaussian_mixture import GaussianMixture

WEIGHTS = np.array([0.2, 0.5, 0.3])
MEANS = np.array([[-1.0, 0.5], [0.5, 0.0], [2.0, -1.0]])
MATRICES = np.array([[[1.0, 0.6], [0.6, 0.8]], [[0.5, -0.2], [-0.2, 1.0]], [[1.5, 0.0], [0.0, 0.4]]])
FORMS = {"full": MATRICES, "diagonal": np.einsum("raa->ra", MATRICES), "spherical": MATRICES[:, 0, 0]}
STEP = 0.2
AXIS = np.arange(-14, 14, STEP)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1)


def scalar():
    return GaussianMixture(WEIGHTS, MEANS[:, 0], MATRICES[:, 0, 0])


def vector(form="full"):
    return GaussianMixture(WEIGHTS, MEANS, FORMS[form])


def reference(method, *args, form="full", **kwargs):
    parts = [stats.multivariate_normal(mean, cov) for mean, cov in zip(MEANS, FORMS[form], strict=True)]
    return sum(w * getattr(part, method)(*args, **kwargs) for w, part in zip(WEIGHTS, parts, strict=True))


def scalar_reference(method, x):
    return (
        getattr(stats.norm(MEANS[:, 0], MATRICES[:, 0, 0] ** 0.5), method)(np.array(x)[..., None]) @ WEIGHTS
    )


@pytest.mark.parametrize("form", FORMS)
def test_values_and_moments_match_quadrature(form):
    mixture, density = vector(form), reference("pdf", GRID, form=form)
    assert_allclose(mixture.pdf(GRID), density, rtol=1e-11)
    assert_allclose(mixture.log_prob(GRID), np.log(density), rtol=1e-12)
    points, masses = GRID.reshape(-1, 2), density.ravel() * STEP**2
    mean, covariance = masses @ points, np.cov(points.T, aweights=masses, bias=True)
    assert_allclose(mixture.mean(), mean)
    assert_allclose(mixture.covariance(), covariance)
    assert_allclose(mixture.variance(), np.diag(covariance))
    orders = np.array([[0, 0], [1, 1], [4, 0], [3, 2], [5, 6]])
    assert_allclose(mixture.moment(orders), masses @ (points[:, None] ** orders).prod(-1))
    assert_allclose(mixture.moment((2, 3), central=True), masses @ ((points - mean) ** [2, 3]).prod(-1))
    expected = jax.jit(lambda mixture: mixture.expectation(jnp.sin))(mixture)
    assert_allclose(expected, masses @ np.sin(points))


def test_moments_of_the_highest_order_and_far_from_zero():
    assert_allclose(GaussianMixture([1], [0], [1]).moment(32), np.prod(np.arange(1.0, 32, 2)))
    far = scalar().affine(5e6, 1)
    assert_allclose([far.variance(), far.moment(2, central=True)], scalar().variance(), rtol=1e-8)


@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_box_masses_match_scipy(form):
    mixture, lower, upper = vector(form), np.array([-1, -np.inf]), np.array([1.5, 0.3])
    expected = reference("cdf", upper, lower_limit=lower, form=form)
    assert_allclose(mixture.probability(lower, upper), expected, atol=1e-8)
    assert_allclose(mixture.probability_outside(lower, upper), 1 - expected, atol=1e-8)
    tail = mixture.probability_outside([-np.inf, -np.inf], [20, np.inf])
    assert_allclose(tail, scalar_reference("sf", 20), rtol=1e-8)


def test_tail_masses_keep_their_digits():
    mixture, x = scalar(), np.array([-np.inf, -25, 0, 30, np.inf])
    assert_allclose(mixture.cdf(x), scalar_reference("cdf", x), rtol=1e-11)
    assert_allclose(mixture.sf(x), scalar_reference("sf", x), rtol=1e-11)
    assert_allclose(mixture.probability(x, np.inf), scalar_reference("sf", x), rtol=1e-11)
    gradient = jax.jit(jax.grad(lambda mixture: mixture.cdf(x).sum()))(mixture)
    assert np.isfinite(gradient.covariances).all()


@given(st.floats(-200, -0.31))
def test_quantile_inverts_both_tails(exponent):
    small, large = 10**exponent, 1 - 10 ** max(exponent, -15)
    low, high = scalar().quantile([small, large])
    assert_allclose(scalar_reference("cdf", low), small, rtol=1e-10)
    assert_allclose(scalar_reference("sf", high), 1 - large, rtol=1e-10)


def test_quantile_at_and_past_the_ends():
    assert_allclose(
        jax.jit(GaussianMixture.quantile)(scalar(), np.array([0, 1, 1.5, np.nan])),
        [-np.inf, np.inf, np.nan, np.nan],
    )


def test_quantile_has_first_and_second_derivatives():
    def quantile(t):
        return GaussianMixture(
            WEIGHTS + t * np.array([1, -1, 0]), MEANS[:, 0] * (1 + t), [1, 2, 1 + t]
        ).quantile(0.8 + t)

    derivatives = jax.jit(lambda t: jax.jvp(jax.value_and_grad(quantile), (t,), (1.0,)))
    differences = np.subtract(derivatives(1e-6)[0], derivatives(-1e-6)[0]) / 2e-6
    assert_allclose(derivatives(0.0)[1], differences, rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_marginals_projections_and_conditionals(form):
    mixture, density = vector(form), reference("pdf", GRID, form=form)
    assert_allclose(mixture.marginal(-1).pdf(AXIS), density.sum(0) * STEP, atol=1e-13)
    assert_allclose(mixture.marginal([1, 0]).pdf(GRID), density.T, rtol=1e-11)
    row = density[75]
    assert_allclose(mixture.condition([0], [AXIS[75]]).pdf(AXIS[:, None]), row / row.sum() / STEP, atol=1e-13)
    along = np.array([np.trace(density, -offset) for offset in range(-9, 10)]) * STEP
    assert_allclose(mixture.project([1, -1]).pdf(np.arange(-9, 10) * STEP), along)
    assert_allclose(mixture.affine([1, 2], [2, 5]).pdf([1, 2] + GRID * [2, 5]), density / 10, rtol=1e-10)


@pytest.mark.parametrize("form", ["full", "spherical"])
def test_samples_follow_the_density(form):
    draws = np.asarray(vector(form).sample(jax.random.key(0), (100, 200)))
    assert draws.shape == (100, 200, 2)
    assert stats.kstest(draws.reshape(-1, 2) @ [1, 2], vector(form).project([1, 2]).cdf).pvalue > 0.01


def test_each_density_of_a_batch_gets_its_own_draws():
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), scalar())
    first, second = batch.sample(jax.random.key(0), 3)
    assert first.shape == (3,)
    assert (first != second).all()


@pytest.mark.thorough
def test_a_component_of_no_weight_changes_nothing():
    def summary(mixture):
        values = mixture.log_prob(0.3), mixture.expectation(jnp.exp), mixture.entropy(), mixture.curvature()
        return jnp.stack([*values, mixture.fisher_information()])

    padded = GaussianMixture([0, 1], [1e6, 0], [1e-4, 1])
    values, gradients = jax.jit(lambda mixture: (summary(mixture), jax.jacrev(summary)(mixture)))(padded)
    expected = [stats.norm.logpdf(0.3), np.exp(0.5), stats.norm.entropy(), 3 / 8 / np.sqrt(np.pi), 1]
    assert_allclose(values, expected)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


def test_an_infinite_point_has_no_density():
    assert vector().pdf([np.inf, -np.inf]) == 0


def test_a_million_points_take_bounded_memory():
    mixture = GaussianMixture(np.full(200, 1 / 200), np.zeros((200, 2)), np.tile(np.eye(2), (200, 1, 1)))
    gradient = jax.jit(jax.grad(lambda mixture, x: mixture.log_prob(x).sum()))
    compiled = gradient.lower(mixture, jax.ShapeDtypeStruct((10**6, 2), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6
    x = np.random.default_rng(0).normal(size=(3001, 2))
    assert_allclose(mixture.log_prob(x), stats.norm.logpdf(x).sum(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianMixture([0.5, 0.4], [0, 1], [1, 1]), "sum to one, got 0.9"),
        (lambda: vector().pdf([1, 2, 3]), r"`x` must have shape \(..., 2\)"),
        (lambda: vector().cdf([1, 2]), "needs a scalar density"),
        (lambda: vector().probability([0, 0, 0], 1), "must broadcast"),
        (lambda: scalar().probability(1, 0), "must not exceed"),
        (lambda: scalar().quantile(50), r"\[0, 1\], got 50"),
        (lambda: scalar().moment(1.5), "whole"),
        (lambda: scalar().moment(33), "limit of 32"),
        (lambda: vector().moment(2), "`order` must have shape"),
        (lambda: GaussianMixture([1], np.zeros((1, 32)), [np.eye(32)]).moment([1] * 32), "limit of .* terms"),
        (lambda: vector().marginal([0, 0]), "none twice"),
        (lambda: vector().marginal(2), "`axes`"),
        (lambda: scalar().marginal(0), "needs a vector density"),
        (lambda: vector().condition([0, 1], [0, 0]), "at least one axis free"),
        (lambda: vector().condition([0], [0, 0]), "one number for each"),
        (lambda: vector().project([0, 0]), "not zero"),
        (lambda: vector().affine(0, [1, -1]), "`scale` must be positive"),
        (lambda: vector().curvature([1, -1]), "`axis_weights`"),
        (lambda: vector().l2_distance(scalar()), "event shape"),
        (lambda: vector().entropy_taylor(1), "0 or 2"),
        (lambda: vector().reduce(0), "at least 1"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
