"""Ctrl-C ends the `mohsm` command quietly during the seconds in which it imports its libraries.

Python runs the package's `__init__` before any code of the command, so that imports this first.
No other program's handling of Ctrl-C is changed.
"""

import os
import signal
import sys


def _is_the_command() -> bool:
    # A worker process inherits `sys.argv` from the command, but has its own `sys.orig_argv`.
    words = sys.orig_argv[1:3]
    is_script = bool(words) and os.path.basename(words[0]) in ("mohsm", "mohsm.exe")
    return is_script or words == ["-m", "mogptk_mohsm"]


def _exit_at_once(*_: object) -> None:
    """End the process without an exception, which a half-imported library might catch."""
    os.write(2, b"mohsm: interrupted\n")
    os._exit(130)


def finish_starting() -> None:
    """Give Ctrl-C back to Python, since from now on there may be files to clean up."""
    if signal.getsignal(signal.SIGINT) is _exit_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit_at_once)
