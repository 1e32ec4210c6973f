"""Spectral lines: oscillations that a model leaves unexplained in a grid's Fourier transform."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from ..._base.terms import MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..objectives.spectrum import whole_spectrum
from ..objectives.whittle import Whittle, adjoint
from ..proposal import NOTHING, Fit, Proposal
from .bands import Band, add_band, covariance_in

# The widths looked for, in bins, and the lowest bin at which each is told from a broad component.
WIDTHS, _LOWEST_BINS = (0.5, 2.0, 8.0), (3, 10, 30)
_NOTABLE = 12.0  # nats that a line must be expected to gain: noise seldom has such a peak
_AT_ONCE = 4  # lines, since the weaker ones show better once the strong are taken out


class Residual:
    """A filled grid's transform, whitened by a fit's spectrum."""

    def __init__(self, fit: Fit) -> None:
        objective = fit.seen_by(Whittle)
        self.fit, self.grid, self.transform = fit, objective.grid, objective.transform
        root = np.linalg.cholesky(whole_spectrum(fit.model, self.grid))
        white = np.linalg.solve(root, self.transform)
        # Only the data can show a line: what was drawn for the gaps has the model's own spectrum.
        drawn = gaussian_filter1d(np.square(np.abs(white[:, :, 1:])).sum(2).mean(1), WIDTHS[-1])
        # A broad excess is a broad component's business, so a line must stand out locally.
        around = int(5 * WIDTHS[-1]) + 1
        medians = [median_filter(abs(own) ** 2, around, mode="mirror") for own in white[:, :, 0].T]
        usual = np.maximum(np.clip(1.0 - drawn, 0.15, 1.0), medians / np.log(2.0))
        self.white = white[:, :, :1] / np.sqrt(usual).T[:, :, None]
        self.power = np.square(np.abs(self.white)).mean((1, 2))
        self.omega, self.bin = self.grid.omega, self.grid.omega[1]

    def taken(self, omega: Array) -> Array:
        """Whether the fit has a line at each of these frequencies."""
        own = np.abs(self.fit.model.terms.frequency[self.fit.candidate.oscillates, 0, 0])
        return np.any(np.abs(omega[:, None] - own * self.grid.step) < 1.5 * self.bin, axis=1)

    def expected_gain(self, width: float) -> Array:
        """At each bin, the nats that a line of this width would gain, less what chance would."""
        scatter = gaussian_filter1d(self.white @ adjoint(self.white), width, axis=0)
        # One step of the power method from the heaviest column is close to the largest eigenvalue.
        heaviest = np.einsum("fii->fi", scatter).real.argmax(1)
        column = scatter[np.arange(len(scatter)), :, heaviest, None]
        before, after = (np.linalg.norm(v, axis=(1, 2)) for v in (column, scatter @ column))
        largest = np.maximum(after / (before + 1e-300), 1.0)
        chance = (self.fit.problem.M - 1) * (0.6 + 0.5 * np.log(largest))
        return max(1.0, 3.0 * width) * (largest - 1.0 - np.log(largest)) - chance

    def add_line(self, new: Candidate, frequency: float, width: float) -> None:
        near = np.abs(self.omega - frequency) < (1.5 * width + 0.5) * self.bin
        # Part of the power there is the background's.
        covariance = 2 / 3 * covariance_in(self.transform[near], len(self.grid.table))
        band = Band(frequency / self.grid.step, width * self.bin / self.grid.step, covariance)
        add_band(self.fit.problem, new, new.flat_window(), MATERN32, band)

    def proposal(self, label: str, new: Candidate) -> Proposal:
        """The gaps were drawn without the new lines, which hides much of their gain. So they stay
        unless the fit is worse by more than their parameters cost, and pruning then decides."""
        added = len(new) - len(self.fit.candidate)
        return Proposal(label, [new] * (added > 0), -2.0 * added * (1 + self.fit.problem.M))


def add_lines(fit: Fit) -> Proposal:
    """An oscillation at each of the clearest peaks."""
    problem, new = fit.problem, fit.candidate.copy()
    if (room := problem.most_components - len(new)) <= 0:
        return NOTHING
    residual = Residual(fit)
    omega, gain = residual.omega, np.array([residual.expected_gain(width) for width in WIDTHS])
    low, high = np.array(problem.band) * residual.grid.step + np.array([-0.5, 0.5]) * residual.bin
    gain[:, residual.taken(omega) | (omega < low) | (omega > high)] = -np.inf
    for own, lowest in zip(gain, _LOWEST_BINS, strict=True):
        own[:lowest] = -np.inf
    for _ in range(min(room, _AT_ONCE)):
        row, peak = divmod(int(gain.argmax()), len(omega))
        if gain[row, peak] < _NOTABLE:
            break
        reach = int(1.5 * WIDTHS[row] + 0.5)
        near = slice(peak - reach, peak + reach + 1)
        residual.add_line(new, np.average(omega[near], weights=residual.power[near]), WIDTHS[row])
        gain[:, max(peak - 2 * reach - 2, 0) : peak + 2 * reach + 3] = -np.inf
    return residual.proposal("lines", new)._replace(again=True)
