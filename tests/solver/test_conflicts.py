"""What a failed solve says of its cause, and what a start may change."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import rootmix_jax as rmx
from rootmix_jax.specs.base import Constraint, Spec

LEVELS, G = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975], np.array([62, 76, 88, 100, 114, 131, 160.0])


def failure(specs, *arguments, **options):
    with pytest.raises(rmx.SolveError) as caught:
        rmx.solve(specs, *arguments, **options)
    return str(caught.value).splitlines()[0], caught.value.solution


def calls(strikes, bids, asks):
    return [
        rmx.Mean(100.0),
        rmx.Expectation(lambda x: jnp.maximum(x - np.array(strikes, float), 0), rmx.Between(bids, asks)),
    ]


@pytest.mark.thorough
def test_a_spread_worth_more_than_its_strikes_differ_names_its_two_quotes(precision):
    line, _ = failure(
        calls([20, 30, 96, 100, 104, 108], [80.1, 69, 4.5, 1.9, 0.5, 0.05], [81, 70.05, 4.7, 2.1, 0.7, 0.15])
    )
    named = re.findall(r"Mean|Expectation\[\d\]", line)
    # The first bid exceeds the second ask by more than 10. A put of negative price would conflict too.
    assert "they conflict" in line and named == ["Expectation[0]", "Expectation[1]"]
    assert "components" not in line and "No density" not in line


@pytest.mark.thorough
def test_a_call_below_its_intrinsic_value_is_in_a_least_set():
    line, solution = failure(
        calls([50, 60, 70, 90, 100, 110], [49.5, 29, 29.7, 11.5, 5, 1.6], [50.6, 30, 30.6, 11.9, 5.3, 1.8])
    )
    assert "Expectation[1]" in line and line.count("specs[") <= 3 and solution.steps < 100


@pytest.mark.thorough
def test_the_cores_certificate_ends_the_solve():
    line, solution = failure([rmx.Quantile(LEVELS, G), rmx.Mean(100.0), rmx.Variance(100.0)])
    assert line.startswith("INFEASIBLE. No density meets these") and "Variance" in line and "Mean" in line
    assert line.count("Quantile[") <= 2 and solution.steps < 30


@pytest.mark.thorough
@pytest.mark.long_running
def test_a_variance_below_the_least_that_quantiles_allow():
    line, solution = failure([rmx.Quantile(LEVELS, G), rmx.Variance(100.0)])
    assert "No density meets these" in line and "Variance" in line and "components" not in line
    # About each mean, the least variance has every bin's mass at its nearest point.
    p, x = np.array(LEVELS), G
    kept = [int(i) for i in re.findall(r"Quantile\[(\d)\]", line)]
    masses, m = np.diff([0, *p[kept], 1]), np.linspace(60, 160, 1001)[:, None]
    assert ((np.clip(m, [-np.inf, *x[kept]], [*x[kept], np.inf]) - m) ** 2 @ masses).min() > 100
    assert solution.steps == solution.history.steps[np.isfinite(solution.history.steps)].max()


@pytest.mark.thorough
def test_a_stated_mode_that_the_bins_rise_away_from():
    line, _ = failure([rmx.Quantile([0.1, 0.5, 0.9], [2, 7, 15]), rmx.Unimodal(0.0)], transform=rmx.Log())
    assert "Unimodal and the others conflict" in line and "cubature" not in line


class Height(Spec):
    """A caller's own linear specification of the density at zero, which no point mass has."""

    target: np.ndarray

    def event_shapes(self):
        return {(): ()}

    def achieved(self, candidate, frame):
        return candidate.pdf(frame.standardise(0.0)) / frame.scale

    def constraint(self, frame):
        measure = Partial(lambda z, candidate: candidate.pdf(z), frame.standardise(0.0))
        return Constraint(measure, self.target * frame.scale, self.target * frame.scale, linear=True)


@pytest.mark.thorough(but=["narrow2"])
@pytest.mark.parametrize(
    "narrow",
    [
        *(
            rmx.Expectation(lambda x, w=width: jnp.exp(-(((x - 40) / w) ** 2) / 2), 0.02)
            for width in (0.02, 1e-3)
        ),
        Height(np.array(0.2)),
    ],
)
def test_what_more_components_would_meet_is_no_conflict(narrow):
    line, _ = failure([rmx.Mean(0.0), rmx.Variance(100.0), narrow], 1)
    assert "conflict" not in line and "too few" in line


@pytest.mark.thorough
def test_a_start_brings_its_support():
    first = rmx.solve([rmx.Mean(0.2)], 80, family=rmx.TriangularFamily((0, 1), "free"))
    specs = [rmx.Mean(0.21)]
    np.testing.assert_array_equal(rmx.solve(specs, init=first).mixture.cdf([0.0, 1.0]), [0, 1])
    with pytest.raises(ValueError, match="pass its `family`"):
        rmx.solve(specs, init=first.root)


@pytest.mark.thorough
def test_a_start_keeps_its_family_at_any_size_unless_that_is_too_small():
    def sizes(specs, **options):
        solution = jax.eval_shape(lambda: rmx.solve(specs, **options))
        return len(solution.root.weights), len(solution.mixture.weights)

    def after(first, specs, **options):
        return sizes(
            specs,
            init=jax.tree.map(
                lambda x: np.ones(x.shape, x.dtype), jax.eval_shape(lambda: rmx.solve(first, **options))
            ),
        )

    few, seven = [rmx.Mean(0.0), rmx.Variance(1.0)], rmx.Quantile(LEVELS, G)
    many = rmx.Quantile(np.arange(1, 24) / 24, np.arange(23.0))
    assert after(few, few, components=24, family=rmx.GridFamily()) == sizes(few, family=rmx.GridFamily())
    assert after(few, many) == sizes(many)
    assert after(seven, seven, components=5) == (5, 15)
    assert after(few, few, components=64, family=rmx.GaussianFamily()) == (64, 2080)


@pytest.mark.thorough
def test_a_failed_row_is_nan_where_nothing_can_raise():
    def specs(variance):
        return [rmx.Quantile(LEVELS, G), rmx.Mean(103.0), rmx.Variance(variance)]

    solutions = rmx.sweep(specs, [600.0, 100.0])
    assert solutions.status.tolist() == [rmx.Status.SUCCESS, rmx.Status.INFEASIBLE]
    for values in (solutions.mixture.cdf(100.0), solutions.root.pdf(100.0), solutions.fisher_information):
        assert np.isnan(values).tolist() == [False, True]
    line, attempt = failure(specs(100.0))
    assert str(rmx.SolveError(solutions[1])).splitlines()[0] == line and np.isfinite(attempt.mixture.mean())
