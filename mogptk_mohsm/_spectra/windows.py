"""The cross-spectra of a bank's windows, at given times and frequencies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._native.bank import Bank
from .grid import Grid


class OpenWindow(NamedTuple):
    rows: Array  # the indices of the grid's times at which it is open
    weights: Array  # its share of the spectrum at those times
    spectrum: Array  # (frequencies, M, M), a one-sided density without the noise


def band_weights(bank: Bank, grid: Grid) -> Array:
    """Return the weights (frequencies, bands) that smooth a window's bands to the resolution."""
    to_radians = 2 * np.pi * bank.placement.step
    sd = max(to_radians * grid.resolution, bank.frequencies[1]) / 2
    wanted = np.minimum(to_radians * grid.frequencies, np.pi)
    weights = np.exp(-0.5 * ((wanted[:, None] - bank.frequencies) / sd) ** 2) * bank.band_weights
    weights[weights < 1e-30 * weights.max()] = 0.0  # Subnormal numbers slow products down.
    return np.asarray(weights / weights.sum(1, keepdims=True))


def open_windows(bank: Bank, grid: Grid) -> Iterator[OpenWindow]:
    """Yield each window that is open at some of the grid's times."""
    weights = 2 * bank.placement.step * band_weights(bank, grid)
    for window, rows, heights in bank.open_windows(bank.placement.positions(grid.times)):
        number = int(bank.spectrum_number(window))
        spectrum = np.tensordot(weights, bank.spectrum(number), 1)
        yield OpenWindow(rows, heights**2, spectrum)
