"""The times of a forecast, which follow the data's own calendar."""

from numbers import Integral, Real

import mogptk
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..._base.types import Array, Duration
from .clock import Clock
from .rhythm import Rhythm

_MOST_STEPS = 10**6


def _steps_within(rhythm: Rhythm, horizon: Duration) -> int:
    last = rhythm.times[-1]
    if (
        last.dtype.kind != "M"
        or isinstance(horizon, Real)
        and not isinstance(horizon, np.timedelta64)
    ):
        raise ValueError("a number must be whole, and a duration needs data with dates")
    try:
        end = pd.Timestamp(last) + to_offset(horizon)  # which knows months and years too
    except (ValueError, TypeError):
        end = pd.Timestamp(last) + pd.Timedelta(horizon)
    count = 1
    while count <= _MOST_STEPS and rhythm.next(count)[-1] <= end:
        count *= 2
    return int(np.sum(rhythm.next(count) <= end.to_datetime64()))


def times_ahead(dataset: mogptk.DataSet, clock: Clock, horizon: int | Duration) -> Array:
    """So many steps, or those within a duration, after the last row. Dates are in UTC."""
    if len(clock.common) != 1:
        raise ValueError("a forecast needs a model with one input dimension")
    inputs = enumerate(dataset.get_prediction_data())
    times = clock.dates(np.unique(np.concatenate([clock.to_common(j, x) for j, x in inputs])))
    zone = getattr(dataset[0], "reading", {}).get("zone")
    # Steps of a day or more follow the local clock.
    if local := zone is not None and (np.diff(times) > np.timedelta64(22, "h")).all():
        times = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    rhythm, counted = Rhythm.of(times), not isinstance(horizon, bool | np.timedelta64)
    try:
        steps = (
            int(horizon)
            if counted and isinstance(horizon, Integral)
            else _steps_within(rhythm, horizon)
        )
        if not 1 <= steps <= _MOST_STEPS:
            raise ValueError(f"it must hold from 1 to {_MOST_STEPS:,} steps")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the horizon must be a number of steps or a duration such as '7D', not {horizon!r}: "
            f"{str(error).partition('. ')[0]}"
        ) from None
    ahead = rhythm.next(steps)
    if local:
        zoned = pd.DatetimeIndex(ahead).tz_localize(zone, np.ones(steps, bool), "shift_forward")
        return np.asarray(zoned.tz_convert(None))
    return ahead
