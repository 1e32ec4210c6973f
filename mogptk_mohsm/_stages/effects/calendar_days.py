"""The days of the calendar that may bring a peak or a dip, and that no fixed period separates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._base.types import Array

# This begins the name of each such day as a driver, and so keeps it apart from a column's.
PREFIX = "calendar: "

_MONDAY, _FRIDAY = 0, 4
# The names are saved with a model, so they must not follow the locale.
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_RANKS = ("first", "second", "third", "fourth", "last")


class Dates(NamedTuple):
    month: Array
    day: Array
    weekday: Array
    days_left: Array  # in the month, after this day

    @classmethod
    def of(cls, times: pd.DatetimeIndex) -> "Dates":
        fields = times.month, times.day, times.day_of_week, times.days_in_month - times.day
        return cls(*map(np.asarray, fields))


Rule: TypeAlias = Callable[[Dates], Array]


def _is_day(day: int, dates: Dates) -> Array:
    return np.asarray(dates.day == day)


def _is_last_day(dates: Dates) -> Array:
    return np.asarray(dates.days_left == 0)


def _is_working_day_from(day: int, dates: Dates) -> Array:
    """Return which dates are this day of the month or, for a weekend, the Monday after."""
    is_moved = (dates.weekday == _MONDAY) & np.isin(dates.day - day, (1, 2))
    return np.asarray((dates.day == day) & (dates.weekday <= _FRIDAY) | is_moved)


def _is_working_day_until(day: int | None, dates: Dates) -> Array:
    """Return which dates are this day of the month, by default its last, or the Friday before."""
    days_to_go = dates.days_left if day is None else day - dates.day
    is_moved = (dates.weekday == _FRIDAY) & np.isin(days_to_go, (1, 2))
    return np.asarray((days_to_go == 0) & (dates.weekday <= _FRIDAY) | is_moved)


def _is_weekday(rank: int, weekday: int, dates: Dates) -> Array:
    has_rank = dates.days_left < 7 if _RANKS[rank] == "last" else (dates.day - 1) // 7 == rank
    return np.asarray(has_rank & (dates.weekday == weekday))


def _in_months(months: list[int], rule: Rule, dates: Dates) -> Array:
    return np.asarray(np.isin(dates.month, months) & rule(dates))


def _rules() -> dict[str, Rule]:
    """Return the rules by name. Of two that mark the same readings, the earlier one is chosen."""
    days = {day: partial(_is_day, day) for day in range(1, 32)}
    weekdays = {
        f"the {rank_name} {weekday_name}": partial(_is_weekday, rank, weekday)
        for rank, rank_name in enumerate(_RANKS)
        for weekday, weekday_name in enumerate(_WEEKDAYS)
    }
    rules: dict[str, Rule] = {"the last day of the month": _is_last_day}
    rules |= {f"day {day} of the month": rule for day, rule in days.items()}
    rules["the first working day of the month"] = partial(_is_working_day_from, 1)
    rules["the last working day of the month"] = partial(_is_working_day_until, None)
    rules |= {f"{name} of the month": rule for name, rule in weekdays.items()}
    # A payday moves off a weekend. These ranges keep it within its month.
    for day in range(2, 27):
        rules[f"day {day} of the month, or the Monday after"] = partial(_is_working_day_from, day)
    for day in range(3, 29):
        rules[f"day {day} of the month, or the Friday before"] = partial(_is_working_day_until, day)
    rules["the first day of the quarter"] = partial(_in_months, [1, 4, 7, 10], days[1])
    rules["the last day of the quarter"] = partial(_in_months, [3, 6, 9, 12], _is_last_day)
    for month, month_name in enumerate(_MONTHS, 1):
        for day, rule in days.items():
            rules[f"{day} {month_name}"] = partial(_in_months, [month], rule)
        for name, rule in weekdays.items():
            rules[f"{name} of {month_name}"] = partial(_in_months, [month], rule)
    return {PREFIX + name: rule for name, rule in rules.items()}


RULES = _rules()
