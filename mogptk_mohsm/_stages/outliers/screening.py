"""Picking the readings that stand far out from their own channel, without any GP."""

import numpy as np
from scipy.ndimage import label, percentile_filter
from scipy.spatial import KDTree
from scipy.stats import norm

from ..._base.sampling import sampling_step
from ..._base.types import Array
from ..._pipeline.context import FitContext
from ..._pipeline.observations import Observations
from ..._search.periods import find_periods

_MIN_READINGS = 20
# A spike lies so many local standard deviations beyond its neighbours.
_MIN_SPIKE_SCORE = 4.0
# A reading is compared with so many neighbours on either side.
_SIDE_READINGS = 3
# The local standard deviation comes from so many readings on either side.
_SCALE_READINGS = 13
# If more than this share of a channel stands out, that is what the channel is like.
_MAX_SPIKE_SHARE = 0.05
# A pulse is a run of up to so many readings, which lie so many interdecile ranges beyond a decile.
_MAX_PULSE_READINGS = 15
_MIN_PULSE_HEIGHT = 1.5
# This share of a pulse's height is taken in one step, both into it and out of it.
_MIN_PULSE_ABRUPTNESS = 0.7
# A peak is seasonal if it comes back in so many cycles. Three may be evenly spaced by chance.
_MIN_CYCLES = 4


def _sd_from_quantile(quantile: Array | float, level: float) -> Array:
    """Return the sd of a centred Gaussian whose absolute value has this quantile at this level."""
    return np.asarray(quantile / norm.ppf(0.5 + level / 2))


def _prominence_in_space(x: Array, y: Array) -> tuple[Array, Array]:
    """Return how far each reading lies from its nearest ones, and the usual size of that."""
    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    neighbours = KDTree(scaled).query(scaled, 2 * _SIDE_READINGS + 1)[1][:, 1:]
    prominence = np.abs(y - np.median(y[neighbours], axis=1))
    return prominence, np.full(len(y), _sd_from_quantile(np.quantile(prominence, 0.9), 0.9))


