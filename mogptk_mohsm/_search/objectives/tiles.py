"""Whittle's likelihood on tiles of time and frequency, which shows when the power came.

Each band of frequencies is transformed back to time and cut into slices. It is a form of the local
Whittle likelihood of Dahlhaus (1997), "Fitting time series models to nonstationary processes".
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import fft

from ..._base.types import Array
from ..candidate.candidate import Candidate, Masks
from ..candidate.parameters import KernelParameters
from .spectrum import Spectrum, Tiling
from .whittle import Whittle, adjoint

_TILE_WIDTH = 0.4  # as a share of its frequency: wider tiles are shorter, and blur the spectrum
_SLICES = 8  # the most in time, which bounds a call's cost
_INPUTS = 8 * _SLICES  # at which windows are evaluated


class Tiles(Whittle):
    """Sees windows, at the price of a coarser view of frequency."""

    refines = False
    # Windows can also make up for the blur, and for gaps that a stationary model has filled.
    slack = 0.02

    def near(self, model: KernelParameters) -> Self:
        return self

    def _pool(self, transform: Array, starts: Array, near: KernelParameters) -> None:
        bins, T = self.counts.astype(int), len(self.grid.table)
        # Lines are left out of the flattening, which would hide them.
        background = near.candidate.copy()
        background["log_size"][background.oscillates] -= 3.0
        spectrum = Spectrum(KernelParameters(near.problem, background), self.grid, self.omega)
        power = np.einsum("fii->f", spectrum.matrix).real
        around = (np.arange(_INPUTS) + 0.5) / _INPUTS
        around = around[inside] if (inside := around * T < len(self.grid.x)).any() else around[:1]
        scatter, counts, over_frequency, over_x = [], [], [], []
        for bands in _merged(starts, bins):
            # Flattening the spectrum within a band keeps its coefficients in time independent.
            gain = np.zeros(len(bins))
            gain[bands] = 1.0 / power[bands] / np.average(1.0 / power[bands], weights=bins[bands])
            first, n = starts[bands.start], bins[bands].sum()
            flat = (
                transform[first : first + n]
                * np.repeat(np.sqrt(gain[bands]), bins[bands])[:, None, None]
            )
            in_time = fft.ifft(flat, axis=0, norm="ortho")
            for places in np.array_split(np.arange(n), min(n, _SLICES)):
                weight = _reach(around, places, n)
                if weight.sum() > 0.4 * len(places) / n * _INPUTS:  # not mostly in the empty rows
                    own = in_time[places].swapaxes(0, 1).reshape(in_time.shape[1], -1)
                    scatter.append(own @ adjoint(own))
                    counts.append(float(len(places)))
                    over_frequency.append(gain * bins / n)
                    over_x.append(weight / weight.sum())
        x = np.interp(around * T, np.arange(len(self.grid.x)), self.grid.x)
        self.tiling = Tiling(np.array(over_frequency).T.copy(), np.array(over_x).T.copy(), x)
        self.scatter, self.counts = np.array(scatter), np.array(counts)
        self.middles = self.omega @ self.tiling.over_frequency

    def hidden(self, candidate: Candidate) -> Masks:
        bandwidth = np.exp(0.5 * candidate["log_variance"]) * self.grid.step
        narrow = candidate.oscillates[:, None] & (bandwidth < self.grid.omega[1])
        return super().hidden(candidate) | {"frequency": narrow, "log_variance": narrow}


def _merged(starts: Array, bins: Array) -> Iterator[slice]:
    """Runs of bands that are wide enough to say when their power came."""
    first = 0
    for last in range(len(bins)):
        if (
            bins[first : last + 1].sum() >= max(_SLICES // 2, _TILE_WIDTH * starts[first])
            or last == len(bins) - 1
        ):
            yield slice(first, last + 1)
            first = last + 1


def _reach(around: Array, places: Array, n: int) -> Array:
    """How much each point around the circle adds to these of a band's n coefficients in time."""
    apart = np.abs((around - places.mean() / n + 0.5) % 1.0 - 0.5)
    half, blur = 0.5 * len(places) / n, 1.0 / (math.tau * n)
    return (np.arctan((half - apart) / blur) + np.arctan((half + apart) / blur)) / np.pi
