"""`specs=` of the `from_` calls, judged by quadrature of the density and by differences of the optimum."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rootmix_jax as rmx
from rootmix_jax.specs.bands import limits
from rootmix_jax.workflows.one_call.call import Call

inf = np.inf
THREE, DAYS = [0.1, 0.5, 0.9], np.array([4.0, 7.0, 15.0])
EDGES = np.unique(np.r_[np.linspace(-60, 120, 180_001), 2, 3, 5, 6, 9, 10, 12, 20, 25])
X, WIDTHS = EDGES[1:] / 2 + EDGES[:-1] / 2, np.diff(EDGES)


def told(*specs, **options):
    return rmx.from_quantiles(THREE, DAYS, specs=specs, **{"unimodal": False} | options)


def mass(f, lower, upper):
    return f @ ((lower < X) & (upper > X))


def central(f, order):
    return f @ (X - f @ X) ** order


MEAN, VARIANCE = rmx.Mean(8.4), rmx.Variance(24.0)
# Each has what else it needs, and its value from the masses f of short cells.
CASES = {
    "mean": (rmx.Mean(8.8), (), lambda f: f @ X),
    "mean in a band": (rmx.Mean(rmx.Between(8.8, 9.5)), (), lambda f: f @ X),
    "variance": (VARIANCE, (MEAN,), lambda f: central(f, 2)),
    "covariance": (rmx.Covariance(24.0), (MEAN,), lambda f: central(f, 2)),
    "skewness": (rmx.Skewness(1.2), (MEAN, VARIANCE), lambda f: central(f, 3) / 24**1.5),
    "raw moments": (rmx.Moment([1, 2], [8.4, 95.0]), (), lambda f: [f @ X, f @ X**2]),
    "central moment": (rmx.Moment(2, 24.0, central=True), (MEAN,), lambda f: central(f, 2)),
    "probability": (rmx.Probability(20, inf, 0.02), (), lambda f: mass(f, 20, inf)),
    "great probability": (rmx.Probability(2, 25, rmx.AtLeast(0.999)), (), lambda f: mass(f, 2, 25)),
    "union": (
        rmx.Probability([5, 10], [6, 12], 0.3, union=True),
        (),
        lambda f: mass(f, 5, 6) + mass(f, 10, 12),
    ),
    "support": (rmx.Support(2, 25, 1e-3), (), lambda f: 1 - mass(f, 2, 25)),
    "quantiles": (
        rmx.Quantile([0.25, 0.97], [5.0, 20.0]),
        (),
        lambda f: np.interp([0.25, 0.97], f.cumsum(), EDGES[1:]),
    ),
    "quantile in a band": (
        rmx.Quantile(0.99, rmx.AtMost(20.0)),
        (),
        lambda f: np.interp(0.99, f.cumsum(), EDGES[1:]),
    ),
    "histogram": (
        rmx.Histogram([5, 6, 9], [0.1, 0.4]),
        (),
        lambda f: [mass(f, 5, 6), mass(f, 6, 9)],
    ),
    "mean between": (rmx.MeanBetween(12, inf, 16.0), (), lambda f: (f * X) @ (X > 12) / mass(f, 12, inf)),
    "mean between, in a band": (
        rmx.MeanBetween(5, 10, rmx.AtLeast(7.5)),
        (),
        lambda f: mass(f * X, 5, 10) / mass(f, 5, 10),
    ),
    "value": (rmx.Value([6.0, 10.0], [0.2, 0.03]), (), lambda f: np.interp([6, 10], X, f / WIDTHS)),
}


@pytest.fixture
def no_general_solver(monkeypatch):
    monkeypatch.delattr("rootmix_jax.workflows.one_call.table.solve_in_general")


@pytest.mark.parametrize(("spec", "others", "measure"), CASES.values(), ids=CASES)
def test_linear_knowledge_is_met_on_the_direct_path(spec, others, measure, no_general_solver):
    solution = told(*others, spec)
    f = np.asarray(solution.mixture.pdf(X)) * WIDTHS
    value = np.array(measure(f))
    assert_allclose([mass(f, -inf, x) for x in DAYS], THREE, rtol=1e-4)
    assert_allclose(value, np.clip(value, *limits(spec.target)), rtol=3e-4)
    assert_allclose(solution.achieved[-1], value, rtol=3e-4)


def slope_of_optimum(solve, spec, step=1e-4):
    """As all of a specification's targets rise, with the reference and the mesh's points held."""

    def optimum(shift):
        moved = eqx.tree_at(lambda spec: spec.target, spec, jax.tree.map(lambda x: x + shift, spec.target))
        return float(solve(moved).relative_information)

    return (optimum(step) - optimum(-step)) / (2 * step)


@pytest.fixture
def fixed_reference(monkeypatch):
    """Multipliers hold the reference fixed, so every solve gets that of the first."""
    first = []

    def with_first(pose):
        def posed(call, row):
            found = pose(call, row)
            first.append(found.reference)
            return found._replace(reference=first[0])

        return posed

    for kind in Call.__subclasses__():
        monkeypatch.setattr(kind, "pose", with_first(kind.pose))


@pytest.mark.parametrize(("spec", "others"), [case[:2] for case in CASES.values()], ids=CASES)
def test_multipliers_are_the_slopes_of_the_optimum(spec, others, fixed_reference):
    multipliers = told(*others, spec).multipliers[-1]
    slope = slope_of_optimum(lambda moved: told(*others, moved), spec, 1e-5)
    assert_allclose(-multipliers.sum(), slope, rtol=0.03)


def test_multipliers_of_the_call_s_own_numbers(fixed_reference):
    solution = rmx.from_moments(1.0, 4.0, 0.5, 1.0, lower=-2.5)
    for index, step in enumerate(1e-4 * np.eye(4)):
        above, below = (rmx.from_moments(*([1, 4, 0.5, 1] + side * step), lower=-2.5) for side in (1, -1))
        slope = (above.relative_information - below.relative_information) / 2e-4
        assert_allclose(-solution.multipliers[index], slope, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"rounding": 0.2}, {"samples": 3000}], ids=str)
def test_multipliers_of_quantiles(options, fixed_reference):
    p, x = [0.1, 0.3, 0.5, 0.7, 0.9], np.array([1, 3, 3.6, 6, 9])
    multipliers = rmx.from_quantiles(p, x, unimodal=False, **options).multipliers[0]
    above, below = (
        rmx.from_quantiles(p, x + step * np.eye(5), unimodal=False, **options) for step in (1e-4, -1e-4)
    )
    slopes = (above.relative_information - below.relative_information) / 2e-4
    assert_allclose(-multipliers, slopes, atol=0.03 * abs(slopes).max())


def test_bins_that_cover_everything_and_masses_of_zero(no_general_solver):
    whole = rmx.Histogram([0, 4, 7, 15, 30], [0.1, 0.4, 0.4, 0.1])
    density = told(whole, rmx.Probability(9, 10, 0.0)).mixture
    assert density.probability_outside(0, 30) < 1e-6 and density.probability(9, 10) < 1e-6
    assert_allclose(density.quantile(THREE), DAYS, rtol=1e-5)


def test_a_stated_mode(no_general_solver):
    for unimodal in (False, "auto"):
        solution = told(rmx.Unimodal(6.5), unimodal=unimodal, lower=0)
        f = np.asarray(solution.mixture.pdf(X[X > 0]))
        assert (np.diff(f) * np.sign(6.5 - EDGES[EDGES > 0][:-1]) >= -1e-12).all()
        assert_allclose(solution.achieved[-1], 6.5, rtol=1e-3)


def test_a_peak_that_is_only_preferred_gives_way():
    valley = rmx.Probability(9, 12, 0.01)
    assert told(valley, unimodal="auto").mixture.pdf(10.5) < 0.01
    assert not rmx.from_quantiles(THREE, [DAYS], unimodal=True, specs=valley).success[0]


def test_a_far_sliver_that_carries_a_moment_has_a_note():
    (note,) = rmx.from_quantiles([0.25, 0.5, 0.75], [-1, 0, 1], unimodal=False, specs=rmx.Mean(0.3)).notes
    assert "far sliver" in note and "specs[0] Mean" in note and "reach" not in note


def test_conflicting_knowledge_raises_with_the_nearest_attempt():
    with pytest.raises(rmx.SolveError, match="conflict") as error:
        told(rmx.Probability(20, inf, 0.3))
    assert np.isfinite(error.value.solution.mixture.cdf(7.0))
    with pytest.raises(ValueError, match=r"specs\[0\]` Mean: the mean lies on or past a bound"):
        told(rmx.Mean(-1.0), lower=0)
    with pytest.raises(ValueError, match="one level with two values"):
        rmx.from_quantiles([0.1, 0.9, 0.9], DAYS)


@pytest.mark.thorough
def test_gradients_reach_further_knowledge_and_its_functions(no_general_solver):
    def risk(numbers):
        payoff = rmx.Expectation(lambda x: jnp.tanh(x / numbers[0]), numbers[1])
        return told(payoff, rmx.MeanBetween(numbers[2], inf, 16.0), lower=0).mixture.sf(18.0)

    numbers, steps = np.array([10.0, 0.62, 12.0]), 1e-5 * np.eye(3)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(risk)))(
        np.vstack([numbers, numbers + steps, numbers - steps])
    )
    assert_allclose(slopes[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-3)


@pytest.mark.thorough
def test_one_peak_is_preferred_without_a_reference_too():
    rows = [[12, 24, 36, 39, 44], [1, 2, 3, 30, 31]]
    solutions = rmx.from_quantiles([0.1, 0.25, 0.5, 0.75, 0.9], rows, reference=None)
    f = np.asarray(solutions.mixture.pdf(np.linspace(-10, 60, 2001)))
    rims = np.minimum(np.maximum.accumulate(f, 1), np.maximum.accumulate(f[:, ::-1], 1)[:, ::-1])
    assert solutions.success.all() and (f < 0.98 * rims).any(1).tolist() == [False, True]
    assert solutions.specs[1].label() == "Mode"
