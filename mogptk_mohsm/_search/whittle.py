"""Whittle's likelihood: on a grid, a stationary process has independent Fourier coefficients.

Neighbouring frequencies are pooled into bands, so that a call's cost hardly grows with the length
of the data. To see windows, each band is transformed back to time and cut into tiles.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.linalg.lapack import zpotrf, zpotri

from .._native.features import compiled
from .._types import Array
from .candidate import Candidate, Masks
from .grid import Grid
from .realise import Gradient, Realised
from .spectrum import Spectrum, Tiling, delay_turns, steps_of_delay

# A band's width, as a share of its distance from zero and from the nearest line.
_BAND_WIDTH = 0.15
# A tile's width as a share of its frequency, its least width in bins, and the most tiles in time.
_TILE_WIDTH, _LEAST_BINS, _SLICES = 0.4, 4, 8
_INPUTS = 64  # at which windows are evaluated
_PROBES = 6
# From this many channels on, LAPACK inverts faster than the plain loop.
_MANY_CHANNELS = 20
_UNSEEN = ("log_variance_dev", "frequency_dev", "delay_dev", "log_sharpness_dev", "level")


@compiled
def _invert_small(S: Array) -> tuple[Array, Array]:
    """The log determinants and the inverses of small Hermitian matrices; NaN if indefinite."""
    F, M, _ = S.shape
    log_det, P = np.zeros(F), S.copy()
    for f in range(F):
        A = P[f]
        for j in range(M):
            pivot = A[j, j].real
            log_det[f] += math.log(pivot) if pivot > 0 else math.nan
            A[j, j] = 1.0
            for m in range(M):
                A[j, m] *= 1.0 / pivot
            for i in range(M):
                if i != j:
                    factor = A[i, j]
                    A[i, j] = 0.0
                    for m in range(M):
                        A[i, m] -= factor * A[j, m]
    return log_det, P


def _invert(S: Array) -> tuple[Array, Array]:
    if S.shape[1] < _MANY_CHANNELS:
        return _invert_small(S)
    log_det, inverse = np.empty(len(S)), np.empty_like(S)
    for f, matrix in enumerate(S):
        factor, failed = zpotrf(matrix, lower=True)
        log_det[f] = np.nan if failed else 2.0 * np.log(factor.diagonal().real).sum()
        half = zpotri(factor, lower=True, overwrite_c=True)[0]
        np.add(half, half.conj().T, out=inverse[f])
    np.einsum("fii->fi", inverse)[:] /= 2.0
    return log_det, inverse


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _band_starts(count: int, lines: Array) -> Array:
    peaks, starts = np.append(lines, 0.0), [1]  # frequency zero belongs to the levels
    while starts[-1] < count:
        starts.append(starts[-1] + 1 + int(_BAND_WIDTH * np.abs(peaks - starts[-1]).min()))
    return np.array(starts[:-1])


class Whittle:
    """The likelihood of a completed grid's transform, in bands that suit models `near` this one."""

    tiling: Tiling | None = None

    def __init__(self, grid: Grid, transform: Array, near: Realised) -> None:
        self.grid, self.delay = grid, steps_of_delay(near, grid)
        omega = grid.omega
        lines = near.terms.frequency[near.candidate.oscillates, 0, 0] * grid.step
        starts = _band_starts(len(omega), np.abs(lines) / omega[1])
        self.counts = np.diff(starts, append=len(omega)).astype(float)
        self.omega = self.middles = np.add.reduceat(omega, starts) / self.counts
        self._pool(transform * delay_turns(-self.delay, omega), starts, near)

    def _pool(self, transform: Array, starts: Array, near: Realised) -> None:
        self.scatter = np.add.reduceat(transform @ adjoint(transform), starts)

    def __call__(self, model: Realised) -> tuple[float, Gradient]:
        spectrum, scatter = Spectrum(model, self.grid, self.omega, self.tiling), self.scatter
        if model.candidate.lagged:
            turns = delay_turns(self.delay - steps_of_delay(model, self.grid), self.middles)
            scatter = turns * scatter * adjoint(turns)
        log_det, precision = _invert(spectrum.matrix)
        ratio = precision @ scatter
        diagonal = np.einsum("fii->fi", ratio)
        gradient = spectrum.backward(self.counts[:, None, None] * precision - ratio @ precision)
        gradient.terms.delay[0, :, 0] = -2.0 * self.middles @ diagonal.imag / self.grid.step
        return float(self.counts @ log_det + diagonal.real.sum()), gradient

    def probes(self, model: Realised) -> Iterator[Gradient]:
        spectrum, rng = (
            Spectrum(model, self.grid, self.omega, self.tiling),
            np.random.default_rng(model.problem.seed),
        )
        root = adjoint(np.linalg.inv(np.linalg.cholesky(spectrum.matrix)))
        draws = root @ np.exp(2j * np.pi * rng.random((2, *root.shape[:2], _PROBES)))
        draws[0] *= np.sqrt(self.counts / (2 * _PROBES))[:, None, None]
        for a, b in np.moveaxis(draws, -1, 0):
            half = a[:, :, None] * b[:, None].conj()
            gradient = spectrum.backward(d_matrix := half + adjoint(half))
            turning = np.einsum("fij,fji->fi", d_matrix, spectrum.matrix).imag
            gradient.terms.delay[0, :, 0] = 2.0 * self.middles @ turning / self.grid.step
            yield gradient

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(_UNSEEN, True)

    def seconds(self, candidate: Candidate) -> float:
        count, M, _ = self.scatter.shape
        return 4e-4 + count * (1.5e-9 * M**3 + len(candidate) * (1e-7 + 1e-9 * M**2))


