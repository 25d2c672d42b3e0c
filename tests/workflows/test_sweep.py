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
from rootmix_jax.backend import cores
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


@pytest.mark.thorough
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


@pytest.mark.thorough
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


@pytest.fixture
def threads(monkeypatch, tmp_path):
    """The threads for factorising an array of a shape, on eight cores, with control groups in `tmp_path`."""

    def count(*shape):
        def program(x):
            return jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.cholesky(x), x)

        mesh = jax.sharding.Mesh(jax.devices("cpu")[:1], "problems")
        return thread_count(jax.make_jaxpr(program)(np.ones(shape)), mesh, 6)

    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    return count


def test_large_batched_factorisations_never_run_in_several_threads(threads):
    assert [threads(64, 15, 15), threads(1, 300, 300), threads(256, 15, 15)] == [6, 6, 1]


def old_quota(quota):
    return {"cpu,cpuacct/cpu.cfs_quota_us": quota, "cpu,cpuacct/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"own": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"own": "0::/", "cpu.max": "50000 100000"}, 1),
        ({"own": "0::/", "cpu.max": "max 100000"}, 6),
        ({"own": "0::/pod/job", "pod/cpu.max": "200000 100000", "pod/job/cpu.max": "400000 100000"}, 2),
        ({"own": "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a", **old_quota("200000")}, 2),
        ({"own": "4:cpu,cpuacct:/", **old_quota("-1")}, 6),
        ({"own": "nonsense\n0::/", "cpu.max": ""}, 6),
    ],
)
def test_threads_keep_within_a_containers_quota(threads, tmp_path, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads(2, 2) == expected


@pytest.mark.thorough
def test_nested_lists_are_rows_and_a_list_of_arrays_is_columns(precision):
    table = [[1.0, 2.0], [3.0, 4.0]]
    rows, columns = (
        rmx.sweep(lambda p: [rmx.Mean(p[0]), rmx.Variance(p[1])], parameters, 1).mixture
        for parameters in (table, [np.array(entry) for entry in table])
    )
    assert rows.means.dtype == precision
    np.testing.assert_allclose([rows.mean(), rows.variance()], np.transpose(table), rtol=1e-3)
    np.testing.assert_allclose([columns.mean(), columns.variance()], table, rtol=1e-3)


@pytest.mark.thorough
def test_pytree_parameters_and_gradients():
    def specs_for(mean, variance):
        return [rmx.Mean(mean), rmx.Expectation(lambda x: (x - mean) ** 2 / variance, 1.0)]

    def total(variances):
        parameters = {"mean": np.arange(3), "variance": variances}
        solutions = rmx.sweep(lambda p: specs_for(**p), parameters, 1)
        return solutions.fisher_information.sum()

    variances = np.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(jax.jit(jax.grad(total))(variances), -(variances**-2), rtol=1e-6)


def launch(*arguments, flags="", program=PROGRAM):
    environment = os.environ | {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flags}",
        "JAX_PLATFORMS": "cpu",
    }
    return subprocess.Popen(
        [sys.executable, "-c", program, *arguments], env=environment, stdout=subprocess.PIPE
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


@pytest.mark.thorough
def test_four_devices(singles):
    assert_agree([launch(flags="--xla_force_host_platform_device_count=4")], 4, singles)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, pytest, rootmix_jax as rmx
from jax.sharding import AxisType, PartitionSpec
mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
second, variances = jax.devices()[1], np.arange(1.0, 5.0, dtype="float32")
def information(variances, factors=np.ones(2, "float32"), **options):
    make_specs = lambda v: [rmx.Mean(0.0), rmx.Expectation(lambda x: x**2, v * jnp.mean(factors))]
    return rmx.sweep(make_specs, variances, 1, **options).fisher_information
def check(found, expected=1 / variances):
    np.testing.assert_allclose(found, expected, rtol=2e-3)
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    "program",
    [
        """
committed = jax.device_put(jnp.ones(2), second)
check(information(variances, committed))
check(jax.grad(lambda f: information(variances, f).sum())(committed), -sum(1 / variances) / 2)
with jax.default_device(second):
    assert rmx.workflows.sweep.devices.chosen_mesh(None).devices.tolist() == [second]
    found = information(variances, jax.device_put(committed, jax.devices()[0]))
check(found)
assert found.devices() == {second}
""",
        """
with jax.set_mesh(mesh):
    sharded = jax.device_put(variances, PartitionSpec("batch"))
    check(information(variances, mesh=mesh))
    check(information(sharded, jnp.ones(2)))
    check(jax.jit(jax.grad(lambda v: information(v).sum()))(sharded), -(variances**-2))
    with pytest.raises(ValueError, match="`mesh` must be the one"):
        jax.jit(lambda v: information(v, mesh=jax.make_mesh((1,), ("other",), (AxisType.Auto,))))(sharded)
""",
    ],
    ids=["committed and default devices", "set_mesh"],
)
def test_the_callers_own_placement(program):
    process = launch(flags="--xla_force_host_platform_device_count=2", program=SHARDED + program)
    try:
        process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0


@pytest.mark.thorough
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
        ((make_specs, MASSES, 0), {}, ValueError, "`components`"),
        ((make_specs, MASSES), {"lanes": 0}, ValueError, "`lanes`"),
        ((lambda mass: rmx.Variance(-1.0), MASSES), {}, ValueError, "must be positive"),
    ],
)
def test_wrong_arguments_are_named(arguments, options, error, message):
    with pytest.raises(error, match=message):
        rmx.sweep(*arguments, **options)
