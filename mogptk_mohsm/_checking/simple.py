"""The simple methods that a model is held against: straight lines, and a ridge regression."""

import numpy as np
from scipy.signal import fftconvolve

from .._base.types import Array
from .trials import Known

_MOST_RELATIVES, _MOST_ROWS = 8, 4000
_SEASONAL = 0.15  # the autocorrelation of the changes from row to row
_PENALTIES = 10.0 ** np.arange(-1, 4)


def lines(known: Known, hidden: Array, points: Array) -> Array:
    """Beyond a channel's ends they are level."""
    found = np.full(len(points), np.nan)
    for j in np.unique(known.channel[points]):
        rows, own = known.problem.by_channel[j], known.channel[points] == j
        rows = rows[~hidden[rows]]
        rows = rows[np.argsort(known.x[rows], kind="stable")]
        found[own] = np.interp(known.x[points[own]], known.x[rows], known.y[rows])
    return found


def _season(table: Array) -> int:
    """The lag at which the changes repeat best, or 1 if they hardly do."""
    changes = np.nan_to_num(np.diff(table, axis=0))
    if (n := len(changes)) < 20:
        return 1
    agreement = fftconvolve(changes, changes[::-1], axes=0)[n - 1 :].sum(1) / np.arange(n, 0, -1)
    lag = 4 + int(agreement[4 : n // 4].argmax())
    return lag if agreement[lag] > _SEASONAL * agreement[0] else 1


def _means(cell: Array, values: Array, size: int) -> Array:
    with np.errstate(invalid="ignore"):
        return np.bincount(cell, values, size) / np.bincount(cell, minlength=size)


def _memory(errors: Array) -> Array:
    """Each column's correlation from one row to the next."""
    pairs = ~np.isnan(errors[1:] + errors[:-1])
    now, before = np.where(pairs, errors[1:], 0.0), np.where(pairs, errors[:-1], 0.0)
    size = np.sqrt(np.square(now).sum(0) * np.square(before).sum(0)) + 1e-300
    return np.asarray(((now * before).sum(0) / size).clip(1e-9, 0.999))


def _bridged(table: Array, guess: Array, memory: Array) -> Array:
    """The table, with each gap as the guess plus the AR(1) mean of the guess's error."""
    rows, error = len(table), (table - guess).T.ravel()
    seen, gaps = np.flatnonzero(~np.isnan(error)), np.flatnonzero(np.isnan(error))
    after, column = np.searchsorted(seen, gaps), gaps // rows
    ends = seen[(after - 1).clip(0)], seen[after.clip(max=len(seen) - 1)]
    left, right = (
        memory[column] ** np.abs(gaps - end) * ((end // rows == column) & (side * (end - gaps) > 0))
        for end, side in zip(ends, (-1, 1), strict=True)
    )
    pull = left * (1 - right**2) * error[ends[0]] + right * (1 - left**2) * error[ends[1]]
    error[gaps] = pull / (1 - (left * right) ** 2)
    return np.asarray(guess + error.reshape(-1, rows).T)


def _ridge(design: Array, y: Array) -> Array:
    """The weights, under the penalty that generalised cross-validation prefers."""
    values, basis = np.linalg.eigh(design.T @ design)
    along, kept = y @ design @ basis, 1.0 / (values + _PENALTIES[:, None])
    squares = y @ y - (along**2 * kept * (2.0 - values * kept)).sum(1)
    free = np.maximum(len(y) - (values * kept).sum(1), 1e-9)
    return np.asarray(basis @ (along * kept[(squares / free**2).argmin()]))


def _shifted(table: Array) -> Array:
    padded = np.pad(table, ((1, 1), (0, 0)), "edge")
    return np.hstack([padded[:-2], table, padded[2:]])


class Regression:
    """Each channel on its closest relatives, a row earlier, now and a row later, and on the mean of
    its season. What that leaves is bridged. The weights are learned on the points `taught`."""

    def __init__(self, known: Known, taught: Array) -> None:
        self.known, channel, M = known, known.channel, known.M
        self.centre = np.nan_to_num(_means(channel[taught], known.y[taught], M))
        apart = known.y - self.centre[channel]
        self.spread = np.nan_to_num(_means(channel[taught], apart[taught] ** 2, M)) ** 0.5 + 1e-300
        self.scaled = apart / self.spread[channel]
        table = self._table(taught, known.row.max() + 1)
        self.period = _season(table)
        season = self._seasonal(taught, len(table))
        self.first_memory = _memory(table - season)
        filled = _bridged(table, season, self.first_memory)
        likeness, others = np.abs(filled.T @ filled), _shifted(filled)
        np.fill_diagonal(likeness, -1.0)
        self.weights, self.of_season = np.zeros((3 * M, M)), np.zeros(M)
        for j in range(M):
            near = np.argsort(-likeness[j])[: min(_MOST_RELATIVES, M - 1)]
            columns, rows = np.concatenate([near, near + M, near + 2 * M]), ~np.isnan(table[:, j])
            rows = np.flatnonzero(rows)[:: rows.sum() // _MOST_ROWS + 1]
            design = np.column_stack([others[np.ix_(rows, columns)], season[rows, j]])
            *self.weights[columns, j], self.of_season[j] = _ridge(design, table[rows, j])
        self.memory = _memory(table - others @ self.weights - season * self.of_season)

    def _table(self, kept: Array, rows: int) -> Array:
        known, kept = self.known, kept & (self.known.row < rows)
        cell = known.row[kept] * known.M + known.channel[kept]
        return _means(cell, self.scaled[kept], rows * known.M).reshape(rows, -1)

    def _seasonal(self, kept: Array, rows: int) -> Array:
        known = self.known
        cell = known.row[kept] % self.period * known.M + known.channel[kept]
        means = _means(cell, self.scaled[kept], self.period * known.M).reshape(self.period, -1)
        return np.nan_to_num(means)[np.arange(rows) % self.period]

    def __call__(self, hidden: Array, points: Array) -> Array:
        row, channel = self.known.row, self.known.channel[points]
        rows = max(row[~hidden].max(), row[points].max()) + 1
        table, season = self._table(~hidden, rows), self._seasonal(~hidden, rows)
        others = _shifted(_bridged(table, season, self.first_memory))
        filled = _bridged(table, others @ self.weights + season * self.of_season, self.memory)
        return np.asarray(
            self.centre[channel] + self.spread[channel] * filled[row[points], channel]
        )
