"""Gradients of draws, against those of the closed-form moments and of the quantile function."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rootmix_jax as rmx

KEY = jax.random.key(0)
MEANS = np.array([[0.0, 1, -1], [1.5, 0, 0.5]])
FACTORS = np.array([[[1, 0, 0], [0.5, 1, 0], [-0.3, 0.4, 0.8]], [[0.7, 0, 0], [-0.6, 1.2, 0], [0.2, 0, 1]]])


def gaussian(logits, means, factors):
    covariances = factors @ factors.mT if factors.ndim == 3 else factors**2
    return rmx.GaussianMixture(jax.nn.softmax(logits), means, covariances)


CASES = {
    "scalar": (gaussian, ([0.3, 0.0], [0.0, 3.0], [1.0, 0.7])),
    "full": (gaussian, ([0.3, 0.0], MEANS, FACTORS)),
    "diagonal": (gaussian, ([0.3, 0.0], MEANS, [[1, 0.8, 1.2], [0.7, 1, 1]])),
    "spherical": (gaussian, ([0.3, 0.0], MEANS, [1.0, 0.7])),
    "hats": (rmx.TriangularMixture, ([0.0, 1, 3], [0.5, 1, 0.2])),
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "x64"), [*((name, True) for name in CASES), ("scalar", False), ("full", False)]
)
def test_three_moments_of_draws_have_the_closed_form_gradients(name, x64):
    with jax.enable_x64(x64):
        make, fields = CASES[name]
        flat, unravel = ravel_pytree([jnp.array(field, float) for field in fields])
        event = make(*unravel(flat)).event_shape
        orders = np.array(
            [o for o in itertools.product(range(4), repeat=sum(event) or 1) if 1 <= sum(o) <= 3]
        )

        def of_draws(flat):
            draws = make(*unravel(flat)).sample(KEY, (40, 2500)).reshape(40, 2500, -1)
            powers = jnp.stack([jnp.ones_like(draws), draws, draws**2, draws**3], -1)
            return powers[..., np.arange(orders.shape[1]), orders].prod(-1).mean(1)

        exact = jax.jit(jax.jacfwd(lambda flat: make(*unravel(flat)).moment(orders.reshape(-1, *event))))(
            flat
        )
        groups = np.asarray(jax.jit(jax.jacfwd(of_draws))(flat))
    errors = groups.std(0, ddof=1) / np.sqrt(len(groups))
    assert np.all(np.abs(groups.mean(0) - exact) <= 4.5 * errors + 1e-5)
    assert errors.max() < 0.03 * np.abs(exact).max()


def two_modes(w, gap=4.0):
    return rmx.GaussianMixture(jnp.array([1 - w, w], float), [0, gap], [1, 1])


@pytest.mark.thorough
def test_a_weight_moves_the_mean_of_the_draws():
    slope = jax.jit(jax.grad(lambda w: two_modes(w).sample(KEY, 100_000).mean()))(0.3)
    assert slope == pytest.approx(4, rel=0.02)
    at_zero = jax.jit(jax.grad(lambda w: two_modes(w, 0.5).sample(KEY, 100_000).mean()))(0.0)
    assert at_zero == pytest.approx(0.5, rel=0.02)


@pytest.mark.thorough
def test_a_draw_moves_as_its_quantile_to_second_order():
    levels = two_modes(0.3).cdf(two_modes(0.3).sample(KEY, 5))
    found, exact = (
        jax.jit(lambda w, fn=fn: (fn(w), jax.jacrev(fn)(w), jax.hessian(fn)(w)))(0.3)
        for fn in (lambda w: two_modes(w).sample(KEY, 5), lambda w: two_modes(w).quantile(levels))
    )
    np.testing.assert_allclose(found, exact, 1e-8)


@pytest.mark.thorough
def test_draws_are_those_of_plain_ancestral_sampling():
    choice_key, noise_key = jax.random.split(KEY)
    chosen = jax.random.choice(choice_key, 2, (50,), p=jnp.array([0.7, 0.3]))
    expected = 4 * chosen + jax.random.normal(noise_key, (50,))
    plain, differentiated = (
        two_modes(0.3).sample(KEY, 50),
        jax.jvp(lambda w: two_modes(w).sample(KEY, 50), (0.3,), (1.0,))[0],
    )
    # Compiled code may fuse the multiplication and the addition, and so round once where this rounds twice.
    np.testing.assert_allclose([plain, differentiated], [expected] * 2, rtol=0, atol=np.spacing(4.0))
    program = jax.jit(lambda w: two_modes(w).sample(KEY, 50)).lower(0.3).as_text()
    assert "erfc" not in program


@pytest.mark.thorough
def test_far_apart_components_and_batches_keep_exact_gradients(float32):
    def total(means):
        batch = jax.vmap(lambda means: rmx.GaussianMixture([0.5, 0.5], means, [1, 1]))(means)
        return batch.sample(KEY, 1000).mean(1).sum()

    slopes = jax.jit(jax.grad(total))(jnp.array([[[0.0, 0], [50, 50]], [[0, 0], [-1e3, 5]]]))
    np.testing.assert_allclose(slopes.sum(1), 1, 1e-3)
    np.testing.assert_allclose(slopes, 0.5, atol=0.06)
