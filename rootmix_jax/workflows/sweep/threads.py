"""How many chunks of a sweep to run at once. One chunk's kernels are too small to share between cores."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

from rootmix_jax.specs.functions.jaxprs import equations

_FAN_OUT = 200_000
"""The work above which jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool, and waits for it on
that same pool. Several such calls at once can deadlock."""
_COSTLY = ("eig", "eigh", "geqrf", "hessenberg", "householder_product", "qr", "schur", "svd")
_WORK = {"cholesky": 0.5, "lu": 2, "triangular_solve": 4, "tridiagonal_solve": 8} | dict.fromkeys(_COSTLY, 15)
"""Upper estimates, in multiples of rows × columns × the shorter side."""
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def thread_count(jaxpr: Any, mesh: Mesh, most: int) -> int:
    """A thread for each core of a lone CPU device, up to `most`."""
    if most < 2 or mesh.size > 1 or mesh.devices.flat[0].platform != "cpu" or _fans_out(jaxpr):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(most, cores or 1, *(math.ceil(quota) for quota in _cpu_quotas()))


def _cpu_quotas() -> list[float]:
    """The limits, in cores, of this process's Linux control groups and of those above them."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return []
    quotas = []
    for _, controllers, name in (fields for fields in memberships if len(fields) == 3):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controllers. A container may see its own group at the top, under any name.
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" is no limit
                texts = [(_GROUPS / controllers / folder / file).read_text() for file in files]
                quota, period = map(int, " ".join(texts).split())
                quotas.append(quota / period)
    return [quota for quota in quotas if quota > 0]


@functools.lru_cache(maxsize=8)
def _fans_out(jaxpr: Any) -> bool:
    return any(_is_large_batch(eqn) for eqn in equations(jaxpr) if eqn.primitive.name in _WORK)


def _is_large_batch(eqn: Any) -> bool:
    *batch, rows, columns = eqn.invars[-1].aval.shape
    side = eqn.invars[0].aval.shape[-1] if eqn.primitive.name == "triangular_solve" else min(rows, columns)
    work = _WORK[eqn.primitive.name] * rows * columns * side + 50
    return math.prod(batch) > 1 and math.prod(batch) * work > _FAN_OUT
