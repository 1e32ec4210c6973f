"""This package implements the `mohsm` command."""

import io
import sys
import warnings
from collections.abc import Sequence

import matplotlib
import mogptk

from .arguments import command_parser, format_message
from .fit import fit, inspect
from .predict import predict

# Each subcommand is run by one function, which takes the parsed arguments.
_COMMANDS = {"fit": fit, "inspect": inspect, "predict": predict}


def _show_warning(message: object, *args: object, **kwargs: object) -> None:
    """Print a warning on one line, without the file and line number that Python would add."""
    print(f"mohsm: {format_message(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = command_parser().parse_args(argv)
    matplotlib.use("Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # The output is UTF-8 like the written files, whatever the locale is.
        sys.stdout.reconfigure(encoding="utf-8")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _COMMANDS[arguments.command](arguments)
        except (ValueError, OSError, MemoryError, mogptk.CholeskyException) as error:
            if isinstance(error, OSError) and error.filename:
                cause = f"{error.filename}: {error.strerror}"
            else:
                # A MemoryError usually has no message.
                cause = str(error) or "there is not enough memory"
            print(f"mohsm: error: {format_message(cause)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mohsm: interrupted", file=sys.stderr)
            return 130
    return 0
