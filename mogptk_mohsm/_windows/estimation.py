"""Testing a table for a changing spectrum, choosing the smoothing, and estimating the bank."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from .._base.terms import Terms
from .._base.types import Array
from .._kernels import evaluate
from .._kernels.bank import WindowBank
from .._native.bank import OVERLAP, Bank, Placement, lag_window
from .._parallel.workers import Workers
from .regression import as_filters, yule_walker
from .segment import BLOCK_ROWS, Segment, Smoothing
from .table import Table

# A row is regressed on this many readings for the root of the number of rows, up to a limit.
_REGRESSORS_PER_ROOT = 2.5
_MAX_REGRESSORS = 192
# These are the rows between two windows, and the strengths of their prior, that are tried.
_HOPS = (32, 64, 128, 256, 512)
_SHRINKAGES = (1.0, 6.0, 36.0, 216.0)
# A window spans at most so many readings, which bounds the work of inverting its spectrum.
_MAX_WINDOW_READINGS = 8192
# The smoothing is chosen on so many held-out blocks in each of so many parts of the table.
_CHOICE_BLOCKS = 64
_CHOICE_PARTS = 4
# The test for a change uses few regressors and settings, so that it can afford many blocks.
_TEST_REGRESSORS = 24
_MAX_TEST_ORDER = 8
_TEST_SMOOTHINGS = [Smoothing(hop, shrinkage) for hop in _HOPS[::2] for shrinkage in (12.0, 300.0)]
_TEST_BLOCKS = 256
# The kernel's autocovariance, and the windows' spectrum, are averaged over so many places.
_AVERAGED_ORIGINS = 4
_AVERAGED_WINDOWS = 32


class Settings(NamedTuple):
    order: int  # of each window's filter
    hop: int
    shrinkage: float
    count: int | None = None  # of the windows, if the user has given it


def usual_order(table: Table) -> int:
    """Return the even order of the filters that the table can support."""
    channel_count = table.values.shape[1]
    regressors = min(
        _REGRESSORS_PER_ROOT * np.sqrt(len(table.row) / channel_count), _MAX_REGRESSORS
    )
    return max(2 * round(regressors / channel_count / 2), 2)


def _held_out_gains(shared: tuple[Array, list[Smoothing], int, bool], values: Array) -> Array:
    """Return a part's gain under each smoothing, and then that of its own regression."""
    autocovariance, candidates, block_count, tapered = shared
    segment = Segment(values, autocovariance, max(BLOCK_ROWS, candidates[0].hop // 32))
    return np.append(
        segment.held_out_gains(candidates, block_count, tapered), segment.gain_over_prior
    )


def _segment_windows(shared: tuple[Array, Smoothing], part: tuple[Array, slice]) -> list[Array]:
    (autocovariance, smoothing), (values, kept) = shared, part
    segment = Segment(values, autocovariance, max(BLOCK_ROWS, smoothing.hop // 16))
    count = max(kept.stop, len(values) // smoothing.hop + 1)
    return [by_window[kept] for by_window in segment.windows(smoothing, count)]


@dataclass(frozen=True)
class Estimator:
    """A table, the stationary kernel and noise that were fitted to it, and where to do the work."""

    table: Table
    terms: Terms[Array]
    noise: Array  # each channel's variance
    backend: str | None = None
    n_jobs: int | None = None

    def gains(self) -> tuple[float, float]:
        """Return what local spectra gain over one spectrum, and what that gains over the kernel.

        Both are in nats per reading, for predicting a row from a few rows before it.
        """
        order = int(np.clip(_TEST_REGRESSORS // len(self.noise), 2, _MAX_TEST_ORDER))
        gains = self._mean_gains(self.table.parts(), order, _TEST_SMOOTHINGS, _TEST_BLOCKS, False)
        return float(gains[:-1].max()), float(gains[-1])

    def best_settings(self, order: int | None = None, count: int | None = None) -> Settings:
        """Return the settings that predict held-out blocks best, among those that are not given."""
        (row_count, channel_count), parts = self.table.values.shape, self.table.parts()
        longest = min(row_count // 2, _MAX_WINDOW_READINGS // channel_count // OVERLAP)
        hops = [hop for hop in _HOPS if hop <= max(longest, _HOPS[0])]
        if count is not None:
            hops = [-(-(row_count - 1) // max(count - 1, 1))]
        candidates = [Smoothing(hop, shrinkage) for hop in hops for shrinkage in _SHRINKAGES]
        order = order or usual_order(self.table)
        sample = parts[:: -(-len(parts) // _CHOICE_PARTS)]
        gains = self._mean_gains(sample, order, candidates, _CHOICE_BLOCKS, True)[:-1]
        return Settings(order, *candidates[int(gains.argmax())], count)

    def _mean_gains(
        self,
        parts: list[Array],
        order: int,
        candidates: list[Smoothing],
        block_count: int,
        tapered: bool,
    ) -> Array:
        workers = self._workers(
            (self._autocovariance(order), candidates, block_count, tapered), len(parts)
        )
        readings = [np.count_nonzero(~np.isnan(part)) + 1e-9 for part in parts]
        return np.asarray(np.average(list(workers.map(_held_out_gains, parts)), 0, readings))

    def bank(self, settings: Settings) -> WindowBank:
        """Return the bank. Each segment of the table is estimated on its own, in parallel."""
        table, (order, hop, shrinkage, count) = self.table, settings
        segments = table.segments(hop, count or -(-(len(table.values) - 1) // hop) + 1)
        autocovariance = self._autocovariance(order)
        workers = self._workers((autocovariance, Smoothing(hop, shrinkage)), len(segments))
        filters, variances = zip(*workers.map(_segment_windows, segments), strict=True)
        # Beyond the data, the windows have the stationary kernel's spectrum.
        filters += (as_filters(*yule_walker(autocovariance))[None],)
        variances += (autocovariance[0, :, 0].diagonal()[None],)
        whole = Bank(
            Placement(table.origin, table.step, table.tolerance, hop),
            np.concatenate(filters) / table.scales,
            np.concatenate(variances) * table.scales**2,
        )
        kept = self._outlasting(whole)
        shares = self._shares_left(whole, kept) if kept.any() else whole.shares
        return WindowBank(whole.placement, whole.filters, whole.variances, shares, kept)

    def _workers(self, shared: tuple, task_count: int) -> Workers[tuple]:  # type: ignore[type-arg]
        if task_count == 1:
            return Workers(shared, None, 1)
        return Workers(shared, self.backend, self.n_jobs)

    @torch.no_grad()
    def _covariance(self, terms: Terms[Array], rows: Array, other_rows: Array) -> Array:
        """Return the terms' matrix (rows, M, other rows, M), averaged over shifts along the table."""
        table, channels, total = self.table, np.arange(len(self.noise)), 0.0
        tensors = terms.map(torch.as_tensor)
        for share in (np.arange(_AVERAGED_ORIGINS) + 0.5) / _AVERAGED_ORIGINS:
            start = table.origin + table.step * round(share * len(table.values))
            left, right = (
                np.column_stack(
                    [np.tile(channels, len(at)), start + table.step * at.repeat(len(channels))]
                )
                for at in (rows, other_rows)
            )
            total += evaluate.covariance(tensors, torch.tensor(left), torch.tensor(right)).numpy()
        return np.reshape(total, (len(rows), len(channels), -1, len(channels))) / _AVERAGED_ORIGINS

    def _autocovariance(self, order: int) -> Array:
        """Return the kernel's matrix among a row of the table and the rows before it, with noise."""
        rows, scales = -np.arange(order + 1), self.table.scales
        matrix = self._covariance(self.terms, rows, rows)
        np.einsum("titi->ti", matrix)[:] += self.noise
        return np.asarray(matrix / scales[:, None, None] / scales)

    def _outlasting(self, bank: Bank) -> Array:
        """Return which components remember more than a window can: seasons, lines and trends."""
        lengthscales = self.terms.variance[:, :, 0].mean(1) ** -0.5 / self.table.step
        return np.asarray(self.terms.seasonal | (lengthscales > bank.length))

    def _shares_left(self, bank: Bank, kept: Array) -> Array:
        """Return the share (bands, M) of the windows' power that the kept components leave."""
        lags = np.arange(len(bank.frequencies))
        blur = lag_window(bank.placement.hop, lags)

        def power(components: Array) -> Array:
            if not components.any():
                return np.zeros(bank.shares.shape)
            by_lag = self._covariance(self.terms.select(components), lags, lags[:1])[:, :, 0]
            return np.asarray(fft.dct(np.einsum("tii->ti", by_lag) * blur[:, None], 1, axis=0))

        numbers = np.unique(np.linspace(0, bank.count - 1, _AVERAGED_WINDOWS).astype(int))
        mean = np.mean([np.einsum("fii->fi", bank.spectrum(p)).real for p in numbers.tolist()], 0)
        # A line leaks into the bands beside it, and those must keep the other components' power.
        left = np.maximum(mean - power(kept), power(~kept) + self.noise)
        return np.asarray(np.minimum(left / mean, 1.0))
