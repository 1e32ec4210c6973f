"""The memory and cores that a container or a batch job leaves this process, by its cgroups."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(words: list[str]) -> float | None:
    """None for what is absent or unlimited: "max" in version 2, and −1 in version 1."""
    return float(words[0]) if words and words[0].isdigit() else None


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's groups and all above them, in both versions of cgroups."""
    mounts = {"": _ROOT, controller: _ROOT / controller}
    yield from mounts.values()
    for line in _words(_MEMBERSHIP):
        names, _, group = line.partition(":")[2].partition(":")
        for name in mounts.keys() & names.split(","):
            own = PurePosixPath(group.lstrip("/"))
            yield from (mounts[name] / folder for folder in (own, *own.parents))


def memory_left() -> float:
    """In bytes, or infinity. Files that the kernel has merely cached count as free."""
    left = math.inf
    for group in _groups("memory"):
        for most, used, cached in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            if (limit := _number(_words(group / most))) is not None:
                stat = _words(group / "memory.stat")
                spare = _number(stat[stat.index(cached) + 1 :]) if cached in stat else None
                taken = (_number(_words(group / used)) or 0.0) - (spare or 0.0)
                left = min(left, max(limit - max(taken, 0.0), 0.0))
    return left


def cpu_quota() -> float:
    """In whole cores, or infinity."""
    cores = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if (quota := _number(words)) and (period := _number(words[1:])):
            cores = min(cores, math.ceil(quota / period))
    return cores
