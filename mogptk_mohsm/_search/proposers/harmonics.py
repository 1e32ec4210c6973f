"""This proposer adds spectral lines at the harmonics of a period.

It finds harmonics that are too weak to be detected one by one, or as a season.
"""

import numpy as np
from scipy import fft

from ..proposal import NOTHING, Fit, Proposal
from .lines import LINE_WIDTHS, WhitenedResidual

# A period needs this z-score, about the highest that noise reaches among so many periods.
_MIN_Z_SCORE = 3.8
# This many periods are tried per step, so that a period need not be a whole number of steps.
_PERIODS_PER_STEP = 8


def _best_period(residual: WhitenedResidual) -> tuple[float, float, int]:
    """Return the z-score, period and number of harmonics at which the residual repeats best."""
    grid = residual.grid
    problem = residual.fit.problem
    rows = len(grid.x)
    # The power is capped, so that one strong spectral line does not pass for a season.
    excess = np.minimum(residual.power, 6.0)
    excess -= excess.mean()
    excess[0] = 0.0
    best = (0.0, 0.0, 0)
    shortest = 6.0
    max_period = min(rows / 2.2, 400)
    while shortest < max_period:
        longest = min(1.5 * shortest, max_period)
        lags = np.arange(int(shortest * _PERIODS_PER_STEP), int(longest * _PERIODS_PER_STEP) + 1)
        multiples = np.arange(1, min(int(rows / longest), 6) + 1)[:, None]
        overlap = np.maximum(1.0 - multiples * lags / (_PERIODS_PER_STEP * rows), 0.0)
        for count in (4, 8, 16):
            cutoff = 2 * np.pi * (count + 0.5) / np.sqrt(shortest * longest)
            low_passed = excess * (grid.omega < cutoff)
            autocovariance = fft.irfft(
                low_passed, _PERIODS_PER_STEP * len(grid.table), norm="forward"
            )
            # Neighbouring bins of a padded table are not quite independent.
            null_variance = (
                2.0 * (low_passed @ low_passed) * np.square(overlap).sum(0) * len(grid.table) / rows
            )
            score = (overlap * autocovariance[multiples * lags]).sum(0) / (
                np.sqrt(null_variance) + 1e-300
            )
            score *= problem.in_band(2 * np.pi * _PERIODS_PER_STEP / lags / grid.step)
            best = max(best, (score.max(), lags[score.argmax()] / _PERIODS_PER_STEP, count))
        shortest = longest
    return best


def add_harmonics(fit: Fit) -> Proposal:
    """Return a proposal to add a spectral line at each harmonic of the residual's best period."""
    new = fit.candidate.copy()
    room = fit.problem.most_components - len(new)
    if room <= 0 or new.seasonal.any():
        return NOTHING
    residual = WhitenedResidual(fit)
    score, period, count = _best_period(residual)
    if score < _MIN_Z_SCORE:
        return NOTHING
    harmonics = 2 * np.pi / period * np.arange(1, count + 1)
    harmonics = harmonics[(harmonics < np.pi + residual.bin) & ~residual.has_line_at(harmonics)]
    power = np.interp(harmonics, residual.omega, residual.power)
    for frequency in np.minimum(harmonics[np.argsort(-power)[:room]], np.pi):
        residual.add_line(new, frequency, LINE_WIDTHS[0])
        new.expect("frequency", -1, sd=0.0)
    return residual.proposal("harmonics", new)
