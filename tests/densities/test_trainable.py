import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture
from rootmix_jax.densities.trainable import TrainableMixture

MEANS = [[0, 1], [2, 3]]
FULL = [[[1e-6, 0.5], [0.5, 1e6]], [[2, -1], [-1, 1]]]


@pytest.mark.parametrize(
    "fields",
    [
        ([0, 1], [1, 2]),
        (MEANS, [1, 2]),
        (MEANS, [[1, 2], [3, 4]]),
        (MEANS, FULL),
        ([[0], [1]], [[[1]], [[2]]]),
    ],
)
def test_starts_at_the_given_density(fields):
    density = GaussianMixture([0, 1], *fields)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-300, strict=True), TrainableMixture(density)(), density
    )


@given(st.integers(0, 10**6))
def test_any_parameters_give_a_valid_density(seed):
    rng, model = np.random.default_rng(seed), TrainableMixture(GaussianMixture([0.5, 0.5], MEANS, FULL))
    density = jax.tree.map(lambda leaf: 5 * rng.normal(size=leaf.shape), model)()
    assert_allclose(density.weights.sum(), 1)
    assert (np.diagonal(np.linalg.cholesky(density.covariances), axis1=1, axis2=2) > 0).all()


def test_training_with_a_fisher_penalty_reaches_the_known_optimum():
    data, penalty = np.random.default_rng(0).normal(3, 0.5, 200), 0.1
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 500))

    def loss(model):
        root = model()
        return penalty * root.fisher_information() - root.log_prob(data).mean()

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    model = TrainableMixture(GaussianRootMixture([1], [0], [2]))
    state = optimizer.init(model)
    for _ in range(500):
        model, state = step(model, state)
    # For one Gaussian the loss is (penalty + s²/2) / v + log(v) / 2.
    mixture = model().expand()
    assert_allclose([mixture.mean(), mixture.variance()], [data.mean(), data.var() + 2 * penalty], rtol=1e-4)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="`density` must be"):
        TrainableMixture([1, 2])
