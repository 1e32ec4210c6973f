"""This proposer adds spectral lines that the model leaves unexplained in a grid's transform."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from ..._base.terms import MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..objectives.spectrum import whole_spectrum
from ..objectives.whittle import Whittle, adjoint
from ..proposal import NOTHING, Fit, Proposal
from .bands import Band, add_band, covariance_in

# Spectral lines of these widths, in Fourier bins, are looked for.
LINE_WIDTHS = (0.5, 2.0, 8.0)
# Below these bins, a line of each width cannot be told from a broadband component.
_MIN_BINS = (3, 10, 30)
# A line must be expected to gain this many nats, which a peak of noise seldom does.
_MIN_EXPECTED_GAIN = 12.0
# Only so many lines are added at once, since weak ones show better after the strong are modelled.
_MAX_LINES_PER_PROPOSAL = 4


class WhitenedResidual:
    """This is a filled grid's Fourier transform, whitened by a fit's cross-spectral density."""

    def __init__(self, fit: Fit) -> None:
        objective = fit.objective_as(Whittle)
        self.fit = fit
        self.grid = objective.grid
        self.transform = objective.transform
        factor = np.linalg.cholesky(whole_spectrum(fit.model, self.grid))
        white = np.linalg.solve(factor, self.transform)
        # Only the data can show a line: what was drawn for the gaps has the model's own spectrum.
        imputed_power = gaussian_filter1d(
            np.square(np.abs(white[:, :, 1:])).sum(2).mean(1), LINE_WIDTHS[-1]
        )
        # A wide excess is left to the broadband components, so a line must stand out locally.
        filter_bins = int(5 * LINE_WIDTHS[-1]) + 1
        medians = [
            median_filter(abs(column) ** 2, filter_bins, mode="mirror")
            for column in white[:, :, 0].T
        ]
        baseline = np.maximum(np.clip(1.0 - imputed_power, 0.15, 1.0), medians / np.log(2.0))
        self.white = white[:, :, :1] / np.sqrt(baseline).T[:, :, None]
        self.power = np.square(np.abs(self.white)).mean((1, 2))
        self.omega = self.grid.omega
        self.bin = self.grid.omega[1]

    def has_line_at(self, omega: Array) -> Array:
        """Return whether the fit already has a spectral line at each of these frequencies."""
        lines = np.abs(self.fit.model.terms.frequency[self.fit.candidate.oscillates, 0, 0])
        return np.any(np.abs(omega[:, None] - lines * self.grid.step) < 1.5 * self.bin, axis=1)

    def expected_gain(self, width: float) -> Array:
        """Return the nats that a line of this width would gain at each bin, beyond chance."""
        scatter = gaussian_filter1d(self.white @ adjoint(self.white), width, axis=0)
        # One step of the power method from the heaviest column is close to the largest eigenvalue.
        heaviest = np.einsum("fii->fi", scatter).real.argmax(1)
        column = scatter[np.arange(len(scatter)), :, heaviest, None]
        column_norm = np.linalg.norm(column, axis=(1, 2))
        product_norm = np.linalg.norm(scatter @ column, axis=(1, 2))
        eigenvalue = np.maximum(product_norm / (column_norm + 1e-300), 1.0)
        null_gain = (self.fit.problem.M - 1) * (0.6 + 0.5 * np.log(eigenvalue))
        return max(1.0, 3.0 * width) * (eigenvalue - 1.0 - np.log(eigenvalue)) - null_gain

    def add_line(self, new: Candidate, frequency: float, width: float) -> None:
        """Add a spectral line to `new`, at a frequency in radians per step and a width in bins."""
        near = np.abs(self.omega - frequency) < (1.5 * width + 0.5) * self.bin
        # Part of the power there is the background's.
        covariance = 2 / 3 * covariance_in(self.transform[near], len(self.grid.table))
        band = Band(frequency / self.grid.step, width * self.bin / self.grid.step, covariance)
        add_band(self.fit.problem, new, new.flat_window(), MATERN32, band)

    def proposal(self, label: str, new: Candidate) -> Proposal:
        """Return a proposal of `new` with a negative margin, or with no start if it adds no line.

        The gaps were imputed without the new lines, which hides much of their gain. So the lines
        stay unless the fit is worse by more than their hyperparameters cost, and pruning then
        decides.
        """
        added = len(new) - len(self.fit.candidate)
        starts = [new] if added > 0 else []
        return Proposal(label, starts, -2.0 * added * (1 + self.fit.problem.M))


def add_lines(fit: Fit) -> Proposal:
    """Return a proposal to add a spectral line at each of the residual's clearest peaks."""
    problem = fit.problem
    new = fit.candidate.copy()
    room = problem.most_components - len(new)
    if room <= 0:
        return NOTHING
    residual = WhitenedResidual(fit)
    omega = residual.omega
    gain = np.array([residual.expected_gain(width) for width in LINE_WIDTHS])
    low, high = np.array(problem.band) * residual.grid.step + np.array([-0.5, 0.5]) * residual.bin
    gain[:, residual.has_line_at(omega) | (omega < low) | (omega > high)] = -np.inf
    for gain_at_width, lowest in zip(gain, _MIN_BINS, strict=True):
        gain_at_width[:lowest] = -np.inf
    for _ in range(min(room, _MAX_LINES_PER_PROPOSAL)):
        width_index, peak = divmod(int(gain.argmax()), len(omega))
        if gain[width_index, peak] < _MIN_EXPECTED_GAIN:
            break
        half_width = int(1.5 * LINE_WIDTHS[width_index] + 0.5)
        near = slice(peak - half_width, peak + half_width + 1)
        residual.add_line(
            new, np.average(omega[near], weights=residual.power[near]), LINE_WIDTHS[width_index]
        )
        gain[:, max(peak - 2 * half_width - 2, 0) : peak + 2 * half_width + 3] = -np.inf
    return residual.proposal("lines", new)._replace(again=True)
