"""Finding jumps to a new level: abrupt, lasting, and far beyond how the channel wanders."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import find_peaks

from .._base.types import Array
from .drivers import FEW_VALUES
from .smoothing import usual_step

HELD = 5  # points for which a level must last. Fewer are a spike
_FAR = 4.0  # standard deviations
_ABRUPT = 0.7  # of a step must be taken within three intervals
_REACH = 1 / 8  # of the points, on either side, in which it must last unless another step comes
FEWEST_POINTS = 30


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
    contrast, found = _contrasts(z, HELD), set()
    size = np.abs(contrast - np.median(contrast))
    far = size > _FAR * max(_spread(contrast), floor)
    for peak in find_peaks(uniform_filter1d(size, HELD) * far, distance=HELD)[0]:
        near = z[(first := max(peak - HELD, 0)) : peak + HELD]
        ends = np.median(near[:HELD]), np.median(near[-HELD:])
        climb = np.cumsum(near.clip(min(ends), max(ends)) - np.mean(ends)) * (ends[1] - ends[0])
        found.add(first + int(climb.argmin()) + 1)
    return sorted(place for place in found if HELD <= place <= len(z) - HELD)


def _is_step(x: Array, level: Array, first: int, place: int, last: int, floor: float) -> bool:
    """Whether two parallel lines, which meet these points, lie far apart at this place."""
    if min(place - first, last - place) < HELD - 2:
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
    sizes, lag = step_sizes(z, places), min(reach, len(z) // 4)
    level = median_filter(_without(z, places, sizes), HELD, mode="reflect")
    moves = level[lag:] - level[:-lag]
    wander = np.quantile(np.abs(moves - np.median(moves)), 0.9) / 1.645
    return [place for place, size in zip(places, sizes, strict=True) if abs(size) > _FAR * wander]


def _confirmed(x: Array, z: Array, places: list[int], floor: float) -> list[int]:
    reach = max(int(_REACH * len(z)), FEWEST_POINTS)
    level = median_filter(z, HELD, mode="reflect")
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
    lasting = np.diff([0, *places, 2 * len(z)]) > 3 * HELD
    if not (lasting[:-1] & lasting[1:]).any():
        return []
    # Across a gap any drift looks abrupt, so it takes a channel that is seen to step.
    seen = [p for p in places if x[p] - x[p - 1] < HELD * usual_step(x)]
    return places if len(seen) > 1 else seen


def step_sizes(z: Array, places: list[int]) -> Array:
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


def own_steps(x: Array, y: Array, period: float, among: Array | None = None) -> tuple[Array, Array]:
    """The values without their season, and rows of the last time before a step, the first after
    it, and its size. `among` holds the only times after a step that are to be tried."""
    if len(y) < FEWEST_POINTS or len(values := np.unique(y)) < 2:
        return y, np.zeros((0, 3))
    # A slow signal that is rounded climbs in steps of its last digit.
    floor = np.diff(values).min() * (0.3 if len(values) > FEW_VALUES else 0.01)
    z = without_season(x, y, period)
    places = _candidates(z, floor) if among is None else np.searchsorted(x, among).tolist()
    if not (places := _confirmed(x, z, places, floor)):
        return z, np.zeros((0, 3))
    return z, np.column_stack([x[np.array(places) - 1], x[places], step_sizes(z, places)])
