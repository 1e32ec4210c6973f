"""This module reads from cgroups the memory and cores that a container or batch job allows."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    """Return the words in a file, or an empty list if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(words: list[str]) -> float | None:
    """Return the first word as a number, or None if it is absent or means "no limit".

    No limit is "max" in version 2 of cgroups, and −1 in version 1.
    """
    return float(words[0]) if words and words[0].isdigit() else None


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's cgroups and of their ancestors, in versions 1 and 2."""
    mounts = {"": _ROOT, controller: _ROOT / controller}
    yield from mounts.values()
    for line in _words(_MEMBERSHIP):
        names, _, group = line.partition(":")[2].partition(":")
        for name in mounts.keys() & names.split(","):
            group_path = PurePosixPath(group.lstrip("/"))
            yield from (mounts[name] / folder for folder in (group_path, *group_path.parents))


def memory_left() -> float:
    """Return the bytes left under the limits, or infinity. The page cache counts as free."""
    left = math.inf
    for group in _groups("memory"):
        for limit_file, usage_file, cache_key in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            if (limit := _number(_words(group / limit_file))) is not None:
                stat = _words(group / "memory.stat")
                cached_bytes = (
                    _number(stat[stat.index(cache_key) + 1 :]) if cache_key in stat else None
                )
                used_bytes = (_number(_words(group / usage_file)) or 0.0) - (cached_bytes or 0.0)
                left = min(left, max(limit - max(used_bytes, 0.0), 0.0))
    return left


def cpu_quota() -> float:
    """Return the CPU quota in whole cores, or infinity."""
    cores = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max")
        if not words:
            words = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        quota = _number(words)
        period = _number(words[1:])
        if quota and period:
            cores = min(cores, math.ceil(quota / period))
    return cores
