"""How many cores this process may use."""

import contextlib
import math
import os
from pathlib import Path

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, _cpu_quotas())])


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
