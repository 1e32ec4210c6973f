"""One channel's mean and variance at each phase of a season.

A phase has only one reading per cycle, so its variance is shrunk by empirical Bayes. The prior is
the distribution of variances over the phases, estimated without a parametric form (Kiefer and
Wolfowitz 1956). It keeps nights apart from days, and is a single value if all phases are alike.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.special import softmax

from ..._base.sampling import sampling_step
from ..._base.types import Array
from ..._pipeline.stage import State
from ..._validation.paired_test import block_means, improves

_MIN_CYCLES = 3
_MAX_PHASES = 1500
# The prior lives on these variances, which are relative to the mean over the phases.
_RATIOS = np.exp(0.4 * np.arange(-57, 18))
_EM_STEPS = 40
# This share of the prior is spread evenly, so that no variance is ruled out.
_EVEN_SHARE = 1e-3
# New readings are topped up to so many per phase with those that the model was fitted to.
_MIN_COUNT = 8
# A profile is tested on at most so many readings, and must gain so many nats, and nats per reading.
_MAX_TESTED = 3000
_MIN_GAIN = 6.0
_MIN_GAIN_PER_READING = 0.015
_MAX_SQUARED_ERROR = 30.0
# The readings' resolution is the smallest step among so many neighbouring distinct values.
_RESOLUTION_VALUES = 101


class Moments(NamedTuple):
    """What the season alone says of the readings at some times."""

    mean: Array
    variance: Array  # of a reading around the true mean
    ratio: Array  # of that variance to its mean over the phases
    reading_count: Array  # behind the mean


def gaussian_losses(errors: Array, variances: Array) -> Array:
    """Return negative log densities up to a constant, capped so that no single one can decide."""
    return np.asarray(np.log(variances) + np.minimum(errors**2 / variances, _MAX_SQUARED_ERROR)) / 2


def _rounding_variance(y: Array, levels: Array) -> Array:
    """Return the variance that rounding adds near each level. A warping makes it vary."""
    distinct = np.unique(y)
    if len(distinct) < 2:
        return np.zeros(len(levels))
    resolution = minimum_filter1d(np.diff(distinct), _RESOLUTION_VALUES)
    return np.asarray(np.interp(levels, distinct[1:], resolution) ** 2 / 12)


@dataclass(frozen=True)
class Profile:
    """The readings of each phase, as their count, mean and sum of squared deviations."""

    period: float
    origin: float  # a time in the middle of the first phase
    counts: Array
    means: Array
    squares: Array

    @classmethod
    def empty(cls, period: float, times: Array) -> Self:
        """Return a profile with a phase for each sampling step of these rising times."""
        phase_count = int(np.clip(round(period / sampling_step(times)), 1, _MAX_PHASES))
        return cls(period, float(times[0]), *np.zeros((3, phase_count)))

    def with_readings(self, times: Array, y: Array) -> Self:
        """Return the profile of these readings. Its own fill in at phases that have only a few."""
        phase, size = self._nearest_phase(times), len(self.counts)
        new_counts = np.bincount(phase, minlength=size)
        kept_counts = np.maximum(np.minimum(self.counts, _MIN_COUNT) - new_counts, 0.0)
        counts = new_counts + kept_counts
        means = (np.bincount(phase, y, size) + kept_counts * self.means) / np.maximum(counts, 1.0)
        kept_variances = self.squares / np.maximum(self.counts, 1.0) + (self.means - means) ** 2
        squares = np.bincount(phase, (y - means[phase]) ** 2, size) + kept_counts * kept_variances
        # A few rounded readings can be equal by chance, which shows no certainty.
        freedom = np.maximum(counts - 1.0, 0.0)
        floor = np.minimum(_rounding_variance(y, means), squares.sum() / max(freedom.sum(), 1.0))
        squares = np.maximum(squares, freedom * floor)
        return replace(self, counts=counts, means=means, squares=squares)

    def _position(self, times: Array) -> Array:
        return np.asarray((times - self.origin) * (len(self.counts) / self.period))

    def _nearest_phase(self, times: Array) -> Array:
        return np.asarray(np.round(self._position(times)).astype(np.int64) % len(self.counts))

    @cached_property
    def mean_variance(self) -> float:
        return float(self.squares.sum() / max(np.maximum(self.counts - 1.0, 0.0).sum(), 1.0))

    @property
    def has_scatter(self) -> bool:
        """Return whether the readings differ from the seasonal mean by more than rounding."""
        return bool(np.sqrt(self.mean_variance) > 1e-9 * np.abs(self.means).max())

    def _log_likelihoods(self, counts: Array, squares: Array) -> Array:
        """Return the log likelihoods (samples, ratios) of samples with an unknown mean."""
        freedom = np.maximum(counts - 1.0, 0.0)[:, None]
        scaled_squares = squares[:, None] / self.mean_variance
        return np.asarray(-0.5 * (freedom * np.log(_RATIOS) + scaled_squares / _RATIOS))

    @cached_property
    def _prior(self) -> Array:
        has_pair = self.counts > 1
        likelihoods = softmax(self._log_likelihoods(self.counts, self.squares)[has_pair], axis=1)
        prior = np.full(len(_RATIOS), 1.0 / len(_RATIOS))
        for _ in range(_EM_STEPS):
            prior = prior * ((1.0 / (likelihoods @ prior)) @ likelihoods) / len(likelihoods)
            prior = (1.0 - _EVEN_SHARE) * prior + _EVEN_SHARE / len(_RATIOS)
        return prior

    def _moments(self, counts: Array, means: Array, squares: Array) -> Moments:
        posterior = softmax(self._log_likelihoods(counts, squares) + np.log(self._prior), axis=1)
        # A phase without two readings shows no scatter, and is taken to be an average one.
        # The mean is geometric, or else the least chance of being a day would spoil a night.
        ratio = np.where(counts > 1, np.exp(posterior @ np.log(_RATIOS)), 1.0)
        return Moments(means, ratio * self.mean_variance, ratio, np.maximum(counts, 1.0))

    @cached_property
    def by_phase(self) -> Moments:
        means = np.where(self.counts > 0, self.means, np.average(self.means, weights=self.counts))
        return self._moments(self.counts, means, self.squares)

    def at(self, times: Array) -> Moments:
        """Return the moments at these times, interpolated between the phases."""
        position = self._position(times)
        before = np.floor(position).astype(np.int64)
        # Each phase holds for a quarter step either way, to allow for months and for jitter.
        share = np.clip(2.0 * (position - before) - 0.5, 0.0, 1.0)
        table = np.array(self.by_phase)
        earlier, later = (table.take(phase % len(self.counts), 1) for phase in (before, before + 1))
        return Moments(*((1.0 - share) * earlier + share * later))

    def leave_one_out(self, times: Array, y: Array) -> Moments:
        """Return the moments at some of the profile's own readings, each without that reading."""
        phase = self._nearest_phase(times)
        others, deviations = self.counts[phase] - 1.0, y - self.means[phase]
        means = self.means[phase] - deviations / np.maximum(others, 1.0)
        squares = self.squares[phase] - deviations * (y - means)
        return self._moments(others, means, np.maximum(squares, 0.0))

    def to_state(self) -> State:
        names = "period", "origin", "counts", "means", "squares"
        return {name: getattr(self, name) for name in names}


