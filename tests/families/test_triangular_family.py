import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import rootmix_jax as rmx
from benchmarks.reference import PROBLEMS, specs_of

inf = np.inf
KNOTS = 80


def solve(specs, *family, knots=KNOTS, **options):
    return rmx.solve(specs, knots, family=rmx.TriangularFamily(*family), **options)


@pytest.mark.thorough
def test_zero_edges_give_the_squared_cosine():
    solution = solve([], (-1, 1))
    x = np.linspace(-1, 1, 41)
    assert solution.fisher_information == pytest.approx(np.pi**2, rel=1e-3)
    np.testing.assert_allclose(solution.mixture.pdf(x), np.cos(np.pi * x / 2) ** 2, atol=1e-3)
    assert not solution.at_reach


@pytest.mark.thorough
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_free_edges_give_the_uniform_density_with_exact_ends(lower, length):
    ends = np.array([lower, lower + length])
    solution = solve([], ends, "free")
    assert solution.fisher_information * length**2 < 1e-6
    np.testing.assert_allclose(solution.mixture.pdf(ends), 1 / length, rtol=1e-4)
    np.testing.assert_array_equal(np.asarray(solution.root.knots)[[0, -1]], ends)
    np.testing.assert_array_equal(solution.mixture.cdf(ends), [0, 1])


@pytest.mark.thorough
@pytest.mark.parametrize(("edges", "least", "which"), [("zero", 7.57442, 0), ("free", 0.62663, 1)])
def test_a_mean_on_the_half_line_gives_the_squared_airy_function(edges, least, which):
    solution = solve([rmx.Mean(1.0)], (0, inf), edges)
    assert solution.fisher_information == pytest.approx(least, rel=1e-3)
    assert not solution.at_reach
    first_zero, x = scipy.special.ai_zeros(1)[which][0], np.linspace(0, 12, 2401)
    exact = scipy.special.airy(first_zero * (1 - 2 * x / 3))[0] ** 2
    np.testing.assert_allclose(solution.mixture.pdf(x), exact / np.trapezoid(exact, x), atol=3e-3)


@pytest.mark.thorough
@given(st.floats(-1e5, 1e5), st.floats(-2, 6), st.sampled_from([-1, 1]), st.sampled_from([50, 1e5, inf]))
def test_units_and_remote_ends_do_not_matter(end, log_scale, side, length):
    step = side * 10**log_scale
    solution = solve([rmx.Mean(end + step)], sorted([end, end + step * length]), "free")
    assert solution.fisher_information * step**2 == pytest.approx(0.62663, rel=1e-3)


@pytest.mark.thorough
def test_four_hundred_knots_resolve_the_kinks_of_values():
    solution = solve(specs_of("values_and_variance"), (-inf, inf), knots=400)
    assert 1 <= solution.fisher_information / PROBLEMS["values_and_variance"]["minimum"] < 1.001
    assert np.isin([-2, -1, 0, 1], solution.root.knots).all()


def test_at_reach_tells_whether_the_cut_shapes_the_answer():
    def cut_at(reach):
        family = rmx.TriangularFamily((0, inf), "free", reach=reach)
        return rmx.solve([rmx.Mean(1.0)], KNOTS, family=family)

    near, far = cut_at(3.0), cut_at(12.0)
    assert near.at_reach and not far.at_reach
    assert near.root.knots[-1] == 4.0 and near.mixture.pdf(4.0) == 0
    assert near.fisher_information > 1.01 * far.fisher_information


def two_intervals(mass, x, value, **options):
    specs = [rmx.Probability(*mass), rmx.Value(x, value)]
    return solve(specs, [(0.1, 1.1), (2.0, 4.0)], [("free", "zero"), ("zero", "zero")], **options)


@pytest.mark.thorough
def test_disjoint_intervals_with_their_own_edges():
    solution = two_intervals((-inf, 1.5, 0.3), 0.1, 0.6)
    assert solution.fisher_information == pytest.approx(0.3 * np.pi**2 + 0.7 * np.pi**2, rel=1e-3)
    assert solution.mixture.probability(1.1, 2.0) == 0
    np.testing.assert_allclose(solution.mixture.pdf([0.1, 1.1, 1.5, 2.0]), [0.6, 0, 0, 0], rtol=1e-6)


@pytest.mark.parametrize(
    "asked",
    [
        ((1.2, 1.9, 1e-4), 0.5, 0.3),
        ((5.0, inf, 0.1), 0.5, 0.3),
        ((0, 1, 0.3), 1.5, 1e-3),
        ((0, 1, 0.3), 2.0, 0.1),
    ],
)
def test_mass_outside_the_support_fails(asked):
    with pytest.raises(rmx.SolveError):
        two_intervals(*asked, max_steps=300)


