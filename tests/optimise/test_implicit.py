"""Derivatives of solves, against exact answers and central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import rootmix_jax as rmx
from benchmarks.gradients import gradient_errors

X = np.array([-1.3, 0.2, 0.9])


def summary(solution):
    return jnp.concatenate(
        [solution.fisher_information[None], solution.mixture.pdf(X), solution.mixture.cdf(X)]
    )


def assert_matches_differences(fn, point, step=1e-4):
    """One compilation serves the value and the reverse-mode Jacobian."""
    both = jax.jit(jax.jacrev(lambda p: (fn(p),) * 2, has_aux=True))
    jacobian = both(point)[0]
    differences = [(both(point + e)[1] - both(point - e)[1]) / (2 * step) for e in step * np.eye(len(point))]
    np.testing.assert_allclose(jacobian, np.transpose(differences), rtol=1e-3, atol=1e-5)
    return np.asarray(jacobian)


def gaussian(variance, components=5):
    return rmx.solve([rmx.Mean(0.0), rmx.Variance(variance)], components)


@pytest.mark.thorough
def test_gaussian_with_redundant_components():
    jacobian = jax.jacfwd(lambda v: summary(gaussian(v)))(2.0)
    density = stats.norm.pdf(X, scale=np.sqrt(2))
    np.testing.assert_allclose(
        jacobian, [-1 / 4, *(density * (X**2 / 8 - 1 / 4)), *(-density * X / 4)], rtol=1e-6
    )
    assert jax.grad(lambda v: gaussian(v).fisher_information)(2.0) == pytest.approx(-1 / 4, rel=1e-8)


@pytest.mark.thorough
def test_second_derivatives():
    second = jax.hessian(lambda v: summary(gaussian(v, 1))[:2])(2.0)
    pdf = jax.hessian(lambda v: jax.scipy.stats.norm.pdf(X[0], scale=jnp.sqrt(v)))(2.0)
    np.testing.assert_allclose(second, [2 / 8, pdf], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["skewed", "paper_values", "quartiles"])
def test_reference_problems(name):
    assert max(gradient_errors(name)) < 1e-3


@pytest.mark.thorough
def test_every_number_of_a_specification_with_active_and_slack_bands():
    def fn(p):
        specs = [
            rmx.Mean(p[0]),
            rmx.Variance(rmx.Between(p[1], p[2])),
            rmx.Probability(p[3], jnp.inf, rmx.AtLeast(p[4])),
            rmx.Quantile(p[5], rmx.Between(p[6], p[7])),
            rmx.Value(p[8], p[9]),
        ]
        # A miss of 1e-9, as the default allows, would show in the differences.
        return summary(rmx.solve(specs, 4, tol=1e-9))

    point = np.array([0.0, 0.5, 1.0, 1.5, 0.11, 0.2, -0.7, -0.2, 0.4, 0.27])
    is_felt = np.abs(assert_matches_differences(fn, point)[0]) > 1e-4
    assert is_felt.tolist() == [True, False, True, True, True, True, True, False, True, True]


@pytest.mark.thorough
def test_a_binding_resolution():
    def fn(p):
        family = rmx.GaussianFamily(resolution=p[0])
        return summary(
            rmx.solve([rmx.Variance(1.0), rmx.Mean(0.0), rmx.Derivative(p[1], p[2])], 2, family=family)
        )

    assert assert_matches_differences(fn, np.array([0.4, 0.5, 0.1]))[0, 0] > 0.01


@pytest.mark.thorough
def test_arrays_closed_over_by_functions():
    def information(p):
        specs = [rmx.Expectation(lambda x: p[0] * x**2, 2.0), rmx.Custom(lambda m: m.mean() - p[1], 0.0)]
        return rmx.solve(specs, 1).fisher_information

    point = jnp.array([0.5, 1.0])
    exact = jax.grad(lambda p: 1 / (2 / p[0] - p[1] ** 2))(point)
    np.testing.assert_allclose(jax.grad(information)(point), exact, rtol=1e-6)


@pytest.mark.thorough
def test_vector_densities_with_very_different_axes():
    def information(variances):
        return rmx.solve([rmx.Mean([0, 0]), rmx.Variance(variances)], 2).fisher_information

    variances = jnp.array([0.5, 2e6])
    np.testing.assert_allclose(jax.grad(information)(variances), -(variances**-2), rtol=1e-4)


@pytest.mark.thorough
def test_a_failed_solve_has_nan_gradients_in_its_own_lane_only():
    def fn(p):
        solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(p[0]), rmx.Probability(1.5, jnp.inf, p[1])], 3)
        return summary(solution), solution.status

    batch = jnp.array([[1.0, 0.12], [1.0, 0.9], [jnp.nan, 0.1], [-1.0, 0.1]])
    jacobians, statuses = jax.jit(jax.vmap(jax.jacrev(fn, has_aux=True)))(batch)
    assert statuses.tolist() == [rmx.Status.SUCCESS, rmx.Status.INFEASIBLE, *[rmx.Status.BAD_INPUT] * 2]
    assert np.isfinite(jacobians[0]).all() and np.isnan(jacobians[1:]).all()


@pytest.mark.thorough
def test_training_a_network_through_solve():
    """The network maps a feature to a mean and a variance. The optimum is the data's own entropy."""
    features = jnp.linspace(-1, 1, 6)[:, None]
    means, stds = 2 * features, jnp.exp(features / 2)
    data = means + stds * jnp.array([-1.0, 1.0])
    optimum = jnp.mean(jnp.log(stds) + np.log(2 * np.pi * np.e) / 2)

    def loss(network):
        def of_one(feature, x):
            mean, log_variance = network(feature)
            return -rmx.solve([rmx.Mean(mean), rmx.Variance(jnp.exp(log_variance))], 2).mixture.log_prob(x)

        return jax.vmap(of_one)(features, data).mean()

    @eqx.filter_jit
    def step(network, state):
        value, gradient = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value

    network, optimizer = eqx.nn.MLP(1, 2, 8, 1, jnp.tanh, key=jax.random.key(0)), optax.adam(0.03)
    state, losses = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(250):
        network, state, value = step(network, state)
        losses.append(value)
    assert losses[0] > optimum + 0.5 and optimum - 1e-6 < losses[-1] < optimum + 0.01
