"""Commands that replace the same model file take turns, so that none undoes another's work."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .files import say


def _version(status: os.stat_result) -> tuple[int, int, int]:
    """Return numbers that change when a file is replaced or rewritten."""
    return status.st_ino, status.st_size, status.st_mtime_ns


def _wait_for_lock(descriptor: int, path: Path) -> None:
    """Lock an open file, if its file system has locks. Closing the file releases the lock."""
    import fcntl  # Windows lacks this module.

    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"waiting for another run to finish with {path}")
            fcntl.flock(descriptor, fcntl.LOCK_EX)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock on the file itself, which leaves no lock file behind even after a crash."""
    if sys.platform == "win32":  # There a file cannot be replaced while it is open.
        yield
        return
    while True:
        with open(path, "rb") as file:
            _wait_for_lock(file.fileno(), path)
            # The run before may have replaced the file, and then it is the new one to lock.
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                yield
                return


@contextmanager
def exclusive(path: Path) -> Iterator[Callable[[], None]]:
    """Wait for other commands to finish with a file, and keep them waiting during the block.

    Not every system has locks, and not every program heeds them. So this yields a function that
    raises an OSError if the file has changed all the same.
    """
    with _locked(path):
        version = _version(path.stat())

        def require_unchanged() -> None:
            if _version(path.stat()) != version:
                raise OSError(
                    f"another program changed {path} meanwhile, so nothing was written; run this "
                    "command again"
                )

        yield require_unchanged
