"""Whether a channel's times are on a clock, and at which step."""

import numpy as np

from .._base.types import Array

_FEWEST_INTERVALS = 8  # that tell a grid from chance
# The mean cosine of the intervals' phases on a grid. A jitter of 8% of a step brings it this low.
_IN_PHASE = 0.75


def own_step(x: Array) -> float | None:
    """The step of one channel's clock, despite missing rows and jitter. None if it has none."""
    if len(gaps := np.diff(np.unique(x))) < 3:
        return None
    short = np.quantile(gaps, 0.15)
    step = np.median(gaps[(gaps > 0.5 * short) & (gaps < 1.6 * short)])
    counts = np.round(gaps / step)
    if np.mean((counts > 0) & (np.abs(gaps / step - counts) < 0.25)) < 0.8:
        return None
    near = (counts > 0) & (counts <= max(4, np.median(counts)))
    return float(gaps[near].sum() / counts[near].sum())


def hidden_step(channels: list[Array], usual: float) -> float:
    """The longest step of grids that hold each channel's times, such as days. Tiny if none do."""
    intervals = [np.diff(np.unique(x))[:2000] for x in channels]
    # Each channel has its own phase, so clocks that are merely offset tell no aliases apart.
    telling = [gaps for gaps in intervals if len(gaps) >= _FEWEST_INTERVALS]
    return min((_grid_step(gaps, usual) for gaps in telling), default=usual)


def _grid_step(gaps: Array, usual: float) -> float:
    # A grid's step divides the usual gap, and the shortest ones too.
    steps = np.sort(np.outer([usual, np.quantile(gaps, 0.1)], 1 / np.arange(1, 61)).ravel())[::-1]
    for step in steps[steps <= usual]:
        apart = gaps[np.round(gaps / step) > 0]
        if len(apart) and np.cos(2 * np.pi * apart / step).mean() > _IN_PHASE:
            return float(step)
    return 1e-9 * usual
