"""The cores and memory that this process may use, which a container or a batch job may limit."""

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def usable_cores() -> int:
    """The cores that the process may run on, or its quota of CPU time, rounded up, if less."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        import psutil

        process = psutil.Process()
        allowed = process.cpu_affinity() if hasattr(process, "cpu_affinity") else ()
        # Windows reports one group of 64 cores at most, though threads may run on every group.
        cores = len(allowed) if allowed and (os.cpu_count() or 1) <= 64 else os.cpu_count() or 1
    return min(cores, _core_quota() or cores)


@functools.cache
def memory_bytes() -> int:
    """The machine's memory, or the lowest limit of the process's control groups."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
        # Version 1 also tells of the parents that a container cannot see.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
        limits += map(int, inherited)
    return min(limits)


@functools.cache
def _core_quota() -> int | None:
    quotas = []
    for group in _groups("cpu"):
        older = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        if len(pair := _numbers(group / "cpu.max") or older) == 2:
            quotas.append(math.ceil(pair[0] / pair[1]))
    return min(quotas, default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control group and of its parents, in either version."""
    paths = {}
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup"), re.M):
        if not names or controller in names.split(","):
            paths["cgroup" if names else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, mount, kind, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.M):
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            parts: tuple[str, ...] = ()
            # A container may be told its path on the host, and see only its own group.
            with contextlib.suppress(ValueError):
                parts = paths[kind].relative_to(_unescaped(root)).parts
            if ".." not in parts:
                yield from (Path(_unescaped(mount), *parts[:n]) for n in range(len(parts) + 1))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _numbers(file: Path) -> list[int]:
    """The positive ones, because "max" and -1 stand for no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word)]


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
