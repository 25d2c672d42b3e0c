import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import rootmix_jax as rmx
from rootmix_jax.kernels.components import Components
from rootmix_jax.kernels.on_host import log_terms
from rootmix_jax.workflows.fit import likelihood, starts
from rootmix_jax.workflows.fit.data import held_out_weights, tabulate, thinned
from rootmix_jax.workflows.fit.edges import edge_corrections
from rootmix_jax.workflows.fit.trials import Trials

pytestmark = pytest.mark.long_running

# Up to 128 distinct rows share one compiled shape.
Z = np.random.default_rng(1).normal(size=120)
TWO = Z / 2 + np.resize([-1.5, 1.5], 120)
PAIRS = np.c_[TWO, 100 * (TWO + np.roll(Z, 7))]
GRID = np.linspace(-5, 5, 1001)


def peaks(density):
    f = np.asarray(density.pdf(GRID))
    return ((f[1:-1] > f[2:]) & (f[1:-1] > f[:-2])).sum()


def test_it_finds_two_modes_and_reports_its_choices(capsys):
    result = rmx.fit(TWO)
    assert capsys.readouterr() == ("", "")
    assert isinstance(result, rmx.Solution) and result.success
    assert result.components == 2 == result.sizes.components[result.sizes.criterion.argmin()]
    assert result.root.weights.shape == (2,) and result.mixture.weights.shape == (3,)
    assert result.smoothing in result.cross_validation.smoothing
    assert result.specs[0].smoothing == result.smoothing
    assert result.achieved[0] == pytest.approx(result.mixture.log_prob(TWO).sum())
    assert result.fisher_information == pytest.approx(result.root.fisher_information())
    assert result.cross_validation.score.max() < result.achieved[0] / len(TWO)
    assert "components=2" in repr(result) and "components=2" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)

    truth = (stats.norm.pdf(GRID, -1.5, 0.5) + stats.norm.pdf(GRID, 1.5, 0.5)) / 2
    ours, kernel = (((f(GRID) - truth) ** 2).sum() for f in (result.mixture.pdf, stats.gaussian_kde(TWO)))
    assert ours < kernel / 3


def test_scores_are_those_of_held_out_gaussians():
    result = rmx.fit(Z, folds=4)
    assert result.components == 1
    x, rng = np.sort(Z), np.random.default_rng(0)
    rng.random()
    folds = held_out_weights(tabulate(rmx.Samples(Z)), 4, rng)[:, : len(x)] > 0
    for smoothing, score in zip(*result.cross_validation, strict=True):
        widths = [np.sqrt(x[~out].var() + 2 * smoothing / len(x)) for out in folds]
        logs = [stats.norm.logpdf(x[out], x[~out].mean(), w) for out, w in zip(folds, widths, strict=True)]
        # The background that guards against outliers adds about 1 / N.
        assert score == pytest.approx(np.concatenate(logs).mean() + 1 / len(x), abs=5e-3)


@pytest.mark.thorough
def test_the_objective_approaches_that_of_the_exact_exponential_spline():
    x, smoothing = TWO[:6], 1.0

    def spline(rate):
        """r = Σ c exp(−rate |x − xᵢ|) solves 4 smoothing (rate² r − r″) = Σ δᵢ / r: objective, mass."""
        distances = abs(x[:, None] - x)
        kernel, c = np.exp(-rate * distances), np.ones(len(x))
        for _ in range(200):
            c = np.sqrt(c / (8 * smoothing * rate * (kernel @ c)))
        mass = c @ (kernel * (1 / rate + distances)) @ c
        fisher = 4 * rate**2 * c @ (kernel * (1 / rate - distances)) @ c
        return smoothing * fisher - 2 * np.log(kernel @ c).sum(), mass

    exact = spline(optimize.brentq(lambda rate: spline(rate)[1] - 1, 0.1, 50))[0]
    result = rmx.fit(x, components=8, smoothing=smoothing, family=rmx.GaussianFamily(resolution=0.01))
    assert result.components == 8 and not len(result.cross_validation.score)
    # The criterion is the objective plus 1.5 for each of a component's three parameters.
    gaps = result.sizes.criterion - 4.5 * result.sizes.components - exact
    reached = smoothing * result.root.fisher_information() - result.root.log_prob(x).sum()
    assert reached - exact == pytest.approx(gaps[-1], abs=0.02)
    assert (gaps > 0).all() and (np.diff(gaps) < 1e-3).all()
    assert gaps[-1] < 0.015 * exact and gaps[-1] < gaps[3] / 2 < gaps[0] / 10


