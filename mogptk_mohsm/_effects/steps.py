"""Finding jumps to a new level: abrupt, lasting, and far beyond how the channel wanders."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks

from .._base.types import Array
from .drivers import FEW_VALUES
from .smoothing import usual_step

_HELD = 5  # points for which a level must last. Fewer are a spike
_FAR = 4.0  # standard deviations
_ABRUPT = 0.7  # of a step must be taken within three intervals
_REACH = 1 / 8  # of the points, on either side, in which it must last unless another step comes
_FEWEST_POINTS = 30
_ALIKE = 0.5  # the correlation from which a channel is expected to step with another


def _spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))) / 0.6745)


def without_season(x: Array, y: Array, period: float) -> Array:
    """Less the median cycle around a running level, which a step leaves as it is."""
    places = round(period / usual_step(x))
    if not 2 < places < len(x) / 3:
        return y
    phase = np.round((x - x[0]) / period * places).astype(int) % places
    swing = y - median_filter(y, places, mode="reflect")
    order, cycle = np.argsort(phase, kind="stable"), np.zeros(len(y))
    for rows in np.split(order, np.flatnonzero(np.diff(phase[order])) + 1):
        cycle[rows] = np.median(swing[rows])
    return y - cycle


def _contrasts(z: Array, width: int) -> Array:
    """At each point, the median of so many from it on, less that of as many before it."""
    level = median_filter(np.pad(z, width, "reflect"), width)
    return level[width + width // 2 :][: len(z)] - level[width // 2 :][: len(z)]


def _candidates(z: Array, floor: float) -> list[int]:
    """The first point after each place where the level changes far more than it usually does."""
    contrast, found = _contrasts(z, _HELD), set()
    size = np.abs(contrast - np.median(contrast))
    far = size > _FAR * max(_spread(contrast), floor)
    for peak in find_peaks(uniform_filter1d(size, _HELD) * far, distance=_HELD)[0]:
        near = z[(first := max(peak - _HELD, 0)) : peak + _HELD]
        ends = np.median(near[:_HELD]), np.median(near[-_HELD:])
        climb = np.cumsum(near.clip(min(ends), max(ends)) - np.mean(ends)) * (ends[1] - ends[0])
        found.add(first + int(climb.argmin()) + 1)
    return sorted(place for place in found if _HELD <= place <= len(z) - _HELD)


def _is_step(x: Array, level: Array, first: int, place: int, last: int, floor: float) -> bool:
    """Whether two parallel lines, which meet these points, lie far apart at this place."""
    if min(place - first, last - place) < _HELD - 2:
        return False
    sides = [slice(a, b, (b - a) // 50 + 1) for a, b in pairwise((first, place, last))]
    t, z = ([own[side] - np.median(own[side]) for side in sides] for own in (x, level))
    slope = np.median(np.hstack(z) * np.hstack(t)) / (np.median(np.hstack(t) ** 2) + 1e-300)
    before, after = (level[side] - slope * (x[side] - x[place]) for side in sides)
    size = np.median(after) - np.median(before)
    wander = max(np.quantile(np.abs(own - np.median(own)), 0.8) / 1.28 for own in (before, after))
    sudden = (level[place + 1] - level[place - 2]) * np.sign(size)
    return bool(abs(size) > _FAR * max(wander, floor) and sudden > _ABRUPT * abs(size))


def _without(z: Array, places: list[int], sizes: Array) -> Array:
    return np.asarray(z - np.repeat(np.append(0.0, sizes.cumsum()), np.diff([0, *places, len(z)])))


def _beyond_wander(z: Array, places: list[int], reach: int) -> list[int]:
    """Those that dwarf how the level moves without them, anywhere, over as long as they must last.
    Smaller ones are part of that movement, and as likely to be undone."""
    sizes, lag = _sizes(z, places), min(reach, len(z) // 4)
    level = median_filter(_without(z, places, sizes), _HELD, mode="reflect")
    moves = level[lag:] - level[:-lag]
    wander = np.quantile(np.abs(moves - np.median(moves)), 0.9) / 1.645
    return [place for place, size in zip(places, sizes, strict=True) if abs(size) > _FAR * wander]


def _places(x: Array, z: Array, floor: float) -> list[int]:
    places, reach = _candidates(z, floor), max(int(_REACH * len(z)), _FEWEST_POINTS)
    level = median_filter(z, _HELD, mode="reflect")
    while places:
        fences = [0, *places, len(z)]
        kept = [
            place
            for first, place, last in zip(fences, places, fences[2:], strict=False)
            if _is_step(x, level, max(first, place - reach), place, min(last, place + reach), floor)
        ]
        if kept == places:
            kept = _beyond_wander(z, places, reach)
        if kept == places:
            break
        places = kept
    # A few short pulses are events. Among lasting levels they are levels too.
    lasting = np.diff([0, *places, 2 * len(z)]) > 3 * _HELD
    if not (lasting[:-1] & lasting[1:]).any():
        return []
    # Across a gap any drift looks abrupt, so it takes a channel that is seen to step.
    seen = [p for p in places if x[p] - x[p - 1] < _HELD * usual_step(x)]
    return places if len(seen) > 1 else seen


def _sizes(z: Array, places: list[int]) -> Array:
    """Between medians of as many points as measure a change of level best in this channel."""
    fences = [0, *places, len(z)]

    def over(width: int) -> Array:
        return np.array(
            [
                np.median(z[place : min(last, place + width)])
                - np.median(z[max(first, place - width) : place])
                for first, place, last in zip(fences, places, fences[2:], strict=False)
            ]
        )

    steady = _without(z, places, over(len(z)))
    widths = [3**n for n in range(12) if n == 0 or 3**n < len(z) / 4]
    return over(min(widths[::-1], key=lambda width: _spread(_contrasts(steady, width))))


def _slope(theirs: tuple[Array, Array], ours: tuple[Array, Array]) -> tuple[float, float]:
    """The correlation of our values with theirs, and the slope of ours on theirs."""
    other = np.interp(ours[0], *theirs)
    (a, both), (_, b) = np.cov(other, ours[1]) + 1e-300
    return abs(both) / np.sqrt(a) / np.sqrt(b), both / a


def _passed_on(series: list[tuple[Array, Array]], own: list[Array], j: int) -> Array:
    """Channel j's steps, with those of its neighbours as far as its own points allow them."""
    (x, z), steps = series[j], own[j].copy()
    ties = {i: _slope(series[i], series[j]) for i in range(len(own)) if i != j and len(own[i])}
    reach = max(int(_REACH * len(z)) // 2, 1)
    for i in sorted(ties, key=lambda i: -ties[i][0]):
        for begin, end, size in own[i] if ties[i][0] > _ALIKE else ():
            if (same := (steps[:, 0] < end) & (begin < steps[:, 1])).any():
                # A neighbour that was watching knows when.
                steps[same & (steps[:, 0] <= begin) & (end <= steps[:, 1]), :2] = begin, end
                continue
            first, last = np.searchsorted(x, begin, "right"), np.searchsorted(x, end)
            edges = np.searchsorted(x, np.sort(np.hstack([steps[:, 1], own[i][:, 1]])))
            expected = ties[i][1] * size
            before = z[max(first - reach, edges[edges < first].max(initial=0)) : first]
            after = z[last : min(last + reach, edges[edges > last].min(initial=len(z)))]
            if len(before) and len(after):
                seen = np.median(after) - np.median(before)
                expected = np.median([0.0, seen, 2.0 * expected])
            if expected:
                steps = np.vstack([steps, [begin, end, expected]])
    return steps[np.argsort(steps[:, 0])]


def find_steps(series: list[tuple[Array, Array]], period: float) -> list[Array]:
    """For each channel's rising times and values, rows of the last time before a step, the first
    after it, and its size."""
    own, series = [], list(series)
    for j, (x, y) in enumerate(series):
        own.append(np.zeros((0, 3)))
        if len(y) >= _FEWEST_POINTS and len(values := np.unique(y)) > 1:
            # A slow signal that is rounded climbs in steps of its last digit.
            floor = np.diff(values).min() * (0.3 if len(values) > FEW_VALUES else 0.01)
            series[j] = x, (z := without_season(x, y, period))
            if places := _places(x, z, floor):
                own[j] = np.column_stack([x[np.array(places) - 1], x[places], _sizes(z, places)])
    enough = [len(x) >= _FEWEST_POINTS for x, _ in series]
    return [_passed_on(series, own, j) if enough[j] else own[j] for j in range(len(own))]
