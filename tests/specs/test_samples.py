import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rootmix_jax as rmx
from rootmix_jax.specs.base import Candidate, Frame

N = 200
Z = np.random.default_rng(1).normal(size=N)
PAIRS = np.random.default_rng(2).normal(size=(N, 2)) @ [[1.0, 0.6], [0.0, 0.8]]
GRID = np.linspace(-4, 4, 401)


def solved(x, *args, **kwargs):
    return rmx.solve([rmx.Samples(x, *args, **kwargs)])


def peaks(density):
    """Local maxima that reach a twentieth of the highest."""
    f = np.asarray(density.pdf(GRID))
    return ((f[1:-1] > f[2:]) & (f[1:-1] > f[:-2]) & (f[1:-1] > f.max() / 20)).sum()


@pytest.mark.thorough
def test_achieved_is_the_weighted_log_likelihood_in_the_callers_units():
    x, weights = 40 + 7 * Z, np.linspace(0, 3, N)
    solution = solved(x, weights)
    w, m, c = (np.asarray(field) for field in jax.tree.leaves(solution.mixture))
    assert solution.achieved[0] == pytest.approx(weights @ np.log(stats.norm.pdf(x[:, None], m, c**0.5) @ w))
    assert "Samples" in repr(solution)


@pytest.mark.thorough
def test_the_objective_is_stationary_under_shifts_and_stretches():
    x, smoothing = 40 + 7 * Z, 300.0
    root = solved(x, smoothing=smoothing).root

    def objective(shift, scale):
        moved = root.affine(shift + 40 * (1 - scale), scale)
        return smoothing * moved.fisher_information() - moved.log_prob(x).sum()

    for shift, scale in [(0.02, 1.0), (-0.02, 1.0), (0.0, 1.003), (0.0, 0.997)]:
        assert objective(shift, scale) > objective(0.0, 1.0)


@pytest.mark.parametrize(("shift", "scale"), [(5e6, 2.0), (0.0, 1e-6), (0.0, 1e6)])
def test_units_do_not_matter(shift, scale):
    moved = solved(shift + scale * Z).mixture.pdf(shift + scale * GRID) * scale
    np.testing.assert_allclose(moved, solved(Z).mixture.pdf(GRID), atol=1e-3)


@pytest.mark.thorough
def test_axes_may_differ_in_scale_by_a_million():
    scale = np.array([1e-3, 1e3])
    unit, scaled = (rmx.solve([rmx.Samples(x)], 1) for x in (PAIRS, PAIRS * scale))
    np.testing.assert_allclose(scaled.root.log_prob(PAIRS * scale), unit.root.log_prob(PAIRS), atol=1e-3)


@pytest.mark.thorough
def test_one_gaussian_has_the_covariance_that_each_axis_smoothing_predicts():
    smoothing = np.array([5.0, 40.0])
    mixture = rmx.solve([rmx.Samples(PAIRS, smoothing=smoothing)], 1).mixture
    np.testing.assert_allclose(mixture.mean(), PAIRS.mean(0), atol=1e-4)
    expected = np.cov(PAIRS.T, bias=True) + np.diag(2 * smoothing / N)
    np.testing.assert_allclose(mixture.covariance(), expected, atol=1e-4)


def test_every_container_gives_the_same_answer_and_is_left_untouched():
    whole = np.round(10 * Z).astype(int)
    frozen = whole.astype(float)
    frozen.flags.writeable = False
    expected = solved(jnp.asarray(frozen)).achieved[0]
    for x in (whole, whole.tolist(), tuple(whole), pd.Series(whole), frozen):
        assert solved(x).achieved[0] == expected
    np.testing.assert_array_equal(whole, np.round(10 * Z))
    np.testing.assert_array_equal(rmx.Samples(pd.DataFrame(PAIRS)).x, PAIRS)


def test_rows_are_always_samples():
    assert rmx.Samples(PAIRS[:2].repeat(2, 1)).event_shapes() == {(4,): ()}
    assert rmx.Samples(Z[:3, None]).event_shapes() == {(1,): ()}


