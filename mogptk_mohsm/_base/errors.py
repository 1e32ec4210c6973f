"""The failures that users can meet and catch."""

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

from .limits import memory_left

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
    return int(min(psutil.virtual_memory().available, memory_left()))


def require_memory(doubles: float, job: str, way_out: str) -> None:
    """Refuse a job before it allocates more than the machine has free."""
    needed = 8 * doubles
    if needed > 2**28 and needed > (free := available_memory()):
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and {free / 2**30:,.1f} GiB is free. {way_out}"
        )


@contextmanager
def ignoring_warnings(message: str | None = None) -> Iterator[None]:
    """Another library's: all of this thread, or those of any thread that begin with `message`.

    The filters belong to the whole process, and `catch_warnings` would restore a stale copy of
    them if threads overlap, so this adds and removes its own.
    """
    pattern = re.compile(re.escape(message)) if message else _ThisThread(threading.get_ident())
    own: Any = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, own)
    try:
        yield
    finally:
        with suppress(ValueError):  # someone has reset them
            filters.remove(own)


class _ThisThread(NamedTuple):
    """In a filter's place for a pattern."""

    thread: int

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """For one of many fits: this thread's warnings go to the list, and its log goes nowhere."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
