"""Finding oscillations that the current model leaves unexplained, where the inputs are on no grid.

α = K⁻¹y has covariance K⁻¹ if the model is right. Its Fourier transform is compared with that of
draws from the model, which accounts for gaps, colour and correlation between channels at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.stats import qmc

from .._types import Array
from .likelihood import Likelihood
from .problem import Problem
from .realise import Realised

_MOST_FREQUENCIES = 1500
_SMOOTHING = (0.5, 2.0, 6.0, 18.0)  # bandwidths tried, in steps of the frequency grid


class Peak(NamedTuple):
    strength: float  # in standard deviations above what the model expects
    frequency: Array  # (D,) radians
    bandwidth: Array  # (D,)
    size: float  # a typical amplitude for it


def _frequencies(problem: Problem) -> Array:
    nyquist = np.pi / problem.spacing
    if problem.D > 1:
        unit = qmc.Halton(problem.D, seed=problem.seed).random(_MOST_FREQUENCIES)
        unit[:, 1:] = 2.0 * unit[:, 1:] - 1.0
        return unit * np.abs(unit) * nyquist
    # Three steps to a cycle over the range, unless that is too many: then they grow coarser.
    count = int(np.clip(nyquist[0] / 2.0, 4, _MOST_FREQUENCIES))
    even = np.arange(1, count + 1) / count
    stretch = max(nyquist[0] / (2.0 * count), 1.0)
    return (2.0 * count * even * stretch**even)[:, None]


def strongest_peak(problem: Problem, model: Realised, likelihood: Likelihood) -> Peak:
    """Up to the Nyquist frequency of the usual spacing, of any bandwidth."""
    M, frequencies = problem.M, _frequencies(problem)
    alpha = likelihood.weighted_residuals(model, draws=max(24, 3 * M))
    transform = np.zeros((len(frequencies), M, len(alpha)), complex)
    for j in range(M):
        own = np.flatnonzero((problem.channel == j) & (alpha[1] != 0.0))
        for part in np.array_split(own, len(own) // 500 + 1):
            transform[:, j] += np.exp(1j * (frequencies @ problem.x[part].T)) @ alpha[:, part].T
    return _strongest(problem, frequencies, transform)


def _strongest(problem: Problem, frequencies: Array, transform: Array) -> Peak:
    M, line = problem.M, problem.D == 1
    seen, draws = transform[:, :, :1], transform[:, :, 1:]
    expected = draws @ draws.conj().swapaxes(1, 2) / draws.shape[2]
    if line:
        expected = gaussian_filter1d(expected, 1.5, axis=0, mode="nearest")
    power = np.einsum("fii->fi", expected).real
    expected += np.eye(M) * (1e-6 * power[:, None] + 1e-12)
    # Solving gives the amplitudes of the sinusoid that would explain what is seen.
    amplitude = np.linalg.solve(expected, seen)
    excess = ((seen.conj() * amplitude).real.sum((1, 2)) - M) / np.sqrt(M)
    size = np.sqrt(2.0 * np.mean(np.abs(amplitude) ** 2, axis=(1, 2)))
    if not line:
        f = int(excess.argmax())
        return Peak(excess[f], frequencies[f], 2.0 + 0.05 * np.abs(frequencies[f]), size[f])
    # About three steps make one independent frequency, and a Gaussian averages 2√π σ steps.
    independent = np.maximum(2.0 * np.sqrt(np.pi) * np.array(_SMOOTHING) / 3.0, 1.0)
    strength = np.array([gaussian_filter1d(excess, width, mode="constant") for width in _SMOOTHING])
    strength *= np.sqrt(independent)[:, None]
    w, f = divmod(int(strength.argmax()), len(frequencies))
    bandwidth = np.gradient(frequencies, axis=0)[f] * _SMOOTHING[w]
    return Peak(strength[w, f], frequencies[f], bandwidth, size[f] * independent[w] ** 0.5)
