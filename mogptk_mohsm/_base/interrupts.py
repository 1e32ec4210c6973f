"""This module makes Ctrl-C stop work that would otherwise carry on after it.

`fit()` catches a KeyboardInterrupt to keep its best kernel, and pandas' parser turns one into a
parsing error. So the signal is recorded here, and raised as an exception that neither catches.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class _Stop(BaseException):
    """This stands in for KeyboardInterrupt until it leaves `stopping_at_ctrl_c`."""


@dataclass
class _Handler:
    """This handler of SIGINT records the signal, and raises it unless it is held back."""

    received: bool = False
    held_back: bool = False

    def __call__(self, *_: object) -> None:
        self.received = True
        if not self.held_back:
            raise _Stop


@contextmanager
def stopping_at_ctrl_c() -> Iterator[None]:
    """End the block with KeyboardInterrupt on Ctrl-C, whatever the code inside it catches.

    A program that ignores the signal or has its own handler is left as it is.
    """
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    handler = _Handler()
    try:
        signal.signal(signal.SIGINT, handler)
        yield
        if not handler.held_back:
            raise_if_interrupted()
    except BaseException as error:
        if handler.received:
            raise KeyboardInterrupt().with_traceback(error.__traceback__) from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _current_handler() -> _Handler | None:
    """Return the handler of the `stopping_at_ctrl_c` block that this thread is in, if any."""
    handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    return handler if is_main_thread and isinstance(handler, _Handler) else None


def hold_back_ctrl_c() -> None:
    """From now on, let Ctrl-C stop `stopping_at_ctrl_c`'s block only in `raise_if_interrupted`."""
    handler = _current_handler()
    if handler is not None:
        handler.held_back = True


def raise_if_interrupted() -> None:
    """Raise KeyboardInterrupt if Ctrl-C was held back, or lost in a callback or a finaliser."""
    handler = _current_handler()
    if handler is not None and handler.received:
        raise KeyboardInterrupt
