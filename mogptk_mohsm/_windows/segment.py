"""Estimating the windows of one segment by expectation-maximisation, and scoring their settings.

Each pass fills the gaps under the present filters, and then estimates the filters from the filled
table. The E-step adds the gaps' posterior covariance by Monte Carlo, from one draw's deviation from
the mean. Rows are weighted by the inverse of their innovations' local variance, so that a loud
spell cannot decide alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import oaconvolve

from .._base.types import Array
from .._native.bank import OVERLAP, adjoint, lag_window
from .._native.filters import fill_gaps
from .regression import (
    NEGLIGIBLE_ROWS,
    Regression,
    as_filters,
    lagged,
    local_regressions,
    yule_walker,
)

# A window is estimated from rows under a Gaussian whose sd is this share of a hop.
REACH_PER_HOP = 0.7
# Rows are summed and held out in blocks of at least this many.
BLOCK_ROWS = 16
# The innovations' variance that weights a row is smoothed over so many rows.
_VARIANCE_ROWS = 32.0
# That variance is shrunk towards the window's, with the weight of so many rows.
_VARIANCE_PRIOR_ROWS = 3.0
# The kernel's autocovariance makes up for a segment with fewer rows than this for each regressor.
MIN_ROWS_PER_REGRESSOR = 3
# Further passes begin to learn from their own fills.
_LOCAL_PASSES = 2
# This is added to a held-out block's mean square, so that a constant block cannot gain without end.
_MIN_MEAN_SQUARE = 0.05
# What a window's length costs is measured on so many spectra, of at least so many bands.
_BLURRED_WINDOWS = 4
_BLUR_BANDS = 256


class Smoothing(NamedTuple):
    """How closely the windows follow the data. Cross-validation chooses both."""

    hop: int  # the rows between two windows
    shrinkage: float  # the strength of a window's prior, in rows


def _smoothed(values: Array, sd: float) -> Array:
    """Return Gaussian-weighted sums along the first axis, for values that are never negative."""
    reach = min(int(4 * sd) + 1, len(values))
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2)
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(oaconvolve(values, weights, "same", axes=0).clip(0.0))


def _local_mean(values: Array, weights: Array, sd: float) -> Array:
    """Return weighted means around each row, which tend to the overall mean far from any weight."""
    overall = ((values * weights).sum(0) + 1e-9) / (weights.sum(0) + 1e-9)
    total = _smoothed(values * weights, sd) + NEGLIGIBLE_ROWS * overall
    return np.asarray(total / (_smoothed(weights, sd) + NEGLIGIBLE_ROWS))


def block_weights(centres: Array, hop: int, row_count: int, block_rows: int) -> Array:
    """Return the weight (centres, blocks) of each block in the windows around these rows."""
    middles = np.arange(0, row_count, block_rows) + (block_rows - 1) / 2
    distance = (centres[:, None] - middles) / (REACH_PER_HOP * hop)
    # Subnormal numbers would slow the products down.
    return np.where(np.abs(distance) < 6.0, np.exp(-0.5 * distance**2), 0.0)


def _loss_from_blur(filters: Array, hop: int) -> float:
    """Return the nats per reading that these filters lose to the windows' finite length."""
    response = np.linalg.inv(
        fft.rfft(filters, 2 * max(_BLUR_BANDS, OVERLAP * hop, filters.shape[1]), axis=1)
    )
    spectra = response @ adjoint(response)
    by_lag = fft.irfft(spectra, axis=1)
    lags = fft.fftfreq(by_lag.shape[1], 1 / by_lag.shape[1])
    blurred = fft.rfft(by_lag * lag_window(hop, lags)[:, None, None], axis=1)
    growth = np.linalg.slogdet(blurred)[1] - np.linalg.slogdet(spectra)[1]
    return float(0.5 * growth.mean() / filters.shape[-1])


