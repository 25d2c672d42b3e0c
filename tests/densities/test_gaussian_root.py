import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture, root_count


def random_root(seed, size, dimension, form="full"):
    rng = np.random.default_rng(seed)
    weights, means = rng.uniform(0.2, 1, size), rng.uniform(-1, 1, (size, dimension))
    factors = rng.uniform(-0.6, 0.6, (size, dimension, dimension))
    full = factors @ factors.mT + 0.6 * np.eye(dimension)
    covariances = {"full": full, "diagonal": np.einsum("raa->ra", full)}.get(form, full[:, 0, 0])
    return GaussianRootMixture(weights, means[:, 0] if form == "scalar" else means, covariances)


def amplitude_and_gradient(root, points):
    values, gradients = 0, 0
    for weight, mean, covariance in zip(*map(np.asarray, jax.tree.leaves(root)), strict=True):
        term = weight * stats.multivariate_normal(mean, covariance).pdf(points)
        values, gradients = (
            values + term,
            gradients - term[:, None] * (points - mean) @ np.linalg.inv(covariance),
        )
    return values, gradients


@pytest.mark.thorough(but=["1", "2"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_agrees_with_quadrature(dimension):
    root, step = random_root(0, 4, dimension), 0.375
    points = np.array(list(itertools.product(np.arange(-7.5, 7.6, step), repeat=dimension)))
    amplitude, gradient = amplitude_and_gradient(root, points)
    mass = (amplitude**2).sum() * step**dimension
    density, slope = amplitude**2 / mass, 2 * amplitude[:, None] * gradient / mass
    matrix = (slope.T / density) @ slope * step**dimension

    mixture, axis_fisher, log_mass = root.tandem()
    assert mixture.weights.shape == (10,)
    assert_allclose(root.fisher_information(), np.trace(matrix), rtol=1e-10)
    assert_allclose(root.fisher_matrix(), matrix, atol=1e-10)
    assert_allclose(axis_fisher, np.diag(matrix), rtol=1e-10)
    assert_allclose(log_mass, np.log(mass), rtol=1e-10)
    assert_allclose(mixture.pdf(points), density, rtol=1e-10)
    assert_allclose(root.pdf(points), density, rtol=1e-10)
    assert_allclose(root.amplitude(points), amplitude, rtol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 5, 34])
def test_every_pair_appears_once(size):
    means = np.sqrt(np.arange(size) + np.pi) ** 3 / size
    mixture = GaussianRootMixture(np.ones(size), means, np.ones(size)).expand()
    first, second = np.triu_indices(size)
    assert_allclose(np.sort(mixture.means), np.sort(means[first] + means[second]) / 2)
    assert_allclose(mixture.means[:size], means)


def test_identical_components_square_to_a_gaussian_in_many_dimensions():
    one = random_root(1, 1, 6)
    root = jax.tree.map(lambda leaf: np.repeat(leaf, 3, axis=0), one)
    mixture, axis_fisher, _ = root.tandem()
    assert_allclose(mixture.covariances, np.repeat(one.covariances / 2, 6, axis=0), atol=1e-13)
    assert_allclose(axis_fisher, np.diag(np.linalg.inv(one.covariances[0] / 2)))


@pytest.mark.parametrize("form", ["diagonal", "spherical"])
def test_cheaper_forms_agree_with_full_covariances(form):
    root = random_root(2, 3, 4, form)
    full = root.with_full_covariances()
    assert full.covariances.shape == (3, 4, 4)
    tandem = root.tandem()
    assert tandem.mixture.covariances.shape[1:] == root.covariances.shape[1:]
    ours = tandem._replace(mixture=tandem.mixture.with_full_covariances()), root.fisher_matrix()
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), ours, (full.tandem(), full.fisher_matrix()))


def summary(root):
    mixture, axis_fisher, log_mass = root.tandem()
    return axis_fisher.sum() + log_mass + mixture.variance().sum() + mixture.log_prob(root.means[0])


@pytest.mark.thorough
@pytest.mark.parametrize(("dimension", "form"), [(1, "scalar"), (2, "full")])
def test_derivatives_match_differences_and_stay_finite(dimension, form):
    root = random_root(3, 4, dimension, form)
    flat, unravel = ravel_pytree(root)
    direction = np.random.default_rng(0).normal(size=flat.shape)

    @jax.jit
    def derivatives(flat):
        return jax.jvp(jax.value_and_grad(lambda flat: summary(unravel(flat))), (flat,), (direction,))

    (_, gradient), (slope, curvature) = derivatives(flat)
    above, below = derivatives(flat + 1e-6 * direction)[0], derivatives(flat - 1e-6 * direction)[0]
    assert_allclose([slope, gradient @ direction], (above[0] - below[0]) / 2e-6, rtol=1e-7)
    assert_allclose(curvature, (above[1] - below[1]) / 2e-6, atol=1e-6)

    for weights, places in [([1, 1, 1, 1], [0, 0, 1e9, -45]), ([1, 0, 1e-200, 1], [0, 1, 2, 0])]:
        means = (np.ones_like(root.means).T * places).T
        hard = GaussianRootMixture(weights, means, root.covariances)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(derivatives(ravel_pytree(hard)[0])))


