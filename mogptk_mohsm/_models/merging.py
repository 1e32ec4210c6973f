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
from .._tables.dataset.covariates import covariates_of
from .._tables.dataset.further import further_table
from .._tables.dataset.inputs import as_dataset
from .conditioning import matched_channels
from .covariates import carried, split_off
from .parts import ModelParts
from .retention import with_rows

# Two times are the same within this share of the sampling step, which allows for rounding.
_TIME_TOLERANCE = 1e-6


def _read(model: ModelParts, rows: Channels | pd.DataFrame) -> mogptk.DataSet | None:
    """Return the rows as a data set in their own order, or None if there are none."""
    if not isinstance(frame := as_pandas(rows), pd.DataFrame):
        return as_dataset(rows) if isinstance(rows, mogptk.Data) or len(rows) else None
    known = {*model.dataset.get_names(), *covariates_of(model.dataset[0])}
    columns = [name for name in frame if name in known]
    empty = [name for name in columns if frame[name].isna().to_numpy().all()]
    if not len(frame) or (columns and empty == columns):
        return None
    table = further_table(frame.drop(columns=empty), model.dataset, {})
    dataset = table.dataset()
    # The table sorts by time and value, but of two readings at one time the later row must win.
    return DataSet(
        [with_rows(channel, np.argsort(table.observed(channel.name))) for channel in dataset]
    )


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
        data = _read(model, rows)
        if data is None:
            return
        matched = matched_channels(model, split_off(model, data))
        channels = [self._merged(j, matched.get(j)) for j in range(len(model.dataset))]
        self.dataset = carried(model, as_dataset(channels), matched, append=True)
        for old, channel in zip(model.dataset, self.dataset, strict=True):
            for name, column in covariates_of(channel).items():
                channel.covariates[name] = _latest(column)
                before = covariates_of(old).get(name)
                self.has_news |= before is None or not _latest(before).equals(_latest(column))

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
