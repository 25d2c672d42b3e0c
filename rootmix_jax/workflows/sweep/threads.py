"""How many chunks of a sweep to run at once. One chunk's kernels are too small to share between cores."""

import functools
import math
import os
from typing import Any

import jax
from jax.extend import core
from jax.sharding import Mesh

_FAN_OUT = 200_000
"""The work above which jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool, and waits for it on
that same pool. Several such calls at once can deadlock."""
_COSTLY = ("eig", "eigh", "geqrf", "hessenberg", "householder_product", "qr", "schur", "svd")
_WORK = {"cholesky": 0.5, "lu": 2, "triangular_solve": 4, "tridiagonal_solve": 8} | dict.fromkeys(_COSTLY, 15)
"""Upper estimates, in multiples of rows × columns × the shorter side."""


def thread_count(program: core.Jaxpr, mesh: Mesh, most: int) -> int:
    """A thread for each core of a lone CPU device, up to `most`."""
    if most < 2 or mesh.size > 1 or mesh.devices.flat[0].platform != "cpu" or _fans_out(program):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(most, cores or 1)


@functools.lru_cache(maxsize=8)
def _fans_out(program: core.Jaxpr) -> bool:
    pending = [program]
    while pending:
        jaxpr = pending.pop()
        if any(_is_large_batch(eqn) for eqn in jaxpr.eqns if eqn.primitive.name in _WORK):
            return True
        inner = jax.tree.leaves([eqn.params for eqn in jaxpr.eqns])
        pending += [getattr(x, "jaxpr", x) for x in inner if isinstance(x, core.Jaxpr | core.ClosedJaxpr)]
    return False


def _is_large_batch(eqn: Any) -> bool:
    *batch, rows, columns = eqn.invars[-1].aval.shape
    side = eqn.invars[0].aval.shape[-1] if eqn.primitive.name == "triangular_solve" else min(rows, columns)
    work = _WORK[eqn.primitive.name] * rows * columns * side + 50
    return math.prod(batch) > 1 and math.prod(batch) * work > _FAN_OUT