@pytest.mark.parametrize(
    ("x", "most"), [(np.round(Z), 1), (np.round(2 * Z) / 2, 2), (1.0 * (Z > 0), 1), (Z[:20].repeat(10), 2)]
)
def test_ties_make_no_spikes(x, most):
    solution = solved(x)
    assert peaks(solution.mixture) <= most
    assert solution.mixture.pdf(GRID).max() < 0.8


@pytest.mark.thorough
@pytest.mark.long_running
def test_an_outlier_leaves_the_bulk_alone():
    solution = solved(np.append(Z[1:], 1e4))
    # The outlier takes one of the five components.
    bulk = rmx.solve(rmx.Samples(Z), 4).mixture
    np.testing.assert_allclose(solution.mixture.pdf(GRID), bulk.pdf(GRID), atol=0.03)
    assert np.isfinite(solution.mixture.log_prob(np.array([-1e6, 5e3, 1e4, 1e6]))).all()


def test_distant_clusters_keep_their_widths():
    mixture = solved(Z + 1000 * (np.arange(N) % 2)).mixture
    assert mixture.probability(-1.0, 1.0) == pytest.approx(0.68 / 2, abs=0.06)


def test_rows_without_weight_do_not_count():
    weights = np.arange(N) > 0
    first, second = (solved(np.append(far, Z[1:]), weights).achieved[0] for far in (0.0, 1e200))
    assert first == pytest.approx(float(second), abs=1e-9)


@pytest.mark.parametrize(
    ("x", "weights", "where"),
    [
        ([3.0] * 5, None, "all equal"),
        ([0.1 + 0.2, 0.3, 0.3], None, "all equal"),
        (np.float32([1, 1 + 1e-7, 1]), None, "all equal"),
        ([3.0], None, "one sample"),
        ([1.0, 2.0, 3.0], [0, 5, 0], "one sample"),
        ([0.0, 2.0, 3.0], [1, 1e-200, 0], "one sample"),
        (np.c_[Z, np.ones(N)], None, r"axes \[1\]"),
        (np.c_[Z, 2 * Z + 1], None, r"direction \(1, -0.5\)"),
        (np.float32(np.c_[Z, 2 * Z + 100]), None, r"direction \(1, -0.5\)"),
        (np.c_[PAIRS, Z, PAIRS @ [1, 2]], None, r"direction \(0.5, 1, 0, -0.5\)"),
        (PAIRS[:2], None, "linearly dependent"),
    ],
)
def test_data_without_spread_is_refused(x, weights, where):
    for attempt in (solved, rmx.fit):
        with pytest.raises(ValueError, match=f"no spread.*{where}.*`resolution`"):
            attempt(x, weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan, np.inf, 2],), "`x` must be finite; 2 of 4 entries fail, the first at index 1"),
        (([1, 2, 3], [1, 1, -1]), "`weights`.*1 of 3 entries fail, the first at index 2"),
        (([1, 2], [1, np.nan]), "`weights` must be finite"),
        (([1, 2], [0, 0]), "all be zero"),
        (([1, 2], [1, 1, 1]), "`weights` must have shape"),
        (([],), "empty"),
        ((1.0,), "shape"),
        ((np.ones((2, 2, 2)),), "shape"),
        ((np.ones((2, 300)),), "limit of 256"),
        (([1, 2], None, 0.0), "`smoothing` must be positive"),
        (([1, 2], None, np.inf), "`smoothing` must be finite"),
        (([1, 2], None, [1, 2]), "one an axis"),
        ((rmx.Between([[0, 1]], [[0, 2]]),), "a point or a box"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    for attempt in (rmx.Samples, lambda x, w=None, s=None: rmx.fit(x, w, smoothing=s)):
        with pytest.raises(ValueError, match=message):
            attempt(*arguments)


def test_intervals_count_with_their_mass_and_points_with_their_density():
    lower, upper = np.array([-np.inf, 2.0, 3.5, 6.0, 4.0]), np.array([0.0, 3.0, 3.5, np.inf, 4.0 + 1e-6])
    weights, truth = np.arange(1.0, 6.0), stats.norm(3, 2)
    expected = np.where(lower == upper, truth.pdf(lower), truth.cdf(upper) - truth.cdf(lower))
    spec, frame = rmx.Samples(rmx.Between(lower, upper), weights), Frame(3.0, 2.0)

    def achieved(mean):
        return spec.achieved(Candidate(rmx.GaussianMixture(np.ones(1), mean[None], np.ones(1))), frame)

    both = jax.jit(jax.value_and_grad(achieved))
    value, slope = both(jnp.array(0.0))
    assert value == pytest.approx(weights @ np.log(expected))
    assert slope == pytest.approx(
        float(both(jnp.array(1e-3))[0] - both(jnp.array(-1e-3))[0]) / 2e-3, rel=1e-4
    )
    # So far away that every mass underflows, there is still a way back.
    assert both(jnp.array(200.0))[1] < -1000


def test_boxes_count_with_their_mass():
    lower = np.floor(PAIRS[:6])
    candidate = Candidate(rmx.GaussianMixture([1], [[0, 0]], [[1, 4]]))
    masses = stats.norm.cdf(lower + 1, 0, [1, 2]) - stats.norm.cdf(lower, 0, [1, 2])
    spec, frame = rmx.Samples(rmx.Between(lower, lower + 1)), Frame(np.zeros(2), np.ones(2))
    assert jax.jit(lambda: spec.achieved(candidate, frame))() == pytest.approx(np.log(masses).sum())


@pytest.mark.thorough
def test_traced_lanes_report_bad_data_and_good_ones_have_gradients():
    def variance(x):
        solution = rmx.solve([rmx.Samples(x, smoothing=2.0)], 1)
        return solution.mixture.variance(), solution.status

    x = Z[:12]
    lanes = np.stack([x, np.ones(12), np.append(x[1:], np.nan)])
    (values, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(variance, has_aux=True)))(lanes)
    assert statuses.tolist() == [rmx.Status.SUCCESS, rmx.Status.BAD_INPUT, rmx.Status.BAD_INPUT]
    assert values[0] == pytest.approx(x.var() + 2 * 2.0 / 12, rel=1e-4)
    np.testing.assert_allclose(slopes[0], 2 * (x - x.mean()) / 12, atol=1e-4)


