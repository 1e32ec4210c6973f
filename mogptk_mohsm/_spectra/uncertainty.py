"""How well the data determine a channel's spectrum: the variance of its logarithm.

These are Laplace approximations under Whittle's likelihood, in which each cell of time and
frequency with an area of one measures the log spectrum with a variance of one. Every function
returns an array that broadcasts to (times, frequencies).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import cholesky, solve_triangular, toeplitz

from .._base.terms import Terms
from .._base.types import Array
from .._native.bank import Bank
from .._windows.regression import prior_rows
from .._windows.segment import REACH_PER_HOP
from .components import Lags, heights, stationary_covariance
from .grid import Grid
from .windows import band_weights

# The information is summed over at most so many of a channel's times.
_SAMPLED_TIMES = 128
# Without noise, a spectrum counts as known down to this share of its peak.
_FLOOR = 1e-12
# Without any readings, a variance is as uncertain as if it had been estimated from so many.
_PRIOR_READINGS = 2.0
# The volatility is smoothed over about so many intervals between its knots.
_VOLATILITY_KNOTS = 5.0


class _Sensitivities(NamedTuple):
    """How a spectrum changes with each of H hyperparameters, as factors in time and frequency.

    Each change is scaled to about the size of its component, so one weak prior suits them all.
    """

    in_time: Array  # (times, H)
    in_frequency: Array  # (frequencies, H)
    is_size: Array  # (H,): these changes are the noise and the components themselves

    @property
    def power(self) -> Array:
        power = self.in_time[:, self.is_size] @ self.in_frequency[:, self.is_size].T
        return np.asarray(power + _FLOOR * power.max() + np.finfo(float).tiny)

    def of_log_power(self) -> list[Array]:
        """Return the Jacobian (frequencies, H) at each time."""
        by_time = zip(self.in_time, self.power, strict=True)
        return [self.in_frequency * factors / power[:, None] for factors, power in by_time]


def _sensitivities(terms: Terms[Array], j: int, grid: Grid, noise: Array) -> _Sensitivities:
    """Return those to the noise, and to each component's size, bandwidth, frequency and window."""
    lags, windows = Lags.of(grid, [j]), heights(terms, [j], grid.times)[:, :, 0] ** 2
    changes = [(noise, np.ones(len(grid.frequencies)), True)]
    for k in np.flatnonzero(terms.amplitude[:, j]).tolist():
        covariance = stationary_covariance(terms, k, [j], lags)[:, 0, 0]
        bandwidth = max(np.sqrt(terms.variance[k, j, 0]) / (2 * np.pi), grid.usual_frequencies[1])
        below, density, above = (
            lags.density(covariance, np.abs(grid.frequencies + shift)).real.clip(0.0)
            for shift in (-bandwidth / 2, 0.0, bandwidth / 2)
        )
        widening = covariance * 2 * np.pi * bandwidth * np.abs(lags.values)
        changes += [
            (windows[k], density, True),
            (windows[k], lags.density(widening, grid.frequencies).real, False),
            (windows[k], above - below, False),
        ]
        if terms.sharpness[k, j, 0]:
            held = np.clip(grid.times, *terms.hold[k, :, 0])
            offset = terms.sharpness[k, j, 0] * (held - terms.center[k, 0])
            changes += [(windows[k] * offset**power, density, False) for power in (1, 2)]
    in_time, in_frequency, is_size = map(np.array, zip(*changes, strict=True))
    return _Sensitivities(in_time.T, in_frequency.T, is_size)


