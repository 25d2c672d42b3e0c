import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.families.gaussian.sparse_chart import SparseChart

pytestmark = pytest.mark.long_running


def chain(size, centre=0.0, scale=1.0):
    x, step = np.linspace(-6, 6, size, retstep=True)
    return rmx.GaussianRootMixture(np.ones(size), centre + scale * x, np.full(size, (scale * step) ** 2))


def solve_on(root, pairs, mean=0.0, std=1.0, **options):
    specs = [rmx.Mean(mean), rmx.Variance(std**2)]
    return rmx.solve(specs, len(root.weights), family=rmx.GaussianFamily(pairs=pairs), init=root, **options)


@pytest.mark.thorough
@pytest.mark.parametrize(("mean", "std"), [(0.0, 1.0), (1e4, 1e-2)])
def test_the_returned_mixture_is_short_and_meets_the_specifications(mean, std):
    root = chain(40, mean, std)
    solution = solve_on(root, root.pairs(budget=440), mean, std)
    weights, means, variances = (np.asarray(field) for field in jax.tree.leaves(solution.mixture))
    assert len(weights) == 440
    assert weights @ means == pytest.approx(mean, abs=1e-6 * std)
    assert weights @ (variances + (means - mean) ** 2) == pytest.approx(std**2, rel=1e-6)
    assert solution.root.fisher_information() * std**2 == pytest.approx(1, abs=1e-4)
    assert abs(solution.root.means - root.means).max() <= 0.2501 * root.covariances[0] ** 0.5


@pytest.mark.thorough
def test_a_list_that_leaves_out_pairs_which_matter_is_reported():
    crowded = rmx.GaussianRootMixture(np.ones(40), np.linspace(-2, 2, 40), np.full(40, 0.3))
    with pytest.raises(rmx.SolveError, match="INACCURATE") as failure:
        solve_on(crowded, crowded.pairs(budget=440))
    attempt = failure.value.solution
    assert attempt.fisher_information > 1.01 * attempt.root.fisher_information()


@pytest.mark.thorough
def test_hundreds_of_components():
    root = chain(400)
    solution = solve_on(root, root.pairs(threshold=1e-12), tol=1e-4)
    x = np.linspace(-4, 4, 41)
    np.testing.assert_allclose(solution.mixture.pdf(x), stats.norm.pdf(x), atol=2e-3)
    assert solution.fisher_information == pytest.approx(1, abs=1e-3)


@jax.jit
def there_and_back(pairs, root, draws):
    chart = SparseChart(pairs, root)
    moved = chart.decode(0.01 * draws[: chart.size])
    return moved, chart.decode(chart.encode(moved)), chart.decode(100 * draws[: chart.size])


@pytest.mark.parametrize("covariance", [[[1.0, 0.8], [0.8, 1.0]], [1.0, 0.01], 0.5])
@given(seed=st.integers(0, 10**6))
def test_components_stay_near_the_anchor_and_encoding_inverts_decoding(covariance, seed):
    rng = np.random.default_rng(seed)
    root = rmx.GaussianRootMixture(rng.uniform(0.5, 1, 4), rng.normal(size=(4, 2)), [covariance] * 4)
    moved, again, far = there_and_back(root.pairs(neighbours=0), root, rng.normal(size=30))
    for field, expected in zip(jax.tree.leaves(again), jax.tree.leaves(moved), strict=True):
        np.testing.assert_allclose(field, expected, rtol=1e-8)
    offsets, matrix = np.asarray(far.means - root.means), root.with_full_covariances().covariances[0]
    assert ((offsets @ np.linalg.inv(matrix)) * offsets).sum(1).max() <= 2 * 0.25**2
    assert abs(np.log(far.covariances / root.covariances)).max() <= 0.2


def test_bad_arguments_are_refused():
    root = chain(40)
    pairs, specs = root.pairs(budget=440), [rmx.Variance(1.0)]
    with pytest.raises(TypeError, match="`pairs`"):
        rmx.GaussianFamily(pairs=root)
    with pytest.raises(ValueError, match="cannot be given with it"):
        rmx.GaussianFamily(resolution=0.1, pairs=pairs)
    with pytest.raises(ValueError, match="`components` must be 40"):
        rmx.solve(specs, family=rmx.GaussianFamily(pairs=pairs))
    with pytest.raises(ValueError, match="`init` must be one root of 40"):
        rmx.solve(specs, 40, family=rmx.GaussianFamily(pairs=pairs), init=chain(30))


def test_the_dense_limit_does_not_apply():
    root = chain(8000)
    with pytest.raises(ValueError, match="above the limit"):
        rmx.GaussianFamily().check(8000, (), None)
    family = rmx.GaussianFamily(pairs=root.pairs(threshold=1e-6))
    family.check(8000, (), root)
    assert len(family.example(8000, ()).weights) < 10 * 8000
