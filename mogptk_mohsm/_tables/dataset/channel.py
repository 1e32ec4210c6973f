"""A channel that was read from a table, and the times of that table's rows.

`read_table` makes the rows' times the channel's prediction points, as those include the empty rows.
"""

from collections.abc import Callable
from typing import Any

import mogptk
import numpy as np
import pandas as pd
from mogptk.data import _parse_delta

from ..._base.types import Array
from .clock import Clock

# This entry of a channel's `reading` is true once its prediction points are no longer its rows.
_ROWS_REPLACED = "rows_replaced"


def predicts_at_rows(channel: mogptk.Data) -> bool:
    """Return whether a channel's prediction points are its data's rows, empty ones included."""
    if channel.X_pred is None:
        return True
    reading = getattr(channel, "reading", {})
    return "x" in reading.get("options", {}) and not reading.get(_ROWS_REPLACED)


def forget_rows(channel: mogptk.Data, forget: bool = True) -> None:
    """Record whether the channel's prediction points have ceased to be its rows."""
    reading = getattr(channel, "reading", {})
    if forget != reading.get(_ROWS_REPLACED, False):
        channel.reading = reading | {_ROWS_REPLACED: forget}


def row_times(channel: mogptk.Data) -> Array:
    """Return the inputs (n, 1) of a channel's readings, and of its table's empty rows if known."""
    points = channel.get_prediction_data()
    is_rows = predicts_at_rows(channel) and np.isin(channel.X, points).all()
    return np.asarray(points if is_rows else channel.X)


class TableChannel(mogptk.Data):
    """MOGPTK's channel, which keeps what it knows of its table right when it is changed."""

    def set_prediction_data(self, X: Any) -> None:
        """Set the points at which `predict` looks by default."""
        super().set_prediction_data(X)
        forget_rows(self)

    def set_prediction_range(
        self, start: Any = None, end: Any = None, n: Any = None, step: Any = None
    ) -> None:
        """Set the range in which `predict` looks by default."""
        super().set_prediction_range(start, end, n, step)
        forget_rows(self)

    def filter(self, start: Any, end: Any, dim: int | None = None) -> None:
        """Keep only the readings from `start` up to `end`."""
        super().filter(start, end, dim)
        forget_rows(self)

    def aggregate(
        self,
        duration: Any,
        f: Callable[[Array], Any] = np.mean,
        f_err: Callable[[Array], Any] | None = None,
    ) -> None:
        """Reduce the readings and the covariates with `f`, over intervals of this duration."""
        start = self.X[:, 0].min()
        super().aggregate(duration, f, f_err)
        forget_rows(self)
        clock = Clock(mogptk.DataSet([self]))
        step = _parse_delta(duration, self.X_dtypes[0])

        def aggregated(column: pd.Series) -> pd.Series:
            interval = np.floor((clock.read(0, 0, column.index.to_numpy()) - start) / step)
            if column.dtype.kind == "f":
                reduced = column.groupby(interval).agg(lambda values: f(values.to_numpy()))
            else:
                reduced = column.groupby(interval).agg(lambda values: values.mode().iloc[0])
            middles = start + step * (reduced.index.to_numpy()[:, None] + 0.5)
            times = clock.dates(clock.to_common(0, middles)[:, 0])
            return pd.Series(reduced.to_numpy(), times, column.dtype)

        covariates: dict[str, pd.Series] = getattr(self, "covariates", {})
        self.covariates = {name: aggregated(column) for name, column in covariates.items()}
