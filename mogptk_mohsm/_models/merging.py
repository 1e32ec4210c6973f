"""Merging rows into a data set, so that a channel has one reading at each time."""

import copy

import mogptk
import numpy as np
import pandas as pd

from .._base.dataset import DataSet
from .._base.frames import as_pandas
from .._base.sampling import sampling_step
from .._base.types import Array, Channels
from .._pipeline.context import Context
from .._pipeline.wording import counted, span_in_words
from .._tables.dataset.covariates import covariates_of, from_frame
from .._tables.dataset.further import further_table
from .._tables.dataset.inputs import as_dataset
from .._tables.options import listed
from .._tables.table import Table
from .conditioning import matched_channels
from .covariates import carried, split_off
from .parts import ModelParts
from .retention import with_rows

# Two times are the same within this share of the sampling step, which allows for rounding.
_TIME_TOLERANCE = 1e-6


def in_row_order(table: Table) -> mogptk.DataSet:
    """Return a table's data set unsorted, so that the later of two rows at one time can count."""
    channels = table.dataset()
    return DataSet([with_rows(each, np.argsort(table.observed(each.name))) for each in channels])


def _has_readings(model: ModelParts, frame: pd.DataFrame) -> bool:
    """Return whether a frame, wide or long, may have a value for some channel."""
    first, filled = model.dataset[0], set(frame.dropna(axis=1, how="all"))
    options = getattr(first, "reading", {}).get("options", {})
    channels = set(frame) & set(model.dataset.get_names())
    known = {*first.X_labels, *listed(options.get("x")), *listed(options.get("key"))}
    return bool(filled & channels if channels else filled - known - set(covariates_of(first)))


def _snapped(times: Array, known: Array) -> Array:
    """Return the times, with those that differ from a known one by rounding alone set to that."""
    known = np.unique(known)
    if len(known) < 2:
        return times
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    is_same = np.abs(times - nearest) <= _TIME_TOLERANCE * sampling_step(known)
    return np.where(is_same, nearest, times)


def _readings(channel: mogptk.Data) -> pd.DataFrame:
    bars = np.zeros(len(channel.Y)) if channel.Y_err is None else channel.Y_err
    return pd.DataFrame({"x": channel.X[:, 0], "y": channel.Y, "bar": bars, "mask": channel.mask})


class Merger:
    """The model's data set with the rows in it, and what the user must know of that."""

    def __init__(self, model: ModelParts, rows: Channels | pd.DataFrame, dropped_until: Array):
        self.context, self.dropped_until = Context.of(model), dropped_until
        self.dataset, self.has_news = model.dataset, False
        self._too_old: list[float] = []
        self._contradicted: list[float] = []
        if isinstance(frame := as_pandas(rows), pd.DataFrame):
            self._merge_frame(model, frame)
        elif not isinstance(rows, mogptk.DataSet | list) or len(rows):
            self._merge_channels(model, as_dataset(rows))
        if self.dataset is model.dataset:
            return
        for old, channel in zip(model.dataset, self.dataset, strict=True):
            for name, column in covariates_of(channel).items():
                channel.covariates[name] = _latest(column)
                before = covariates_of(old).get(name)
                self.has_news |= before is None or not _latest(before).equals(_latest(column))

    def _merge_frame(self, model: ModelParts, frame: pd.DataFrame) -> None:
        # A sensor that sent nothing is no reason for the reader's warning of an empty column.
        is_silent = frame.isna().all() & frame.columns.isin(model.dataset.get_names())
        spoken = frame.loc[:, ~is_silent.to_numpy()]
        drivers = [name for name in covariates_of(model.dataset[0]) if name in spoken]
        if _has_readings(model, frame):
            self._merge_channels(model, in_row_order(further_table(spoken, model.dataset, {})))
        elif drivers and spoken[drivers].notna().any(axis=None):
            self.dataset = DataSet(list(from_frame(model.dataset, spoken, drivers)[0]))

    def _merge_channels(self, model: ModelParts, data: mogptk.DataSet) -> None:
        matched = matched_channels(model, split_off(model, data))
        channels = [self._merged(j, matched.get(j)) for j in range(len(model.dataset))]
        self.dataset = carried(model, as_dataset(channels), matched, append=True)

    def _merged(self, j: int, given: mogptk.Data | None) -> mogptk.Data:
        old = self.context.dataset[j]
        channel = copy.deepcopy(old)
        if given is None:
            return channel
        held, new = _readings(old), _readings(with_rows(given, given.mask))
        new["x"] = _snapped(new["x"].to_numpy(), old.X[:, 0])
        times = self.context.times(j, new["x"].to_numpy())
        is_too_old = (times <= self.dropped_until[j]) & ~new["x"].isin(held["x"]).to_numpy()
        self._too_old += times[is_too_old].tolist()
        new = new[~is_too_old].drop_duplicates(keep="last")
        is_superseded = new.duplicated("x", keep="last")
        self._contradicted += self.context.times(j, new["x"][is_superseded].to_numpy()).tolist()
        new = new[~is_superseded]
        is_replaced = held["x"].isin(new["x"])
        if not np.array_equal(held[is_replaced].sort_values("x"), new.sort_values("x")):
            self.has_news = True
            merged = pd.concat([held[~is_replaced], new]).sort_values("x", kind="stable")
            channel.X, channel.Y = merged[["x"]].to_numpy(copy=True), np.array(merged["y"])
            channel.mask = np.array(merged["mask"])
            if old.Y_err is not None or given.Y_err is not None:
                channel.Y_err = np.array(merged["bar"])
        if old.X_pred is not None:
            asked = _snapped(given.get_prediction_data()[:, 0], old.X_pred[:, 0])
            asked = asked[self.context.times(j, asked) > self.dropped_until[j]]
            channel.X_pred = np.union1d(old.X_pred, asked)[:, None]
        return channel

    @property
    def notes(self) -> list[str]:
        notes = []
        if times := self._contradicted:
            notes.append(
                f"The rows give {counted(len(times), 'reading')} another value further down, "
                f"{span_in_words(self.context, np.array(times))}. The last value counts."
            )
        if times := self._too_old:
            notes.append(
                f"The model ignores {counted(len(times), 'reading')} "
                f"{span_in_words(self.context, np.array(times))}, since it has dropped that part "
                "of its history."
            )
        return notes


def _latest(column: pd.Series) -> pd.Series:
    """Return a covariate in order of time, with only the latest value that each time was given."""
    return column[~column.index.duplicated(keep="last")].sort_index()
