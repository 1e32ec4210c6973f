"""Where to look: excess power in tiles of time and frequency, as in searches for gravitational
bursts (Anderson and others 2001, "Excess power statistic for detection of burst sources")."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter

from ..._base.types import Array
from ..._inference.neighbours import alignment, time_blocks
from ..background import Background
from ..objectives.grid import rows_of
from ..objectives.likelihood import BLOCK, Likelihood
from ..problem import Problem

WIDTHS = (4, 8, 16, 32)  # a tile's standard deviation in time, in steps. Less is a spike
FEWEST_POINTS, MOST_POINTS = 320, 560  # that a place is tried on
REACH = 5  # widths of a tile, on either side, that these must hold
_MOST_CHANNELS = 12  # with more, they hold too few steps
_MOST_PLACES = 24
_FLOOR = 0.2  # of the usual change in a step
_BENDING = 0.01  # nats a point
_LEAST_KEPT = 0.5  # of each channel
_WHOLE = 0.8  # of the points that a tile usually has
AROUND = 21  # tiles whose usual power one must stand out from, so that a storm is no event
_USUAL = 2.0  # a power that adds nothing, where chance gives a mean of one


class Place(NamedTuple):
    x: float
    width: int
    excess: float  # in nats, beyond what the best of so many tiles gets by chance


def _power(table: Array, seen: Array, width: int) -> Array:
    """(M, times, frequencies), a tile every `width` rows, in units of the usual power nearby."""
    taper = np.exp(-0.5 * (np.arange(-4 * width, 4 * width) / width) ** 2)
    tiles, shares = (
        sliding_window_view(np.pad(own, ((0, 0), (4 * width,) * 2)), len(taper), 1)[:, ::width]
        for own in (table, seen)
    )
    power, covered = np.abs(fft.rfft(tiles * taper)) ** 2, shares @ taper
    for own, share, column in zip(power, covered, table, strict=True):
        # A tile that a gap cuts short is smeared over all frequencies.
        whole = share >= _WHOLE * np.median(share[share > 0])
        floor = np.square(_FLOOR * np.median(np.abs(column[column != 0]) if column.any() else 1.0))
        usual = np.maximum(np.median(own[whole], axis=0), floor * taper @ taper)
        own *= whole[:, None] * np.log(2.0) / np.maximum(median_filter(own, (AROUND, 1)), usual)
    power[..., [0, -1]] /= 3.0  # these are real, and so have a lower median and a longer tail
    # A spike or a jump is loud at every frequency.
    power /= np.maximum(np.median(power, axis=2, keepdims=True) / np.log(2.0), 1.0)
    return power


def _peaks(problem: Problem, alpha: Array) -> list[Place]:
    x, M = problem.x[:, 0], problem.M
    widest = MOST_POINTS / M / REACH / 2
    row = rows_of(x, problem.step)
    cell, rows = problem.channel * (row.max() + 1) + row, row.max() + 1
    table, seen = (np.bincount(cell, own, M * rows).reshape(M, -1) for own in (alpha, alpha**0))
    at_rows, found = np.interp(np.arange(rows + 1), np.sort(row), np.sort(x)), []
    for width in (own for own in WIDTHS if own <= min(widest, rows / AROUND)):
        # Channels may lag each other by a tile.
        power = maximum_filter1d(_power(table, seen, width), 3, axis=1)
        excess = np.maximum(power - _USUAL, 0.0).sum(0).max(1) - np.log(rows * M) - M / 2
        peaks = np.flatnonzero((excess > 0) & (excess == maximum_filter1d(excess, 5)))
        found += [Place(at_rows[peak * width], width, excess[peak]) for peak in peaks]
    return found


def _changes(problem: Problem) -> Array:
    """Of each point since the one before, or zero after a gap."""
    changes = np.zeros(len(problem.y))
    for rows in problem.by_channel:
        rows = rows[np.argsort(problem.x[rows, 0])]
        if len(steps := np.diff(problem.x[rows, 0])):
            changes[rows[1:]] = np.diff(problem.y[rows]) * (steps <= 2.5 * np.median(steps))
    return changes


def with_floor(background: Background) -> Background:
    """In a band that a filter has emptied, the least ripple would pass for an event."""
    problem, changes = background.problem, np.abs(_changes(background.problem))
    usual = np.array([np.median(changes[rows]) for rows in problem.by_channel])
    floor = np.square(_FLOOR * usual)[problem.channel]
    return background._replace(point_noise=background.point_noise + floor)


def places(background: Background, effort: float) -> list[Place]:
    """The strongest first: in α = K⁻¹y, and in the plain changes from step to step, as a
    background may have learned to expect the events."""
    problem, family, terms = background.problem, background.problem.family, background.terms
    allowed = family.windows and not family.counted and problem.may_lag and not problem.signed
    if not allowed or problem.D > 1 or problem.M > _MOST_CHANNELS:
        return []
    channel, x = problem.channel, problem.x
    blocks = time_blocks(channel, x, BLOCK, BLOCK // 2, None, alignment(terms, x[:, 0]))
    alpha = Likelihood(problem, blocks).weighted_residuals(with_floor(background), 0)[0]
    found, kept = _peaks(problem, alpha) + _peaks(problem, _changes(problem)), list[Place]()
    for place in sorted(found, key=lambda place: -place.excess):
        far = (abs(place.x - own.x) > 3 * problem.step * (place.width + own.width) for own in kept)
        if len(kept) < _MOST_PLACES * effort**0.5 and all(far):
            kept.append(place)
    return kept


def off_source(problem: Problem, found: list[Place]) -> Array | None:
    """The rows that are well away from these places, if those are enough to bend a background.
    One that has soaked up part of an event hides that part."""
    if sum(place.excess for place in found) < _BENDING * len(problem.y):
        return None
    x, kept = problem.x[:, 0], np.ones(len(problem.y), bool)
    near = [np.abs(x - place.x) < 3 * place.width * problem.step for place in found]
    # The faint parts of the strongest may reach as far as it will be tried.
    distance = np.abs(x - max(found, key=lambda place: place.excess).x)
    for rows in (*near, distance <= np.sort(distance)[:FEWEST_POINTS][-1]):
        left = np.bincount(problem.channel, kept & ~rows) / np.bincount(problem.channel)
        kept &= ~rows | (left.min() < _LEAST_KEPT)
    return None if kept.all() else kept
