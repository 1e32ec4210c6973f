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

    The frequency is the spectrum's peak, where the correlation and the phase are taken too. The
    bandwidth is the standard deviation of the frequency over the whole spectrum.
    """
    placement, rows = bank.placement, []
    cycles = bank.frequencies / math.tau / placement.step
    groups = np.array_split(np.arange(bank.count), min(bank.count, _MAX_GROUPS))
    for number, windows in enumerate(groups, first_number):
        spectrum = sum(map(bank.spectrum, windows.tolist())) / len(windows)
        power = np.einsum("fii->if", spectrum).real
        for j, label in enumerate(labels):
            peak, by_band = power[j].argmax(), power[j] * bank.band_weights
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
                    "period": 1 / cycles[peak] if peak else np.inf,
                    "bandwidth": np.sqrt(np.average(offsets**2, weights=by_band)),
                    "amplitude": np.sqrt(by_band.sum()) * scales[j],
                    "phase": np.angle(coherency),
                    "correlation": np.abs(coherency),
                    "kind": "window",
                }
            )
    return rows
