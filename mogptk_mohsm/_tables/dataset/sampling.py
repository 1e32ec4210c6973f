"""This module infers the calendar that a series is sampled on, and continues or completes it.

Forecasts, `freq="auto"` and the description of a table all ask `Sampling`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array
from .months import MonthlyDays
from .opening_hours import in_open_slots, in_opening_hours

# An interval may miss a whole number of steps by this share of a step.
_STEP_TOLERANCE = 0.15
# Times are regular if at least this share of their intervals are whole numbers of steps.
_MIN_REGULAR_SHARE = 0.9
# Daily samples are more than this far apart, allowing for daylight saving and some jitter.
_MIN_DAY_LENGTH = np.timedelta64(22, "h")
# Samples on certain days of the month are at least this far apart on average.
_MIN_MONTHLY_INTERVAL = np.timedelta64(8, "D")
# A timetable's times are whole minutes, and at least this share of them have a sample.
_MIN_TIMETABLE_SHARE = 0.75
# No more times than this are generated at once.
_MAX_BATCH = 2_000_000
# The grid continues at the phase that most of so many final samples have.
_PHASE_SAMPLES = 7
# Steps are described in the first of these units that divides them, or else in seconds.
_SECONDS_PER_UNIT = {"day": 86400, "hour": 3600, "minute": 60}


def _regular_step(counts: Array) -> float | None:
    """Return the step of which nearly all intervals are whole multiples, or None if none is."""
    intervals = np.diff(counts)
    if len(intervals) < 2:
        return None
    # The lower quantile finds the step where so many rows are absent that the median is too long.
    for quantile in (0.5, 0.1):
        step = float(np.quantile(intervals, quantile, method="lower"))
        multiples = np.round(intervals / step)
        is_whole = (np.abs(intervals / step - multiples) < _STEP_TOLERANCE) & (multiples > 0)
        if np.mean(is_whole) >= _MIN_REGULAR_SHARE:
            return step
    return None


def _unrounded(step: float, numbers: Array) -> float:
    """Return the mean step of rounded numbers, such as the years 2020.083 and 2020.167."""
    multiples = np.round(np.diff(numbers) / step)
    misses = np.abs(np.diff(numbers) / step - multiples)
    if not (numbers % 1).any() or not 1e-9 < misses.max() < _STEP_TOLERANCE:
        return step
    return float(np.ptp(numbers) / multiples.sum())


def _share_on_grid(counts: Array, step: float | None) -> float:
    """Return the largest share of the counts that lie exactly on one grid with this step."""
    return float(np.unique(counts % step, return_counts=True)[1].max() / len(counts)) if step else 0


def _count_times_of_day(times: Array) -> int:
    """Return how many different times of day occur, to the nearest ten minutes."""
    return len(np.unique(pd.DatetimeIndex(times).round("10min").time))


def follows_local_time(utc: Array, local: Array) -> bool:
    """Return whether distinct, increasing times follow the local clock when its offset changes.

    They do if they fall on fewer times of day by the local clock than in UTC. A tie also goes to
    the local clock if the samples are at least a day apart, or keep to opening hours.
    """
    if not (np.diff(local) > np.timedelta64(0)).all():
        return False
    local_count = _count_times_of_day(local)
    utc_count = _count_times_of_day(utc)
    if local_count != utc_count:
        return local_count < utc_count
    return bool((np.diff(utc) > _MIN_DAY_LENGTH).all()) or Sampling.infer(local).has_closed_hours()


class Sampling(NamedTuple):
    """A sampling describes how a series of distinct, increasing times is spaced."""

    times: Array
    unit: str  # This is "month", "working day", or "native" for the unit of the times themselves.
    counts: Array  # These are the times, counted in that unit. For months, `days` numbers them.
    step: float | None  # The step is in that unit too, and is None if the times are irregular.
    days: MonthlyDays | None = None  # These are the days of each month, if that is the unit.

    @classmethod
    def infer(cls, times: Array) -> "Sampling":
        """Return the sampling that these distinct, increasing times follow."""
        counts = (times - times[0]).astype(float)
        native = cls(times, "native", counts, _regular_step(counts))
        if times.dtype.kind != "M":
            return native._replace(step=native.step and _unrounded(native.step, times))
        if len(times) < 2:
            return native
        by_days = None
        if np.diff(times).min() > _MIN_DAY_LENGTH:
            by_days = native._by_months() or native._by_working_days()
        return (by_days or native)._with_timetable()

    def _by_months(self) -> "Sampling | None":
        """Return the sampling by days of the month, if those fit better than a fixed step does."""
        dates = self.times.astype("M8[D]")
        is_sparse = np.diff(self.times).mean() >= _MIN_MONTHLY_INTERVAL
        if not is_sparse or (np.diff(dates) == np.timedelta64(0)).any():
            return None
        days = MonthlyDays.infer(dates)
        if days is None:
            return None
        day_counts = dates.astype(float)
        fixed_share = _share_on_grid(day_counts, _regular_step(day_counts))
        monthly_share = np.mean(days.days_off(dates) == 0)
        # July and August have the same length, so a tie goes to a plain day of the month.
        is_better = monthly_share > fixed_share or (days.is_plain and monthly_share == fixed_share)
        if not is_better and fixed_share > 0.5:
            return None
        counts = days.numbers(dates).astype(float)
        return Sampling(self.times, "month", counts, _regular_step(counts), days)

    def _by_working_days(self) -> "Sampling | None":
        """Return the sampling by working days, if the times leave out the weekends."""
        dates = self.times.astype("M8[D]")
        if len(dates) < 4 or not np.is_busday(dates).all():
            return None
        counts = np.busday_count(dates[0], dates).astype(float)
        intervals, days_spanned = np.diff(counts), np.ptp(dates).astype(int)
        # One weekend tells if no other day is skipped. Beside holidays or lost rows it takes two.
        is_even = np.ptp(intervals) == 0 and days_spanned > counts[-1]
        if not (is_even or days_spanned > 9) or not 0 < np.median(intervals) < 3:
            return None
        return Sampling(self.times, "working day", counts, _regular_step(counts))

    def _with_timetable(self) -> "Sampling":
        """Return the sampling with a finer step, if the times then fill its opening hours.

        Readings at 8:00, 12:00 and 18:00 have a step of two hours, most of which are closed.
        """
        if len(self.times) < 3 or _share_on_grid(self.counts, self.step) == 1:
            return self
        divisor = float(np.gcd.reduce(np.diff(self.counts).astype(np.int64)))
        finer = self._replace(step=divisor)
        if self.unit == "native" and finer._native_step() % np.timedelta64(1, "m"):
            return self
        if np.ptp(self.counts) / divisor > _MAX_BATCH:
            return self
        share_sampled = len(self.times) / (len(self.times) + len(finer.absent_times()))
        # Beside a regular step, samples outside the timetable are more likely to be jitter.
        needed_share = 1.0 if self.step else _MIN_REGULAR_SHARE
        is_kept_to = finer._is_open(self.times).mean() >= needed_share
        return finer if is_kept_to and share_sampled >= _MIN_TIMETABLE_SHARE else self

    def skipped_steps(self) -> Array:
        """Return how many steps each interval skips, including those in closed hours."""
        steps = np.diff(self.counts) / (self.step or np.inf)
        return np.maximum(np.round(steps) - 1, 0).astype(np.int64)

    def most_absent(self) -> int:
        """Return a bound on the number of `absent_times` that is cheap even after a wrong date."""
        skipped = int(self.skipped_steps().sum())
        return len(self.absent_times()) if skipped <= _MAX_BATCH else skipped

    def _native_step(self) -> Array:
        """Return the step as a timedelta64, for dates that are counted in their native unit."""
        return np.array(self.step).astype(np.diff(self.times).dtype)[()]

    def _is_open(self, times: Array) -> Array:
        """Return a mask of the times that fall within the hours or months that are sampled."""
        if self.times.dtype.kind != "M" or not self.step or not len(times):
            return np.ones(len(times), bool)
        if self.days is not None:
            numbers = self.days.numbers(times.astype("M8[D]"))
            return in_open_slots(self.counts.astype(np.int64), numbers, 12 * len(self.days.rules))
        step_in_days = np.timedelta64(round(self.step), "D")
        step = self._native_step() if self.unit == "native" else step_in_days
        return in_opening_hours(self.times, step, times)

    def has_closed_hours(self) -> bool:
        """Return whether the series regularly skips some steps, as a shop does at night."""
        skipped = int(self.skipped_steps().sum())
        return 0 < skipped <= _MAX_BATCH and len(self.absent_times()) < skipped

    def absent_times(self) -> Array:
        """Return the times of the regular grid that have no sample, except in closed hours."""
        skipped = self.skipped_steps()
        interval = np.repeat(np.arange(len(skipped)), skipped)
        skipped_earlier = np.cumsum(skipped) - skipped
        steps_into_interval = np.arange(len(interval)) - skipped_earlier[interval] + 1
        times = self.shift(self.times[interval], steps_into_interval * (self.step or 0.0))
        return times[self._is_open(times)]

    def last_due(self) -> Array:
        """Return when the last sample was due, as an array. Jitter or a holiday can move one."""
        last = self.times[-1:]
        if self.days is not None:
            return self.shift(last, np.zeros(1))
        if self.unit != "native" or not self.step:
            return last
        steps_back = (self.counts[-_PHASE_SAMPLES:] - self.counts[-1]) / self.step
        lateness = np.quantile(np.round(steps_back) - steps_back, 0.5, method="lower")
        if abs(lateness) < 1e-9:
            return last
        amount = np.array([-lateness * self.step])
        return self.shift(last, amount.round() if self.times.dtype.kind == "M" else amount)

    def times_after(self) -> Iterator[Array]:
        """Yield the times after the last in growing batches, without end.

        Irregular times continue at their median step.
        """
        if self.step:
            step = self.step
        elif len(self.times) > 1:
            method = "linear" if self.unit == "native" else "lower"
            step = float(np.quantile(np.diff(self.counts), 0.5, method=method))  # type: ignore[call-overload]
        else:
            step = 1.0
        start, done, size = self.last_due(), 0, 16
        keeps_hours = True
        while True:
            times = self.shift(start.repeat(size), step * (done + np.arange(1, size + 1)))
            is_open = self._is_open(times)
            # A grid that has left its opening hours for good would otherwise yield nothing more.
            keeps_hours &= size < _MAX_BATCH or bool(is_open.any())
            yield times[is_open] if keeps_hours else times
            done, size = done + size, min(4 * size, _MAX_BATCH)

    def shift(self, start: Array, amounts: Array) -> Array:
        """Return each start time moved forward by its amount, which is in this sampling's unit."""
        if self.days is not None:
            dates = self.days.dates(self.days.numbers(start.astype("M8[D]")) + amounts)
            times_of_day = np.sort(self.times - self.times.astype("M8[D]"))
            return np.asarray(dates + times_of_day[len(times_of_day) // 2])
        if self.unit == "working day":
            dates = start.astype("M8[D]")
            return start + (np.busday_offset(dates, amounts.astype(int)) - dates)
        return start + amounts.astype(np.diff(self.times).dtype)

    def describe(self) -> str:
        """Return the step in words, such as "every 15 minutes"."""
        if self.step is None:
            return "at uneven steps"
        if self.days is not None and len(self.days.rules) > 1:
            return f"{len(self.days.rules)} times a month"
        if self.times.dtype.kind == "M" and self.skipped_steps().min() > 0:
            return "on a timetable"
        if self.unit != "native":
            return f"every {self.step:g} {self.unit}s" if self.step > 1 else f"every {self.unit}"
        if self.times.dtype.kind != "M":
            return f"every {self.step:.6g}"
        seconds = pd.Timedelta(self._native_step()).total_seconds()
        dividing = [(name, size) for name, size in _SECONDS_PER_UNIT.items() if seconds % size == 0]
        name, size = dividing[0] if dividing else ("second", 1)
        return f"every {name}" if seconds == size else f"every {seconds / size:g} {name}s"
