"""Recognise a counter that starts again at its limit, as the number of a radio packet does."""

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..parsing import names, values

# Packets get lost, so only this share of a counter's steps must be one.
_MIN_UNIT_STEP_SHARE = 0.8
# In fewer rows, readings may count up by chance.
_MIN_ROWS = 12
_COUNTER_WORDS = {"seq", "sequence", "counter", "cnt", "ctr", "packet", "pkt", "frame", "tick"}


def is_wrapping_counter(column: pd.Series, time: Array) -> bool:
    """Return whether a column counts the rows in cycles that have nothing to do with the times.

    The key of a long table may count in cycles too, but it starts again with each new time.
    """
    numbers = values.whole_numbers(column.iloc[:5000])
    if numbers is None or len(numbers) < _MIN_ROWS or np.isnan(numbers).any():
        return False
    cycle = np.ptp(numbers) + 1
    steps = np.diff(numbers)
    has_wrapped = cycle > 2 and (steps < -cycle / 2).any()
    if not has_wrapped or np.mean(steps % cycle == 1) < _MIN_UNIT_STEP_SHARE:
        return False
    name = str(column.name)
    if not _COUNTER_WORDS.isdisjoint(names.words(name)):
        return True
    if names.is_key_name(name):
        return False  # A logger may poll its sensors in turn.
    _, rows_per_time = np.unique(time[:5000], return_counts=True)
    if rows_per_time.max() == 1:
        return cycle in (16, 32, 64, 128, 256, 1024, 4096) and numbers.min() == 0
    return bool(cycle > rows_per_time.max())
