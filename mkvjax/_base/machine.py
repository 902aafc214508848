"""The cores and the memory that this process may use, also within nested control groups."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# For versions 2 and 1: the files of a limit and of the use, and the lines of the caches that
# the kernel reclaims. `file` and `cache` will not do, as they include shared memory.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "(?:active_file|inactive_file|slab_reclaimable)"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
)


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas(_PROCESS)])


def free_memory() -> int:
    found = [psutil.virtual_memory().available]
    for group in _groups(_PROCESS, "memory"):
        for limit, usage, reclaimable in _MEMORY_FILES:
            if most := _numbers(group / limit):
                cache = re.findall(rf"^{reclaimable} (\d+)", _text(group / "memory.stat"), re.M)
                used = sum(_numbers(group / usage)) - sum(map(int, cache))
                found.append(max(0, most[0] - max(0, used)))
    return min(found)


@functools.cache
def _quotas(process: Path) -> list[int]:
    found = []
    for group in _groups(process, "cpu"):
        old = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        # Without a quota there is only the period.
        if len(share := _numbers(group / "cpu.max") or old) == 2:
            found.append(math.ceil(share[0] / share[1]))
    return found


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folder of the process's own group, and of each above it: any may set a limit."""
    for line in _text(process / "cgroup").splitlines():
        _, controllers, own = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        for mount in _text(process / "mountinfo").splitlines():
            fields, (kind, *_, options) = mount.split(), mount.partition(" - ")[2].split()
            is_old = kind == "cgroup" and controller in options.split(",")
            if is_old if controllers else kind == "cgroup2":
                path, root = PurePosixPath(own), fields[3]
                inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
                yield from (Path(fields[4]) / each for each in [inner, *inner.parents])


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""
