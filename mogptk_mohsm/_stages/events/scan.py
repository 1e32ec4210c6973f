"""This module scans for events by their excess power in time–frequency tiles.

The method comes from searches for gravitational-wave bursts (Anderson and others 2001, "Excess
power statistic for detection of burst sources"), where a possible event is called a trigger.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.signal import find_peaks

from ..._base.sampling import rows_of, sampling_step
from ..._base.types import Array
from ..._inference.neighbours import alignment, time_blocks
from ..._search.background import Background
from ..._search.objectives.likelihood import BLOCK, Likelihood
from ..._search.problem import Problem

# These are the tiles' standard deviations in time, in steps. Anything shorter is a spike.
TILE_WIDTHS = (4, 8, 16, 32)
# A trigger is tested on a site of at least this many points around it.
MIN_SITE_POINTS = 320
# A site has at most this many points, which bounds the cost of its likelihood.
MAX_SITE_POINTS = 560
# A site must span this many widths of its tile on either side.
SITE_RADIUS_IN_WIDTHS = 5
# With more channels, the points of a site would span too few steps.
_MAX_CHANNELS = 12
# At normal effort, a table is searched for events only if some trigger has so many nats of excess
# per channel. An event must pay about that much for each channel's lag and size.
_MIN_EXCESS_PER_CHANNEL = 5.0
# At normal effort, at most this many triggers are kept.
_MAX_TRIGGERS = 24
# The noise is taken to be at least this share of the median change from one step to the next.
_NOISE_FLOOR_SHARE = 0.2
# Triggers with this many nats of excess per point, in total, can distort the background's fit.
_DISTORTING_EXCESS = 0.01
# The off-source rows keep at least this share of each channel.
_MIN_KEPT_SHARE = 0.5
# A tile counts only if it has this share of the points that a tile usually has.
_MIN_COVERAGE = 0.8
# A tile must stand out from the median of this many tiles, so that a long storm is not an event.
BASELINE_TILES = 21
# Only the power above this counts as excess, where noise has a mean power of one.
_POWER_THRESHOLD = 2.0


class Trigger(NamedTuple):
    """A trigger is a time at which a tile of this width, in steps, has excess power."""

    x: float
    width: int
    excess: float  # in nats, beyond what the best of so many tiles gets by chance


def _normalised_power(table: Array, seen: Array, width: int) -> Array:
    """Return the tiles' power (M, times, frequencies), in units of the usual power nearby.

    There is a tile every `width` rows.
    """
    taper = np.exp(-0.5 * (np.arange(-4 * width, 4 * width) / width) ** 2)
    padding = ((0, 0), (4 * width, 4 * width))
    tiles = sliding_window_view(np.pad(table, padding), len(taper), 1)[:, ::width]
    counts = sliding_window_view(np.pad(seen, padding), len(taper), 1)[:, ::width]
    power = np.abs(fft.rfft(tiles * taper)) ** 2
    covered = counts @ taper
    for channel_power, coverage, column in zip(power, covered, table, strict=True):
        # A tile that a gap cuts short is smeared over all frequencies.
        complete = coverage >= _MIN_COVERAGE * np.median(coverage[coverage > 0])
        typical = np.median(np.abs(column[column != 0]) if column.any() else 1.0)
        floor = np.square(_NOISE_FLOOR_SHARE * typical)
        usual = np.maximum(np.median(channel_power[complete], axis=0), floor * taper @ taper)
        baseline = np.maximum(median_filter(channel_power, (BASELINE_TILES, 1)), usual)
        channel_power *= complete[:, None] * np.log(2.0) / baseline
    # The first and last coefficients are real, so their power has a lower median and a longer tail.
    power[..., [0, -1]] /= 3.0
    # A spike or a jump is loud at every frequency.
    power /= np.maximum(np.median(power, axis=2, keepdims=True) / np.log(2.0), 1.0)
    return power


def _triggers_in(problem: Problem, values: Array) -> list[Trigger]:
    """Return the peaks of excess power in `values`, which has an entry for each point."""
    x, M = problem.x[:, 0], problem.M
    widest = MAX_SITE_POINTS / M / SITE_RADIUS_IN_WIDTHS / 2
    row = rows_of(x, problem.step)
    rows = row.max() + 1
    cell = problem.channel * rows + row
    table = np.bincount(cell, values, M * rows).reshape(M, -1)
    seen = np.bincount(cell, np.ones_like(values), M * rows).reshape(M, -1)

    def time_of(tile_row: int) -> float:
        # The rows leave out most of a long void, so they are counted from the nearest point.
        nearest = np.abs(row - tile_row).argmin()
        return float(x[nearest] + (tile_row - row[nearest]) * problem.step)

    widths = [width for width in TILE_WIDTHS if width <= min(widest, rows / BASELINE_TILES)]
    triggers = []
    for width in widths:
        # Channels may lag each other by a tile.
        power = maximum_filter1d(_normalised_power(table, seen, width), 3, axis=1)
        excess = np.maximum(power - _POWER_THRESHOLD, 0.0).sum(0).max(1) - np.log(rows * M) - M / 2
        # That allowance flattens a peak, and the event is at the middle of the flat top.
        is_highest = (excess > 0) & (excess == maximum_filter1d(excess, 5))
        peaks = find_peaks(np.pad(is_highest, 1))[0] - 1
        triggers += [Trigger(time_of(peak * width), width, excess[peak]) for peak in peaks]
    return triggers


def _first_differences(problem: Problem) -> Array:
    """Return each point's change since the previous point of its channel, or zero after a gap."""
    changes = np.zeros(len(problem.y))
    for rows in problem.by_channel:
        rows = rows[np.argsort(problem.x[rows, 0])]
        steps = np.diff(problem.x[rows, 0])
        if len(steps):
            changes[rows[1:]] = np.diff(problem.y[rows]) * (
                steps <= 2.5 * sampling_step(problem.x[rows, 0])
            )
    return changes