@pytest.mark.parametrize(("shift", "scale"), [(5e6, 2.0), (0.0, 1e-6), (0.0, 1e6)])
def test_units_do_not_matter(shift, scale):
    unit, moved = rmx.fit(TWO), rmx.fit(shift + scale * TWO)
    assert moved.smoothing == pytest.approx(scale**2 * unit.smoothing)
    np.testing.assert_allclose(moved.root.pdf(shift + scale * GRID) * scale, unit.root.pdf(GRID), atol=1e-5)


def test_a_resolution_stands_in_for_spread():
    for x in ([3.0], [3.0] * 5):
        mixture = rmx.fit(x, family=rmx.GaussianFamily(resolution=0.5), smoothing=1e-3).mixture
        np.testing.assert_allclose([mixture.mean(), mixture.variance()], [3.0, 0.5**2 / 2], rtol=1e-3)
    assert rmx.fit([3.0], family=rmx.GaussianFamily(resolution=0.5)).mixture.variance() < 0.5


@pytest.mark.thorough
def test_units_of_each_axis_do_not_matter():
    x, scale = np.c_[TWO, np.roll(Z, 7) + TWO], np.array([1e-3, 1e3])
    unit, scaled = rmx.fit(x), rmx.fit(x * scale)
    assert unit.components == scaled.components == 2
    np.testing.assert_allclose(scaled.root.log_prob(x * scale), unit.root.log_prob(x), atol=1e-3)


@pytest.mark.thorough
def test_an_outlier_or_a_thin_direction_does_not_blur_two_dimensions():
    x = np.c_[Z, Z + np.roll(Z, 7) / 1000]
    assert rmx.fit(x).mixture.project([1, -1]).variance() < 1.5e-6
    x = np.c_[Z, np.roll(Z, 7)]
    at = np.array([[0.0, 0.0], [1.0, 1.0], [1.0, -1.0]])
    np.testing.assert_allclose(
        rmx.fit(np.r_[x, [[1e4, 1e4]]]).root.pdf(at), rmx.fit(x).root.pdf(at), rtol=0.1
    )


def test_order_repeats_and_the_scale_of_weights_do_not_matter():
    counts = np.arange(120) % 3
    expected = rmx.fit(TWO, counts).root.pdf(GRID)
    np.testing.assert_allclose(rmx.fit(TWO.repeat(counts)[::-1].tolist()).root.pdf(GRID), expected, atol=1e-8)
    np.testing.assert_allclose(
        rmx.fit(TWO, np.full(120, 1e-3)).root.pdf(GRID), rmx.fit(TWO).root.pdf(GRID), atol=1e-5
    )


def test_data_of_another_length_compiles_nothing(caplog):
    rmx.fit(Z)
    with jax.log_compiles():
        assert rmx.fit(3 * Z[:17]).components == 1
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
        assert "Compiling" in caplog.text


def test_a_key_varies_the_folds_and_progress_goes_to_standard_error(capsys):
    first, again, other = (rmx.fit(Z, key=jax.random.key(k), progress=True) for k in (0, 0, 1))
    np.testing.assert_array_equal(first.cross_validation.score, again.cross_validation.score)
    assert first.cross_validation.score.max() != other.cross_validation.score.max()
    out, err = capsys.readouterr()
    assert not out and "criterion" in err and "held-out" in err


@pytest.mark.parametrize("step", [1.0, 0.5, 0.1])
def test_rounded_samples_give_one_smooth_mode(step):
    result = rmx.fit(np.round(np.random.default_rng(3).normal(size=1000) / step) * step)
    assert peaks(result.mixture) == 1
    np.testing.assert_allclose(result.mixture.pdf(GRID), stats.norm.pdf(GRID), atol=0.03)


