"""This module implements `mohsm predict`."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from .._base.errors import warn
from .._base.types import Times
from .._models.model import Model
from .._saving.files import load
from .._tables.dataset.further import further_table
from .._tables.dataset.zones import DATA_ZONE
from .._tables.parsing import values
from .._tables.parsing.counted_dates import is_serial
from .._tables.parsing.dates import clock_seconds
from .._tables.parsing.spelling import read_times
from .._tables.results.digits import rounded_predictions
from .._tables.results.writing import as_csv
from .arguments import reading_options
from .files import protect_inputs, require_writable, write_together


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


def load_model(path: Path) -> Model:
    """Return the saved model, or raise a ValueError if it is not that of one recording."""
    model = load(path)
    if not isinstance(model, Model):
        raise ValueError(f"{path} holds repeated trials: save model.trial(k) to predict within one")
    return model


def prediction_options(arguments: argparse.Namespace, model: Model) -> dict[str, Any]:
    """Return the arguments of `forecast` and `predict_frame`. Dates default to the table's zone."""
    if isinstance(arguments.ahead, int) and arguments.ahead < 1:
        raise ValueError("--ahead must be at least 1")
    tz = arguments.tz
    if any(model._clock.common):
        reading = getattr(model.dataset[0], "reading", {})
        has_zone = reading.keys() & {"zone", "offsets", "sampled"}
        unit = reading.get("options", {}).get("unix_time")
        is_unix_time = unit is not None and not is_serial(unit)
        if tz not in (None, DATA_ZONE, "UTC") and not (has_zone or is_unix_time):
            warn("the table's times name no zone, so --tz takes them to be in UTC")
        tz = tz or DATA_ZONE
    return {"quantiles": arguments.quantiles, "tz": tz}


def predict(arguments: argparse.Namespace) -> None:
    """Load a model, condition it on any new data, and write its predictions as CSV."""
    protect_inputs([arguments.model, arguments.data], [arguments.output])
    require_writable([arguments.output])
    model = load_model(arguments.model)
    reading = getattr(model.dataset[0], "reading", {})
    history_count = sum(int(channel.mask.sum()) for channel in model.dataset)
    if arguments.data is not None:
        table = further_table(arguments.data, model.dataset, reading_options(arguments))
        model = model.condition(table.dataset())
        reading = table.reading
    options = prediction_options(arguments, model)
    if arguments.ahead is not None:
        frame = model.forecast(arguments.ahead, **options)
    else:
        times = _parse_times(model, arguments.at, reading) if arguments.at else None
        frame = model.predict_frame(times, **options)
    if arguments.data is not None:
        count = sum(int(channel.mask.sum()) for channel in model.dataset)
        warn(
            f"{arguments.data} replaces the model's history here: the predictions rest on its "
            f"{count:,} readings, and not on the model's {history_count:,}. To add rows to the "
            "history, use mohsm update"
        )
    text = as_csv(rounded_predictions(frame, model.dataset))
    if arguments.output is None:
        sys.stdout.write(text)
        sys.stdout.flush()  # A full disk must fail here, where the error is reported.
    else:
        write_together({arguments.output: text.encode()})
