"""A covariance on a grid, applied by FFTs: K v = Σ D T D v, for diagonal D and Toeplitz T."""

import numpy as np
from scipy import fft

from .._base.terms import Terms
from .._base.types import Array
from .._native.covariance import Covariance
from .._native.features import Points


def window_groups(terms: Terms[Array]) -> list[Array]:
    """The components that share one D: those that are stationary, and each of the others alone."""
    varies = terms.sharpness.any((1, 2)) | bool(terms.knots.size)
    used = terms.amplitude.any(1)
    groups = [np.flatnonzero(used & ~varies), *np.flatnonzero(used & varies)[:, None]]
    return [group for group in groups if len(group)]


def windows_at(terms: Terms[Array], channel: Array, x: Array) -> Array:
    """D for each group at these points, as (groups, points)."""
    offset = np.clip(x, terms.hold[:, 0], terms.hold[:, 1]) - terms.center
    offset = terms.sharpness[:, channel, 0] * (offset + terms.delay[:, channel, 0])
    windows = np.exp(-0.25 * offset**2) * terms.gain(channel, x)
    return np.asarray(windows[[group[0] for group in window_groups(terms)]])


class Toeplitz:
    """Each group's T among `rows` rows, for outputs that lie `shift` steps after their rows."""

    def __init__(self, terms: Terms[Array], step: float, rows: int, shift: float = 0.0) -> None:
        self.rows, self.size = rows, fft.next_fast_len(2 * rows, real=True)
        M, lags = terms.amplitude.shape[1], np.round(fft.fftfreq(self.size) * self.size) + shift
        outputs = Points.of(np.arange(M).repeat(self.size), np.tile(lags * step, M)[:, None])
        sources = Points.of(np.arange(M), np.zeros((M, 1)))
        flat = terms.steady()._replace(sharpness=np.zeros_like(terms.sharpness))
        self.spectra = []
        for group in window_groups(terms):
            lagged = np.zeros((M, M * self.size))
            for k in group:  # one at a time, as the points' features take more than the result
                lagged += Covariance(flat.select([k]), sources, outputs).matrix()
            self.spectra.append(fft.rfft(lagged.reshape(M, M, -1)).T.copy())

    def __call__(self, channel: Array, row: Array, values: Array) -> Array:
        """T v as (groups, M, rows), for each group's values (groups, points) in these cells."""
        M, out = self.spectra[0].shape[1], []
        for spectrum, own in zip(self.spectra, values, strict=True):
            table = np.bincount(channel * self.size + row, own, M * self.size).reshape(M, -1)
            mixed = spectrum @ fft.rfft(table).T[:, :, None]
            out.append(fft.irfft(mixed[:, :, 0].T, self.size)[:, : self.rows])
        return np.array(out)
