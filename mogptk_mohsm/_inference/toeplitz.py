"""A covariance on a grid, applied by FFTs: K v = Σ D T D v, for diagonal D and Toeplitz T."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.terms import Terms
from .._base.types import Array
from .._native.covariance import Covariance
from .._native.features import Points

_CLOSED = 1e-12  # a window that changes no entry
_MOST_ENTRIES = 2**25  # of the spectra, which then take half a gigabyte


class Cells(NamedTuple):
    """Points, each at the same distance from its row."""

    channel: Array
    row: Array
    x: Array


class _Side(NamedTuple):
    """The points at which a window is open, and its values there."""

    points: Array
    window: Array


class Toeplitz:
    """K(targets, sources), for targets that lie `shift` steps after their rows.

    Stationary components share one D. Each other has its own, on the rows where that is open.
    """

    def __init__(
        self, terms: Terms[Array], step: float, sources: Cells, targets: Cells, shift: float = 0.0
    ) -> None:
        self.terms, self.step, self.shift, self.cells = terms, step, shift, (sources, targets)
        varies = terms.sharpness.any((1, 2)) | terms.confined | bool(terms.knots.size)
        used, self.M = terms.amplitude.any(1), terms.amplitude.shape[1]
        self.groups: list[tuple[Array, list[_Side], int, int]] = []
        for group in (np.flatnonzero(used & ~varies), *np.flatnonzero(used & varies)[:, None]):
            windows = (terms.select(group[:1]).windows(own.channel, own.x) for own in self.cells)
            sides = [_Side(at := np.flatnonzero(own > _CLOSED), own.ravel()[at]) for own in windows]
            if all(len(side.points) for side in sides):
                rows = np.append(sources.row[sides[0].points], targets.row[sides[1].points])
                size = fft.next_fast_len(2 * int(np.ptp(rows)) + 2, real=True)
                self.groups.append((group, sides, rows.min(), size))
        self._spectra: dict[int, Array] = {}

    @property
    def fits_memory(self) -> bool:
        return sum(size // 2 for *_, size in self.groups) * self.M**2 <= _MOST_ENTRIES

    def _spectrum(self, group: Array, size: int) -> Array:
        if group[0] not in self._spectra:
            M, lags = self.M, (np.round(fft.fftfreq(size) * size) + self.shift) * self.step
            outputs = Points.of(np.arange(M).repeat(size), np.tile(lags, M)[:, None])
            sources, flat = Points.of(np.arange(M), np.zeros((M, 1))), self.terms.steady()
            flat = flat._replace(sharpness=0.0 * flat.sharpness, span=0.0 * flat.span)
            # One at a time, as the points' features take more than the result.
            lagged = sum(Covariance(flat.select([k]), sources, outputs).matrix() for k in group)
            self._spectra[group[0]] = fft.rfft(np.reshape(lagged, (M, M, -1))).T.copy()
        return self._spectra[group[0]]

    def __call__(self, vector: Array) -> Array:
        (sources, targets), out = self.cells, np.zeros(len(self.cells[1].x))
        for group, ((own, before), (at, after)), first, size in self.groups:
            cell = sources.channel[own] * size + sources.row[own] - first
            table = np.bincount(cell, before * vector[own], self.M * size).reshape(self.M, -1)
            mixed = self._spectrum(group, size) @ fft.rfft(table).T[:, :, None]
            table = fft.irfft(mixed[:, :, 0].T, size)
            out[at] += after * table[targets.channel[at], targets.row[at] - first]
        return out
