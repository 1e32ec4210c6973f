"""Tracing a loss along the lag with few evaluations, where it matters to the posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._search.candidate.estimate import Estimate
from .._search.objectives.likelihood import Likelihood

NEGLIGIBLE = 8.0  # nats above the lowest loss
_REFINEMENTS = 16


class Point(NamedTuple):
    lag: float
    loss: float
    fit: Estimate
    likelihood: Likelihood


Step = Callable[[float, Point], Point]  # to a lag, from a point nearby


def _first_step(at: Step, mode: Point, step: float) -> float:
    """About a standard deviation of the lag, from the curvature, and at most `step`."""
    for _ in range(4):
        if (rise := at(mode.lag + step, mode).loss - mode.loss) < 1.5:
            break
        step /= np.sqrt(2.0 * rise)
    return step


def _lower(*points: Point) -> Point:
    return min(points, key=lambda point: point.loss)


def traced(at: Step, modes: list[Point], low: float, high: float, width: float) -> list[Point]:
    """From `low` to `high`: outwards from each mode, then wherever the density is least certain."""
    points = {mode.lag: mode for mode in sorted(modes, key=lambda mode: -mode.loss)}
    floor = _lower(*modes).loss + NEGLIGIBLE
    tops = sorted(mode.lag for mode in points.values() if mode.loss < floor)
    borders = [low, *np.convolve(tops, [0.5, 0.5])[1:-1], high]
    for top, *ends in zip(tops, borders, borders[1:], strict=False):
        step = _first_step(at, points[top], 0.3 * width)
        # Beside a narrow peak, a low density over the rest of the range would still have weight.
        far_down = floor + np.log((high - low) / step)
        for end in ends:
            last, offset = points[top], np.sign(end - top) * step
            while last.lag != end and last.loss < far_down:
                last = at(end if abs(offset) > 0.8 * abs(end - top) else top + offset, last)
                points[last.lag] = _lower(points.get(last.lag, last), last)
                offset *= 2.0
    for _ in range(_REFINEMENTS):
        row = [points[lag] for lag in sorted(points)]
        lags, losses = np.array([point[:2] for point in row]).T
        height = np.exp(losses.min() - losses)
        doubt = np.diff(lags) * (np.abs(np.diff(height)) + 0.3 * (height[1:] + height[:-1]))
        k = int(doubt.argmax())
        middle = at(lags[k : k + 2].mean(), _lower(*row[k : k + 2]))
        points[middle.lag] = middle
    # Where the trace was left for being unlikely, the density is taken to be nothing.
    row = [points[lag] for lag in sorted(points)]
    for end, last in ((low, row[0]), (high, row[-1])):
        points.setdefault(end, last._replace(lag=end, loss=last.loss + 4 * NEGLIGIBLE))
    return [points[lag] for lag in sorted(points)]
