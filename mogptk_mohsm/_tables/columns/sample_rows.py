"""Give times to a table that has one row for each sample, and a stated sampling rate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..options import SECONDS, trimmed
from ..table import Table

# The steps of a frame's index may differ by this share of a step, as rounded times do.
_STEP_TOLERANCE = 0.5


def require_rows_as_samples(cells: pd.DataFrame, from_file: bool) -> None:
    """Raise a ValueError if the table's own times or index contradict a stated sampling rate."""
    if SECONDS in (trimmed(name).lower() for name in cells.columns):
        raise ValueError(
            f"the table has its own column {SECONDS!r}; drop it, or leave sampling_rate= out"
        )
    if not from_file and cells.index.dtype.kind in "iufmM" and len(cells) > 2:
        steps = np.diff(cells.index.values).astype(float)
        step = np.median(steps)
        if not (np.abs(steps - step) < _STEP_TOLERANCE * step).all():
            raise ValueError(
                "sampling_rate= needs a row for each sample, in order, and the index is not evenly "
                "spaced. Put rows of NaN where samples are missing, or reset the index"
            )


def in_seconds(table: Table, rate: float) -> Table:
    """Return the table with seconds from its first row in place of its row numbers."""
    # The positions still count the empty rows, which a file's row numbers skip.
    seconds = (table.rows - table.rows[0]) / rate
    options = table.reading["options"] | {"x": [SECONDS], "sampling_rate": float(rate)}
    return replace(
        table,
        inputs=[pd.Series(seconds, table.inputs[0].index, name=SECONDS)],
        reading={"options": options, "sampled": True, "elapsed": True},
    )
