"""Janssen's gap filler with a vector autoregression, of the whole record or around each gap.

The method alternates between fitting an autoregression to the filled table, and setting the missing
cells to their conditional mean under it (Janssen, Veldhuis and Vries, 1986). Its settings are
chosen by cross-validation on the known cells.
"""

import itertools

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve

ORDERS = (4, 8, 16, 32, 64, 128)
MOST_REGRESSORS = 130
# A reach is the standard deviation, in rows, of the Gaussian weights on either side of a gap.
REACHES = (40, 160, 640)
# In each pass, this is the weight of a regression row that has filled cells among its regressors.
# The first pass all but ignores such rows, because their cells are still straight lines.
FILLED_ROW_WEIGHTS = (1e-3, 0.5)
NEGLIGIBLE_WEIGHT = 1e-3
# A local fit is shrunk towards the whole record's, with the weight of so many rows per regressor.
PRIOR_ROWS_PER_REGRESSOR = 0.25


def _gaps(missing):
    """Return the first row, and the row after the last, of each run of incomplete rows."""
    incomplete = np.pad(missing.any(axis=1), 1)
    return np.flatnonzero(incomplete[1:] != incomplete[:-1]).reshape(-1, 2)


def _lagged(table, order):
    """Return a regression row for each time: the `order` rows before it, and then its own."""
    windows = sliding_window_view(table, (order + 1, table.shape[1]))
    return windows.reshape(len(windows), -1)


def _local_moments(lagged, weights, overall_moments, prior_rows):
    """Return the weighted second moments near a gap, shrunk towards those of the whole record."""
    near = weights > NEGLIGIBLE_WEIGHT
    near_rows, total_weight = lagged[near], weights.sum()
    moments = (near_rows.T * weights[near]) @ near_rows / (total_weight + 1e-9)
    # The prior is brought to the local power, or it would swamp a quiet stretch.
    power_ratio = (np.trace(moments) + 1e-9) / np.trace(overall_moments)
    return total_weight * moments + prior_rows * power_ratio * overall_moments


def _whitening_filter(moments, columns):
    """Fit the autoregression, and return the map from a regression row to its white innovation."""
    size = len(moments)
    # The small ridge keeps the equations solvable for a signal that is very smooth.
    moments = moments * (size / np.trace(moments)) + 1e-7 * np.eye(size)
    past, present = slice(None, -columns), slice(-columns, None)
    coefficients = solve(moments[past, past], moments[past, present], assume_a="pos")
    innovation_covariance = moments[present, present] - moments[present, past] @ coefficients
    error_filter = np.hstack([-coefficients.T, np.eye(columns)])
    return np.linalg.solve(np.linalg.cholesky(innovation_covariance), error_filter)


def _conditional_mean(stretch, missing, whitening_filter):
    """Return the stretch with the missing cells that minimise its squared innovations."""
    columns, filter_length = whitening_filter.shape
    cells, unknown = stretch.flatten(), missing.ravel()
    # The filter slides along the cells, one row of the table at a time.
    offsets = range(0, cells.size - filter_length + 1, columns)
    whitening = np.zeros((len(offsets) * columns, cells.size))
    for offset in offsets:
        whitening[offset : offset + columns, offset : offset + filter_length] = whitening_filter
    design = whitening[:, unknown]
    known_part = whitening[:, ~unknown] @ cells[~unknown]
    # A weak prior holds the cells at the record's start, which few innovations depend on.
    precision = design.T @ design + 1e-3 * np.eye(unknown.sum())
    cells[unknown] = solve(precision, -design.T @ known_part, assume_a="pos")
    return cells.reshape(stretch.shape)


def janssen(gappy, order, reach=None):
    """Fill a standardised table. Without a reach, one autoregression serves all the gaps."""
    rows, columns = gappy.shape
    missing = np.isnan(gappy)
    straight_lines = pd.DataFrame(gappy).interpolate(limit_direction="both")
    filled = np.array(straight_lines, order="C")
    # In C order this is a view, so each local fit sees the gaps that were filled before it.
    lagged = _lagged(filled, order)
    all_known = ~_lagged(missing, order).any(axis=1)
    response_known = ~missing[order:].any(axis=1)
    row_centres = np.arange(order, rows) - order / 2
    prior_rows = PRIOR_ROWS_PER_REGRESSOR * order * columns

    for filled_row_weight in FILLED_ROW_WEIGHTS:
        weights = np.where(all_known, 1.0, filled_row_weight * response_known)
        overall_moments = (lagged.T * weights) @ lagged / weights.sum()
        for start, stop in _gaps(missing):
            moments = overall_moments
            if reach is not None:
                distances = np.maximum(start - row_centres, row_centres - stop).clip(min=0)
                local_weights = weights * np.exp(-0.5 * (distances / reach) ** 2)
                moments = _local_moments(lagged, local_weights, overall_moments, prior_rows)
            first = max(start - order, 0)
            around = slice(first, stop + order)
            whitening_filter = _whitening_filter(moments, columns)
            stretch = _conditional_mean(filled[around], missing[around], whitening_filter)
            filled[start:stop] = stretch[start - first : stop - first]
    return filled


def _validation_cells(missing):
    """Return the table's own gaps, moved by half their spacing onto known cells."""
    rows = len(missing)
    shift = rows // len(_gaps(missing)) // 2
    held_out = np.roll(missing, shift, axis=0) & ~missing
    # A gap at either end would test extrapolation instead.
    margin = rows // 100
    held_out[:margin] = False
    held_out[rows - margin :] = False
    return held_out


def _cross_validated_fill(gappy, reaches):
    """Return the mean fill of the three best settings, without any that is 10% behind the best."""
    mean, spread = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0, ddof=1)
    standardised = (gappy - mean) / spread
    affordable_orders = [order for order in ORDERS if order * gappy.shape[1] <= MOST_REGRESSORS]
    settings = itertools.product(affordable_orders[-4:], reaches)

    held_out = _validation_cells(np.isnan(gappy))
    training = np.where(held_out, np.nan, standardised)
    errors = {
        setting: np.abs(janssen(training, *setting) - standardised)[held_out].mean()
        for setting in settings
    }
    ranked = sorted(errors, key=errors.get)
    chosen = [setting for setting in ranked[:3] if errors[setting] <= 1.1 * errors[ranked[0]]]
    fills = [janssen(standardised, *setting) for setting in chosen]
    return np.mean(fills, axis=0) * spread + mean


def whole_record(gappy):
    """Fill an array's NaNs with an autoregression of the whole record."""
    return _cross_validated_fill(gappy, reaches=[None])


def local(gappy):
    """Fill an array's NaNs with an autoregression that is fitted anew around each gap."""
    return _cross_validated_fill(gappy, REACHES)
