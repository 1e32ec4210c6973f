"""This module defines the command's flags, and translates them to the library's arguments."""

import argparse
import os
import re
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from .. import __version__
from .._imputation.filling import SWITCHES
from .._imputation.fills import STATISTICS
from .._pipeline.statements import KINDS
from .._search.budget import EFFORTS
from .._tables.dataset.zones import DATA_ZONE
from .._tables.options import Options
from .._tables.parsing.counted_dates import UNIX_UNITS

# Each of these options of `read_table` has a flag of the same name.
_READING_OPTIONS = [field.name for field in fields(Options)]


class _Parser(argparse.ArgumentParser):
    """This parser reports an error on one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _path(text: str) -> Path:
    """Return a path with its ~ expanded, which a shell does not do in --output=~/folder."""
    return Path(os.path.expanduser(text))


def _horizon(text: str) -> int | str:
    """Return a number of steps as an integer, and a duration as its text."""
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else text


def _period(text: str) -> float | str:
    """Return a period in the unit of the times as a number, and a duration as its text."""
    try:
        return float(text)
    except ValueError:
        return text


def _zone(text: str) -> str:
    """Return the name of a time zone, after checking that there is such a zone."""
    try:
        if text == DATA_ZONE or pd.Timestamp(0, tz=text).tz is not None:
            return text
    except (KeyError, ValueError, IndexError, OSError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is no time zone such as Europe/Paris")


def _add_prediction_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what a table of predictions holds."""
    parser.add_argument(
        "--quantiles",
        nargs="+",
        type=float,
        metavar="SHARE",
        help="add a column for each of these quantiles, such as 0.1 0.5 0.9",
    )
    parser.add_argument(
        "--tz",
        type=_zone,
        metavar="ZONE",
        help="show times in this zone, such as Europe/Paris or UTC (default: the table's own)",
    )


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that stand for the options of `read_table`."""
    group = parser.add_argument_group("reading the table, when it cannot be worked out")
    group.add_argument(
        "--x", nargs="+", metavar="COLUMN", help="the time column, or a date and a time column"
    )
    group.add_argument(
        "--channels", nargs="+", metavar="NAME", help="the channels to use (default: all)"
    )
    group.add_argument(
        "--covariates",
        nargs="+",
        metavar="COLUMN",
        help="known drivers of the channels, which get no model of their own",
    )
    group.add_argument(
        "--na-values",
        nargs="*",
        metavar="TEXT",
        help="more marks of a gap, such as -200; none to keep -9999 as a number",
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2020 is in February",
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument(
        "--key",
        nargs="*",
        metavar="COLUMN",
        help="what names the series in a long table; none for a wide one",
    )
    group.add_argument(
        "--error-bars",
        nargs="*",
        metavar="VALUES=ERRORS",
        help="such as flux=flux_sd; none to read all as channels",
    )
    group.add_argument("--date-format", metavar="FORMAT", help="such as %%y-%%m-%%d")
    group.add_argument(
        "--unix-time",
        choices=UNIX_UNITS,
        help="read the time as a count of these since 1970, or as a spreadsheet's serial dates",
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the name of a workbook's sheet")
    group.add_argument(
        "--sampling-rate", type=float, metavar="HERTZ", help="for a table that has no times"
    )


def _add_stage_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how a fit adapts to the data."""
    group = parser.add_argument_group("adapting to the data")
    group.add_argument(
        "--bounds",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "LOW", "HIGH"),
        help="keep a channel's predictions in this range; 'none' is no bound; may be repeated",
    )
    group.add_argument(
        "--kind",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "KIND"),
        help=f"what a channel is: {', '.join(KINDS)}; may be repeated",
    )
    group.add_argument(
        "--seasons",
        nargs="+",
        type=_period,
        metavar="PERIOD",
        help="periods that the data are known to have: durations such as 1D 7D, or numbers",
    )
    group.add_argument(
        "--replace-outliers",
        action="store_true",
        help="fill the outliers that the model leaves out, like gaps",
    )
    help_by_switch = {
        "bounds": "allow negative predictions in channels that are never negative",
        "transform": "take no root or logarithm",
        "robust": "keep wild, stuck and misdated readings",
        "volatility": "keep the band from following calm and rough spells",
        "trend": "let forecasts return to the level",
        "effects": "look for no steps, markers or slow responses",
        "calibrate": "leave the bands as the model has them, whatever the backtest shows",
        "kinds": "infer no angles, meters, sums, ceilings or stuck sensors",
    }
    for name, help_text in help_by_switch.items():
        group.add_argument(f"--no-{name}", action="store_true", help=help_text)


