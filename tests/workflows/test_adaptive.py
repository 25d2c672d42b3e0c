import jax
import numpy as np
import pytest

import rootmix_jax as rmx
from benchmarks.reference import PROBLEMS, specs_of

INTERVAL = rmx.TriangularFamily((-1.0, 1.0))
LOGISTIC = rmx.Quantile(np.arange(1, 8) / 8, np.log(np.arange(1, 8) / np.arange(7, 0, -1)))


@pytest.mark.thorough
def test_gaussians_grow_until_the_gap_closes(capsys):
    solution = rmx.solve_adaptive(specs_of("quartiles"), progress=True)
    assert isinstance(solution, rmx.Solution) and solution.success
    assert solution.stopped == "gap" and len(solution.root.weights) > 5
    assert 0 < solution.fisher_information / PROBLEMS["quartiles"]["minimum"] - 1 <= solution.gap <= 1e-3
    assert solution.gap == pytest.approx(float(solution.fisher_information) / solution.bound.value - 1)
    assert capsys.readouterr().err.startswith("5 components: Fisher information")


@pytest.mark.thorough
def test_many_numbers_take_the_grid_that_solve_would_choose():
    solution = rmx.solve_adaptive(LOGISTIC)
    assert len(solution.root.weights) == rmx.GridFamily().default_components(7)
    assert solution.stopped == "gap" and 0 < solution.gap <= 1e-3
    assert solution.bound.value < 1 / 3  # the logistic density's own


@pytest.mark.thorough
def test_a_grid_grows():
    solution = rmx.solve_adaptive(LOGISTIC, family=rmx.GridFamily(), components=16)
    assert solution.stopped == "gap" and len(solution.root.weights) == 48


def test_given_knots_are_solved_once(capsys):
    family = rmx.TriangularFamily((-1.0, 1.0), knots=np.linspace(-1, 1, 5))
    solution = rmx.solve_adaptive([], family=family, progress=True)
    assert solution.stopped == "cap" and len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.thorough
def test_the_cap_reports_an_open_gap():
    solution = rmx.solve_adaptive(specs_of("quartiles"), 1e-6, max_components=5)
    assert solution.success and solution.stopped == "cap" and solution.gap > 1e-3


@pytest.mark.thorough
def test_conflicts_raise_without_growing():
    specs = rmx.Probability([-np.inf, 0.0, -np.inf], [0.0, 1.0, 1.0], [0.5, 0.3, 0.6])
    with pytest.raises(rmx.SolveError) as caught:
        rmx.solve_adaptive(specs)
    assert len(caught.value.solution.root.weights) == 5 and np.isnan(caught.value.solution.gap)


def test_the_bound_takes_the_familys_support_and_edges():
    solution = rmx.solve_adaptive([], family=INTERVAL)
    assert solution.bound.window == (-1, 1) and solution.stopped == "gap"
    assert solution.gap == pytest.approx(float(solution.fisher_information) / np.pi**2 - 1, abs=1e-5)
    assert "above the lower bound" in repr(solution) and "gap is closed" in solution._repr_html_()


@pytest.mark.thorough
def test_a_bound_of_zero_can_be_reached():
    solution = rmx.solve_adaptive([], family=rmx.TriangularFamily((0, 1), "free"), components=80)
    assert solution.stopped == "gap" and solution.gap < 1e-3


@pytest.mark.thorough
def test_without_a_bound_it_stops_when_the_information_stalls():
    spec = rmx.Skewness(0.0)
    solution = rmx.solve_adaptive(spec, 1e-2, family=INTERVAL, components=20)
    assert solution.stopped == "stalled" and solution.bound is None and np.isnan(solution.gap)
    assert len(solution.root.knots) == 60 and solution.fisher_information == pytest.approx(np.pi**2, rel=1e-3)
    assert "no lower bound known" in repr(solution)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`gap` must be"):
        rmx.solve_adaptive([], gap=0.0)
    with pytest.raises(ValueError, match="above `max_components`"):
        rmx.solve_adaptive([], components=8, max_components=4)
    with pytest.raises(TypeError, match="concrete numbers"):
        jax.jit(lambda v: rmx.solve_adaptive(rmx.Variance(v)).gap)(1.0)
