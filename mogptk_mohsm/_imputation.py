"""Filling the gaps of a DataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from ._models.model import Model
from ._models.spectral import MOHSM
from ._prediction.outliers import outlier_places
from ._tables.table import Table, parse_table

# The arguments of `fit` that say how it adapts to the data.
SWITCHES = ("transform", "bounds", "robust", "volatility", "trend")


def fill(
    table: Table, model: Model, replace_outliers: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table's cells with the gaps filled, and the same with standard deviations for values."""
    empty = {name: np.isnan(channel.values) for name, channel in table.channels.items()}
    if replace_outliers:
        for name, places in zip(table.channels, outlier_places(model), strict=True):
            empty[name][table.observed(name)[places]] = True
    gaps = {name: channel.rows[empty[name]] for name, channel in table.channels.items()}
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
    replace_outliers: bool = False,
    **options: Any,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """A copy of the frame with its gaps filled by a fitted MOHSM, and all else as it was.

    With `uncertainty`, a pair: that frame, and one of the same shape whose channels hold the
    predictive standard deviation, zero where a value was observed. `replace_outliers` treats the
    readings that the fit set aside as gaps. Of the `options`, `transform`, `bounds`, `robust`,
    `volatility` and `trend` go to `fit`, and the others to `read_table`.
    """
    if not isinstance(df, pd.DataFrame):
        raise TypeError(f"impute takes a DataFrame, not {type(df).__name__}")
    switches = {name: options.pop(name) for name in SWITCHES if name in options}
    table = parse_table(df, **options)
    model = MOHSM(table.dataset())
    if replace_outliers or any(
        np.isnan(channel.values).any() for channel in table.channels.values()
    ):
        model.fit(seed, progress=progress, **switches)
    filled, spread = fill(table, model, replace_outliers)
    return (filled, spread) if uncertainty else filled
