"""The processor, and the cores and memory that this process may use under Slurm, Docker and `ulimit`."""

import contextlib
import functools
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in either version. Each one's limit binds."""
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (_GROUPS / (controller if controllers else "") / part for part in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in these files. The list is empty if a file is missing, or says that there is no limit."""
    try:
        found = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return found if min(found, default=0) > 0 else []


@functools.cache
def group_limits() -> tuple[float, float]:
    """The cores and the bytes that the control group allows."""
    files = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    quotas = [_numbers(folder, *names) for folder in _folders("cpu") for names in files]
    sizes = [
        _numbers(folder, name) for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes")
    ]
    shares = [pair[0] / pair[1] for pair in quotas if len(pair) == 2]
    return min(shares, default=math.inf), min((size[0] for size in sizes if size), default=math.inf)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, group_limits()[0]))


@functools.cache
def processor() -> str:
    """Text that differs between machines that may not run each other's native code."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        if features := [line for line in first if line.startswith(("model name", "flags", "Features"))]:
            return "\n".join([platform.machine(), *features])
    return f"{platform.machine()} {platform.node()}"


@functools.cache
def _installed_memory() -> int:
    return psutil.virtual_memory().total


def memory() -> float:
    """The bytes that this process may use. Under a limit on the address space, what is left of that."""
    limit = min(_installed_memory(), group_limits()[1])
    if hasattr(psutil, "RLIMIT_AS") and (space := (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]) > 0:
        return min(limit, max(space - process.memory_info().vms, 0))
    return limit


def share_of_maps_in_use() -> float:
    """The share of Linux's limit on memory maps, often 65,530, that this process has used. It is 0 on other systems."""
    try:
        return _MAPS.read_bytes().count(b"\n") / int(_MOST_MAPS.read_text())
    except (OSError, ValueError):
        return 0.0
