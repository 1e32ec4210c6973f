"""Reading further observations in the way that a model's own table was read."""

from typing import Any

import mogptk
import pandas as pd

from ..options import Options, trimmed
from ..parsing.names import ROW_NUMBER
from ..reading import Source, parse_sheet, read_sheet
from ..table import Table


def further_table(source: Source, known: mogptk.DataSet, given: dict[str, Any]) -> Table:
    """What was settled for `known` holds wherever the new table has the same columns."""
    reading = getattr(known[0], "reading", {})
    kept = {"x": known[0].X_labels, **reading.get("options", {})}
    layout = {name: kept.pop(name, None) for name in ("x", "key", "error_bars", "covariates")}
    if kept.get("dayfirst") is None:
        kept["dayfirst"] = reading.get("dayfirst")
    sheet = read_sheet(source, Options(**kept | given))
    columns = [trimmed(name) for name in sheet.cells.columns]
    levels = [trimmed(name or "index") for name in sheet.cells.index.names] * isinstance(
        source, pd.DataFrame
    )
    for name in ("x", "key"):
        if layout[name] and set(layout[name]) <= {*columns, *levels, ROW_NUMBER}:
            kept[name] = layout[name]
    if layout["error_bars"] is not None:
        kept["error_bars"] = {
            own: bar for own, bar in layout["error_bars"].items() if {own, bar} <= {*columns}
        }
    kept["covariates"] = [name for name in layout["covariates"] or () if name in columns]
    options = Options(**kept | given)
    return parse_sheet(sheet, options, trusted=known.get_names())