def test_copies_make_no_spikes_and_rounding_hides_no_mode():
    assert peaks(rmx.fit(Z[:25].repeat(40)).mixture) == 1
    assert peaks(rmx.fit(np.round(2 * TWO)).mixture) == 2


@pytest.mark.parametrize("outliers", [[1e4], [1e4, -5e3], [1e7]])
def test_outliers_leave_the_bulk_alone(outliers):
    result = rmx.fit(np.append(TWO, outliers))
    np.testing.assert_allclose(result.mixture.pdf(GRID), rmx.fit(TWO).mixture.pdf(GRID), atol=0.03)
    assert np.isfinite(result.mixture.log_prob(np.array([-1e6, 5e3, 1e4]))).all()


@pytest.mark.thorough
def test_intervals_undo_rounding_and_censoring():
    z = np.random.default_rng(3).normal(size=1000)
    lower = np.minimum(np.floor(z), 1.0)
    result = rmx.fit(rmx.Between(lower, np.where(lower == 1, np.inf, lower + 1)))
    assert result.mixture.mean() == pytest.approx(z.mean(), abs=0.04)
    assert result.mixture.variance() == pytest.approx(z.var(), abs=0.06)


@pytest.mark.thorough
def test_other_specifications_hold_or_fail_loudly():
    x = np.random.default_rng(4).gamma(3, size=120)
    result = rmx.fit(x, specs=[rmx.Mean(3.0), rmx.Probability(-np.inf, 0.0, rmx.AtMost(0.01))])
    assert result.mixture.mean() == pytest.approx(3.0, abs=1e-5)
    assert result.mixture.cdf(0.0) <= 0.01 + 1e-7
    assert result.achieved[0] > stats.gamma(3).logpdf(x).sum() - 5
    conflict = [rmx.Mean(3.0), rmx.Probability(-np.inf, np.inf, rmx.AtMost(0.01))]
    with pytest.raises(rmx.SolveError, match="Probability") as error:
        rmx.fit(x, specs=conflict)
    assert not error.value.solution.success


@pytest.mark.thorough
@pytest.mark.parametrize(("truth", "support"), [(stats.uniform(), (0, 1)), (stats.expon(), (0, np.inf))])
def test_free_edges_have_no_mass_outside_and_no_sag(truth, support):
    family = rmx.TriangularFamily(support, edges="free")
    results = [rmx.fit(truth.rvs(500, random_state=seed), family=family) for seed in range(8)]
    assert all(result.mixture.probability_outside(*support) == 0 for result in results)
    # A kernel estimate has a half here, and the uncorrected penalty 0.87 for the exponential.
    assert np.mean([result.mixture.pdf(0.0) for result in results]) == pytest.approx(1.0, abs=0.06)
    with pytest.raises(ValueError, match=r"inside the family's support.*1 of 500.*index 499"):
        rmx.fit(np.append(truth.rvs(499, random_state=0), -1.0), family=family)


@pytest.mark.parametrize(
    ("truth", "support", "slopes"),
    [
        (stats.expon(3, 0.5), (3, np.inf), [2]),
        (stats.truncexpon(1.5), (0, 1.5), [1, -1]),
        (stats.uniform(), (0, 1), [0, 0]),
    ],
)
def test_the_slopes_at_free_edges_are_those_of_the_log_density(truth, support, slopes):
    table = tabulate(rmx.Samples(truth.ppf((np.arange(20_000) + 0.5) / 20_000)))
    (correction,) = edge_corrections(table, rmx.TriangularFamily(support, edges="free"))
    np.testing.assert_allclose(correction.slopes, slopes, rtol=0.03)
    assert edge_corrections(table, rmx.TriangularFamily(support)) == ()


def test_samples_piled_on_an_edge_give_finite_slopes():
    family = rmx.TriangularFamily([(0, 1), (2, 3)], edges="free")
    (correction,) = edge_corrections(tabulate(rmx.Samples(np.r_[np.zeros(300), abs(Z) / 4])), family)
    assert np.isfinite(correction.slopes).all() and not correction.slopes[2:].any()


