"""This module chooses which gaps of a table to fill, and predicts their values with a model."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from .._base.types import Array, Duration
from .._kernels.mixtures import whole_number
from .._models.model import Model
from .._pipeline.context import Context
from .._prediction.summaries import marginals_at
from .._tables.parsing.values import is_number
from .._tables.results.writing import ByChannel
from .._tables.table import Table

# These statistics can fill a gap.
STATISTICS = ("mean", "median")
# A gap may exceed `max_gap` by this share of a step, to allow for jitter in the times.
_GAP_TOLERANCE = 0.2


@dataclass(frozen=True, kw_only=True)
class FillOptions:
    """These options say which cells are filled, and with what. `impute` documents each of them."""

    replace_outliers: bool = False
    statistic: str = "mean"
    max_gap: int | Duration | None = None
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.statistic, str) or self.statistic not in STATISTICS:
            raise ValueError(f"statistic must be 'mean' or 'median', not {self.statistic!r}")
        if self.draws is not None:
            whole_number("draws", self.draws)


class Fills(NamedTuple):
    """Each field has an entry for every point of every channel. A gap that stays open is NaN."""

    values: ByChannel  # An entry is the observed value or the fill.
    sd: ByChannel  # An entry is the fill's standard deviation, or zero for an observed value.
    mask: ByChannel  # An entry is true if the point is filled.
    draws: ByChannel  # An entry is a row of posterior draws, or of copies of the observed value.


def _parse_max_gap(max_gap: int | Duration, times: Array) -> tuple[int | None, float]:
    """Return the limit as (number of rows, 0.0), or as (None, length) if it is no whole number.

    The length is in the unit of the times, or in seconds if the times are dates.
    """
    limit = int(max_gap) if isinstance(max_gap, str) and max_gap.isdigit() else max_gap
    try:
        if isinstance(limit, Integral) and not isinstance(limit, np.timedelta64):
            return whole_number("max_gap", limit, 0), 0.0
        if is_number(limit) and not isinstance(limit, np.timedelta64):
            if times.dtype.kind == "M":
                raise ValueError("a number must be whole")
            length = float(limit)  # type: ignore[arg-type]
        else:
            length = pd.Timedelta(limit).total_seconds()
        if not length >= 0:
            raise ValueError("it must not be negative")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"max_gap must be a number of rows or a duration such as '6h', not {max_gap!r}: {error}"
        ) from None
    return None, length


def _within_max_gap(table: Table, name: str, max_gap: int | Duration) -> Array:
    """Return a mask over a channel's points that, among its gaps, selects the short enough ones."""
    if len(table.inputs) > 1:
        raise ValueError("max_gap needs a table with one time")
    channel = table.channels[name]
    times, time_index = np.unique(table.at(channel.points)[0], return_inverse=True)
    max_rows, max_length = _parse_max_gap(max_gap, times)
    is_observed = np.bincount(time_index, weights=~np.isnan(channel.values)) > 0
    # The times of one gap all follow the same number of observations, which thus numbers the gap.
    gap_index = is_observed.cumsum()
    if max_rows is not None:
        gap_rows = np.bincount(gap_index, weights=~is_observed)
        is_short = gap_rows[gap_index] <= max_rows
    else:
        x = (times - times[0]) / np.timedelta64(1, "s") if times.dtype.kind == "M" else times
        step = np.median(np.diff(x)) if len(x) > 1 else 0.0
        # A time one step beyond each end closes the gaps at the ends.
        edges = np.concatenate([[x[0] - step], x[is_observed], [x[-1] + step]])
        gap_lengths = np.diff(edges) - step
        is_short = gap_lengths[gap_index] <= max_length + _GAP_TOLERANCE * step
    return np.asarray(is_short[time_index])


def mark_gaps(table: Table, options: FillOptions) -> Fills:
    """Return fills whose mask selects the gaps to fill, and whose values there are still NaN."""
    fills = Fills(values={}, sd={}, mask={}, draws={})
    for name, channel in table.channels.items():
        is_gap = np.isnan(channel.values)
        fills.values[name] = channel.values.copy()
        fills.sd[name] = np.where(is_gap, np.nan, 0.0)
        fills.draws[name] = channel.values[:, None].repeat(options.draws or 0, axis=1)
        if options.max_gap is None:
            fills.mask[name] = is_gap
        else:
            fills.mask[name] = is_gap & _within_max_gap(table, name, options.max_gap)
    return fills


def fill(table: Table, model: Model, options: FillOptions) -> Fills:
    """Return the table's values with the model's predictions in the gaps.

    The model must hold the table's observations, and may have further channels.
    """
    fills = mark_gaps(table, options)
    names = model.dataset.get_names()
    for name, outlier_indices in zip(names, Context.of(model).rejected_by_channel(), strict=True):
        if options.replace_outliers and name in fills.mask:
            fills.mask[name][table.observed(name)[outlier_indices]] = True

    inputs = {}
    for name, mask in fills.mask.items():
        if mask.any():
            points = table.channels[name].points[mask]
            inputs[name] = [pd.Series(column) for column in table.at(points)]
    if not inputs:
        return fills

    for name, marginals in zip(names, marginals_at(model, inputs), strict=True):
        if name in inputs:
            fills.values[name][fills.mask[name]] = getattr(marginals, options.statistic)
            fills.sd[name][fills.mask[name]] = marginals.sd
    if options.draws:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(options.seed)
            samples = model.sample(inputs, options.draws)
        # A model with one channel returns its samples without a list around them.
        samples_by_channel = samples if len(names) > 1 else [samples]
        for name, channel_samples in zip(names, samples_by_channel, strict=True):
            if name in inputs:
                fills.draws[name][fills.mask[name]] = channel_samples
    return fills
