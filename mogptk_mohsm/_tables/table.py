"""A table that has been understood: its cells, its times and its channels."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mogptk
import numpy as np
import pandas as pd

from .._base.types import Array
from .files.cells import Sheet


class Channel(NamedTuple):
    points: Array  # its places among the table's points
    column: int  # its place in the cells, unless time runs across
    values: Array  # NaN in the gaps
    error_bars: Array | None = None


@dataclass(kw_only=True)
class Table:
    """A point is a row that is not empty or, if time runs across, a cell."""

    sheet: Sheet
    inputs: list[pd.Series]  # a series of all points for each dimension; dates are in UTC
    rows: Array  # each point's row in the cells
    across: Array | None  # and its column
    channels: dict[str, Channel]
    groups: list[Array]  # the points of each series of a long table, or all of them
    # The places of these columns in the cells. Level k of a frame's index is at −1 − k.
    time_columns: dict[str, int]
    key_columns: dict[str, int]
    decimal: str = "."
    left_out: dict[str, str] = field(default_factory=dict)  # and what each is
    covariates: dict[str, Array] = field(default_factory=dict)  # at the first points, as read
    # What a model keeps, to read further data and times as this table was read.
    reading: dict[str, Any] = field(default_factory=dict)

    def at(self, points: Array) -> list[Array]:
        return [column.to_numpy()[points] for column in self.inputs]

    def cells_of(self, name: str) -> tuple[Array, Array]:
        """The row and the column of each of a channel's values."""
        points, column, *_ = self.channels[name]
        return self.rows[points], np.full(
            len(points), column
        ) if self.across is None else self.across[points]

    def observed(self, name: str) -> Array:
        """The places of a channel's values that are no gaps, in the order of the data set."""
        points, _, y, _ = self.channels[name]
        x = self.at(points)
        in_order = len(x) == 1 and (x[0][1:] > x[0][:-1]).all()
        if in_order:
            return np.flatnonzero(~np.isnan(y))
        order = np.lexsort((y, *x[::-1]))
        return order[~np.isnan(y[order])]

    def _covariates_at(self, points: Array) -> dict[str, pd.Series]:
        found = {}
        for name, column in self.covariates.items():
            own = points[points < len(column)]  # rows that were added have none
            found[name] = pd.Series(column[own], self.at(own)[0], column.dtype).dropna()
        return found

    def dataset(self) -> mogptk.DataSet:
        # Built from all points, so that every channel counts its dates in the same unit.
        labels = [str(column.name) for column in self.inputs]
        whole = mogptk.Data(
            [c.to_numpy() for c in self.inputs], np.zeros(len(self.rows)), x_labels=labels
        )
        X, dataset = whole.X, mogptk.DataSet()
        if X.shape[1] > 1:
            times = np.unique(X, axis=0)
        else:
            times = X if (X[1:] > X[:-1]).all() else np.unique(X)[:, None]
        whole.X, whole.Y, whole.mask, whole.reading = (
            X[:1],
            whole.Y[:1],
            whole.mask[:1],
            self.reading,
        )
        for name, (points, _, y, bars) in self.channels.items():
            order, channel = self.observed(name), copy.deepcopy(whole)
            channel.X, channel.Y, channel.X_pred = X[points[order]], y[order], times.copy()
            channel.Y_err = None if bars is None else bars[order]
            channel.mask = np.ones(len(order), bool)
            channel.name = channel.Y_label = name
            if self.covariates:
                channel.covariates = self._covariates_at(points)
            dataset.append(channel)
        return dataset
