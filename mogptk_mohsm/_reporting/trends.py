"""Which channels rise or fall more steadily than a random walk would."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._checking.known import KnownReadings
from .._pipeline.observations import Observations
from .._pipeline.wording import number, readable_unit, short
from .._validation.splitters import consecutive_blocks

# A trend is mentioned from this correlation with time, of at least so many readings.
_MIN_CORRELATION = 0.7
_MIN_READINGS = 10
# The test sees the means of so many blocks, which average quick variation away.
_BLOCK_COUNT = 40
# These are the ratios that are tried of a walk's variance over the whole range to the noise's.
_WALK_TO_NOISE = np.append(0.0, np.geomspace(0.1, 1e5, 19))
# A drift must raise the log likelihood by this much, as it does for about 1% of random walks.
_MIN_GAIN = 5.5
# So many harmonics of a cycle are allowed for, since the walk would otherwise have to follow them.
_HARMONICS = 3


def _best_log_likelihood(times: Array, y: Array, basis: Array) -> float:
    """Return the profile log likelihood of a linear model plus a random walk and white noise."""
    values = []
    for ratio in _WALK_TO_NOISE:
        factor = np.linalg.cholesky(np.eye(len(y)) + ratio * np.minimum.outer(times, times))
        features, target = np.linalg.solve(factor, basis), np.linalg.solve(factor, y)
        residual = target - features @ np.linalg.lstsq(features, target, rcond=None)[0]
        spread = np.log(residual @ residual + 1e-300)
        values.append(-0.5 * len(y) * spread - np.log(factor.diagonal()).sum())
    return float(max(values))


def _harmonics(times: Array, periods: Sequence[float]) -> list[Array]:
    """Return the sines and cosines of those cycles that repeat and that blocks do not hide."""
    extent = np.ptp(times)
    lengths = [period / k for period in periods for k in range(1, _HARMONICS + 1)]
    visible = [length for length in lengths if extent / _BLOCK_COUNT < length < extent / 1.5]
    waves = [wave(2 * np.pi * times / length) for length in visible for wave in (np.sin, np.cos)]
    # Most degrees of freedom must remain for the test.
    return waves[: 2 * (min(len(times), _BLOCK_COUNT) // 6)]


def has_trend(times: Array, y: Array, periods: Sequence[float] = ()) -> bool:
    """Return whether a series in order of time follows a line, beside cycles of these periods."""
    if len(y) < _MIN_READINGS or not np.ptp(times) or not np.ptp(y):
        return False
    if abs(np.corrcoef(times, y)[0, 1]) <= _MIN_CORRELATION:
        return False
    block = consecutive_blocks(len(y), min(len(y), _BLOCK_COUNT))
    scaled = [(values - values.min()) / np.ptp(values) for values in (times, y)]
    times, y, *waves = (
        np.bincount(block, values) / np.bincount(block)
        for values in (*scaled, *_harmonics(times, periods))
    )
    level = np.column_stack([np.ones(len(y)), *waves])
    line = np.column_stack([level, times])
    return _best_log_likelihood(times, y, line) - _best_log_likelihood(times, y, level) > _MIN_GAIN


def trends(known: KnownReadings, periods: list[float]) -> list[str]:
    """Return the channels that rise or fall through their range, apart from steps and responses.

    A channel that is shorter than one of the `periods` may only show a flank of that cycle.
    """
    context, items = known.context, []
    seen, year = Observations.held_by(context.solver), (context.clock.calendar() or [np.inf])[-1]
    for j, label in enumerate(context.labels):
        times, y = seen.series(j)
        if context.pipeline.roles.get(j) in ("angle", "meter") or not has_trend(times, y, periods):
            continue
        extent = np.ptp(times)
        if any(extent < period < known.design.extent for period in periods):
            continue
        transformer = context.pipeline.transformer(j, context, parts=False)
        values = transformer.backward(y, context.clock.to_channel(j, times[:, None]))
        slope = np.polyfit(times - times.mean(), values, 1)[0]
        unit, name = (year, "year") if extent > 2 * year else readable_unit(context.clock, extent)
        size, verb = number(float(f"{abs(slope) * unit:.2g}")), "rises" if slope > 0 else "falls"
        items.append(f"{short(label)} {verb} by about {size} per {name}")
    return items