def test_a_million_samples_need_no_array_of_samples_by_components():
    count, components = 10**6, 64
    loss = rmx.Samples(np.resize(Z, count)).loss(Frame(np.zeros(()), np.ones(())))
    root = rmx.GaussianRootMixture(np.ones(components), np.linspace(-2, 2, components), np.ones(components))
    gradient = jax.jit(jax.grad(lambda root, loss: loss.measure(Candidate(None, root))))
    assert gradient.lower(root, loss).compile().memory_analysis().temp_size_in_bytes < 8 * count * 10


@given(st.integers(0, 1000), st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from([0.25, 1e-9]))
def test_defaults_follow_the_units_and_treat_counts_as_repeats(seed, shift, scale, step):
    rng = np.random.default_rng(seed)
    x, counts = np.round(rng.gamma(2, size=60) / step) * step, rng.integers(0, 4, 60)
    counted, repeated = rmx.Samples(x, counts), rmx.Samples(shift + scale * x.repeat(counts))
    assert repeated.smoothing == pytest.approx(scale**2 * counted.smoothing, rel=1e-5)
    assert repeated.hints(()).finest[0] == pytest.approx(scale * counted.hints(()).finest[0], rel=1e-5)


def test_rows_count_as_distinct_though_their_columns_have_ties():
    rng = np.random.default_rng(0)
    x = np.c_[rng.choice(rng.normal(size=20), 300), rng.choice(rng.normal(size=20), 300)]
    assert rmx.Samples(np.r_[x, x])._summary.effective_size == len(np.unique(x, axis=0))


def test_the_resolution_follows_the_width_across_a_thin_cloud():
    z = np.random.default_rng(0).normal(size=(60, 2))
    round_, thin = (rmx.Samples(np.c_[z[:, 0], z[:, 0] * tie + z[:, 1]])._summary for tie in (0, 100))
    assert thin.resolution[1] == pytest.approx(round_.resolution[1], rel=0.3)