def _independent_count(deviations: Array) -> float:
    """Return how many independent values would tell as much of the variance, under an AR(1)."""
    correlation = deviations[1:] @ deviations[:-1] / (deviations @ deviations)
    return float(len(deviations) * (1.0 - correlation**2) / (1.0 + correlation**2))


def best_profile(times: Array, y: Array, periods: list[float]) -> Profile | None:
    """Return the profile that predicts these readings best, of those whose variance has a pattern.

    The times are rising. The paired test must prefer a profile's variances to a constant one.
    """
    # A regular sample would miss some phases altogether.
    tested = np.sort(np.random.default_rng(0).permutation(len(y))[:_MAX_TESTED])
    best, lowest_loss = None, np.inf
    step = sampling_step(times)
    # A period that the season finder has missed by a fraction of a step would blur dawn and dusk.
    whole_periods = [step * max(round(period / step), 1) for period in periods]
    for period in sorted({*periods, *whole_periods}):
        if not len(y) or np.ptp(times) + step < _MIN_CYCLES * period:
            continue
        profile = Profile.empty(period, times).with_readings(times, y)
        if np.sum(profile.counts >= _MIN_CYCLES) < 2 or not profile.has_scatter:
            continue
        moments = profile.leave_one_out(times[tested], y[tested])
        errors, inflation = y[tested] - moments.mean, 1.0 + 1.0 / moments.reading_count
        losses = gaussian_losses(errors, inflation * moments.variance)
        # Under heavy tails the capped loss prefers a smaller variance, which is no pattern.
        variances = (inflation * profile.mean_variance * share for share in (1.0, 0.7, 0.5, 0.3))
        constant = min((gaussian_losses(errors, each) for each in variances), key=np.sum)
        independent_count = _independent_count(y - profile.at(times).mean)
        min_gain = _MIN_GAIN / independent_count + _MIN_GAIN_PER_READING
        has_pattern = improves(block_means(losses), block_means(constant), min_gain)
        if has_pattern and losses.sum() < lowest_loss:
            best, lowest_loss = profile, losses.sum()
    return best
