"""The covariance of a bank of Hann windows, each with a whole cross-spectrum.

`docs/kernel.md` derives it. Positions count rows of the data's grid, window p is centred on row
p · hop, and frequencies are in radians per row.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.types import Array
from .features import compiled

# A window is so many hops long, and so that many windows are open at any position.
OVERLAP = 4
# The first and the last window are repeated so often, so that a forecast starts from them.
EDGE_REPEATS = 2
# The noise takes this share of a spectrum's lowest value, which leaves the rest positive definite.
_NOISE_SHARE = 0.98
# The cached tables of lags may hold so many entries in all.
_MAX_CACHED_ENTRIES = 2**23


class Placement(NamedTuple):
    """Where the windows lie on the model's clock."""

    origin: float  # the time of row zero
    step: float
    tolerance: float  # A time within so many rows of a row counts as on it.
    hop: int  # the rows from one window's centre to the next

    def positions(self, x: Array) -> Array:
        """Return the times in rows."""
        position = (x - self.origin) / self.step
        row = position.round()
        return np.where(np.abs(position - row) <= self.tolerance, row, position)

    def times(self, positions: Array) -> Array:
        return self.origin + self.step * positions


def taper(offset: Array) -> Array:
    """Return a window's height so many hops from its centre. All windows' squares add up to one."""
    height = np.cos(np.pi * offset / OVERLAP) ** 2 / math.sqrt(3 * OVERLAP / 8)
    return np.where(np.abs(offset) < OVERLAP / 2, height, 0.0)


def lag_window(hop: int, lags: Array) -> Array:
    """Return the factor by which the windows damp a covariance at these lags, on average."""
    share = np.minimum(np.abs(lags) / (OVERLAP * hop), 1.0)
    angle = 2 * np.pi * share
    return np.asarray((1 - share) * (2 + np.cos(angle)) / 3 + np.sin(angle) / (2 * np.pi))


def adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix."""
    return np.asarray(matrices.conj().swapaxes(-1, -2))


@compiled
def _add_window(
    matrix: Array, table: Array, left: tuple[Array, ...], right: tuple[Array, ...]
) -> None:
    """Add one window's covariance between two sets of points on the grid.

    A set holds its points' places in the matrix, channels, rows and heights of the window.
    """
    places, channels, rows, heights = left
    other_places, other_channels, other_rows, other_heights = right
    for a in range(len(places)):
        by_channel, out = table[channels[a]], matrix[places[a]]
        for b in range(len(other_places)):
            lag = rows[a] - other_rows[b] + table.shape[2] // 2
            value = by_channel[other_channels[b], lag]
            out[other_places[b]] += heights[a] * other_heights[b] * value


class Bank:
    """P windows, and a last spectrum that serves all windows beyond the data.

    `filters` (P + 1, order + 1, M, M) are whitening filters, with lag zero first. `variances`
    (P + 1, M) are the channels' local mean squares, which cap the spectrum's peaks. `shares`
    (frequency bands, M) scale the power down where the kernel's other components hold it already.
    Left out, they are one.
    """

    def __init__(
        self, placement: Placement, filters: Array, variances: Array, shares: Array | None = None
    ) -> None:
        self.placement, self.filters, self.variances = placement, filters, variances
        self.count, self.channel_count = len(filters) - 1, filters.shape[-1]
        self.length = OVERLAP * placement.hop
        band_count = max(self.length, filters.shape[1])
        self.frequencies = np.linspace(0.0, np.pi, band_count + 1)
        # Every band but the first and the last stands for a negative frequency too.
        self.band_weights = np.full(band_count + 1, 1.0 / band_count)
        self.band_weights[[0, -1]] /= 2
        self.shares = np.ones((band_count + 1, self.channel_count)) if shares is None else shares
        self._tables: OrderedDict[int, Array] = OrderedDict()
        self._lock = threading.Lock()

    def spectrum_number(self, window: Array | int) -> Array:
        """Return which of the P + 1 spectra a window has. Windows go on beyond both ends."""
        nearest = np.clip(window, 0, self.count - 1)
        return np.where(np.abs(window - nearest) <= EDGE_REPEATS, nearest, self.count)

    def _scaled_precision(self, number: int) -> tuple[Array, Array]:
        """Return the inverse spectrum (bands, M, M) of the channels over their sd, and those sd."""
        sd, band_count = np.sqrt(self.variances[number]), len(self.frequencies) - 1
        response = fft.rfft(self.filters[number] * sd, 2 * band_count, axis=0)
        # A pole on the unit circle would give infinite power. With this ridge, one frequency band
        # holds at most M + 1 times a channel's variance, which is room for M coherent sinusoids.
        ridge = np.eye(self.channel_count) / (band_count * (self.channel_count + 1))
        return adjoint(response) @ response + ridge, sd

    def noise(self, number: int) -> Array:
        """Return the variance (M,) of the white noise that lies under a window's whole spectrum."""
        precision, sd = self._scaled_precision(number)
        return _white_floor(precision) * sd**2

    def spectrum(self, number: int) -> Array:
        """Return a window's cross-spectrum (bands, M, M) without its noise.

        White noise of unit variance would have the value one.
        """
        precision, sd = self._scaled_precision(number)
        scaled = np.linalg.inv(precision) - np.diag(_white_floor(precision))
        gain = sd * np.sqrt(self.shares)
        return np.asarray((scaled + adjoint(scaled)) / 2 * gain[:, :, None] * gain[:, None, :])

    def _table(self, number: int) -> Array:
        """Return a window's cross-covariance (M, M, lags), with lag zero in the middle."""
        with self._lock:
            if number in self._tables:
                self._tables.move_to_end(number)
                return self._tables[number]
        lags = np.arange(-self.length, self.length + 1)
        by_lag = fft.irfft(self.spectrum(number), axis=0)[lags]
        table = np.ascontiguousarray(by_lag.transpose(1, 2, 0))
        with self._lock:
            self._tables[number] = table
            if len(self._tables) > max(_MAX_CACHED_ENTRIES // table.size, 4 * OVERLAP):
                self._tables.popitem(last=False)
        return table

    def open_windows(self, position: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield each window that is open at some positions, their indices, and its height there."""
        hops = position / self.placement.hop
        order = np.argsort(hops, kind="stable")
        in_order, reach = hops[order], OVERLAP // 2
        windows = np.unique(np.unique(np.floor(hops))[:, None] + np.arange(1 - reach, reach + 1))
        starts = in_order.searchsorted(windows - reach, "right")
        stops = in_order.searchsorted(windows + reach, "left")
        for window, start, stop in zip(windows.tolist(), starts, stops, strict=True):
            if start < stop:
                indices = np.sort(order[start:stop])
                yield int(window), indices, taper(hops[indices] - window)

    def diagonal(self, channel: Array, x: Array) -> Array:
        """Return the prior variance at each point."""
        variance = np.zeros(len(x))
        for window, indices, height in self.open_windows(self.placement.positions(x)):
            table = self._table(int(self.spectrum_number(window)))
            variance[indices] += height**2 * table[:, :, self.length].diagonal()[channel[indices]]
        return variance

    def power(self, x: Array, omega: Array) -> Array:
        """Return each channel's spectral density (M, frequencies, times), on the model's clock.

        The angular frequencies `omega` are evenly spaced. Each gets the mean of the bands that are
        nearest to it, so that no narrow line falls between two of them.
        """
        step, spacing = self.placement.step, self.frequencies[1]
        edges = step * np.append(omega - omega[1] / 2, omega[-1] + omega[1] / 2).clip(0.0)
        band_edges = np.append(self.frequencies - spacing / 2, np.pi).clip(0.0)
        power = np.zeros((self.channel_count, len(omega), len(x)))
        for window, indices, height in self.open_windows(self.placement.positions(x)):
            by_band = np.einsum("fii->if", self.spectrum(int(self.spectrum_number(window)))).real
            so_far = np.pad((by_band * np.diff(band_edges)).cumsum(1), ((0, 0), (1, 0)))
            at_edges = np.array([np.interp(edges, band_edges, channel) for channel in so_far])
            density = step * np.diff(at_edges) / np.diff(edges)
            power[:, :, indices] += density[:, :, None] * height**2
        return power

    def noise_at(self, x: Array) -> Array:
        """Return the variance (M, times) of the white noise that the spectra leave out."""
        noise = np.array([self.noise(number) for number in range(self.count + 1)])
        variance = np.zeros((self.channel_count, len(x)))
        for window, indices, height in self.open_windows(self.placement.positions(x)):
            variance[:, indices] += np.outer(noise[self.spectrum_number(window)], height**2)
        return variance

    def covariance(self, channel: Array, x: Array, other_channel: Array, other_x: Array) -> Array:
        """Return the matrix between two sets of points, which may lie between the grid's rows."""
        position, other_position = self.placement.positions(x), self.placement.positions(other_x)
        matrix = np.zeros((len(x), len(other_x)))
        others = {window: rest for window, *rest in self.open_windows(other_position)}
        for window, indices, height in self.open_windows(position):
            if window not in others:
                continue
            other_indices, other_height = others[window]
            number, centre = int(self.spectrum_number(window)), float(window) * self.placement.hop
            left = channel[indices], position[indices] - centre
            right = other_channel[other_indices], other_position[other_indices] - centre
            if (left[1] % 1).any() or (right[1] % 1).any():
                stationary = self._summed_over_bands(number, left, right)
                tapered = stationary * np.outer(height, other_height)
                matrix[np.ix_(indices, other_indices)] += tapered
            else:
                _add_window(
                    matrix,
                    self._table(number),
                    (indices, left[0], left[1].astype(np.int64), height),
                    (other_indices, right[0], right[1].astype(np.int64), other_height),
                )
        return matrix

    def upper_triangle(self, channel: Array, x: Array) -> Array:
        """Return the upper triangle of the matrix among some points, with zeros below it."""
        return np.triu(self.covariance(channel, x, channel, x))

    def _summed_over_bands(
        self, number: int, left: tuple[Array, Array], right: tuple[Array, Array]
    ) -> Array:
        """Return a window's stationary covariance between points of a channel and any position."""
        if len(left[0]) > len(right[0]):  # The work below grows with the points on the left.
            return self._summed_over_bands(number, right, left).T
        (channel, position), (other_channel, other_position) = left, right
        weighted = self.spectrum(number) * self.band_weights[:, None, None]
        waves, matrix = self._waves(position), np.empty((len(position), len(other_position)))
        is_on_grid = not (other_position % 1).any()
        other_waves = None if is_on_grid else self._waves(other_position)
        for j in np.unique(other_channel).tolist():
            columns = other_channel == j
            coefficients = waves * weighted[:, :, j].T[channel]
            if other_waves is None:
                by_row = fft.irfft(coefficients.conj() / self.band_weights, axis=1)
                matrix[:, columns] = by_row[:, other_position[columns].astype(int)]
            else:
                matrix[:, columns] = (coefficients @ adjoint(other_waves[columns])).real
        return matrix

    def _waves(self, position: Array) -> Array:
        distinct, place = np.unique(position, return_inverse=True)
        return np.asarray(np.exp(1j * np.outer(distinct, self.frequencies))[place])


def _white_floor(precision: Array) -> Array:
    """Return variances (M,) that can be taken off the spectrum at every frequency."""
    largest = np.einsum("fii->fi", precision).real.max(0)
    # By Gershgorin's theorem, no eigenvalue exceeds the largest sum of a row.
    bound = (np.abs(precision) / np.sqrt(np.outer(largest, largest))).sum(2).max()
    return np.asarray(_NOISE_SHARE / (bound * largest))
