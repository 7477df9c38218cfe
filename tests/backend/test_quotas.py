import os

import pytest

from jaxlife.backend.quotas import usable_cores, usable_memory

V1_UNLIMITED = str(2**63 - 4096)
MACHINES = {
    "version 2, in a container": ("0::/", {"memory.max": "3000000\n", "cpu.max": "250000 100000\n"}),
    "version 2, a step of a Slurm job": (
        "0::/slurm/job_7/step_0",
        {
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_7/memory.high": "3000000",
            "slurm/cpu.max": "150000 50000",
            "slurm/job_8/memory.max": "1000",
        },
    ),
    "version 1, under Slurm": (
        "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/other",
        {
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/slurm/job_7/memory.limit_in_bytes": "3000000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
    ),
    "version 1, in a container": (
        "5:memory:/docker/abc\n4:cpuacct,cpu:/docker/abc",
        {"memory/memory.limit_in_bytes": "3000000", "cpu/cpu.cfs_quota_us": "3000", "cpu/cpu.cfs_period_us": "1000"},
    ),
}


@pytest.fixture(autouse=True)
def _sixty_four_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)


@pytest.mark.parametrize("machine", MACHINES)
def test_the_tightest_enclosing_limit_holds(machine, tmp_path):
    groups, limits = MACHINES[machine]
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (usable_cores(tmp_path), usable_memory(tmp_path)) == (3, 3_000_000)


def test_without_groups_the_machine_is_the_limit(tmp_path):
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert (usable_cores(tmp_path), usable_memory(tmp_path)) == (64, memory)
