"""Estimating one bank from repeated trials, whose sums of products add up row by row.

The model is that of `segment.py`, and so is the expectation-maximisation. But the innovations'
variance belongs to the time within the trial and not to one recording, so the trials enter only
through each block's sum of products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._inference.repeated import TrialPoints
from .._native.bank import Bank
from .._native.filters import fill_gaps
from .estimation import Estimator
from .regression import (
    NEGLIGIBLE_ROWS,
    Regression,
    as_filters,
    lagged,
    local_regressions,
    yule_walker,
)
from .segment import MIN_ROWS_PER_REGRESSOR, Smoothing, block_weights
from .table import MAX_JITTER, MIN_FILLED_SHARE, Table

# The rows from one window to the next are summed in so many blocks.
_BLOCKS_PER_HOP = 4
# The filters are estimated so many times, each time with the gaps filled under the last estimate.
_PASSES = 3


def pooled_table(trials: Sequence[TrialPoints], channel_count: int) -> Table | None:
    """Return the trials' residuals as a table (rows, M, trials), or None unless they share a grid.

    A trial may be offset from the grid as a whole, as when a stimulus falls between two samples.
    """
    longest = max(trials, key=lambda trial: len(trial.y))
    channel, time = longest.X.T
    present, channel = np.unique(channel, return_inverse=True)
    grid = Table.of(channel, time, np.ones(len(time)), len(present))
    if grid is None:
        return None
    rows = []
    for trial in trials:
        position = (trial.X[:, 1] - grid.origin) / grid.step
        position -= np.angle(np.exp(2j * np.pi * position).sum()) / (2 * np.pi)
        if np.abs(position - position.round()).max() > 2 * MAX_JITTER:
            return None
        rows.append(position.round().astype(np.int64))
    first = min(row.min() for row in rows)
    row, (X, y, _) = np.concatenate(rows) - first, map(np.concatenate, zip(*trials, strict=True))
    # Most rows need most of two trials, or a held-out trial could say nothing about the others.
    spanned = sum(np.ptp(each) + 1 for each in rows)
    if len(y) < MIN_FILLED_SHARE * channel_count * spanned or spanned < 1.5 * (row.max() + 1):
        return None
    channel = X[:, 0].astype(np.int64)
    values = np.full((row.max() + 1, channel_count, len(trials)), np.nan)
    values[row, channel, np.repeat(np.arange(len(trials)), [len(each) for each in rows])] = y
    scales = np.sqrt(np.bincount(channel, y**2) / np.bincount(channel))
    if np.count_nonzero(~np.isnan(values)) < len(y) or not scales.all():
        return None
    origin = grid.origin + first * grid.step
    return Table(values / scales[:, None], scales, row, origin, grid.step, grid.tolerance)


def _block_products(
    values: Array, filters: Array, filter_of_row: Array, block_rows: int
) -> tuple[Array, Array]:
    """Return each block's expected sum of products of lagged rows, and its number of rows."""
    order, block_count = filters.shape[1] - 1, -(-len(values) // block_rows)
    width = (order + 1) * values.shape[1]
    products, row_counts = np.zeros((block_count, width, width)), np.zeros(block_count)
    for number, trial in enumerate(values.transpose(2, 0, 1)):
        seen = np.flatnonzero(~np.isnan(trial).all(1))
        if not len(seen) or np.ptp(seen) < order:
            continue
        rows = np.arange(seen[0], seen[-1] + 1)
        weights = 1.0 - np.isnan(trial[rows]).mean(1)
        weights[:order] = 0.0
        row_counts += np.bincount(rows // block_rows, weights, block_count)
        # Each trial has its own draw, so that the draws' errors average out.
        fills = fill_gaps(trial[rows], filters, filter_of_row[rows], np.ones(len(rows)), number)
        for fill in filter(np.any, fills):
            padded = np.zeros((block_count * block_rows, width))
            padded[rows] = lagged(fill, order) * np.sqrt(weights)[:, None]
            by_block = padded.reshape(block_count, block_rows, width)
            products += by_block.swapaxes(1, 2) @ by_block
    return products, row_counts


def _pooled_windows(shared: tuple[Array, Smoothing], part: tuple[Array, slice]) -> list[Array]:
    """Return the filters and the local variances of the kept windows of a segment."""
    (autocovariance, (hop, shrinkage)), (values, kept) = shared, part
    (row_count, channel_count, _), block_rows = values.shape, max(hop // _BLOCKS_PER_HOP, 1)
    count = max(kept.stop, row_count // hop + 1)
    centres = np.minimum(hop * np.arange(count), row_count - 1)
    weights = block_weights(centres, hop, row_count, block_rows)
    window_of_row = np.minimum((np.arange(row_count) + hop // 2) // hop, count - 1)
    window_of_block = window_of_row[::block_rows]
    prior, prior_innovations = yule_walker(autocovariance)
    prior_moments = autocovariance.reshape(len(autocovariance) * channel_count, -1)
    filters = as_filters(prior, prior_innovations)[None].repeat(count, 0)

    def local_moments(products: Array, row_counts: Array) -> Array:
        """Return each window's mean products. One with hardly any rows gets the kernel's."""
        total = np.tensordot(weights, products, 1) + channel_count * prior_moments
        return np.asarray(total / (weights @ row_counts + channel_count)[:, None, None])

    def output_variances(filters: Array, moments: Array) -> Array:
        taps = filters.swapaxes(2, 3).reshape(count, -1, channel_count)
        return np.asarray((taps * (moments @ taps)).sum((1, 2)) / channel_count)

    for number in range(_PASSES):
        if not number or np.isnan(values).any():
            products, row_counts = _block_products(values, filters, window_of_row, block_rows)
            moments = local_moments(products, row_counts)
        # Rows are weighted by the inverse of their innovations' variance, as in a single recording.
        sizes = np.exp(-2 * np.linalg.slogdet(filters[:, 0])[1] / channel_count)
        sizes *= output_variances(filters, moments)
        scaled = products * (sizes.mean() / sizes)[window_of_block, None, None]
        total = row_counts.sum()
        lacking = max(MIN_ROWS_PER_REGRESSOR * len(prior_moments) - total, NEGLIGIBLE_ROWS)
        overall = (scaled.sum(0) + lacking * prior_moments) / (total + lacking)
        regression = Regression.fitted(overall, total, prior)
        whitening = regression.whitening
        around = whitening.T @ np.tensordot(weights, scaled, 1) @ whitening
        local = local_regressions(around, weights @ row_counts, channel_count, shrinkage)
        filters = regression.filters(*local)
        filters /= np.sqrt(output_variances(filters, moments))[:, None, None, None]
    variances = np.einsum("pii->pi", moments)[:, :channel_count]
    return [filters[kept], variances[kept]]


@dataclass(frozen=True)
class PooledEstimator(Estimator):
    """An estimator for a `pooled_table`. Only `bank` applies: trials choose the settings."""

    kept: tuple[int, ...] = ()  # the components that stay beside the bank

    _windows_of_segment = staticmethod(_pooled_windows)

    def longer_than(self, rows: float) -> Array:
        """Return which components are seasons, or have a lengthscale of more than so many rows."""
        inverse_squares = self.terms.variance[:, :, 0].mean(1) * self.table.step**2
        return np.asarray(self.terms.seasonal | (inverse_squares < rows**-2.0))

    def _outlasting(self, bank: Bank) -> Array:
        return np.isin(np.arange(len(self.terms.envelope)), self.kept)
