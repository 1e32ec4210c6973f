"""The failures that users can meet and catch."""

import inspect
import warnings
from pathlib import Path

import mogptk
import psutil

from .limits import memory_left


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


def warn(message: str) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
