"""This module profiles a loss along the lag, with few evaluations where the posterior has mass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._search.candidate.estimate import Estimate
from .._search.objectives.likelihood import Likelihood

# A lag whose loss is this many nats above the lowest has negligible probability.
MAX_EXCESS_LOSS = 8.0
# The profile gets this many further points where its integral is least certain.
N_REFINEMENTS = 16
# Fits whose lags are closer than this share of the signal's lengthscale have found the same mode.
MIN_MODE_DISTANCE = 0.05


class ProfilePoint(NamedTuple):
    """A point of the profile is the best fit at one fixed lag."""

    lag: float
    loss: float
    fit: Estimate
    likelihood: Likelihood


Refit = Callable[
    [float, ProfilePoint], ProfilePoint
]  # It fits at a lag, starting from a point nearby.


def _first_step(refit: Refit, mode: ProfilePoint, step: float) -> float:
    """Return about one standard deviation of the lag, from the curvature, and at most `step`."""
    for _ in range(4):
        rise = refit(mode.lag + step, mode).loss - mode.loss
        if rise < 1.5:
            break
        step /= np.sqrt(2.0 * rise)
    return step


def _lowest_loss(*points: ProfilePoint) -> ProfilePoint:
    return min(points, key=lambda point: point.loss)


def trace_profile(
    refit: Refit, modes: list[ProfilePoint], low: float, high: float, width: float
) -> list[ProfilePoint]:
    """Return the profile from `low` to `high`, in the order of the lags.

    It is traced outwards from each mode, and then refined wherever the density is least certain.
    `width` is the signal's lengthscale, which bounds the first step from a mode.
    """
    points: dict[float, ProfilePoint] = {}
    # A poorer fit of the same mode would cut one side off the peak, and so narrow the interval.
    for mode in sorted(modes, key=lambda mode: mode.loss):
        if all(abs(mode.lag - lag) > MIN_MODE_DISTANCE * width for lag in points):
            points[mode.lag] = mode
    max_mode_loss = _lowest_loss(*modes).loss + MAX_EXCESS_LOSS
    peak_lags = sorted(mode.lag for mode in points.values() if mode.loss < max_mode_loss)
    borders = [low, *np.convolve(peak_lags, [0.5, 0.5])[1:-1], high]
    for peak_lag, *ends in zip(peak_lags, borders, borders[1:], strict=False):
        step = _first_step(refit, points[peak_lag], 0.3 * width)
        # Beside a narrow peak, a low density over the rest of the range would still have weight.
        stop_loss = max_mode_loss + np.log((high - low) / step)
        for end in ends:
            last = points[peak_lag]
            offset = np.sign(end - peak_lag) * step
            while last.lag != end and last.loss < stop_loss:
                near_end = abs(offset) > 0.8 * abs(end - peak_lag)
                last = refit(end if near_end else peak_lag + offset, last)
                points[last.lag] = _lowest_loss(points.get(last.lag, last), last)
                offset *= 2.0
    for _ in range(N_REFINEMENTS):
        ordered = [points[lag] for lag in sorted(points)]
        lags, losses = np.array([point[:2] for point in ordered]).T
        height = np.exp(losses.min() - losses)
        uncertainty = np.diff(lags) * (np.abs(np.diff(height)) + 0.3 * (height[1:] + height[:-1]))
        k = int(uncertainty.argmax())
        middle = refit(lags[k : k + 2].mean(), _lowest_loss(*ordered[k : k + 2]))
        points[middle.lag] = middle
    return _closed(points, low, high)


def repeat_profile(
    refit: Refit, modes: list[ProfilePoint], low: float, high: float, width: float
) -> list[ProfilePoint] | None:
    """Return the profile around modes that are aliases of the first, from that one's shape.

    The result is None if the copies of the shape would reach each other or an end of the range.
    """
    first = modes[0]
    reach = 0.5 * np.pi * width  # A quarter of a period.
    shape = trace_profile(refit, [first], first.lag - reach, first.lag + reach, width)[1:-1]
    live = [mode for mode in modes if mode.loss < first.loss + MAX_EXCESS_LOSS]
    points = [
        mode._replace(
            lag=mode.lag + point.lag - first.lag, loss=mode.loss + point.loss - first.loss
        )
        for mode in sorted(live, key=lambda mode: mode.lag)
        for point in shape
    ]
    is_narrow = min(shape[0].loss, shape[-1].loss) > first.loss + 2 * MAX_EXCESS_LOSS
    if not (is_narrow and (np.diff([low, *(point.lag for point in points), high]) > 0).all()):
        return None
    return _closed({point.lag: point for point in points}, low, high)


def _closed(points: dict[float, ProfilePoint], low: float, high: float) -> list[ProfilePoint]:
    """Return the points in order, with a negligible density from the outermost to the ends."""
    ordered = [points[lag] for lag in sorted(points)]
    for end, last in ((low, ordered[0]), (high, ordered[-1])):
        points.setdefault(end, last._replace(lag=end, loss=last.loss + 4 * MAX_EXCESS_LOSS))
    return [points[lag] for lag in sorted(points)]
