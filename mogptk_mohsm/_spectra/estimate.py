"""The spectrum of what the GP observes: kernel, noise and correction, with their doubt."""

from typing import NamedTuple

import numpy as np
import torch

from .._base.types import Array
from .._inference.predictive import is_gaussian
from .._kernels.mixtures import bank_of, has_terms
from .._native.bank import Bank
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._prediction.components import active_terms
from .._stages import ChangingSpectrum
from .._windows.table import Table
from . import doubt
from .correction import Correction, correction_for
from .grid import Grid
from .level import Level, level_within_windows
from .local import kernel_spectra, noise_density

# Fewer rows than this cannot correct a kernel.
_MIN_ROWS = 64
# A bank mixes overlapping windows, which leaves this share of one window's variance. The power
# keeps all of it as an allowance for its changes within a window, which cancel in a coherence.
_BANK_SAMPLING_SHARE = 0.6
# The correction may have overlooked about as much as so many lags can add by chance.
_OVERLOOKED_LAGS = 3.0
# The kernel's mean spectrum is taken over so many of the data's times, and at so many frequencies.
_MEAN_TIMES = 64
_MEAN_FREQUENCIES = 1025


class Estimate(NamedTuple):
    spectrum: Array  # (times, frequencies, m, m)
    power_doubt: Array  # (times, frequencies, m), the variance of each channel's log power
    # (times, frequencies), one over the number of independent values behind the coherence
    coherence_doubt: Array


def estimates(model: ModelView, groups: list[list[int]], grid: Grid) -> list[Estimate]:
    """Return the estimate for each group of channels, in the GP's units."""
    bank = bank_of(model.gpr.kernel)
    level = _level(model, bank.numeric, grid) if bank is not None else None
    results = []
    for channels, spectrum in zip(groups, _with_noise(model, groups, grid), strict=True):
        power = np.einsum("tfii->itf", spectrum).real
        by_channel = [_doubt(model, j, grid, each) for j, each in zip(channels, power, strict=True)]
        variance = np.stack(by_channel, axis=-1)
        if bank is None and (correction := _correction(model, channels, grid)) is not None:
            spectrum = correction.applied_to(spectrum)
            readings = min(len(grid.samplings[j].times) for j in channels)
            variance += doubt.regression_doubt(correction.free_lags + _OVERLOOKED_LAGS, readings)
        of_coherence = variance.mean(-1) * (1.0 if bank is None else _BANK_SAMPLING_SHARE)
        if level is not None:
            spectrum *= level.ratio[:, None, None, None]
            variance += level.doubt[:, None, None]
        results.append(Estimate(spectrum, variance, of_coherence))
    return results


def _with_noise(model: ModelView, groups: list[list[int]], grid: Grid) -> list[Array]:
    spectra = kernel_spectra(model, groups, grid)
    for channels, spectrum in zip(groups, spectra, strict=True):
        for place, j in enumerate(channels):
            signal = spectrum[:, :, place, place].real.clip(0.0)
            spectrum[:, :, place, place] = (
                signal + noise_density(model, j, grid, grid.times)[:, None]
            )
    return spectra


def _doubt(model: ModelView, j: int, grid: Grid, power: Array) -> Array:
    """Return the variance of channel j's log power, from the kernel's hyperparameters."""
    kernel, sampling = model.gpr.kernel, grid.samplings[j]
    if not has_terms(kernel):
        # Nothing is known of what this kernel's hyperparameters do, so each counts as one lag.
        count = sum(each.numel() for each in kernel.parameters()) / len(model.dataset)
        return np.full(
            power.shape, doubt.regression_doubt(count, sampling.duration / sampling.step)
        )
    terms, bank = active_terms(model), bank_of(kernel)
    if bank is None:
        variance = doubt.components_doubt(
            terms, j, grid, lambda times: noise_density(model, j, grid, times)
        )
    else:
        stage = model._pipeline.get(ChangingSpectrum)
        shrinkage = stage.settings.shrinkage if stage and stage.settings else 0.0
        variance = doubt.windows_doubt(bank.numeric, shrinkage, j, grid)
    return variance + doubt.lines_doubt(terms, j, grid, power)


@torch.no_grad()
def _table(model: ModelView, channels: list[int], grid: Grid) -> Table | None:
    """Return some channels' residuals from the mean, if they can correct the kernel."""
    solver, samplings = model.gpr, [grid.samplings[j] for j in channels]
    data = Observations.held_by(solver)
    is_one_of_many = samplings[0].trial_count > 1  # Then the kernel knows more than these data.
    if is_one_of_many or not (is_gaussian(solver) and np.isin(channels, data.channel).all()):
        return None
    if solver.mean is not None:
        data = data._replace(y=data.y - solver.mean(solver.X).reshape(-1).cpu().numpy())
    data = data.take(np.isin(data.channel, channels))
    place = np.argmax(data.channel[:, None] == channels, axis=1)
    table = Table.of(place, data.time, data.y, len(channels))
    return table if table is not None and len(table.values) >= _MIN_ROWS else None


def _level(model: ModelView, bank: Bank, grid: Grid) -> Level | None:
    table = _table(model, list(range(bank.channel_count)), grid)
    if table is None or not np.isclose(table.step, bank.placement.step, 1e-3, 0.0):
        return None
    return level_within_windows(bank, table, grid.times)


def _correction(model: ModelView, channels: list[int], grid: Grid) -> Correction | None:
    table, steps = _table(model, channels, grid), [grid.samplings[j].step for j in channels]
    if table is None or not np.allclose(steps, table.step, 0.01, 0.0):
        return None
    times = np.quantile(grid.samplings[channels[0]].times, np.linspace(0.0, 1.0, _MEAN_TIMES))
    frequencies = np.linspace(0.0, 0.5 / table.step, _MEAN_FREQUENCIES)
    whole = grid._replace(times=times, frequencies=frequencies, resolution=frequencies[2])
    (spectrum,) = _with_noise(model, [channels], whole)
    variance = np.einsum("tfii->ti", spectrum).real
    even_share = np.min(variance.mean(0) ** 2 / np.square(variance).mean(0))
    return correction_for(table, spectrum.mean(0), even_share, grid)
