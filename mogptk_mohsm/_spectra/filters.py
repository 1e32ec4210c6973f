"""Zero-phase filters that split a function into bands of frequencies.

The function is known on an even grid. Positions count its rows, and frequencies are in cycles per
row. A band is the difference of two low-pass filters, so that neighbouring bands add up exactly.
"""

import numpy as np
from scipy import signal, sparse

from .._base.types import Array

# A filter damps its stop band by so many decibels, which is a factor of a thousand.
_ATTENUATION = 60.0
_KAISER_BETA = signal.kaiser_beta(_ATTENUATION)
# The gain falls from one to zero over this share of an edge's frequency, as in MNE's filters.
_TRANSITION_SHARE = 0.25
# Between rows, a filtered function is interpolated from so many rows on either side.
_INTERPOLATION_REACH = 16


class BandFilters:
    """The filters for bands (count, 2) that do not overlap. An upper edge may be infinite.

    No filter reaches further than `longest_reach` rows either way.
    """

    def __init__(self, bands: Array, longest_reach: int) -> None:
        self.bands, self.taps = bands, {}
        for edge in np.unique(bands[(bands > 0) & np.isfinite(bands)]).tolist():
            narrowest = np.diff(bands[(bands == edge).any(1)]).min()
            transition = min(_TRANSITION_SHARE * edge, narrowest / 2)
            reach = min(signal.kaiserord(_ATTENUATION, 2 * transition)[0] // 2, longest_reach)
            self.taps[edge] = signal.firwin(
                2 * reach + 1, edge, window=("kaiser", _KAISER_BETA), fs=1.0
            )
        longest = max(map(len, self.taps.values()), default=0)
        self.reach = longest // 2 + _INTERPOLATION_REACH

    def rows_for(self, positions: Array) -> Array:
        """Return the run of rows that the bands at these positions depend on."""
        first, last = np.floor([positions.min(), positions.max()])
        return np.arange(first - self.reach, last + self.reach + 1)

    def split(self, on_rows: Array, at_positions: Array, positions: Array) -> Array:
        """Return the bands and then the remainder, as (bands + 1, positions, functions).

        Each column of `on_rows` holds a function at `rows_for(positions)`, and each column of
        `at_positions` holds it at the positions.
        """
        interpolation = _interpolation(positions - self.rows_for(positions)[0], len(on_rows))
        below = {0.0: np.zeros_like(at_positions), np.inf: at_positions}
        for edge, taps in self.taps.items():
            below[edge] = interpolation @ signal.fftconvolve(on_rows, taps[:, None], "same", axes=0)
        parts = [below[high] - below[low] for low, high in self.bands.tolist()]
        return np.array([*parts, at_positions - sum(parts)])


def _interpolation(positions: Array, row_count: int) -> sparse.csr_array:
    """Return the matrix that interpolates from rows to positions with a tapered sinc."""
    reach = _INTERPOLATION_REACH if (positions % 1).any() else 0
    rows = np.floor(positions).astype(int)[:, None] + np.arange(-reach, reach + 1)
    offsets = positions[:, None] - rows
    weights = np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(1 - (offsets / (reach + 1)) ** 2))
    weights /= weights.sum(1, keepdims=True)
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    return sparse.csr_array((weights.ravel(), rows.ravel(), starts), (len(rows), row_count))
