"""The seasons that a user states in `fit(seasons=)`, as periods on the model's clock."""

import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from .._base.sampling import grid_step, spacing
from .._base.types import Duration
from .._pipeline.context import Context, ModelView
from .._pipeline.wording import duration
from .._tables.dataset.clock import convert

StatedSeasons = Duration | Iterable[Duration]

# Years and months have no fixed length, so pandas refuses them. A season takes their mean length.
_DAYS_IN_UNIT = {"Y": 365.25, "Q": 365.25 / 4, "M": 365.25 / 12}
_CALENDAR_PERIOD = re.compile(r"(\d*\.?\d*)\s*(?:([YQM])[SE]?|(?i:(year|quarter|month)s?))")
# Two stated periods that differ by less than this share are the same season.
_SAME_PERIOD = 1e-3


def _length(model: ModelView, period: Duration, step: float) -> float:
    """Return one stated period on the common clock. With dates, a number counts sampling steps."""
    unit = model._clock.common[0]
    if isinstance(period, Real) and not isinstance(period, bool | np.timedelta64):
        return float(period) * (step if unit else 1.0)
    if unit is None:
        raise ValueError("the inputs are numbers, so a period must be a number")
    if isinstance(period, str):
        match = _CALENDAR_PERIOD.fullmatch(period.strip())
        if match:
            days = float(match[1] or 1) * _DAYS_IN_UNIT[(match[2] or match[3])[0].upper()]
            return float(convert(np.array(days), "D", unit))
        if not re.search("[A-Za-z:]", period):
            raise ValueError("text must name its unit")
    return float(pd.Timedelta(period) / pd.Timedelta(1, unit))


def stated_seasons(model: ModelView, seasons: StatedSeasons | bool | None) -> tuple[float, ...]:
    """Return the distinct periods that the user has stated, the shortest first."""
    if seasons is None or isinstance(seasons, bool | np.bool_):
        return ()
    is_single = isinstance(seasons, str) or not isinstance(seasons, Iterable)
    listed: list[Duration] = [seasons] if is_single else list(seasons)  # type: ignore[list-item, arg-type]
    if not listed:
        return ()
    if len(model._clock.common) != 1:
        raise ValueError("seasons need a model with one input dimension")
    data = Context.of(model).observations
    even_step = grid_step(data.time)
    step = even_step or float(spacing(data.channel, data.X[:, 1:])[0])
    periods: list[float] = []
    for period in listed:
        try:
            length = _length(model, period, step)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"seasons must be periods such as 24, '7D' or '1Y', and {period!r} is none: {error}"
            ) from None
        if not 0.0 < length < np.inf:
            raise ValueError(f"seasons must be positive and finite, and {period!r} is not")
        if even_step and length < 1.95 * even_step:
            raise ValueError(
                f"seasons: {period!r} is shorter than two of the data's steps of "
                f"{duration(model._clock, even_step)}, so the data cannot show it"
            )
        if length > np.ptp(data.time):
            raise ValueError(
                f"seasons: {period!r} is longer than the training data, which span "
                f"{duration(model._clock, float(np.ptp(data.time)))}, so nothing in them repeats"
            )
        if not np.isclose(length, periods, rtol=_SAME_PERIOD, atol=0.0).any():
            periods.append(length)
    return tuple(sorted(periods))
