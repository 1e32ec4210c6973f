"""Filling the gaps of a DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from ._models.model import Model
from ._models.spectral import MOHSM
from ._tables.table import Table, parse_table


def fill(table: Table, model: Model) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table's cells with the gaps filled, and the same with standard deviations for values."""
    gaps = {name: c.rows[np.isnan(c.values)] for name, c in table.channels.items()}
    points = {name: table.points(rows) for name, rows in gaps.items() if len(rows)}
    predicted = (
        model.predict_frame(points) if points else pd.DataFrame(columns=["channel", "mean", "sd"])
    )
    filled, spread = table.cells.copy(), table.cells.copy()
    for place in {channel.column for channel in table.channels.values()}:
        old = table.cells.iloc[:, place]
        new, sd = np.array(pd.to_numeric(old, errors="coerce"), float), np.full(len(old), np.nan)
        for name, (column, rows, values) in table.channels.items():
            if column == place:
                own = predicted[predicted["channel"] == name]
                new[rows], sd[rows] = values, 0.0
                new[gaps[name]], sd[gaps[name]] = own["mean"], own["sd"]
        # A column of numbers without gaps stays the very same, and floats keep their type.
        if old.dtype.kind not in "iufb" or (sd > 0).any():
            filled.isetitem(
                place,
                pd.Series(new, old.index)
                .astype(old.dtype if old.dtype.kind == "f" else float)
                .array,
            )
        spread.isetitem(place, sd)
    return filled, spread


def impute(
    df: pd.DataFrame,
    *,
    uncertainty: bool = False,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """A copy of the frame with its gaps filled by a fitted MOHSM, and all else as it was.

    With `uncertainty`, a pair: that frame, and one of the same shape whose channels hold the
    predictive standard deviation, zero where a value was observed. `options` go to `read_table`.
    """
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"impute takes a DataFrame, not {type(df).__name__}")
    table = parse_table(df, **options)
    model = MOHSM(table.dataset())
    if any(np.isnan(channel.values).any() for channel in table.channels.values()):
        model.fit(seed, progress=progress)
    filled, spread = fill(table, model)
    return (filled, spread) if uncertainty else filled
