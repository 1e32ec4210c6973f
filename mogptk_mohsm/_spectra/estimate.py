"""The spectrum of what the GP observes: kernel, noise and corrections, with their uncertainty."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from .._base.errors import warn
from .._base.types import Array
from .._inference.predictive import is_gaussian
from .._kernels.mixtures import IndependentKernel, bank_of, has_terms
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._prediction.components import active_terms
from .._stages import ChangingSpectrum
from .._windows.table import Table
from . import uncertainty
from .correction import Correction, correction_for
from .grid import Grid
from .level import Level, level_within_windows
from .local import kernel_spectra, noise_density
from .periodogram import Check, effective_time_share, periodogram_check

# Fewer rows than this cannot correct a kernel.
_MIN_ROWS = 64
# A bank mixes overlapping windows, which leaves this share of one window's variance. The power
# keeps all of it, as an allowance for changes within a window that cancel in a coherence.
_BANK_SAMPLING_SHARE = 0.6
# Kernel and correction may have overlooked about as much as so many lags can add by chance.
_OVERLOOKED_LAGS = 3.0
# The kernel's mean spectrum is taken over so many of the data's times.
_MEAN_TIMES = 64
# The kernel's autocovariance is found from its spectrum at so many frequencies.
_FINE_FREQUENCIES = 1025


class Estimate(NamedTuple):
    spectrum: Array  # (times, frequencies, m, m)
    log_power_variance: Array  # (times, frequencies, m), the variance of each channel's log power
    # (times, frequencies), one over the number of independent values behind the coherence
    coherency_variance: Array


class SpectralEstimator:
    """A model, and the grid on which its spectra are wanted."""

    def __init__(self, model: ModelView, grid: Grid) -> None:
        self.model, self.grid, self.bank = model, grid, bank_of(model.gpr.kernel)
        self.data = Observations.held_by(model.gpr)
        self.mean_times = np.quantile(self.data.time, np.linspace(0.0, 1.0, _MEAN_TIMES))
        # A kernel that was fitted to repeated trials is not corrected by the data of just one.
        self.may_correct = is_gaussian(model.gpr) and grid.samplings[0].trial_count == 1

    def estimates(self, groups: list[list[int]]) -> list[Estimate]:
        """Return the estimate for each group of channels, in the GP's units."""
        grid, usual = self.grid, self.grid.usual_frequencies
        whole = grid._replace(times=self.mean_times, frequencies=usual, resolution=usual[1])
        level, whole_level = self._levels()
        results = []
        for channels, spectrum, of_whole in zip(
            groups, self._with_noise(groups, grid), self._with_noise(groups, whole), strict=True
        ):
            powers = zip(channels, _powers(spectrum), strict=True)
            variance = np.stack(
                [self._log_power_variance(j, power) for j, power in powers], axis=-1
            )
            of_whole *= whole_level.ratio[:, None, None, None]
            if (correction := self._correction(channels, whole_level)) is not None:
                spectrum = correction.applied_to(spectrum, grid)
                of_whole = correction.applied_to(of_whole, whole)
            elif len(channels) > 1 and isinstance(self.model.gpr.kernel, IndependentKernel):
                warn("HSM takes its channels as independent, so their coherence is zero: use MOHSM")
            lag_count = _OVERLOOKED_LAGS + (correction.free_lags if correction else 0.0)
            readings = min(grid.samplings[j].reading_count for j in channels)
            variance += uncertainty.variance_from_regression(lag_count, readings)
            of_coherence = variance.mean(-1) * (1.0 if self.bank is None else _BANK_SAMPLING_SHARE)
            powers = zip(channels, _powers(of_whole), strict=True)
            factors, misfit = np.stack(
                [self._periodogram_check(j, power) for j, power in powers], axis=-1
            )
            gains = np.sqrt(factors)
            spectrum *= level.ratio[:, None, None, None] * gains[:, :, None] * gains[:, None, :]
            of_power = variance + level.log_variance[:, None, None] + misfit
            results.append(Estimate(spectrum, of_power, of_coherence + misfit.max(-1)))
        return results

    def _with_noise(self, groups: list[list[int]], grid: Grid) -> list[Array]:
        spectra = kernel_spectra(self.model, groups, grid)
        for channels, spectrum in zip(groups, spectra, strict=True):
            for place, j in enumerate(channels):
                noise = noise_density(self.model, j, grid, grid.times)[:, None]
                spectrum[:, :, place, place] = spectrum[:, :, place, place].real.clip(0.0) + noise
        return spectra

    def _log_power_variance(self, j: int, power: Array) -> Array:
        """Return the variance of channel j's log power, from the kernel's hyperparameters."""
        model, grid, sampling = self.model, self.grid, self.grid.samplings[j]
        if not has_terms(model.gpr.kernel):
            # Nothing is known of what this kernel's hyperparameters do, so each counts as one lag.
            count = sum(each.numel() for each in model.gpr.kernel.parameters()) / len(model.dataset)
            return np.full(
                power.shape, uncertainty.variance_from_regression(count, sampling.reading_count)
            )
        terms = active_terms(model)
        if self.bank is None:
            variance = uncertainty.variance_from_components(
                terms, j, grid, lambda times: noise_density(model, j, grid, times)
            )
        else:
            stage = model._pipeline.get(ChangingSpectrum)
            shrinkage = stage.settings.shrinkage if stage and stage.settings else 0.0
            variance = uncertainty.variance_from_windows(self.bank.numeric, shrinkage, j, grid)
        return np.asarray(variance + uncertainty.variance_from_lines(terms, j, grid, power))

    @cached_property
    @torch.no_grad()
    def _residuals(self) -> Observations:
        solver = self.model.gpr
        mean = 0.0 if solver.mean is None else solver.mean(solver.X).reshape(-1).cpu().numpy()
        return self.data._replace(y=self.data.y - mean)

    def _table(self, channels: list[int], delays: Array | None = None) -> Table | None:
        """Return some channels' residuals from the mean, if they can correct the kernel."""
        if not (self.may_correct and np.isin(channels, self.data.channel).all()):
            return None
        data = self._residuals.take(np.isin(self.data.channel, channels))
        place = np.argmax(data.channel[:, None] == channels, axis=1)
        times = data.time if delays is None else data.time + delays[place]
        table = Table.of(place, times, data.y, len(channels))
        return table if table is not None and len(table.values) >= _MIN_ROWS else None

    def _levels(self) -> list[Level]:
        """Return the level at the grid's times, and at those of the mean spectrum."""
        times = np.append(self.grid.times, self.mean_times)
        level = Level(np.ones(len(times)), np.zeros(len(times)))
        if has_terms(self.model.gpr.kernel):
            step = min(sampling.step for sampling in self.grid.samplings)
            level.log_variance[:] = uncertainty.variance_from_volatility(
                active_terms(self.model), step
            )
        if self.bank is not None:
            bank = self.bank.numeric
            table = self._table(list(range(bank.channel_count)))
            if table is not None and np.isclose(table.step, bank.placement.step, 1e-3, 0.0):
                level = level_within_windows(bank, table, times)
        parts = slice(len(self.grid.times)), slice(len(self.grid.times), None)
        return [Level(level.ratio[part], level.log_variance[part]) for part in parts]

    def _main_delays(self, channels: list[int]) -> Array:
        """Return the delays, in whole steps, of the component that the channels share most."""
        if self.bank is not None or not has_terms(self.model.gpr.kernel):
            return np.zeros(len(channels))
        terms, step = active_terms(self.model), self.grid.samplings[channels[0]].step
        shared = terms.amplitude[:, channels].prod(1) * terms.coupling[:, channels[0], channels[-1]]
        delays = terms.delay[np.abs(shared).argmax(), channels, 0]
        return np.asarray(step * np.round((delays - delays[0]) / step))

    def _correction(self, channels: list[int], level: Level) -> Correction | None:
        """Return the correction of the kernel's mean spectrum, if the data can give one."""
        delays = self._main_delays(channels)
        table = self._table(channels, delays)
        steps = [self.grid.samplings[j].step for j in channels]
        if table is None or not np.allclose(steps, table.step, 0.01, 0.0):
            return None
        fine = np.linspace(0.0, 0.5 / table.step, _FINE_FREQUENCIES)
        whole = self.grid._replace(times=self.mean_times, frequencies=fine, resolution=fine[2])
        spectrum = self._with_noise([channels], whole)[0] * level.ratio[:, None, None, None]
        share = min(effective_time_share(power).mean() for power in _powers(spectrum))
        return correction_for(table, delays, spectrum.mean(0), share)

    def _periodogram_check(self, j: int, by_time: Array) -> Check:
        """Return what channel j's periodogram shows, at the grid's frequencies."""
        grid, (times, values) = self.grid, self._residuals.series(j)
        if not self.may_correct or len(times) < _MIN_ROWS:
            return Check(np.ones(len(grid.frequencies)), np.zeros(len(grid.frequencies)))
        usual, sampling = grid.usual_frequencies, grid.samplings[j]
        seen = slice(max(np.count_nonzero(usual <= sampling.nyquist * (1 + 1e-9)), 2))
        check = periodogram_check(values, times, sampling, usual[seen], by_time[:, seen])
        return Check(*(np.interp(grid.frequencies, usual[seen], each) for each in check))


def _powers(spectrum: Array) -> Array:
    """Return the diagonal of cross-spectra, with the channels first."""
    return np.asarray(np.einsum("...ii->i...", spectrum).real.clip(np.finfo(float).tiny))
