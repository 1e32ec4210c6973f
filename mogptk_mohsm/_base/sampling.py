"""How a channel is sampled: its step, its resolution, and the rows of its times on a grid."""

import numpy as np

from .types import Array

# The step is at least this share of the mean interval, so that bursts of near-repeats cannot set
# it.
_MIN_STEP_SHARE = 0.02
# So many intervals tell a grid from chance.
_MIN_INTERVALS = 8
# This is the mean cosine of the intervals' phases on a grid with a jitter of 8% of a step.
_MIN_PHASE_AGREEMENT = 0.75
# An interval that misses a whole number of steps by more than this share may round either way.
_MAX_STEP_MISS = 0.49
# Runs of rows without any value are cut to this length, since they cost time and say nothing.
_MAX_EMPTY_ROWS = 200


def sampling_step(times: Array) -> float:
    """Return the usual interval between distinct times, or one if there are fewer than two."""
    intervals = np.diff(np.unique(times))
    if not len(intervals):
        return 1.0
    return float(max(np.median(intervals), _MIN_STEP_SHARE * intervals.mean()))


def resolution(values: Array) -> float:
    """Return the last decimal place that the values use, or that of single precision."""
    finest = 1e-6 * np.abs(values).max(initial=1e-290)
    for unit in 10.0 ** np.arange(0, np.floor(np.log10(finest)), -1.0):
        if np.abs(values / unit - np.round(values / unit)).max() < 0.02:
            return float(unit)
    return float(finest)


def spacing(channel: Array, x: Array) -> Array:
    """Return the sampling step (D,) of the densest channel.

    With several input dimensions, x must lie in a unit box.
    """
    dimensions = x.shape[1]
    steps = []
    for j in np.unique(channel):
        inputs = x[channel == j]
        if dimensions > 1:
            steps.append(len(inputs) ** (-1.0 / dimensions))
        elif np.ptp(inputs) > 0:
            steps.append(sampling_step(inputs))
    return np.full(dimensions, min(steps, default=0.5))


def grid_step(times: Array) -> float | None:
    """Return the step of a grid that holds the times despite jitter and missing rows, or None."""
    intervals = np.diff(np.unique(times))
    if len(intervals) < 3:
        return None
    short = np.quantile(intervals, 0.15)
    step = np.median(intervals[(intervals > 0.5 * short) & (intervals < 1.6 * short)])
    counts = np.round(intervals / step)
    on_grid = (counts > 0) & (np.abs(intervals / step - counts) < 0.25)
    if on_grid.mean() < 0.8:
        return None
    near = (counts > 0) & (counts <= max(4, np.median(counts)))
    # The local clock puts some readings halfway between rows, and those would bias the step.
    near &= np.abs(intervals / step - counts) < _MAX_STEP_MISS
    return float(intervals[near].sum() / counts[near].sum())


def aliasing_step(times_by_channel: list[Array], usual_step: float) -> float:
    """Return the step that sets the Nyquist rate: that of the coarsest grids holding all times.

    Uneven visits on whole days give one day. Times on no grid give a tiny step.
    """
    intervals_by_channel = [np.diff(np.unique(times))[:2000] for times in times_by_channel]
    # Each channel has its own phase, so grids that are merely offset tell no aliases apart.
    steps = [
        _common_divisor(intervals, usual_step)
        for intervals in intervals_by_channel
        if len(intervals) >= _MIN_INTERVALS
    ]
    return min(steps, default=usual_step)


def _common_divisor(intervals: Array, usual_step: float) -> float:
    """Return the longest step of which nearly all the intervals are multiples."""
    multiples = [usual_step, np.quantile(intervals, 0.1)]
    steps = np.sort(np.outer(multiples, 1 / np.arange(1, 61)).ravel())[::-1]
    for step in steps[steps <= usual_step]:
        nonzero = intervals[np.round(intervals / step) > 0]
        if len(nonzero) and np.cos(2 * np.pi * nonzero / step).mean() > _MIN_PHASE_AGREEMENT:
            return float(step)
    return 1e-9 * usual_step


def grid_positions(times: Array, step: float) -> Array:
    """Return the times in steps, centred on whole numbers so that jitter changes no row."""
    position = (times - times.min()) / step
    return position - np.angle(np.exp(2j * np.pi * position).sum()) / (2 * np.pi)


def in_whole_cycles(rows: Array | float, periods: tuple[float, ...], rounding: np.ufunc) -> Array:
    """Return about so many rows, in whole cycles of the longest period and then of the next."""
    rows = rounding(rows / periods[-1]) * periods[-1]
    for period in periods[-2:-1]:
        rows = np.round(rows / period) * period
    return np.round(rows).astype(int)


def rows_of(x: Array, step: float, periods: tuple[float, ...] = ()) -> Array:
    """Return each time's row on the grid. Long empty spans are shortened, by whole cycles."""
    times, place = np.unique(x, return_inverse=True)
    steps = np.diff(np.round(grid_positions(times, step)))
    spare = np.maximum(steps - _MAX_EMPTY_ROWS, 0.0)
    steps -= in_whole_cycles(spare, periods, np.floor) if periods else spare
    return np.append(0, np.cumsum(np.maximum(steps, 0))).astype(int)[place]


def densest_grid_step(channel: Array, times: Array) -> float | None:
    """Return the finest step of the channels' grids, or None unless most points lie on a grid."""
    steps = {j: grid_step(times[channel == j]) for j in np.unique(channel).tolist()}
    gridded = {j: step for j, step in steps.items() if step is not None}
    return min(gridded.values()) if np.isin(channel, list(gridded)).mean() > 0.5 else None


def distances_to_sides(known: Array, times: Array) -> tuple[Array, Array]:
    """Return how far each time lies after the last of the rising `known` times and before the next.

    The distance is infinite where there is none on that side.
    """
    padded = np.concatenate([[-np.inf], known, [np.inf]])
    following = np.searchsorted(known, times) + 1
    return times - padded[following - 1], padded[following] - times
