"""Every method and its gradient runs under JAX's debugging and strictness settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rootmix_jax as rmx


def gaussian(cls, dimension, size=3):
    weights, random = np.arange(size) / np.arange(size).sum(), np.random.default_rng(0)
    if not dimension:
        return cls(weights, random.normal(size=size), np.ones(size))
    return cls(weights, random.normal(size=(size, dimension)), np.tile(np.eye(dimension) + 0.3, (size, 1, 1)))


def of_mixture(m):
    x, order = np.full((2, *m.event_shape), 0.4), np.full(m.event_shape, 2)
    yield from (
        m.pdf(x),
        m.log_prob(x),
        m.mean(),
        m.variance(),
        m.covariance(),
        m.moment(order, central=True),
    )
    yield from (m.probability(-np.inf, x), m.probability_outside(x, np.inf), m.affine(1, 2), m.entropy())
    yield from (m.sample(jax.random.key(0), 2), m.expectation(jnp.sin), m.fisher_information())
    yield from (m.marginal(0),) if m.event_shape else (m.cdf([0.4, np.inf]), m.sf(x), m.quantile([0.1, 0.7]))


def of_gaussian_mixture(m):
    yield from (m.condition(0, 0.3), m.project([1, 2]), m.curvature(), m.entropy_taylor(), m.entropy_bounds())
    yield from (m.l2_inner(m), m.l2_distance(m), m.reduce(2), rmx.TrainableMixture(m)())


def of_root(r):
    x = np.full((2, *r.event_shape), 0.4)
    yield from (r.pdf(x), r.log_prob(x), r.amplitude(x), r.log_amplitude(x), r.affine(1, 2), r.weights)
    yield from (r.tandem(), r.fisher_information(), r.fisher_matrix())


HATS = [0, 1, 2, 3], [0, 1, 2, 0], [True, False, True]
CASES = {
    "scalar": (lambda: gaussian(rmx.GaussianMixture, 0), of_mixture),
    "plane": (lambda: gaussian(rmx.GaussianMixture, 2), of_mixture),
    "gaussian only": (lambda: gaussian(rmx.GaussianMixture, 2), of_gaussian_mixture),
    "box": (
        lambda: gaussian(rmx.GaussianMixture, 4),
        lambda m: [m.probability_outside(0, 1), m.pdf([0] * 4)],
    ),
    "root": (lambda: gaussian(rmx.GaussianRootMixture, 2), of_root),
    "large root": (
        lambda: gaussian(rmx.GaussianRootMixture, 0, 40),
        lambda r: [r.fisher_information(), r.expand(r.pairs(budget=50)), r.hellinger_distance(r)],
    ),
    "log": (lambda: rmx.TransformedMixture(gaussian(rmx.GaussianMixture, 0), rmx.Log()), of_mixture),
    "logit": (
        lambda: rmx.TransformedMixture(gaussian(rmx.GaussianMixture, 2), [None, rmx.Logit()]),
        lambda m: [m.pdf([0, 0.4]), m.probability(0, 1), m.covariance(), m.sample(jax.random.key(0))],
    ),
    "hats": (lambda: rmx.TriangularMixture(*HATS), of_mixture),
    "hat root": (lambda: rmx.TriangularRootMixture(*HATS), of_root),
}


def total_of(results):
    return lambda density: sum(leaf.sum() for leaf in jax.tree.leaves(list(results(density))))


@pytest.mark.thorough(but=["gaussian only-True", "box-False", "large root-True", "hat root-True"])
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_methods_and_gradients_need_no_promotion(name, x64):
    make, results = CASES[name]
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.value_and_grad(total_of(results)), make())
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {"float64" if x64 else "float32"}


def of_own_rules(m):
    """The methods with a derivative rule of their own, or with points that are masked."""
    yield from (m.sample(jax.random.key(0), 2), m.moment(3), m.log_prob([0.4, 1.5]), m.quantile([0.1, 0.7]))
    yield from (m.cdf([-1, 0.4, np.inf]), m.probability(-np.inf, 0.4))


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "x64"), [("scalar", False), ("hats", True), ("log", False)])
def test_gradients_hold_no_nan(name, x64):
    # Not under `jit`, so that a NaN in anything kept for the reverse pass is seen.
    with jax.enable_x64(x64), jax.debug_nans(True):
        gradient = jax.grad(total_of(of_own_rules))(CASES[name][0]())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_no_tracer_leaks(frozen_heap):
    density = CASES["scalar"][0]()
    with jax.checking_leaks():  # which turns JAX's caches off, and so is slow
        gradient = jax.eval_shape(jax.grad(total_of(of_own_rules)), density)
    assert gradient.means.shape == density.means.shape
