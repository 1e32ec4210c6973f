"""The kernel's cross-spectrum at each time, and the noise's, in the GP's units.

All spectra are one-sided densities over cycles per unit of the common clock. Entry (i, j) is the
mean product of channel i's Fourier coefficient with the conjugate of channel j's.
"""

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from .._base.types import Array
from .._inference.likelihoods import noise_scale
from .._inference.predictive import is_gaussian
from .._kernels.mixtures import bank_of, has_terms
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._prediction.components import active_terms
from .components import any_kernel_spectrum, components_spectrum
from .grid import Grid, grid_for
from .windows import open_windows

# The error bars at a time are the mean of so many around it.
_POOLED_ERROR_BARS = 15
# A mean over time is summed in arrays of about so many entries, which bounds its memory.
_MEAN_CHUNK_ENTRIES = 2**22


def kernel_spectra(model: ModelView, groups: list[list[int]], grid: Grid) -> list[Array]:
    """Return the cross-spectrum (times, frequencies, m, m) among each group of m channels."""
    kernel = model.gpr.kernel
    if not has_terms(kernel):
        return [any_kernel_spectrum(kernel, channels, grid) for channels in groups]
    terms = active_terms(model)
    spectra = [components_spectrum(terms, channels, grid) for channels in groups]
    if (bank := bank_of(kernel)) is not None:
        for window in open_windows(bank.numeric, grid):
            for total, channels in zip(spectra, groups, strict=True):
                among_group = window.spectrum[:, channels][:, :, channels]
                total[window.rows] += window.weights[:, None, None, None] * among_group
    return spectra


@torch.no_grad()
def noise_density(model: ModelView, j: int, grid: Grid, times: Array) -> Array:
    """Return the density of channel j's Gaussian noise and error bars at these times.

    White noise is spread over the frequencies up to half the sampling rate.
    """
    solver = model.gpr
    data, variance = Observations.held_by(solver), np.zeros(len(times))
    if data.known_variance[data.channel == j].any():
        rows = data.rows_in_order(j)
        nearby = uniform_filter1d(data.known_variance[rows], _POOLED_ERROR_BARS)
        variance += np.interp(times, data.time[rows], nearby.clip(0.0))
    if is_gaussian(solver):
        X = solver.X.new_tensor(np.column_stack([np.full(len(times), j), times]))
        variance += noise_scale(solver.likelihood, X)[:, 0].cpu().numpy() ** 2
    return 2 * grid.samplings[j].step * variance


def mean_cross_spectrum(model: ModelView, frequencies: Array) -> Array:
    """Return the kernel's cross-spectrum (frequencies, M, M), averaged over the data's time."""
    channels = list(range(len(model.dataset)))
    grid = grid_for(model, channels, None, np.asarray(frequencies, float))
    entries = len(grid.times) * len(grid.frequencies) * len(channels) ** 2
    chunks = np.array_split(grid.times, min(entries // _MEAN_CHUNK_ENTRIES + 1, len(grid.times)))
    sums = [
        kernel_spectra(model, [channels], grid._replace(times=times))[0].sum(0) for times in chunks
    ]
    return np.asarray(np.sum(sums, axis=0) / len(grid.times))
