"""The windows of a bank as rows of `components()`."""

import math

import numpy as np

from .._base.types import Array
from .._native.bank import Bank

# Neighbouring windows are pooled into at most so many groups, so that the table stays readable.
_MAX_GROUPS = 24


def window_rows(
    bank: Bank, labels: list[str], scales: Array, first_number: int
) -> list[dict[str, object]]:
    """Return a row for each group of windows and each channel, with times on the common clock.

    The frequency is where the power per octave peaks, and the correlation and the phase are taken
    there too. The bandwidth is the standard deviation of the frequency over all bands.
    """
    placement, rows = bank.placement, []
    cycles = bank.frequencies / math.tau / placement.step
    size = -(-bank.count // _MAX_GROUPS)
    groups = np.split(np.arange(bank.count), np.arange(size, bank.count, size))
    for number, windows in enumerate(groups, first_number):
        spectrum = np.mean([bank.spectrum(window) for window in windows.tolist()], axis=0)
        power = np.einsum("fii->if", spectrum).real
        for j, label in enumerate(labels):
            peak, by_band = (cycles * power[j]).argmax(), power[j] * bank.band_weights
            coherency = spectrum[peak, j, 0] / np.sqrt(power[j, peak] * power[0, peak])
            offsets = cycles - np.average(cycles, weights=by_band)
            rows.append(
                {
                    "component": number,
                    "channel": label,
                    "window": int(windows[0]),
                    "center": placement.times(placement.hop * windows.mean()),
                    "width": placement.step * placement.hop * len(windows) / 2,
                    "frequency": cycles[peak],
                    "period": 1 / cycles[peak],
                    "bandwidth": np.sqrt(np.average(offsets**2, weights=by_band)),
                    "amplitude": np.sqrt(by_band.sum()) * scales[j],
                    "phase": np.angle(coherency),
                    "correlation": np.abs(coherency),
                    "kind": "window",
                    "driver": None,
                }
            )
    return rows