def with_noise_floor(background: Background) -> Background:
    """Return the background with a floor added to its noise.

    Without it, the least ripple in a band that a filter has emptied would pass for an event.
    """
    problem = background.problem
    changes = np.abs(_first_differences(problem))
    usual = np.array([np.median(changes[rows]) for rows in problem.by_channel])
    floor = np.square(_NOISE_FLOOR_SHARE * usual)[problem.channel]
    return background._replace(point_noise=background.point_noise + floor)


def find_triggers(background: Background, effort: float) -> list[Trigger]:
    """Return the well-separated triggers, the strongest first, or none if all are weak.

    Both α = K⁻¹y and the plain first differences are scanned, since the background may have learned
    to expect the events.
    """
    problem, terms = background.problem, background.terms
    family = problem.family
    allowed = family.windows and not family.counted and problem.may_lag and not problem.signed
    if not allowed or problem.D > 1 or problem.M > _MAX_CHANNELS:
        return []
    channel, x = problem.channel, problem.x
    blocks = time_blocks(channel, x, BLOCK, BLOCK // 2, None, alignment(terms, x[:, 0]))
    alpha = Likelihood(problem, blocks).weighted_residuals(with_noise_floor(background), 0)[0]
    triggers = _triggers_in(problem, alpha) + _triggers_in(problem, _first_differences(problem))
    needed_excess = _MIN_EXCESS_PER_CHANNEL * problem.M / effort**0.5
    if not any(trigger.excess > needed_excess for trigger in triggers):
        return []
    kept: list[Trigger] = []
    for trigger in sorted(triggers, key=lambda trigger: -trigger.excess):
        separate = all(
            abs(trigger.x - other.x) > 3 * problem.step * (trigger.width + other.width)
            for other in kept
        )
        if len(kept) < _MAX_TRIGGERS * effort**0.5 and separate:
            kept.append(trigger)
    return kept


def off_source(problem: Problem, triggers: list[Trigger]) -> Array | None:
    """Return a mask of the rows far from the triggers, or None if the background needs no refit.

    Strong triggers distort the background's fit, and a background that has absorbed part of an
    event hides that part.
    """
    if sum(trigger.excess for trigger in triggers) < _DISTORTING_EXCESS * len(problem.y):
        return None
    x = problem.x[:, 0]
    kept = np.ones(len(problem.y), bool)
    near = [np.abs(x - trigger.x) < 3 * trigger.width * problem.step for trigger in triggers]
    # The faint parts of the strongest event may reach as far as its site does.
    distance = np.abs(x - max(triggers, key=lambda trigger: trigger.excess).x)
    site_radius = np.sort(distance)[:MIN_SITE_POINTS][-1]
    for rows in (*near, distance <= site_radius):
        share_left = np.bincount(problem.channel, kept & ~rows) / np.bincount(problem.channel)
        if share_left.min() < _MIN_KEPT_SHARE:
            continue
        kept &= ~rows
    return None if kept.all() else kept
