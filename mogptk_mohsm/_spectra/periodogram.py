"""Checking a channel's mean spectrum against its periodogram, for narrow lines and notches.

A steady line, such as a daily cycle or the hum of the mains, predicts itself whatever variance the
kernel gives it. So the likelihood may miss that variance severalfold, and the periodogram's takes
its place. A narrow notch, such as a high-pass filter's, may be missed altogether.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, grey_opening
from scipy.signal.windows import tukey
from scipy.special import gammaincinv

from .._base.types import Array
from .grid import Sampling

# A peak counts as a line as far as it is narrower than so many of the default grid's frequencies.
_LINE_WIDTH = 7
# A line's power is summed under a Gaussian whose sd is this many steps of the default grid.
_LINE_POOLING = 2.0
# A periodogram that is this unlikely under the spectrum widens the intervals.
_CHANCE = 0.025
# So much of the recording is tapered, which keeps a strong line from leaking into a weak one.
_TAPERED_SHARE = 0.2
# Uneven times are rounded to this share of the shortest period, unless that gives too many rows.
_ROUNDING = 1 / 32
_MAX_ROWS = 2**23


class Check(NamedTuple):
    factors: Array  # on the power: one where the spectrum is smooth
    log_variance: Array  # to add to the variance of the log power


def periodogram_check(
    values: Array, times: Array, sampling: Sampling, frequencies: Array, by_time: Array
) -> Check:
    """Return what a channel's readings show against its spectrum (times, frequencies).

    `frequencies` are even, and start at zero.
    """
    step = sampling.step if sampling.is_even else _ROUNDING / frequencies[-1]
    if np.ptp(times) / step > _MAX_ROWS:
        return Check(np.ones(len(frequencies)), np.zeros(len(frequencies)))
    power, measured = by_time.mean(0), _periodogram(times, values, step, frequencies)
    line_share = np.square(1 - grey_opening(power, _LINE_WIDTH, mode="mirror") / power)
    measured_line_power, model_line_power = (
        _pooled(line_share * each, _LINE_POOLING) + 1e-3 * power for each in (measured, power)
    )
    factors = 1 + line_share * (measured_line_power / model_line_power - 1)

    # Gaps and leakage can only raise a periodogram, so it is evidence where it is too low.
    shortfall = np.log(_pooled(power * factors, 1.0) / _pooled(measured + 1e-30 * power, 1.0))
    independent_values = 2 * np.sqrt(np.pi) * frequencies[1] * sampling.duration
    independent_values = np.maximum(independent_values * effective_time_share(by_time), 1.0)
    by_chance = np.log(independent_values / gammaincinv(independent_values, _CHANCE))
    # The interval then reaches about as far down as the periodogram.
    log_variance = (np.square(shortfall.clip(0.0)) - np.square(by_chance)).clip(0.0) / 4
    return Check(factors, log_variance)


def effective_time_share(by_time: Array) -> Array:
    """Return the effective share of the times at each frequency: small if a loud few dominate."""
    return np.asarray(1 / np.square(by_time / by_time.mean(0)).mean(0))


def _pooled(power: Array, sd: float) -> Array:
    return np.asarray(gaussian_filter1d(power, sd, mode="mirror", truncate=2.0))


def _periodogram(times: Array, values: Array, step: float, frequencies: Array) -> Array:
    """Return the periodogram around even frequencies, scaled so that a line has its true power.

    Gaps scatter a line's power over other frequencies, as they scatter that of a constant.
    """
    row = np.round((times - times.min()) / step).astype(int)
    taper = tukey(row.max() + 3, _TAPERED_SHARE)[1:-1]
    length = fft.next_fast_len(4 * len(taper), real=True)
    nearest = np.round(fft.rfftfreq(length, step) / frequencies[1]).astype(int)
    squares, of_constant = (
        np.abs(fft.rfft(np.bincount(row, weights) * taper, length)) ** 2
        for weights in (values, np.ones(len(values)))
    )
    # The sum over negative and positive frequencies counts zero only once.
    near_zero = 2 * of_constant[nearest <= _LINE_WIDTH // 2].sum() - of_constant[0]
    sums, counts = (np.bincount(nearest, each, len(frequencies)) for each in (squares, None))
    return np.asarray(2 * sums / counts.clip(1) * length * step / near_zero)[: len(frequencies)]
