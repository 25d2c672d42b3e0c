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


@pytest.mark.thorough
def test_solve_and_its_gradient():
    def information(moment):
        return rmx.solve(rmx.Moment(4, moment), 3).fisher_information

    assert_allclose(jax.jit(jax.value_and_grad(information))(1.0), [1.681084, -1.681084 / 2], 1e-3)


@pytest.mark.thorough
def test_sweep_on_the_grid():
    variances = np.array([0.5, 1.0, 4.0])
    solutions = rmx.sweep(lambda v: [rmx.Mean(0.0), rmx.Variance(v)], variances, family=rmx.GridFamily())
    assert_allclose(solutions.fisher_information, 1 / variances, 1e-3)


@pytest.mark.thorough
def test_solve_adaptive_on_triangles():
    solution = rmx.solve_adaptive([], family=rmx.TriangularFamily((-1.0, 1.0)))
    assert_allclose(solution.fisher_information, np.pi**2, 2e-3)


def test_lower_bound():
    assert_allclose(rmx.lower_bound(rmx.Moment(4, 1.0)).value, 1.681084, 1e-3)


@pytest.mark.thorough
def test_from_quantiles():
    """No reference has the quantiles of this gamma, so the solver must move it. So it is for the next two."""
    law, p = stats.gamma(2), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    solution = jax.jit(lambda x: rmx.from_quantiles(p, x, lower=0, unimodal=False))(law.ppf(p))
    assert solution.relative_information > 1e-3
    assert_allclose(solution.mixture.cdf(law.ppf([*p, 0.4])), [*p, 0.4], 0.01)


def test_from_bins():
    law, edges = stats.gamma(3), np.array([0, 1, 2, 3, 5, np.inf])
    solution = rmx.from_bins(edges, np.diff(law.cdf(edges)))
    assert solution.relative_information > 1e-3
    assert_allclose(solution.mixture.cdf([1, 2.5, 4, 5]), law.cdf([1, 2.5, 4, 5]), 0.02)


def test_from_moments():
    solution, x = rmx.from_moments(0.0, 1.0, 0.3, -1.5), np.linspace(-8, 8, 4001)
    assert solution.relative_information > 1e-3
    moments = np.trapezoid(x ** np.arange(1, 5)[:, None] * np.array(solution.mixture.pdf(x)), x)
    assert_allclose(moments, [0, 1, 0.3, 1.5], atol=2e-3)


@pytest.mark.thorough
def test_from_crosstab():
    both = rmx.from_crosstab([-1, 0, 1], [-1, 0, 1], [[0.4, 0.1], [0.1, 0.4]]).mixture
    assert_allclose(both.probability([0, 0], [1, 1]), 0.4, 1e-3)


@pytest.mark.thorough
def test_to_gaussian_mixture():
    found = rmx.to_gaussian_mixture(rmx.TransformedMixture(normal(0.0).affine(0.0, 0.3), rmx.Log()), 4)
    assert_allclose(found.cdf([0.7, 1, 2]), stats.lognorm(0.3).cdf([0.7, 1, 2]), atol=5e-3)


def test_fit():
    samples = stats.norm.ppf((np.arange(200) + 0.5) / 200, 3, 2)
    assert_allclose(rmx.fit(samples, components=1).mixture.cdf([1, 3, 5]), stats.norm.cdf([-1, 0, 1]), 0.05)


@pytest.mark.thorough
def test_to_root_and_root_count():
    root = rmx.GaussianRootMixture([1, 2], [-1, 1], [1, 2])
    assert_allclose(np.sort(rmx.to_root(root.expand(), rmx.root_count(3)).root.means), [-1, 1], 1e-2)


def test_joint():
    # A Gaussian copula's positive quadrant holds (1 + τ) / 4.
    assert_allclose(rmx.joint([normal(0.0), normal(1.0)], 0.5).probability([0, 1], [np.inf] * 2), 0.375, 1e-4)


def test_pool_save_and_load(tmp_path):
    rmx.save(tmp_path / "pool.npz", rmx.pool([normal(0.0), normal(2.0)]))
    assert_allclose(rmx.load(tmp_path / "pool.npz").cdf(0.5), stats.norm.cdf(0.5, [0, 2]).mean(), 1e-5)
