"""The `mohsm` command."""

import io
import sys
import warnings
from collections.abc import Sequence

import matplotlib
import mogptk

from .arguments import command_parser, one_line
from .fit import fit, inspect
from .predict import predict

_COMMANDS = {"fit": fit, "inspect": inspect, "predict": predict}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = command_parser().parse_args(argv)
    matplotlib.use("Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in the files, whatever the locale
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"mohsm: {one_line(message)}", file=sys.stderr
        )
        try:
            _COMMANDS[arguments.command](arguments)
        except (ValueError, OSError, MemoryError, mogptk.CholeskyException) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else str(error) or "there is not enough memory"
            )
            print(f"mohsm: error: {one_line(cause)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mohsm: interrupted", file=sys.stderr)
            return 130
    return 0
