"""A `Table` is a parsed sheet, which keeps its cells beside its times and its channels."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mogptk
import numpy as np
import pandas as pd

from .._base.dataset import DataSet
from .._base.types import Array
from .dataset.channel import TableChannel
from .files.cells import Sheet


class Channel(NamedTuple):
    """A channel holds the values of one series, and says where they are in the table."""

    points: Array  # These index the table's points.
    column: int  # This is the position among the cells' columns, unless time runs across them.
    values: Array  # The gaps are NaN.
    error_bars: Array | None = None


@dataclass(kw_only=True)
class Table:
    """A table records which cells of a sheet hold the times, the keys and the channels.

    A point of the table is a row that is not empty or, if time runs across the columns, a cell.

    Attributes
    ----------
    sheet : Sheet
        The sheet holds the cells as they were read.
    inputs : list of Series
        Each input dimension has a series over all points. Dates are in UTC.
    rows : array
        This is the row of each point in the cells.
    across : array or None
        This is the column of each point in the cells, if time runs across the columns.
    channels : dict
        The channels are listed by name.
    groups : list of array
        A long table has an array of points for each series. A wide one has one of all points.
    time_columns, key_columns : dict
        These map column names to positions in the cells. Level k of a frame's index is at −1 − k.
    decimal : str
        This is the decimal mark of the cells.
    left_out : dict
        This maps the name of each unused column to what it was taken for, such as "a flag".
    left_out_columns : dict
        This maps the names of those columns to their positions in the cells.
    covariates : dict
        Each covariate has a value for each point that was read, and none for added rows.
    reading : dict
        A model keeps these settings, so that it reads new data and times as this table was read.
    """

    sheet: Sheet
    inputs: list[pd.Series]
    rows: Array
    across: Array | None
    channels: dict[str, Channel]
    groups: list[Array]
    time_columns: dict[str, int]
    key_columns: dict[str, int]
    decimal: str = "."
    left_out: dict[str, str] = field(default_factory=dict)
    left_out_columns: dict[str, int] = field(default_factory=dict)
    covariates: dict[str, Array] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)

    def at(self, points: Array) -> list[Array]:
        """Return the inputs at these points, as an array for each input dimension."""
        return [column.to_numpy()[points] for column in self.inputs]

    def cells_of(self, name: str) -> tuple[Array, Array]:
        """Return the row and the column of each of a channel's values."""
        channel = self.channels[name]
        rows = self.rows[channel.points]
        if self.across is None:
            return rows, np.full(len(channel.points), channel.column)
        return rows, self.across[channel.points]

    def observed(self, name: str) -> Array:
        """Return the indices of a channel's observed values, in the order of the data set."""
        channel = self.channels[name]
        x = self.at(channel.points)
        y = channel.values
        is_sorted = len(x) == 1 and (x[0][1:] > x[0][:-1]).all()
        if is_sorted:
            return np.flatnonzero(~np.isnan(y))
        order = np.lexsort((y, *x[::-1]))
        return order[~np.isnan(y[order])]

    def _covariates_at(self, points: Array) -> dict[str, pd.Series]:
        """Return each covariate at these points, indexed by time and without its gaps."""
        covariates = {}
        for name, column in self.covariates.items():
            original_points = points[points < len(column)]  # Added rows have no covariates.
            times = self.at(original_points)[0]
            covariates[name] = pd.Series(column[original_points], times, column.dtype).dropna()
        return covariates

    def dataset(self) -> mogptk.DataSet:
        """Return the observed values as a data set that predicts at the table's times."""
        # The template is built from all points, so that every channel has the same date unit.
        labels = [str(column.name) for column in self.inputs]
        inputs = [column.to_numpy() for column in self.inputs]
        template = TableChannel(inputs, np.zeros(len(self.rows)), x_labels=labels)
        X = template.X
        if X.shape[1] > 1:
            times = np.unique(X, axis=0)
        elif (X[1:] > X[:-1]).all():
            times = X
        else:
            times = np.unique(X)[:, None]
        # The template keeps only one point, so that it is cheap to copy.
        template.X = X[:1]
        template.Y = template.Y[:1]
        template.mask = template.mask[:1]
        template.reading = self.reading

        dataset = DataSet()
        for name, (points, _, y, error_bars) in self.channels.items():
            order = self.observed(name)
            channel = copy.deepcopy(template)
            channel.X = X[points[order]]
            channel.Y = y[order]
            channel.X_pred = times.copy()
            channel.Y_err = None if error_bars is None else error_bars[order]
            channel.mask = np.ones(len(order), bool)
            channel.name = channel.Y_label = name
            if self.covariates:
                channel.covariates = self._covariates_at(points)
            dataset.append(channel)
        return dataset
