"""The loops behind a cross-spectrum on a grid: the envelopes' spectra, and many small inverses."""

import math

import numpy as np
from scipy.fft import rfft
from scipy.linalg.lapack import zpotrf, zpotri

from .._base.terms import GAUSSIAN, MATERN12
from .._base.types import Array
from .features import compiled

_MANY_CHANNELS = 20  # from which LAPACK inverts faster than the plain loop


@compiled
def envelope_spectra(envelope: Array, frequency: Array, variance: Array, omega: Array) -> Array:
    """Each sampled envelope's spectrum around ±μ, and its slopes for μ and S.

    The axes are (value or slope, even or odd in μ, K, ω). All is in units of the grid's step.
    """
    out = np.zeros((3, 2, len(envelope), len(omega)))
    turns = np.exp(-1j * omega)
    for k, kind in enumerate(envelope):
        S = variance[k]
        rate = math.sqrt(S if kind == MATERN12 else 3.0 * S)
        for side in (1.0, -1.0):
            pole = np.exp(complex(-rate, side * frequency[k]))
            for f in range(len(omega)):
                value = by_gap = by_variance = 0.0
                if kind == GAUSSIAN:
                    reach = min(int(1.0 + rate / 2.0), 50)
                    for alias in range(-reach, reach + 1):
                        gap = omega[f] - side * frequency[k] + math.tau * alias
                        if gap * gap < 100.0 * S:
                            own = math.sqrt(math.tau / S) * math.exp(-0.5 * gap * gap / S)
                            value += own
                            by_gap -= own * gap / S
                            by_variance += 0.5 * own * (gap * gap / S - 1.0) / S
                else:
                    # Sums over lags n of zⁿ, n zⁿ and n² zⁿ.
                    z = pole * turns[f]
                    zeroth = 1.0 / (1.0 - z)
                    first = z * zeroth * zeroth
                    value, by_gap, by_rate = (
                        2.0 * zeroth.real - 1.0,
                        2.0 * first.imag,
                        -2.0 * first.real,
                    )
                    if kind != MATERN12:
                        second = first * (1.0 + z) * zeroth
                        value += 2.0 * rate * first.real
                        by_gap += 2.0 * rate * second.imag
                        by_rate = -2.0 * rate * second.real
                    by_variance = 0.5 * by_rate * rate / S
                for row, own in enumerate((max(value, 0.0), -side * by_gap, by_variance)):
                    out[row, 0, k, f] += 0.5 * own
                    out[row, 1, k, f] += 0.5 * own * side
    return out


def season_spectrum(kind: int, cycles: int, detail: float, variance: float, rows: int) -> Array:
    """A season's spectrum on a circle of so many rows and cycles, and its slopes for κ and S.

    The lag is measured by its chord, which keeps the covariance valid on the circle.
    """
    angle = np.pi * np.arange(rows) / rows
    by_detail, by_variance = 4.0 * np.sin(cycles * angle) ** 2, (rows / np.pi * np.sin(angle)) ** 2
    r2 = detail * by_detail + variance * by_variance
    if kind == GAUSSIAN:
        slope = -0.5 * (value := np.exp(-0.5 * r2))
    elif kind == MATERN12:
        slope = -0.5 * (value := np.exp(-np.sqrt(r2))) / np.sqrt(r2 + 1e-200)
    else:
        decay = np.exp(-(r := np.sqrt(3.0 * r2)))
        value, slope = (1.0 + r) * decay, -1.5 * decay
    spectra = rfft([value, slope * by_detail, slope * by_variance]).real
    spectra[0] = np.maximum(spectra[0], 0.0)
    return np.asarray(spectra)


@compiled
def _invert_small(S: Array) -> tuple[Array, Array]:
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


def invert(S: Array) -> tuple[Array, Array]:
    """The log determinants and the inverses of Hermitian matrices; NaN if indefinite."""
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
