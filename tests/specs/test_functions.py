"""`Expectation` and `Custom` take any differentiable JAX function, and keep nothing of it but its program."""

import copy
import functools
import gc
import pickle
import subprocess
import sys
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import rootmix_jax as rmx
from rootmix_jax.specs.functions.closures import TracedFunction


def traced(fn):
    return TracedFunction(fn, jax.ShapeDtypeStruct((), jnp.result_type(float)))


def information(fn, target):
    """For E[x²] = target, this is 1 / target."""
    return rmx.solve([rmx.Mean(0.0), rmx.Expectation(fn, target)], 1).fisher_information


def square_with_jvp(slope):
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, t: (square(x[0]), slope(x[0]) * t[0]))
    return square


def square_with_vjp(slope):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, g: (slope(x) * g,))
    return square


@given(st.floats(-5, 5), st.floats(-5, 5), st.floats(0.1, 3))
def test_new_numbers_share_a_program_and_keep_their_values(a, b, x):
    def function(a, b):
        table = np.array([a, b])
        return lambda x: jax.lax.cond(x > 1, jnp.sin, jax.nn.softplus, a * x) + jnp.polyval(table, x)

    assert jax.tree.structure(traced(function(a, b))) == jax.tree.structure(traced(function(1.5, 2.5)))
    assert traced(function(a, b))(x) == pytest.approx(float(function(a, b)(x)), abs=1e-12)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, jax.checkpoint], ids=["plain", "jit", "checkpoint"])
@pytest.mark.parametrize("square", [square_with_jvp, square_with_vjp])
def test_functions_that_differ_only_in_a_custom_rule_share_no_program(square, wrap):
    slope = jax.jit(lambda fn: jax.jacfwd(fn)(3.0))
    first, second, again = (traced(wrap(square(lambda x, k=k: k * x))) for k in (2.0, 5.0, 2.0))
    assert [slope(first), slope(second), slope(again)] == [6, 15, 6]
    assert jax.tree.structure(first) == jax.tree.structure(again)


def test_nor_do_those_that_differ_in_the_rule_of_a_rule():
    bend = jax.jit(lambda fn: jax.hessian(fn)(3.0))
    functions = [square_with_jvp(square_with_jvp(lambda x, k=k: k * x)) for k in (2.0, 5.0)]
    assert [bend(traced(fn)) for fn in functions] == [6, 15]


@pytest.mark.thorough
@pytest.mark.parametrize("fn", [lambda x: x**2.0, square_with_vjp(lambda x: 2 * x)], ids=["power", "vjp"])
def test_forward_and_second_derivatives(fn):
    def variance(target):
        return rmx.solve([rmx.Mean(0.0), rmx.Expectation(fn, target)], 1).mixture.variance()

    def slope(target):
        return (jax.jacfwd(lambda target: variance(target) ** 3)(target),) * 2

    assert jax.grad(slope, has_aux=True)(2.0) == pytest.approx((12, 12), rel=1e-5)


def test_settings_inside_a_function_are_kept():
    def draw(is_partitionable):
        def fn(x):
            with jax.threefry_partitionable(is_partitionable):
                return x + jax.random.bits(jax.random.key(0), (3,), "uint8")

        return fn

    functions, expected = [traced(draw(flag)) for flag in (True, False)], [draw(True)(0.0), draw(False)(0.0)]
    assert (expected[0] != expected[1]).any()
    np.testing.assert_array_equal([fn(0.0) for fn in functions], expected)


def test_a_literal_needs_no_derivative():
    fn = traced(lambda x: jax.scipy.special.betainc(2.0, 3.0, x))
    still = jax.tree.map(jnp.zeros_like, fn)
    assert jax.jvp(lambda fn, x: fn(x), (fn, 0.5), (still, 1.0))[1] == pytest.approx(12 * 0.5**3)


@pytest.mark.thorough
def test_gradients_reach_what_a_function_closes_over(precision):
    square = square_with_vjp(lambda x: 2 * x)
    value, slope = jax.value_and_grad(lambda a: information(lambda x: square(a * x), 2.0))(3.0)
    assert value.dtype == precision
    assert (value, slope) == pytest.approx((4.5, 3.0), rel=1e-3 if precision == "float32" else 1e-6)


class Square(eqx.Module):
    factor: jax.Array

    def __call__(self, x):
        return self.factor * x * x


@pytest.mark.thorough
@pytest.mark.parametrize("fn", [jax.tree_util.Partial(jnp.square), Square(np.array(1.0))])
def test_functions_may_be_pytrees(fn):
    assert information(fn, 2.0) == pytest.approx(0.5)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [rmx.Expectation, rmx.Custom])
def test_a_solve_lets_go_of_the_closure(kind):
    def solve():
        table = np.ones(3)

        def fn(x):
            return jnp.sum(table * (x**2 if kind is rmx.Expectation else x.variance()))

        assert rmx.solve([rmx.Mean(0.0), kind(fn, 6.0)], 1).fisher_information == pytest.approx(0.5)
        return weakref.ref(fn), weakref.ref(table)

    # JAX's cache of traces may keep the arrays of the call that compiled.
    first, second = solve(), solve()
    gc.collect()
    assert [first[0](), second[0](), second[1]()] == [None] * 3


