"""How many chunks of a sweep to run at once. One chunk's kernels are too small to share between cores."""

import functools
import math
from typing import Any

from jax.sharding import Mesh

from rootmix_jax.backend.cores import core_count
from rootmix_jax.specs.functions.jaxprs import equations

_FAN_OUT = 200_000
"""The work above which jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool, and waits for it on
that same pool. Several such calls at once can deadlock."""
_COSTLY = ("eig", "eigh", "geqrf", "hessenberg", "householder_product", "qr", "schur", "svd")
_WORK = {"cholesky": 0.5, "lu": 2, "triangular_solve": 4, "tridiagonal_solve": 8} | dict.fromkeys(_COSTLY, 15)
"""Upper estimates, in multiples of rows × columns × the shorter side."""


def thread_count(jaxpr: Any, mesh: Mesh, most: int) -> int:
    """A thread for each core of a lone CPU device, up to `most`."""
    if most < 2 or mesh.size > 1 or mesh.devices.flat[0].platform != "cpu" or _fans_out(jaxpr):
        return 1
    return min(most, core_count())


@functools.lru_cache(maxsize=8)
def _fans_out(jaxpr: Any) -> bool:
    return any(_is_large_batch(eqn) for eqn in equations(jaxpr) if eqn.primitive.name in _WORK)


def _is_large_batch(eqn: Any) -> bool:
    *batch, rows, columns = eqn.invars[-1].aval.shape
    side = eqn.invars[0].aval.shape[-1] if eqn.primitive.name == "triangular_solve" else min(rows, columns)
    work = _WORK[eqn.primitive.name] * rows * columns * side + 50
    return math.prod(batch) > 1 and math.prod(batch) * work > _FAN_OUT