@pytest.mark.thorough
def test_all_sizes_folds_and_smoothings_share_one_program(caplog):
    specs = [rmx.Mean(0.0), rmx.Probability(-np.inf, -9.0, rmx.AtMost(0.01))]
    rmx.fit(Z, specs=specs, components=8, smoothing=1.0)
    with jax.log_compiles():
        assert len(rmx.fit(TWO, specs=specs).cross_validation.score) == 7
    assert "jit(_solve)" not in caplog.text and "jit(_measure)" not in caplog.text


@pytest.mark.thorough
def test_a_plain_fit_needs_no_solve(monkeypatch, precision):
    monkeypatch.delattr("rootmix_jax.workflows.fit.trials.solve")
    assert rmx.fit(TWO).success and rmx.fit(np.append(TWO, 1e4)).success


@pytest.mark.thorough
@pytest.mark.parametrize("x", [PAIRS, np.round(PAIRS / [2, 200])])
def test_a_plain_fit_reports_what_solve_does(x):
    ours = rmx.fit(x, components=2)
    trials = Trials(tabulate(ours.specs[0]), (), rmx.GaussianFamily(), 2, None)
    theirs = trials.solve(trials._standardised(ours.root), ours.smoothing, trials.table.samples.weights, None)
    for name in ("centre", "resolution", "reach", "fisher_information", "achieved", "multipliers"):
        pairs = zip(*(jax.tree.leaves(getattr(one, name)) for one in (ours, theirs)), strict=True)
        for own, other in pairs:
            assert (own.shape, own.dtype) == (other.shape, other.dtype)
            np.testing.assert_allclose(own, other, rtol=1e-3)
    assert jax.tree.map(np.shape, ours._memory._replace(caller=None)) == jax.tree.map(
        np.shape, theirs._memory
    )
    assert (ours.status, ours.at_resolution, ours.at_reach) == (theirs.status, theirs.at_resolution, False)
    assert len(ours.history.steps) == ours.steps and (np.diff(ours.history.objective) <= 0).all()


@pytest.mark.thorough
@given(st.integers(0, 1000), st.sampled_from([1, 3]))
def test_the_likelihood_on_the_host_and_its_slopes_are_the_kernels(seed, dimension):
    rng = np.random.default_rng(seed)
    factors, points = rng.normal(size=(3, dimension, dimension)), rng.normal(size=(30_000, dimension))
    logs = Components(rng.normal(size=3), points[:3], factors @ factors.mT + np.eye(dimension) / 10)
    arguments = logs, points, rng.dirichlet(np.ones(len(points))), rng.random(dimension)
    found, (cost, slopes) = likelihood.evaluate(*arguments), compiled_likelihood(*arguments)
    assert found.cost == pytest.approx(float(cost), rel=1e-12)
    for own, other in zip(found.slopes, slopes, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-10)


@jax.jit
@jax.value_and_grad
def compiled_likelihood(logs, points, shares, smoothing):
    root = rmx.GaussianRootMixture(jax.numpy.exp(logs[0]), logs[1], (logs[2] + logs[2].mT) / 2)
    return smoothing @ root.fisher_matrix().diagonal() - shares @ root.log_prob(points)


def test_many_rows_are_solved_to_the_stated_tolerance():
    x = np.random.default_rng(5).gamma(3, size=5000)
    default, stated, fine = (rmx.fit(x, components=2, smoothing=1.0, tol=tol) for tol in (None, 1e-4, 1e-6))
    assert default.steps == stated.steps < fine.steps
    np.testing.assert_array_equal(default.root.means, stated.root.means)


@pytest.mark.thorough
def test_the_whitened_descent_ends_at_a_minimum_of_the_solve():
    x = np.c_[TWO, 100 * (TWO + np.roll(Z, 7) / 50)]
    table, smoothing = tabulate(rmx.Samples(x)), np.array([1e-3, 20.0])
    trials = Trials(table, (), rmx.GaussianFamily(), 2, None)
    trial = trials.run(starts.with_split(starts.single(trials.samples), 1)[0], smoothing)
    solution = trials.solve(trial.components, smoothing, table.samples.weights, None)
    assert trial.solution is None and solution.success
    objective = smoothing @ np.diag(solution.root.fisher_matrix()) - solution.root.log_prob(x).sum()
    assert len(x) * trial.cost == pytest.approx(float(objective), abs=0.01)
    np.testing.assert_allclose(trial.log_likelihoods, solution.root.log_prob(table.samples.x), atol=0.05)
    np.testing.assert_allclose(trials.samples.resolution * table.samples._summary.scale, solution.resolution)


