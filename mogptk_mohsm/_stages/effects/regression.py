"""Regressing a channel on features, judged by its errors in long blocks that are held out.

A likelihood would tune the weights to the next reading, which says little of a long gap. Slow
changes that the features do not cause can mislead least squares in turn. So the weights are fitted
through a high-pass filter and under a ridge penalty, and cross-validation picks both.
"""

from typing import NamedTuple

import numpy as np

from ..._base.sampling import sampling_step
from ..._base.types import Array
from ..._validation.paired_test import blocks_of_disagreement, improves
from ..._validation.splitters import consecutive_blocks
from .smoothing import correlation_length, high_pass

FOLDS = 5
# A held-out block takes at least this share of the range, as a forecast may whatever the gaps.
_MIN_BLOCK_SHARE = 0.05
# The ridge penalties that are tried, as shares of each feature's variance.
_PENALTIES = 10.0 ** np.array([-8, -4, -3, -2, -1, 0, 1, 6])
_MAX_WAVE_HARMONICS = 2
# A wave under so many standard deviations holds a thousandth of the variance, and is dropped.
_MIN_WAVE_AMPLITUDE = 0.05
# Residuals are cut to so many standard deviations, so that a spike cannot decide.
_MAX_RESIDUAL = 5.0
_WINSORISING_STEPS = 6


class Solution(NamedTuple):
    weights: Array  # (F,)
    fold_weights: Array  # (F, FOLDS), each fitted without that fold
    errors: Array  # (N,) of the readings, each when its fold was held out
    filter_scale: float  # of the high-pass filter that the weights were fitted through

    @property
    def log_error(self) -> float:
        """Return the logarithm of the root mean square of the held-out errors."""
        return float(np.log(np.mean(self.errors**2) + 1e-300)) / 2


