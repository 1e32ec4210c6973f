"""Whittle's likelihood: on a grid, a stationary process has independent Fourier coefficients.

See Whittle (1953), "The analysis of multiple stationary time series". Neighbouring frequencies are
pooled into bands, so that a call's cost hardly grows with the length of the data.
"""

import copy
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..._base.types import Array
from ..._inference.embedding import Embedding
from ..._native.bank import adjoint
from ..._native.spectra import invert
from ..candidate.candidate import Candidate, Masks, Values
from ..candidate.parameters import Gradient, KernelParameters
from .grid import Grid
from .objective import PROBES, Objective
from .spectrum import Spectrum, Tiling, delay_turns, levels, steps_of_delay, whole_spectrum

# A band's width is this share of its distance from zero or from the nearest spectral line.
_RELATIVE_BANDWIDTH = 0.15
# An imputed grid with a larger variance has diverged, since the data have a variance of one.
_MAX_IMPUTED_VARIANCE = 10.0
# These hyperparameters do not enter Whittle's likelihood.
_HIDDEN_HYPERPARAMETERS = (
    "log_variance_dev",
    "frequency_dev",
    "delay_dev",
    "log_sharpness_dev",
    "level",
)


def _bands(grid: Grid, lines: Array, seasons: Array) -> Array:
    """Return the index of the band of each nonzero Fourier frequency.

    Bands are narrow near zero and near the spectral `lines`. With seasons, each interval is divided
    further, and its frequencies that are about equally far from the harmonics form one band.
    """
    count = len(grid.omega)
    peaks = np.append(lines, 0.0)
    starts = [1]  # Frequency zero belongs to the constant means.
    while starts[-1] < count:
        width = 1 + int(_RELATIVE_BANDWIDTH * np.abs(peaks - starts[-1]).min())
        starts.append(starts[-1] + width)
    bins = np.arange(1, count)
    band = np.searchsorted(starts, bins, "right")
    for cycles in map(grid.cycles, seasons):
        from_harmonic = np.minimum(bins % cycles, -bins % cycles)
        band = band * (cycles + 1) + np.ceil(np.log2(1 + from_harmonic)).astype(int)
    return np.unique(band, return_inverse=True)[1]


def _line_bins(model: KernelParameters, grid: Grid) -> Array:
    """Return the frequencies of the model's oscillating components, in Fourier bins."""
    frequency = model.terms.frequency[model.candidate.oscillates, 0, 0]
    return np.abs(frequency) * grid.step / grid.omega[1]


