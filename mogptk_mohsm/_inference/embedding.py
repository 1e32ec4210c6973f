"""Filling a grid's gaps under a cross-spectrum, so that its Fourier transform can be taken.

This is the E step of Monte Carlo EM by periodic embedding (Guinness 2019, "Spectral density
estimation for random fields via periodic embeddings").
On a circle the precision matrix is a convolution. The gaps' values given the rest solve a system
in its rows and columns at the gaps, by conjugate gradients.
"""

import numpy as np
from scipy import fft

from .._base.types import Array
from .._native import lapack
from .._native.features import compiled

_DRAWS = 4
# The preconditioner solves exactly among this many gaps at a time, and some on either side.
_BLOCK, _OVERLAP = 256, 48
# The squared error that may be left in a gap, as a share of its variance.
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 80


@compiled
def _among(lagged: Array, time: Array, channel: Array) -> Array:
    """The upper triangle of the precision among some cells, in order of time."""
    out = np.zeros((len(time), len(time)))
    for a in range(len(time)):
        own = lagged[channel[a]]
        for b in range(a, len(time)):
            out[a, b] = own[time[b] - time[a], channel[b]]
        out[a, a] *= 1.0 + 1e-10
    return out


def _convolve(spectrum: Array, tables: Array) -> Array:
    return fft.irfft(spectrum @ fft.rfft(tables, axis=0), len(tables), axis=0)


class Embedding:
    """Keeps its random numbers and its last solution, so that rounds converge and get quicker."""

    def __init__(self, table: Array, seed: int) -> None:
        self.gaps = np.nonzero(np.isnan(table))
        self.known = np.nan_to_num(table)[:, :, None]
        white = np.random.default_rng(seed).standard_normal((*table.shape, _DRAWS))
        self.white = fft.rfft(white, axis=0)
        self.solution = np.zeros((len(self.gaps[0]), 1 + _DRAWS))

    def transform(self, spectrum: Array) -> Array:
        """Z (frequency, M, n), where ZZᴴ estimates the whole table's expected periodogram.

        The first column belongs to the table with its gaps' means, the others to errors in those.
        """
        T = len(self.known)
        prior = fft.irfft(np.linalg.cholesky(spectrum) @ self.white, T, axis=0)
        tables = np.concatenate([self.known, prior], axis=2)
        tables[self.gaps] = self.solution
        self._solve(np.linalg.inv(spectrum), tables)
        self.solution = tables[self.gaps]
        tables[:, :, 1:] = (prior - tables[:, :, 1:]) / np.sqrt(_DRAWS)
        return fft.rfft(tables, axis=0, norm="ortho")

    def _solve(self, precision: Array, tables: Array) -> None:
        """Move the gaps of each table to their means given the rest."""
        time, channel = self.gaps
        lagged = fft.irfft(precision, len(tables), axis=0).transpose(2, 0, 1).copy()
        count = -(-len(time) // _BLOCK)
        edges = np.arange(count + 1) * len(time) // count
        blocks = [
            slice(max(a - _OVERLAP, 0), b + _OVERLAP)
            for a, b in zip(edges, edges[1:], strict=False)
        ]
        factors = [_among(lagged, time[block], channel[block]) for block in blocks]
        for factor in factors:
            lapack.factorise(factor)

        def precondition(residual: Array) -> Array:
            out = np.zeros_like(residual)
            for block, factor in zip(blocks, factors, strict=True):
                out[block] += lapack.solve(
                    factor, lapack.solve(factor, residual[block].T.copy()), True
                ).T
            return out

        residual, spread = -_convolve(precision, tables)[self.gaps], np.zeros_like(tables)
        direction, move = precondition(residual), np.zeros_like(residual)
        size = (residual * direction).sum(0)
        for _ in range(_MOST_ITERATIONS):
            if size.max() < _TOLERANCE * len(time):
                break
            spread[self.gaps] = direction
            image = _convolve(precision, spread)[self.gaps]
            length = size / ((direction * image).sum(0) + 1e-300)
            move += length * direction
            residual -= length * image
            smoothed = precondition(residual)
            before, size = size, (residual * smoothed).sum(0)
            direction = smoothed + size / (before + 1e-300) * direction
        tables[self.gaps] += move
