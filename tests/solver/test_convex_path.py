"""Linear specifications on a local basis. Most tests share the shape of seven quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import stats

import rootmix_jax as rmx
from benchmarks.scalar_problems import LAYOUTS, Problem, scalar_problem
from rootmix_jax.solver import solve as solve_module
from rootmix_jax.specs.base import Constraint, Spec
from rootmix_jax.specs.functions.jaxprs import equations

P = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
SKEWED = np.array([1.5, 3.3, 9.5, 20, 42, 122.1, 258.5])
HATS, GRID = rmx.TriangularFamily(), rmx.GridFamily()
BOTH = pytest.mark.parametrize("family", [HATS, GRID], ids=["hats", "grid"])
inf = np.inf


def miss_of_quantiles(mixture, q):
    return Problem([], np.stack([q - inf, q]), np.stack([P, P]), np.zeros(0), "").miss(mixture)


@pytest.mark.thorough
@given(st.lists(st.floats(-6, 0), min_size=6, max_size=6), st.floats(-100, 100), st.floats(-6, 6))
def test_hats_resolve_nearly_tied_quantiles_in_any_units(log_gaps, shift, log_scale):
    q = (shift + np.cumsum([0, *10 ** np.array(log_gaps)])) * 10**log_scale
    solution = rmx.solve(rmx.Quantile(P, q), family=HATS)
    assert miss_of_quantiles(solution.mixture, q) < 1e-6
    assert 1 <= solution.fisher_information / rmx.lower_bound(rmx.Quantile(P, q)).value < 1.05


@pytest.mark.thorough
@given(st.integers(0, 5), st.floats(-7, -4))
def test_the_grid_meets_two_nearly_tied_quantiles(index, log_gap):
    q = SKEWED.copy()
    q[index + 1] = q[index] + np.ptp(q) * 10**log_gap
    assert miss_of_quantiles(rmx.solve(rmx.Quantile(P, q)).mixture, q) < 1e-6


@pytest.mark.thorough
def test_hats_are_near_the_least_information(precision):
    solution = rmx.solve(rmx.Quantile(P, SKEWED), family=HATS)
    assert solution.fisher_information == pytest.approx(0.025968, rel=0.005)
    assert solution.notes == () and not solution.at_reach


@pytest.mark.thorough
@pytest.mark.parametrize("draw", range(8))
def test_hats_meet_generated_tables(draw, precision):
    problem = scalar_problem(LAYOUTS.index(("bins", 16, 1)), draw, seed=7)
    assert problem.miss(rmx.solve(problem.specs, family=HATS).mixture) < 2e-4


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("law", "transform"),
    [(stats.lognorm(0.7), rmx.Log()), (stats.beta(2, 5), rmx.Logit())],
    ids=["Log", "Logit"],
)
def test_hats_take_every_linear_kind_at_once_under_a_transform(law, transform):
    q, edges = law.ppf([0.1, 0.45, 0.8]), law.ppf([0, 0.3, 0.6, 1])
    specs = [
        rmx.Quantile([0.1, 0.8], q[::2]),
        rmx.Histogram(edges, [0.3, 0.3, 0.4]),
        rmx.Probability(q[1], inf, rmx.AtMost(0.56)),
        rmx.Value(q[1], law.pdf(q[1])),
        rmx.Mean(law.mean()),
        rmx.Variance(law.var()),
        rmx.Expectation(jnp.sqrt, law.expect(np.sqrt)),
    ]
    base = rmx.solve(specs, family=HATS, transform=transform).mixture.base
    y = np.interp(np.linspace(0, 1, 200_001), np.linspace(0, 1, len(base.knots)), base.knots)
    f, x = np.interp(y, base.knots, base.heights) ** 2, np.asarray(transform.inverse(y))
    found = [np.trapezoid(f * g, y) for g in (x <= q[0], x <= edges[2], x, (x - law.mean()) ** 2, np.sqrt(x))]
    np.testing.assert_allclose(found, [0.1, 0.6, law.mean(), law.var(), law.expect(np.sqrt)], rtol=1e-3)


@pytest.mark.thorough
@BOTH
@pytest.mark.long_running
def test_the_augmented_lagrangian_finds_the_cores_answer(family):
    specs = [
        rmx.Quantile([0.2, 0.7], rmx.Between([-1.2, 0.2], [-1.0, 0.4])),
        rmx.Mean(0.0),
        rmx.Variance(1.5),
    ]
    core, general = (rmx.solve(specs, 48, family=family, optimizer=o) for o in (None, optax.lbfgs()))
    x = np.linspace(-4, 4, 17)
    assert core.steps < 30 < general.steps
    assert core.fisher_information == pytest.approx(float(general.fisher_information), rel=1e-3)
    np.testing.assert_allclose(core.mixture.cdf(x), general.mixture.cdf(x), atol=2e-3)
    np.testing.assert_allclose(np.hstack(core.multipliers), np.hstack(general.multipliers), atol=0.02)


@pytest.mark.thorough
def test_gradients_on_hats_agree_with_differences_and_with_the_multipliers():
    def outputs(q):
        solution = rmx.solve(rmx.Quantile(P, q), family=HATS)
        both = jnp.append(jnp.log(solution.fisher_information), solution.mixture.cdf(np.array([6.0, 80.0])))
        return both, (both, solution.multipliers[0] / solution.fisher_information)

    slopes_at = jax.jit(jax.jacrev(outputs, has_aux=True))
    slopes, (_, multipliers) = slopes_at(SKEWED)
    steps = 1e-5 * np.diag(SKEWED)
    differences = [(slopes_at(SKEWED + d)[1][0] - slopes_at(SKEWED - d)[1][0]) / (2 * d.max()) for d in steps]
    np.testing.assert_allclose(slopes * SKEWED, np.transpose(differences) * SKEWED, atol=2e-3)
    np.testing.assert_allclose(-multipliers * SKEWED, slopes[0] * SKEWED, atol=0.02)


@pytest.mark.thorough
@BOTH
def test_nothing_calls_lapack(family):
    def mean(q):
        specs = [rmx.Quantile(P, q), rmx.Mean(35.0), rmx.Unimodal()]
        return rmx.solve(specs, family=family).mixture.variance()

    assert "lapack" not in jax.jit(jax.grad(mean)).lower(SKEWED).as_text()


@pytest.mark.thorough
def test_local_rows_take_memory_linear_in_their_number():
    def bytes_for(bins):
        def information(counts):
            specs = [rmx.Histogram(np.linspace(-4, 4, bins + 1), counts), rmx.Mean(0.0)]
            return rmx.solve(specs, family=HATS).fisher_information

        loop = max(
            (e for e in equations(jax.make_jaxpr(information)(np.ones(bins))) if e.primitive.name == "while"),
            key=lambda e: len(e.outvars),
        )
        return sum(v.aval.size for e in equations(loop.params["body_jaxpr"]) for v in e.outvars)

    assert bytes_for(800) < 4.1 * bytes_for(200)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "make"),
    [
        (None, lambda n: rmx.Quantile(P[:n], SKEWED[:n])),
        (HATS, lambda n: rmx.Histogram([*range(n), inf], 10 + np.arange(n))),
    ],
    ids=["quantiles", "bins"],
)
def test_nearby_sizes_share_a_program(family, make, monkeypatch):
    rmx.solve(make(7), family=family)
    with monkeypatch.context() as patch:
        patch.setattr(solve_module, "solve_one", None)  # A new trace would call it.
        solution = rmx.solve(make(6), family=family)
    unpadded = jax.jit(lambda: rmx.solve(make(6), family=family))()
    assert jax.tree.structure(solution) == jax.tree.structure(unpadded)
    for field in ("fisher_information", "achieved", "multipliers", "specs"):
        for found, expected in zip(
            *(jax.tree.leaves(getattr(s, field)) for s in (solution, unpadded)), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7, strict=True)


def gamma_table():
    """Masses in bins, with the moments of the density that is flat in each."""
    edges = np.linspace(0, 12, 41)
    masses, middles = np.diff(stats.gamma(3).cdf(edges)) / stats.gamma(3).cdf(12), edges[1:] - 0.15
    mean = masses @ middles
    variance = masses @ (middles - mean) ** 2 + 0.3**2 / 12
    return [rmx.Histogram(edges, masses), rmx.Mean(mean), rmx.Variance(variance)]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "specs",
    [
        gamma_table(),
        [rmx.Quantile(np.r_[0, P[1:-1], 1], [0, 2, 5, 8, 12, 17, 20]), rmx.Mean(8.7), rmx.Variance(26.0)],
    ],
    ids=["closed bins", "p = 0 and 1"],
)
def test_a_tolerated_leak_carries_no_moment_at_any_reach(specs):
    near, far = (rmx.solve(specs, family=rmx.GridFamily(reach=reach)) for reach in (30.0, 3000.0))
    assert far.fisher_information == pytest.approx(float(near.fisher_information), rel=0.03)
    assert 1 <= near.fisher_information / rmx.lower_bound(specs).value < 1.03
    is_outside = abs(far.mixture.means - 10) > 15
    assert far.mixture.weights[is_outside] @ far.mixture.means[is_outside] ** 2 < 1e-6


@pytest.mark.thorough
@pytest.mark.long_running
def test_nor_does_it_among_free_gaussians():
    specs = [rmx.Histogram([0, 1, 2], [300, 300]), rmx.Mean(1.0), rmx.Variance(0.4)]
    mixture = rmx.solve(specs, 5, family=rmx.GaussianFamily(reach=200.0)).mixture
    assert mixture.probability_outside(-4.0, 6.0) < 1e-8


FIVE = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def deepest_dip(mixture, q):
    x = np.interp(np.linspace(0, 6, 6001), range(7), [q[0] - np.ptp(q), *q, q[-1] + np.ptp(q)])
    heights = np.asarray(mixture.log_prob(x))
    heights = heights[np.isfinite(heights)]
    return (
        np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]) - heights
    ).max()


@pytest.mark.thorough
@BOTH
@pytest.mark.parametrize(
    ("gaps", "is_shelf"),
    [
        ([10, 10, 10, 10], False),
        ([40, 20, 15, 10], False),
        ([4, 5, 5, 4], True),
        ([4, 5, 4, 4], True),
        ([20, 8, 8, 5], True),
        ([8, 10, 4, 20], True),
    ],
)
def test_one_peak_is_found_wherever_the_bins_allow(gaps, is_shelf, family, precision):
    """Bins of one height need a flat shelf, which hats can make and Gaussians only nearly."""
    q = np.cumsum([10.0, *gaps])
    mixture = rmx.solve([rmx.Quantile(FIVE, q), rmx.Unimodal()], family=family).mixture
    np.testing.assert_allclose(mixture.cdf(q), FIVE, rtol=1e-4)
    assert deepest_dip(mixture, q) < (
        1e-2 if is_shelf and family is GRID else 1e-6 if precision == "float64" else 1e-4
    )


def test_several_empty_stretches_among_exact_masses_get_a_note():
    counts = np.array([3, 0, 4, 0, 0, 3])
    assert "2 empty stretches" in next(rmx.Histogram(range(7), counts / 10).notes())
    assert not [*rmx.Histogram(range(7), counts).notes(), *rmx.Histogram(range(5), [0, 0.5, 0, 0.5]).notes()]


@pytest.mark.thorough
def test_a_fitted_reference_gives_the_answer_of_from_quantiles():
    solved = rmx.solve(rmx.Quantile(P, SKEWED), transform=rmx.Log(), reference="skewed")
    direct = rmx.from_quantiles(P, SKEWED, lower=0, unimodal=False, reference="skewed")
    x = np.geomspace(0.5, 900, 40)
    np.testing.assert_allclose(solved.mixture.cdf(x), direct.mixture.cdf(x), atol=1e-7)
    np.testing.assert_allclose(solved.multipliers[0], direct.multipliers[0], rtol=1e-4)


@pytest.mark.thorough
@BOTH
def test_multipliers_are_the_slopes_of_the_optimum(family):
    """Of moments that are stated about one another, of a partition, and of a mass near one."""

    def solved(t):
        specs = [
            rmx.Moment([1, 2], t[:2]),
            rmx.Moment(3, t[2]),
            rmx.ExcessKurtosis(t[3]),
            rmx.Probability(8.0, inf, t[4]),
            rmx.Value(10.5, t[5]),
            rmx.MeanBetween(11.0, inf, t[6]),
        ]
        return rmx.solve(specs, 200, family=family)

    targets = np.array([10.0, 101.0, 1030.2, -0.3, 0.99, 0.33, 11.55])
    slopes = []
    for step in 1e-6 * np.eye(7):
        above, below = (solved(targets + side * step).fisher_information for side in (1, -1))
        slopes.append((above - below) / 2e-6)
    np.testing.assert_allclose(-np.hstack(solved(targets).multipliers), slopes, rtol=0.03, atol=0.05)


@pytest.mark.thorough
@BOTH
def test_raw_moments_far_from_the_origin_keep_their_shape(family):
    raw = [stats.norm(300, 1).moment(k) for k in (1, 2, 3, 4)] - np.array([0, 0, 0, 0.6])
    mixture = rmx.solve(rmx.Moment([1, 2, 3, 4], raw), family=family).mixture
    np.testing.assert_allclose(mixture.moment([2, 3, 4], central=True), [1, 0, 2.4], atol=1e-4)


@pytest.mark.thorough
@BOTH
def test_masses_that_sum_to_one_across_specifications(family):
    specs = [rmx.Probability([0, 1], [1, 2], [0.2, 0.0]), rmx.Probability(2, 4, 0.8)]
    mixture = rmx.solve(specs, family=family).mixture
    np.testing.assert_allclose(mixture.probability([0, 2], [1, 4]), [0.2, 0.8], rtol=2e-6)
    assert mixture.probability(1, 2) + mixture.probability_outside(0, 4) < 1e-6


class Excess(Spec):
    """A caller's own linear specification: P(x > 1) − P(x < −1)."""

    target: np.ndarray
    is_local = True

    def event_shapes(self):
        return {(): ()}

    def constraint(self, frame):
        measure = Partial(
            lambda z, trial: trial.mixture.sf(z[1]) - trial.mixture.cdf(z[0]),
            frame.standardise(np.array([-1.0, 1.0])),
        )
        return Constraint(measure, self.target, self.target, linear=True)

    def achieved(self, candidate, frame):
        return self.constraint(frame).measure(candidate)


@pytest.mark.thorough
def test_a_callers_own_linear_specification_is_met_and_can_be_shown_to_conflict():
    def specs(excess):
        return [rmx.Mean(0.0), rmx.Variance(1.0), Excess(np.array(excess))]

    mixture = rmx.solve(specs(0.03), 48, family=HATS).mixture
    assert mixture.sf(1.0) - mixture.cdf(-1.0) == pytest.approx(0.03, abs=1e-6)
    with pytest.raises(rmx.SolveError, match=r"they conflict: .*Excess"):
        rmx.solve(specs(0.7), 48, family=HATS)


@pytest.mark.thorough
def test_float32_holds_a_needle_that_is_some_hundred_steps_wide(float32):
    """Rounding the returned means moves its masses by more than `tol`, unless the rows allow for that."""
    q = np.float32([150, 170, 190, 200.5, 200.505, 230, 260]).astype(float)
    assert miss_of_quantiles(rmx.solve(rmx.Quantile(P, q)).mixture, q) < 5e-5