def adapting_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `fit` that say how it adapts to the data."""
    options: dict[str, Any] = {name: not getattr(arguments, f"no_{name}") for name in SWITCHES}
    if arguments.bounds and arguments.no_bounds:
        raise ValueError("--bounds and --no-bounds contradict each other")
    if arguments.bounds:
        options["bounds"] = {
            name: tuple(None if end.lower() == "none" else end for end in ends)
            for name, *ends in arguments.bounds
        }
    if arguments.kind and arguments.no_kinds:
        raise ValueError("--kind and --no-kinds contradict each other")
    if arguments.kind:
        options["kinds"] = dict(arguments.kind)
    if arguments.seasons:
        options["seasons"] = arguments.seasons
    return options


def command_parser() -> argparse.ArgumentParser:
    """Return the parser for `mohsm` and its subcommands."""
    parser = _Parser(
        prog="mohsm", description="Fill gaps in related time series, and forecast them."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    about = (
        "Fit a model to a table, and score it beside a plain GP on a held-out part. Then, given "
        "all the data, write filled.csv, its standard deviations sd.csv, plot.png and model.mohsm."
    )
    fit = commands.add_parser("fit", help="fit a table and fill its gaps", description=about)
    inspect = commands.add_parser(
        "inspect",
        help="say how a table is read",
        description="Print the time, the channels, their gaps and what is left out.",
    )
    for command in (fit, inspect):
        command.add_argument(
            "data",
            type=_path,
            help="a table as text, xlsx, JSON or Parquet, or a recording as WAV, EDF, BDF, "
            "miniSEED, SAC or NetCDF",
        )
    fit.add_argument(
        "-o",
        "--output",
        type=_path,
        metavar="FOLDER",
        help="default: DATA's name plus _mohsm, here",
    )
    fit.add_argument("-P", type=int, help="the number of windows (default: chosen)")
    fit.add_argument("-Q", type=int, help="the number of components in a window (default: chosen)")
    fit.add_argument(
        "--holdout",
        type=float,
        default=0.15,
        metavar="SHARE",
        help="to score on; 0 for none (default: 0.15)",
    )
    fit.add_argument(
        "--freq", metavar="STEP", help="add and fill absent rows: auto, or a step such as 15min"
    )
    fit.add_argument(
        "--max-gap",
        metavar="LENGTH",
        help="leave gaps open that have more rows, or last over 6h, say",
    )
    fit.add_argument(
        "--statistic",
        choices=list(STATISTICS),
        default="mean",
        help="to fill with: the mean keeps totals right, and the median errs least (default: mean)",
    )
    fit.add_argument(
        "--keep-format",
        action="store_true",
        help="write with the file's own separator, decimal mark, encoding and titles",
    )
    fit.add_argument(
        "--report",
        nargs="?",
        type=_path,
        const=True,
        metavar="FILE",
        help="also write the summary and the main plots as one page (default: FOLDER/report.html)",
    )
    _add_stage_options(fit)
    fit.add_argument(
        "--effort",
        choices=list(EFFORTS),
        default="normal",
        help="how much work the search may spend (default: normal)",
    )
    fit.add_argument("--seed", type=int, default=0, help="default: 0")
    fit.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    about = "Write time, channel, mean, sd, lower, upper and median as CSV."
    predict = commands.add_parser("predict", help="predict with a saved model", description=about)
    predict.add_argument("model", type=_path, help="a model.mohsm from mohsm fit")
    predict.add_argument(
        "data", type=_path, nargs="?", help="new observations, to use in place of the model's own"
    )
    when = predict.add_mutually_exclusive_group()
    when.add_argument(
        "--at",
        nargs="+",
        metavar="TIME",
        help="as the data spell them, or such as 2020-01-31T12:00",
    )
    when.add_argument(
        "--ahead", type=_horizon, metavar="STEPS", help="forecast this many steps, or 7D, say"
    )
    predict.add_argument(
        "-o", "--output", type=_path, metavar="FILE", help="default: standard output"
    )
    about = (
        "Take new rows into a saved model, without training it. Write the flagged readings to "
        "flags.csv and the forecast to forecast.csv, and then replace the model."
    )
    update = commands.add_parser("update", help="add new rows to a saved model", description=about)
    update.add_argument("model", type=_path, help="a model.mohsm from mohsm fit, which is replaced")
    update.add_argument(
        "data", type=_path, help="the new rows, written like the model's table; there may be none"
    )
    update.add_argument(
        "--ahead",
        type=_horizon,
        metavar="STEPS",
        help="forecast this many steps, or 7D, say (default: a day, or 12 steps if that is more)",
    )
    update.add_argument(
        "-o",
        "--output",
        type=_path,
        metavar="FOLDER",
        help="default: beside MODEL, and with its name in front unless that is model.mohsm",
    )
    for command in (predict, update):
        _add_prediction_options(command)
    for command in (fit, inspect, predict, update):
        _add_reading_options(command)
    return parser


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `read_table` that were given. A flag with an empty list means False."""
    given = {name: getattr(arguments, name) for name in _READING_OPTIONS}
    pairs = given["error_bars"]
    if pairs:
        if not all("=" in pair for pair in pairs):
            raise ValueError("--error-bars takes pairs of columns, such as flux=flux_sd")
        given["error_bars"] = dict(pair.rsplit("=", 1) for pair in pairs)
    return {
        name: False if value == [] else value for name, value in given.items() if value is not None
    }
