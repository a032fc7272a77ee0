"""How much memory this process may still use, given the machine, its container and `ulimit`."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import torch

PROCESS, CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# Windows has no sysconf. 1 TB still catches a request that is far too large.
UNKNOWN_MEMORY = 1e12


class Limit(NamedTuple):
    """One limit on memory."""

    left: float  # in bytes
    source: str  # completes "... GB is left"
    shared: bool = True  # False if each process gets this much


def limits(device: torch.device) -> list[Limit]:
    """Return every limit on the device's memory, less what this process already holds."""
    if device.type == "cuda":
        return [Limit(torch.cuda.get_device_properties(device).total_memory, f"on {device}")]
    held = _held()
    # Pages of files are left out: the system drops them when memory is short.
    resident, total = held.get("RssAnon", 0), UNKNOWN_MEMORY
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = min(_cgroup_limits(), default=math.inf)
    found = [
        Limit(total - resident, "on this machine"),
        Limit(container - resident, "under the limit of this container (cgroup)"),
        *_ulimits(held),
    ]
    return [limit._replace(left=max(0, limit.left)) for limit in found]


def memory_of(device: torch.device) -> float:
    """Return the bytes that this process may still use on the device."""
    return min(limit.left for limit in limits(device))


def _held() -> dict[str, int]:
    """Return Linux's figures for this process's memory, in bytes."""
    rows = (line.split() for line in _lines(PROCESS / "status"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[2:] == ["kB"]}


def _ulimits(held: dict[str, int]) -> Iterator[Limit]:
    if sys.platform == "win32":
        return
    import resource  # Windows has no such module.

    for kind, key, flag in (
        (resource.RLIMIT_AS, "VmSize", "v"),
        (resource.RLIMIT_DATA, "VmData", "d"),
    ):
        soft, _ = resource.getrlimit(kind)
        if soft != resource.RLIM_INFINITY:
            yield Limit(soft - held.get(key, 0), f"under ulimit -{flag}", shared=False)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's cgroup and of those above it, in cgroup version 1 or 2."""
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, name = line.split(":", 2)
        if not controllers:
            root, file = CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            yield from (int(value) for value in _lines(root / folder / file) if value.isdigit())


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
