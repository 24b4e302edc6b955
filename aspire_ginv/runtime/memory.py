"""Refuse a job that cannot fit, before it allocates anything."""

from __future__ import annotations

import os
import resource

from ..errors import InputError
from .cgroups import memory_limits_bytes


def memory_limit_bytes() -> int:
    """The least of the machine's memory, the job's cgroup limit and its address-space limit."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        resource.getrlimit(resource.RLIMIT_AS)[0],
        *memory_limits_bytes(),
    ]
    return min(limit for limit in limits if limit > 0)


def require_memory(needed_bytes: float, job: str, remedy: str) -> None:
    """Raise InputError, with the estimate and the way out, if `job` cannot fit."""
    limit = memory_limit_bytes()
    if needed_bytes > limit:
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:,.1f} GB of memory, and {limit / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )
