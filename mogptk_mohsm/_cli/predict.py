"""This module implements `mohsm predict`."""

import argparse
import sys
from typing import Any

import pandas as pd

from .._base.types import Times
from .._models.model import Model
from .._saving.files import load
from .._tables.dataset.further import further_table
from .._tables.parsing import values
from .._tables.parsing.dates import clock_seconds
from .._tables.parsing.spelling import read_times, shown_in_zone
from .._tables.results.writing import as_csv
from .arguments import reading_options
from .files import protect_inputs, write


def _parse_times(model: Model, cells: list[str], reading: dict[str, Any]) -> Times:
    """Return the values of --at as times, parsed as the model's table was."""
    has_dates = model._clock.common[0] is not None
    if has_dates:
        # Numbers count the model's unit, unless the table wrote its dates like 20200131.
        are_counts = all(map(values.is_number, cells)) and not reading.get("compact")
        return cells if are_counts else read_times(cells, reading)
    column = pd.Series(cells, dtype=object)
    if all(map(values.is_time_of_day, cells)):
        return clock_seconds(column)
    wrong = [cell for cell in cells if not values.is_number(cell)]
    if wrong:
        raise ValueError(
            f"--at: the model's times are plain numbers, and {wrong[0]!r} is not. If they are Unix "
            "times, fit with --unix-time to use dates"
        )
    return values.as_floats(column)


def predict(arguments: argparse.Namespace) -> None:
    """Load a model, condition it on any new data, and write its predictions as CSV."""
    protect_inputs([arguments.model, arguments.data], [arguments.output])
    if arguments.ahead is not None and arguments.ahead < 1:
        raise ValueError("--ahead must be at least 1")
    model = load(arguments.model)
    if not isinstance(model, Model):
        raise ValueError(
            f"{arguments.model} holds repeated trials: save model.trial(k) to predict within one"
        )
    reading = getattr(model.dataset[0], "reading", {})
    if arguments.data is not None:
        table = further_table(arguments.data, model.dataset, reading_options(arguments))
        model = model.condition(table.dataset())
        reading = table.reading
    if arguments.ahead is not None:
        frame = model.forecast(arguments.ahead)
    else:
        times = _parse_times(model, arguments.at, reading) if arguments.at else None
        frame = model.predict_frame(times)
    if "time" in frame:
        frame["time"] = shown_in_zone(frame["time"], reading)
    if arguments.output is None:
        sys.stdout.write(as_csv(frame))
    else:
        write(arguments.output, as_csv(frame).encode())