@pytest.mark.parametrize("mean", [-1.0, 0.0, 2.0])
def test_a_mean_outside_the_support_fails(mean):
    assert not solve([rmx.Mean(mean)], (0, 1), "free", throw=False, max_steps=300).success


def test_an_unbounded_support_needs_a_scale():
    with pytest.raises(ValueError, match="fix no scale"):
        solve([], (0, inf))


def test_given_knots_match_the_generalised_eigenproblem():
    solution = rmx.solve([], family=rmx.TriangularFamily((0, 2), ("free", "zero"), knots=[0.3, 0.5, 1.4]))
    knots = np.array([0, 0.3, 0.5, 1.4, 2])
    stiffness, mass = np.zeros((2, 5, 5))
    for i, width in enumerate(np.diff(knots)):
        stiffness[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) / width
        mass[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) * width / 6
    least = 4 * scipy.linalg.eigh(stiffness[:-1, :-1], mass[:-1, :-1])[0][0]
    np.testing.assert_array_equal(solution.root.knots, knots)
    assert solution.fisher_information == pytest.approx(least, rel=1e-8)


@pytest.mark.thorough
def test_gradients_reach_the_ends_the_named_points_and_the_targets():
    def outputs(numbers):
        lower, x, value = numbers
        solution = solve([rmx.Value(x, value), rmx.Mean(1.0)], (lower, inf), "free", knots=24, tol=1e-9)
        both = jnp.stack([solution.fisher_information, solution.mixture.variance()])
        return both, both

    slopes_at = jax.jit(jax.jacrev(outputs, has_aux=True))
    numbers = np.array([0.1, 0.8, 0.4])
    differences = [(slopes_at(numbers + d)[1] - slopes_at(numbers - d)[1]) / 2e-4 for d in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(slopes_at(numbers)[0], np.transpose(differences), rtol=2e-3)


@pytest.mark.thorough
def test_a_bad_traced_support_spoils_only_its_own_lane():
    solutions = jax.vmap(lambda upper: solve([], (0.0, upper)))(jnp.array([2.0, -1.0, 4.0]))
    assert solutions.status.tolist() == [0, rmx.Status.BAD_INPUT, 0]
    np.testing.assert_allclose(solutions.fisher_information[::2], [np.pi**2, np.pi**2 / 4], rtol=1e-3)


@pytest.mark.thorough
def test_many_knots_start_from_few_and_use_limited_memory():
    coarse = solve([rmx.Mean(1.0)], (0, inf), "zero")
    fine = solve([rmx.Mean(1.0)], (0, inf), "zero", knots=1500, init=coarse)
    assert fine.fisher_information == pytest.approx(7.57442, rel=1e-5)


@pytest.mark.thorough
def test_float32(float32):
    solution = solve([rmx.Mean(1.3), rmx.Value(0.3, rmx.AtLeast(0.5))], (0.3, inf), "free")
    assert solution.mixture.knots.dtype == np.float32
    assert solution.fisher_information == pytest.approx(0.62663, rel=1e-3)


def test_a_repeated_knot_is_no_free_jump():
    """Rounding can merge knots that were distinct when they were checked."""
    family = rmx.TriangularFamily((0, 2), ("free", "zero"), knots=[0.3, 0.5, 1.4])
    merged = eqx.tree_at(lambda f: f.knots, family, np.array([0, 0.5, 0.5, 1.4, 2]))
    assert rmx.solve([], family=family).success
    with pytest.raises(ValueError, match="cannot hold"):
        rmx.solve([], family=merged)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"support": (1, 0)}, "`support`: each lower end"),
        ({"support": (0, np.nan)}, "`support`: each lower end"),
        ({"support": (0, 1, 2)}, "`support` must be"),
        ({"support": [(0, 1), (1, 2)]}, "gaps between"),
        ({"support": [(2, 3), (0, 1)]}, "in order"),
        ({"edges": "open"}, "`edges` must be"),
        ({"edges": ("zero", "free", "zero")}, "`edges` must be"),
        ({"knots": [0.2, 0.2, 0.5]}, "without repeats"),
        ({"knots": [0.5, 1.5]}, "must lie in `support`"),
        ({"knots": [0, 1]}, "not at a zero edge"),
        ({"knots": 20}, "`components` sets their number"),
        ({"reach": -1.0}, "`reach` must be positive"),
        ({"reach": 1.0, "knots": [0.5]}, "cannot be given with"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rmx.TriangularFamily(**{"support": (0, 1)} | arguments)


def test_what_the_family_cannot_do_is_refused():
    with pytest.raises(ValueError, match="is scalar"):
        solve([rmx.Mean([0.0, 0.0])], (0, 1))
    with pytest.raises(ValueError, match="at least 6"):
        solve([], [(0, 1), (2, 3)], knots=5)
    with pytest.raises(ValueError, match="curvature is infinite"):
        solve([], (0, 1), objective="curvature")
