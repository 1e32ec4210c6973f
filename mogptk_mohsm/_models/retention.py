"""How much history an updated model keeps, so that one night costs no more than another.

A channel keeps as many accepted readings as it had before the first update, since the kernel was
fitted to that much. The count is of readings and not of time, so that neither an outage nor a long
fault can push a channel's last good readings out.
"""

import copy
from typing import NamedTuple

import mogptk
import numpy as np
import pandas as pd

from .._base.dataset import DataSet
from .._base.sampling import distances_to_sides, sampling_step
from .._base.types import Array
from .._pipeline.context import Context
from .._pipeline.wording import counted, span_in_words
from .._tables.dataset.covariates import channel_as_covariate, covariates_of

# A channel keeps at least so many readings, which are three weeks of hours.
_MIN_KEPT = 504
# It may grow by this factor before it is cut back, so that the user is not told every night.
_SLACK = 4 / 3


class Retention(NamedTuple):
    """Both arrays have an entry for each channel."""

    kept_counts: Array
    dropped_until: Array  # the last time that was dropped on the common clock, or −∞

    @classmethod
    def starting_from(cls, dataset: mogptk.DataSet) -> "Retention":
        counts = np.array([channel.mask.sum() for channel in dataset])
        return cls(np.maximum(counts, _MIN_KEPT), np.full(len(counts), -np.inf))


def with_rows(channel: mogptk.Data, rows: Array) -> mogptk.Data:
    """Return a shallow copy of a channel with only these of its readings."""
    part = copy.copy(channel)
    part.X, part.Y, part.mask = channel.X[rows], channel.Y[rows], channel.mask[rows]
    part.Y_err = None if channel.Y_err is None else channel.Y_err[rows]
    return part


def _kept_rows(times: Array, is_accepted: Array, count: int) -> Array:
    """Return which readings are among the last accepted ones, or the last others beside those."""
    is_kept = np.zeros(len(times), bool)
    for is_alike in (is_accepted, ~is_accepted):
        rows = np.flatnonzero(is_alike)
        is_kept[rows[np.argsort(times[rows], kind="stable")][-count:]] = True
    if is_accepted.sum() > count:
        is_kept &= times >= times[is_kept & is_accepted].min()
    return is_kept


def trimmed(
    context: Context, accepted: mogptk.DataSet, drivers: list[list[str]], retention: Retention
) -> tuple[mogptk.DataSet, Retention, str] | None:
    """Return the data set without its oldest readings and what to say, if it is due to be cut.

    `accepted` is the context's data set with the flagged readings hidden, and `drivers` names those
    of each channel.
    """
    counts = np.array([max(channel.mask.sum(), (~channel.mask).sum()) for channel in accepted])
    if not (counts > _SLACK * retention.kept_counts).any():
        return None
    channels, dropped, dropped_until = [], [], retention.dropped_until.copy()
    for j, channel in enumerate(context.dataset):
        times = context.times(j, channel.X)
        is_kept = _kept_rows(times, accepted[j].mask, retention.kept_counts[j])
        channels.append(with_rows(channel, is_kept))
        dropped.append(times[~is_kept])
        dropped_until[j] = dropped[j].max(initial=dropped_until[j])
    kept_times = np.unique(np.hstack([context.times(j, c.X) for j, c in enumerate(channels)]))
    reach = retention.kept_counts.max() * sampling_step(kept_times)

    def is_needed(times: Array, memory: float) -> Array:
        """Return which times lie beyond the last reading, or at most `memory` before some one."""
        to_next = distances_to_sides(kept_times, times)[1]
        return np.asarray(np.isinf(to_next) | (to_next <= memory))

    for j, channel in enumerate(channels):
        if channel.X_pred is not None:
            times = context.times(j, channel.X_pred)
            channel.X_pred = channel.X_pred[is_needed(times, reach) & (times >= kept_times[0])]
        columns = dict(covariates_of(channel))
        for name in set(drivers[j]) & set(context.labels):
            # A slow response remembers the readings that the driving channel drops.
            i = context.labels.index(name)
            is_dropped = np.isin(context.times(i, accepted[i].X), dropped[i])
            gone = channel_as_covariate(DataSet([with_rows(accepted[i], is_dropped)]), 0)
            columns[name] = pd.concat([columns[name], gone]) if name in columns else gone
        channel.covariates = {}
        for name, column in columns.items():
            rows = is_needed(context.times(j, context.clock.read(j, 0, column.index)), reach)
            channel.covariates[name] = column[rows] if rows.any() else column[-1:]
    times = np.concatenate(dropped)
    note = (
        f"The model drops its {counted(len(times), 'oldest reading')}, "
        f"{span_in_words(context, times)}, with any flags among them, so that updates stay quick. "
        "Keep your own copy, to fit on all the data."
    )
    return DataSet(channels), retention._replace(dropped_until=dropped_until), note
