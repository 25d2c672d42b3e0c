"""Two-way tables, against the laws that they were drawn from."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import rootmix_jax as rmx
from rootmix_jax.densities.scores.joint import scalar_scores

inf = np.inf
ROWS, COLUMNS = np.array([0, 1, 2, 3, inf]), np.array([3, 6, 9, 15])
COUNTS = np.array([[90, 50, 5], [30, 110, 30], [0, 0, 0], [0, 25, 60.0]])
SCORES = np.r_[-inf, np.linspace(-2, 2, 7), inf]


def drawn(correlation, weight_of_mirror=0.0):
    """A table, fresh pairs, and their mean log density."""
    rng, laws = (
        np.random.default_rng(0),
        [stats.multivariate_normal([0, 0], [[1, r], [r, 1]]) for r in (correlation, -correlation)],
    )
    z = laws[0].rvs(12_000, rng)
    z[rng.random(len(z)) < weight_of_mirror, 1] *= -1
    truth = np.log(
        (1 - weight_of_mirror) * laws[0].pdf(z[10_000:]) + weight_of_mirror * laws[1].pdf(z[10_000:])
    )
    return np.histogram2d(*z[:10_000].T, [SCORES, SCORES])[0], z[10_000:], truth.mean()


@pytest.fixture(scope="module")
def waves():
    return rmx.from_crosstab(ROWS, COLUMNS, COUNTS)


@pytest.mark.parametrize(
    ("correlation", "mirrored", "loss"), [(0.5, 0, 0.01), (-0.995, 0, 0.02), (0.8, 0.4, 0.03)]
)
def test_the_copula_is_near_the_true_one(correlation, mirrored, loss):
    counts, fresh, truth = drawn(correlation, mirrored)
    copula = rmx.from_crosstab(SCORES, SCORES, counts).mixture.base
    assert copula.log_prob(fresh).mean() > truth - loss
    assert_allclose(copula.marginal(0).cdf(SCORES), stats.norm.cdf(SCORES), atol=2e-3)


def test_cells_are_met_to_their_sampling_error_and_marginals_closely(waves):
    lower, upper = (
        np.stack(np.meshgrid(ROWS[part], COLUMNS[part], indexing="ij"), -1)
        for part in (np.s_[:-1], np.s_[1:])
    )
    masses = np.array(waves.mixture.probability(lower, upper))
    assert_allclose(waves.achieved[0], masses, atol=1e-5)
    assert (abs(400 * masses - COUNTS) < 2 * np.sqrt(COUNTS + 1)).all()
    assert_allclose(masses.sum(1), COUNTS.sum(1) / 400, atol=2e-3)


@pytest.mark.thorough
def test_shares_with_samples_are_counts_and_without_are_nearly_exact(waves):
    assert_allclose(
        rmx.from_crosstab(ROWS, COLUMNS, COUNTS / 400, samples=400).achieved[0], waves.achieved[0], atol=1e-8
    )
    assert_allclose(rmx.from_crosstab(ROWS, COLUMNS, COUNTS / 400).achieved[0], COUNTS / 400, atol=1e-3)


def test_a_table_of_a_batch_fails_alone(waves):
    both = rmx.from_crosstab(ROWS, COLUMNS, [COUNTS, -COUNTS])
    assert both.success.tolist() == [True, False] and "`counts` must be" in both.notes[0]
    assert_allclose(both.achieved[0][0], waves.achieved[0], atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ROWS, COLUMNS, COUNTS.T), "one more entry"),
        ((ROWS[::-1], COLUMNS, COUNTS), "`row_edges` must increase"),
        ((ROWS, COLUMNS, 0 * COUNTS), "must not all be zero"),
        ((np.arange(41), np.arange(41), np.ones((40, 40))), "above the limit of 1024"),
    ],
)
def test_bad_tables_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rmx.from_crosstab(*arguments)


@pytest.mark.thorough
def test_the_answer_has_the_methods_of_a_vector_density(waves, tmp_path):
    density = waves.mixture
    draws = np.array(density.sample(jax.random.key(0), 40_000))
    assert_allclose(density.covariance(), np.cov(draws.T), rtol=0.05)
    assert_allclose(
        density.project([1, 1]).cdf([5, 9, 16]), (draws.sum(1)[:, None] < [5, 9, 16]).mean(0), atol=0.008
    )
    near = [np.median(draws[abs(draws[:, 0] - x) < 0.1, 1]) for x in (0.5, 1.5)]
    assert_allclose(density.given(0, [0.5, 1.5]).quantile(0.5), near, rtol=0.03)
    assert float(density.base.entropy()) == pytest.approx(
        -density.base.log_prob(density.base.sample(jax.random.key(1), 20_000)).mean().item(), abs=0.03
    )
    rmx.save(tmp_path / "waves.npz", density)
    assert_allclose(
        rmx.interop.to_numpyro(rmx.load(tmp_path / "waves.npz")).log_prob(draws[:3]),
        density.log_prob(draws[:3]),
    )
    assert "Histogram" in waves.plot(Figure().subplots()).get_legend_handles_labels()[1]


@pytest.mark.thorough
@pytest.mark.long_running
def test_moments_of_a_lattice_agree_with_quadrature_of_the_density():
    """The second marginal ends in a power law, whose variance is finite."""
    marginals = rmx.from_bins([3, 6, 9, 15], [12, 18, 9]), rmx.from_bins([0, 1, 2, inf], [6, 3, 1], mean=1.0)
    lattice = rmx.from_crosstab([0, 1, 2], [0, 1, 2], [[90, 30], [20, 70]]).mixture.base
    density = rmx.TransformedMixture(lattice, [scalar_scores(own.mixture) for own in marginals])
    w = np.linspace(-6.5, 6.5, 261)
    x = [np.asarray(own.mixture.quantile(ndtr(w))) for own in marginals]
    weights = np.asarray(lattice.pdf(np.stack(np.meshgrid(w, w, indexing="ij"), -1))).ravel()
    points = np.stack(np.meshgrid(*x, indexing="ij")).reshape(2, -1)
    assert_allclose(density.covariance(), np.cov(points, aweights=weights, bias=True), rtol=2e-3)


@pytest.mark.thorough
@pytest.mark.long_running
def test_gradients_reach_the_counts():
    def corner(counts):
        return rmx.from_crosstab([0, 1, 3], [0, 2, 3], counts).mixture.base.probability(
            [0.5, 0.5], [inf, inf]
        )

    counts, change = np.array([[90.0, 40], [30, 70]]), np.array([[1.0, -2], [0.5, 1]])
    difference = (corner(counts + change / 10) - corner(counts - change / 10)) * 5
    assert float((jax.jit(jax.grad(corner))(counts) * change).sum()) == pytest.approx(
        float(difference), rel=0.02
    )


@pytest.mark.thorough
@pytest.mark.long_running
def test_further_knowledge_is_met_beside_the_table():
    counts = drawn(0.5)[0] / 20
    solution = rmx.from_crosstab(SCORES, SCORES, counts, specs=rmx.Probability([2, 2], [inf, inf], 0.01))
    assert float(solution.mixture.probability([2, 2], [inf, inf])) == pytest.approx(0.01, rel=1e-4)
    assert_allclose(solution.achieved[0], counts / 500, atol=0.01)
