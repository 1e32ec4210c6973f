"""Filling the gaps of a table."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._base.types import Array, Duration
from .._models.spectral import MOHSM
from .._parallel.workers import dask_client
from .._search.budget import checked_effort
from .._tables.options import Options
from .._tables.parsing.names import ROW_NUMBER
from .._tables.reading import parse_table
from .._tables.results.absent import completed
from .._tables.results.writing import into_frame
from .fills import fill
from .groups import Recipe, in_groups, is_wide

# The arguments of `fit` that say how it adapts to the data.
SWITCHES = ("transform", "bounds", "robust", "volatility", "trend", "effects", "calibrate")
Data = TypeVar("Data", pd.DataFrame, pd.Series, Array)


def as_frame(data: Data) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A Series or an array as a frame, and the options that make every column a channel."""
    if isinstance(data, pd.DataFrame):
        return data, {}
    if isinstance(data, pd.Series):
        frame = data.to_frame("value")
        numbered = data.index.nlevels == 1 and data.index.dtype.kind in "iu"
        return frame, {"x": data.index.name or "index", "channels": "value"} if numbered else {}
    if not isinstance(data, np.ndarray):
        raise TypeError(
            f"impute takes a DataFrame, a Series or an array, not {type(data).__name__}"
        )
    if data.ndim not in (1, 2) or data.dtype.kind not in "iuf":
        raise ValueError(
            "an array must hold numbers as (times,) or (times, channels), not "
            f"{data.dtype} as {data.shape}"
        )
    floats = data if data.dtype.kind == "f" else data.astype(float)
    frame = pd.DataFrame(np.ma.filled(floats, np.nan))
    return frame, {"x": ROW_NUMBER, "channels": list(frame), "key": False, "error_bars": False}


def like(data: Data, frame: pd.DataFrame) -> Data:
    if isinstance(data, pd.DataFrame):
        return frame
    if isinstance(data, pd.Series):
        return frame.iloc[:, 0].rename(data.name)
    return np.array(frame).reshape(-1, *data.shape[1:])


def impute(
    df: Data,
    *,
    uncertainty: bool = False,
    seed: int = 0,
    progress: bool = True,
    replace_outliers: bool = False,
    freq: Duration | None = None,
    n_jobs: int | None = None,
    effort: str = "normal",
    backend: str | None = None,
    **options: Any,
) -> Data | tuple[Data, Data]:
    """Fit a MOHSM to a table, and return a copy with its gaps filled and all else as it was.

    A table of more than 256 channels is filled in groups of related ones.

    Parameters
    ----------
    df : DataFrame, Series or array
        Read as by `read_table`. An array is (times,) or (times, channels), at even steps.
    uncertainty : bool, default False
        Also return the predictive standard deviations.
    seed : int, default 0
        For `fit`.
    progress : bool, default True
        Show a progress bar, on a terminal or in a notebook.
    replace_outliers : bool, default False
        Treat the readings that the fit set aside as gaps.
    freq : "auto", str or number, optional
        Add and fill the rows that are absent at this frequency, such as "15min". Without it the
        shape stays, and a warning says how many rows are absent.
    n_jobs : int, optional
        For `fit`, or the number of groups that are fitted at once.
    effort : {"quick", "normal", "thorough"}, default "normal"
        For `fit`.
    backend : {"dask"}, optional
        Send the work to the current Dask client.
    **options
        `transform`, `bounds`, `robust`, `volatility`, `trend`, `effects` and `calibrate` go to
        `fit`, and the others, such as `covariates`, to `read_table`.

    Returns
    -------
    filled : like `df`
        Nullable integers are rounded, and keep their type.
    sd : like `df`
        Only with `uncertainty`. Its channels are zero where a value was observed.
    """
    checked_effort(effort)  # also where there is nothing to fit
    dask_client(backend)
    frame, implied = as_frame(df)
    switches = {name: options.pop(name) for name in SWITCHES if name in options}
    switches |= {"seed": seed, "effort": effort}
    table = completed(parse_table(frame, Options(**implied | options)), freq)
    if not (replace_outliers or any(np.isnan(own.values).any() for own in table.channels.values())):
        values, sd, filled = fill(table, None)
    elif is_wide(table):
        recipe = Recipe(switches, replace_outliers=replace_outliers)
        values, sd, filled = in_groups(table, recipe, progress, n_jobs, backend)[0]
    else:
        model = MOHSM(table.dataset())
        model.fit(progress=progress, n_jobs=n_jobs, backend=backend, **switches)
        values, sd, filled = fill(table, model, replace_outliers)
    result = like(df, into_frame(table, values, filled))
    return (
        (result, like(df, into_frame(table, sd, filled, as_floats=True))) if uncertainty else result
    )
