"""This module gives one channel's spectra in closed form, for one input dimension.

In τ = x − x′ and x̄ = (x + x′)/2, a component is a window in x̄ times a function of τ:

    A² exp(−½ l² (x̄ − c + θ)²) · envelope(S τ²) exp(−l² τ²/8) cos(μτ)
"""

import math

import numpy as np
from scipy.special import erfcx

from .._base.terms import GAUSSIAN, MATERN12, Terms
from .._base.types import Array
from .._native.spectra import season_spectrum

MAX_HARMONICS = 240  # A plot has no more frequencies than this.


def _envelope_transform(kind: int, variance: float, sharpness: float, omega: Array) -> Array:
    """Return ∫ envelope(S τ²) exp(−b τ²) exp(−iωτ) dτ, with b = l²/8."""
    b = sharpness**2 / 8
    if kind == GAUSSIAN:
        return np.sqrt(math.tau / (variance + 2 * b)) * np.exp(-0.5 * omega**2 / (variance + 2 * b))
    rate = math.sqrt(variance if kind == MATERN12 else 3 * variance)
    z = rate + 1j * omega
    # These are the integrals of exp(−zτ − bτ²), and of τ times it, over τ > 0. For small b the
    # closed form of the second suffers from cancellation, so their series are used there.
    zeroth = 1 / z - 2 * b / z**3
    first = 1 / z**2 - 6 * b / z**4
    large_b = b > 1e-6 * np.abs(z) ** 2
    if large_b.any():
        zeroth[large_b] = math.sqrt(math.pi / (4 * b)) * erfcx(z[large_b] / (2 * math.sqrt(b)))
        first[large_b] = (1 - z[large_b] * zeroth[large_b]) / (2 * b)
    return 2.0 * (zeroth if kind == MATERN12 else zeroth + rate * first).real


def as_harmonics(terms: Terms[Array], highest: float) -> Terms[Array]:
    """Return the terms with each season expanded into its harmonics up to the frequency `highest`.

    Every harmonic keeps the season's bandwidth. That is exact for a Gaussian envelope. Under a
    Matérn envelope, the high harmonics are in truth broader.
    """
    source: list[int] = []
    frequencies: list[float] = []
    shares: list[float] = []
    for k, kind in enumerate(terms.envelope.tolist()):
        share = np.ones(1)
        fundamental = 0.0
        if terms.seasonal[k]:
            fundamental, detail = terms.season[k]
            count = int(min(highest / fundamental, MAX_HARMONICS)) + 1
            grid_size = 8 * MAX_HARMONICS
            share = season_spectrum(kind, 1, detail, 0.0, grid_size)[0, :count] / grid_size
            share[1:] *= 2.0
        source += [k] * len(share)
        shares.extend(share)
        frequencies += [fundamental * n for n in range(len(share))]
    harmonics = terms.select(source)
    return harmonics._replace(
        amplitude=harmonics.amplitude * np.sqrt(shares)[:, None],
        frequency=harmonics.frequency + np.array(frequencies)[:, None, None],
        season=np.zeros_like(harmonics.season),
    )


def _lag_spectrum(terms: Terms[Array], k: int, j: int, omega: Array) -> Array:
    """Return the Fourier transform over the lag τ of component k in channel j."""
    shape = terms.envelope[k], terms.variance[k, j, 0], terms.sharpness[k, j, 0]
    sides = sum(
        _envelope_transform(*shape, omega + side * terms.frequency[k, j, 0]) for side in (-1, 1)
    )
    return 0.5 * terms.amplitude[k, j] ** 2 * terms.coupling[k, j, j] * sides


def wigner_spectrum(terms: Terms[Array], j: int, x: Array, omega: Array) -> Array:
    """Return ∫ kⱼⱼ(x + τ/2, x − τ/2) exp(−iωτ) dτ, as (frequencies, times)."""
    spectra = np.array([_lag_spectrum(terms, k, j, omega) for k in range(len(terms.envelope))])
    # Volatility is slow beside its component, so it scales the spectrum and leaves its shape.
    return spectra.T @ terms.windows(np.full(len(x), j), x) ** 2


def spectral_density(terms: Terms[Array], j: int, omega: Array) -> Array:
    """Return S(ω, ω′), where kⱼⱼ(x, x′) = ∬ S(ω, ω′) exp(i(ωx − ω′x′)) dω dω′.

    Every window's inverse width l must be above zero.
    """
    middle, gap = (omega[:, None] + omega) / 2, omega[:, None] - omega
    total = np.zeros(gap.shape, complex)
    for k, sharpness in enumerate(np.abs(terms.sharpness[:, j, 0])):
        center = terms.center[k, 0] - terms.delay[k, j, 0]
        window = (
            math.sqrt(math.tau)
            / sharpness
            * np.exp(-0.5 * (gap / sharpness) ** 2 - 1j * gap * center)
        )
        total += window * _lag_spectrum(terms, k, j, middle)
    return total / math.tau**2
