"""The simple methods that a model is held against: straight lines, and a ridge regression."""

import numpy as np

from .._base.types import Array
from .._search.periods import find_periods
from .._validation.design import Design

_MAX_RELATED_CHANNELS = 8
_MAX_TRAINING_ROWS = 4000
_PENALTIES = 10.0 ** np.arange(-1, 4)


def lines(design: Design, y: Array, hidden: Array, points: Array) -> Array:
    """Return straight lines between the known points, which are level beyond a channel's ends."""
    predicted = np.full(len(points), np.nan)
    for j in np.unique(design.channel[points]):
        known = design.by_channel[j][~hidden[design.by_channel[j]]]
        known = known[np.argsort(design.time[known], kind="stable")]
        asked = design.channel[points] == j
        predicted[asked] = np.interp(design.time[points[asked]], design.time[known], y[known])
    return predicted


def _means(cell: Array, values: Array, size: int) -> Array:
    """Return the mean of the values in each of `size` cells, or NaN for an empty one."""
    with np.errstate(invalid="ignore"):
        return np.bincount(cell, values, size) / np.bincount(cell, minlength=size)


def _autocorrelations(errors: Array) -> Array:
    """Return each column's correlation from one row to the next."""
    is_pair = ~np.isnan(errors[1:] + errors[:-1])
    now, before = np.where(is_pair, errors[1:], 0.0), np.where(is_pair, errors[:-1], 0.0)
    norm = np.sqrt(np.square(now).sum(0) * np.square(before).sum(0)) + 1e-300
    return np.asarray(((now * before).sum(0) / norm).clip(1e-9, 0.999))


def _filled(table: Array, guess: Array, autocorrelations: Array) -> Array:
    """Return the table with each gap as the guess plus the AR(1) mean of the guess's error."""
    row_count, errors = len(table), (table - guess).T.ravel()
    known, gaps = np.flatnonzero(~np.isnan(errors)), np.flatnonzero(np.isnan(errors))
    following, column = np.searchsorted(known, gaps), gaps // row_count
    before, after = known[(following - 1).clip(0)], known[following.clip(max=len(known) - 1)]

    def correlation_with(edge: Array, is_on_that_side: Array) -> Array:
        exists = is_on_that_side & (edge // row_count == column)
        return np.asarray(autocorrelations[column] ** np.abs(gaps - edge) * exists)

    left, right = correlation_with(before, before < gaps), correlation_with(after, after > gaps)
    weighted = left * (1 - right**2) * errors[before] + right * (1 - left**2) * errors[after]
    errors[gaps] = weighted / (1 - (left * right) ** 2)
    return np.asarray(guess + errors.reshape(-1, row_count).T)


def _ridge(features: Array, y: Array) -> Array:
    """Return the weights under the penalty that generalised cross-validation prefers."""
    eigenvalues, basis = np.linalg.eigh(features.T @ features)
    projection, inverse = y @ features @ basis, 1.0 / (eigenvalues + _PENALTIES[:, None])
    squares = y @ y - (projection**2 * inverse * (2.0 - eigenvalues * inverse)).sum(1)
    degrees_of_freedom = np.maximum(len(y) - (eigenvalues * inverse).sum(1), 1e-9)
    return np.asarray(basis @ (projection * inverse[(squares / degrees_of_freedom**2).argmin()]))


def _with_lags(table: Array) -> Array:
    """Return the table's columns a row earlier, as they are, and a row later."""
    padded = np.pad(table, ((1, 1), (0, 0)), "edge")
    return np.hstack([padded[:-2], table, padded[2:]])


class Regression:
    """A regression of each channel on its most related channels, and on its seasonal mean.

    The residuals are bridged across gaps. The weights are learned on the points in `training`.
    """

    def __init__(self, design: Design, y: Array, training: Array) -> None:
        self.design, channel, M = design, design.channel, design.channel_count
        self.centre = np.nan_to_num(_means(channel[training], y[training], M))
        centred = y - self.centre[channel]
        self.sd = (
            np.nan_to_num(_means(channel[training], centred[training] ** 2, M)) ** 0.5 + 1e-300
        )
        self.standardised = centred / self.sd[channel]
        periods = find_periods(channel[training], design.time[training], y[training])
        self.period = max(round(max(periods, default=0.0) / design.step), 1)
        table = self._table(training, design.row.max() + 1)
        season = self._seasonal_means(training, len(table))
        self.seasonal_autocorrelations = _autocorrelations(table - season)
        filled = _filled(table, season, self.seasonal_autocorrelations)
        similarity, lagged = np.abs(filled.T @ filled), _with_lags(filled)
        np.fill_diagonal(similarity, -1.0)
        self.weights, self.season_weights = np.zeros((3 * M, M)), np.zeros(M)
        for j in range(M):
            related = np.argsort(-similarity[j])[: min(_MAX_RELATED_CHANNELS, M - 1)]
            columns = np.concatenate([related, related + M, related + 2 * M])
            rows = np.flatnonzero(~np.isnan(table[:, j]))
            rows = rows[:: len(rows) // _MAX_TRAINING_ROWS + 1]
            features = np.column_stack([lagged[np.ix_(rows, columns)], season[rows, j]])
            *self.weights[columns, j], self.season_weights[j] = _ridge(features, table[rows, j])
        fitted = lagged @ self.weights + season * self.season_weights
        self.autocorrelations = _autocorrelations(table - fitted)

    def _table(self, known: Array, row_count: int) -> Array:
        design = self.design
        known = known & (design.row < row_count)
        cell = design.row[known] * design.channel_count + design.channel[known]
        size = row_count * design.channel_count
        return _means(cell, self.standardised[known], size).reshape(row_count, -1)

    def _seasonal_means(self, known: Array, row_count: int) -> Array:
        design = self.design
        cell = design.row[known] % self.period * design.channel_count + design.channel[known]
        means = _means(cell, self.standardised[known], self.period * design.channel_count)
        return np.nan_to_num(means).reshape(self.period, -1)[np.arange(row_count) % self.period]

    def predict(self, hidden: Array, points: Array) -> Array:
        """Return the predictions at these points, from those that are not hidden."""
        row, channel = self.design.row, self.design.channel[points]
        row_count = max(row[~hidden].max(), row[points].max()) + 1
        table, season = self._table(~hidden, row_count), self._seasonal_means(~hidden, row_count)
        lagged = _with_lags(_filled(table, season, self.seasonal_autocorrelations))
        guess = lagged @ self.weights + season * self.season_weights
        filled = _filled(table, guess, self.autocorrelations)
        return np.asarray(self.centre[channel] + self.sd[channel] * filled[row[points], channel])
