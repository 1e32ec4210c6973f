"""Oscillations that a model leaves unexplained in a Fourier transform: single ones, and seasons."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, median_filter

from .._terms import MATERN32
from .._types import Array
from .candidate import Candidate
from .grid import Grid
from .problem import Problem
from .realise import Realised
from .spectrum import whole_spectrum
from .starts import Band, add_band, covariance_in
from .whittle import adjoint

# Widths of the lines looked for, in bins, and the lowest bin at which each is told from a rung.
_WIDTHS, _LOWEST_BINS = (0.5, 2.0, 8.0), (3, 10, 30)
# Nats that a line must promise, and how many fewer at a harmonic of a steady wave.
_NOTABLE, _EXPECTED = 12.0, 5.0
_AT_ONCE = 4
_SURROUNDINGS = 41  # bins
# A season is looked for in this many of its first harmonics, and must score this many sd.
_HARMONICS, _NOTABLE_SEASON = (4, 8, 16), 3.8
_SHORTEST_SEASON, _LONGEST_SEASON = 6, 400  # steps
_PLACES_PER_STEP = 8


class Residual:
    """A completed grid's transform, whitened by a candidate's spectrum."""

    def __init__(
        self, problem: Problem, candidate: Candidate, grid: Grid, transform: Array
    ) -> None:
        self.problem, self.candidate, self.grid, self.transform = (
            problem,
            candidate,
            grid,
            transform,
        )
        self.terms = (model := Realised(problem, candidate)).terms
        white = np.linalg.solve(np.linalg.cholesky(whole_spectrum(model, grid)), transform)
        # Only the data can show a line: what was drawn for the gaps has the model's own spectrum.
        drawn = gaussian_filter1d(np.square(np.abs(white[:, :, 1:])).sum(2).mean(1), 8.0)
        # A broad excess is the ladder's business, so a line must stand out from its neighbours.
        medians = [
            median_filter(np.abs(own) ** 2, _SURROUNDINGS, mode="mirror")
            for own in white[:, :, 0].T
        ]
        usual = np.maximum(np.clip(1.0 - drawn, 0.15, 1.0), medians / np.log(2.0))
        self.white = white[:, :, :1] / np.sqrt(usual).T[:, :, None]
        self.power = np.square(np.abs(self.white)).mean((1, 2))
        self.omega, self.frequency = grid.omega, np.abs(self.terms.frequency[:, 0, 0]) * grid.step
        self.bin = self.omega[1]

    def with_lines(self, room: int) -> Candidate:
        """The candidate with an oscillation at each of the clearest peaks, or itself if none is."""
        promise, new = np.array([self._promise(width) for width in _WIDTHS]), self.candidate.copy()
        harmonic = self._at_harmonic()
        promise[0] += _EXPECTED * harmonic
        promise[:, self._taken(self.omega)] = -np.inf
        low, high = np.array(self.problem.band) * self.grid.step + [-self.bin / 2, self.bin / 2]
        promise[:, (self.omega < low) | ((self.omega > high) & ~harmonic)] = -np.inf
        for own, lowest in zip(promise, _LOWEST_BINS, strict=True):
            own[:lowest] = -np.inf
        for _ in range(min(room, _AT_ONCE)):
            row, peak = divmod(int(promise.argmax()), len(self.omega))
            if promise[row, peak] < _NOTABLE:
                break
            reach = int(1.5 * _WIDTHS[row] + 0.5)
            near = slice(peak - reach, peak + reach + 1)
            self._add(new, np.average(self.omega[near], weights=self.power[near]), _WIDTHS[row])
            promise[:, max(peak - 2 * reach - 2, 0) : peak + 2 * reach + 3] = -np.inf
        return new if len(new) > len(self.candidate) else self.candidate

    def with_season(self, room: int) -> Candidate:
        """The candidate with the harmonics of a repeating pattern, each too weak to show alone."""
        score, period, count = self._season()
        if score < _NOTABLE_SEASON:
            return self.candidate
        harmonics = 2 * np.pi / period * np.arange(1, count + 1)
        harmonics = harmonics[(harmonics < np.pi + self.bin) & ~self._taken(harmonics)]
        power = np.interp(harmonics, self.omega, self.power)
        new = self.candidate.copy()
        for frequency in np.minimum(harmonics[np.argsort(-power)[: max(room, 0)]], np.pi):
            self._add(new, frequency, _WIDTHS[0])
            new.seasonal[-1] = True
        return new if len(new) > len(self.candidate) else self.candidate

    def _taken(self, omega: Array) -> Array:
        return (
            np.abs(omega[:, None] - self.frequency[self.candidate.oscillates]) < 1.5 * self.bin
        ).any(1)

    def _promise(self, width: float) -> Array:
        """At each bin, the nats that a line of this width would gain, less what chance would."""
        scatter = gaussian_filter1d(self.white @ adjoint(self.white), width, axis=0)
        # One step of the power method from the heaviest column is close to the largest eigenvalue.
        column = scatter[
            np.arange(len(scatter)), :, np.einsum("fii->fi", scatter).real.argmax(1), None
        ]
        before, after = (np.linalg.norm(v, axis=(1, 2)) for v in (column, scatter @ column))
        largest = np.maximum(after / (before + 1e-300), 1.0)
        chance = (self.problem.M - 1) * (0.6 + 0.5 * np.log(largest))
        return max(1.0, 3.0 * width) * (largest - 1.0 - np.log(largest)) - chance

    def _at_harmonic(self) -> Array:
        """Whether each bin is at half or a multiple of the strongest steady wave's frequency."""
        steady = np.sqrt(self.terms.variance[:, 0, 0]) * self.grid.step < 0.1 * self.frequency
        if not steady.any():
            return np.zeros(len(self.omega), bool)
        base = self.frequency[np.argmax(steady * np.square(self.terms.amplitude).sum(1))]
        multiple = np.maximum(np.round(self.omega / base), 0.5)
        return np.abs(self.omega - multiple * base) < (0.7 + 0.1 * multiple) * self.bin

    def _season(self) -> tuple[float, float, int]:
        """The score, period and count of harmonics at which the residual best repeats itself."""
        rows, best = len(self.grid.x), (0.0, 0.0, 0)
        excess = np.minimum(self.power, 6.0) - np.minimum(self.power, 6.0).mean()
        excess[0], shortest = 0.0, float(_SHORTEST_SEASON)
        while shortest < (longest := min(1.5 * shortest, rows / 2.2, _LONGEST_SEASON)):
            places = np.arange(
                int(shortest * _PLACES_PER_STEP), int(longest * _PLACES_PER_STEP) + 1
            )
            multiples = np.arange(1, min(int(rows / longest), 6) + 1)[:, None]
            overlap = np.maximum(1.0 - multiples * places / (_PLACES_PER_STEP * rows), 0.0)
            for count in _HARMONICS:
                own = excess * (
                    self.omega < 2 * np.pi * (count + 0.5) / np.sqrt(shortest * longest)
                )
                covariance = fft.irfft(own, _PLACES_PER_STEP * len(self.grid.table), norm="forward")
                # Neighbouring bins of a padded table are not quite independent.
                chance = (
                    np.sqrt(
                        2.0 * (own @ own) * np.square(overlap).sum(0) * len(self.grid.table) / rows
                    )
                    + 1e-300
                )
                score = (overlap * covariance[multiples * places]).sum(0) / chance
                score *= self.problem.in_band(
                    2 * np.pi * _PLACES_PER_STEP / places / self.grid.step
                )
                best = max(best, (score.max(), places[score.argmax()] / _PLACES_PER_STEP, count))
            shortest = longest
        return best

    def _add(self, new: Candidate, frequency: float, width: float) -> None:
        near = np.abs(self.omega - frequency) < (1.5 * width + 0.5) * self.bin
        band = Band(
            frequency / self.grid.step,
            width * self.bin / self.grid.step,
            0.64 * covariance_in(self.transform[near], self.grid),
        )
        add_band(self.problem, new, 0, MATERN32, band)
