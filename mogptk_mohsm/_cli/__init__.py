"""This package implements the `mohsm` command."""

import atexit
import io
import signal
import sys
from collections.abc import Sequence

import matplotlib
import mogptk

from .._base.interrupts import stopping_at_ctrl_c
from .._base.starting import finish_starting
from .advice import for_the_shell
from .arguments import command_parser
from .files import say
from .fit import fit, inspect
from .messages import showing_warnings
from .predict import predict
from .update import update

# Each subcommand is run by one function, which takes the parsed arguments.
_COMMANDS = {"fit": fit, "inspect": inspect, "predict": predict, "update": update}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        finish_starting()
        with stopping_at_ctrl_c():
            arguments = command_parser().parse_args(argv)
            matplotlib.use("Agg")
            if isinstance(sys.stdout, io.TextIOWrapper):
                # The output is UTF-8 like the written files, whatever the locale is.
                sys.stdout.reconfigure(encoding="utf-8")
            with showing_warnings(arguments.command):
                _COMMANDS[arguments.command](arguments)
    except (ValueError, OSError, MemoryError, mogptk.CholeskyException) as error:
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        else:
            # A MemoryError usually has no message.
            cause = str(error) or "there is not enough memory"
        say(f"error: {for_the_shell(cause)}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    finally:
        if argv is None:
            # Python takes a second to unload torch, and Ctrl-C must not change the status then.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
    return 0