@pytest.mark.parametrize("scale", [[1e-6] * 3, [1e6] * 3, [1e-3, 1, 1e3]])
def test_float32_holds_extreme_units(scale):
    root, scale = random_root(0, 4, 3), np.array(scale)
    mixture, axis_fisher, _ = root.tandem()
    with jax.enable_x64(False):
        small = GaussianRootMixture(*map(np.asarray, jax.tree.leaves(root))).affine(0, scale)
        result, gradient = small.tandem(), summary_gradient(small)
    assert result.axis_fisher.dtype == jnp.float32
    assert_allclose(np.asarray(result.axis_fisher) * scale**2, axis_fisher, rtol=1e-5)
    assert_allclose(np.asarray(result.mixture.weights), mixture.weights, rtol=1e-4)
    assert_allclose(
        np.asarray(result.mixture.covariances) / np.outer(scale, scale), mixture.covariances, atol=1e-6
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


summary_gradient = jax.jit(jax.grad(summary))


@given(st.integers(0, 10**6), st.floats(-6, 6), st.floats(-100, 100))
def test_information_scales_and_obeys_cramer_rao(seed, exponent, shift):
    root, scale = random_root(seed, 5, 1, "scalar"), 10**exponent
    moved = root.affine(shift * scale, scale)
    assert_allclose(moved.fisher_information() * scale**2, root.fisher_information(), rtol=1e-10)
    assert moved.fisher_information() * moved.expand().variance() >= 1 - 1e-12


def test_log_prob_is_exact_far_in_the_tails():
    x = np.array([0, 40, 1e4])
    assert_allclose(GaussianRootMixture([3], [0], [2]).log_prob(x), stats.norm.logpdf(x))


@pytest.mark.thorough
def test_hellinger_distance_matches_quadrature():
    first, second = random_root(4, 3, 2), random_root(5, 2, 2, "spherical")
    points = np.stack(np.meshgrid(*[np.arange(-9, 9, 0.25)] * 2), -1)
    overlap = np.sqrt(np.asarray(first.pdf(points)) * second.pdf(points)).sum() / 16
    assert_allclose(first.hellinger_distance(second), np.sqrt(1 - overlap), rtol=1e-9)
    distance, gradient = jax.jit(jax.value_and_grad(GaussianRootMixture.hellinger_distance))(second, second)
    assert distance < 1e-7
    assert np.isfinite(gradient.means).all()


def test_methods_map_over_a_batch():
    roots = [random_root(seed, 5, 1, "scalar") for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *roots)
    assert batch.event_shape == ()
    assert_allclose(batch.fisher_information(), [root.fisher_information() for root in roots])
    assert_allclose(batch.expand().pdf([0, 1]), [root.pdf([0, 1]) for root in roots])


@given(st.integers(1, 10**12))
def test_root_count_is_the_least_that_suffices(components):
    count = root_count(components)
    assert (count - 1) * count // 2 < components <= count * (count + 1) // 2


def test_constructor_takes_what_people_bring():
    means = np.array([[0.0, 1.0], [2.0, 3.0]])
    means.flags.writeable = False
    root = GaussianRootMixture(pd.Series([1, 2]), pd.DataFrame(means), (1, 2))
    assert all(isinstance(leaf, jax.Array) and leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(root))
    assert_allclose(root.means, means)
    single = GaussianRootMixture([1], jnp.zeros(1, jnp.float32), [1])
    assert single.pdf(0).dtype == single.expand().weights.dtype == jnp.float32


@pytest.mark.parametrize("kind", [GaussianRootMixture, GaussianMixture])
def test_constructor_adds_no_operations_when_traced(kind):
    assert not jax.make_jaxpr(kind)(jnp.ones(2), jnp.ones((2, 3)), jnp.ones((2, 3, 3))).eqns


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (([], [], []), "`weights` must have shape"),
        (([1, 1], [0], [1]), "`means` must have shape"),
        (([1], [[0, 0]], [[1, 1, 1]]), "`covariances` must have shape"),
        (([1, -1], [0, 0], [1, 1]), "`weights` must not be negative.*index 1"),
        (([0], [0], [1]), "must not all be zero"),
        (([1], [np.nan], [1]), "`means` must be finite"),
        (([1], [0], [0]), "positive variances"),
        (([1], [[0, 0]], [[[1, 0.5], [0.2, 1]]]), "symmetric"),
        (([1], [[0, 0]], [[[1e-6, 1], [1, 1e6]]]), "positive definite"),
        (([1], np.zeros((1, 257)), [1]), "limit of 256"),
        ((np.ones(20_001),) * 3, "limit of 20000"),
    ],
)
def test_constructor_refuses_bad_fields(fields, message):
    with pytest.raises(ValueError, match=message):
        GaussianRootMixture(*fields)


@pytest.mark.parametrize("fields", [([1], [5e6 + 0.2], [4]), ([1], [0], [1e-50]), ([1], [0], [1e50])])
def test_float32_refuses_what_it_cannot_hold(float32, fields):
    with pytest.raises(ValueError, match="enable float64"):
        GaussianRootMixture(*fields)
