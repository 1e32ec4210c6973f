"""This module finds the parts of a day, a week or a year in which a series is not sampled."""

import numpy as np
from scipy.stats import binom

from ..._base.types import Array

# A slot counts as closed if chance would leave one so empty less often than this.
_SIGNIFICANCE_LEVEL = 0.05
# A slot with at most this share of the usual number of samples was open only as an exception.
_MAX_EXCEPTION_SHARE = 0.25
# A whole number of steps may miss the length of a day by this share of a step.
_DAY_TOLERANCE = 0.15


def in_open_slots(samples: Array, candidates: Array, slots: int) -> Array:
    """Return a mask of the candidates that fall into a sampled slot of a cycle of so many slots.

    The samples and the candidates are whole numbers. A slot is closed if it has had no samples or
    hardly any, unless it may have lost them by chance or has been in use of late.
    """
    samples = np.unique(samples)
    cycles = (np.ptp(samples) + 1) / slots
    if cycles < 2:
        return np.ones(len(candidates), bool)
    visits = np.bincount(samples % slots, minlength=slots)
    used_slots = np.count_nonzero(visits)
    # The floor of half a lost sample keeps a complete record from giving a rate of zero.
    loss_rate = max(1.0 - visits[visits > 0].mean() / cycles, 0.5 / cycles / used_slots)
    by_chance = used_slots * binom.cdf(visits, int(cycles), 1.0 - loss_rate)
    is_rare = visits <= _MAX_EXCEPTION_SHARE * np.median(visits[samples % slots])
    in_last_two_cycles = samples[samples > samples[-1] - 2 * slots]
    is_in_use = np.bincount(in_last_two_cycles % slots, minlength=slots) == 2
    is_closed = is_rare & (by_chance < _SIGNIFICANCE_LEVEL) & ~is_in_use
    return np.asarray(~is_closed[candidates % slots])


def in_opening_hours(times: Array, step: Array | np.timedelta64, candidates: Array) -> Array:
    """Return a mask of the candidates whose time of day, weekday and time of the week are open."""
    day = np.timedelta64(1, "D")
    steps_per_day = round(float(day / step))
    if step > day or abs(steps_per_day * step - day) > _DAY_TOLERANCE * step:
        return np.ones(len(candidates), bool)
    phase = (times[0] - times[0].astype("M8[D]")) % step
    start = times[0].astype("M8[W]") + phase
    samples = np.round((times - start) / step).astype(np.int64)
    wanted = np.round((candidates - start) / step).astype(np.int64)
    is_open = in_open_slots(samples, wanted, steps_per_day)
    # A record can be too short to show its weekends. One that closes at night likely has them.
    if np.is_busday(times.astype("M8[D]")).all() and np.ptp(times) < 14 * day:
        one_day = samples[0] + np.arange(steps_per_day)
        if not in_open_slots(samples, one_day, steps_per_day).all():
            is_open &= np.is_busday(candidates.astype("M8[D]"))
    is_open &= in_open_slots(samples // steps_per_day, wanted // steps_per_day, 7)
    return np.asarray(is_open & in_open_slots(samples, wanted, 7 * steps_per_day))
