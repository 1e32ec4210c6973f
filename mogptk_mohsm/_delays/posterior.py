"""A density over the lag from its logarithm at some points, and its separate modes."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.signal import find_peaks

from .._base.types import Array

_BETWEEN = 12  # places from one point to the next
_DIP = 2.0  # nats by which the density must fall between two modes
# The log Bayes factor from which a relation between channels counts as shown.
RELATED = 1.0
# The other parameters are at their best and not integrated out, and no kernel is the true one.
_TEMPERING = 0.8


class Mode(NamedTuple):
    lag: float  # the median
    lower: float
    upper: float
    probability: float
    correlation: float


class LagPosterior(NamedTuple):
    """Given that one channel is a lagged copy of the other, which `evidence` weighs."""

    lags: Array
    density: Array
    correlation: Array  # that fits best at each lag
    evidence: float
    step: float  # of the sampling
    expected: bool = False  # whether the user has said between which lags the relation lies

    @classmethod
    def through(
        cls, lags: Array, log_odds: Array, correlation: Array, step: float
    ) -> "LagPosterior":
        """`log_odds` is the Bayes factor at each of the rising lags, times their prior density."""
        fine = np.interp(
            np.arange((len(lags) - 1) * _BETWEEN + 1) / _BETWEEN, range(len(lags)), lags
        )
        top = log_odds.max()
        density = np.exp(PchipInterpolator(lags, np.maximum(log_odds - top, -200.0))(fine))
        total = np.trapezoid(density, fine)
        nearest = np.abs(fine[:, None] - lags).argmin(1)
        evidence, density = float(top + np.log(total)), density**_TEMPERING
        return cls(
            fine, density / np.trapezoid(density, fine), correlation[nearest], evidence, step
        )

    @property
    def related(self) -> bool:
        return self.evidence > RELATED

    @property
    def has_delay(self) -> bool:
        """A relation must be the likelier, or if the user expects one, not be denied."""
        return self.evidence > (-RELATED if self.expected else 0.0)

    @property
    def peak(self) -> tuple[float, float]:
        """The likeliest lag, and the correlation there."""
        place = self.density.argmax()
        return float(self.lags[place]), float(self.correlation[place])

    def scaled(self, unit: float) -> "LagPosterior":
        return self._replace(
            lags=self.lags * unit, density=self.density / unit, step=self.step * unit
        )

    def _borders(self) -> list[int]:
        log_density = np.pad(np.log(self.density), 1, constant_values=-1e3)
        peaks = find_peaks(log_density, prominence=_DIP)[0] - 1
        # A rough signal's likelihood has a cusp at each whole step, which separates nothing.
        return [
            int(left + self.density[left:right].argmin())
            for left, right in zip(peaks, peaks[1:], strict=False)
            if self.lags[right] - self.lags[left] > 1.2 * self.step
        ]

    def modes(self, ci: float) -> list[Mode]:
        """The likeliest first, until they hold the share `ci`. Each has its own interval."""
        mass, found = cumulative_trapezoid(self.density, self.lags, initial=0.0), []
        borders = [0, *self._borders(), len(self.lags) - 1]
        for start, stop in zip(borders, borders[1:], strict=False):
            own, peak = slice(start, stop + 1), start + self.density[start : stop + 1].argmax()
            share = mass[stop] - mass[start]
            # The shortest interval, which a long low shoulder does not draw away from the peak.
            below = mass[start] + share * np.linspace(0.0, 1.0 - ci, 41)
            lower, upper = (
                np.interp(m, mass[own], self.lags[own]) for m in (below, below + share * ci)
            )
            k = np.argmin(upper - lower)
            lag = float(np.interp(mass[start] + share / 2, mass[own], self.lags[own]))
            ends = min(float(lower[k]), lag), max(float(upper[k]), lag)
            found.append(Mode(lag, *ends, float(share), float(self.correlation[peak])))
        found.sort(key=lambda mode: -mode.probability)
        held = np.cumsum([mode.probability for mode in found])
        return found[: np.searchsorted(held, ci) + 1]
