"""What evenly sampled data show of their mean spectrum beyond the kernel.

A kernel can predict well and still miss the spectrum by a third or more in places. So the
kernel's spectrum is multiplied by the ratio of two autoregressive spectra: the data's, and the
kernel's own. The first is shrunk towards the second lag by lag, so that the ratio is one where the
data agree with the kernel. Kirch and others (2019, "Beyond Whittle") correct a model likewise.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.types import Array
from .._native.bank import Bank, Placement, adjoint
from .._native.filters import fill_gaps
from .._windows.estimation import filter_orders
from .._windows.regression import Regression, as_filters, lagged, yule_walker
from .._windows.table import Table
from .components import delay_factors
from .grid import Grid
from .windows import band_weights

# Gaps are filled and the regression is estimated so many times.
_PASSES = 3


class Correction(NamedTuple):
    table: Table
    delays: Array  # (m,), by which the table's channels were moved into line
    data_filters: Array
    kernel_filters: Array
    free_lags: float  # the effective number of lags that were fitted to the data

    def applied_to(self, spectrum: Array, grid: Grid) -> Array:
        """Return R S Rᴴ, where R turns the kernel's autoregressive spectrum into the data's."""
        of_data = _spectrum(self.data_filters, self.table, grid)
        of_kernel = _spectrum(self.kernel_filters, self.table, grid)
        ratio = _matrix_power(of_data, 0.5) @ _matrix_power(of_kernel, -0.5)
        ratio *= self.table.scales[:, None] / self.table.scales
        ratio *= delay_factors(self.delays, grid.frequencies)
        return np.asarray(ratio @ spectrum @ adjoint(ratio))


def correction_for(
    table: Table, delays: Array, mean_spectrum: Array, effective_time_share: float
) -> Correction:
    """Return the correction that a table of the kernel's training points gives.

    The table's times have the kernel's `delays` added, since a filter cannot reach a long one.
    `mean_spectrum` is the kernel's with its noise, at even frequencies from zero to Nyquist's.
    `effective_time_share` is the share of the rows that counts: small if a loud few dominate.
    """
    channel_count, order = len(table.scales), filter_orders(table)[-1]
    frequencies = np.linspace(0.0, 0.5 / table.step, len(mean_spectrum))
    autocovariance = _autocovariance(
        mean_spectrum / delay_factors(delays, frequencies), table, order
    )
    prior, prior_innovations = yule_walker(autocovariance)
    kernel_filters = filters = as_filters(prior, prior_innovations)[None]
    # The first rows lack their past, and each regressor uses up a row.
    row_count = effective_time_share * max(len(table.row) / channel_count - order - len(prior), 1.0)
    for _ in range(_PASSES if np.isnan(table.values).any() else 1):
        regression = Regression.fitted(_moments(table, filters), row_count, prior)
        filters = regression.filters(np.zeros_like(prior)[None], None)
    return Correction(
        table, delays, filters, kernel_filters, regression.free_coefficients / channel_count
    )


def _autocovariance(spectrum: Array, table: Table, order: int) -> Array:
    """Return the matrix among a row and those before it, in the table's units."""
    by_lag = fft.irfft(spectrum, axis=0) / (2 * table.step * np.outer(table.scales, table.scales))
    rows = np.arange(order + 1)
    return np.asarray(by_lag[rows - rows[:, None]].swapaxes(1, 2))


def _moments(table: Table, filters: Array) -> Array:
    """Return the mean products of `lagged` rows, with the gaps integrated out under the filter."""
    order, products, row_count = filters.shape[1] - 1, 0.0, 0.0
    for part in table.parts():
        fills = fill_gaps(part, filters, np.zeros(len(part), np.int64), np.ones(len(part)))
        weights = 1.0 - np.isnan(part[order:]).mean(1, keepdims=True)
        for fill in fills:
            rows = lagged(fill, order)[order:] * np.sqrt(weights)
            products += rows.T @ rows
        row_count += weights.sum()
    return np.asarray(products / row_count)


def _spectrum(filters: Array, table: Table, grid: Grid) -> Array:
    """Return the spectrum that a filter whitens, smoothed to the grid's resolution."""
    hop = len(grid.usual_frequencies)
    bank = Bank(Placement(0.0, table.step, 0.0, hop), filters, np.ones((1, len(table.scales))))
    return np.tensordot(band_weights(bank, grid), bank.spectrum(0) + np.diag(bank.noise(0)), 1)


def _matrix_power(matrices: Array, exponent: float) -> Array:
    """Return Hermitian positive definite matrices raised to this exponent."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[:, -1:])
    return np.asarray(vectors * values[:, None, :] ** exponent @ adjoint(vectors))