class Whittle(Objective):
    """This is the likelihood of a filled grid's transform, in bands that suit the model `near`."""

    tiling: Tiling | None = None

    def __init__(self, grid: Grid, transform: Array, near: KernelParameters) -> None:
        self.grid, self.transform = grid, transform
        self.scored = np.arange(min(len(near.problem.y), grid.table.size))
        self._arrange(near, _line_bins(near, grid))

    def near(self, model: KernelParameters) -> Self:
        """Return the objective with bands for this model's spectral lines and delays.

        Bands are only ever split, for new lines, so that the values stay comparable.
        """
        lines = _line_bins(model, self.grid)
        new_lines = lines[np.abs(lines[:, None] - self.lines).min(1, initial=np.inf) > 1.0]
        if not len(new_lines) and np.ptp(steps_of_delay(model, self.grid) - self.delay) < 0.5:
            return self
        rearranged = copy.copy(self)
        rearranged._arrange(model, np.append(self.lines, new_lines))
        return rearranged

    def _arrange(self, near: KernelParameters, lines: Array) -> None:
        """Cut the bands around `lines`, remove the delays of `near`, and pool each band."""
        self.lines = lines
        self.delay = steps_of_delay(near, self.grid)
        omega = self.grid.omega
        self.band = _bands(self.grid, lines, near.terms.season[near.candidate.seasonal, 0])
        order = np.append(0, 1 + np.argsort(self.band, kind="stable"))
        self.counts = np.bincount(self.band).astype(float)
        starts = 1 + (np.cumsum(self.counts) - self.counts).astype(int)
        self.omega = self.center_omega = np.add.reduceat(omega[order], starts) / self.counts
        aligned = self.transform * delay_turns(-self.delay, omega)
        self._pool(aligned[order], starts, near)

    def _spectrum(self, model: KernelParameters) -> Spectrum:
        return Spectrum(model, self.grid, self.omega, self.tiling, self.band)

    def _pool(self, transform: Array, starts: Array, near: KernelParameters) -> None:
        """Set each band's scatter matrix, which is the sum of its cross-periodograms."""
        self.scatter = np.add.reduceat(transform @ adjoint(transform), starts)

    def __call__(self, model: KernelParameters) -> tuple[float, Gradient]:
        spectrum = self._spectrum(model)
        scatter = self.scatter
        if model.candidate.lagged:
            phase_factors = delay_turns(
                self.delay - steps_of_delay(model, self.grid), self.center_omega
            )
            scatter = phase_factors * scatter * adjoint(phase_factors)
        log_det, precision = invert(spectrum.matrix)
        ratio = precision @ scatter
        diagonal = np.einsum("fii->fi", ratio)
        gradient = spectrum.backward(self.counts[:, None, None] * precision - ratio @ precision)
        gradient.terms.delay[0, :, 0] = -2.0 * self.center_omega @ diagonal.imag / self.grid.step
        return float(self.counts @ log_det + diagonal.real.sum()), gradient

    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        spectrum = self._spectrum(model)
        rng = np.random.default_rng(model.problem.seed)
        precision_root = adjoint(np.linalg.inv(np.linalg.cholesky(spectrum.matrix)))
        draws = precision_root @ np.exp(
            2j * np.pi * rng.random((2, *precision_root.shape[:2], PROBES))
        )
        draws[0] *= np.sqrt(self.counts / (2 * PROBES))[:, None, None]
        for a, b in np.moveaxis(draws, -1, 0):
            outer = a[:, :, None] * b[:, None].conj()
            d_matrix = outer + adjoint(outer)
            gradient = spectrum.backward(d_matrix)
            d_phase = np.einsum("fij,fji->fi", d_matrix, spectrum.matrix).imag
            gradient.terms.delay[0, :, 0] = 2.0 * self.center_omega @ d_phase / self.grid.step
            yield gradient

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(_HIDDEN_HYPERPARAMETERS, True)

    def seconds(self, candidate: Candidate) -> float:
        count, M, _ = self.scatter.shape
        return 4e-4 + count * (1.5e-9 * M**3 + len(candidate) * (1e-7 + 1e-9 * M**2))


class Interpolated(Whittle):
    """The gaps are interpolated linearly, which favours no model and therefore no lag."""


class Imputed(Whittle):
    """The gaps are drawn from a model. Drawing alternates with training, as in Monte Carlo EM."""

    embedding: Embedding
    levels: Values

    @classmethod
    def under(cls, model: KernelParameters, grid: Grid, embedding: Embedding) -> Self:
        """Return the objective with the grid's gaps imputed under this model."""
        spectrum = whole_spectrum(model, grid)
        transform = embedding.transform(spectrum)
        objective = cls(grid, transform, model)
        objective.embedding = embedding
        objective.levels = {}
        if model.problem.family.level:
            objective.levels["level"] = levels(grid, spectrum, transform)
        return objective

    def implied(self) -> Values:
        return self.levels

    def refilled(self, model: KernelParameters) -> Self | None:
        """Return the objective imputed under this model, or None if the imputation diverges.

        An ill-conditioned solve can diverge, and training would then fit the diverged values.
        """
        imputed = self.under(model, self.grid, copy.copy(self.embedding))
        variance = 2.0 * np.square(np.abs(imputed.transform[1:])).sum() / self.grid.table.size
        return imputed if variance < _MAX_IMPUTED_VARIANCE else None
