"""These loops serve a cross-spectrum on a grid: they give envelope spectra and small inverses."""

import math

import numpy as np
from scipy.fft import rfft
from scipy.linalg.lapack import zpotrf, zpotri

from .._base.terms import GAUSSIAN, MATERN12
from .._base.types import Array
from .features import compiled

MIN_CHANNELS_FOR_LAPACK = 20  # With fewer channels the plain loop inverts faster.


@compiled
def envelope_spectra(envelope: Array, frequency: Array, variance: Array, omega: Array) -> Array:
    """Return each sampled envelope's spectrum around ±μ, and its derivatives for μ and S.

    The axes are (value or derivative, even or odd in μ, K, ω). All quantities are in units of the
    grid's step.
    """
    out = np.zeros((3, 2, len(envelope), len(omega)))
    phasors = np.exp(-1j * omega)
    for k, kind in enumerate(envelope):
        S = variance[k]
        rate = math.sqrt(S if kind == MATERN12 else 3.0 * S)
        for side in (1.0, -1.0):
            pole = np.exp(complex(-rate, side * frequency[k]))
            for f in range(len(omega)):
                value = d_gap = d_variance = 0.0
                if kind == GAUSSIAN:
                    max_alias = min(int(1.0 + rate / 2.0), 50)
                    for alias in range(-max_alias, max_alias + 1):
                        gap = omega[f] - side * frequency[k] + math.tau * alias
                        if gap * gap < 100.0 * S:
                            density = math.sqrt(math.tau / S) * math.exp(-0.5 * gap * gap / S)
                            value += density
                            d_gap -= density * gap / S
                            d_variance += 0.5 * density * (gap * gap / S - 1.0) / S
                else:
                    # The sums of zⁿ, n zⁿ and n² zⁿ over the lags n have closed forms.
                    z = pole * phasors[f]
                    zeroth = 1.0 / (1.0 - z)
                    first = z * zeroth * zeroth
                    value = 2.0 * zeroth.real - 1.0
                    d_gap = 2.0 * first.imag
                    d_rate = -2.0 * first.real
                    if kind != MATERN12:
                        second = first * (1.0 + z) * zeroth
                        value += 2.0 * rate * first.real
                        d_gap += 2.0 * rate * second.imag
                        d_rate = -2.0 * rate * second.real
                    d_variance = 0.5 * d_rate * rate / S
                for row, entry in enumerate((max(value, 0.0), -side * d_gap, d_variance)):
                    out[row, 0, k, f] += 0.5 * entry
                    out[row, 1, k, f] += 0.5 * entry * side
    return out


def season_spectrum(kind: int, cycles: int, detail: float, variance: float, rows: int) -> Array:
    """Return a season's spectrum, and its derivatives for κ and S, on a circular grid.

    The grid has `rows` points and holds `cycles` periods. The lag is measured by its chord, which
    keeps the covariance valid on the circle.
    """
    angle = np.pi * np.arange(rows) / rows
    seasonal_chord2 = 4.0 * np.sin(cycles * angle) ** 2
    lag_chord2 = (rows / np.pi * np.sin(angle)) ** 2
    r2 = detail * seasonal_chord2 + variance * lag_chord2
    if kind == GAUSSIAN:
        value = np.exp(-0.5 * r2)
        slope = -0.5 * value
    elif kind == MATERN12:
        value = np.exp(-np.sqrt(r2))
        slope = -0.5 * value / np.sqrt(r2 + 1e-200)
    else:
        r = np.sqrt(3.0 * r2)
        decay = np.exp(-r)
        value = (1.0 + r) * decay
        slope = -1.5 * decay
    spectra = rfft([value, slope * seasonal_chord2, slope * lag_chord2]).real
    spectra[0] = np.maximum(spectra[0], 0.0)
    return np.asarray(spectra)


@compiled
def _invert_small(S: Array) -> tuple[Array, Array]:
    """Return the log determinants and the inverses, by Gauss–Jordan elimination."""
    F, M, _ = S.shape
    log_det = np.zeros(F)
    inverse = S.copy()
    for f in range(F):
        A = inverse[f]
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
    return log_det, inverse


def invert(S: Array) -> tuple[Array, Array]:
    """Return the log determinants and the inverses of a stack of Hermitian matrices.

    The log determinant of an indefinite matrix is NaN.
    """
    if S.shape[1] < MIN_CHANNELS_FOR_LAPACK:
        return _invert_small(S)
    log_det = np.empty(len(S))
    inverse = np.empty_like(S)
    for f, matrix in enumerate(S):
        factor, failed = zpotrf(matrix, lower=True)
        log_det[f] = np.nan if failed else 2.0 * np.log(factor.diagonal().real).sum()
        lower_triangle = zpotri(factor, lower=True, overwrite_c=True)[0]
        np.add(lower_triangle, lower_triangle.conj().T, out=inverse[f])
    np.einsum("fii->fi", inverse)[:] /= 2.0
    return log_det, inverse
