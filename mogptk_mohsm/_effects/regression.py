"""Regressing a channel on features, judged by its errors in long stretches that are left out.

A likelihood would tune the weights to the next reading, which says little of a long gap. Slow
changes that the features do not cause can mislead least squares in turn. So the weights are fitted
through a high-pass filter and under a ridge penalty, and cross-validation picks both.
"""

from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .smoothing import correlation_length, high_pass, usual_step

FOLDS = 5
_SHORTEST_GAP = 0.05  # of the range: a forecast that long may be asked for, whatever the gaps
_PENALTIES = 10.0 ** np.array([-8, -4, -3, -2, -1, 0, 1, 6])  # of each feature's own variance
_STEADY_HARMONICS = 2
_FAINT = 0.05  # standard deviations: a weaker wave holds a thousandth of the variance
_WILD = 5.0  # standard deviations, to which a residual is cut so that a spike cannot decide


class Solution(NamedTuple):
    weights: Array  # (F,)
    by_fold: Array  # (F, FOLDS), each without that fold
    errors: Array  # (N,) of the points, each when its fold was left out
    scale: float  # of the filter that the weights were fitted through

    @property
    def log_error(self) -> float:
        return float(np.log(np.mean(self.errors**2) + 1e-300)) / 2


class Regression:
    """One channel's points at rising times, with gaps of this length and these seasons' periods."""

    def __init__(
        self, x: Array, y: Array, gap: float, periods: dict[float, int], steps: Array
    ) -> None:
        """`periods` holds the number of harmonics of each, and `steps` the times of new levels."""
        self.x, self.y, self.step, extent = x, y, usual_step(x), float(np.ptp(x))
        self.gap = max(gap, _SHORTEST_GAP * extent, self.step)
        # In equal counts of points, so that no fold falls into a gap.
        blocks = FOLDS * max(round(extent / self.gap / FOLDS), 1)
        self.fold = np.arange(len(x)) * blocks // len(x) % FOLDS
        scales = {1e6 * extent, self.gap, np.sqrt(self.gap * self.step), self.step}
        self.scales = sorted(scales, reverse=True)
        self.periods, self.levels = periods, 1.0 * (x[:, None] >= steps)
        cycles = np.hstack([[], *(np.arange(1, n + 1) / own for own, n in periods.items())])
        angles = np.outer(x - x[0], 2 * np.pi * np.unique(cycles))
        basis = np.column_stack([np.ones(len(x)), np.cos(angles), np.sin(angles), self.levels])
        power, directions = np.linalg.eigh(basis.T @ basis)
        seen = power > 1e-6 * power.max()
        self.seasons = basis @ (directions[:, seen] / np.sqrt(power[seen]))

    def anomalies(self, columns: Array) -> Array:
        """Without what the seasons and the steps explain."""
        return np.asarray(columns - self.seasons @ (self.seasons.T @ columns))

    def steady_waves(self, left: Array) -> Array:
        """Rows of a period, a harmonic and the weights of its cosine and sine, in what is left."""
        rows = {
            n / period: (period, n)
            for period, most in sorted(self.periods.items(), reverse=True)
            for n in range(1, min(most, _STEADY_HARMONICS) + 1)
        }
        angles = np.outer(self.x, 2 * np.pi * np.array(list(rows)))
        both = high_pass(
            self.x,
            np.column_stack([np.cos(angles), np.sin(angles), self.levels, left]),
            max(self.periods, default=self.gap),
        )
        weights = np.linalg.lstsq(both[:, :-1], both[:, -1], 1e-2)[0][: 2 * len(rows)]
        waves = np.column_stack([np.reshape(list(rows.values()), (-1, 2)), *weights.reshape(2, -1)])
        return waves[np.hypot(*waves.T[2:]) > _FAINT * np.std(left)]

    def tame(self, columns: Array) -> None:
        """Pull in the points that these features leave far off."""
        for _ in range(3):
            own = high_pass(self.x, self.anomalies(np.column_stack([columns, self.y])), self.gap)
            left = own[:, -1] - own[:, :-1] @ np.linalg.lstsq(own[:, :-1], own[:, -1], 1e-8)[0]
            limit = _WILD * np.quantile(np.abs(left), 0.9) / 1.645
            if np.abs(left).max() <= limit:
                break
            self.y = self.y - left + left.clip(-limit, limit)

    def _moments(self, columns: Array) -> Array:
        return np.array([(own := columns[self.fold == k]).T @ own for k in range(FOLDS)])

    def solve(self, columns: Array) -> Solution:
        both = np.column_stack([columns, self.y])
        size = both.std(0) + 1e-300
        both = self.anomalies(both / size)
        # The kernel bridges what is slower than a gap.
        judged = high_pass(self.x, both, self.gap)
        held_out, best, lowest = self._moments(judged), None, np.inf
        for scale in self.scales:
            moments = self._moments(high_pass(self.x, both, scale))
            kept = moments.sum(0) - np.concatenate([moments, 0.0 * moments[:1]])
            # The floor silences a feature that the seasons explain.
            ridge = np.outer(_PENALTIES, kept[-1].diagonal()[:-1]) + 1e-9 * len(both)
            ridge = ridge[:, None, None] * np.eye(len(size) - 1)
            weights = np.linalg.solve(kept[:, :-1, :-1] + ridge, kept[:, :-1, -1:])[..., 0]
            signed = np.concatenate([-weights, np.ones((*weights.shape[:2], 1))], axis=2)
            squares = np.einsum("pki,kij,pkj->p", signed[:, :-1], held_out, signed[:, :-1])
            if squares.min() < lowest or best is None:
                best, lowest = (signed[squares.argmin()], scale), squares.min()
        assert best is not None
        errors = size[-1] * np.einsum("ni,ni->n", judged, best[0][self.fold])
        weights = -best[0][:, :-1] * size[-1] / size[:-1]
        return Solution(weights[-1], weights[:-1].T, errors, float(best[1]))

    def gain(self, new: Solution, old: Solution) -> float:
        """In nats, with errors that persist counted as the fewer independent ones they are."""
        length = correlation_length(self.x, new.errors) / self.step
        return float(len(self.x) * np.tanh(1.0 / length) * (old.log_error - new.log_error))
