"""This module prints the library's warnings and its log on standard error, each message once."""

import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .advice import for_the_shell
from .files import say

# Two fits of one table say the same things, but count other numbers of readings.
_COUNT = re.compile(r"^\w+\(\) |\b\d[\d,]* (of [\d,]+ )?(\w+ )?(reading|point)s?\b")


class _Forwarder(logging.Handler):
    """This handler passes the text of each record to a function."""

    def __init__(self, receive: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self.receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self.receive(record.getMessage())


@contextmanager
def _sending_warnings_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Pass each warning that is issued or logged to this function, and not to an outer one."""
    logger = logging.getLogger("mogptk_mohsm")
    outer_handlers = logger.handlers
    others = [handler for handler in outer_handlers if not isinstance(handler, _Forwarder)]
    logger.handlers = [*others, _Forwarder(receive)]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: receive(str(message))
            yield
    finally:
        logger.handlers = outer_handlers


@contextmanager
def showing_warnings(command: str) -> Iterator[None]:
    """Print each distinct warning as one line, in the terms of this subcommand."""
    shown: set[str] = set()

    def show(message: str) -> None:
        line = for_the_shell(message, command)
        if line not in shown:
            shown.add(line)
            say(line)

    with _sending_warnings_to(show):
        yield


@contextmanager
def keeping_latest_counts() -> Iterator[None]:
    """Hold warnings until the block ends. Of those that differ only in a count, show the last."""
    latest: dict[str, str] = {}

    def hold(message: str) -> None:
        latest[_COUNT.sub("", message)] = message

    try:
        with _sending_warnings_to(hold):
            yield
    finally:
        for message in latest.values():
            logging.getLogger("mogptk_mohsm").warning(message)
