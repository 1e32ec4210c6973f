"""Whether the cycles in a table keep to the local clock, as traffic does and tides do not.

Before the data have been through a clock change, they are taken to do so if they have a daily cycle
that outweighs their cycles of other periods. After one, the paired test can overturn that guess
either way. All times in this module are hours.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from .._base.sampling import sampling_step
from .._base.types import Array
from .paired_test import block_means, blocks_of_disagreement, improves

_DAY, _WEEK = 24, 168
# So many spectral lines are taken from each channel, with periods of at most two days.
_LINE_COUNT = 4
_MIN_FREQUENCY = 0.5 / _DAY
# The periodogram has so many frequencies for each that the record's length resolves.
_OVERSAMPLING = 16
# A line belongs to the calendar if it is within so many cycles a week of a whole number of them.
_HARMONIC_TOLERANCE = 0.15
# The regressions use so many earlier readings, and score their errors as Student's t.
_LAG_COUNT = 3
_DEGREES_OF_FREEDOM = 4.0
# The readings are clipped at these quantiles, since the outliers have not been found yet.
_CLIPPED_QUANTILES = (0.005, 0.995)
# A wider table is judged by so many of its channels.
_MAX_CHANNELS = 32


class _Series(NamedTuple):
    """One channel's standardised hourly means, at rising times on either clock."""

    utc: Array
    local: Array
    y: Array

    def rises(self) -> tuple[Array, Array]:
        """Return the rows that follow another without a gap, and the centred rise to each."""
        rows = 1 + np.flatnonzero(np.diff(self.utc) < 1.5 * sampling_step(self.utc))
        rises = self.y[rows] - self.y[rows - 1]
        return rows, (rises - rises.mean()) / (rises.std() or 1.0)


def _sinusoids(time: Array, frequencies: Array) -> Array:
    angles = 2 * np.pi * np.outer(time - time[0], frequencies)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _residuals(design: Array, y: Array) -> Array:
    return np.asarray(y - design @ np.linalg.lstsq(design.T @ design, design.T @ y, rcond=1e-12)[0])


def _strongest_lines(series: _Series, time: Array) -> tuple[Array, Array]:
    """Return the frequencies of the strongest lines in the rises, and each one's share of those.

    The share measures what a shift by an hour would cost, as that is about one rise.
    """
    rows, rises = series.rises()
    time = time[rows]
    hour = np.round(time - time[0]).astype(int)
    size = fft.next_fast_len(_OVERSAMPLING * (hour[-1] + _DAY), real=True)
    frequencies = fft.rfftfreq(size)
    in_range = (frequencies >= _MIN_FREQUENCY) & (frequencies <= 0.5 / sampling_step(series.utc))
    lines, shares = [], []
    for _ in range(_LINE_COUNT):
        amplitudes = np.abs(fft.rfft(np.bincount(hour, rises), size))
        lines.append(frequencies[np.argmax(amplitudes * in_range)])
        remaining = _residuals(_sinusoids(time, np.array(lines[-1:])), rises)
        shares.append(np.mean(rises**2 - remaining**2))
        rises = remaining
    return np.array(lines), np.array(shares)


def _is_harmonic_of_a_week(frequencies: Array) -> Array:
    return np.asarray(
        np.abs(_WEEK * frequencies - np.round(_WEEK * frequencies)) < _HARMONIC_TOLERANCE
    )


def _has_daily_cycle(series: _Series) -> bool:
    """Return whether the other days' mean rise at the same hour predicts each rise."""
    rows, rises = series.rises()
    hour = np.round(series.local[rows]).astype(int) % _DAY
    other_days = np.maximum(np.bincount(hour)[hour] - 1, 1)
    predicted = (np.bincount(hour, rises)[hour] - rises) / other_days
    return improves(block_means((rises - predicted) ** 2), block_means(rises**2))


def _calendar_outweighs_other_cycles(channels: list[_Series]) -> bool:
    lead = 0.0
    for series in channels:
        lines, shares = _strongest_lines(series, series.local)
        lead += np.where(_is_harmonic_of_a_week(lines), shares, -shares).sum()
    return bool(lead > 0)


def _regression_errors(series: _Series, time: Array) -> Array:
    """Return the errors of a regression on earlier readings, and on the cycles at these times."""
    lines = _strongest_lines(series, time)[0]
    harmonics = np.arange(1, _DAY / 2 / sampling_step(series.utc)) / _DAY
    # A line beside a harmonic could imitate its shift by an hour, and so hide the difference.
    lines = np.where(_is_harmonic_of_a_week(lines), np.round(_WEEK * lines) / _WEEK, lines)
    cycles = _sinusoids(time[_LAG_COUNT:], np.append(harmonics, lines))
    earlier = np.lib.stride_tricks.sliding_window_view(series.y[:-1], _LAG_COUNT)
    return _residuals(
        np.column_stack([np.ones(len(cycles)), earlier, cycles]), series.y[_LAG_COUNT:]
    )


def _losses_by_block(channels: list[_Series]) -> tuple[Array, Array]:
    """Return the regressions' losses in UTC and on the local clock, in blocks of time."""
    parts = []
    for series in channels:
        errors = np.array([_regression_errors(series, time) for time in (series.utc, series.local)])
        parts.append(errors / np.sqrt(np.mean(errors**2, axis=1).min() + 1e-12))
    order = np.argsort(np.concatenate([series.utc[_LAG_COUNT:] for series in channels]))
    errors = np.hstack(parts)[:, order]
    block = blocks_of_disagreement(errors[0], errors[1], len(channels))
    in_utc, on_local = np.log1p(errors**2 / _DEGREES_OF_FREEDOM)
    return np.bincount(block, in_utc), np.bincount(block, on_local)


def keeps_local_time(channel: Array, utc: Array, local: Array, y: Array) -> bool:
    """Return whether these readings, several a day, are better modelled on the local clock."""
    readings = pd.DataFrame({"channel": channel, "utc": np.floor(utc), "lead": local - utc, "y": y})
    means = readings.groupby(["channel", "utc"], as_index=False).mean()
    channels = []
    for _, rows in means.groupby("channel"):
        hours = rows["utc"].to_numpy()
        values = rows["y"].clip(*rows["y"].quantile(_CLIPPED_QUANTILES)).to_numpy()
        if len(rows) >= _DAY and sampling_step(hours) <= _DAY / 2 and np.ptp(values):
            standardised = (values - values.mean()) / values.std()
            channels.append(_Series(hours, hours + rows["lead"].to_numpy(), standardised))
    channels = channels[:: len(channels) // _MAX_CHANNELS + 1]
    if not any(map(_has_daily_cycle, channels)):
        return False
    is_expected = _calendar_outweighs_other_cycles(channels)
    if np.ptp(means["lead"]) < 1e-3:
        return is_expected
    in_utc, on_local = _losses_by_block(channels)
    return not improves(in_utc, on_local) if is_expected else improves(on_local, in_utc)
