"""The cross-spectra of a kernel's components.

A component is a stationary process times a window in each channel. Its spectrum at one time is that
process's, times the windows' heights there: Priestley's evolutionary spectrum. It is positive
semi-definite, and its integral is the prior variance.
"""

from typing import NamedTuple

import numpy as np
import torch
from mogptk import gpr
from scipy import fft

from .._base.terms import Terms
from .._base.types import Array
from .._kernels import evaluate
from .._native.bank import adjoint
from .grid import Grid

# The lags reach so many standard deviations of their Gaussian taper, where nothing is left of it.
_TAPER_REACH = 7.5
# Finer resolutions than so many lags allow are not kept.
_MAX_LAGS = 2**19


class Lags(NamedTuple):
    """Even lags in the FFT's order, and the taper that gives a spectrum its resolution."""

    values: Array
    taper: Array

    @classmethod
    def of(cls, grid: Grid, channels: list[int]) -> "Lags":
        step = grid.lag_step(channels)
        # The spectrum is smoothed by a Gaussian whose sd is half the resolution.
        sd = min(1.0 / (np.pi * grid.resolution * step), _MAX_LAGS / (2 * _TAPER_REACH))
        count = 2 * fft.next_fast_len(int(_TAPER_REACH * sd) + 1, real=True)
        steps = fft.fftfreq(count, 1 / count)
        return cls(step * steps, np.exp(-0.5 * (steps / sd) ** 2))

    @property
    def step(self) -> float:
        return float(self.values[1])

    def density(self, covariance: Array, frequencies: Array) -> Array:
        """Return the one-sided density at some frequencies, for a covariance (lags, ...)."""
        taper = self.taper.reshape(-1, *[1] * (covariance.ndim - 1))
        fine = 2 * self.step * fft.rfft(covariance * taper, axis=0)
        position = np.minimum(frequencies * self.step * len(self.values), len(fine) - 1)
        left = np.minimum(position.astype(int), len(fine) - 2)
        fraction = (position - left).reshape(-1, *taper.shape[1:])
        return np.asarray((1 - fraction) * fine[left] + fraction * fine[left + 1])


def _rows(channels: list[int], times: Array) -> torch.Tensor:
    rows = np.column_stack([np.repeat(channels, len(times)), np.tile(times, len(channels))])
    return torch.tensor(rows, dtype=torch.float64)


def heights(terms: Terms[Array], channels: list[int], times: Array) -> Array:
    """Return each component's window (K, times, channels)."""
    return np.stack([terms.windows(np.full(len(times), j), times) for j in channels], axis=-1)


@torch.no_grad()
def stationary_covariance(terms: Terms[Array], k: int, channels: list[int], lags: Lags) -> Array:
    """Return component k's covariance (lags, m, m), without its window or whole steps of delay."""
    component = terms.select([k]).steady()
    stationary = component._replace(
        sharpness=np.zeros_like(component.sharpness),
        span=np.zeros_like(component.span),
        delay=component.delay - _whole_steps(component.delay, lags),
    )
    matrix = evaluate.covariance(
        stationary.map(torch.as_tensor), _rows(channels, lags.values), _rows(channels, np.zeros(1))
    )
    by_lag = matrix.numpy().reshape(len(channels), -1, len(channels)).swapaxes(0, 1)
    # A short window broadens a line.
    broadening = np.exp(-np.square(terms.sharpness[k, channels, 0]).mean() * lags.values**2 / 8)
    return np.asarray(by_lag * broadening[:, None, None])


def _whole_steps(delays: Array, lags: Lags) -> Array:
    return lags.step * np.round(delays / lags.step)


def delay_factors(delays: Array, frequencies: Array) -> Array:
    """Return the factors (frequencies, m, m) that delays put on a cross-spectrum."""
    return np.exp(2j * np.pi * frequencies[:, None, None] * (delays[:, None] - delays))


def components_spectrum(terms: Terms[Array], channels: list[int], grid: Grid) -> Array:
    """Return the components' cross-spectrum (times, frequencies, m, m)."""
    lags, spectra = Lags.of(grid, channels), []
    for k in range(len(terms.envelope)):
        spectrum = lags.density(stationary_covariance(terms, k, channels, lags), grid.frequencies)
        # The taper would cut a long delay off, so its whole steps turn the phase instead.
        delays = _whole_steps(terms.delay[k, channels, 0], lags)
        spectra.append(spectrum * delay_factors(delays, grid.frequencies))
    height = heights(terms, channels, grid.times)
    products = height[..., None] * height[..., None, :]
    return np.asarray(np.einsum("ktij,kfij->tfij", products, np.array(spectra), optimize=True))


@torch.no_grad()
def any_kernel_spectrum(kernel: gpr.Kernel, channels: list[int], grid: Grid) -> Array:
    """Return the cross-spectrum of a kernel without `Terms`, from its covariance with each time.

    The Hermitian part of that transform is right to first order in how fast the kernel changes.
    """
    lags, count, spectra = Lags.of(grid, channels), len(channels), []
    for time in grid.times:
        matrix = kernel(_rows(channels, time + lags.values), _rows(channels, np.array([time])))
        by_lag = matrix.cpu().numpy().reshape(count, -1, count).swapaxes(0, 1)
        spectra.append(lags.density(by_lag, grid.frequencies))
    values, vectors = np.linalg.eigh((np.array(spectra) + adjoint(np.array(spectra))) / 2)
    return np.asarray(vectors * values.clip(0.0)[..., None, :] @ adjoint(vectors))
