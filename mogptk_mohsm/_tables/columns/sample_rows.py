"""Give times to a table that has one row for each sample, and a stated sampling rate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..files.cells import Sheet
from ..options import SECONDS, trimmed
from ..table import Table

# The steps of a frame's index may differ by this share of a step, as rounded times do.
_STEP_TOLERANCE = 0.5


def require_rows_as_samples(sheet: Sheet, rate: float) -> None:
    """Raise a ValueError if the table's own times or index contradict a stated sampling rate."""
    index = sheet.cells.index
    if SECONDS in (trimmed(name).lower() for name in sheet.cells.columns):
        raise ValueError(
            f"the table has its own column {SECONDS!r}; drop it, or leave sampling_rate= out"
        )
    if sheet.from_file or index.dtype.kind not in "iufmM" or len(index) < 2:
        return
    steps = np.diff(index.values)
    if index.dtype.kind in "mM":
        relative_steps = steps / np.timedelta64(1, "s") * rate
    else:
        relative_steps = steps / max(np.median(steps), np.finfo(float).eps)  # Its unit is unknown.
    if not (np.abs(relative_steps - 1) < _STEP_TOLERANCE).all():
        raise ValueError(
            "sampling_rate= needs a row for each sample, in order, and the index is not evenly "
            "spaced at that rate. Put rows of NaN where samples are missing, or reset the index"
        )


def _sample_numbers(table: Table) -> Array:
    """Return each row's number among the samples. Empty cells count, and comments do not."""
    sheet = table.sheet
    if not sheet.from_file:
        return table.rows
    labels = sheet.cells.index
    is_sample = np.ones(len(labels), bool)
    if sheet.source is not None:
        is_sample = ~labels.isin(sheet.source.blank_rows())
    # With one column, or in a workbook, a missing sample looks just like a blank row.
    is_ambiguous = sheet.source is None or sheet.cells.shape[1] == 1
    if is_ambiguous and labels.dtype.kind == "i":
        first, last = labels[table.rows[[0, -1]]]
        blank = np.setdiff1d(np.arange(first, last), labels[is_sample])
        if len(blank):
            raise ValueError(
                f"row {blank[0]} is blank or a comment. Write NaN in it if it is a missing sample, "
                "and else delete it"
            )
    return np.cumsum(is_sample)[table.rows]


def in_seconds(table: Table, rate: float) -> Table:
    """Return the table with seconds from its first row in place of its row numbers."""
    numbers = _sample_numbers(table)
    options = table.reading["options"] | {"x": [SECONDS], "sampling_rate": float(rate)}
    return replace(
        table,
        inputs=[pd.Series((numbers - numbers[0]) / rate, table.inputs[0].index, name=SECONDS)],
        reading={"options": options, "sampled": True, "elapsed": True},
    )