def _prominence_in_time(y: Array) -> tuple[Array, Array]:
    """Return how far each reading lies beyond those on both its sides, and that excess's scale."""
    padded = np.pad(y, _SIDE_READINGS, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _SIDE_READINGS + 1)
    over_earlier = y - np.median(windows[:, :_SIDE_READINGS], axis=1)
    over_later = y - np.median(windows[:, -_SIDE_READINGS:], axis=1)
    # Beside a step, or on a slope, a reading agrees with one side or lies between the two.
    beyond_both = over_earlier * over_later > 0
    prominence = np.where(beyond_both, np.minimum(np.abs(over_earlier), np.abs(over_later)), 0.0)
    # The first and the last reading have one side only, whose slope may explain them.
    for end, inwards in ((0, y), (-1, y[::-1])):
        near, far = np.median(inwards[1 : 1 + 2 * _SIDE_READINGS].reshape(2, -1), axis=1)
        extrapolated = near + (near - far) * (_SIDE_READINGS + 1) / (2 * _SIDE_READINGS)
        prominence[end] = min(prominence[end], abs(y[end] - extrapolated))
    changes = np.abs(y - np.median(np.delete(windows, _SIDE_READINGS, axis=1), axis=1))
    # A channel that mostly rests, such as rain, has its scale in the readings that move.
    moving = changes[changes > 0] if np.mean(changes > 0) < 0.5 and changes.any() else changes
    scale = _sd_from_quantile(np.quantile(moving, 0.9), 0.9)
    # A storm on either side raises the scale.
    for shift in (-(_SCALE_READINGS // 2), _SCALE_READINGS // 2):
        local = percentile_filter(changes, 75, _SCALE_READINGS, mode="mirror", origin=shift)
        scale = np.maximum(scale, _sd_from_quantile(local, 0.75))
    return prominence, scale


def _exceeds_its_surroundings(y: Array, run: Array) -> bool:
    """Return whether a run stands out from the readings around it.

    In a burst such as an earthquake, every crest lies far outside the channel's usual range.
    """
    before = y[max(run[0] - _SCALE_READINGS, 0) : run[0]]
    around = np.append(before, y[run[-1] + 1 :][:_SCALE_READINGS])
    level = np.median(around)
    local_sd = _sd_from_quantile(np.median(np.abs(around - level)), 0.5)
    return bool(np.abs(y[run] - level).max() > _MIN_SPIKE_SCORE * local_sd)


def _in_pulses(y: Array, min_height: float) -> Array:
    """Return which readings in order lie in a short run far outside the rest, with sheer sides."""
    low, high = np.quantile(y, [0.1, 0.9])
    height = np.maximum(y - high, low - y)
    in_pulse = np.zeros(len(y), bool)
    run_number, run_count = label(height > max(_MIN_PULSE_HEIGHT * (high - low), min_height))
    if high == low or not run_count:
        return in_pulse
    beyond = np.flatnonzero(run_number)
    for run in np.split(beyond, np.flatnonzero(np.diff(run_number[beyond])) + 1):
        # A pulse at an end of the table has only one side.
        sides = [(run[0], run[0] - 1), (run[-1], run[-1] + 1)]
        is_sheer = all(
            height[outside] < (1.0 - _MIN_PULSE_ABRUPTNESS) * height[inside]
            for inside, outside in sides
            if 0 <= outside < len(y)
        )
        is_short = len(run) <= _MAX_PULSE_READINGS
        in_pulse[run] = is_sheer and is_short and _exceeds_its_surroundings(y, run)
    return in_pulse


def _recurring(times: Array, y: Array, stands_out: Array) -> Array:
    """Return which readings stand out at one phase in most cycles, as a season's peak does."""
    is_recurring, step = np.zeros(len(y), bool), sampling_step(times)
    rows = np.round((times[stands_out] - times[0]) / step)
    distinct = np.unique(rows)
    # The season finder runs only if some spacing between these readings occurs three times.
    lags = np.concatenate([distinct[n:] - distinct[:-n] for n in (1, 2, 3)])
    if np.unique(lags[lags > _SIDE_READINGS], return_counts=True)[1].max(initial=0) < 3:
        return is_recurring
    for period in find_periods(np.zeros(len(y), int), times, y):
        phase = np.round(rows % (period / step)).astype(int) % round(period / step)
        needed = max(0.5 * np.ptp(times) / period, _MIN_CYCLES)
        is_recurring[stands_out] |= np.bincount(phase)[phase] >= needed
    return is_recurring


def _suspects_in_channel(x: Array, y: Array, known_variance: Array) -> Array:
    """Return which of one channel's readings are suspect. In a time series they are in order."""
    low, high = np.quantile(y, [0.03, 0.97])
    # A switch, or a count of rare events, has no spikes.
    if high == low or np.isin(y, (low, high)).all():
        return np.zeros(len(y), bool)
    in_time, width = x.shape[1] == 1, high - low
    prominence, scale = _prominence_in_time(y) if in_time else _prominence_in_space(x, y)
    scale = np.sqrt(np.maximum(scale, 0.005 * width) ** 2 + known_variance)
    # Where values are never negative, it takes less to doubt one that is.
    is_impossible = (low >= 0) & (y < -0.15 * width) & (prominence > 0.4 * width)
    stands_out = prominence > _MIN_SPIKE_SCORE * scale
    is_suspect = stands_out | is_impossible
    in_pulse = np.zeros(len(y), bool)
    if in_time and np.ptp(x):
        in_pulse = _in_pulses(y, _MIN_SPIKE_SCORE * float(scale.min()))
        is_seasonal = _recurring(x[:, 0], y, stands_out | in_pulse)
        is_suspect, in_pulse = (stands_out & ~is_seasonal) | is_impossible, in_pulse & ~is_seasonal
    pulse_count = label(in_pulse)[1]
    if np.sum(is_suspect & ~in_pulse) + pulse_count > _MAX_SPIKE_SHARE * len(y) + 1:
        return np.zeros(len(y), bool)
    return is_suspect | in_pulse


def suspects(data: Observations) -> Array:
    """Return which readings stand far out from the neighbouring readings of their channel."""
    is_suspect = np.zeros(len(data.y), bool)
    for j in np.flatnonzero(np.bincount(data.channel) >= _MIN_READINGS).tolist():
        rows = data.rows_in_order(j)
        is_suspect[rows] = _suspects_in_channel(
            data.X[rows, 1:], data.y[rows], data.known_variance[rows]
        )
    return is_suspect


def without_suspects(
    data: Observations, robust: bool, calendar: tuple[float, ...]
) -> tuple[Observations, dict[float, bool]]:
    """Return the readings that are not suspect, and the periods that are found in them."""
    clean = data.take(~suspects(data)) if robust else data
    if not clean.is_time_series:
        return clean, {}
    return clean, find_periods(clean.channel, clean.time, clean.y, calendar)


def screened(data: Observations, context: FitContext) -> tuple[Observations, dict[float, bool]]:
    """Return `without_suspects` of the unwarped readings, which one fit works out only once."""
    if "screened" not in context.shared:
        robust = bool(context.switches.robust)
        context.shared["screened"] = without_suspects(data, robust, context.clock.calendar())
    result: tuple[Observations, dict[float, bool]] = context.shared["screened"]
    return result
