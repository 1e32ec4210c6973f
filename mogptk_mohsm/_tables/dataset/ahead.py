"""The times of a forecast continue the calendar that the data follow, as far as a horizon."""

import re
from numbers import Integral, Real
from typing import Any

import mogptk
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.types import Array, Duration
from .channel import row_times
from .clock import Clock
from .covariates import named_covariates
from .sampling import Sampling, follows_local_time
from .zones import Zone, zone_of

# A forecast may have at most this many steps.
_MAX_STEPS = 10**6
# pandas' names of frequencies mean "up to the next Sunday" or "up to the month's end". In a horizon
# they are lengths, and this matches those of weeks, months, quarters and years.
_CALENDAR_LENGTH = re.compile(
    r"\s*(\d*)\s*(?:([Wwy])|B?([MQY])[SE]?|(?i:(w)eek|(m)onth|(q)uarter|(y)ear)s?)(?:-[A-Z]{3})?\s*"
)
_MONTHS_PER_UNIT = {"M": 1, "Q": 3, "Y": 12}


def _observed_times(dataset: mogptk.DataSet, clock: Clock) -> Array:
    """Return the distinct, increasing times of the data's rows. Dates are in UTC."""
    # A channel that `condition` was not given still holds the times of the earlier data.
    observed = [j for j, channel in enumerate(dataset) if channel.mask.any()]
    x = np.concatenate([clock.to_common(j, row_times(dataset[j])) for j in observed])[:, 0]
    if named_covariates(dataset[0]):
        # Final rows that hold only covariates belong to the future, so the forecast covers them.
        x = x[x <= max(clock.to_common(j, dataset[j].X).max() for j in observed)]
    times = clock.dates(x)
    if clock.common[0] in ("D", "h", "m", "s"):
        # A fraction of these units is not exact to the microsecond.
        times = pd.DatetimeIndex(times).round("ms").to_numpy()
    return np.unique(times)


def _as_length(horizon: Any) -> pd.DateOffset | pd.Timedelta | int:
    """Return a duration as something to add to a date, or as a number of calendar months."""
    name = horizon.freqstr if isinstance(horizon, pd.offsets.BaseOffset) else horizon
    match = _CALENDAR_LENGTH.fullmatch(name) if isinstance(name, str) else None
    if match:
        count, unit = int(match[1] or 1), next(filter(None, match.groups()[1:])).upper()
        return pd.DateOffset(weeks=count) if unit == "W" else count * _MONTHS_PER_UNIT[unit]
    if type(horizon) is pd.DateOffset and horizon.kwds and set(horizon.kwds) <= {"months", "years"}:
        return int(horizon.n * (horizon.kwds.get("months", 0) + 12 * horizon.kwds.get("years", 0)))
    try:
        length = pd.Timedelta(horizon)
    except (ValueError, TypeError):
        return to_offset(horizon)  # This takes working days, such as "5B".
    if length is pd.NaT:
        raise ValueError("it has no length")
    return length


def _end_of(horizon: Duration, sampling: Sampling, zone: Zone | None) -> Array:
    """Return the last time within a duration after the data, as an array on the sampling's clock.

    With a `zone` the times are in UTC, and days, weeks and months are measured in that zone.
    """
    length, start = _as_length(horizon), sampling.last_due()
    if isinstance(length, int) and sampling.days is not None:
        return sampling.shift(start, np.array([length * len(sampling.days.rules)]))
    is_in_days = isinstance(horizon, str) and re.fullmatch(r"\s*\d*\s*(?i:d|days?)\s*", horizon)
    if isinstance(length, pd.Timedelta) and not is_in_days:
        return np.asarray(start + length.to_timedelta64())
    local = pd.DatetimeIndex(start if zone is None else zone.to_local(start))
    if isinstance(length, int):
        at_month_end = local.is_month_end[0]
        length = pd.offsets.MonthEnd(length) if at_month_end else pd.DateOffset(months=length)
    end = np.array([(local[0] + length).to_datetime64()])
    return end if zone is None else zone.to_utc(end)


def _continued(sampling: Sampling, steps: int, end: Array | None) -> Array:
    """Return the sampling's next times: at least so many steps, or all up to the `end`."""
    batches, count = [], 0
    for batch in sampling.times_after():
        batches.append(batch if end is None else batch[batch <= end])
        count += len(batches[-1])
        if count >= steps or len(batches[-1]) < len(batch):
            break
    return np.concatenate(batches)


def _times_within(horizon: int | Duration, times: Array, dataset: mogptk.DataSet) -> Array:
    """Return the times that follow these, as far as the horizon."""
    zone = zone_of(dataset) if times.dtype.kind == "M" else None
    is_local = zone is not None and follows_local_time(times, zone.to_local(times))
    sampling = Sampling.infer(zone.to_local(times) if zone and is_local else times)
    steps, end = _MAX_STEPS + 1, None
    if isinstance(horizon, Integral) and not isinstance(horizon, bool | np.timedelta64):
        steps = int(horizon)
        if not 1 <= steps <= _MAX_STEPS:
            return times[:0]
    elif isinstance(horizon, Real) and not isinstance(horizon, np.timedelta64):
        raise ValueError("a number must be whole")
    elif times.dtype.kind == "M":
        end = _end_of(horizon, sampling, None if is_local else zone)
    elif getattr(dataset[0], "reading", {}).get("elapsed"):
        # These times are seconds, and the last one must not be lost to their rounding.
        end = sampling.last_due() + pd.Timedelta(horizon).total_seconds() * (1 + 1e-9)
    else:
        raise ValueError("a duration needs data with dates")
    if zone is None or not is_local:
        return _continued(sampling, steps, end)[:steps]
    # The times that the local clock skips in spring fall onto later ones, so more are generated.
    return np.unique(zone.to_utc(_continued(sampling, 2 * steps, end)))[:steps]


def times_ahead(
    dataset: mogptk.DataSet, clock: Clock, horizon: int | Duration, name: str = "horizon"
) -> Array:
    """Return the times of a forecast that starts after the last row. Dates are in UTC.

    `horizon` is a number of steps or a duration, and `name` is what error messages call it.
    """
    if len(clock.common) != 1:
        raise ValueError("a forecast needs a model with one input dimension")
    times = _observed_times(dataset, clock)
    try:
        ahead = _times_within(horizon, times, dataset)
        if not 1 <= len(ahead) <= _MAX_STEPS:
            raise ValueError(f"it must hold from 1 to {_MAX_STEPS:,} steps")
        if not (ahead[1:] > ahead[:-1]).all() or ahead[0] <= times[-1]:
            raise ValueError("it leaves the range of possible times")
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"the {name} must be a number of steps or a duration such as '7D', not {horizon!r}: "
            f"{str(error).partition('. ')[0]}"
        ) from None
    return ahead
