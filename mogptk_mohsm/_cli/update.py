"""This module implements `mohsm update`."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from .._base.errors import warn
from .._models.model import Model
from .._saving.files import save
from .._tables.dataset.covariates import covariates_of, named_covariates
from .._tables.dataset.zones import in_zone
from .._tables.results.digits import rounded_flags, rounded_predictions
from .._tables.results.writing import as_csv
from .._tables.table import Table
from .arguments import reading_options
from .files import (
    Content,
    output_folder,
    print_outcome,
    protect_inputs,
    require_writable,
    write_together,
)
from .locking import exclusive
from .new_rows import read_new_rows
from .predict import load_model, prediction_options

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


def _describe_rows(table: Table, model: Model, flags: pd.DataFrame) -> str:
    """Return a line that counts the file's readings and their flags, and names silent channels."""
    count, flagged, silent = 0, [], []
    for name in model.dataset.get_names():
        if name not in table.channels:
            silent.append(name)
            continue
        times = table.at(table.channels[name].points[table.observed(name)])[0]
        count += len(times)
        flag_times = flags["time"][flags["channel"] == name]
        flagged_count = flag_times.between(times[0], times[-1]).sum()
        if flagged_count:
            flagged.append(f"{flagged_count:,} of {name}")
    line = f"Read {count:,} readings, and flagged {', '.join(flagged) or 'none'}."
    return f"{line} There were none of {', '.join(silent)}." if silent else line


def update(arguments: argparse.Namespace) -> None:
    """Take a file's rows into a saved model. Write its flags, its forecast and, last, the model."""
    model_path = arguments.model
    flags_path, forecast_path = update_outputs(model_path, arguments.output)
    protect_inputs([model_path, arguments.data], [flags_path, forecast_path])
    if model_path.is_fifo():
        raise ValueError(f"{model_path} must be a file, since the updated model replaces it")
    with exclusive(model_path) as require_unchanged, output_folder(flags_path.parent):
        require_writable([flags_path, forecast_path, model_path])
        model = load_model(model_path)
        table = read_new_rows(arguments.data, model.dataset, reading_options(arguments))
        solver_before = model.gpr
        if table is not None:
            model.update(table.dataset())
        options = prediction_options(arguments, model)

        horizon = _default_steps(model) if arguments.ahead is None else arguments.ahead
        forecast = model.forecast(horizon, **options) if horizon != 0 else None
        if forecast is not None:
            forecast = rounded_predictions(forecast, model.dataset)
        flags = rounded_flags(model.outliers(), model.dataset)
        if table is None:
            summary = f"{arguments.data} holds no readings, so the model stays as it is."
        else:
            summary = _describe_rows(table, model, flags)
            if model.gpr is solver_before:
                summary += " They bring nothing new to the model."

        if options["tz"] is not None:
            flags["time"] = in_zone(flags["time"], options["tz"], model.dataset)
        contents: dict[Path, Content] = {
            path: as_csv(frame).encode()
            for path, frame in ((flags_path, flags), (forecast_path, forecast))
            if frame is not None
        }
        outdated = [forecast_path] if forecast is None and forecast_path.is_file() else []

        def write_model(path: Path) -> None:
            save(model, path)
            require_unchanged()

        # The model comes last, so a run that is killed on the way can simply be repeated.
        if table is not None:
            contents[model_path] = write_model
        write_together(contents, outdated)
    print_outcome([summary, f"Wrote {', '.join(map(str, contents))}"])
