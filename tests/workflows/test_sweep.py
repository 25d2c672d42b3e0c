"""Sweeps give what single solves give, on any number of devices and processes."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rootmix_jax as rmx
from rootmix_jax.workflows.sweep.threads import thread_count

MASSES = np.linspace(0.08, 0.14, 37)

PROGRAM = """
import json, sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = "127.0.0.1:" + sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import rootmix_jax as rmx
make_specs = lambda mass: [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Probability(1.5, np.inf, mass)]
solutions = rmx.sweep(make_specs, np.linspace(0.08, 0.14, 37), 2, lanes=1)
print(json.dumps([jax.device_count(), solutions.fisher_information.tolist()]))
"""


def make_specs(mass):
    return [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Probability(1.5, np.inf, mass)]


@pytest.fixture(scope="module")
def singles():
    return np.array([rmx.solve(make_specs(mass), 2).fisher_information for mass in MASSES])


def test_a_sweep_over_several_chunks_matches_single_solves(singles, capsys):
    masses = MASSES.copy()
    masses[[3, 33]] = 0.9, np.nan
    solutions = rmx.sweep(make_specs, masses, 2, lanes=2)
    assert capsys.readouterr() == ("", "")
    assert np.flatnonzero(~solutions.success).tolist() == [3, 33]
    assert (solutions.status[3], solutions.status[33]) == (rmx.Status.INFEASIBLE, rmx.Status.BAD_INPUT)
    good = np.asarray(solutions.success)
    np.testing.assert_allclose(solutions.fisher_information[good], singles[good], rtol=1e-7)
    np.testing.assert_allclose(solutions.mixture.sf(1.5)[good], MASSES[good], rtol=1e-6)
    rmx.sweep(lambda mass: make_specs(mass), MASSES.tolist(), 2, lanes=2, progress=True)
    assert "37/37" in capsys.readouterr().err


def test_a_sweep_raises_on_request_and_keeps_the_solved_problems(singles):
    assert rmx.sweep(make_specs, MASSES, 2, lanes=2, throw=True).success.all()
    masses = MASSES.copy()
    masses[[3, 33]] = 0.9, np.nan
    with pytest.raises(rmx.SolveError, match=r"2 of 37 problems failed. The first, 3: INFEASIBLE") as caught:
        rmx.sweep(make_specs, masses, 2, lanes=2, throw=True)
    np.testing.assert_allclose(caught.value.solution.fisher_information[:3], singles[:3], rtol=1e-7)


def test_threads_keep_the_callers_precision_and_compile_nothing(singles, caplog):
    rmx.sweep(make_specs, MASSES, 2, lanes=2)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), jax.log_compiles():
            solutions = rmx.sweep(make_specs, MASSES[::-1], 2, lanes=2)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(solutions.fisher_information, singles[::-1], rtol=1e-7)
    assert "_solve_chunk" not in caplog.text


def test_large_batched_factorisations_never_run_in_several_threads(monkeypatch):
    def threads(*shape):
        def program(x):
            return jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.cholesky(x), x)

        mesh = jax.sharding.Mesh(jax.devices("cpu")[:1], "problems")
        return thread_count(jax.make_jaxpr(program)(np.ones(shape)).jaxpr, mesh, 3)

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert [threads(64, 15, 15), threads(1, 300, 300), threads(256, 15, 15)] == [3, 3, 1]


def test_pytree_parameters_and_gradients():
    def specs_for(mean, variance):
        return [rmx.Mean(mean), rmx.Expectation(lambda x: (x - mean) ** 2 / variance, 1.0)]

    def total(variances):
        parameters = {"mean": np.arange(3), "variance": variances}
        solutions = rmx.sweep(lambda p: specs_for(**p), parameters, 1)
        return solutions.fisher_information.sum()

    variances = np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(jax.jit(jax.grad(total))(variances), -(variances**-2), rtol=1e-6)


def launch(*arguments, flags=""):
    environment = os.environ | {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flags}",
        "JAX_PLATFORMS": "cpu",
    }
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM, *arguments], env=environment, stdout=subprocess.PIPE
    )


def assert_agree(processes, devices, singles):
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        count, informations = json.loads(output.splitlines()[-1])
        assert count == devices
        np.testing.assert_allclose(informations, singles, rtol=1e-7)


def test_four_devices(singles):
    assert_agree([launch(flags="--xla_force_host_platform_device_count=4")], 4, singles)


def test_two_processes_on_loopback(singles):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert_agree([launch(port, "0"), launch(port, "1")], 2, singles)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (([], MASSES), {}, TypeError, "`make_specs`"),
        ((make_specs, []), {}, ValueError, "`parameters`"),
        ((make_specs, 0.1), {}, ValueError, "`parameters`"),
        ((make_specs, (MASSES, MASSES[1:])), {}, ValueError, "`parameters`"),
        ((make_specs, MASSES), {"mesh": 4}, TypeError, "`mesh`"),
        ((make_specs, MASSES), {"lanes": 0}, ValueError, "`lanes`"),
        ((lambda mass: rmx.Variance(-1.0), MASSES), {}, ValueError, "must be positive"),
    ],
)
def test_wrong_arguments_are_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rmx.sweep(*arguments, **options)
