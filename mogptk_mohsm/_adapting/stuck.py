"""Sensors that repeat one value for a while, as opposed to quantities that stay at one."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .._base.types import Array
from .summing import resolution

_SHORTEST = 12  # readings
_CHANCE = 1e-6  # that the channel's own rounding would make so long a run anywhere
_RELATED = 0.8  # a correlation
_JUMP = 5.0  # usual changes from one reading to the next


def _runs(y: Array) -> list[slice]:
    """Long ones that chance cannot explain, at a value that the channel does not rest at."""
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(y))
    long, values = lengths >= _SHORTEST, y[starts]
    if not long.any() or lengths[long].sum() > len(y) / 2:
        return []
    resting = (values == 0) | (values == y.min()) | (values == y.max())
    resting |= np.isin(values, values[long][pd.Series(values[long]).duplicated().to_numpy()])
    found = []
    for k in np.flatnonzero(long & ~resting):
        usual = ~resting & (lengths < lengths[k] / 2)
        near = usual & (np.abs(starts - starts[k]) < 4 * lengths[k])
        repeats = max(1.0 - own.sum() / (lengths[own].sum() + 1.0) for own in (usual, near))
        # Rounded readings repeat most in calm spells, so their runs have a long tail.
        if len(y) * repeats ** ((lengths[k] - 1) / 2) < _CHANCE**0.5:
            found.append(slice(starts[k], starts[k] + lengths[k]))
    return found


def _goes_on_without_it(x: Array, y: Array, run: slice, other: tuple[Array, Array]) -> bool:
    """Whether a channel that follows this one elsewhere kept moving during the run."""
    seen = pd.Series(other[1]).groupby(other[0]).mean().reindex(x).to_numpy()
    inside = np.isin(np.arange(len(x)), np.arange(run.start, run.stop))
    both, during = ~inside & ~np.isnan(seen), seen[inside & ~np.isnan(seen)]
    if min(both.sum(), len(during)) < _SHORTEST or not np.ptp(seen[both]) * np.ptp(y[both]):
        return False
    tie = abs(np.corrcoef(y[both], seen[both])[0, 1])
    return bool(
        tie > _RELATED and during.std() > np.sqrt(1.0 - min(tie, 1.0) ** 2) * seen[both].std()
    )


def _froze(y: Array, run: slice) -> bool:
    """Whether it holds its last reading. A set point is a round number, or is jumped to."""
    entry = abs(y[run.start] - y[max(run.start - 1, 0)])
    changes = np.abs(np.diff(y))
    # To within single precision, or one value in a few would be round by chance.
    value, decimals = y[run.start], int(np.floor(-np.log10(30 * resolution(y))))
    is_round = decimals >= 0 and abs(value - np.round(value, decimals)) <= 1e-7 * abs(value)
    return bool(entry <= _JUMP * np.median(changes[changes > 0]) and not is_round)


def stuck_readings(channel: Array, x: Array, y: Array, watched: Collection[int]) -> Array:
    """Which points repeat the first of a stuck run."""
    found, order = np.zeros(len(y), bool), np.lexsort((x, channel))
    rows = {j: order[channel[order] == j] for j in np.unique(channel).tolist()}
    for j in rows.keys() & set(watched):
        own = rows[j]
        for run in _runs(y[own]):
            others = ((x[theirs], y[theirs]) for i, theirs in rows.items() if i != j)
            if _froze(y[own], run) or any(
                _goes_on_without_it(x[own], y[own], run, o) for o in others
            ):
                found[own[run][1:]] = True
    return found