def test_float32_works_or_asks_for_float64(float32):
    result = rmx.fit(TWO)
    assert result.components == 2 and result.root.means.dtype == np.float32
    assert result.mixture.variance() == pytest.approx(TWO.var(), rel=0.03)
    for x in (5e6 + 2 * Z, np.float32(5e6 + 2 * Z), 1e9 + Z, 1e-30 * Z, 1e30 * Z):
        with pytest.raises(ValueError, match=r"(?i)enable.*(float64|x64)"):
            rmx.fit(x)


def test_wrong_arguments_are_refused():
    for arguments, message in [
        ({"folds": 1}, "`folds`"),
        ({"components": 10**6}, "limit"),
        ({"specs": [rmx.Mean([0.0, 0.0])]}, "dimension"),
        ({"family": "gaussian"}, "`family`"),
        ({"key": 0}, "`key`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            rmx.fit(Z, **arguments)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(rmx.fit)(Z)


@given(st.integers(0, 1000), st.integers(2, 7), st.booleans())
def test_folds_share_out_the_weight_and_keep_copies_together(seed, folds, is_rounded):
    rng = np.random.default_rng(seed)
    x = np.round(2 * rng.normal(size=300)) if is_rounded else rng.normal(size=60).repeat(5)
    table = tabulate(rmx.Samples(x))
    held_out = held_out_weights(table, folds, rng)
    np.testing.assert_allclose(held_out.sum(0), table.samples.weights)
    assert (held_out.sum(1) > 100 / folds).all()
    assert ((held_out > 0).sum(0).max() > 1) == is_rounded


@pytest.mark.parametrize(("shape", "error"), [((50_000,), 1e-4), ((50_000, 2), 0.06)])
def test_thinning_keeps_the_weight_the_bulk_and_an_outlier(shape, error):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape)
    x[0] = 1e4
    thin = thinned(tabulate(rmx.Samples(x)), rng).samples
    assert len(thin.x) <= 4096 and thin.weights.sum() == pytest.approx(len(x))
    is_far = thin.x.reshape(len(thin.x), -1)[:, 0] > 100
    assert thin.weights[is_far].sum() == 1
    squares = np.average(thin.x[~is_far] ** 2, 0, thin.weights[~is_far])
    np.testing.assert_allclose(squares, (x[1:] ** 2).mean(0), atol=error)


def test_the_overlaps_of_starts_match_quadrature():
    root = starts.with_amplitudes(1.0, np.array([[0.0], [1.0]]), np.array([[[0.5]], [[0.1]]]))
    shapes = np.exp(log_terms(root, GRID[:, None]))
    np.testing.assert_allclose(starts._overlaps(root, root), shapes @ shapes.T * (GRID[1] - GRID[0]))
    np.testing.assert_allclose(np.diag(starts._overlaps(root, root)), 1.0)


@pytest.mark.thorough
def test_a_grid_of_fixed_gaussians_finds_two_modes():
    result = rmx.fit(TWO, family=rmx.GridFamily())
    assert result.success and result.components == len(result.root.weights)
    truth = (stats.norm.pdf(GRID, -1.5, 0.5) + stats.norm.pdf(GRID, 1.5, 0.5)) / 2
    ours, kernel = (((f(GRID) - truth) ** 2).sum() for f in (result.mixture.pdf, stats.gaussian_kde(TWO)))
    assert ours < kernel / 2


@pytest.mark.thorough
def test_a_curved_cloud_is_fitted_thinner_than_it_is_as_a_whole():
    u, noise = np.random.default_rng(0).normal(size=(2, 2600))
    x = np.c_[u, u + 0.05 * u**2 + 0.003 * noise]
    truth = stats.norm.logpdf(u) + stats.norm.logpdf(0.003 * noise, scale=0.003)
    assert np.median((truth - rmx.fit(x[:600]).root.log_prob(x))[600:]) < 0.4
