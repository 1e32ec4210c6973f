"""Finding a channel's jumps to a new level: abrupt, lasting, and far beyond how it wanders."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks
from scipy.special import ndtri

from ..._base.sampling import sampling_step
from ..._base.types import Array
from .drivers import MAX_CATEGORIES

# A step is a row of the last time before it, the first time after it, and its size. A doubtful step
# also has the neighbour that took it, and the net votes for the channel's sharing it.
LAST_BEFORE, FIRST_AFTER, SIZE, NEIGHBOUR, NET_VOTES = range(5)

MIN_READINGS = 30
# A level must last for so many readings. Fewer are a spike.
MIN_LEVEL_READINGS = 5
# A step is so many standard deviations high.
_MIN_STEP_SCORE = 4.0
# This share of a step is taken within three intervals.
_MIN_ABRUPTNESS = 0.7
# A step must last for this share of the readings on either side, unless another step comes.
_LASTING_SHARE = 1 / 8
# The line on either side of a step is fitted to about so many evenly spaced readings.
_LINE_READINGS = 50


def _robust_sd(values: Array, share: float = 0.5) -> float:
    """Return the sd of a Gaussian that keeps this share of its values as near to the median."""
    deviation = np.quantile(np.abs(values - np.median(values)), share)
    return float(deviation / ndtri(0.5 + share / 2))


def _without_season(times: Array, y: Array, period: float) -> Array:
    """Return the values less their median cycle around a running level, which keeps any step."""
    phase_count = round(period / sampling_step(times))
    if not 2 < phase_count < len(times) / 3:
        return y
    phase = np.round((times - times[0]) / period * phase_count).astype(int) % phase_count
    swing = y - median_filter(y, phase_count, mode="reflect")
    order, cycle = np.argsort(phase, kind="stable"), np.zeros(len(y))
    for rows in np.split(order, np.flatnonzero(np.diff(phase[order])) + 1):
        cycle[rows] = np.median(swing[rows])
    return y - cycle


def _contrasts(y: Array, width: int) -> Array:
    """Return at each reading the median of `width` from it on, less that of as many before it."""
    level = median_filter(np.pad(y, width, "reflect"), width)
    return level[width + width // 2 :][: len(y)] - level[width // 2 :][: len(y)]


def _candidates(y: Array, min_sd: float) -> list[int]:
    """Return the first reading after each point where the level changes far more than usually."""
    width, contrast = MIN_LEVEL_READINGS, _contrasts(y, MIN_LEVEL_READINGS)
    size = np.abs(contrast - np.median(contrast))
    is_large = size > _MIN_STEP_SCORE * max(_robust_sd(contrast), min_sd)
    changepoints = set()
    for peak in find_peaks(uniform_filter1d(size, width) * is_large, distance=width)[0]:
        first = max(peak - width, 0)
        nearby = y[first : peak + width]
        before, after = np.median(nearby[:width]), np.median(nearby[-width:])
        # The cumulative sum of departures from the midpoint turns where the level changes.
        departures = nearby.clip(min(before, after), max(before, after)) - (before + after) / 2
        changepoints.add(first + int(np.argmin(np.cumsum(departures) * (after - before))) + 1)
    return sorted(
        changepoint for changepoint in changepoints if width <= changepoint <= len(y) - width
    )


def _is_step(
    times: Array, level: Array, first: int, changepoint: int, last: int, min_sd: float
) -> bool:
    """Return whether parallel lines through the readings on either side lie far apart."""
    if min(changepoint - first, last - changepoint) < MIN_LEVEL_READINGS - 2:
        return False
    sides = [
        slice(a, b, (b - a) // _LINE_READINGS + 1) for a, b in pairwise((first, changepoint, last))
    ]
    centred_times, centred_level = (
        np.hstack([values[side] - np.median(values[side]) for side in sides])
        for values in (times, level)
    )
    # This is least squares with medians in changepoint of sums, for one slope common to both sides.
    slope = np.median(centred_level * centred_times) / (np.median(centred_times**2) + 1e-300)
    before, after = (level[side] - slope * (times[side] - times[changepoint]) for side in sides)
    size = np.median(after) - np.median(before)
    sd = max(_robust_sd(before, 0.8), _robust_sd(after, 0.8))
    sudden_part = (level[changepoint + 1] - level[changepoint - 2]) * np.sign(size)
    is_high = abs(size) > _MIN_STEP_SCORE * max(sd, min_sd)
    return bool(is_high and sudden_part > _MIN_ABRUPTNESS * abs(size))


def _without_steps(y: Array, changepoints: list[int], sizes: Array) -> Array:
    lengths = np.diff([0, *changepoints, len(y)])
    return np.asarray(y - np.repeat(np.append(0.0, sizes.cumsum()), lengths))


def _beyond_wandering(y: Array, changepoints: list[int], reach: int) -> list[int]:
    """Return the steps that dwarf how the level moves without them, over as long as they must last.

    Smaller ones are part of that movement, and as likely to be undone.
    """
    sizes, lag = step_sizes(y, changepoints), min(reach, len(y) // 4)
    steady = _without_steps(y, changepoints, sizes)
    level = median_filter(steady, MIN_LEVEL_READINGS, mode="reflect")
    moves = level[lag:] - level[:-lag]
    sd = _robust_sd(moves, 0.9)
    return np.array(changepoints, int)[np.abs(sizes) > _MIN_STEP_SCORE * sd].tolist()


def _confirmed(times: Array, y: Array, changepoints: list[int], min_sd: float) -> list[int]:
    """Return the changepoints that remain steps once the others are dropped."""
    reach = max(int(_LASTING_SHARE * len(y)), MIN_READINGS)
    level = median_filter(y, MIN_LEVEL_READINGS, mode="reflect")
    while changepoints:
        edges = [0, *changepoints, len(y)]
        kept = [
            changepoint
            for first, changepoint, last in zip(edges, changepoints, edges[2:], strict=False)
            if _is_step(
                times,
                level,
                max(first, changepoint - reach),
                changepoint,
                min(last, changepoint + reach),
                min_sd,
            )
        ]
        if kept == changepoints:
            kept = _beyond_wandering(y, changepoints, reach)
        if kept == changepoints:
            break
        changepoints = kept
    # Short pulses alone are no steps, so two adjacent levels must be long. The final one counts as
    # long, since it may go on.
    is_lasting = np.diff([0, *changepoints, 2 * len(y)]) > 3 * MIN_LEVEL_READINGS
    if not (is_lasting[:-1] & is_lasting[1:]).any():
        return []
    # Across a gap any drift looks abrupt. So a step in a gap counts only in a channel that also has
    # two steps between close readings.
    longest_interval = MIN_LEVEL_READINGS * sampling_step(times)
    seen = [
        changepoint
        for changepoint in changepoints
        if times[changepoint] - times[changepoint - 1] < longest_interval
    ]
    return changepoints if len(seen) > 1 else seen


def step_sizes(y: Array, changepoints: list[int]) -> Array:
    """Return the difference of the medians after and before each changepoint.

    The medians take the number of readings at which such differences vary least between the steps.
    """
    edges = [0, *changepoints, len(y)]

    def sizes_over(width: int) -> Array:
        return np.array(
            [
                np.median(y[changepoint : min(last, changepoint + width)])
                - np.median(y[max(first, changepoint - width) : changepoint])
                for first, changepoint, last in zip(edges, changepoints, edges[2:], strict=False)
            ]
        )

    steady = _without_steps(y, changepoints, sizes_over(len(y)))
    widths = [3**n for n in range(12) if n == 0 or 3**n < len(y) / 4]
    return sizes_over(min(widths[::-1], key=lambda width: _robust_sd(_contrasts(steady, width))))


def steps_in_channel(
    times: Array, y: Array, period: float, among: Array | None = None
) -> tuple[Array, Array]:
    """Return the values without their season, and the steps as rows like `Effect.steps`.

    If `among` is given, only steps just before those times are tried.
    """
    values, no_steps = np.unique(y), np.zeros((0, 3))
    if len(y) < MIN_READINGS or len(values) < 2:
        return y, no_steps
    # A slow signal that is rounded climbs in steps of its last digit.
    min_sd = np.diff(values).min() * (0.3 if len(values) > MAX_CATEGORIES else 0.01)
    y = _without_season(times, y, period)
    candidates = _candidates(y, min_sd) if among is None else np.searchsorted(times, among).tolist()
    changepoints = _confirmed(times, y, candidates, min_sd)
    if not changepoints:
        return y, no_steps
    after = np.array(changepoints)
    return y, np.column_stack([times[after - 1], times[after], step_sizes(y, changepoints)])
