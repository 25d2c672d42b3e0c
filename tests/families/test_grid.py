"""GridFamily and the default call on many numbers. Most tests share the shape of seven quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import rootmix_jax as rmx
from benchmarks.reference import PROBLEMS, specs_of
from benchmarks.scalar_problems import LAYOUTS, scalar_problem
from benchmarks.scalar_stress import information_of

P = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
SKEWED = np.array([1.5, 3.3, 9.5, 20, 42, 122.1, 258.5])
GRID = rmx.GridFamily()
inf = np.inf


def fields(mixture):
    weights, means, variances = (np.asarray(x, float) for x in jax.tree.leaves(mixture))
    return weights, means, np.sqrt(variances)


def cdf(mixture, x):
    weights, means, stds = fields(mixture)
    return ndtr((np.asarray(x, float)[:, None] - means) / stds) @ weights


def pdf(mixture, x):
    weights, means, stds = fields(mixture)
    return scipy.stats.norm.pdf(x[:, None], means, stds) @ weights


def modes(mixture, x):
    heights = pdf(mixture, x)
    return ((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])).sum()


@pytest.mark.thorough
def test_seven_skewed_quantiles_give_one_mode_near_the_least_information(precision):
    solution = rmx.solve(rmx.Quantile(P, SKEWED))
    np.testing.assert_allclose(cdf(solution.mixture, SKEWED), P, rtol=1e-4)
    assert solution.fisher_information == pytest.approx(0.025968, rel=0.01)
    assert modes(solution.mixture, np.linspace(-5, 400, 4000)) == 1
    assert solution.mixture.weights.min() >= 0 and len(solution.mixture.weights) < 7 * len(
        solution.root.weights
    )
    assert solution.notes == () and not solution.at_reach and not solution.at_resolution


@pytest.mark.thorough
@given(st.lists(st.floats(-3, 0), min_size=6, max_size=6), st.floats(-1e3, 1e3), st.floats(-6, 6))
def test_any_increasing_quantiles_are_met_in_any_units(log_gaps, shift, log_scale):
    q = (shift + np.cumsum([0, *10 ** np.array(log_gaps)])) * 10**log_scale
    solution = rmx.solve(rmx.Quantile(P, q))
    np.testing.assert_allclose(cdf(solution.mixture, q), P, rtol=1e-6)
    weights, means, stds = fields(solution.mixture)
    x = np.unique(
        np.asarray(solution.root.means)[:, None]
        + stds[: len(solution.root.means), None] * np.linspace(-4, 4, 41)
    )
    z = (x[:, None] - means) / stds
    heights = scipy.stats.norm.pdf(z) / stds
    information = np.trapezoid(((heights * z / stds) @ weights) ** 2 / (heights @ weights), x)
    assert solution.fisher_information == pytest.approx(information, rel=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("q", "half_widths", "reading"),
    [
        ([0, 0, 1, 2, 4, 4, 12], 0.5, "rounding, all to a step of 1"),
        ([0, 0.1, 0.1, 0.3, 0.7, 0.7, 1.2], 0.05, "rounding, all to a step of 0.1"),
        ([0, 0, 0, 2, 5, 9, 31], 0.5, "rounding, all to a step of 1"),
        ([0, 0, 0, 0.4, 2.7, 9.1, 20], [0.1, 0.1, 0.1, 0, 0, 0, 0], "ties at 0 were read as a narrow peak"),
    ],
)
def test_ties_are_read_and_reported(q, half_widths, reading, precision):
    solution, q = rmx.solve(rmx.Quantile(P, q)), np.array(q)
    assert (cdf(solution.mixture, q - half_widths) <= P * (1 + 1e-4)).all()
    assert (cdf(solution.mixture, q + half_widths) >= P * (1 - 1e-4)).all()
    assert len(solution.notes) == 1 and reading in solution.notes[0] and reading in str(solution)


@pytest.mark.thorough
def test_equal_values_need_their_rounding():
    with pytest.raises(ValueError, match=r"all equal.*`rounding`"):
        rmx.Quantile(P, np.full(7, 3))
    solution = rmx.solve(rmx.Quantile(P, np.full(7, 3), rounding=1))
    np.testing.assert_allclose(cdf(solution.mixture, [2.5, 3.5]), [0.01, 0.99], rtol=1e-4)
    assert solution.notes == ()


@pytest.mark.thorough
def test_the_outermost_probabilities_are_the_ends_of_the_support():
    p, q = np.r_[0, P[1:-1], 1], np.array([0, 2, 5, 8, 12, 17, 20.0])
    solution = rmx.solve(rmx.Quantile(p, q))
    np.testing.assert_allclose(cdf(solution.mixture, q), p, atol=1e-6)
    np.testing.assert_allclose(solution.achieved[0], q, atol=1e-5)


@pytest.mark.thorough
def test_transforms_and_sweeps_give_the_eager_answers():
    table = np.array([SKEWED, [0, 0, 1, 2, 4, 4, 12], np.ones(7), 5 - SKEWED[::-1]])
    solutions = rmx.sweep(lambda q: rmx.Quantile(P, q), table)
    assert solutions.batch_shape == (4,) and solutions.status.tolist() == [0, 0, rmx.Status.BAD_INPUT, 0]
    for solution, row in zip(solutions[:2], table[:2], strict=True):
        alone = rmx.solve(rmx.Quantile(P, row))
        np.testing.assert_allclose(solution.mixture.pdf(3.0), alone.mixture.pdf(3.0), rtol=1e-6)
    np.testing.assert_allclose(
        solutions[3].mixture.pdf(5 - SKEWED), solutions[0].mixture.pdf(SKEWED), rtol=1e-5
    )
    assert [note[:10] for note in solutions.notes] == ["Problem 1:"]


@pytest.mark.thorough
def test_a_warm_start_stays_on_the_grid_and_finds_the_cold_answer():
    first = rmx.solve(rmx.Quantile(P, SKEWED))
    moved = rmx.Quantile(P, SKEWED**1.02)
    warm, cold = rmx.solve(moved, init=first), rmx.solve(moved)
    traced = jax.eval_shape(lambda q: rmx.solve(rmx.Quantile(P, q), init=first), SKEWED)
    assert jax.tree.structure(traced) == jax.tree.structure(first)
    assert [x.shape for x in jax.tree.leaves(traced)] == [x.shape for x in jax.tree.leaves(first)]
    np.testing.assert_allclose(warm.mixture.pdf(SKEWED), cold.mixture.pdf(SKEWED), rtol=1e-4)


def outputs(q):
    solution = rmx.solve(rmx.Quantile(P, q))
    tails = solution.mixture.log_prob(jnp.array([-3.0, 15.0, 200.0, 900.0]))
    both = jnp.concatenate([jnp.log(solution.fisher_information)[None], tails, solution.multipliers[0][:2]])
    return both, (both, solution.multipliers[0] / solution.fisher_information)


slopes_at = jax.jit(jax.jacrev(outputs, has_aux=True))


@pytest.mark.thorough
def test_gradients_agree_with_differences_and_with_the_multipliers():
    slopes, (_, multipliers) = slopes_at(SKEWED)
    steps = 1e-3 * np.diag(SKEWED)
    differences = [(slopes_at(SKEWED + d)[1][0] - slopes_at(SKEWED - d)[1][0]) / (2 * d.max()) for d in steps]
    sizes = abs(slopes * SKEWED).max(1, keepdims=True)
    np.testing.assert_allclose(slopes * SKEWED / sizes, np.transpose(differences) * SKEWED / sizes, atol=2e-3)
    np.testing.assert_allclose(-multipliers * SKEWED, slopes[0] * SKEWED, atol=0.02)


@pytest.mark.thorough
def test_answers_and_gradients_move_continuously_into_the_tails():
    tops = np.linspace(200, 320, 61)
    results = [slopes_at(np.append(SKEWED[:-1], top)) for top in tops]
    slopes, values = np.array([r[0][2:5, -1] for r in results]), np.array([r[1][0][2:5] for r in results])
    misses = np.diff(values, axis=0) / np.diff(tops)[:, None] - (slopes[1:] + slopes[:-1]) / 2
    assert (abs(misses[:, 1:]) < 0.03 * abs(slopes[:, 1:]).max(0)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["skewed", "quartiles", "confined", "fourth_moment"])
def test_reference_minima(name):
    excess = rmx.solve(specs_of(name), family=GRID).fisher_information / PROBLEMS[name]["minimum"] - 1
    assert -1e-5 < excess < 2e-3


@pytest.mark.thorough
def test_values_are_met_without_sharp_kinks():
    solution = rmx.solve(specs_of("values_and_variance"))
    np.testing.assert_allclose(pdf(solution.mixture, np.arange(-2.0, 2)), [0.1, 0.25, 0.25, 0.4], rtol=1e-6)
    free = rmx.solve(specs_of("values_and_variance"), 5)
    assert solution.fisher_information < 1.03 * free.fisher_information
    assert solution.mixture.curvature() < free.mixture.curvature()
    assert solution.resolution >= 0.15 * 1.5**0.5 * (1 - 1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("draw", range(12))
@pytest.mark.parametrize("layout", [("bins", 16, 1), ("quantiles", 7, 0)], ids=["bins", "quantiles"])
def test_generated_tables_and_forecasts(layout, draw, precision):
    problem = scalar_problem(LAYOUTS.index(layout), draw, seed=7)
    assert problem.miss(rmx.solve(problem.specs).mixture) < 2e-4


@pytest.mark.thorough
def test_the_information_is_that_of_the_root_whose_means_float32_has_rounded():
    with jax.enable_x64(False):
        solution = rmx.solve(rmx.Quantile(np.arange(1, 8) / 8, 5000 + np.array([-6, -3, -1, 0, 2, 5, 9])))
    assert solution.fisher_information == pytest.approx(information_of(solution.root), rel=5e-5)


@pytest.mark.thorough
def test_a_closed_edge_with_much_mass_leaves_a_bump_that_a_free_edge_does_not():
    """The smoothest density must rise from zero at the edge, and overshoots within the first bin."""
    table = rmx.Histogram([0, 20, 40, 90, 200, inf], [8000, 14000, 76000, 50000, 900])
    solution, x = rmx.solve(table), np.linspace(1, 300, 3000)
    assert solution.fisher_information < 1.002 * rmx.lower_bound(table).value
    assert modes(solution.mixture, x) == 2
    heights = np.asarray(rmx.solve(table, family=rmx.TriangularFamily((0, inf), "free")).mixture.pdf(x))
    assert (np.diff(np.sign(np.diff(heights[heights > 1e-6]))) != 0).sum() == 1


@pytest.mark.thorough
@pytest.mark.parametrize("top_mean", [1150, 2700])
@pytest.mark.parametrize("side", [1, -1])
def test_a_mean_that_needs_a_far_tail_leaves_the_bins_smooth(top_mean, side):
    """Within a reach that only just allows the mean, every bin's mass would crowd against one edge."""
    law, edges = scipy.stats.lognorm(0.65, scale=40), np.r_[0:51:5, 60, 75, 100, 150, 200, inf]
    counts = np.round(2e4 * np.diff(law.cdf(edges)))
    mean = law.expect(lb=0, ub=200) + law.sf(200) * top_mean
    specs = [rmx.Histogram(side * edges[::side], counts[::side]), rmx.Mean(side * mean)]
    assert rmx.solve(specs).fisher_information < 1.02 * rmx.lower_bound(specs, window=(-1e5, 1e5)).value