@pytest.mark.thorough
def test_solutions_can_be_copied_and_pickled():
    specs = [rmx.Expectation(lambda x: x * x, 2.0), rmx.Custom(lambda mixture: mixture.mean(), 0.0)]
    solution = rmx.solve(specs, 1)
    for twin in (copy.deepcopy(solution), pickle.loads(pickle.dumps(solution))):
        jax.tree.map(np.testing.assert_array_equal, twin, solution)
        assert twin.specs[0].fn(3.0) == 9


@pytest.mark.thorough
def test_another_process_gets_back_the_functions_that_can_be_pickled():
    information(lambda x: jnp.square(x), 2.0)  # the same program, first met as a lambda
    specs = [rmx.Expectation(fn, 2.0) for fn in (jnp.square, lambda x: x * x)]
    solutions = [rmx.solve([rmx.Mean(0.0), spec], 1) for spec in specs]
    lines = [traced(functools.partial(jnp.polyval, np.array([slope, 0.5]))) for slope in (1.234567, 4.0)]
    assert np.float64(1.234567).tobytes() not in pickle.dumps(lines[1])
    program = """
import pickle, sys, jax
jax.config.update("jax_enable_x64", True)
named, unnamed, line = pickle.load(sys.stdin.buffer)
print(named.specs[1].fn(3.0), line(2.0), round(float(unnamed.fisher_information), 5))
unnamed.specs[1].fn(3.0)
"""
    given = pickle.dumps([*solutions, lines[1]])
    result = subprocess.run([sys.executable, "-c", program], input=given, capture_output=True)
    assert result.stdout.split() == [b"9.0", b"8.5", b"0.5"], result.stderr.decode()
    assert b"State the specification again" in result.stderr


@pytest.mark.thorough
def test_a_kink_is_met_to_the_accuracy_that_the_solution_reports():
    solution = rmx.solve([rmx.Mean(0.0), rmx.Expectation(lambda x: jnp.maximum(x - 0.3, 0), 0.25)], 1)
    deviation = float(solution.mixture.variance()) ** 0.5
    exact = integrate.quad(lambda x: (x - 0.3) * np.exp(-((x / deviation) ** 2) / 2), 0.3, np.inf)[0]
    miss = abs(exact / deviation / np.sqrt(2 * np.pi) - 0.25)
    assert 1e-6 < solution.scaled_violation < 1e-3
    assert solution.max_violation == pytest.approx(miss, abs=3e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("lines", [(0, 1), ([1.0, 0.0], [0.0, 1.0])], ids=["axes", "directions"])
def test_expectations_along_lines_fix_the_scales(lines, precision):
    for variances in ([1.0, 1.0], [1e-6, 1e6]):
        squares = [rmx.Expectation(lambda x: x**2, variance) for variance in variances]
        solution = rmx.solve([rmx.Mean([0, 0]), *map(rmx.Along, lines, squares)], 1)
        np.testing.assert_allclose(solution.mixture.variance(), variances, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("lines", [(0, 1), ([1.0, 1.0], [1.0, -1.0])], ids=["axes", "directions"])
def test_expectations_along_lines_fix_the_centres(lines):
    moments = [rmx.Expectation(lambda x: jnp.array([x, x**2]), [m, m**2 + 900]) for m in (1e4, -300.0)]
    mixture = rmx.solve([*map(rmx.Along, lines, moments)], 1).mixture
    rows = np.eye(2) if lines == (0, 1) else np.array(lines)
    np.testing.assert_allclose(rows @ mixture.mean(), [1e4, -300], rtol=1e-6)
    np.testing.assert_allclose(rows @ mixture.covariance() @ rows.T, 900 * np.eye(2), atol=1)


def test_an_axis_that_no_expectation_speaks_of_has_no_scale():
    with pytest.raises(ValueError, match="scale"):
        rmx.solve([rmx.Mean([0, 0]), rmx.Along(0, rmx.Expectation(lambda x: x**2, 1.0))], 1)


@pytest.mark.thorough(but=["line1"])
@pytest.mark.parametrize("line", [1, [0.0, 2.0]])
def test_samples_along_a_line_take_its_share_of_the_resolution(line):
    specs = [rmx.Along(0, rmx.Mean(0.0)), rmx.Along(0, rmx.Variance(1.0))]
    family = rmx.GaussianFamily(resolution=[0.01, 0.5])
    mixture = rmx.solve([*specs, rmx.Along(line, rmx.Samples([3.0] * 20))], 1, family=family).mixture
    assert mixture.mean()[1] == pytest.approx(3.0 if line == 1 else 1.5, abs=1e-3)
    # Equal samples make the root as narrow as it may be, and its square has half of its variance.
    assert mixture.variance()[1] == pytest.approx(0.5**2 / 2, rel=0.02)
