"""A chain of warm starts keeps the use of all its Gaussian components."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.families.gaussian.starts import NEGLIGIBLE_LOG_AMPLITUDE, replenished
from rootmix_jax.kernels.projection import FactoredComponents

pytestmark = pytest.mark.long_running

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def solve(quantiles, init=None):
    return rmx.solve(rmx.Quantile(LEVELS, quantiles), 5, family=rmx.GaussianFamily(), init=init)


def drifting_quantiles(count):
    """The gaps between a normal's quantiles, each under its own slow random walk."""
    rng, logs = np.random.default_rng(0), np.zeros((count, 4))
    for step in range(1, count):
        logs[step] = 0.97 * logs[step - 1] + 0.08 * rng.normal(size=4)
    return np.c_[np.zeros(count), np.cumsum(np.diff(stats.norm.ppf(LEVELS)) * np.exp(logs), 1)] - 1.6


@pytest.mark.thorough
def test_a_long_filter_stays_near_the_cold_solves():
    def step(previous, quantiles):
        solution = solve(quantiles, previous)
        return solution, (solution.fisher_information, solution.success)

    path = drifting_quantiles(200)
    colds = [solve(quantiles) for quantiles in path[::10]]
    informations, successes = jax.lax.scan(step, colds[0], path)[1]
    excess = np.asarray(informations)[::10] / [cold.fisher_information for cold in colds] - 1
    # If lost components stay lost, these are 0.9 and 6 %.
    assert successes.all() and excess.mean() < 0.005 and excess.max() < 0.03


@pytest.mark.thorough
def test_weightless_components_come_back_and_a_converged_answer_restarts_at_once():
    quantiles = np.array([-1.3, -0.7, -0.15, 0.55, 3.0])
    cold = solve(quantiles)
    lost = rmx.GaussianRootMixture([1, 1, 0, 0, 0], [-0.5, 1, 0, 0, 0], [1, 6, 1, 1, 1])
    warm = solve(quantiles, lost)
    assert warm.fisher_information < 1.01 * cold.fisher_information
    assert solve(quantiles, warm).steps < warm.steps / 3


@given(st.integers(0, 1000))
def test_only_missing_and_negligible_components_are_replaced(seed):
    rng = np.random.default_rng(seed)
    logs = rng.permutation(np.append(0.0, rng.choice([-1.0, -9.0, -20.0, -np.inf], 3)))
    root = FactoredComponents(logs, rng.normal(size=(4, 2)), rng.uniform(0.5, 2, (4, 2)))
    found, parents = jax.device_get(jax.jit(replenished, static_argnums=1)(root, 6))
    alive = np.flatnonzero(logs > NEGLIGIBLE_LOG_AMPLITUDE)
    for before, after in zip(root, found, strict=True):
        np.testing.assert_array_equal(after[alive], before[alive])
    assert np.isin(parents, alive).all() and len(np.unique(found.means, axis=0)) == 6
    assert (found.log_amplitudes > NEGLIGIBLE_LOG_AMPLITUDE).all()
