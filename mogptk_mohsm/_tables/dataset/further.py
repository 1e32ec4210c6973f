"""This module reads new observations in the way that a model's training table was read."""

from typing import Any

import mogptk
import pandas as pd

from ..options import Options, trimmed
from ..parsing.names import ROW_NUMBER
from ..reading import Source, parse_sheet, read_sheet
from ..table import Table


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
    sheet = read_sheet(source, Options(**(reused | given)))

    columns = {trimmed(name) for name in sheet.cells.columns}
    available = columns | {ROW_NUMBER}
    if isinstance(source, pd.DataFrame):
        available |= {trimmed(name or "index") for name in sheet.cells.index.names}
    for name in ("x", "key"):
        if column_options[name] and set(column_options[name]) <= available:
            reused[name] = column_options[name]
    if column_options["error_bars"] is not None:
        reused["error_bars"] = {
            value_column: error_column
            for value_column, error_column in column_options["error_bars"].items()
            if {value_column, error_column} <= columns
        }
    reused["covariates"] = [name for name in column_options["covariates"] or () if name in columns]
    return parse_sheet(sheet, Options(**(reused | given)), trusted=known.get_names())
