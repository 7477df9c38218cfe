"""How much of a machine this process may use, under a container's or a batch system's control groups."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_UNKNOWN_MEMORY = 8 << 30


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or its quota of processor time if that is less."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups(root, "cpu"):
        for share in (_numbers(group, "cpu.max"), _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")):
            if len(share) == 2:
                cores.append(math.ceil(share[0] / share[1]))
    return min(cores)


def usable_memory(root: Path = Path("/")) -> int:
    """In bytes."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_UNKNOWN_MEMORY]
    for group in _groups(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group, name)
    return min(limits)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's groups, of version 1 or 2, and of all that enclose them: Slurm limits the job's.

    In a container only the last may exist, since its own group is mounted as the top.
    """
    mounts = root / "sys/fs/cgroup"
    yield from (mounts, mounts / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (mounts / controllers / group for group in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """The limits in some files. "max" and -1 say that there is none."""
    try:
        words = [word for name in names for word in (group / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return [int(word) for word in words if word.isdecimal() and int(word)]
