"""This package implements the `mohsm` command."""

import atexit
import io
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib
import mogptk

from .._base.interrupts import stopping_at_ctrl_c
from .arguments import command_parser, format_message
from .files import say
from .fit import fit, inspect
from .predict import predict
from .update import update

# Each subcommand is run by one function, which takes the parsed arguments.
_COMMANDS = {"fit": fit, "inspect": inspect, "predict": predict, "update": update}


def _show_warning(message: object, *args: object, **kwargs: object) -> None:
    """Print a warning on one line, without the file and line number that Python would add."""
    say(format_message(message))


class _LogAsWarnings(logging.Handler):
    """This handler prints the library's log as its warnings are printed."""

    def emit(self, record: logging.LogRecord) -> None:
        _show_warning(record.getMessage())


@contextmanager
def _showing_warnings() -> Iterator[None]:
    """Print each warning that the library issues or logs as a line on standard error."""
    logger = logging.getLogger("mogptk_mohsm")
    handler = _LogAsWarnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with stopping_at_ctrl_c(), _showing_warnings():
            arguments = command_parser().parse_args(argv)
            matplotlib.use("Agg")
            if isinstance(sys.stdout, io.TextIOWrapper):
                # The output is UTF-8 like the written files, whatever the locale is.
                sys.stdout.reconfigure(encoding="utf-8")
            _COMMANDS[arguments.command](arguments)
    except (ValueError, OSError, MemoryError, mogptk.CholeskyException) as error:
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        else:
            # A MemoryError usually has no message.
            cause = str(error) or "there is not enough memory"
        say(f"error: {format_message(cause)}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    finally:
        if argv is None:
            # Python takes a second to unload torch, and Ctrl-C must not change the status then.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
    return 0
