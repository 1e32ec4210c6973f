"""This module imputes a grid's gaps under a cross-spectrum, so that its FFT can be taken.

This is the E step of Monte Carlo EM by periodic embedding (Guinness 2019, "Spectral density
estimation for random fields via periodic embeddings"). On a circle, multiplying by the precision
matrix is a convolution. The gaps' conditional means solve a linear system in that matrix's rows and
columns at the gaps, which is done by conjugate gradients.
"""

import math

import numpy as np
from scipy import fft

from .._base.types import Array
from .._native import lapack
from .._native.features import compiled

# Up to this many conditional draws stand for the uncertainty in the gaps. A large table averages
# over its own gaps, so its draws need hold only so many cells in all.
_MAX_DRAWS = 4
_DRAWN_CELLS = 80_000
# The preconditioner solves exactly for this many missing cells at a time.
_BLOCK_CELLS = 256
# Each of its blocks also includes this many missing cells on either side.
_OVERLAP_CELLS = 48
# This much squared error may be left in a missing cell, as a share of its variance.
_TOLERANCE = 1e-3
# Conjugate gradients stop after this many iterations, even if they have not converged.
_MAX_ITERATIONS = 80


@compiled
def _precision_among(precision_by_lag: Array, time: Array, channel: Array) -> Array:
    """Return the upper triangle of the precision among some cells, which are in order of time."""
    out = np.zeros((len(time), len(time)))
    for a in range(len(time)):
        from_channel = precision_by_lag[channel[a]]
        for b in range(a, len(time)):
            out[a, b] = from_channel[time[b] - time[a], channel[b]]
        out[a, a] *= 1.0 + 1e-10
    return out


def _convolve(spectrum: Array, tables: Array) -> Array:
    """Return the circular convolution of the tables with the filter that has this spectrum."""
    return fft.irfft(spectrum @ fft.rfft(tables, axis=0), len(tables), axis=0)


class Embedding:
    """An embedding imputes the gaps of one table, under a new spectrum in each round of EM.

    It keeps its random numbers, so that the rounds converge, and its last solution as a warm start.
    """

    def __init__(self, table: Array, seed: int) -> None:
        self.gaps = np.nonzero(np.isnan(table))
        self.known = np.nan_to_num(table)[:, :, None]
        self.draw_count = min(math.ceil(_DRAWN_CELLS / table.size), _MAX_DRAWS)
        white = np.random.default_rng(seed).standard_normal((*table.shape, self.draw_count))
        self.white = fft.rfft(white, axis=0)
        self.solution = np.zeros((len(self.gaps[0]), 1 + self.draw_count))

    def transform(self, spectrum: Array) -> Array:
        """Return Z (frequency, M, n), where ZZᴴ estimates the complete table's periodogram.

        The first column is the transform of the table with conditional means in its gaps. The other
        columns are the transforms of scaled draws of the errors in those means.
        """
        T = len(self.known)
        prior = fft.irfft(np.linalg.cholesky(spectrum) @ self.white, T, axis=0)
        tables = np.concatenate([self.known, prior], axis=2)
        tables[self.gaps] = self.solution
        self._solve(np.linalg.inv(spectrum), tables)
        self.solution = tables[self.gaps]
        tables[:, :, 1:] = (prior - tables[:, :, 1:]) / np.sqrt(self.draw_count)
        return fft.rfft(tables, axis=0, norm="ortho")

    def _solve(self, precision: Array, tables: Array) -> None:
        """Set the gaps of each table, in place, to their means given the other cells."""
        time, channel = self.gaps
        precision_by_lag = fft.irfft(precision, len(tables), axis=0).transpose(2, 0, 1).copy()
        count = math.ceil(len(time) / _BLOCK_CELLS)
        edges = np.arange(count + 1) * len(time) // count
        blocks = [
            slice(max(start - _OVERLAP_CELLS, 0), stop + _OVERLAP_CELLS)
            for start, stop in zip(edges, edges[1:], strict=False)
        ]
        factors = [
            _precision_among(precision_by_lag, time[block], channel[block]) for block in blocks
        ]
        for factor in factors:
            lapack.factorise(factor)

        def precondition(residual: Array) -> Array:
            out = np.zeros_like(residual)
            for block, factor in zip(blocks, factors, strict=True):
                whitened = lapack.solve(factor, residual[block].T.copy())
                out[block] += lapack.solve(factor, whitened, transposed=True).T
            return out

        residual = -_convolve(precision, tables)[self.gaps]
        direction = precondition(residual)
        direction_tables = np.zeros_like(tables)
        correction = np.zeros_like(residual)
        squared_norm = (residual * direction).sum(0)
        for _ in range(_MAX_ITERATIONS):
            if squared_norm.max() < _TOLERANCE * len(time):
                break
            direction_tables[self.gaps] = direction
            product = _convolve(precision, direction_tables)[self.gaps]
            step_length = squared_norm / ((direction * product).sum(0) + 1e-300)
            correction += step_length * direction
            residual -= step_length * product
            preconditioned = precondition(residual)
            previous_norm = squared_norm
            squared_norm = (residual * preconditioned).sum(0)
            direction = preconditioned + squared_norm / (previous_norm + 1e-300) * direction
        tables[self.gaps] += correction
