"""Each public function once as users run it: in float32, with XLA's optimisations on."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rootmix_jax as rmx

pytestmark = [pytest.mark.long_running, pytest.mark.usefixtures("float32")]
LEVELS = np.array([0.001, 0.3, 0.99])


@pytest.fixture(scope="module", autouse=True)
def nothing_compiled_earlier():
    """JAX would otherwise reuse a program that another test compiled without optimisations."""
    jax.clear_caches()


def normal(mean):
    return rmx.GaussianMixture([1.0], [mean], [1.0])


def test_every_public_function_has_a_test_here():
    assert not jax.config.read("jax_disable_most_optimizations")
    source = Path(__file__).read_text(encoding="utf-8")
    functions = [name for name in rmx.__all__ if inspect.isfunction(getattr(rmx, name))]
    assert "solve" in functions
    assert [name for name in functions if f"rmx.{name}(" not in source] == []


def test_solve_and_its_gradient():
    def information(moment):
        return rmx.solve(rmx.Moment(4, moment), 3).fisher_information

    assert_allclose(jax.jit(jax.value_and_grad(information))(1.0), [1.681084, -1.681084 / 2], 1e-3)


def test_sweep_on_the_grid():
    variances = np.array([0.5, 1.0, 4.0])
    solutions = rmx.sweep(lambda v: [rmx.Mean(0.0), rmx.Variance(v)], variances, family=rmx.GridFamily())
    assert_allclose(solutions.fisher_information, 1 / variances, 1e-3)


def test_solve_adaptive_on_triangles():
    solution = rmx.solve_adaptive([], family=rmx.TriangularFamily((-1.0, 1.0)))
    assert_allclose(solution.fisher_information, np.pi**2, 2e-3)


def test_lower_bound():
    assert_allclose(rmx.lower_bound(rmx.Moment(4, 1.0)).value, 1.681084, 1e-3)


def test_from_quantiles():
    law, p = stats.lognorm(0.5), np.array([0.1, 0.5, 0.9])
    assert_allclose(
        rmx.from_quantiles(p, law.ppf(p), lower=0).mixture.quantile(LEVELS), law.ppf(LEVELS), 1e-2
    )


def test_from_bins():
    law, edges = stats.norm(3, 2), np.array([-np.inf, 0, 2, 4, 6, np.inf])
    scores = stats.norm.ppf(LEVELS)
    tempered = 3 + 2 * (scores - np.minimum(scores + 2.5, 0) ** 2)
    assert_allclose(rmx.from_bins(edges, np.diff(law.cdf(edges))).mixture.cdf(tempered), LEVELS, 0.05)


def test_from_moments():
    assert_allclose(rmx.from_moments(3.0, 4.0).mixture.quantile(LEVELS), stats.norm.ppf(LEVELS, 3, 2), 1e-2)


def test_fit():
    samples = stats.norm.ppf((np.arange(200) + 0.5) / 200, 3, 2)
    assert_allclose(rmx.fit(samples, components=1).mixture.cdf([1, 3, 5]), stats.norm.cdf([-1, 0, 1]), 0.05)


def test_to_root_and_root_count():
    root = rmx.GaussianRootMixture([1, 2], [-1, 1], [1, 2])
    assert_allclose(np.sort(rmx.to_root(root.expand(), rmx.root_count(3)).root.means), [-1, 1], 1e-2)


def test_joint():
    # A Gaussian copula's positive quadrant holds (1 + τ) / 4.
    assert_allclose(rmx.joint([normal(0.0), normal(1.0)], 0.5).probability([0, 1], [np.inf] * 2), 0.375, 1e-4)


def test_pool_save_and_load(tmp_path):
    rmx.save(tmp_path / "pool.npz", rmx.pool([normal(0.0), normal(2.0)]))
    assert_allclose(rmx.load(tmp_path / "pool.npz").cdf(0.5), stats.norm.cdf(0.5, [0, 2]).mean(), 1e-5)
