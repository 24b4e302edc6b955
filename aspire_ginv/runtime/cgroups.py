"""The limits that a batch system or a container has put on this process."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def memory_limits_bytes() -> list[int]:
    return [limit for (limit,) in _limits("memory", v1=["memory.limit_in_bytes"], v2=["memory.max"])]


def cpu_limits() -> list[int]:
    quotas = _limits("cpu", v1=["cpu.cfs_quota_us", "cpu.cfs_period_us"], v2=["cpu.max"])
    return [math.ceil(quota / period) for quota, period in quotas]


def _limits(controller: str, v1: list[str], v2: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for each group with a limit. SLURM's is on the job, above the task."""
    for hierarchy, names in ((controller, v1), ("", v2)):
        group = _own_group(hierarchy)
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                text = " ".join((_MOUNT / hierarchy / level / name).read_text() for name in names)
                numbers = [int(word) for word in text.split()]
                if min(numbers) > 0:
                    yield numbers


def _own_group(hierarchy: str) -> PurePosixPath:
    """This process's group, from the root of a controller's hierarchy. Version 2's has no name."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if hierarchy in controllers.split(","):
                return PurePosixPath(path.lstrip("/"))
    return PurePosixPath()
