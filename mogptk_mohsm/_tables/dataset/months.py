"""This module finds the days of the month that a series is sampled on, such as the last Friday."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from ..._base.types import Array

_EVERY_DAY = "Mon Tue Wed Thu Fri Sat Sun"
_WORKING_DAYS = "Mon Tue Wed Thu Fri"
# A day beyond the end of a month stands for its last day.
_LAST_DAY = 31
# Three readings a month are those of the 1st, the 11th and the 21st, for example.
_MAX_RULES = 3
# Fewer dates than this would match one of the rules that involve weekdays by chance.
_MIN_DATES_FOR_WEEKDAYS = 4
# The rules must give this share of the dates exactly, and holidays may have moved the others.
_MIN_EXACT_SHARE = 0.8
# No date is further than so many days from the day that it is due.
_MAX_DAYS_MOVED = 5


class Rule(NamedTuple):
    """A rule picks a day of the month, rolls it to one of `weekdays`, and moves on by `offset`."""

    day: int
    weekdays: str = _EVERY_DAY
    roll: Literal["forward", "backward"] = "forward"
    offset: int = 0

    def dates(self, months: Array) -> Array:
        """Return the rule's date in each of these months."""
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        start = np.minimum(first + (self.day - 1), last)
        return np.asarray(np.busday_offset(start, self.offset, self.roll, self.weekdays))


_PLAIN_RULES = [Rule(day) for day in (_LAST_DAY, *range(1, _LAST_DAY))]


def _other_rules() -> Iterator[Rule]:
    """Yield the rules that are more than a day of the month, the most usual first."""
    yield Rule(_LAST_DAY, _WORKING_DAYS, "backward")
    yield Rule(1, _WORKING_DAYS, "forward")
    for weekday in _EVERY_DAY.split():
        yield Rule(_LAST_DAY, weekday, "backward")
        yield from (Rule(1, weekday, "forward", weeks) for weeks in range(4))
    for rule in _PLAIN_RULES:
        yield Rule(rule.day, _WORKING_DAYS, "backward")
        yield Rule(rule.day, _WORKING_DAYS, "forward")
    for count in range(1, 10):
        yield Rule(1, _WORKING_DAYS, "forward", count)
        yield Rule(_LAST_DAY, _WORKING_DAYS, "backward", -count)
        yield Rule(_LAST_DAY, offset=-count)


_ALL_RULES = list(dict.fromkeys([*_PLAIN_RULES, *_other_rules()]))


def _months_around(days: Array) -> Array:
    """Return the months of these rising dates, and one more at each end, which a roll can reach."""
    return np.arange(days[0].astype("M8[M]") - 1, days[-1].astype("M8[M]") + 2)


class MonthlyDays(NamedTuple):
    """These are the days that some rules give in every month. They are numbered from 1970 on."""

    rules: tuple[Rule, ...]  # They are in the order of their days within a month.

    @classmethod
    def infer(cls, days: Array) -> "MonthlyDays | None":
        """Return the fewest rules that give these rising dates, or None if no rules do."""
        months = _months_around(days)
        candidates = _ALL_RULES if len(days) >= _MIN_DATES_FOR_WEEKDAYS else _PLAIN_RULES
        gives = np.array([np.isin(days, rule.dates(months)) for rule in candidates])
        rules, is_given = [], np.zeros(len(days), bool)
        # Each rule needs some dates to confirm it.
        for _ in range(min(_MAX_RULES, max((len(days) - 1) // 2, 1))):
            best = int(np.argmax((gives & ~is_given).sum(1)))
            rules.append(candidates[best])
            is_given |= gives[best]
            rules.sort(key=lambda rule: rule.dates(months).astype(np.int64).sum())
            if is_given.mean() >= _MIN_EXACT_SHARE and cls(tuple(rules)).holds(days):
                return cls(tuple(rules))
        # Someone who reads a meter by hand does so around one day of the month.
        roughly = cls._nearest_day(days)
        return roughly if len(days) > 2 and roughly.holds(days) else None

    @classmethod
    def like(cls, days: Array) -> "MonthlyDays":
        """Return one day of each month that suits these rising dates, even if they keep no rule."""
        inferred = cls.infer(days)
        return inferred if inferred and len(inferred.rules) == 1 else cls._nearest_day(days[:1])

    @classmethod
    def _nearest_day(cls, days: Array) -> "MonthlyDays":
        """Return the one day of the month that is nearest to these rising dates."""
        candidates = [cls((rule,)) for rule in _PLAIN_RULES]
        return min(candidates, key=lambda candidate: candidate.days_off(days).sum())

    @property
    def is_plain(self) -> bool:
        """Return whether this is one and the same day of every month."""
        return len(self.rules) == 1 and self.rules[0] in _PLAIN_RULES

    def dates(self, numbers: Array) -> Array:
        """Return the dates with these numbers."""
        months, place = np.divmod(numbers.astype(np.int64), len(self.rules))
        return np.choose(place, [rule.dates(months.astype("M8[M]")) for rule in self.rules])

    def numbers(self, days: Array) -> Array:
        """Return the number of the nearest date to each of these days."""
        count = len(self.rules)
        first_of_month = count * days.astype("M8[M]").astype(np.int64)
        nearby = first_of_month + np.arange(-count, 2 * count)[:, None]
        nearest = np.abs(self.dates(nearby) - days).argmin(0)
        return np.asarray(nearby[nearest, np.arange(len(days))])

    def days_off(self, days: Array) -> Array:
        """Return how many days each of these is from the nearest date."""
        return np.asarray(np.abs(self.dates(self.numbers(days)) - days).astype(np.int64))

    def holds(self, days: Array) -> bool:
        """Return whether each of these rising days is near a date of its own."""
        numbers = self.numbers(days)
        all_dates = self.dates(np.arange(numbers[0], numbers[-1] + 1))
        are_distinct = (np.diff(numbers) > 0).all() and (all_dates[1:] > all_dates[:-1]).all()
        # Several rules can be found for any dates, if most of the rules' own dates may be absent.
        are_used = len(self.rules) == 1 or 3 * len(days) >= 2 * len(all_dates)
        return bool(are_distinct and are_used and self.days_off(days).max() <= _MAX_DAYS_MOVED)
