"""Sensors that repeat one value for a while, as opposed to quantities that stay at one.

A stuck sensor holds its last reading. A dead one jumps to a value far from its usual readings, most
often zero, and holds that. The repeated readings are rejected.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._base.sampling import resolution
from .._base.types import Array
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations, places_in
from .._pipeline.predictive import Marginals, Predictor, Query
from .._pipeline.stage import Stage
from .._pipeline.wording import counted, counted_by_channel, logger

_MIN_STUCK_READINGS = 12
# A run is stuck if the channel's rounding would make so long a run anywhere with less chance.
_MAX_CHANCE = 1e-3
# From this correlation on, another channel can show that the quantity went on moving.
_MIN_CORRELATION = 0.8
# A sensor that freezes enters its run by at most so many usual changes between readings.
_MAX_ENTRY_JUMP = 5.0
# A running total falls at no more than this share of its readings, and may rest for long.
_MAX_METER_FALLS = 0.02

_MIN_DEAD_READINGS = 3
# A dead sensor's value lies outside the other readings by this share of their range.
_MIN_DEAD_DISTANCE = 0.5
# Zero is far from a positive quantity too, if that never falls below this share of its median.
_MIN_SHARE_OF_MEDIAN = 0.1
# A dead sensor may still have some noise, so readings under this share of the median count as zero.
_ZERO_SHARE_OF_MEDIAN = 0.01
# A value that comes back more often is a state of the system, such as a machine that is off.
_MAX_DEAD_SPELLS = 2
# A channel with fewer distinct values is a switch, and not a sensor.
MIN_DISTINCT_VALUES = 8


def constant_runs(y: Array) -> tuple[Array, Array]:
    """Return the first index and the length of each run of equal values."""
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(y))


def _improbable_runs(y: Array) -> Iterator[slice]:
    """Yield the long runs that chance cannot explain, at values where the channel does not rest."""
    starts, lengths = constant_runs(y)
    is_long, values = lengths >= _MIN_STUCK_READINGS, y[starts]
    if not is_long.any() or lengths[is_long].sum() > len(y) / 2:
        return
    held_twice = values[is_long][pd.Series(values[is_long]).duplicated().to_numpy()]
    is_resting = np.isin(values, [0.0, y.min(), y.max(), *held_twice])
    for run in np.flatnonzero(is_long & ~is_resting):
        usual = ~is_resting & (lengths < lengths[run] / 2)
        nearby = usual & (np.abs(starts - starts[run]) < 4 * lengths[run])
        repeat_chance = max(
            1.0 - runs.sum() / (lengths[runs].sum() + 1.0) for runs in (usual, nearby)
        )
        # Rounded readings repeat most in calm spells, so only half of the repeats are counted.
        if len(y) * repeat_chance ** ((lengths[run] - 1) / 2) < _MAX_CHANCE:
            yield slice(starts[run], starts[run] + lengths[run])


def _holds_last_reading(y: Array, run: slice) -> bool:
    """Return whether the sensor froze. A set point is a round number, or is jumped to."""
    entry_jump = abs(y[run.start] - y[max(run.start - 1, 0)])
    changes = np.abs(np.diff(y))
    value = y[run.start]
    # A round number has at least one decimal fewer than the readings use.
    decimals = int(np.floor(-np.log10(30 * resolution(y))))
    is_round = decimals >= 0 and abs(value - np.round(value, decimals)) <= 1e-7 * abs(value)
    return bool(entry_jump <= _MAX_ENTRY_JUMP * np.median(changes[changes > 0]) and not is_round)


def _neighbour_moves_on(times: Array, y: Array, run: slice, neighbour: tuple[Array, Array]) -> bool:
    """Return whether a channel that follows this one elsewhere kept moving during the run."""
    other = pd.Series(neighbour[1]).groupby(neighbour[0]).mean().reindex(times).to_numpy()
    in_run = np.zeros(len(times), bool)
    in_run[run] = True
    elsewhere, during = ~in_run & ~np.isnan(other), other[in_run & ~np.isnan(other)]
    if min(elsewhere.sum(), len(during)) < _MIN_STUCK_READINGS:
        return False
    if not np.ptp(other[elsewhere]) or not np.ptp(y[elsewhere]):
        return False
    correlation = min(abs(np.corrcoef(y[elsewhere], other[elsewhere])[0, 1]), 1.0)
    unexplained_sd = np.sqrt(1.0 - correlation**2) * other[elsewhere].std()
    return bool(correlation > _MIN_CORRELATION and during.std() > unexplained_sd)


def stuck_readings(data: Observations, j: int) -> Array:
    """Return the places of channel j's readings that repeat the first of a stuck run."""
    rows, stuck = data.rows_in_order(j), []
    times, y = data.time[rows], data.y[rows]
    if np.sum(np.diff(y) < 0) <= _MAX_METER_FALLS * len(y):
        return places_in([])
    for run in _improbable_runs(y):
        neighbours = (data.series(i) for i in np.unique(data.channel) if i != j)
        if _holds_last_reading(y, run) or any(
            _neighbour_moves_on(times, y, run, neighbour) for neighbour in neighbours
        ):
            stuck.append(data.places[rows[run][1:]])
    return places_in(stuck)


