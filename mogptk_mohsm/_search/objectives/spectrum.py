"""This module computes a candidate's cross-spectral density: an M × M matrix at each frequency.

A component has one spectral shape in all channels; the channels' deviations from it are ignored.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._native.covariance import zero_gradient
from ..._native.spectra import envelope_spectra, season_spectrum
from ..candidate.parameters import Gradient, KernelParameters
from .grid import Grid


class Tiling(NamedTuple):
    """A tiling gives each time–frequency tile as weights over frequencies and over inputs."""

    over_frequency: Array  # (frequencies, tiles)
    over_x: Array  # (inputs, tiles)
    x: Array


class Spectrum:
    """This is the cross-spectral density, with noise, as if the channels had no delays.

    `matrix` holds it at each ω, in radians per step, or averaged over each tile of a tiling.
    """

    def __init__(
        self,
        model: KernelParameters,
        grid: Grid,
        omega: Array,
        tiling: Tiling | None = None,
        band: Array | None = None,
    ) -> None:
        """Evaluate the spectrum at `omega`.

        If `omega` holds the centres of bands, `band` gives the band of each nonzero Fourier
        frequency.
        """
        self.terms = terms = model.terms
        self.step = grid.step
        self.tiling = tiling
        M = model.problem.M
        frequency = terms.frequency[:, 0, 0] * grid.step
        variance = terms.variance[:, 0, 0] * grid.step**2 + grid.resolution**2
        self.shapes = envelope_spectra(terms.envelope, frequency, variance, omega)
        for k in np.flatnonzero(terms.seasonal):
            cycles = grid.cycles(terms.season[k, 0])
            detail = terms.season[k, 1]
            drift_variance = terms.variance[k, 0, 0] * grid.step**2
            comb = season_spectrum(
                terms.envelope[k], cycles, detail, drift_variance, len(grid.table)
            )
            if band is not None:
                comb = np.array([np.bincount(band, row[1:]) for row in comb]) / np.bincount(band)
            self.shapes[:, 0, k] = comb
            self.shapes[:, 1, k] = 0.0
        if tiling is not None:
            self.offset = tiling.x - terms.center
            self.window = np.exp(-0.5 * (terms.sharpness[:, 0] * self.offset) ** 2)
            pooled = self.shapes.reshape(-1, len(omega)) @ tiling.over_frequency
            self.stationary_shapes = pooled.reshape(*self.shapes.shape[:3], -1)
            self.shapes = self.stationary_shapes * (self.window @ tiling.over_x)
        phasor = np.exp(1j * terms.phase)
        self.phase_factor = phasor[:, :, None] * phasor[:, None].conj()
        self.amplitude_products = terms.amplitude[:, :, None] * terms.amplitude[:, None]
        coupled = (self.amplitude_products * terms.coupling * self.phase_factor).reshape(-1, M * M)
        # The real part goes with the shapes' even parts, and the imaginary with the odd.
        self.coupled = np.stack([coupled.real, coupled.imag])
        matrix = np.empty((self.shapes.shape[-1], M * M), complex)
        matrix.real, matrix.imag = self.shapes[0].swapaxes(1, 2) @ self.coupled
        matrix[:, :: M + 1] += model.noise + grid.known_variance
        self.matrix = matrix.reshape(-1, M, M)

    def backward(self, d_matrix: Array) -> Gradient:
        """Return the gradient of Σ Re tr(d_matrix · matrix), for Hermitian `d_matrix`."""
        terms = self.terms
        grad = zero_gradient(terms)
        flat = d_matrix.reshape(len(d_matrix), -1)
        parts = np.stack([flat.real, flat.imag])
        even, odd = self.shapes[0] @ parts
        d_coupled = (even + 1j * odd).reshape(self.phase_factor.shape) * self.phase_factor.conj()
        grad.coupling[:] = d_coupled.real * self.amplitude_products
        d_complex_amplitude = ((d_coupled * terms.coupling) @ terms.amplitude[:, :, None])[:, :, 0]
        grad.amplitude[:] = 2.0 * d_complex_amplitude.real
        grad.phase[:] = 2.0 * d_complex_amplitude.imag * terms.amplitude
        d_shapes = self.coupled @ parts.swapaxes(1, 2)
        d_frequency, d_variance = np.einsum("spkf,pkf->sk", self.shapes[1:], d_shapes)
        # For a season, `shapes` holds the derivative for the detail κ in place of that for μ.
        grad.frequency[:, 0, 0] = d_frequency * self.step * ~terms.seasonal
        grad.season[:, 1] = d_frequency * terms.seasonal
        grad.variance[:, 0, 0] = d_variance * self.step**2
        if self.tiling is not None:
            d_window = (self.stationary_shapes[0] * d_shapes).sum(0) @ self.tiling.over_x.T
            moment = d_window * self.window * self.offset
            sharpness = terms.sharpness[:, 0, 0]
            grad.center[:, 0] = moment.sum(1) * sharpness**2
            grad.sharpness[:, 0, 0] = -(moment * self.offset).sum(1) * sharpness
        d_noise = np.einsum("fii->i", d_matrix).real
        return Gradient(grad, d_noise, np.zeros_like(d_noise))


def delay_turns(delay: Array, omega: Array) -> Array:
    """Return the phase factors (ω, M, 1) that delays (M,), in steps, apply to the transform."""
    return np.exp(1j * omega[:, None, None] * delay[:, None])


def steps_of_delay(model: KernelParameters, grid: Grid) -> Array:
    """Return each channel's delay in the first component, in steps of the grid."""
    return model.terms.delay[0, :, 0] / grid.step


def whole_spectrum(model: KernelParameters, grid: Grid) -> Array:
    """Return the cross-spectral density at every Fourier frequency of the grid, with the delays.

    Frequency zero includes a unit prior variance for each channel's unknown constant mean.
    """
    omega = grid.omega
    T = len(grid.table)
    phase_factors = delay_turns(steps_of_delay(model, grid), omega)
    matrix = (
        phase_factors * Spectrum(model, grid, omega).matrix * phase_factors.conj().swapaxes(1, 2)
    )
    matrix[0] += T * np.eye(matrix.shape[1])
    if T % 2 == 0:
        matrix[-1] = matrix[-1].real
    return matrix


def levels(grid: Grid, spectrum: Array, transform: Array) -> Array:
    """Return each channel's posterior constant mean, given a `whole_spectrum` and the imputed grid.

    The sample mean of a channel misses whatever its gaps hide. Where the channels are strongly
    correlated, that error would be an offset in every filled gap.
    """
    return np.sqrt(len(grid.table)) * np.linalg.solve(spectrum[0].real, transform[0, :, 0].real)
