"""The power of steady lines, such as a daily cycle or the hum of the mains.

A line predicts itself whatever variance the kernel gives it, so the likelihood hardly learns that
variance, and may miss it severalfold. The periodogram measures it well, and takes its place.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, grey_opening
from scipy.signal.windows import tukey

from .._base.types import Array
from .grid import Sampling

# A peak counts as a line as far as it is narrower than so many of the default grid's frequencies.
_LINE_WIDTH = 7
# A line's power is summed under a Gaussian whose sd is so many of those frequencies.
_POOLING = 2.0
# So much of the recording is tapered, which keeps a strong line from leaking into a weak one.
_TAPERED_SHARE = 0.2
# Uneven times are rounded to this share of the shortest period, unless that gives too many rows.
_ROUNDING = 1 / 32
_MAX_ROWS = 2**23


def line_factors(
    times: Array, values: Array, sampling: Sampling, frequencies: Array, power: Array
) -> Array:
    """Return the factors that give a mean spectrum's lines the power that one channel's have.

    `frequencies` are even, and start at zero. The factors are one where the spectrum is smooth.
    """
    step = sampling.step if sampling.is_even else _ROUNDING / frequencies[-1]
    if np.ptp(times) / step > _MAX_ROWS:
        return np.ones(len(power))
    line_share = np.square(1 - grey_opening(power, _LINE_WIDTH, mode="mirror") / power)
    measured = _periodogram(times, values, step, frequencies)
    of_data, of_model = (
        gaussian_filter1d(line_share * each, _POOLING, mode="mirror") + 1e-3 * power
        for each in (measured, power)
    )
    return np.asarray(1 + line_share * (of_data / of_model - 1))


def _periodogram(times: Array, values: Array, step: float, frequencies: Array) -> Array:
    """Return the periodogram around even frequencies, scaled so that a line has its true power.

    Gaps scatter a line's power over other frequencies, as they scatter that of a constant.
    """
    row = np.round((times - times.min()) / step).astype(int)
    taper = tukey(row.max() + 3, _TAPERED_SHARE)[1:-1]
    length = fft.next_fast_len(4 * len(taper), real=True)
    position = fft.rfftfreq(length, step) / frequencies[1]

    def pooled(weights: Array) -> Array:
        """Return the mean squared Fourier coefficient around each frequency."""
        squares = np.abs(fft.rfft(np.bincount(row, weights) * taper, length)) ** 2
        nearest = np.round(position).astype(int)
        sums, counts = (np.bincount(nearest, each, len(frequencies)) for each in (squares, None))
        return np.asarray(sums / counts.clip(1))[: len(frequencies)]

    of_constant = pooled(np.ones(len(values)))[: _LINE_WIDTH // 2 + 1]
    kept_by_a_line = (2 * of_constant.sum() - of_constant[0]) * frequencies[1]
    return np.asarray(2 * pooled(values) / kept_by_a_line)
