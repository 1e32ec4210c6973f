"""This module shares work between cores, and keeps thread pools from competing for them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
import torch
from threadpoolctl import ThreadpoolController

from .._base.limits import cpu_quota

T = TypeVar("T")
Item = TypeVar("Item")

_this_thread = threading.local()
_lock = threading.Lock()
_limits: list[Any] = []


def _after_fork() -> None:
    """Reset the lock and torch's threads in a forked child.

    The child has none of its parent's threads, and OpenMP would wait for them for ever.
    """
    global _lock
    _lock = threading.Lock()
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool of this process. A forked child inherits no pool's threads."""
    return ThreadPoolExecutor(thread_name_prefix="mohsm")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _quota() -> int:
    """Return the number of cores that the process may use, also inside a container."""
    return int(min(joblib.cpu_count(), cpu_quota()))


def available() -> int:
    """Return how many threads the caller may use. `torch.set_num_threads` lowers the number."""
    if getattr(_this_thread, "alone", False):
        return 1
    return min(torch.get_num_threads(), _quota())


def in_parts(work: Callable[[int, int], T], parts: int) -> list[T]:
    """Return `work(part, parts)` for every part. The first part runs on the calling thread."""
    futures = []
    # Once the main thread has ended, Python's pools take no more work.
    with suppress(RuntimeError):
        for part in range(1, parts):
            futures.append(_pool(os.getpid()).submit(work, part, parts))
    first = work(0, parts)
    unsubmitted = [work(part, parts) for part in range(1 + len(futures), parts)]
    return [first, *(future.result() for future in futures), *unsubmitted]


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on the calling thread: on small matrices its own threads only slow it down."""
    # The limit is process-wide: the first thread in sets it and the last one out lifts it. A
    # limit that another library has set is left to that one, which may lift it before we end.
    with _lock:
        needed = not _limits and any(library.num_threads > 1 for library in _blas().lib_controllers)
        _limits.append(_blas().limit(limits=1) if needed else None)
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def one_core() -> Iterator[None]:
    """Keep the loops and BLAS on the calling thread, for work that is parallel at a higher level.

    It also makes rounding, and so a whole fit, independent of the number of cores.
    """
    was_alone = getattr(_this_thread, "alone", False)
    _this_thread.alone = True
    try:
        with serial_blas():
            yield
    finally:
        _this_thread.alone = was_alone


def each(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Return `work(item)` for every item, computed in parallel on one core each."""

    def share(part: int, parts: int) -> list[T]:
        with one_core():
            return [work(item) for item in items[part::parts]]

    parts = max(min(available(), len(items)), 1)
    shares = in_parts(share, parts)
    return [shares[index % parts][index // parts] for index in range(len(items))]
