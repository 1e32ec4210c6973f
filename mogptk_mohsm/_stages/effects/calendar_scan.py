"""A quick scan for the days of the calendar on which a channel stands out, time after time.

It only proposes. The regression and the paired test then decide, as for any marker.
"""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..._base.types import Array
from .calendar_days import RULES, Dates

_MIN_OCCURRENCES = 3
# A day must gain so many nats beyond the logarithm of the number of days and times that are tried.
_MIN_EVIDENCE = 7.0
_MAX_PROPOSALS = 10
# A day is compared with the median of so many around it, and a time of day likewise.
_WINDOW = 9
# For the usual size of a departure, this share of the largest ones is cut down to the next.
_WILD_SHARE = 0.002
# Departures are cut to so many times the largest size that occurs as often as a rule needs.
_MAX_EXCESS = 1.5
_MIN_DAYS = 28 * (_MIN_OCCURRENCES - 1)


def _less_running_median(values: Array) -> Array:
    medians = pd.Series(values).rolling(_WINDOW, center=True, min_periods=1).median()
    return np.asarray(values - medians.to_numpy())


def _less_weekday_medians(table: Array) -> Array:
    """Return a table with a row for each day, less each column's median on that day of the week."""
    medians = pd.DataFrame(table).groupby(np.arange(len(table)) % 7).transform("median")
    return np.asarray(table - medians.to_numpy())


class CalendarScan:
    """The rules' days within the range of some local times."""

    def __init__(self, times: pd.DatetimeIndex) -> None:
        self.first_day = times.min().normalize()
        dates = Dates.of(pd.date_range(self.first_day, times.max()))
        self.day_count = len(dates.day)
        marks = {name: rule(dates) for name, rule in RULES.items() if self.day_count > _MIN_DAYS}
        self.names = [name for name, marked in marks.items() if marked.sum() >= _MIN_OCCURRENCES]
        rows = np.reshape([marks[name] for name in self.names], (-1, self.day_count))
        self.marks = csr_array(rows).astype(float)

    def _departures(self, times: pd.DatetimeIndex, y: Array, slot_count: int) -> Array:
        """Return a row for each day: how far its mean stands out, and then each of its slots.

        The entries are NaN where there is no reading.
        """
        days = np.asarray((times - self.first_day) / pd.Timedelta("1D"))
        cell = np.floor(days * slot_count + 1e-6).astype(int)
        means = pd.Series(y).groupby(cell).mean().reindex(range(self.day_count * slot_count))
        table = _less_weekday_medians(means.to_numpy().reshape(self.day_count, slot_count))
        columns = [_less_running_median(pd.DataFrame(table).mean(axis=1).to_numpy())]
        if slot_count > 1:
            columns.append(_less_running_median(table.ravel()).reshape(table.shape))
        return _less_weekday_medians(np.column_stack(columns))

    def _evidence(self, departures: Array, min_sd: float) -> Array:
        """Return the nats that each rule gains, or zero where its days do not clearly agree."""
        is_known, values = ~np.isnan(departures), np.nan_to_num(departures)
        limit = _MAX_EXCESS * np.sort(np.abs(values), axis=0)[-_MIN_OCCURRENCES]
        values = values.clip(-limit, limit)
        counts = self.marks @ is_known.astype(float)
        means = self.marks @ values / np.maximum(counts, 1.0)
        scatter = (self.marks @ values**2 - counts * means**2) / np.maximum(counts - 1.0, 1.0)
        capped = np.minimum(values**2, np.quantile(values**2, 1.0 - _WILD_SHARE, axis=0))
        other_counts = np.maximum(is_known.sum(0) - counts, 1.0)
        usual = np.maximum((capped.sum(0) - self.marks @ capped) / other_counts, min_sd**2)
        gains = 0.5 * counts * means**2
        is_tried = counts >= _MIN_OCCURRENCES
        needed = _MIN_EVIDENCE + np.log(max(is_tried.sum(), 1))
        # One wild reading raises the scatter among a rule's days as much as their mean.
        is_clear = is_tried & (gains > needed * np.maximum(scatter, usual))
        return np.asarray(np.where(is_clear, gains / usual, 0.0).max(1))

    def proposals(self, times: pd.DatetimeIndex, y: Array, slot_count: int) -> list[str]:
        """Return the names of the days that stand out in these readings, the clearest first."""
        names: list[str] = []
        if not self.names or not np.ptp(y):
            return names
        departures = self._departures(times, y, slot_count)
        while len(names) < _MAX_PROPOSALS:
            evidence = self._evidence(departures, 1e-6 * y.std())
            if not evidence.any():
                break
            best = int(evidence.argmax())
            names.append(self.names[best])
            departures = np.where(self.marks[[best]].toarray().T, np.nan, departures)
        return names