class TiledWhittle(Whittle):
    """Sees windows, at the price of a coarser view of frequency."""

    def _pool(self, transform: Array, starts: Array, near: Realised) -> None:
        bins, T = self.counts.astype(int), len(self.grid.table)
        # Lines are left out of the flattening, which would hide them.
        background = near.candidate.copy()
        background["log_size"][background.oscillates] -= 3.0
        spectrum = Spectrum(Realised(near.problem, background), self.grid, self.omega)
        power = np.einsum("fii->f", spectrum.matrix).real
        around = (np.arange(_INPUTS) + 0.5) / _INPUTS
        around = around[inside] if (inside := around * T < len(self.grid.x)).any() else around[:1]
        scatter, counts, over_frequency, over_x = [], [], [], []
        for bands in _merged(starts, bins):
            # Flattening the spectrum within a band keeps its coefficients in time independent.
            gain = np.zeros(len(bins))
            gain[bands] = 1.0 / power[bands] / np.average(1.0 / power[bands], weights=bins[bands])
            first, n = starts[bands.start], bins[bands].sum()
            flat = (
                transform[first : first + n]
                * np.repeat(np.sqrt(gain[bands]), bins[bands])[:, None, None]
            )
            in_time = fft.ifft(flat, axis=0, norm="ortho")
            for places in np.array_split(np.arange(n), min(n, _SLICES)):
                weight = _reach(around, places, n)
                if weight.sum() > 0.4 * len(places) / n * _INPUTS:  # not mostly in the empty rows
                    own = in_time[places].swapaxes(0, 1).reshape(in_time.shape[1], -1)
                    scatter.append(own @ adjoint(own))
                    counts.append(float(len(places)))
                    over_frequency.append(gain * bins / n)
                    over_x.append(weight / weight.sum())
        x = np.interp(around * T, np.arange(len(self.grid.x)), self.grid.x)
        self.tiling = Tiling(np.array(over_frequency).T.copy(), np.array(over_x).T.copy(), x)
        self.scatter, self.counts = np.array(scatter), np.array(counts)
        self.middles = self.omega @ self.tiling.over_frequency

    def hidden(self, candidate: Candidate) -> Masks:
        bandwidth = np.exp(0.5 * candidate["log_variance"]) * self.grid.step
        narrow = candidate.oscillates[:, None] & (bandwidth < self.grid.omega[1])
        return super().hidden(candidate) | {"frequency": narrow, "log_variance": narrow}


def _merged(starts: Array, bins: Array) -> Iterator[slice]:
    """Runs of bands that are wide enough to say when their power came."""
    first = 0
    for last in range(len(bins)):
        if (
            bins[first : last + 1].sum() >= max(_LEAST_BINS, _TILE_WIDTH * starts[first])
            or last == len(bins) - 1
        ):
            yield slice(first, last + 1)
            first = last + 1


def _reach(around: Array, places: Array, n: int) -> Array:
    """How much each point around the circle adds to these of a band's n coefficients in time."""
    apart = np.abs((around - places.mean() / n + 0.5) % 1.0 - 0.5)
    half, blur = 0.5 * len(places) / n, 1.0 / (math.tau * n)
    return (np.arctan((half - apart) / blur) + np.arctan((half + apart) / blur)) / np.pi
