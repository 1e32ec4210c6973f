"""The times of a forecast, which follow the data's own calendar."""

from collections.abc import Callable
from numbers import Integral, Real

import mogptk
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.types import Array, Duration
from .clock import Clock
from .covariates import named_covariates
from .rhythm import Rhythm, keeps_local_time

_MOST_STEPS = 10**6

Following = Callable[[int], Array]  # so many times after the last


def _following(times: Array, zone: str | None) -> Following:
    if times.dtype.kind != "M":
        return Rhythm.of(times).next
    local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None)
    # Three times can keep to a calendar by chance.
    offset = pd.DatetimeIndex(local, freq="infer").freq if len(times) > 3 else None
    calendar = offset is not None and not isinstance(offset, pd.offsets.Tick | pd.offsets.Day)
    if not (calendar or keeps_local_time(times, local.to_numpy())):
        return Rhythm.of(times).next

    def following(count: int) -> Array:
        if calendar:
            ahead = pd.date_range(local[-1], periods=count + 1, freq=offset)[1:]
        else:
            ahead = pd.DatetimeIndex(Rhythm.of(local.to_numpy()).next(count))
        zoned = ahead.tz_localize(zone or "UTC", np.ones(count, bool), "shift_forward")
        return np.asarray(zoned.tz_convert(None))

    return following


def _steps_within(
    following: Following, last: np.generic, zone: str | None, horizon: Duration
) -> int:
    number = isinstance(horizon, Real) and not isinstance(horizon, np.timedelta64)
    if last.dtype.kind != "M" or number:
        raise ValueError("a number must be whole, and a duration needs data with dates")
    start = pd.Timestamp(last, tz="UTC").tz_convert(zone or "UTC")
    try:
        end = start + to_offset(horizon)  # which knows months and years too
    except (ValueError, TypeError):
        end = start + pd.Timedelta(horizon)
    count = 1
    while count <= _MOST_STEPS and following(count)[-1] <= end.to_datetime64():
        count *= 2
    return int(np.sum(following(count) <= end.to_datetime64()))


def times_ahead(
    dataset: mogptk.DataSet, clock: Clock, horizon: int | Duration, name: str = "horizon"
) -> Array:
    """So many steps, or those within a duration, after the last row. Dates are in UTC."""
    if len(clock.common) != 1:
        raise ValueError("a forecast needs a model with one input dimension")
    inputs = enumerate(dataset.get_prediction_data())
    x = np.unique(np.concatenate([clock.to_common(j, own) for j, own in inputs]))
    if named_covariates(dataset[0]):  # rows that hold nothing else are the future
        last = max(clock.to_common(j, own.X).max() for j, own in enumerate(dataset))
        x = x[: max(np.searchsorted(x, last, "right"), 1)]
    times, zone = clock.dates(x), getattr(dataset[0], "reading", {}).get("zone")
    following, counted = _following(times, zone), not isinstance(horizon, bool | np.timedelta64)
    try:
        steps = (
            int(horizon)
            if counted and isinstance(horizon, Integral)
            else _steps_within(following, times[-1], zone, horizon)
        )
        if not 1 <= steps <= _MOST_STEPS:
            raise ValueError(f"it must hold from 1 to {_MOST_STEPS:,} steps")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the {name} must be a number of steps or a duration such as '7D', not {horizon!r}: "
            f"{str(error).partition('. ')[0]}"
        ) from None
    return following(steps)