class Segment:
    """A table (rows, M) with NaN in its gaps, and the present estimate of its filters.

    The estimate starts at the stationary kernel's `autocovariance` (see `yule_walker`), and goes
    on at once to a regression of the whole segment.
    """

    def __init__(self, table: Array, autocovariance: Array, block_rows: int) -> None:
        self.table, self.autocovariance, self.block_rows = table, autocovariance, block_rows
        self.prior, prior_innovations = yule_walker(autocovariance)
        self.row_count, self.channel_count = table.shape
        self.order = len(self.prior) // self.channel_count
        self.filters, self.filter_of_row = (
            as_filters(self.prior, prior_innovations)[None],
            np.zeros(len(table), np.int64),
        )
        self.variance = np.ones(len(table))  # of each row's filtered values
        self._fill()
        self._estimate_variance(2 * _VARIANCE_ROWS)
        regression = self._regression()
        self.gain_over_prior = regression.gain_over_prior
        self.filters = regression.filters(np.zeros_like(self.prior)[None], None)
        self._estimate_variance(2 * _VARIANCE_ROWS)
        # The log density per reading under that regression, up to a constant. Akaike's penalty
        # makes it comparable between orders.
        weights = self._row_weights + 1e-12
        log_sd = np.log(regression.innovation_root.diagonal()).mean()
        log_sd += 0.5 * np.average(np.log(self.variance), weights=weights)
        self.log_density = -log_sd - regression.free_coefficients / max(weights.sum(), 1.0)
        self._fill()

    @cached_property
    def _row_weights(self) -> Array:
        """Return how much each row counts. That depends on the gaps alone, and so adds no bias."""
        weights = 1.0 - np.isnan(self.table).mean(1)
        weights[: self.order] = 0.0
        return np.asarray(weights)

    def _fill(self) -> None:
        """Fill the gaps, and keep the lagged rows of the fill and of a draw's deviation from it."""
        fills = fill_gaps(self.table, self.filters, self.filter_of_row, self.variance**-0.5)
        self.mean_rows, deviations = (lagged(fill, self.order) for fill in fills)
        self.uncertain = np.flatnonzero(deviations.any(1) & (self._row_weights > 0))
        self.deviation_rows = deviations[self.uncertain]

    def _estimate_variance(self, reach: float) -> Array:
        """Set each row's variance under the filters, and return its mean over `reach` rows."""
        taps = self.filters.swapaxes(2, 3).reshape(len(self.filters), -1, self.channel_count)
        squares = np.zeros(self.row_count)
        for rows, values in (
            (np.arange(self.row_count), self.mean_rows),
            (self.uncertain, self.deviation_rows),
        ):
            edges = self.filter_of_row[rows].searchsorted(np.arange(len(taps) + 1))
            for number, part in enumerate(map(slice, edges[:-1], edges[1:])):
                squares[rows[part]] += np.square(values[part] @ taps[number]).mean(1)
        weights = self._row_weights
        slow = _local_mean(squares, weights, reach)
        prior_rows = _VARIANCE_PRIOR_ROWS / self.channel_count
        total = _smoothed(squares * weights, _VARIANCE_ROWS) + prior_rows * slow
        self.variance = total / (_smoothed(weights, _VARIANCE_ROWS) + prior_rows)
        return slow

    def _scaled_rows(self) -> tuple[Array, Array]:
        scale = np.sqrt(self._row_weights / self.variance)[:, None]
        return self.mean_rows * scale, self.deviation_rows * scale[self.uncertain]

    def _regression(self) -> Regression:
        row_count = self._row_weights.sum()
        means, deviations = self._scaled_rows()
        products = means.T @ means + deviations.T @ deviations
        lacking = max(MIN_ROWS_PER_REGRESSOR * len(products) - row_count, 0.0)
        products = products + lacking * self.autocovariance.reshape(products.shape)
        return Regression.fitted(products / (row_count + lacking), row_count, self.prior)

    def _block_products(self, regression: Regression) -> tuple[Array, Array]:
        """Return each block's sum of products of whitened rows, and its number of rows."""
        means, deviations = (rows @ regression.whitening for rows in self._scaled_rows())
        starts = np.arange(0, self.row_count, self.block_rows)
        edges = self.uncertain.searchsorted(np.append(starts, self.row_count))
        products = np.empty((len(starts), means.shape[1], means.shape[1]))
        for number, start in enumerate(starts.tolist()):
            in_block = slice(edges[number], edges[number + 1])
            rows = np.vstack([means[start : start + self.block_rows], deviations[in_block]])
            np.dot(rows.T.copy(), rows, out=products[number])
        return products, np.add.reduceat(self._row_weights, starts)

    def _block_weights(self, centres: Array, hop: int) -> Array:
        return block_weights(centres, hop, self.row_count, self.block_rows)

    def held_out_gains(
        self, candidates: Sequence[Smoothing], block_count: int, tapered: bool
    ) -> Array:
        """Return by how many nats per reading each smoothing beats the segment's one regression.

        The gain is the mean over up to `block_count` blocks that are held out one at a time.
        Each block has its own variance, so that only the spectrum's shape counts.
        With `tapered`, each hop is charged for the lines that its windows blur.
        """
        regression = self._regression()
        products, row_counts = self._block_products(regression)
        if not row_counts.any():
            return np.zeros(len(candidates))
        usable = np.flatnonzero(row_counts >= 0.5 * np.median(row_counts[row_counts > 0]))
        tested = usable[np.linspace(0, len(usable) - 1, min(block_count, len(usable))).astype(int)]
        channel_count, gains = self.channel_count, {}
        mean_products = products[tested] / row_counts[tested, None, None] / channel_count
        steady = np.einsum("pii->p", mean_products[:, :channel_count, :channel_count])
        for hop in {candidate.hop for candidate in candidates}:
            weights = self._block_weights((tested + 0.5) * self.block_rows - 0.5, hop)
            weights[np.arange(len(tested)), tested] = 0.0
            around = np.tensordot(weights, products, 1), weights @ row_counts
            for candidate in (candidate for candidate in candidates if candidate.hop == hop):
                changes, covariances = local_regressions(
                    *around, channel_count, candidate.shrinkage
                )
                identity = np.broadcast_to(np.eye(channel_count), covariances.shape)
                taps = np.concatenate([identity, -changes], axis=1)
                residual = taps.swapaxes(1, 2) @ mean_products @ taps
                local = np.einsum("pii->p", np.linalg.solve(covariances, residual))
                ratio = (steady + _MIN_MEAN_SQUARE) / (local + _MIN_MEAN_SQUARE)
                gains[candidate] = 0.5 * np.log(ratio).mean()
            if tapered:
                of_this_hop = [candidate for candidate in gains if candidate.hop == hop]
                best = max(of_this_hop, key=gains.__getitem__)
                sample = slice(None, None, -(-len(tested) // _BLURRED_WINDOWS))
                local = local_regressions(
                    around[0][sample], around[1][sample], channel_count, best.shrinkage
                )
                loss = _loss_from_blur(regression.filters(*local), hop)
                gains |= {candidate: gains[candidate] - loss for candidate in of_this_hop}
        return np.array([gains[candidate] for candidate in candidates])

    def windows(self, smoothing: Smoothing, count: int) -> tuple[Array, Array]:
        """Return the filters and the local variances of `count` windows, the first on row zero."""
        hop, reach = smoothing.hop, REACH_PER_HOP * smoothing.hop
        centres = np.minimum(hop * np.arange(count), self.row_count - 1)
        weights = self._block_weights(centres, hop)
        for number in range(_LOCAL_PASSES):
            if number:
                self._fill()
            regression = self._regression()
            products, row_counts = self._block_products(regression)
            around = np.tensordot(weights, products, 1), weights @ row_counts
            local = local_regressions(*around, self.channel_count, smoothing.shrinkage)
            self.filters = regression.filters(*local)
            self.filter_of_row = np.minimum(
                (np.arange(self.row_count) + hop // 2) // hop, count - 1
            )
            innovation_variance = self._estimate_variance(reach)
        filters = self.filters / np.sqrt(innovation_variance[centres])[:, None, None, None]
        squares = self.mean_rows[:, : self.channel_count] ** 2
        squares[self.uncertain] += self.deviation_rows[:, : self.channel_count] ** 2
        variances = _local_mean(squares, np.ones(squares.shape), hop)[centres]
        return filters, np.maximum(variances, 1e-12)
