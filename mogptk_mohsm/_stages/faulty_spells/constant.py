"""Runs of one value among new readings, which the channel's history and its prediction rule out."""

import numpy as np

from ..._base.types import Array
from ..flatlines import MIN_DISTINCT_VALUES, constant_runs

# A run is long from so many readings on, if it also lasts so many times the longest like it.
_MIN_LONG_RUN = 6
_MIN_LENGTH_RATIO = 2.0
# A channel rests at a value that it has held for so many readings, as rain does at zero.
_MIN_REST = 3
# In predictive standard deviations, a reading is unexpected from here on, and then far off.
_UNEXPECTED_SCORE = 2.0
_FAR_SCORE = 4.0
# So many readings must show that.
_MIN_WITNESSES = 3


def dead_readings(
    value: float, length: int, scores: Array, history: Array, is_continued: bool
) -> Array:
    """Return which of the latest readings of a run are faulty.

    The run has `length` readings of this value. `scores` has two rows of standardised errors for
    those to be judged: without the other new readings, and given those before the run.
    `history` holds the channel's other accepted readings, in order of time.
    `is_continued` says whether some of the run has been flagged already.
    """
    starts, lengths = constant_runs(history)
    held = history[starts]
    longest_here = lengths[held == value].max(initial=0)
    is_resting = longest_here >= _MIN_REST
    # A faulty reading just before a rest would make that look unexpected.
    distance = np.abs(scores).min(0) if is_resting else np.abs(scores[1])
    is_unexpected = np.sum(distance > _UNEXPECTED_SCORE) >= _MIN_WITNESSES
    is_far = np.sum(distance > _FAR_SCORE) >= _MIN_WITNESSES
    is_dead = np.zeros(len(distance), bool)
    if is_resting:
        if is_far or (is_unexpected and length > _MIN_LENGTH_RATIO * longest_here):
            # A dead solar panel's night is still a night, so the expected ends are left alone.
            telling = np.flatnonzero(distance > 1.0)
            is_dead[telling[0] : telling[-1] + 1] = True
        return is_dead
    if len(np.unique(held)) < MIN_DISTINCT_VALUES:
        return is_dead
    elsewhere = np.append(lengths[~np.isin(held, (0.0, history.min(), history.max()))], 1)
    is_long = length >= max(_MIN_LONG_RUN, _MIN_LENGTH_RATIO * elsewhere.max())
    # A quantity that has touched its floor or its ceiling may stay there, if that is expected.
    may_saturate = longest_here > 0 and value in (history.min(), history.max())
    is_stuck = is_long and (is_unexpected or not may_saturate)
    # A shorter run will do if the channel jumps to it, unless it always moves as a set point does.
    is_jumped_to = (is_far or distance[0] > _FAR_SCORE) and length >= _MIN_WITNESSES
    has_died = is_jumped_to and length >= _MIN_LENGTH_RATIO * np.quantile(elsewhere, 0.75)
    # Even one zero is telling in a channel that stays well away from it.
    is_new_zero = value == 0 and stays_off_zero(history) and distance.max() > _UNEXPECTED_SCORE
    is_dead[:] = is_continued or is_stuck or has_died or is_new_zero
    return is_dead


def stays_off_zero(history: Array) -> bool:
    """Return whether a channel keeps its sign, and about never comes near zero."""
    nearest, middle = np.quantile(history * np.sign(np.median(history)), [0.005, 0.5])
    return bool(nearest > 0.05 * middle > 0)
