"""The report's account of the data: their file, their gaps and their outliers."""

import html

import numpy as np
import pandas as pd

from .._checking.known import KnownReadings
from .._pipeline.context import Context, ModelView
from .._pipeline.wording import duration, listed, moments
from .._prediction.outliers import outlier_table
from .._tables.reading import checksum
from .timeline import Timeline

# A page stays readable with up to so many rows in a table.
_MAX_ROWS = 200


def source(model: ModelView) -> str:
    """Return a sentence that names the files from which the model's data were read."""
    records = [getattr(channel, "reading", {}).get("file") for channel in model.dataset]
    checksums = {record["name"]: record["checksum"] for record in records if record}
    if not checksums:
        return "The model has no record of a file that its data came from."
    names = listed(list(checksums))
    if checksum(channel.Y for channel in model.dataset) == sum(checksums.values()):
        return f"The data were read from {names}."
    return f"The model began with data from {names}, but its readings have changed since."


def dated_outliers(model: ModelView) -> pd.DataFrame:
    """Return the table of `outliers`, with any dates as text in the data's time zone."""
    table = outlier_table(model)
    if "time" not in table or table.empty:
        return table
    return table.assign(time=moments(Context.of(model), table["time"]))


def _section(heading: str, about: str, table: pd.DataFrame, size: pd.Series, largest: str) -> str:
    """Return a table as HTML. Of a long one it shows the rows of the greatest `size`, in order."""
    if table.empty:
        return f"<h2>{heading}</h2>\n<p>There are none.</p>"
    if len(table) > _MAX_ROWS:
        about += f" These are the {_MAX_ROWS} {largest} of {len(table):,}."
        table = table.iloc[np.sort(np.argsort(-size.to_numpy(), kind="stable")[:_MAX_ROWS])]
    rows = table.to_html(index=False, border=0, na_rep="", float_format="{:.6g}".format)
    return f"<h2>{heading}</h2>\n<p>{html.escape(about)}</p>\n{rows}"


def gap_section(known: KnownReadings) -> str:
    context, gaps = known.context, Timeline(known).gaps

    def as_text(times: list[float], otherwise: str) -> list[str]:
        distinct = np.unique([time for time in times if not np.isnan(time)])
        text = dict(zip(distinct, moments(context, context.clock.dates(distinct)), strict=True))
        return [text.get(time, otherwise) for time in times]

    labels = context.labels
    columns = {
        "channel": [labels[gap.channel] for gap in gaps],
        "last reading before": as_text([gap.previous for gap in gaps], "none: it starts late"),
        "first reading after": as_text([gap.following for gap in gaps], "none: it ends early"),
        "missing readings": [gap.missing for gap in gaps],
        "length": [duration(context.clock, gap.length) for gap in gaps],
    }
    about = "A gap is a run of readings that a channel lacks at its own sampling rate."
    lengths = pd.Series([gap.length for gap in gaps], dtype=float)
    return _section("Gaps", about, pd.DataFrame(columns), lengths, "longest")


def outlier_section(model: ModelView) -> str:
    table = dated_outliers(model)
    about = (
        "The model leaves these readings out. The score is a reading's distance from the expected "
        "value, in standard deviations."
    )
    return _section("Outliers", about, table, table["score"].abs(), "farthest")
