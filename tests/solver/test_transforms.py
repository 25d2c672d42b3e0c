"""`solve` inside JAX programs, and how often it compiles."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.solver import solve as solve_module


def with_tail(mass, **options):
    return rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0), rmx.Probability(1.5, jnp.inf, mass)], 3, **options)


@pytest.fixture
def traces(monkeypatch):
    """A list that grows whenever the solver is traced."""
    calls, solve_one = [], solve_module.solve_one
    monkeypatch.setattr(solve_module, "solve_one", lambda *a, **k: calls.append(1) or solve_one(*a, **k))
    return calls


@pytest.mark.thorough
def test_new_numbers_never_recompile(traces):
    def solve(variance, power, offset, **options):
        specs = [
            rmx.Variance(rmx.AtMost(variance)),
            rmx.Expectation(lambda x: power * x, 1.0),
            rmx.Custom(lambda mixture: mixture.variance() + offset, rmx.AtMost(100)),
        ]
        return rmx.solve(specs, 1, family=rmx.GaussianFamily(resolution=variance / 100), **options)

    solve(1.0, 2.0, jnp.array(3.0))
    assert len(traces) == 1
    solution = solve(4, 0.5, jnp.array(98.0), tol=1e-7, starts=2, max_steps=5000, key=jax.random.key(0))
    assert len(traces) == 1
    assert (solution.mixture.mean(), solution.mixture.variance()) == pytest.approx((2, 2))


@pytest.mark.thorough
def test_one_bad_lane_spoils_no_other(precision):
    loosely = 1 if precision == "float64" else 3000
    masses = jnp.array([0.12, 0.9, jnp.nan, 0.04])
    batch = jax.jit(jax.vmap(with_tail))(masses)
    assert batch.status.tolist() == [0, rmx.Status.INFEASIBLE, rmx.Status.BAD_INPUT, 0]
    assert np.isnan(batch.fisher_information[2]) and "2 SUCCESS" in repr(batch)
    for lane in (0, 3):
        alone = with_tail(masses[lane])
        assert batch.fisher_information[lane] == pytest.approx(
            float(alone.fisher_information), rel=1e-7 * loosely
        )
        assert batch.mixture.pdf(0.3)[lane] == pytest.approx(
            float(alone.mixture.pdf(0.3)), rel=1e-5 * loosely
        )


@pytest.mark.thorough
def test_warm_starts_in_a_scan_and_its_gradient():
    def path(masses):
        def step(previous, mass):
            solution = with_tail(mass, init=previous)
            return solution, (solution.fisher_information, solution.multipliers[2])

        informations, multipliers = jax.lax.scan(step, first, masses)[1]
        return informations.sum(), (informations, multipliers)

    first, masses = with_tail(0.11), jnp.array([0.115, 0.12])
    gradient, (informations, multipliers) = jax.jit(jax.grad(path, has_aux=True))(masses)
    assert informations[1] == pytest.approx(float(with_tail(0.12).fisher_information), rel=1e-6)
    np.testing.assert_allclose(gradient, -multipliers, rtol=1e-4)


@pytest.mark.thorough
def test_jvp_of_vmap(precision):
    information = jax.vmap(lambda v: rmx.solve([rmx.Mean(0.0), rmx.Variance(v)], 1).fisher_information)
    variances = jnp.array([1.0, 2.0])
    slopes = jax.jvp(information, (variances,), (jnp.ones(2),))[1]
    assert slopes.dtype == precision
    np.testing.assert_allclose(slopes, -(variances**-2), rtol=1e-6 if precision == "float64" else 1e-3)


def test_constant_specifications_inside_jit_raise_nothing():
    assert jax.jit(lambda: rmx.solve(rmx.Mean(0.0), 1).status)() == rmx.Status.NO_SCALE


@pytest.mark.thorough
def test_it_lowers_for_cuda_without_callbacks():
    fn = jax.jit(jax.value_and_grad(lambda mass: with_tail(mass).mixture.pdf(0.0)))
    module = jax.export.export(fn, platforms=["cuda"])(0.12).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", module))
    assert any("cusolver" in target for target in targets)
    assert not any("callback" in target or "lapack" in target for target in targets)


@pytest.mark.thorough
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    program = """
import jax, rootmix_jax as rmx
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rsplit("/", 1)[-1]))
assert not jax.config.jax_enable_x64
rmx.solve([rmx.Mean(0.0), rmx.Variance(1.0)], 1)
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings, text=True).split()
        for _ in range(2)
    )
    assert first[0] == "0" and second == [first[1], "0"] and any(tmp_path.glob("*_solve*"))
