"""A model's values for the gaps of a table."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from .._base.types import Array, Duration
from .._kernels.mixtures import whole_number
from .._models.model import Model
from .._prediction.outliers import outlier_places
from .._prediction.summaries import summaries
from .._tables.parsing.values import is_number
from .._tables.results.writing import ByChannel
from .._tables.table import Table

STATISTICS = {"mean": 0, "median": 4}  # and their rows in a summary


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What is filled, and with what. See `impute`."""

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


class Filling(NamedTuple):
    """For each channel and point: its value or fill, the fill's sd or zero, if it is one, and a
    row of its value or draws. A gap that stays open is NaN."""

    values: ByChannel
    sd: ByChannel
    filled: ByChannel
    draws: ByChannel


def _longest(max_gap: int | Duration, times: Array) -> tuple[int | None, float]:
    """As a count of rows, or else as a length in the times' units, which is seconds for dates."""
    steps = max_gap if not isinstance(max_gap, str) or not max_gap.isdigit() else int(max_gap)
    try:
        if isinstance(steps, Integral) and not isinstance(steps, np.timedelta64):
            return whole_number("max_gap", steps, 0), 0.0
        if (number := is_number(steps) and not isinstance(steps, np.timedelta64)) and (
            times.dtype.kind == "M"
        ):
            raise ValueError("a number must be whole")
        length = float(steps) if number else pd.Timedelta(steps).total_seconds()  # type: ignore[arg-type]
        if not length >= 0:
            raise ValueError("it must not be negative")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"max_gap must be a number of rows or a duration such as '6h', not {max_gap!r}: {error}"
        ) from None
    return None, length


def _short(table: Table, name: str, max_gap: int | Duration) -> Array:
    """For each of a channel's points, whether it is in no gap that is longer than this."""
    if len(table.inputs) > 1:
        raise ValueError("max_gap needs a table with one time")
    points, _, y, _ = table.channels[name]
    times, place = np.unique(table.at(points)[0], return_inverse=True)
    rows, length = _longest(max_gap, times)
    seen = np.bincount(place, ~np.isnan(y)) > 0
    run = seen.cumsum()
    if rows is not None:
        return np.asarray((np.bincount(run, ~seen)[run] <= rows)[place])
    x = (times - times[0]) / np.timedelta64(1, "s") if times.dtype.kind == "M" else times
    step = np.median(np.diff(x)) if len(x) > 1 else 0.0
    lengths = np.diff(np.concatenate([[x[0] - step], x[seen], [x[-1] + step]])) - step
    return np.asarray((lengths[run] <= length + 0.2 * step)[place])


def unfilled(table: Table, wishes: Wishes) -> Filling:
    """With the gaps that are to be filled marked, and still NaN."""
    values = {name: channel.values.copy() for name, channel in table.channels.items()}
    empty = {name: np.isnan(own) for name, own in values.items()}
    if wishes.max_gap is not None:
        empty = {name: own & _short(table, name, wishes.max_gap) for name, own in empty.items()}
    sd = {name: np.where(np.isnan(own), np.nan, 0.0) for name, own in values.items()}
    draws = {name: own[:, None].repeat(wishes.draws or 0, 1) for name, own in values.items()}
    return Filling(values, sd, empty, draws)


def fill(table: Table, model: Model, wishes: Wishes) -> Filling:
    """`model` holds the table's observations, and may have further channels."""
    values, sd, empty, draws = filling = unfilled(table, wishes)
    names = model.dataset.get_names()
    for name, places in zip(names, outlier_places(model), strict=True):
        if wishes.replace_outliers and name in empty:
            empty[name][table.observed(name)[places]] = True
    points = {
        name: list(map(pd.Series, table.at(table.channels[name].points[own])))
        for name, own in empty.items()
        if own.any()
    }
    for name, part in zip(names, summaries(model, points)[1], strict=True) if points else ():
        if name in points:
            values[name][empty[name]] = part[STATISTICS[wishes.statistic]]
            sd[name][empty[name]] = part[1]
    if points and wishes.draws:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(wishes.seed)
            drawn = model.sample(points, wishes.draws)
        for name, own in zip(names, drawn if len(names) > 1 else [drawn], strict=True):
            if name in points:
                draws[name][empty[name]] = own
    return filling
