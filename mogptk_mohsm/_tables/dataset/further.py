"""This module reads new observations in the way that a model's training table was read."""

from typing import Any

import mogptk
import pandas as pd

from ..options import SECONDS, Options, trimmed
from ..parsing.names import ROW_NUMBER
from ..reading import Source, parse_sheet, read_source
from ..recordings.recording import Recording
from ..recordings.tabulating import DATES, recording_table
from ..table import Table


def _further_recording(recording: Recording, known: mogptk.DataSet, given: dict[str, Any]) -> Table:
    """Return those signals of a recording that the data set `known` has, on its kind of time."""
    options = getattr(known[0], "reading", {}).get("options", {})
    names = [signal.name for signal in recording.signals]
    reused = {
        "x": DATES if known[0].X_dtypes[0].kind == "M" else SECONDS,
        "channels": [name for name in known.get_names() if name in names] or None,
        "covariates": [name for name in options.get("covariates", ()) if name in names],
        "na_values": options.get("na_values"),
    }
    return recording_table(recording, Options(**(reused | given)))


def further_table(source: Source, known: mogptk.DataSet, given: dict[str, Any]) -> Table:
    """Return `source` as a table, read with the options with which the data set `known` was read.

    An option that names columns is reused only if the new table has those columns. The options in
    `given` override the reused ones.
    """
    reading = getattr(known[0], "reading", {})
    reused = {"x": known[0].X_labels, **reading.get("options", {})}
    column_options = {
        name: reused.pop(name, None) for name in ("x", "key", "error_bars", "covariates")
    }
    if reused.get("dayfirst") is None:
        reused["dayfirst"] = reading.get("dayfirst")
    sheet = read_source(source, Options(**(reused | given)))
    if isinstance(sheet, Recording):
        return _further_recording(sheet, known, given)

    columns = {trimmed(name) for name in sheet.cells.columns}
    available = columns | {ROW_NUMBER}
    if isinstance(source, pd.DataFrame):
        available |= {trimmed(name or "index") for name in sheet.cells.index.names}
    for name in ("x", "key"):
        if column_options[name] and set(column_options[name]) <= available:
            reused[name] = column_options[name]
    if "x" in reused:
        reused.pop("sampling_rate", None)  # The new table has times of its own.
    if column_options["error_bars"] is not None:
        reused["error_bars"] = {
            value_column: error_column
            for value_column, error_column in column_options["error_bars"].items()
            if {value_column, error_column} <= columns
        }
    reused["covariates"] = [name for name in column_options["covariates"] or () if name in columns]
    return parse_sheet(sheet, Options(**(reused | given)), trusted=known.get_names())
