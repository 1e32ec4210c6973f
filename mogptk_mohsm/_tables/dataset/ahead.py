"""The times of a forecast continue the calendar that the data follow."""

from collections.abc import Callable
from numbers import Integral, Real

import mogptk
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.types import Array, Duration
from .clock import Clock
from .covariates import named_covariates
from .sampling import Sampling, follows_local_time

# A forecast may have at most this many steps.
_MAX_STEPS = 10**6

# Such a function takes a count, and returns that many times after the last one in the data.
NextTimes = Callable[[int], Array]


def _next_times_function(times: Array, zone: str | None) -> NextTimes:
    """Return a function that continues these distinct, increasing times."""
    if times.dtype.kind != "M":
        return Sampling.infer(times).next_times
    local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None)
    # Three times can match a calendar frequency by chance, so at least four are needed.
    offset = pd.DatetimeIndex(local, freq="infer").freq if len(times) > 3 else None
    has_fixed_step = isinstance(offset, pd.offsets.Tick | pd.offsets.Day)
    follows_calendar = offset is not None and not has_fixed_step
    if not (follows_calendar or follows_local_time(times, local.to_numpy())):
        return Sampling.infer(times).next_times

    def next_times(count: int) -> Array:
        """Return the next times in UTC, after stepping by the local clock."""
        if follows_calendar:
            ahead = pd.date_range(local[-1], periods=count + 1, freq=offset)[1:]
        else:
            ahead = pd.DatetimeIndex(Sampling.infer(local.to_numpy()).next_times(count))
        zoned = ahead.tz_localize(
            zone or "UTC", ambiguous=np.ones(count, bool), nonexistent="shift_forward"
        )
        return np.asarray(zoned.tz_convert(None))

    return next_times


def _steps_within(
    next_times: NextTimes, last: np.generic, zone: str | None, horizon: Duration
) -> int:
    """Return how many forecast times lie within the duration `horizon` of the time `last`."""
    is_number = isinstance(horizon, Real) and not isinstance(horizon, np.timedelta64)
    if last.dtype.kind != "M" or is_number:
        raise ValueError("a number must be whole, and a duration needs data with dates")
    start = pd.Timestamp(last, tz="UTC").tz_convert(zone or "UTC")
    try:
        end = start + to_offset(horizon)  # Unlike a Timedelta, an offset can be months or years.
    except (ValueError, TypeError):
        end = start + pd.Timedelta(horizon)
    count = 1
    while count <= _MAX_STEPS and next_times(count)[-1] <= end.to_datetime64():
        count *= 2
    return int(np.sum(next_times(count) <= end.to_datetime64()))


def times_ahead(
    dataset: mogptk.DataSet, clock: Clock, horizon: int | Duration, name: str = "horizon"
) -> Array:
    """Return the times of a forecast that starts after the last row. Dates are in UTC.

    `horizon` is a number of steps or a duration, and `name` is what error messages call it.
    """
    if len(clock.common) != 1:
        raise ValueError("a forecast needs a model with one input dimension")
    inputs = [clock.to_common(j, X) for j, X in enumerate(dataset.get_prediction_data())]
    x = np.unique(np.concatenate(inputs))
    if named_covariates(dataset[0]):
        # Final rows that hold only covariates belong to the future, so the forecast covers them.
        last = max(clock.to_common(j, channel.X).max() for j, channel in enumerate(dataset))
        x = x[: max(np.searchsorted(x, last, "right"), 1)]
    times = clock.dates(x)
    zone = getattr(dataset[0], "reading", {}).get("zone")
    next_times = _next_times_function(times, zone)
    try:
        if isinstance(horizon, Integral) and not isinstance(horizon, bool | np.timedelta64):
            steps = int(horizon)
        else:
            steps = _steps_within(next_times, times[-1], zone, horizon)
        if not 1 <= steps <= _MAX_STEPS:
            raise ValueError(f"it must hold from 1 to {_MAX_STEPS:,} steps")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the {name} must be a number of steps or a duration such as '7D', not {horizon!r}: "
            f"{str(error).partition('. ')[0]}"
        ) from None
    return next_times(steps)
