"""This module converts between UTC and the local time of a table, and puts results in a zone."""

import datetime
from functools import cache
from typing import Any, NamedTuple

import mogptk
import numpy as np
import pandas as pd

from ..._base.types import Array

# This value of the argument `tz` stands for the zone that the data came in.
DATA_ZONE = "data"
# A named zone's clock changes are looked up between these years.
_YEARS_SEARCHED = np.array(["1900", "2200"], "M8[Y]")
# Changes are looked for in steps of so many seconds. No zone changes and changes back within one.
_SEARCH_STEP = 4 * 86400


class Zone(NamedTuple):
    """A zone is the history of a local clock's offset from UTC. All its numbers are seconds."""

    changes: Array  # These are the rising UTC times, since 1970, at which the offset changes.
    offsets: Array  # The first holds before any change, and each other from one change on.

    @staticmethod
    def of(reading: dict[str, Any]) -> "Zone | None":
        """Return the zone in a table's `reading`, or None if its times had none."""
        if "zone" in reading:
            return _named_zone(reading["zone"])
        if "offsets" not in reading:
            return None
        starts, minutes = zip(*reading["offsets"], strict=True)
        changes = _seconds(pd.to_datetime(starts, format="ISO8601").to_numpy())[1:]
        return Zone(changes, np.round(60 * np.array(minutes)).astype(np.int64))

    def offset_at(self, utc: Array) -> Array:
        """Return the offset at each of these dates."""
        return np.asarray(self.offsets[np.searchsorted(self.changes, _seconds(utc), "right")])

    def to_local(self, utc: Array) -> Array:
        """Return what the local clock shows at these dates."""
        return np.asarray(utc + self.offset_at(utc).astype("m8[s]"))

    def to_utc(self, local: Array) -> Array:
        """Return local times in UTC. A skipped time moves forward, and a repeated one is early."""
        local_changes = self.changes + np.maximum(self.offsets[:-1], self.offsets[1:])
        passed = np.searchsorted(np.maximum.accumulate(local_changes), _seconds(local), "right")
        return np.asarray(local - self.offsets[passed].astype("m8[s]"))

    def ramps(self) -> tuple[Array, Array]:
        """Return knots in UTC and the offsets there, for an offset that is linear between them.

        UTC plus that offset is the local time without its jumps, so it always rises. It runs twice
        as fast in the hour before the clocks go forward, and half as fast in the two hours before
        they go back. Readings on a grid therefore stay on it, or halfway between its rows.
        """
        jumps = np.diff(self.offsets)
        starts = self.changes - np.where(jumps > 0, jumps, -2 * jumps)
        if (starts[1:] <= self.changes[:-1]).any():
            # Offsets that change from row to row belong to several places, and are no one's clock.
            return np.zeros(0), np.zeros(0)
        knots = np.column_stack([starts, self.changes]).ravel()
        return knots, np.column_stack([self.offsets[:-1], self.offsets[1:]]).ravel()


def _seconds(dates: Array) -> Array:
    return np.asarray(dates).astype("M8[s]").astype(np.int64)


@cache
def _named_zone(name: str) -> Zone:
    def offsets_at(seconds: Array) -> Array:
        local = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC").tz_convert(name)
        return np.asarray(_seconds(local.tz_localize(None).to_numpy()) - seconds)

    first, last = _seconds(_YEARS_SEARCHED)
    probes = np.arange(first, last, _SEARCH_STEP)
    offsets = offsets_at(probes)
    last_before = np.flatnonzero(np.diff(offsets))
    # pandas does not list a zone's changes, so bisection finds the second of each.
    before, after = probes[last_before], probes[last_before + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        has_changed = offsets_at(middle) != offsets[last_before]
        before, after = np.where(has_changed, before, middle), np.where(has_changed, middle, after)
    return Zone(after, np.append(offsets[0], offsets[last_before + 1]))


def zone_of(dataset: mogptk.DataSet) -> Zone | None:
    """Return the zone of the table that a data set was read from, if it had one."""
    return Zone.of(getattr(dataset[0], "reading", {}))


def with_later_offsets(reading: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Return a table's `reading` with the UTC offsets that another table's times have shown."""
    further = other.get("offsets", [])
    # A table that is written in UTC throughout says nothing about the local clock.
    if "offsets" not in reading or not any(minutes for _, minutes in further):
        return reading
    offsets: list[list[Any]] = []
    for start, minutes in sorted([*reading["offsets"], *further], key=lambda e: pd.Timestamp(e[0])):
        if not offsets or minutes != offsets[-1][1]:
            offsets.append([start, minutes])
    return reading | {"offsets": offsets}


def in_zone(times: pd.Series, tz: str | datetime.tzinfo, dataset: mogptk.DataSet) -> pd.Series:
    """Return dates in the zone `tz`, which may be "data". Those without a zone count as UTC."""
    utc = pd.to_datetime(times, utc=True)
    if not (isinstance(tz, str) and tz == DATA_ZONE):
        try:
            if not isinstance(tz, str | datetime.tzinfo):
                raise TypeError
            return utc.dt.tz_convert(tz)
        except (KeyError, ValueError, TypeError, IndexError, OSError):
            raise ValueError(
                f"tz must be {DATA_ZONE!r} or a time zone such as 'Europe/Berlin', not {tz!r}"
            ) from None
    name, zone = getattr(dataset[0], "reading", {}).get("zone"), zone_of(dataset)
    if name is not None:
        return utc.dt.tz_convert(name)
    naive = utc.dt.tz_localize(None)
    if zone is None:
        return naive
    # The table had offsets and no name. Only a column of objects can hold more than one offset.
    offsets = zone.offset_at(naive.to_numpy())
    fixed = {s: datetime.timezone(datetime.timedelta(seconds=int(s))) for s in np.unique(offsets)}
    stamps = [time.tz_convert(fixed[offset]) for time, offset in zip(utc, offsets, strict=True)]
    return pd.Series(stamps, times.index)
