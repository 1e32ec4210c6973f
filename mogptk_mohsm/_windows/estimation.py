"""Testing a table for a changing spectrum, choosing the smoothing, and estimating the bank."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy import fft
from scipy.special import softmax

from .._base.terms import Terms
from .._base.types import Array
from .._kernels import evaluate
from .._kernels.bank import WindowBank
from .._native.bank import OVERLAP, Bank, Placement, lag_window
from .._parallel.workers import Workers
from .regression import as_filters, yule_walker
from .segment import BLOCK_ROWS, Segment, Smoothing
from .table import Table

# A long filter has this factor times √rows regressors, up to a limit.
_REGRESSORS_PER_ROOT = 2.5
_MAX_REGRESSORS = 192
# These are the rows between two windows, and the strengths of their prior, that are tried.
_HOPS = (32, 64, 128, 256, 512)
_SHRINKAGES = (1.0, 6.0, 36.0, 216.0)
# Gains that differ by about so many nats per reading count as alike.
_LIKE_GAINS = 0.003
# A hop is a multiple of this, which keeps the FFTs quick.
_HOP_MULTIPLE = 8
# A window spans at most so many readings, which bounds the work of inverting its spectrum.
MAX_WINDOW_READINGS = 8192
# A part of the table is cut into at most so many blocks.
_MAX_BLOCKS = 256
# The held-out blocks times the regressors come to this number, in each of so many parts.
_HELD_OUT_BLOCK_REGRESSORS = 8192
_CHOICE_PARTS = 4
# A short filter has about so many regressors, and at most this order.
_SHORT_REGRESSORS = 24
_MAX_SHORT_ORDER = 8
# The long filter must gain so many nats per reading over the short one.
_MIN_GAIN_OF_LONG_FILTER = 0.05
# The test for a change tries only a few smoothings.
_TEST_SMOOTHINGS = [Smoothing(hop, shrinkage) for hop in _HOPS[::2] for shrinkage in (12.0, 300.0)]
# The kernel's autocovariance, and the windows' spectrum, are averaged over so many places.
_AVERAGED_ORIGINS = 4
_AVERAGED_WINDOWS = 32

Shared = TypeVar("Shared")


class Settings(NamedTuple):
    order: int  # of each window's filter
    hop: int
    shrinkage: float
    window_count: int | None = None  # if the user has given it


class Evidence(NamedTuple):
    """What speaks for a bank, in nats per reading."""

    change: float  # what local spectra gain over one spectrum for all rows
    detail: float  # what that one spectrum gains over the stationary kernel


def filter_orders(table: Table) -> list[int]:
    """Return the even orders of a short filter and, if the table can support one, of a long one.

    A long filter resolves many lines. A short one is better at following a line that moves.
    """
    channel_count = table.values.shape[1]
    rows = len(table.row) / channel_count
    regressors = min(_REGRESSORS_PER_ROOT * np.sqrt(rows), _MAX_REGRESSORS)
    short = min(_SHORT_REGRESSORS / channel_count, _MAX_SHORT_ORDER)
    return sorted({max(2 * round(order / 2), 2) for order in (short, regressors / channel_count)})


class _Scores(NamedTuple):
    """How well one order of filter predicts a row from those before it, in nats per reading."""

    local_gains: Array  # of each smoothing, over one regression for all rows
    gain_over_kernel: float  # of that regression
    log_density: float  # under that regression


def _scores(shared: tuple[Array, list[Smoothing], bool], values: Array) -> _Scores:
    autocovariance, candidates, tapered = shared
    block_count = _HELD_OUT_BLOCK_REGRESSORS // autocovariance[..., 0, 0].size + 8
    segment = Segment(values, autocovariance, max(BLOCK_ROWS, len(values) // _MAX_BLOCKS))
    gains = segment.held_out_gains(candidates, block_count, tapered)
    return _Scores(gains, segment.gain_over_prior, segment.log_density)


def _segment_windows(shared: tuple[Array, Smoothing], part: tuple[Array, slice]) -> list[Array]:
    (autocovariance, smoothing), (values, kept) = shared, part
    segment = Segment(values, autocovariance, max(BLOCK_ROWS, smoothing.hop // 4))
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

    _windows_of_segment = staticmethod(_segment_windows)

    def evidence(self) -> Evidence:
        """Return the result of the cheap test, which predicts a row from a few rows before it."""
        order = filter_orders(self.table)[0]
        scores = self._mean_scores(self.table.parts(), order, _TEST_SMOOTHINGS, tapered=False)
        return Evidence(float(scores.local_gains.max()), float(scores.gain_over_kernel))

    def change_within_channels(self) -> float:
        """Return the mean `Evidence.change` of the channels, when each is tested alone."""
        autocovariance, gains = self._autocovariance(_MAX_SHORT_ORDER), []
        for j in range(len(self.noise)):
            shared = autocovariance[:, [j]][..., [j]], _TEST_SMOOTHINGS, False
            by_part = [
                _scores(shared, part[:, [j]]).local_gains for part in self._sample_of_parts()
            ]
            gains.append(np.mean(by_part, axis=0).max())
        return float(np.mean(gains))

    def _sample_of_parts(self) -> list[Array]:
        parts = self.table.parts()
        return parts[:: -(-len(parts) // _CHOICE_PARTS)]

    def best_settings(self, order: int | None = None, count: int | None = None) -> Settings:
        """Return the settings that predict held-out blocks best, among those that are not given."""
        orders = filter_orders(self.table) if order is None else [order]
        by_order = [self._best_smoothing(each, count) for each in orders]
        (short, of_short), (long, of_long) = by_order[0], by_order[-1]
        # What a longer memory gains in one step, it gains many times over across a gap. So that
        # gain counts twice.
        from_memory = of_long.log_density - of_short.log_density
        from_windows = of_long.local_gains.max() - of_short.local_gains.max()
        return long if 2 * from_memory + from_windows > _MIN_GAIN_OF_LONG_FILTER else short

    def _best_smoothing(self, order: int, count: int | None) -> tuple[Settings, _Scores]:
        """Return the best settings for one order, and the scores of all that were tried."""
        row_count, channel_count = self.table.values.shape
        longest = min(row_count // 2, MAX_WINDOW_READINGS // channel_count // OVERLAP)
        hops = [hop for hop in _HOPS if hop <= max(longest, _HOPS[0])]
        if count is not None:
            hops = [-(-(row_count - 1) // max(count - 1, 1))]
        candidates = [Smoothing(hop, shrinkage) for hop in hops for shrinkage in _SHRINKAGES]
        scores = self._mean_scores(self._sample_of_parts(), order, candidates, tapered=True)
        # Settings that score about alike are averaged, since chance would decide between them.
        weights = softmax(scores.local_gains / _LIKE_GAINS)
        mean_hop, shrinkage = np.exp(weights @ np.log(candidates)).tolist()
        if order <= _MAX_SHORT_ORDER:
            # Holding a block out empties the middle of a window, which biases the choice towards
            # long windows. A short filter is there to follow fast changes, so that is corrected.
            mean_hop /= 2
        hop = hops[0] if count else max(_HOP_MULTIPLE * round(mean_hop / _HOP_MULTIPLE), hops[0])
        return Settings(order, hop, shrinkage, count), scores

    def _mean_scores(
        self, parts: list[Array], order: int, candidates: list[Smoothing], tapered: bool
    ) -> _Scores:
        workers = self._workers((self._autocovariance(order), candidates, tapered), len(parts))
        readings = [np.count_nonzero(~np.isnan(part)) + 1e-9 for part in parts]
        by_field = zip(*workers.map(_scores, parts), strict=True)
        return _Scores._make(np.average(field, 0, readings) for field in by_field)

    def bank(self, settings: Settings) -> WindowBank:
        """Return the bank. Each segment of the table is estimated on its own, in parallel."""
        table, (order, hop, shrinkage, count) = self.table, settings
        segments = table.segments(hop, count or -(-(len(table.values) - 1) // hop) + 1)
        autocovariance = self._autocovariance(order)
        workers = self._workers((autocovariance, Smoothing(hop, shrinkage)), len(segments))
        filters, variances = zip(*workers.map(self._windows_of_segment, segments), strict=True)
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

    def _workers(self, shared: Shared, task_count: int) -> Workers[Shared]:
        if task_count == 1:
            return Workers(shared, None, 1)
        return Workers(shared, self.backend, self.n_jobs)

    @torch.no_grad()
    def _covariance(self, terms: Terms[Array], rows: Array, other_rows: Array) -> Array:
        """Return the terms' matrix (rows, M, other rows, M), averaged along the table."""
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
        """Return the kernel's matrix among a row and the rows before it, with noise."""
        rows, scales = -np.arange(order + 1), self.table.scales
        matrix = self._covariance(self.terms, rows, rows)
        np.einsum("titi->ti", matrix)[:] += self.noise
        return np.asarray(matrix / scales[:, None, None] / scales)

    def _outlasting(self, bank: Bank) -> Array:
        """Return which components remember more than a window can: seasons, lines and trends."""
        terms = self.terms
        lengthscales = terms.variance[:, :, 0].mean(1) ** -0.5
        # A season that fades before it comes round is just another short-range component.
        needed: Array = np.full(len(lengthscales), bank.length * self.table.step)
        needed[terms.seasonal] = 2 * np.pi / terms.season[np.flatnonzero(terms.seasonal), 0]
        return np.asarray(lengthscales > needed)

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
