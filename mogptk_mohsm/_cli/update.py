"""This module implements `mohsm update`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import warn
from .._models.model import Model
from .._saving.files import save
from .._tables.dataset.covariates import covariates_of, named_covariates
from .._tables.results.writing import as_csv
from .._tables.table import Table
from .arguments import prediction_options, reading_options
from .files import Content, output_folder, protect_inputs, require_writable, write_together
from .locking import exclusive
from .new_rows import read_new_rows
from .predict import in_table_zone, load_model

# The default forecast covers a day, but no fewer and no more steps than these.
_MIN_DEFAULT_STEPS = 12
_MAX_DEFAULT_STEPS = 1440


def update_outputs(model_path: Path, folder: Path | None = None) -> tuple[Path, Path]:
    """Return the paths of the flags and of the forecast, which by default lie beside the model."""
    prefix = ""
    if folder is None:
        folder = model_path.parent
        # Several models may share a folder, and must not overwrite each other's results.
        prefix = "" if model_path.stem == "model" else f"{model_path.stem}_"
    return folder / f"{prefix}flags.csv", folder / f"{prefix}forecast.csv"


def _default_steps(model: Model) -> int:
    """Return the length of the default forecast, or 0 with a warning if there can be none."""
    clock = model._clock
    if len(clock.common) > 1:
        warn("wrote no forecast, which needs a model with one input dimension")
        return 0
    inputs = [clock.to_common(j, channel.X) for j, channel in enumerate(model.dataset)]
    times = clock.dates(np.unique(np.concatenate(inputs)))
    steps = _MIN_DEFAULT_STEPS
    if times.dtype.kind == "M" and len(times) > 1:
        steps_per_day = round(np.timedelta64(1, "D") / np.median(np.diff(times)))
        steps = min(max(steps_per_day, _MIN_DEFAULT_STEPS), _MAX_DEFAULT_STEPS)
    for channel in model.dataset:
        for name in named_covariates(channel):
            known_times = np.unique(covariates_of(channel)[name].index)
            steps = min(steps, int(np.sum(known_times > times[-1])))
            if not steps:
                warn(
                    f"wrote no forecast, which needs future values of {name!r}. Give them in rows "
                    "after the last reading"
                )
                return 0
    return steps


def _latest_reading(model: Model, table: Table | None) -> dict[str, Any]:
    """Return how the model's table was read, with any change of UTC offset in the new rows."""
    reading = getattr(model.dataset[0], "reading", {})
    if table is None or "offsets" not in reading:
        return reading
    return reading | {"offsets": sorted(reading["offsets"] + table.reading.get("offsets", []))}


def _describe_rows(table: Table, flags: pd.DataFrame) -> str:
    """Return a sentence that counts the file's readings, and the flagged ones among them."""
    count = sum(len(table.observed(name)) for name in table.channels)
    if len(table.inputs) > 1:
        return f"Read {count:,} readings."
    flagged = []
    for name, channel in table.channels.items():
        (times,) = table.at(channel.points[table.observed(name)])
        flag_times = flags["time"][flags["channel"] == name]
        if flagged_count := flag_times.between(times[0], times[-1]).sum():
            flagged.append(f"{flagged_count:,} of {name}")
    return f"Read {count:,} readings, and flagged {', '.join(flagged) or 'none'}."


def update(arguments: argparse.Namespace) -> None:
    """Take a file's rows into a saved model. Write its flags, its forecast and, last, the model."""
    model_path = arguments.model
    flags_path, forecast_path = update_outputs(model_path, arguments.output)
    options = prediction_options(arguments)
    protect_inputs([model_path, arguments.data], [flags_path, forecast_path])
    if model_path.is_fifo():
        raise ValueError(f"{model_path} must be a file, since the updated model replaces it")
    with exclusive(model_path) as require_unchanged, output_folder(flags_path.parent):
        require_writable([flags_path, forecast_path, model_path])
        model = load_model(model_path)
        table = read_new_rows(arguments.data, model.dataset, reading_options(arguments))
        if table is not None:
            model.update(table.dataset())

        reading = _latest_reading(model, table)
        flags = model.outliers()
        if table is None:
            summary = f"{arguments.data} holds no readings, so the model stays as it is."
        else:
            summary = _describe_rows(table, flags)
        flags = in_table_zone(flags, reading)
        contents: dict[Path, Content] = {flags_path: as_csv(flags).encode()}
        outdated = []
        horizon = _default_steps(model) if arguments.ahead is None else arguments.ahead
        if horizon:
            forecast = model.forecast(horizon, **options)
            contents[forecast_path] = as_csv(in_table_zone(forecast, reading)).encode()
        elif forecast_path.is_file():
            outdated.append(forecast_path)

        def write_model(path: Path) -> None:
            save(model, path)
            require_unchanged()

        # The model comes last, so a run that is killed on the way can simply be repeated.
        if table is not None:
            contents[model_path] = write_model
        write_together(contents, outdated)
    print(summary)
    print("Wrote", ", ".join(map(str, contents)))
