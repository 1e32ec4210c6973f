"""Lags at the true times, where a grid would blur them or there are too few points for one.

With the channels apart, let α = K⁻¹y. The likelihood's slope towards coupling two of them at a lag
is the cross-correlation of their α, smoothed by their covariance. Draws from the model show what
chance makes of it, whatever the gaps and the overlap.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from .._native.covariance import Covariance
from .._native.features import Points
from .._types import Array
from .candidate import Candidate
from .likelihood import Likelihood
from .problem import Problem
from .realise import Realised, channel_pairs

_PLACES_PER_STEP, _MOST_PLACES = 4, 2**15
_DRAWS = 32
_NOTABLE, PLAIN = 2.5, 5.5  # standard deviations
_RIVAL = 0.6  # a peak is worth a trial from this share of the highest
_FIRST_ASSOCIATION = 1.2  # a correlation of 0.83


class Echo(NamedTuple):
    lag: float  # in units of x: how much later the second channel is
    score: float  # in standard deviations, and negative if it is upside down


class Scan:
    """Scores for all lags at which the channels overlap."""

    def __init__(self, problem: Problem, candidate: Candidate, likelihood: Likelihood) -> None:
        model, x = Realised(problem, candidate), problem.x[:, 0]
        model.terms.coupling[:] = np.eye(problem.M)
        alpha = likelihood.weighted_residuals(model, _DRAWS)
        self.step = max(problem.spacing[0] / _PLACES_PER_STEP, np.ptp(x) / _MOST_PLACES)
        place = np.round((x - x.min()) / self.step).astype(int)
        self.size = fft.next_fast_len(2 * place.max() + 3, real=True)
        self.lags = fft.fftshift(fft.fftfreq(self.size)) * self.size * self.step
        self.transforms = [
            fft.rfft([np.bincount(place[own], row[own], self.size) for row in alpha])
            for own in problem.channel == np.arange(problem.M)[:, None]
        ]
        self.problem, self.terms = problem, model.terms
        self.terms.coupling[:], self.terms.delay[:] = 1.0, 0.0
        self.terms.phase[:], self.terms.sharpness[:] = 0.0, 0.0

    def scores(self, i: int, j: int) -> Array:
        """For channel j following channel i by each of `lags`."""
        along = Points.of(np.full(self.size, j), fft.ifftshift(self.lags)[:, None])
        covariance = Covariance(self.terms, Points.of(np.array([i]), np.zeros((1, 1))), along)
        source = self.transforms[i][0].conj() * fft.rfft(covariance.matrix()[0])
        slopes = fft.fftshift(fft.irfft(source * self.transforms[j], self.size), axes=1)
        chance = np.sqrt(
            np.abs(uniform_filter1d(np.square(slopes[1:]).mean(0), self.size // 30 + 1))
        )
        # Where the curves hardly overlap, the slope and its chance are both next to nothing.
        return slopes[0] / (chance + 0.05 * chance.max() + 1e-300)

    def echoes(self, i: int, j: int, low: float, high: float) -> list[Echo]:
        """The peaks in this range of lags, ends included, from the highest down."""
        inner = self.lags[(low < self.lags) & (self.lags < high)]
        lags = np.concatenate([[low], inner, [high]])
        scores = np.interp(lags, self.lags, self.scores(i, j), 0.0, 0.0)
        peaks = find_peaks(np.pad(np.abs(scores), 1, constant_values=-1.0))[0] - 1
        peaks = peaks[np.argsort(-np.abs(scores[peaks]), kind="stable")]
        rivals = peaks[np.abs(scores[peaks]) >= _RIVAL * np.abs(scores).max()]
        return [Echo(float(lags[peak]), float(scores[peak])) for peak in rivals]

    def near(self, i: int, j: int, lag: float) -> float:
        """The highest score, of either sign, within a step of this lag."""
        close = np.abs(self.lags - lag) <= max(self.problem.spacing[0], self.step)
        return float(np.abs(self.scores(i, j))[close].max(initial=0.0))

    def news(self, old: Candidate, j: int) -> tuple[int, list[Echo]]:
        """The earlier channel that j follows best, and notable lags unless `old` has the best."""
        reach = 0.5 * np.ptp(self.problem.x)
        found = {i: self.echoes(i, j, -reach, reach) for i in range(j)}
        i = max(found, key=lambda i: abs(found[i][0].score))
        known = (
            abs(found[i][0].lag - lag_between(self.problem, old, i, j)) < self.problem.spacing[0]
        )
        return i, [echo for echo in found[i] if abs(echo.score) > _NOTABLE and not known]


def lag_between(problem: Problem, candidate: Candidate, i: int, j: int) -> float:
    return float((candidate["delay"][i, 0] - candidate["delay"][j, 0]) * problem.spacing[0])


def with_echo(problem: Problem, old: Candidate, i: int, j: int, echo: Echo) -> Candidate:
    """Channel j as an echo of channel i."""
    new, (first, second) = old.copy(), channel_pairs(problem.M)
    pair = (first == min(i, j)) & (second == max(i, j))
    new.lagged, new.scanned, new.holds_delays = True, True, False
    new["delay"][j] = new["delay"][i] - echo.lag / problem.spacing[0]
    new["delay_dev"][:, j], new["phase"][:, j] = new["delay_dev"][:, i], new["phase"][:, i]
    new["association"][pair] = np.copysign(_FIRST_ASSOCIATION, echo.score)
    new["association_dev"][:, pair], new["coherence"][:] = 0.0, 1.0
    new["loading"][:, j] = np.copysign(new["loading"][:, j], new["loading"][:, i] * echo.score)
    return new
