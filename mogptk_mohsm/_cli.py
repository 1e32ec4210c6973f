"""The `mohsm` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import matplotlib
import mogptk
import numpy as np
import pandas as pd

from . import __version__
from ._atomic import replacing
from ._evaluation.scores import evaluate
from ._imputation import SWITCHES, fill
from ._models.baselines import PlainGP
from ._models.model import Model
from ._models.spectral import MOHSM
from ._prediction.view import kernel_rows
from ._saving.files import load, save
from ._tables.table import Table, parse_table
from ._tables.values import is_number
from ._types import Time
from .datasets._splits import hide_share, hide_stretch

_READING = ("x", "channels", "na_values", "dayfirst", "decimal", "encoding", "sheet")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table, when it cannot be worked out")
    group.add_argument(
        "--x", nargs="+", metavar="COLUMN", help="the time column, or a date and a time column"
    )
    group.add_argument(
        "--channels", nargs="+", metavar="NAME", help="the channels to use (default: all)"
    )
    group.add_argument(
        "--na-values", nargs="+", metavar="TEXT", help="more marks of a gap, such as -200"
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2020 is in February",
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="the name of a workbook's sheet")


def _add_adapting_options(parser: argparse.ArgumentParser) -> None:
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
        "--replace-outliers",
        action="store_true",
        help="fill the readings that were set aside, like gaps",
    )
    for name, effect in {
        "bounds": "allow negative predictions in channels that are never negative",
        "transform": "take no root or logarithm",
        "robust": "set no wild readings aside",
        "volatility": "keep the band from following calm and rough spells",
        "trend": "let forecasts return to the level",
    }.items():
        group.add_argument(f"--no-{name}", action="store_true", help=effect)


def _switches(arguments: argparse.Namespace) -> dict[str, Any]:
    switches: dict[str, Any] = {name: not getattr(arguments, f"no_{name}") for name in SWITCHES}
    if arguments.bounds and arguments.no_bounds:
        raise ValueError("--bounds and --no-bounds contradict each other")
    if arguments.bounds:
        switches["bounds"] = {
            name: tuple(None if end.lower() == "none" else end for end in ends)
            for name, *ends in arguments.bounds
        }
    return switches


def _parser() -> argparse.ArgumentParser:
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
    fit.add_argument(
        "data", type=Path, help="a CSV, TSV or xlsx file: a time column and columns of numbers"
    )
    fit.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="default: DATA's name plus _mohsm, here"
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
    _add_adapting_options(fit)
    fit.add_argument("--seed", type=int, default=0, help="default: 0")
    fit.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    about = "Write time, channel, mean, sd, lower and upper as CSV, by default at the data's times."
    predict = commands.add_parser("predict", help="predict with a saved model", description=about)
    predict.add_argument("model", type=Path, help="a model.mohsm from mohsm fit")
    predict.add_argument(
        "data", type=Path, nargs="?", help="new observations, to use in place of the model's own"
    )
    when = predict.add_mutually_exclusive_group()
    when.add_argument(
        "--at", nargs="+", metavar="TIME", help="numbers, or dates such as 2020-01-31T12:00"
    )
    when.add_argument(
        "--ahead", type=int, metavar="STEPS", help="forecast this many steps past the data"
    )
    predict.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: standard output"
    )
    for command in (fit, predict):
        _add_reading_options(command)
    return parser


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and re.match(r"\s*[=+\-@]", cell) and not is_number(cell)
        else cell
    )


def _csv(frame: pd.DataFrame) -> str:
    return frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _write(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def _protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    for source in filter(None, inputs):
        for target in filter(None, outputs):
            if target.exists() and source.exists() and target.samefile(source):
                raise ValueError(
                    f"{target} is the input, and would be overwritten; choose another --output"
                )


def _held_out(dataset: mogptk.DataSet, share: float, seed: int) -> mogptk.DataSet:
    """A copy that hides a third of the share in one stretch, and the rest at random."""
    hidden, rng = dataset.copy(), np.random.default_rng(seed)
    for channel in hidden:
        if share * len(channel.Y) >= 3 and channel.get_input_dims() == 1:
            hide_stretch(channel, share / 3, rng)
        hide_share(channel, 2 * share / 3, rng)
    return hidden


def _read(arguments: argparse.Namespace) -> Table:
    return parse_table(arguments.data, **{name: getattr(arguments, name) for name in _READING})


def _fit(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.holdout <= 0.5:
        raise ValueError(f"--holdout must be from 0 to 0.5, not {arguments.holdout}")
    folder = arguments.output or Path(f"{arguments.data.name.split('.')[0]}_mohsm")
    filled, sd, plot, saved = outputs = [
        folder / n for n in ("filled.csv", "sd.csv", "plot.png", "model.mohsm")
    ]
    _protect([arguments.data], [folder, *outputs])
    table = _read(arguments)
    dataset = table.dataset()
    split = _held_out(dataset, arguments.holdout, arguments.seed)
    model = MOHSM(split, arguments.P, arguments.Q)
    folder.mkdir(parents=True, exist_ok=True)  # before the fit, so that a bad place fails early
    whole = model.fit(arguments.seed, progress=not arguments.quiet, **_switches(arguments))
    whole = whole.condition(dataset)
    save(whole, saved)
    for path, frame in zip(
        (filled, sd), fill(table, whole, arguments.replace_outliers), strict=True
    ):
        _write(path, _csv(frame))
    if len(table.inputs) == 1:
        with replacing(plot) as file:
            whole.plot_prediction()[0].savefig(file, format="png", dpi=120)
    else:
        outputs.remove(plot)
    if any(split.has_test_data()):
        scores = evaluate(model, PlainGP(split).fit(progress=not arguments.quiet))
        print(f"Scores on {sum((~channel.mask).sum() for channel in split)} held-out points:")
        print(scores.drop(columns="NLL").to_string(float_format="{:.4g}".format, index_names=False))
    if len(outliers := whole.outliers()):
        kept = "replaced in" if arguments.replace_outliers else "left as they are in"
        print(f"Set aside as outliers, and {kept} {filled.name}: {len(outliers):,}")
        print(outliers.to_string(index=False, max_rows=20))
    print("Wrote", ", ".join(map(str, outputs)))


def _ahead(model: Model, steps: int) -> list[Time]:
    if steps < 1 or model.gpr.input_dims != 2:
        raise ValueError("--ahead must be at least 1, and needs a model with one input dimension")
    clock = model._clock
    x = np.unique(kernel_rows(model._clock, model.dataset.get_prediction_data())[:, 1])
    if (
        clock.common[0]
        and len(x) > 2
        and (step := pd.infer_freq(dates := pd.DatetimeIndex(clock.dates(x))))
    ):
        return list(
            pd.date_range(dates[-1], periods=steps + 1, freq=step)[1:]
        )  # months differ in length
    return list(
        clock.dates(
            x[-1] + (np.median(np.diff(x)) if len(x) > 1 else 1.0) * np.arange(1, steps + 1)
        )
    )


def _predict(arguments: argparse.Namespace) -> None:
    _protect([arguments.model, arguments.data], [arguments.output])
    model = load(arguments.model)
    if arguments.data is not None:
        model = model.condition(_read(arguments).dataset())
    at = arguments.at if arguments.ahead is None else _ahead(model, arguments.ahead)
    text = _csv(model.predict_frame(at))
    if arguments.output is None:
        sys.stdout.write(text)
    else:
        _write(arguments.output, text)


def _one_line(message: object) -> str:
    """The library's message on one line, naming flags in place of keyword arguments."""
    text = (
        " ".join(str(message).split())
        .replace("dayfirst=False", "--no-dayfirst")
        .replace("dayfirst=True", "--dayfirst")
    )
    return re.sub(
        rf"\b({'|'.join(_READING)})=('.')?",
        lambda m: f"--{m[1].replace('_', '-')} {m[2] or ''}".strip(),
        text,
    )


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    matplotlib.use("Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in the files, whatever the locale
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"mohsm: {_one_line(message)}", file=sys.stderr
        )
        try:
            (_fit if arguments.command == "fit" else _predict)(arguments)
        except (ValueError, OSError, MemoryError, mogptk.CholeskyException) as error:
            cause = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and error.filename
                else error
            )
            print(f"mohsm: error: {_one_line(cause)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("mohsm: interrupted", file=sys.stderr)
            return 130
    return 0
