"""This module interpolates the posterior density over a lag, and separates its modes."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.signal import find_peaks

from .._base.types import Array

# The density is interpolated at this many lags from one point of the profile to the next.
UPSAMPLING = 12
# The density must fall by this many nats between two modes.
MIN_MODE_PROMINENCE = 2.0
# Above this log Bayes factor, a relation between channels counts as shown.
MIN_LOG_BAYES_FACTOR = 1.0
# A mode with this share of the posterior leaves no doubt about where the curves line up.
MIN_CLEAR_PROBABILITY = 0.9
# The density is raised to this power, which widens it: the other hyperparameters are optimised and
# not integrated out, and no kernel is the true one.
TEMPERING_EXPONENT = 0.8


class Mode(NamedTuple):
    """A mode of the posterior has a credible interval and a share of the probability."""

    lag: float  # the median
    lower: float
    upper: float
    probability: float
    correlation: float
    phase: float


class LagPosterior(NamedTuple):
    """This is the posterior over the lag, given that one channel is a lagged copy of the other.

    `evidence` is the log Bayes factor for that relation against independent channels.
    """

    lags: Array
    density: Array
    correlation: Array  # the cross-correlation that fits best at each lag
    phase: Array  # likewise, in radians; it is zero for a plain shift
    evidence: float
    step: float  # the sampling step
    expected: bool = False  # whether the user has said between which lags the relation lies

    @classmethod
    def from_profile(
        cls, lags: Array, log_odds: Array, correlation: Array, phase: Array, step: float
    ) -> "LagPosterior":
        """Return the posterior interpolated between the ascending `lags`.

        `log_odds` is the logarithm of the Bayes factor times the prior density at each lag.
        """
        positions = np.arange((len(lags) - 1) * UPSAMPLING + 1) / UPSAMPLING
        fine = np.interp(positions, range(len(lags)), lags)
        top = log_odds.max()
        density = np.exp(PchipInterpolator(lags, np.maximum(log_odds - top, -200.0))(fine))
        total = np.trapezoid(density, fine)
        nearest = positions.round().astype(int)
        evidence = float(top + np.log(total))
        density = density**TEMPERING_EXPONENT
        density /= np.trapezoid(density, fine)
        return cls(fine, density, correlation[nearest], phase[nearest], evidence, step)

    @property
    def related(self) -> bool:
        """Return whether the evidence shows a relation between the channels."""
        return self.evidence > MIN_LOG_BAYES_FACTOR

    @property
    def has_delay(self) -> bool:
        """Return whether there is a delay to report.

        A relation must be likelier than none. If the user expects one, or if the curves line up at
        just one lag and that is clearly not zero, it need only not be ruled out.
        """
        if self.evidence > 0.0:
            return True
        if not self.evidence > -MIN_LOG_BAYES_FACTOR:
            return False
        main = self.modes(0.95)[0]
        is_clear = main.probability > MIN_CLEAR_PROBABILITY and not main.lower <= 0 <= main.upper
        return self.expected or is_clear

    @property
    def peak(self) -> tuple[float, float]:
        """Return the likeliest lag, and the cross-correlation there."""
        index = self.density.argmax()
        return float(self.lags[index]), float(self.correlation[index])

    def scaled(self, unit: float) -> "LagPosterior":
        """Return the posterior with its lags multiplied by `unit`."""
        return self._replace(
            lags=self.lags * unit, density=self.density / unit, step=self.step * unit
        )

    def _mode_borders(self) -> list[int]:
        """Return the indices of the density's minima that separate its modes."""
        log_density = np.pad(np.log(self.density), 1, constant_values=-1e3)
        peaks = find_peaks(log_density, prominence=MIN_MODE_PROMINENCE)[0] - 1
        # A rough signal's likelihood has a cusp at each whole step, which separates nothing.
        return [
            int(left + self.density[left:right].argmin())
            for left, right in zip(peaks, peaks[1:], strict=False)
            if self.lags[right] - self.lags[left] > 1.2 * self.step
        ]

    def modes(self, ci: float) -> list[Mode]:
        """Return the likeliest modes, until together they hold the probability `ci`.

        Each mode's interval holds the share `ci` of that mode's probability.
        """
        cdf = cumulative_trapezoid(self.density, self.lags, initial=0.0)
        modes = []
        borders = [0, *self._mode_borders(), len(self.lags) - 1]
        for start, stop in zip(borders, borders[1:], strict=False):
            segment = slice(start, stop + 1)
            peak = start + self.density[segment].argmax()
            share = cdf[stop] - cdf[start]
            # The shortest interval is used, as a long low tail does not draw it from the peak.
            below = cdf[start] + share * np.linspace(0.0, 1.0 - ci, 41)
            lower = np.interp(below, cdf[segment], self.lags[segment])
            upper = np.interp(below + share * ci, cdf[segment], self.lags[segment])
            k = np.argmin(upper - lower)
            lag = float(np.interp(cdf[start] + share / 2, cdf[segment], self.lags[segment]))
            ends = min(float(lower[k]), lag), max(float(upper[k]), lag)
            correlation, phase = float(self.correlation[peak]), float(self.phase[peak])
            modes.append(Mode(lag, *ends, float(share), correlation, phase))
        modes.sort(key=lambda mode: -mode.probability)
        cumulative = np.cumsum([mode.probability for mode in modes])
        return modes[: np.searchsorted(cumulative, ci) + 1]
