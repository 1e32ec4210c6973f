"""The periods of the seasons, found before the search, so that the grid can hold whole cycles.

The changes from row to row are folded at the period at which they repeat best: Whittaker and
Robinson's (1924) periodogram. It is a season if earlier cycles foretell later ones.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .._base.types import Array
from .objectives.grid import MOST_ROWS, mean_cycle, phases, rows_of
from .problem import Problem
from .proposal import STRONG

_SHORTEST = 5  # steps: a shorter cycle has two harmonics at most
_MOST_SEASONS = 3  # a day, a week and a year
# A cycle whose two strongest harmonics leave less than this share is better told as lines.
_BEYOND_LINES = 0.05
_PLACES = 8  # in a step, since a period need not be a whole number of them
_WILD = 4.0  # standard deviations, to which a change is cut so that one cannot decide


def _changes(problem: Problem) -> Array:
    """(rows, M): what a row does not owe to the one before, in standard deviations."""
    row = rows_of(problem.x[:, 0], problem.step, (MOST_ROWS,))
    table = np.full((min(row.max() + 1, MOST_ROWS), problem.M), np.nan)
    kept = row < len(table)
    table[row[kept], problem.channel[kept]] = problem.y[kept]
    pairs = ~np.isnan(table[1:] + table[:-1])
    now, before = (np.where(pairs, own, 0.0) for own in (table[1:], table[:-1]))
    changes = now - before * (now * before).sum(0) / (np.square(before).sum(0) + 1e-300)
    count = np.maximum(pairs.sum(0), 1)
    changes = (changes - changes.sum(0) / count) * pairs
    changes /= np.sqrt(np.square(changes).sum(0) / count) + 1e-9
    return np.where(pairs, changes, np.nan)


def _best_period(
    changes: Array, expected: dict[float, float], low: float, high: float
) -> tuple[float, float]:
    """The period at whose multiples the changes agree best, and the nats owed for choosing it.

    `expected` holds the periods that owe less than a scanned one.
    """
    rows, own = len(changes), (np.nan_to_num(changes).clip(-_WILD, _WILD), ~np.isnan(changes))
    powers = (np.square(np.abs(fft.rfft(table, 2 * rows, axis=0))).sum(1) for table in own)
    agreement, pairs = (_PLACES * fft.irfft(power, 2 * rows * _PLACES) for power in powers)

    def nats(period: float) -> float:
        lags = np.round(_PLACES * np.arange(period, rows - 0.5, period)).astype(int)
        score = max(agreement[lags].sum(), 0.0) ** 2 / (2.0 * np.abs(pairs[lags]).sum() + 1.0)
        return float(score) if low <= period <= high else -np.inf

    whole = max(range(int(np.ceil(low)), int(high) + 1), key=nats, default=low)
    near = max(whole + np.linspace(-0.5, 0.5, min(4 * rows // int(whole), 500) + 1), key=nats)
    # Short periods are commoner than long ones, and whole numbers of steps than others.
    owed = {max(near / np.arange(1, 11), key=nats): 2.0 * np.log(rows), whole: 2.0 * np.log(whole)}
    owed |= expected
    # Channels that move together count more than once, so a lead must be clear in proportion too.
    best = max(owed, key=lambda period: nats(period) * (1.0 - owed[period] / 100) - owed[period])
    return best, owed[best]


def _foreseen(changes: Array, phase: Array) -> float:
    """The nats by which earlier cycles foretell later ones. The score is measured against its own
    terms, so storms and channels that move together do not inflate it."""
    order = np.argsort(phase, kind="stable")
    own = np.nan_to_num(changes[order]).clip(-_WILD, _WILD)
    first = np.searchsorted(phase[order], phase[order])
    earlier = (total := own.cumsum(0) - own) - total[first]
    earlier /= np.maximum(np.arange(len(own)) - first, 1)[:, None]
    # In runs, which are the longer the more a change resembles its neighbour.
    alike = np.nansum(changes[1:] * changes[:-1], axis=0) / (np.nansum(changes**2, axis=0) + 1e-9)
    length = max(3, int(2.0 / (1.0 - np.median(alike**2) + 1e-9)))
    runs = np.bincount(order // length, (own * earlier).sum(1))
    lead, later = max(runs.sum(), 1e-100) ** 2, np.square(own[earlier != 0.0]).sum()
    explained = min(lead / (later * np.square(earlier).sum() + 1e-100), 0.999)
    points = lead / (runs @ runs + 1e-100) / explained  # as many as there would be, if independent
    return float(-0.5 * points * np.log1p(-explained))


def _is_more_than_lines(changes: Array, phase: Array) -> bool:
    """Whether some channel's mean cycle goes beyond its two strongest harmonics."""
    cycle, places, M = mean_cycle(changes, phase), phase.max() + 1, changes.shape[1]
    rest = np.nan_to_num(changes - cycle[phase])
    rest = np.pad(rest, ((0, -len(rest) % places), (0, 0))).reshape(-1, places, M)
    counts = np.array([np.bincount(phase, ~np.isnan(own)) for own in changes.T]).T
    spare = np.maximum(counts - 1.0, 0.0).mean(0) + 1e-9  # cycles that show how they differ
    chance = np.square(np.abs(fft.rfft(rest, axis=1))).sum(0)[1:] / spare
    chance = uniform_filter1d(chance, 5, axis=0) * (1.0 / np.maximum(counts, 1.0)).mean(0)
    excess = np.square(np.abs(fft.rfft(cycle, axis=0)))[1:] - chance
    others = excess < np.sort(excess, axis=0)[-2]
    beyond, doubt = (excess * others).sum(0), np.linalg.norm(chance * others, axis=0)
    return bool((beyond > np.maximum(_BEYOND_LINES * excess.sum(0), 2.0 * doubt)).any())


def _is_left_by(period: float, known: float) -> bool:
    """Folding leaves some of a drifting season near its period, and some of one that is no whole
    number of steps at its multiples."""
    multiple = 1 if abs(known - round(known)) < 0.01 else round(period / known)
    return abs(period / known - multiple) < 0.1


def season_periods(problem: Problem) -> tuple[float, ...]:
    """In steps, the shortest first. Each has at least two cycles in the data."""
    periods = {} if problem.family.counted else repeating_periods(problem)
    return tuple(sorted(period for period, is_season in periods.items() if is_season))


def repeating_periods(problem: Problem) -> dict[float, bool]:
    """In steps, with whether each is a season, or only a wave or two."""
    if problem.clock_step is None:
        return {}
    with np.errstate(divide="ignore"):
        longest, shortest = 2 * np.pi / (np.array(problem.band) * problem.step)
    changes = _changes(problem)
    found: dict[float, bool] = {}
    low, high = max(shortest, _SHORTEST), min(longest, (len(changes) + 1) / 2)
    expected = dict.fromkeys(np.round(np.array(problem.calendar) / problem.step, 6).tolist(), 0.0)
    for _ in range(_MOST_SEASONS * (low <= high)):
        period, owed = _best_period(changes, expected, low, high)
        phase = phases(len(changes), period)
        if _foreseen(changes, phase) < STRONG + owed:
            break
        if not any(_is_left_by(period, other) for other in found if found[other]):
            found[float(period)] = _is_more_than_lines(changes, phase)
        # Seasons nest.
        expected = {period * count: np.log(count) for count in range(2, 13)} | expected
        changes = changes - mean_cycle(changes, phase)[phase]
    return found
