"""`mohsm predict`."""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Time, Times
from .._models.model import Model
from .._prediction.view import kernel_rows
from .._saving.files import load
from .._tables.dataset.further import further_table
from .._tables.parsing import values
from .._tables.parsing.dates import clock_seconds
from .._tables.parsing.spelling import read_times, shown_in_zone
from .._tables.results.writing import as_csv
from .arguments import reading_options
from .files import protect, write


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


def _at(model: Model, cells: list[str], reading: dict[str, Any]) -> Times:
    if model._clock.common[0] is not None:
        # Plain numbers count the model's own unit, unless the table had them for dates.
        plain = all(map(values.is_number, cells)) and not reading.get("compact")
        return cells if plain else read_times(cells, reading)
    column = pd.Series(cells, dtype=object)
    if all(map(values.is_time_of_day, cells)):
        return clock_seconds(column)
    if wrong := [cell for cell in cells if not values.is_number(cell)]:
        raise ValueError(
            f"--at: the model's times are plain numbers, and {wrong[0]!r} is not. If they are Unix "
            "times, fit with --unix-time to use dates"
        )
    return values.as_floats(column)


def predict(arguments: argparse.Namespace) -> None:
    protect([arguments.model, arguments.data], [arguments.output])
    model = load(arguments.model)
    reading = getattr(model.dataset[0], "reading", {})
    if arguments.data is not None:
        table = further_table(arguments.data, model.dataset, reading_options(arguments))
        model, reading = model.condition(table.dataset()), table.reading
    at = arguments.at and _at(model, arguments.at, reading)
    frame = model.predict_frame(at if arguments.ahead is None else _ahead(model, arguments.ahead))
    if "time" in frame:
        frame["time"] = shown_in_zone(frame["time"], reading)
    if arguments.output is None:
        sys.stdout.write(as_csv(frame))
    else:
        write(arguments.output, as_csv(frame).encode())
