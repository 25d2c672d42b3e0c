"""Solves under JAX's checking modes, matrix precisions and sharding."""

import contextlib
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rootmix_jax as rmx

P = np.arange(1, 8) / 8
OFFSETS = np.array([-1.2, -0.7, -0.3, 0.0, 0.4, 0.9, 1.6])


def free(scale):
    solution = rmx.solve([rmx.Mean(0.0), rmx.Variance(scale**2)], 1)
    return solution.mixture.log_prob(0.0), solution


def grid(scale):
    solution = rmx.solve(rmx.Quantile(P, scale * jnp.asarray(OFFSETS, scale.dtype)))
    return solution.mixture.log_prob(0.0), solution


@pytest.mark.thorough
@pytest.mark.parametrize("model", [free, grid])
def test_a_solve_and_its_gradient_pass_every_check(model, float32, frozen_heap):
    with contextlib.ExitStack() as modes:
        modes.enter_context(jax.debug_nans(True))
        modes.enter_context(jax.numpy_rank_promotion("raise"))
        modes.enter_context(jax.numpy_dtype_promotion("strict"))
        modes.enter_context(jax.checking_leaks() if model is free else contextlib.nullcontext())
        slope, solution = jax.grad(model, has_aux=True)(jnp.float32(2.0))
    # Stretching a density by s divides its height at zero by s.
    assert solution.success and slope == pytest.approx(-1 / 2, rel=2e-3)
    assert np.isinf(solution.history.steps[-1])


@pytest.mark.thorough
@pytest.mark.parametrize("model", [free, grid])
def test_no_product_has_an_accelerators_default_precision(model, float32):
    program = jax.jit(jax.grad(model, has_aux=True)).lower(jnp.float32(2.0)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and [line for line in products if "HIGHEST, HIGHEST" not in line] == []


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, rootmix_jax as rmx
from jax.sharding import AxisType, NamedSharding, PartitionSpec
mesh, split = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,)), PartitionSpec("x")
variances = jax.device_put(jnp.arange(1.0, 5.0), NamedSharding(mesh, split))
free = lambda v: rmx.solve([rmx.Mean(0.0), rmx.Variance(v)], 1).fisher_information
grid = lambda v: rmx.solve(rmx.Quantile(np.arange(1, 8) / 8, v * jnp.arange(7.0))).fisher_information
mapped = lambda fn: jax.jit(jax.shard_map(jax.vmap(jax.grad(fn)), mesh=mesh, in_specs=split, out_specs=split))
explicit = jax.jit(jax.vmap(free))(variances)
assert explicit.sharding.spec == split
np.testing.assert_allclose(explicit, 1 / np.arange(1, 5), rtol=1e-4)
np.testing.assert_allclose(mapped(free)(variances), -1 / np.arange(1, 5) ** 2, rtol=1e-3)
# A function's closure may vary between devices, be shared by them, or hold no traced value at all.
def closed(v, shared):
    squares = [lambda x: x * x * v * shared, lambda x: jax.nn.softplus(x) - jax.nn.softplus(-x)]
    solution = rmx.solve([rmx.Expectation(squares[0], 2.0), rmx.Expectation(squares[1], 0 * v)], 1)
    return solution.fisher_information.sum(), solution.specs[0]
def both(v, shared):
    return jax.vmap(jax.grad(closed, has_aux=True), (0, None))(v, shared), jax.grad(
        lambda shared: jax.lax.psum(jax.vmap(closed, (0, None))(v, shared)[0].sum(), "x"))(shared)
whole = PartitionSpec()
both = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=(split, whole), out_specs=(split, whole)))
(slopes, specs), shared_slope = jax.device_get(both(variances, 3.0))
np.testing.assert_allclose([*slopes, shared_slope], [1.5] * 4 + [5], rtol=1e-3)  # I = v * shared / 2
assert jax.tree.map(lambda leaf: leaf[3], specs).fn(2.0) == 48
mapped(grid).lower(variances), jax.jit(jax.vmap(grid)).lower(variances)
circle = lambda v: rmx.solve(rmx.CircularMoment(1, v / 10), 2, family=rmx.FourierFamily()).fisher_information
with jax.set_mesh(mesh):
    jax.jit(jax.vmap(circle)).lower(variances)
"""


@pytest.mark.thorough
def test_explicit_axes_and_checked_shard_maps():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | {"XLA_FLAGS": flags}, check=True)
