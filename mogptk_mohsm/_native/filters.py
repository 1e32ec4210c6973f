"""Filling a table's gaps under whitening filters that change over time."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from .._base.types import Array
from .features import compiled


@compiled
def _normal_equations(
    filters: Array, filter_of_row: Array, gain: Array, cells: Array, missing: Array, width: int
) -> tuple[Array, Array]:
    """Return the banded precision of the missing cells, and its product with their mean.

    `filters` (P, M, taps) act on the flat table `cells`, with the oldest row first.
    """
    channel_count, tap_count = filters.shape[1:]
    places = np.flatnonzero(missing)
    band, shift = np.zeros((len(places), width)), np.zeros(len(places))
    free = np.empty(tap_count)
    first = last = 0
    for row in range(tap_count // channel_count - 1, len(gain)):
        stop = (row + 1) * channel_count
        start = stop - tap_count
        while first < len(places) and places[first] < start:
            first += 1
        while last < len(places) and places[last] < stop:
            last += 1
        for j in range(channel_count if last > first else 0):
            taps = filters[filter_of_row[row], j]
            output = gain[row] * np.dot(taps, cells[start:stop])
            for a in range(last - first):
                free[a] = gain[row] * taps[places[first + a] - start]
            for a in range(last - first):
                shift[first + a] -= free[a] * output
                entries, later = band[first + a], free[a : last - first]
                for b in range(len(later)):
                    entries[b] += later[0] * later[b]
    return band, shift


def fill_gaps(
    table: Array, filters: Array, filter_of_row: Array, gain: Array, seed: int = 0
) -> tuple[Array, Array]:
    """Return the table with the conditional mean in its NaN cells, and a draw's deviation from it.

    The output of each row's filter (P, order + 1, M, M), times the row's gain, is standard normal.
    The columns must have about unit variance.
    """
    missing, (count, tap_rows, channel_count, _) = np.isnan(table), filters.shape
    mean, deviation = np.where(missing, 0.0, table), np.zeros(table.shape)
    if not missing.any():
        return mean, deviation
    oldest_first = filters[:, ::-1].swapaxes(1, 2).reshape(count, channel_count, -1)
    missing_so_far = np.append(0, missing.sum(1).cumsum())
    width = int((missing_so_far[tap_rows:] - missing_so_far[:-tap_rows]).max())
    band, shift = _normal_equations(
        np.ascontiguousarray(oldest_first),
        filter_of_row,
        gain,
        mean.ravel(),
        missing.ravel(),
        width,
    )
    # The first rows have no filter's output of their own, so they get the prior of a lone cell.
    band[: missing_so_far[tap_rows - 1], 0] += 1.0
    band[:, 0] = band[:, 0] * (1.0 + 1e-12) + 1e-3
    factor = cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)
    mean[missing] = cho_solve_banded((factor, True), shift, check_finite=False)
    white = np.random.default_rng(seed).standard_normal((len(shift), 1))
    deviation[missing] = lapack.dtbtrs(factor, white, uplo="L", trans="T")[0][:, 0]
    return mean, deviation