class Regression:
    """One channel's readings at rising times, ready to be regressed on any features.

    `gap` is the usual length of its gaps, `harmonics` holds the number of harmonics of each period
    that it repeats with, and `step_times` are those at which it takes a new level.
    """

    def __init__(
        self, times: Array, y: Array, gap: float, harmonics: dict[float, int], step_times: Array
    ) -> None:
        self.times, self.y, self.harmonics = times, y, harmonics
        self.readings = y  # as they were before `winsorise`
        self.step, extent = sampling_step(times), float(np.ptp(times))
        self.gap = max(gap, _MIN_BLOCK_SHARE * extent, self.step)
        block_count = FOLDS * max(round(extent / self.gap / FOLDS), 1)
        self.fold = consecutive_blocks(len(times), block_count) % FOLDS
        scales = {1e6 * extent, self.gap, np.sqrt(self.gap * self.step), self.step}
        self.filter_scales = sorted(scales, reverse=True)
        self.levels = (times[:, None] >= step_times).astype(float)
        frequencies = [np.arange(1, count + 1) / period for period, count in harmonics.items()]
        angles = np.outer(times - times[0], 2 * np.pi * np.unique(np.hstack([[], *frequencies])))
        basis = np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles), self.levels])
        eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ basis)
        is_spanned = eigenvalues > 1e-6 * eigenvalues.max()
        self.nuisance = basis @ (eigenvectors[:, is_spanned] / np.sqrt(eigenvalues[is_spanned]))

    def anomalies(self, columns: Array) -> Array:
        """Return the columns without what the seasons and the steps explain."""
        return np.asarray(columns - self.nuisance @ (self.nuisance.T @ columns))

    def waves_in(self, residuals: Array) -> Array:
        """Return rows of a period, a harmonic, and the weights of its cosine and sine."""
        by_frequency = {
            harmonic / period: (period, harmonic)
            for period, count in sorted(self.harmonics.items(), reverse=True)
            for harmonic in range(1, min(count, _MAX_WAVE_HARMONICS) + 1)
        }
        angles = np.outer(self.times, 2 * np.pi * np.array(list(by_frequency)))
        columns = np.column_stack([np.cos(angles), np.sin(angles), self.levels, residuals])
        filtered = high_pass(self.times, columns, max(self.harmonics, default=self.gap))
        weights = np.linalg.lstsq(filtered[:, :-1], filtered[:, -1], 1e-2)[0]
        cosines, sines = weights[: 2 * len(by_frequency)].reshape(2, -1)
        waves = np.column_stack([np.reshape(list(by_frequency.values()), (-1, 2)), cosines, sines])
        return waves[np.hypot(cosines, sines) > _MIN_WAVE_AMPLITUDE * np.std(residuals)]

    def winsorise(self, columns: Array) -> None:
        """Pull in the readings that these features leave far off."""
        for _ in range(_WINSORISING_STEPS):
            anomalies = self.anomalies(np.column_stack([columns, self.y]))
            filtered = high_pass(self.times, anomalies, self.gap)
            features, y = filtered[:, :-1], filtered[:, -1]
            residuals = y - features @ np.linalg.lstsq(features, y, 1e-8)[0]
            # A wild reading drags the first fit away from others, which must get their values back.
            residuals += self.readings - self.y
            limit = _MAX_RESIDUAL * np.quantile(np.abs(residuals), 0.9) / 1.645
            pulled_in = self.readings - (residuals - residuals.clip(-limit, limit))
            if np.array_equal(pulled_in, self.y):
                break
            self.y = pulled_in

    def _gram_by_fold(self, columns: Array) -> Array:
        folds = (columns[self.fold == fold] for fold in range(FOLDS))
        return np.array([rows.T @ rows for rows in folds])

    def _ridge_paths(self, columns: Array) -> Array:
        """Return the vectors (penalties, FOLDS + 1, F + 1) that turn a row into its residual.

        The last column is the target. The vectors are fitted without each fold, and then on all.
        """
        by_fold = self._gram_by_fold(columns)
        training = by_fold.sum(0) - np.concatenate([by_fold, np.zeros_like(by_fold[:1])])
        # The floor silences a feature that the seasons explain.
        ridge = np.outer(_PENALTIES, training[-1].diagonal()[:-1]) + 1e-9 * len(columns)
        ridge = ridge[:, None, None] * np.eye(columns.shape[1] - 1)
        weights = np.linalg.solve(training[:, :-1, :-1] + ridge, training[:, :-1, -1:])[..., 0]
        return np.concatenate([-weights, np.ones((*weights.shape[:2], 1))], axis=2)

    def solve(self, features: Array) -> Solution:
        """Return the weights under the filter and the penalty with the least held-out error."""
        columns = np.column_stack([features, self.y])
        sd = columns.std(0) + 1e-300
        columns = self.anomalies(columns / sd)
        filtered = {scale: high_pass(self.times, columns, scale) for scale in self.filter_scales}
        # Errors slower than a gap do not count, since the kernel bridges them.
        scored = filtered[self.gap]
        paths = np.array([self._ridge_paths(each) for each in filtered.values()])
        by_fold, held_out = paths[:, :, :-1], self._gram_by_fold(scored)
        squared_errors = np.einsum("spki,kij,spkj->sp", by_fold, held_out, by_fold)
        scale, penalty = np.unravel_index(squared_errors.argmin(), squared_errors.shape)
        best = paths[scale, penalty]
        errors = sd[-1] * np.einsum("ni,ni->n", scored, best[self.fold])
        weights = -best[:, :-1] * sd[-1] / sd[:-1]
        return Solution(weights[-1], weights[:-1].T, errors, float(self.filter_scales[scale]))

    def prefers(self, new: Solution, old: Solution, cost: float) -> bool:
        """Return whether the paired test prefers a new solution, which must gain `cost` nats."""
        # Errors that persist count as the fewer independent ones that they are.
        memory = correlation_length(self.times, new.errors) / self.step
        independent_count = len(self.times) * np.tanh(1.0 / memory)
        block = blocks_of_disagreement(new.errors, old.errors, min_length=int(memory) + 1)
        new_squares, old_squares = (np.bincount(block, s.errors**2) for s in (new, old))
        unit = new_squares.mean() + old_squares.mean() + 1e-300
        return improves(new_squares / unit, old_squares / unit, np.tanh(cost / independent_count))
