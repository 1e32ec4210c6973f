"""A candidate's cross-spectrum on a grid: a small matrix at each frequency.

It has the shape that a component's channels share, without their deviations from it.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._native.covariance import zero_gradient
from ..._native.spectra import envelope_spectra, season_spectrum
from ..candidate.parameters import Gradient, KernelParameters
from .grid import Grid


class Tiling(NamedTuple):
    """Tiles of time and frequency, as weights over some frequencies and over some inputs."""

    over_frequency: Array  # (frequencies, tiles)
    over_x: Array  # (inputs, tiles)
    x: Array


class Spectrum:
    """At ω in radians per step, or averaged over tiles, as if the channels had no delays."""

    def __init__(
        self,
        model: KernelParameters,
        grid: Grid,
        omega: Array,
        tiling: Tiling | None = None,
        band: Array | None = None,
    ) -> None:
        """`band` numbers the ω that each frequency but zero is pooled in, unless ω is them all."""
        terms, self.step, self.tiling = model.terms, grid.step, tiling
        self.terms, M = terms, model.problem.M
        frequency = terms.frequency[:, 0, 0] * grid.step
        variance = terms.variance[:, 0, 0] * grid.step**2 + grid.resolution**2
        self.shapes = envelope_spectra(terms.envelope, frequency, variance, omega)
        for k in np.flatnonzero(terms.seasonal):
            own = terms.season[k, 1], terms.variance[k, 0, 0] * grid.step**2, len(grid.table)
            teeth = season_spectrum(terms.envelope[k], grid.cycles(terms.season[k, 0]), *own)
            if band is not None:
                teeth = np.array([np.bincount(band, row[1:]) for row in teeth]) / np.bincount(band)
            self.shapes[:, 0, k], self.shapes[:, 1, k] = teeth, 0.0
        if tiling is not None:
            self.offset = tiling.x - terms.center
            self.window = np.exp(-0.5 * (terms.sharpness[:, 0] * self.offset) ** 2)
            pooled = self.shapes.reshape(-1, len(omega)) @ tiling.over_frequency
            self.steady_shapes = pooled.reshape(*self.shapes.shape[:3], -1)
            self.shapes = self.steady_shapes * (self.window @ tiling.over_x)
        phasor = np.exp(1j * terms.phase)
        self.turn = phasor[:, :, None] * phasor[:, None].conj()
        self.sizes = terms.amplitude[:, :, None] * terms.amplitude[:, None]
        coupled = (self.sizes * terms.coupling * self.turn).reshape(-1, M * M)
        # The real part goes with the shapes' even parts, and the imaginary with the odd.
        self.coupled = np.stack([coupled.real, coupled.imag])
        matrix = np.empty((self.shapes.shape[-1], M * M), complex)
        matrix.real, matrix.imag = self.shapes[0].swapaxes(1, 2) @ self.coupled
        matrix[:, :: M + 1] += model.noise + grid.known_variance
        self.matrix = matrix.reshape(-1, M, M)

    def backward(self, d_matrix: Array) -> Gradient:
        """The gradient of Σ Re tr(d_matrix · matrix), for Hermitian d_matrix."""
        terms, grad = self.terms, zero_gradient(self.terms)
        flat = d_matrix.reshape(len(d_matrix), -1)
        parts = np.stack([flat.real, flat.imag])
        even, odd = self.shapes[0] @ parts
        turned = (even + 1j * odd).reshape(self.turn.shape) * self.turn.conj()
        grad.coupling[:] = turned.real * self.sizes
        pull = ((turned * terms.coupling) @ terms.amplitude[:, :, None])[:, :, 0]
        grad.amplitude[:], grad.phase[:] = 2.0 * pull.real, 2.0 * pull.imag * terms.amplitude
        d_shapes = self.coupled @ parts.swapaxes(1, 2)
        d_frequency, d_variance = np.einsum("spkf,pkf->sk", self.shapes[1:], d_shapes)
        # A season has its slope for κ in the place of that for μ.
        grad.frequency[:, 0, 0] = d_frequency * self.step * ~terms.seasonal
        grad.season[:, 1] = d_frequency * terms.seasonal
        grad.variance[:, 0, 0] = d_variance * self.step**2
        if self.tiling is not None:
            d_window = (self.steady_shapes[0] * d_shapes).sum(0) @ self.tiling.over_x.T
            moment, sharpness = d_window * self.window * self.offset, terms.sharpness[:, 0, 0]
            grad.center[:, 0] = moment.sum(1) * sharpness**2
            grad.sharpness[:, 0, 0] = -(moment * self.offset).sum(1) * sharpness
        d_noise = np.einsum("fii->i", d_matrix).real
        return Gradient(grad, d_noise, np.zeros_like(d_noise))


def delay_turns(delay: Array, omega: Array) -> Array:
    """What delays (M,), in steps, do to each channel's transform, as (ω, M, 1)."""
    return np.exp(1j * omega[:, None, None] * delay[:, None])


def steps_of_delay(model: KernelParameters, grid: Grid) -> Array:
    return model.terms.delay[0, :, 0] / grid.step


def whole_spectrum(model: KernelParameters, grid: Grid) -> Array:
    """The cross-spectrum at every frequency of the grid, with an unknown level in each channel."""
    omega, T = grid.omega, len(grid.table)
    turns = delay_turns(steps_of_delay(model, grid), omega)
    matrix = turns * Spectrum(model, grid, omega).matrix * turns.conj().swapaxes(1, 2)
    matrix[0] += T * np.eye(matrix.shape[1])
    if T % 2 == 0:
        matrix[-1] = matrix[-1].real
    return matrix


def levels(grid: Grid, spectrum: Array, transform: Array) -> Array:
    """Each channel's likeliest level, given a `whole_spectrum` and the grid completed under it.

    The mean of a channel's own points lacks whatever its gaps hide. Where channels move as one,
    that error would be an offset in every filled gap.
    """
    return np.sqrt(len(grid.table)) * np.linalg.solve(spectrum[0].real, transform[0, :, 0].real)
