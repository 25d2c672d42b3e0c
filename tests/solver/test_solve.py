"""How solves end, and the arguments of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.independent import Mixture

FINE = rmx.GaussianFamily(resolution=0.05)
UNIT = [rmx.Mean(0.0), rmx.Variance(1.0)]


def with_tail(threshold, mass, **options):
    return rmx.solve([*UNIT, rmx.Probability(threshold, np.inf, mass)], **options)


@pytest.mark.thorough
def test_contradictory_specifications_are_named():
    with pytest.raises(rmx.SolveError, match=r"INFEASIBLE.*Variance.*Probability") as caught:
        with_tail(3.0, 0.4)
    attempt = caught.value.solution
    assert not attempt.success and attempt.max_violation > 0.01 and attempt.steps < 20_000
    assert with_tail(3.0, 0.4, throw=False).status == rmx.Status.INFEASIBLE


@pytest.mark.thorough
def test_a_barely_impossible_problem_is_no_success():
    # Cantelli: at most 1 / (1 + 3²) lies beyond 3.
    assert not with_tail(3.0, 0.1001, throw=False).success


@pytest.mark.thorough(but=["1e-12"])
@pytest.mark.parametrize("mass", [1e-6, 1e-12])
def test_tail_masses_are_met_relatively(mass):
    mixture = Mixture.of(with_tail(4.0, mass).mixture)
    assert mixture.probability([4.0], [np.inf]) == pytest.approx(mass, rel=1e-5, abs=0)


def test_masses_of_zero_and_nearly_one():
    assert Mixture.of(with_tail(3.0, 0.0).mixture).probability([3.0], [np.inf]) <= 1e-6
    below = Mixture.of(with_tail(-4.0, 1 - 1e-7).mixture).probability([-np.inf], [-4.0])
    assert below == pytest.approx(1e-7, rel=1e-5, abs=0)


def test_running_out_of_steps_is_a_failure():
    solution = with_tail(1.5, 0.12, max_steps=8, throw=False)
    assert solution.status == rmx.Status.MAX_STEPS and solution.steps == 8


def test_results_are_deterministic_and_keys_vary_the_starts():
    first, again = with_tail(1.5, 0.12), with_tail(1.5, 0.12)
    keyed = with_tail(1.5, 0.12, key=jax.random.key(1))
    np.testing.assert_array_equal(first.root.means, again.root.means)
    assert not np.array_equal(first.root.means, keyed.root.means)
    assert keyed.fisher_information == pytest.approx(float(first.fisher_information), rel=2e-3)


@pytest.mark.thorough
def test_warm_starts_save_steps_and_may_add_components():
    small, cold = rmx.solve(reference.specs_of("skewed"), 3, family=FINE), with_tail(1.5, 0.121)
    warm = with_tail(1.5, 0.121, init=with_tail(1.5, 0.12))
    assert warm.steps < cold.steps / 2
    assert warm.fisher_information == pytest.approx(float(cold.fisher_information), rel=1e-3)
    assert rmx.solve(reference.specs_of("skewed"), 5, family=FINE, init=small.root).fisher_information < 1.551


@pytest.mark.thorough
@pytest.mark.parametrize(
    "specs",
    [[rmx.Mean(0.0)], [], [rmx.Mean(0.0), rmx.Variance(rmx.AtLeast(1.0))], [rmx.Quantile(0.5, 3.0)]],
    ids=["mean", "nothing", "least variance", "one quantile"],
)
def test_specifications_that_fix_no_scale(specs):
    with pytest.raises(ValueError, match="fix no scale"):
        rmx.solve(specs, 1, throw=False)


@pytest.mark.thorough
def test_reach_fixes_a_scale_and_is_reported():
    solution = rmx.solve(rmx.Mean(2.0), 1, family=rmx.GaussianFamily(reach=3.0))
    assert solution.at_reach and solution.fisher_information == pytest.approx(2 / 9)
    assert (solution.centre, solution.reach) == (2, pytest.approx(3))


@pytest.mark.thorough
def test_a_given_resolution_is_never_eased():
    specs = reference.specs_of("confined")
    assert rmx.solve(specs, 3, family=rmx.GaussianFamily(resolution=0.3)).at_resolution
    assert not rmx.solve(specs, 3, family=rmx.GaussianFamily(resolution=0.6), throw=False).success


@pytest.mark.thorough
@pytest.mark.parametrize(("skewness", "kurtosis"), [(0.8, 3.0), (0.0, 6.0), (0.0, 400.0)])
def test_heavy_tails_look_like_tails(skewness, kurtosis):
    solution = rmx.solve([*UNIT, rmx.Skewness(skewness), rmx.ExcessKurtosis(kurtosis)])
    mixture = Mixture.of(solution.mixture)
    assert mixture.moment([3]) == pytest.approx(skewness, abs=1e-5)
    assert mixture.moment([4]) == pytest.approx(3 + kurtosis, rel=1e-6)
    assert solution.at_reach == (skewness == 0)
    assert np.all(solution.mixture.pdf(np.r_[-30:-4:0.1, 4:30:0.1]) < solution.mixture.pdf(0.0) / 40)


@pytest.mark.thorough
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_callers_optimiser(optimizer):
    solution = rmx.solve(reference.specs_of("skewed"), 3, optimizer=optimizer, starts=2)
    assert reference.violation("skewed", Mixture.of(solution.mixture)) <= 1e-5
    assert solution.fisher_information == pytest.approx(1.552762, rel=0.005)


@pytest.mark.thorough
def test_an_optimiser_that_does_not_move_is_no_success():
    rough = rmx.GaussianRootMixture([1, 1], [-0.3, 0.3], [0.02, 0.02])
    specs = rmx.Variance(rmx.AtMost(1.0))
    solution = rmx.solve(specs, 2, init=rough, optimizer=optax.set_to_zero(), max_steps=3000, throw=False)
    assert not solution.success


def test_it_prints_nothing_and_shows_as_a_table(capsys):
    solution = rmx.solve(UNIT, 3)
    assert capsys.readouterr() == ("", "")
    assert str(solution).splitlines()[-1].split() == ["Variance", "1", "1"]
    assert "<td>Variance</td>" in solution._repr_html_()


def test_labels_stay_text_in_notebooks(monkeypatch):
    monkeypatch.setattr(rmx.Variance, "label", lambda _: "<b>spread</b>")
    table = rmx.solve(UNIT, 3)._repr_html_()
    assert "&lt;b&gt;spread" in table and "<b>" not in table


def test_history_ends_at_the_answer():
    solution = with_tail(1.5, 0.12)
    used = np.isfinite(solution.history.steps)
    assert np.all(np.diff(solution.history.steps[used]) > 0)
    assert solution.history.objective[used][-1] == pytest.approx(float(solution.fisher_information))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"components": 0}, ValueError, "`components` must be at least 1"),
        ({"components": 2.5}, TypeError, "`components`"),
        ({"components": 10**6}, ValueError, "limit of"),
        ({"components": 10**4}, ValueError, "limit of"),
        ({"family": "full"}, TypeError, "`family`"),
        ({"objective": "smooth"}, ValueError, "`objective`"),
        ({"init": 3}, TypeError, "`init`"),
        ({"init": rmx.GaussianRootMixture([1], [[0, 0]], [1])}, ValueError, "dimension"),
        ({"key": 0}, TypeError, "`key`"),
        ({"starts": 0}, ValueError, "`starts`"),
        ({"optimizer": optax.adam}, TypeError, "`optimizer`"),
        ({"tol": -1.0}, ValueError, "`tol`"),
        ({"max_steps": 0}, ValueError, "`max_steps`"),
        ({"specs": [*UNIT, 3.0]}, TypeError, r"specs\[2\]"),
        ({"specs": [rmx.Mean(0.0), rmx.Covariance(jnp.eye(2))]}, ValueError, "disagree on the dimension"),
        ({"specs": [rmx.Variance(np.ones(300))]}, ValueError, "limit of 1 to 256"),
    ],
)
def test_wrong_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        rmx.solve(**{"specs": UNIT} | options)


@pytest.mark.parametrize(
    "options",
    [{"covariance": "banded"}, {"resolution": 0}, {"reach": np.nan}, {"resolution": 2, "reach": 1}],
)
def test_wrong_families_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rmx.GaussianFamily(**options)
