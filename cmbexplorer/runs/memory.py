"""The memory that this process has, uses and gives back."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from cmbexplorer.solvers import sparse_dense

HERE = "this process"
_process = cache(psutil.Process)  # by number, which a fork changes


@dataclass(frozen=True)
class MemorySample:
    """The resident bytes of a whole process, `HERE` or a worker: its other runs are included."""

    process: str
    size: int


def resident() -> int:
    """Return the resident bytes of this process."""
    return _process(os.getpid()).memory_info().rss


def footprint() -> int:
    """Return the resident bytes of this process, and of the processes that factorise for it."""
    size = resident()
    for child in sparse_dense.children.copy():
        with suppress(psutil.Error):  # it has just ended
            size += psutil.Process(child).memory_info().rss
    return size


def machine_limit() -> int:
    """Return the bytes of the machine, or the limit of our container or batch job if lower."""
    return min([psutil.virtual_memory().total, *cgroup_limits()])


@cache
def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """Return the memory limits of our control group and its ancestors, in version 1 or 2."""
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            top, name = root, "memory.max"
        elif "memory" in controllers.split(","):
            top, name = root / "memory", "memory.limit_in_bytes"
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((top / folder / name).read_text()))
    return limits


def room(limit: int) -> int:
    """Return the bytes by which this process can grow now, within `limit` and what is free."""
    return max(min(limit - resident(), psutil.virtual_memory().available), 0)


def give_back() -> None:
    """Collect reference cycles, and `trim`."""
    gc.collect()
    trim()


def trim() -> None:
    """Return to the system what glibc's arenas keep after `free`."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
