"""This module multiplies by a covariance on a grid with FFTs.

The product is K v = Σ D T D v, for diagonal windows D and Toeplitz matrices T.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.terms import Terms
from .._base.types import Array
from .._native.covariance import Covariance
from .._native.features import Points

# A point where a window is below this value contributes nothing, and is left out.
_MIN_WINDOW_VALUE = 1e-12
# The spectra may have this many entries, which take half a gigabyte.
_MAX_SPECTRUM_ENTRIES = 2**25


class Cells(NamedTuple):
    """Cells are points on a grid, all at the same offset from their rows."""

    channel: Array
    row: Array
    x: Array


class _Support(NamedTuple):
    """A support holds the points at which a window is open, and the window's values there."""

    points: Array
    window: Array


class _Group(NamedTuple):
    """Components that share one window, and so one FFT of a table (M, size)."""

    components: Array
    size: int
    source: _Support
    target: _Support
    source_cells: Array  # each source point's place in the flattened table
    target_cells: Array


def _support(terms: Terms[Array], cells: Cells) -> _Support:
    """Return the support among these cells of the window of a single component."""
    window = terms.windows(cells.channel, cells.x)
    points = np.flatnonzero(window > _MIN_WINDOW_VALUE)
    return _Support(points, window.ravel()[points])


class Toeplitz:
    """This operator multiplies by K(targets, sources), for targets `shift` steps after their rows.

    The stationary components share one D. Every other component has a separate D, on the rows where
    its window is open.
    """

    def __init__(
        self, terms: Terms[Array], step: float, sources: Cells, targets: Cells, shift: float = 0.0
    ) -> None:
        self.terms = terms
        self.step = step
        self.shift = shift
        self.target_count = len(targets.x)
        self.M = terms.amplitude.shape[1]
        varies = terms.sharpness.any((1, 2)) | terms.confined
        if terms.knots.size:
            varies |= terms.volatility.any((1, 2))
        used = terms.amplitude.any(1)
        stationary = np.flatnonzero(used & ~varies)
        nonstationary = np.flatnonzero(used & varies)
        self.groups: list[_Group] = []
        for components in (stationary, *nonstationary[:, None]):
            source, target = (_support(terms.select(components[:1]), c) for c in (sources, targets))
            if len(source.points) and len(target.points):
                rows = np.append(sources.row[source.points], targets.row[target.points])
                size = fft.next_fast_len(2 * int(np.ptp(rows)) + 2, real=True)
                source_cells, target_cells = (
                    cells.channel[points] * size + cells.row[points] - rows.min()
                    for cells, points in ((sources, source.points), (targets, target.points))
                )
                group = _Group(components, size, source, target, source_cells, target_cells)
                self.groups.append(group)
        self._spectra: dict[int, Array] = {}

    @property
    def fits_memory(self) -> bool:
        """Return whether the spectra of all the groups are small enough to keep."""
        return sum(group.size // 2 for group in self.groups) * self.M**2 <= _MAX_SPECTRUM_ENTRIES

    def _spectrum(self, group: Array, size: int) -> Array:
        """Return the FFT of a group's stationary covariance, as (source, target, frequency)."""
        if group[0] not in self._spectra:
            M = self.M
            lags = (np.round(fft.fftfreq(size) * size) + self.shift) * self.step
            outputs = Points.of(np.arange(M).repeat(size), np.tile(lags, M)[:, None])
            sources = Points.of(np.arange(M), np.zeros((M, 1)))
            stationary = self.terms.steady()
            stationary = stationary._replace(
                sharpness=0.0 * stationary.sharpness, span=0.0 * stationary.span
            )
            # The components go one at a time, as their features take more memory than the result.
            by_lag = sum(
                Covariance(stationary.select([k]), sources, outputs).matrix() for k in group
            )
            self._spectra[group[0]] = fft.rfft(np.reshape(by_lag, (M, M, -1)))
        return self._spectra[group[0]]

    def __call__(self, vector: Array) -> Array:
        """Return K(targets, sources) @ vector."""
        product = np.zeros(self.target_count)
        for components, size, source, target, source_cells, target_cells in self.groups:
            windowed = source.window * vector[source.points]
            table = np.bincount(source_cells, windowed, self.M * size).reshape(self.M, -1)
            mixed = np.einsum("stf,sf->tf", self._spectrum(components, size), fft.rfft(table))
            product[target.points] += target.window * fft.irfft(mixed, size).take(target_cells)
        return product