@pytest.mark.thorough
def test_option_prices():
    strikes = np.array([60, 70, 80, 90, 100, 110, 120, 135, 150, 175, 200])
    prices = [40.929, 31.896, 23.669, 16.76, 11.498, 7.833, 5.436, 3.364, 2.261, 1.298, 0.785]
    solution = rmx.solve([rmx.Mean(100.0), rmx.Expectation(lambda x: jnp.maximum(x - strikes, 0), prices)])
    weights, means, stds = fields(solution.mixture)
    z = (means - strikes[:, None]) / stds
    np.testing.assert_allclose((stds * (z * ndtr(z) + scipy.stats.norm.pdf(z))) @ weights, prices, atol=1e-3)


@pytest.mark.thorough
def test_given_bounds_hold_and_are_reported():
    def bounded(resolution, reach):
        return rmx.solve(rmx.Quantile(P, SKEWED), family=rmx.GridFamily(resolution, reach), throw=False)

    loose, coarse, short = bounded(1e-3, 2000.0), bounded(1.0, 2000.0), bounded(1e-3, 260.0)
    assert loose.success and not loose.at_resolution and not loose.at_reach
    assert coarse.success and coarse.at_resolution and coarse.root.covariances.min() >= 1 - 1e-12
    is_used = short.root.weights > 0
    assert short.success and short.at_reach and abs(short.root.means - short.centre)[is_used].max() <= 260
    message = str(rmx.SolveError(bounded(30.0, 2000.0)))
    assert "`resolution` that you gave" in message and "conflict" not in message


