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
from ..._native.spectra import invert
from ..candidate.candidate import Candidate, Masks, Values
from ..candidate.parameters import Gradient, KernelParameters
from .grid import Grid
from .objective import PROBES, Objective
from .spectrum import Spectrum, Tiling, delay_turns, levels, steps_of_delay, whole_spectrum

# A band's width, as a share of its distance from zero and from the nearest line.
_BAND_WIDTH = 0.15
_RUNAWAY = 10.0  # the variance of a filled grid, where that of the data is one
_UNSEEN = ("log_variance_dev", "frequency_dev", "delay_dev", "log_sharpness_dev", "level")


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _bands(grid: Grid, lines: Array, seasons: Array) -> Array:
    """The band of each frequency but zero. Within a stretch, the frequencies that are about as far
    from each season's harmonics make one."""
    count = len(grid.omega)
    peaks, starts = np.append(lines, 0.0), [1]  # frequency zero belongs to the levels
    while starts[-1] < count:
        starts.append(starts[-1] + 1 + int(_BAND_WIDTH * np.abs(peaks - starts[-1]).min()))
    band, bins = np.searchsorted(starts, np.arange(1, count), "right"), np.arange(1, count)
    for cycles in map(grid.cycles, seasons):
        apart = np.minimum(bins % cycles, -bins % cycles)
        band = band * (cycles + 1) + np.ceil(np.log2(1 + apart)).astype(int)
    return np.unique(band, return_inverse=True)[1]


def _lines(model: KernelParameters, grid: Grid) -> Array:
    """The model's frequencies, in bins."""
    frequency = model.terms.frequency[model.candidate.oscillates, 0, 0]
    return np.abs(frequency) * grid.step / grid.omega[1]


class Whittle(Objective):
    """The likelihood of a filled grid's transform, in bands that suit models `near` this one."""

    tiling: Tiling | None = None

    def __init__(self, grid: Grid, transform: Array, near: KernelParameters) -> None:
        self.grid, self.transform = grid, transform
        self.scored = np.arange(min(len(near.problem.y), grid.table.size))
        self._arrange(near, _lines(near, grid))

    def near(self, model: KernelParameters) -> Self:
        """Bands are only ever split, for new lines, so that values stay comparable."""
        lines = _lines(model, self.grid)
        new = lines[np.abs(lines[:, None] - self.lines).min(1, initial=np.inf) > 1.0]
        if not len(new) and np.ptp(steps_of_delay(model, self.grid) - self.delay) < 0.5:
            return self
        other = copy.copy(self)
        other._arrange(model, np.append(self.lines, new))
        return other

    def _arrange(self, near: KernelParameters, lines: Array) -> None:
        self.lines, self.delay, omega = lines, steps_of_delay(near, self.grid), self.grid.omega
        self.band = _bands(self.grid, lines, near.terms.season[near.candidate.seasonal, 0])
        order = np.append(0, 1 + np.argsort(self.band, kind="stable"))
        self.counts = np.bincount(self.band).astype(float)
        starts = 1 + (np.cumsum(self.counts) - self.counts).astype(int)
        self.omega = self.middles = np.add.reduceat(omega[order], starts) / self.counts
        self._pool((self.transform * delay_turns(-self.delay, omega))[order], starts, near)

    def _spectrum(self, model: KernelParameters) -> Spectrum:
        return Spectrum(model, self.grid, self.omega, self.tiling, self.band)

    def _pool(self, transform: Array, starts: Array, near: KernelParameters) -> None:
        self.scatter = np.add.reduceat(transform @ adjoint(transform), starts)

    def __call__(self, model: KernelParameters) -> tuple[float, Gradient]:
        spectrum, scatter = self._spectrum(model), self.scatter
        if model.candidate.lagged:
            turns = delay_turns(self.delay - steps_of_delay(model, self.grid), self.middles)
            scatter = turns * scatter * adjoint(turns)
        log_det, precision = invert(spectrum.matrix)
        ratio = precision @ scatter
        diagonal = np.einsum("fii->fi", ratio)
        gradient = spectrum.backward(self.counts[:, None, None] * precision - ratio @ precision)
        gradient.terms.delay[0, :, 0] = -2.0 * self.middles @ diagonal.imag / self.grid.step
        return float(self.counts @ log_det + diagonal.real.sum()), gradient

    def probes(self, model: KernelParameters) -> Iterator[Gradient]:
        spectrum, rng = self._spectrum(model), np.random.default_rng(model.problem.seed)
        root = adjoint(np.linalg.inv(np.linalg.cholesky(spectrum.matrix)))
        draws = root @ np.exp(2j * np.pi * rng.random((2, *root.shape[:2], PROBES)))
        draws[0] *= np.sqrt(self.counts / (2 * PROBES))[:, None, None]
        for a, b in np.moveaxis(draws, -1, 0):
            half = a[:, :, None] * b[:, None].conj()
            gradient = spectrum.backward(d_matrix := half + adjoint(half))
            turning = np.einsum("fij,fji->fi", d_matrix, spectrum.matrix).imag
            gradient.terms.delay[0, :, 0] = 2.0 * self.middles @ turning / self.grid.step
            yield gradient

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(_UNSEEN, True)

    def seconds(self, candidate: Candidate) -> float:
        count, M, _ = self.scatter.shape
        return 4e-4 + count * (1.5e-9 * M**3 + len(candidate) * (1e-7 + 1e-9 * M**2))


class Interpolated(Whittle):
    """With straight lines across the gaps. They favour no model, and so no lag."""


class Imputed(Whittle):
    """With the gaps drawn from a model, which takes turns with training: Monte Carlo EM."""

    embedding: Embedding
    levels: Values

    @classmethod
    def under(cls, model: KernelParameters, grid: Grid, embedding: Embedding) -> Self:
        spectrum = whole_spectrum(model, grid)
        objective = cls(grid, transform := embedding.transform(spectrum), model)
        learned = {"level": levels(grid, spectrum, transform)} if model.problem.family.level else {}
        objective.embedding, objective.levels = embedding, learned
        return objective

    def implied(self) -> Values:
        return self.levels

    def refilled(self, model: KernelParameters) -> Self | None:
        """None if the fill runs away, as an ill-conditioned solve can. Training would follow it."""
        new = self.under(model, self.grid, copy.copy(self.embedding))
        variance = 2.0 * np.square(np.abs(new.transform[1:])).sum() / self.grid.table.size
        return new if variance < _RUNAWAY else None