def _sampled_times(grid: Grid, j: int) -> Array:
    times = grid.samplings[j].times
    return times[:: -(-len(times) // _SAMPLED_TIMES)]


def variance_from_components(
    terms: Terms[Array], j: int, grid: Grid, noise_at: Callable[[Array], Array]
) -> Array:
    """Return the variance from the hyperparameters. `noise_at` gives the noise's density."""
    sampling, usual = grid.samplings[j], grid.usual_frequencies
    seen = grid._replace(
        times=_sampled_times(grid, j),
        frequencies=usual[usual <= sampling.nyquist * (1 + 1e-9)],
        resolution=usual[1],
    )
    cell_area = sampling.duration / len(seen.times) * usual[1]
    jacobians = _sensitivities(terms, j, seen, noise_at(seen.times)).of_log_power()
    information = cell_area * np.sum([jacobian.T @ jacobian for jacobian in jacobians], axis=0)
    root = np.linalg.inv(np.linalg.cholesky(information + np.eye(len(information)))).T
    jacobians = _sensitivities(terms, j, grid, noise_at(grid.times)).of_log_power()
    return np.array([np.square(jacobian @ root).sum(1) for jacobian in jacobians])


def variance_from_volatility(terms: Terms[Array], step: float) -> float:
    """Return the variance from calm and rough spells, which leave a coherence alone."""
    if not terms.knots.size:
        return 0.0
    return variance_from_regression(
        0.0, _VOLATILITY_KNOTS * np.median(np.diff(terms.knots[0])) / step
    )


def variance_from_lines(terms: Terms[Array], j: int, grid: Grid, power: Array) -> Array:
    """Return what components add that are narrower than the grid resolves, such as steady lines.

    However long the recording is, it holds few independent values of such a component.
    """
    lags, variance = Lags.of(grid, [j]), np.zeros(power.shape)
    windows = heights(terms, [j], grid.times)[:, :, 0] ** 2
    seen = heights(terms, [j], _sampled_times(grid, j))[:, :, 0] ** 2
    bandwidths = np.sqrt(terms.variance[:, j, 0]) / (2 * np.pi)
    for k in np.flatnonzero(bandwidths < grid.usual_frequencies[1]).tolist():
        covariance = stationary_covariance(terms, k, [j], lags)[:, 0, 0]
        density = lags.density(covariance, grid.frequencies).real
        share = np.outer(windows[k], density).clip(0.0, power) / power
        duration = grid.samplings[j].duration * seen[k].mean() / (seen[k].max() or 1.0)
        independent_values = grid.samplings[j].trial_count + np.pi * bandwidths[k] * duration
        variance += share**2 / independent_values
    return variance


def variance_from_regression(lag_count: float, reading_count: float) -> float:
    """Return the mean variance of an autoregressive spectrum with so many lags (Berk 1974)."""
    return 2.0 * (1.0 + lag_count) / (reading_count + _PRIOR_READINGS)


def variance_from_windows(bank: Bank, shrinkage: float, j: int, grid: Grid) -> Array:
    """Return the variance from the filters of a bank, whose priors have this strength."""
    sampling, placement = grid.samplings[j], bank.placement
    order, hops = bank.filters.shape[1] - 1, placement.positions(sampling.times) / placement.hop
    priors = prior_rows(np.arange(1, order + 1), bank.channel_count, shrinkage)
    weights = band_weights(bank, grid)
    variance = np.zeros((len(grid.times), len(grid.frequencies)))
    for window, rows, height in bank.open_windows(placement.positions(grid.times)):
        near = hops[slice(*hops.searchsorted([window - 3, window + 3]))]
        closeness = np.exp(-0.5 * ((near - window) / REACH_PER_HOP) ** 2)
        readings = sampling.trial_count * closeness.sum()
        # A coefficient is the whole recording's, plus the window's change of it.
        variances = 1 / (readings + priors + _PRIOR_READINGS) + 1 / sampling.reading_count
        number = int(bank.spectrum_number(window))
        density = bank.spectrum(number)[:, j, j].real + bank.noise(number)[j]
        by_frequency = weights @ (2 * variances @ _leverages(density, order))
        variance[rows] += np.outer(
            height**2, by_frequency + variance_from_regression(0.0, readings)
        )
    return variance


def _leverages(density: Array, order: int) -> Array:
    """Return how much each orthonormal lag of an autoregression moves a spectrum, by band.

    Each has a mean of one over the bands. The first lags act mostly where the spectrum peaks.
    """
    autocovariance = fft.irfft(density)[:order]
    autocovariance[0] *= 1 + 1e-10
    root = cholesky(toeplitz(autocovariance), lower=True)
    polynomials = solve_triangular(root, np.eye(order), lower=True)
    return np.asarray(np.abs(fft.rfft(polynomials, 2 * (len(density) - 1))) ** 2 * density)
