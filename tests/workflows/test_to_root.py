import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rootmix_jax as rmx

pytestmark = pytest.mark.long_running


def random_root(rng, size, event_shape):
    weights, means = rng.uniform(0.2, 1, size), 1.5 * rng.normal(size=(size, *event_shape))
    if not event_shape:
        return rmx.GaussianRootMixture(weights, means, np.exp(rng.uniform(-1.5, 1, size)))
    factors = 0.6 * rng.normal(size=(size, *event_shape, *event_shape))
    return rmx.GaussianRootMixture(weights, means, factors @ factors.mT + 0.2 * np.eye(*event_shape))


def distance_on(grid, density, mixture):
    found, asked = (np.asarray(one.pdf(grid)) for one in (density, mixture))
    return np.linalg.norm(found - asked) / np.linalg.norm(asked)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "event_shape"), [(5, ()), (3, (2,))])
@given(seed=st.integers(0, 10**6))
def test_a_shuffled_expansion_is_recovered_in_any_units(size, event_shape, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-6, 6, event_shape)
    expanded = random_root(rng, size, event_shape).expand().affine(100 * scale, scale)
    order = rng.permutation(len(expanded.weights))
    mixture = jax.tree.map(lambda field: np.asarray(field)[order], expanded)
    result = rmx.to_root(mixture, size)
    assert result.distance < 1e-4
    assert result.root.means.shape == (size, *event_shape)
    assert distance_on(scale * rng.uniform(94, 106, (2000, *event_shape)), result.root, mixture) < 1e-4


@pytest.mark.thorough
def test_the_distance_is_honest_where_no_exact_root_exists():
    spikes = rmx.GaussianMixture(np.full(15, 1 / 15), np.arange(15), np.full(15, 0.04))
    root, distance = rmx.to_root(spikes, 5)
    assert 0.1 < distance < 0.6
    assert distance == pytest.approx(distance_on(np.linspace(-30, 45, 20001), root, spikes), rel=1e-6)


@pytest.mark.thorough
def test_components_of_no_weight_and_far_apart():
    weights = np.append([0.5, 0.499, 0.001], np.zeros(12))
    mixture = rmx.GaussianMixture(weights, np.append([0, 50, 1e4], np.ones(12)), np.ones(15))
    assert rmx.to_root(mixture, 5).distance < 1e-5


@pytest.mark.thorough
def test_the_distance_has_a_gradient_and_the_root_has_none():
    def fit(gap):
        root, distance = rmx.to_root(rmx.GaussianMixture([0.5, 0.5], [0.0, gap], [1, 1]), 1)
        return distance, root.means[0]

    with_slopes = jax.jit(lambda gap: jax.jvp(fit, (gap,), (1.0,)))
    slope, root_slope = with_slopes(2.5)[1]
    rise = float(with_slopes(2.501)[0][0] - with_slopes(2.499)[0][0])
    assert slope == pytest.approx(rise / 0.002, rel=1e-4)
    assert np.isnan(root_slope)


@pytest.mark.thorough
def test_float32_with_more_components_than_the_mixture(float32):
    mixture = rmx.GaussianMixture([0.4, 0.6], [-1, 1], [0.3, 0.5])
    root, distance = rmx.to_root(mixture, 4)
    assert root.means.dtype == distance.dtype == np.float32
    assert distance_on(np.linspace(-6, 6, 2000), root, mixture) < 5e-3


def test_bad_arguments_are_refused():
    mixture = rmx.GaussianMixture([1], [0], [1])
    with pytest.raises(TypeError, match="`mixture`"):
        rmx.to_root(rmx.GaussianRootMixture([1], [0], [1]), 1)
    with pytest.raises(ValueError, match="one density"):
        rmx.to_root(jax.tree.map(lambda x: np.stack([x, x]), mixture), 1)
    with pytest.raises(ValueError, match="limit of 64"):
        rmx.to_root(mixture, 65)
    with pytest.raises(ValueError, match="limit of 1000"):
        rmx.to_root(rmx.GaussianMixture([1], np.zeros((1, 30)), [1]), 5)
    with pytest.raises(ValueError, match="`starts`"):
        rmx.to_root(mixture, 1, starts=0)