def dead_spells(y: Array) -> list[slice]:
    """Return the runs at a lowest or highest value that lies far outside all other readings."""
    if len(y) < _MIN_DEAD_READINGS:
        return []
    y = np.where(np.abs(y) < _ZERO_SHARE_OF_MEDIAN * np.median(y), 0.0, y)
    starts, lengths = constant_runs(y)
    if lengths.max() < _MIN_DEAD_READINGS:
        return []
    spells = []
    for extreme in (y.min(), y.max()):
        others, runs = y[y != extreme], np.flatnonzero(y[starts] == extreme)
        if len(others) < len(y) / 2 or len(np.unique(others)) < MIN_DISTINCT_VALUES:
            continue
        is_far = np.abs(others - extreme).min() > _MIN_DEAD_DISTANCE * np.ptp(others)
        is_far |= extreme == 0 and others.min() > _MIN_SHARE_OF_MEDIAN * np.median(others) > 0
        if is_far and len(runs) <= _MAX_DEAD_SPELLS and lengths[runs].max() >= _MIN_DEAD_READINGS:
            spells += [slice(starts[run], starts[run] + lengths[run]) for run in runs]
    return spells


@dataclass(frozen=True, eq=False)
class Flatlines(Stage):
    key = "flatlines"
    topic = "Outliers"

    channels: list[int]  # those that are watched
    places: Array  # of the repeated readings
    dead: Array  # rows of a channel, and the first and last time of a spell in which it was dead

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not (context.switches.robust and data.is_time_series):
            return None
        return cls._found_in(data, context.channels_of_unstated_kind)

    def update(self, data: Observations, context: Context) -> Self:
        return self._found_in(data, self.channels)

    @classmethod
    def _found_in(cls, data: Observations, channels: list[int]) -> Self:
        places, dead = [], []
        for j in channels:
            rows = data.rows_in_order(j)
            places.append(stuck_readings(data, j))
            for spell in dead_spells(data.y[rows]):
                places.append(data.places[rows[spell]])
                dead.append([j, *data.time[rows[spell]][[0, -1]]])
        return cls(channels, places_in(places), np.array(dead, float).reshape(-1, 3))

    def review(self, context: Context) -> Self:
        if len(self.places):
            channels = np.unique(context.observations.channel[self.places])
            logger.warning(
                f"The model leaves out {counted(len(self.places), 'reading')} that repeat one "
                f"value, as a stuck or dead sensor does, in {[context.labels[j] for j in channels]}"
                ". If that is a true plateau, state the channel's kind as 'plain'."
            )
        return self

    @property
    def rejected(self) -> Array:
        return self.places

    def reasons(self, context: Context) -> list[str]:
        values = context.observations.y[self.places]
        return ["stuck sensor" if value else "dead sensor" for value in values]

    def inverse_transform(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Marginals]:
        """Return the marginals with bands that allow for a dead spell being a true shutdown."""
        marginals = inner.marginals(query)
        for channel, first, last in self.dead:
            j = int(channel)
            known_times, values = context.observations.series(j)
            flat_value = values[np.searchsorted(known_times, first)]
            times = context.times(j, query.inputs[j])
            in_spell = (times >= first) & (times <= last)
            marginals[j] = marginals[j].reaching(flat_value, in_spell, query.band)
        return marginals

    def describe(self, context: Context) -> list[str]:
        return counted_by_channel(context, self.places, "stuck reading")
