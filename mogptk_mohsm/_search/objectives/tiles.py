"""Whittle's likelihood on time–frequency tiles shows when the power occurred.

Each band of frequencies is transformed back to time and cut into slices. This is a form of the
local Whittle likelihood of Dahlhaus (1997), "Fitting time series models to nonstationary
processes".
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import fft

from ..._base.types import Array
from ..._native.bank import adjoint
from ..candidate.candidate import Candidate, Masks
from ..candidate.parameters import KernelParameters
from .spectrum import Spectrum, Tiling
from .whittle import Whittle

# A tile's bandwidth is this share of its frequency. Wider tiles are shorter, but blur the spectrum.
_RELATIVE_BANDWIDTH = 0.4
# A band is cut into at most this many slices of time, which bounds a call's cost.
_MAX_SLICES = 8
# The windows are evaluated at this many times.
_WINDOW_SAMPLES = 8 * _MAX_SLICES


class Tiles(Whittle):
    """This objective is sensitive to windows, at the price of a coarser resolution in frequency."""

    refines = False
    # Windows can also make up for the blur, and for gaps that a stationary model has filled.
    slack = 0.02

    def near(self, model: KernelParameters) -> Self:
        return self

    def _pool(self, transform: Array, starts: Array, near: KernelParameters) -> None:
        """Set the tiling, and each tile's scatter matrix and number of coefficients."""
        bins = self.counts.astype(int)
        T = len(self.grid.table)
        # Spectral lines are left out of the whitening, which would hide them.
        background = near.candidate.copy()
        background["log_size"][background.oscillates] -= 3.0
        spectrum = Spectrum(KernelParameters(near.problem, background), self.grid, self.omega)
        power = np.einsum("fii->f", spectrum.matrix).real
        positions = (np.arange(_WINDOW_SAMPLES) + 0.5) / _WINDOW_SAMPLES
        within_data = positions * T < len(self.grid.x)
        positions = positions[within_data] if within_data.any() else positions[:1]
        scatter, counts, over_frequency, over_x = [], [], [], []
        for bands in _merged_bands(starts, bins):
            # Whitening the spectrum within a band keeps its coefficients in time independent.
            gain = np.zeros(len(bins))
            gain[bands] = 1.0 / power[bands] / np.average(1.0 / power[bands], weights=bins[bands])
            first = starts[bands.start]
            n = bins[bands].sum()
            whitening = np.repeat(np.sqrt(gain[bands]), bins[bands])
            whitened = transform[first : first + n] * whitening[:, None, None]
            in_time = fft.ifft(whitened, axis=0, norm="ortho")
            for coefficients in np.array_split(np.arange(n), min(n, _MAX_SLICES)):
                weight = _time_weights(positions, coefficients, n)
                # A tile that lies mostly in the padding is left out.
                if weight.sum() > 0.4 * len(coefficients) / n * _WINDOW_SAMPLES:
                    tile = in_time[coefficients].swapaxes(0, 1).reshape(in_time.shape[1], -1)
                    scatter.append(tile @ adjoint(tile))
                    counts.append(float(len(coefficients)))
                    over_frequency.append(gain * bins / n)
                    over_x.append(weight / weight.sum())
        x = np.interp(positions * T, np.arange(len(self.grid.x)), self.grid.x)
        self.tiling = Tiling(np.array(over_frequency).T.copy(), np.array(over_x).T.copy(), x)
        self.scatter, self.counts = np.array(scatter), np.array(counts)
        self.center_omega = self.omega @ self.tiling.over_frequency

    def hidden(self, candidate: Candidate) -> Masks:
        bandwidth = np.exp(0.5 * candidate["log_variance"]) * self.grid.step
        narrow = candidate.oscillates[:, None] & (bandwidth < self.grid.omega[1])
        return super().hidden(candidate) | {"frequency": narrow, "log_variance": narrow}


def _merged_bands(starts: Array, bins: Array) -> Iterator[slice]:
    """Yield runs of adjacent bands that together are wide enough to resolve time."""
    first = 0
    for last in range(len(bins)):
        min_bins = max(_MAX_SLICES // 2, _RELATIVE_BANDWIDTH * starts[first])
        if bins[first : last + 1].sum() >= min_bins or last == len(bins) - 1:
            yield slice(first, last + 1)
            first = last + 1


def _time_weights(positions: Array, coefficients: Array, n: int) -> Array:
    """Return the weight of each position on the circle in these of a band's n time coefficients."""
    distance = np.abs((positions - coefficients.mean() / n + 0.5) % 1.0 - 0.5)
    half_width = 0.5 * len(coefficients) / n
    blur = 1.0 / (math.tau * n)
    return (
        np.arctan((half_width - distance) / blur) + np.arctan((half_width + distance) / blur)
    ) / np.pi
