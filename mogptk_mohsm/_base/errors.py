"""This module holds the errors and warnings that users can meet and catch."""

import inspect
import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import mogptk
import psutil
import torch

from .limits import memory_left

MAX_UNCHECKED_BYTES = 2**28  # A job this small runs without a check of the free memory.

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
logging.getLogger("mogptk_mohsm").addFilter(lambda _: _held.get() is None)


class TrainingError(mogptk.CholeskyException, RuntimeError):
    """A covariance could not be factored, or the loss was not finite.

    Parameters
    ----------
    message : str
        The cause, and what to try.
    """

    def __init__(self, message: str) -> None:
        super().__init__(message, None, None)


def available_memory() -> int:
    """Return the free memory in bytes, within any limit of a container."""
    return int(min(psutil.virtual_memory().available, memory_left()))


def require_memory(doubles: float, job: str, advice: str) -> None:
    """Refuse a job before it allocates more than the machine has free."""
    needed = 8 * doubles
    if needed <= MAX_UNCHECKED_BYTES:
        return
    free = available_memory()
    if needed > free:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and {free / 2**30:,.1f} GiB is free. {advice}"
        )


@contextmanager
def ignoring_warnings(message: str | None = None) -> Iterator[None]:
    """Ignore all warnings of this thread, or those of any thread that begin with `message`.

    The filters belong to the whole process, and `catch_warnings` would restore a stale copy of them
    if threads overlap. So this adds one filter and then removes it.
    """
    pattern = re.compile(re.escape(message)) if message else _ThisThread(threading.get_ident())
    ignore_filter: Any = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, ignore_filter)
    try:
        yield
    finally:
        with suppress(ValueError):  # Other code may have reset the filters.
            filters.remove(ignore_filter)


class _ThisThread(NamedTuple):
    """This stands in for a warning filter's pattern, and matches any message of one thread."""

    thread: int

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Yield a list that collects this thread's warnings, and silence its log.

    This serves a fit that is one of many.
    """
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep in the package it arises."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    # Decorators such as `torch.no_grad` put a frame of torch's between two of ours.
    folders = str(Path(__file__).parents[1]), str(Path(torch.__file__).parent / "utils")
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(folders):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
