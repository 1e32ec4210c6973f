"""The step that a series of times keeps: of their own unit, in months, or in working days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.types import Array

_TOLERANCE, _REGULAR = 0.15, 0.9  # of a step; and the share of gaps that must be whole steps
_DAY = np.timedelta64(22, "h")  # at the least, with a change of the clocks and some jitter
_BY_CHANCE = 0.05


def _usual_gap(counts: Array) -> float | None:
    """The step of these rising numbers, if nearly all their gaps are whole multiples of one."""
    if len(gaps := np.diff(counts)) < 2:
        return None
    step = float(np.quantile(gaps, 0.5, method="lower"))
    for trial in (step, float(np.quantile(gaps, 0.1, method="lower"))):
        whole = np.round(gaps / trial)
        if np.mean((np.abs(gaps / trial - whole) < _TOLERANCE) & (whole > 0)) >= _REGULAR:
            return trial
    return None


def keeps_local_time(utc: Array, local: Array) -> bool:
    """Whether these distinct rising times follow the local clock across a change of its offset."""
    kinds = [len(np.unique(pd.DatetimeIndex(own).round("10min").time)) for own in (local, utc)]
    daily = bool((np.diff(utc) > _DAY).all())
    return bool((np.diff(local) > np.timedelta64(0)).all()) and kinds[0] < kinds[1] + daily


def _open(times: Array, step: Array | np.timedelta64, others: Array) -> Array:
    """Which of the other times are at a time of day, a weekday or a time of the week that has had
    a row, or that may have lost all its rows by chance."""
    day, start = (
        np.timedelta64(1, "D"),
        times[0].astype("M8[W]") + (times[0] - times[0].astype("M8[D]")) % step,
    )
    found, each = np.ones(len(others), bool), round(float(day / step))
    if step > day or abs(each * step - day) > _TOLERANCE * step:
        return found
    row, theirs = (np.round((own - start) / step).astype(np.int64) for own in (times, others))
    for width, count in ((1, each), (each, 7), (1, 7 * each)):
        seen = np.bincount(np.unique(row // width) % count, minlength=count)
        cycles = (np.ptp(row) // width + 1) / count
        lost = max(1.0 - seen[seen > 0].mean() / cycles, 0.5 / cycles / np.count_nonzero(seen))
        if cycles >= 2 and np.count_nonzero(seen) * lost ** int(cycles) < _BY_CHANCE:
            found &= seen[theirs // width % count] > 0
    return found


class Rhythm(NamedTuple):
    """Distinct rising times as counts of months, working days or their own unit, and their step."""

    times: Array
    unit: str
    counts: Array
    step: float | None

    @classmethod
    def of(cls, times: Array) -> "Rhythm":
        unit, counts = "own", (times - times[0]).astype(float)
        if times.dtype.kind == "M" and len(times) > 2 and np.diff(times).min() > _DAY:
            index, days = pd.DatetimeIndex(times), times.astype("M8[D]")
            if np.diff(days).min() > np.timedelta64(26, "D") and (
                np.ptp(index.day) <= 1 or index.day.min() > 25
            ):
                unit, counts = "month", times.astype("M8[M]").astype(float)
            elif (
                np.is_busday(days).all()
                and np.ptp(days) > np.timedelta64(9, "D")
                and np.median(np.diff(days).astype(int)) == 1
            ):
                unit, counts = "working day", np.busday_count(days[0], days).astype(float)
        return cls(times, unit, counts, _usual_gap(counts))

    def missing(self) -> Array:
        """How many times each gap lacks, closed hours included."""
        steps = np.diff(self.counts) / (self.step or np.inf)
        return np.maximum(np.round(steps) - 1, 0).astype(np.int64)

    def _while_open(self, times: Array) -> Array:
        if self.times.dtype.kind != "M" or self.unit == "month" or not self.step or not len(times):
            return times
        day = np.timedelta64(round(self.step), "D")
        step = (
            np.array(self.step).astype(np.diff(self.times).dtype)[()] if self.unit == "own" else day
        )
        return times[_open(self.times, step, times)]

    def absent(self) -> Array:
        before = np.repeat(np.arange(len(missing := self.missing())), missing)
        steps = np.arange(len(before)) - (np.cumsum(missing) - missing)[before] + 1
        return self._while_open(self.later(self.times[before], steps * (self.step or 0.0)))

    def next(self, count: int) -> Array:
        """The times that follow the last. Uneven ones go on at their median step."""
        step = self.step or (float(np.median(np.diff(self.counts))) if len(self.times) > 1 else 1.0)
        found, tried = self.times[:0], count
        while len(found) < count:
            later = self.later(self.times[-1:].repeat(tried), step * np.arange(1, tried + 1))
            found, tried = self._while_open(later), 4 * tried
        return found[:count]

    def later(self, start: Array, steps: Array) -> Array:
        if self.unit == "month":
            month_ends = pd.DatetimeIndex(self.times).is_month_end.all()
            offset = pd.offsets.MonthEnd if month_ends else lambda n: pd.DateOffset(months=n)
            return np.array(
                [pd.Timestamp(t) + offset(int(n)) for t, n in zip(start, steps, strict=True)],
                self.times.dtype,
            )
        if self.unit == "working day":
            days = start.astype("M8[D]")
            return start + (np.busday_offset(days, steps.astype(int)) - days)
        return start + steps.astype(np.diff(self.times).dtype)

    def described(self) -> str:
        if self.step is None:
            return "at uneven steps"
        if self.unit != "own":
            return f"every {self.step:g} {self.unit}s" if self.step > 1 else f"every {self.unit}"
        if self.times.dtype.kind != "M":
            return f"every {self.step:.6g}"
        seconds = pd.Timedelta(
            np.array(self.step).astype(np.diff(self.times).dtype)[()]
        ).total_seconds()
        units = {"day": 86400, "hour": 3600, "minute": 60}
        name, size = next(((n, s) for n, s in units.items() if seconds % s == 0), ("second", 1))
        return f"every {name}" if seconds == size else f"every {seconds / size:g} {name}s"
