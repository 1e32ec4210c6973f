"""What an analyst would write in an hour: each column regressed on the others and on its season."""

import numpy as np
from rivals import Filled
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

SWEEPS = 2


def season_length(scaled):
    """The lag at which the changes from row to row repeat best, or 1 if they hardly do."""
    changes = np.nan_to_num(np.diff(scaled, axis=0))
    agreement = {lag: np.mean(changes[lag:] * changes[:-lag]) for lag in range(4, len(scaled) // 4)}
    lag = max(agreement, key=agreement.get)
    return lag if agreement[lag] > 0.15 * np.mean(changes**2) else 1


def seasonal_mean(column, phase):
    known = ~np.isnan(column)
    totals, counts = (np.bincount(phase, weights) for weights in (np.nan_to_num(column), known))
    return (totals / np.maximum(counts, 1))[phase]


def bridged(column, guess):
    """The column, with its gaps filled by the guess plus the AR(1) mean of the guess's error."""
    error, gaps = column - guess, np.flatnonzero(np.isnan(column))
    pairs = ~np.isnan(error[1:] + error[:-1])
    with np.errstate(invalid="ignore", divide="ignore"):
        memory = np.corrcoef(error[1:][pairs], error[:-1][pairs])[0, 1]
    memory = np.clip(np.nan_to_num(memory), 0.0, 0.999)
    # Beyond the table lies an error of zero, infinitely far away.
    known = np.flatnonzero(~np.isnan(column))
    rows, errors = np.r_[-np.inf, known, np.inf], np.r_[0.0, error[known], 0.0]
    right = np.searchsorted(rows, gaps)
    before, after = memory ** (gaps - rows[right - 1]), memory ** (rows[right] - gaps)
    pull = before * (1 - after**2) * errors[right - 1] + after * (1 - before**2) * errors[right]
    filled = column.copy()
    filled[gaps] = guess[gaps] + pull / (1 - (before * after) ** 2)
    return filled


def _regressed(gappy, boost):
    centre, spread = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0)
    scaled = (gappy - centre) / spread
    phase = np.arange(len(gappy)) % season_length(scaled)
    seasons = [seasonal_mean(column, phase) for column in scaled.T]
    filled = np.column_stack(list(map(bridged, scaled.T, seasons)))
    for j in np.tile(np.flatnonzero(np.isnan(gappy).any(0)), SWEEPS):
        column, known = scaled[:, j], ~np.isnan(scaled[:, j])
        others = np.pad(np.delete(filled, j, axis=1), ((1, 1), (0, 0)), "edge")
        features = np.column_stack([others[:-2], others[1:-1], others[2:], seasons[j]])
        regression = RidgeCV([0.1, 1, 10, 100, 1000]).fit(features[known], column[known])
        guess = regression.predict(features)
        if boost:
            features = np.column_stack([features, guess, phase])
            booster = HistGradientBoostingRegressor(
                "absolute_error", max_iter=60, max_leaf_nodes=15, max_bins=63, random_state=0
            )
            guess += booster.fit(features[known], (column - guess)[known]).predict(features)
        filled[:, j] = bridged(column, guess)
    return Filled(centre + spread * filled)


def ridge(gappy):
    """On the other columns a row earlier, now and a row later, and on the season's mean."""
    return _regressed(gappy, boost=False)


def boosted(gappy):
    """The ridge regression, with boosted trees on what it leaves."""
    return _regressed(gappy, boost=True)