@pytest.mark.thorough
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["built in", "lbfgs"])
def test_nonlinear_specifications_and_a_callers_optimiser(optimizer):
    """Without a mean, the variance is not linear in the density."""
    solution = rmx.solve([rmx.Quantile(0.5, 1.0), rmx.Variance(4.0)], 48, family=GRID, optimizer=optimizer)
    x = np.linspace(-4, 6, 11)
    np.testing.assert_allclose(pdf(solution.mixture, x), scipy.stats.norm.pdf(x, 1, 2), atol=2e-3)


def size_of(specs, **options):
    solution = jax.eval_shape(lambda: rmx.solve(specs, **options))
    roots = solution.root.weights.shape[0]
    return roots, solution.mixture.weights.shape[0] == roots * (roots + 1) // 2


@pytest.mark.thorough
def test_the_default_family_follows_from_shapes():
    seven = rmx.Quantile(P, SKEWED)
    assert (
        size_of(rmx.Quantile(P[:5], SKEWED[:5]))
        == size_of(rmx.Histogram(range(5), [1, 2, 3, 4]))
        == (5, True)
    )
    assert size_of(rmx.Histogram(range(6), [1, 2, 3, 4, 5])) == size_of(seven) == (96, False)
    assert size_of(seven, starts=3) == size_of(seven, objective="curvature") == (5, True)
    assert size_of(seven, components=6) == (6, True)
    assert size_of([rmx.Along(axis, rmx.Quantile(np.arange(1, 13) / 13, range(12))) for axis in (0, 1)]) == (
        8,
        True,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rmx.GridFamily(resolution=[1, 2]), "one number"),
        (lambda: rmx.GridFamily(2.0, 1.0), "below `reach`"),
        (lambda: rmx.solve(rmx.Mean([0, 0, 0]), family=GRID), "dimension"),
        (lambda: rmx.solve(rmx.Variance(1.0), 8, family=GRID), "at least 16"),
        (lambda: rmx.Quantile(P, SKEWED, rounding=-1), "`rounding`"),
        (lambda: rmx.Quantile(P, SKEWED, rounding=[1, 2]), "`rounding`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("max_steps", [None, 2])
@pytest.mark.parametrize("q", [SKEWED, np.array([1.5, 3.3, 9.5, 9.501, 42, 122.1, 258.5])])
def test_achieved_quantiles_are_those_of_the_mixture(q, max_steps):
    """Both where Newton's step from the stated value is enough, and where a search is needed."""
    solution = rmx.solve(rmx.Quantile(P, q), max_steps=max_steps, throw=False)
    assert solution.success == (max_steps is None)

    def excess(x, p):
        return cdf(solution.mixture, [x])[0] - p

    found = [scipy.optimize.brentq(excess, -1e4, 1e4, (p,), 1e-13) for p in P]
    np.testing.assert_allclose(solution.achieved[0], found, 1e-9)
