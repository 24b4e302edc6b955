"""A job's limits, from control groups as SLURM and containers lay them out."""

import configparser
import os
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from aspire_ginv.errors import InputError
from aspire_ginv.runtime import cgroups
from aspire_ginv.runtime.memory import memory_limit_bytes, require_memory
from aspire_ginv.runtime.threads import available_cpus

JOB, UNLIMITED = "slurm/uid_1000/job_7", 9223372036854771712
LAYOUTS = {
    "v1": (
        f"10:memory:/{JOB}/step_0/task_0\n4:cpu,cpuacct:/{JOB}/step_0\n1:name=systemd:/system.slice\n0::/\n",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            f"memory/{JOB}/memory.limit_in_bytes": 400_000_000,
            f"memory/{JOB}/step_0/task_0/memory.limit_in_bytes": UNLIMITED,
            "memory/slurm/uid_1000/job_8/memory.limit_in_bytes": 1000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
            f"cpu/{JOB}/cpu.cfs_quota_us": 250_000,
            f"cpu/{JOB}/cpu.cfs_period_us": 100_000,
        },
    ),
    "v2": (
        f"0::/{JOB}/step_0\n",
        {
            f"{JOB}/memory.max": 400_000_000,
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/cpu.max": "250000 100000",
            f"{JOB}/step_0/cpu.max": "max 100000",
        },
    ),
    "container": (  # its own group is mounted as the root
        "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n",
        {
            "memory/memory.limit_in_bytes": 400_000_000,
            "cpu/cpu.cfs_quota_us": 300_000,
            "cpu/cpu.cfs_period_us": 100_000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_jobs_own_limits_are_read(tmp_path, monkeypatch, layout):
    memberships, files = LAYOUTS[layout]
    for name, value in (files | {"memberships": memberships.strip()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("aspire_ginv.runtime.threads._granted_cpus", cgroups.cpu_limits)  # afresh
    assert (memory_limit_bytes(), available_cpus()) == (400_000_000, 3)
    with pytest.raises(InputError, match="0.4 GB is available"):
        require_memory(5e8, "This", "Ask for more.")


def test_a_threadpoolctl_that_misses_numpy_2s_blas_is_not_allowed():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).resolve().parents[2] / "setup.cfg")
    needs = {need.name: need for need in map(Requirement, setup["options"]["install_requires"].split())}
    assert "3.4.0" not in needs["threadpoolctl"].specifier
