"""These proposers find waves at the true inputs: sinusoids at uneven times, and plane waves.

Uneven times reveal periods far shorter than their spacing. The periodogram is that of Lomb (1976)
and Scargle (1982), pooled over the channels.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, lombscargle
from scipy.stats import qmc

from ..._base.terms import MATERN32
from ..._base.types import Array
from ..._native.correlation import association_of
from ..candidate.candidate import Candidate
from ..objectives.likelihood import Likelihood
from ..problem import Problem
from ..proposal import NOTHING, STRONG_EVIDENCE, Fit, Proposal
from .scales import add_broad

# This step between frequencies, in radians over the range, puts about four of them on a peak.
_FREQUENCY_STEP = 1.5
# Unless the user names a range, a scan ends at this many Nyquist frequencies. In daily data that is
# a period of under an hour.
_MAX_NYQUIST_MULTIPLE = 60.0
# This bounds frequencies times points in a scan. A range from the user may take 30 times as much.
_MAX_SCAN_WORK = 1.2e7
# A scan uses at most this many points, whose span sets the step between frequencies.
_MAX_SCAN_POINTS = 400


class Wave(NamedTuple):
    """A wave is a peak of the periodogram."""

    frequency: float
    gain: float  # expected, in nats above what chance gives


def _high_passed(problem: Problem) -> Array:
    """Return y without its slow changes, which a nightly rhythm of observing would alias to fast
    ones.
    """
    residual = problem.y.copy()
    for channel_rows in problem.by_channel:
        rows = channel_rows[np.argsort(problem.x[channel_rows, 0], kind="stable")]
        residual[rows] -= uniform_filter1d(residual[rows], 9, mode="nearest")
    return residual


def _scan_rows(problem: Problem, values: Array) -> Array:
    """Return a limited run of rows that are consecutive in time, with a typical span."""
    order = np.argsort(problem.x[:, 0], kind="stable")
    order = order[~np.isnan(values[order])]
    if len(order) <= _MAX_SCAN_POINTS:
        return order
    spans = (
        problem.x[order[_MAX_SCAN_POINTS - 1 :], 0] - problem.x[order[: 1 - _MAX_SCAN_POINTS], 0]
    )
    first = int(np.argsort(spans)[len(spans) // 2])
    return order[first : first + _MAX_SCAN_POINTS]


def _sinusoid_gain(problem: Problem, values: Array, rows: Array, frequencies: Array) -> Array:
    """Return the log likelihood, in nats, that a sinusoid gains at each frequency.

    Each channel has a separate amplitude and phase. For pure noise, the gain is a sum of one
    exponential variable per channel.
    """
    total = np.zeros(len(frequencies))
    for j in range(problem.M):
        observed = rows[(problem.channel[rows] == j) & ~np.isnan(values[rows])]
        if len(observed) >= 5 and np.ptp(values[observed]) > 0:
            x = problem.x[observed, 0]
            y = values[observed] - values[observed].mean()
            parts = np.array_split(frequencies, int(len(frequencies) * len(observed) / 2e5) + 1)
            share = np.hstack([lombscargle(x, y, part, normalize=True) for part in parts])
            total -= (
                0.5 * (len(observed) - 3) * np.log1p(-np.clip(np.nan_to_num(share), 0.0, 0.9999))
            )
    return total


def _null_maximum(problem: Problem, count: float) -> float:
    """Return about the highest gain that noise reaches among `count` independent frequencies."""
    tail = np.log(max(count, 2.0))
    return float(tail + (problem.M - 1) * (1.0 + 0.5 * np.log1p(tail)) + 1.0)


def _scan_frequencies(problem: Problem, rows: Array) -> Array:
    """Return the frequencies to scan with these rows, in radians per unit of x."""
    low, high = problem.band
    step = _FREQUENCY_STEP / max(np.ptp(problem.x[rows, 0]), 1e-9)
    if np.isinf(high):
        nyquist = np.pi / problem.step
        high = max(_MAX_NYQUIST_MULTIPLE * nyquist, 2.0 * low)
        work = _MAX_SCAN_WORK
    else:
        work = 30 * _MAX_SCAN_WORK
    high = min(high, problem.fastest)
    low = max(low, 2 * np.pi * 3)  # Slower waves are left to the broadband components.
    count = np.clip((high - low) / step + 1, 0, work / len(rows))
    return low + step * np.arange(count)


def _refine_peak(
    problem: Problem, values: Array, frequency: float, step: float
) -> tuple[float, float]:
    """Return the frequency and the gain at the top of a peak, measured on all the points."""
    rows = np.arange(len(values))
    nats = 0.0
    # More points make the peak narrower than the scan's step.
    for count in (int(min(8 + 2 * step, _MAX_SCAN_WORK / 8 / len(rows) + 8)), 8):
        near = frequency + step * np.linspace(-1.0, 1.0, 2 * count + 1)
        gains = _sinusoid_gain(problem, values, rows, near)
        frequency = near[gains.argmax()]
        nats = gains.max()
        step = step / count
    return frequency, nats


def _significant_waves(problem: Problem, values: Array, max_waves: int) -> list[Wave]:
    """Return the significant peaks of the pooled Lomb–Scargle periodogram, the highest first."""
    rows = _scan_rows(problem, values)
    frequencies = _scan_frequencies(problem, rows)
    if len(frequencies) < 1:
        return []
    nats = _sinusoid_gain(problem, values, rows, frequencies)
    null_gain = _null_maximum(problem, len(frequencies) / 2)
    gain = nats - null_gain
    peaks = find_peaks(np.pad(gain, 1, constant_values=-np.inf), height=-2.0)[0] - 1
    step = _FREQUENCY_STEP / max(np.ptp(problem.x[rows]), 1e-9)
    refined = [
        _refine_peak(problem, values, frequencies[peak], step)
        for peak in peaks[np.argsort(-gain[peaks])][: 2 * max_waves]
    ]
    waves = [Wave(frequency, peak_gain - null_gain) for frequency, peak_gain in refined]
    waves.sort(key=lambda wave: -wave.gain)
    min_gain = max(0.0, 0.5 * waves[0].gain) if waves else 0.0
    return [wave for wave in waves[:max_waves] if wave.gain > min_gain]


def has_fast_wave(problem: Problem) -> bool:
    """Return whether the data hold a wave that a grid at their spacing would take for noise."""
    if not problem.sees_fast_waves:
        return False
    slowest = max(problem.band[0], 0.4 * np.pi / problem.step)
    values = _high_passed(problem)
    fast = _significant_waves(replace(problem, band=(slowest, problem.band[1])), values, 1)
    if not fast or fast[0].gain <= STRONG_EVIDENCE:
        return False
    if problem.clock_step is None:
        return True
    nyquist = np.pi / problem.clock_step
    if fast[0].frequency <= nyquist:
        return True
    # On a clock with jitter, every wave that the grid does see has weaker aliases beyond it.
    alias = abs((fast[0].frequency + nyquist) % (2 * nyquist) - nyquist)
    at_alias = _significant_waves(replace(problem, band=(0.98 * alias, 1.02 * alias)), values, 1)
    return not (at_alias and at_alias[0].gain > fast[0].gain)


def _best_harmonic(problem: Problem, values: Array, old: Candidate) -> list[Wave]:
    """Return the best multiple of the strongest wave's frequency, or of half of it, if significant.

    The list holds one wave or none.
    """
    known = np.abs(old["frequency"][old.oscillates, 0]) * np.pi / problem.step
    fundamental = known[old["log_size"][old.oscillates].argmax()]
    has_half_harmonics = np.isclose(known[:, None] / fundamental, [0.5, 1.5, 2.5], atol=1e-3).any()
    multiples = np.arange(1, 17) / 2
    frequencies = (
        fundamental * multiples[has_half_harmonics | (multiples % 1 == 0) | (multiples < 2)]
    )
    is_new = np.abs(frequencies[:, None] - known).min(1) > np.pi
    frequencies = frequencies[is_new & (frequencies <= problem.fastest)]
    if not len(frequencies):
        return []
    gain = _sinusoid_gain(problem, values, np.arange(len(values)), frequencies)
    gain -= _null_maximum(problem, len(frequencies))
    return [Wave(frequencies[gain.argmax()], gain.max())] if gain.max() > 0 else []


def phasors(problem: Problem, old: Candidate, omega: float, values: Array) -> tuple[Array, float]:
    """Return each channel's complex amplitude at this frequency, and the share of variance
    explained.

    The channels' delays are removed first. The share is the mean over the channels.
    """
    amplitudes = np.zeros(problem.M, complex)
    explained = []
    for j, rows in enumerate(problem.by_channel):
        observed = rows[~np.isnan(values[rows])]
        if len(observed):
            angle = omega * (problem.x[observed, 0] + old["delay"][j, 0] * problem.step)
            basis = np.column_stack([np.cos(angle), -np.sin(angle), np.ones_like(angle)])
            weights = np.linalg.lstsq(basis, values[observed], rcond=0.1)[0]
            amplitudes[j] = complex(*weights[:2])
            explained.append(np.var(basis @ weights) / (np.var(values[observed]) + 1e-300))
    return amplitudes, float(np.mean(explained))


def with_wave(problem: Problem, old: Candidate, wave: Wave, values: Array) -> Candidate:
    """Return a copy with a new sinusoid, whose amplitudes and phases are fitted to `values`."""
    new = old.copy()
    amplitudes, explained = phasors(problem, old, wave.frequency, values)
    modulus = np.abs(amplitudes)
    log_size = np.log(np.maximum(modulus, 0.05 * modulus.max() + 1e-6) / 2**0.5)
    # A phase of π is left to the sign of ρ.
    relative = amplitudes * amplitudes[log_size.argmax()].conj()
    sign = np.where(relative.real < 0, -1.0, 1.0)
    association = association_of(0.5 * np.outer(sign, sign) + 0.5 * np.eye(problem.M))
    # The noise and the short components shrink, since they had absorbed the wave.
    log_shrinkage = 0.5 * np.log(max(1.0 - explained, 0.01))
    new["log_size"][~old.oscillates & (old.lengths < 3.0 * problem.step)] += log_shrinkage
    new["log_noise"][...] += log_shrinkage
    frequency = wave.frequency * problem.step / np.pi
    new.add_component(
        new.flat_window(),
        MATERN32,
        length=1.0,  # Such a wave usually stays coherent over the whole range.
        frequency=frequency,
        log_variance=-1.4,
        log_size=log_size.mean(),
        log_size_dev=(log_size - log_size.mean()) * (not problem.signed),
        loading=sign * np.exp(log_size - log_size.mean()),
        phase=np.angle(relative * sign) * (not problem.family.tied),
        association_dev=0.3 * (association - new["association"]),
    )
    new.expect("frequency", -1, mean=frequency)
    new.expect("phase", -1, sd=1.0)
    new.searched[-1] = np.log1p(frequency)
    return new


def has_room(fit: Fit) -> bool:
    """Return whether a component may be added to the fit."""
    return len(fit.candidate) < fit.problem.most_components and not fit.candidate.counted


def add_harmonic(fit: Fit) -> Proposal:
    """Return a proposal to add a harmonic of the strongest wave.

    Few frequencies are tried, so this finds waves that are too weak for a full scan.
    """
    problem, old = fit.problem, fit.candidate
    if problem.D > 1 or not old.oscillates.any() or not has_room(fit):
        return NOTHING
    residuals = fit.objective_as(Likelihood).loo_residuals(fit.model)
    starts = [
        with_wave(problem, old, wave, residuals) for wave in _best_harmonic(problem, residuals, old)
    ]
    return Proposal("harmonic", starts, again=True)


def add_fast_wave(fit: Fit) -> Proposal:
    """Return a proposal to add one coherent wave from the residuals, trying harmonics first."""
    problem, old = fit.problem, fit.candidate
    if not problem.sees_fast_waves or not has_room(fit):
        return NOTHING
    harmonic = add_harmonic(fit)
    if harmonic.starts:
        return harmonic
    residuals = fit.objective_as(Likelihood).loo_residuals(fit.model)
    # A short component may have absorbed the first wave, which is then missing from the residuals.
    sources = [residuals] if old.oscillates.any() else [_high_passed(problem), residuals]
    starts = [
        with_wave(problem, old, wave, y)
        for y in sources
        for wave in _significant_waves(problem, y, 2)
    ]
    return Proposal("wave", starts, STRONG_EVIDENCE, again=True)


def add_plane_wave(fit: Fit) -> Proposal:
    """Return a proposal to add the clearest plane wave, for inputs of several dimensions.

    If the model is right, α = K⁻¹y has covariance K⁻¹. Its Fourier transform is compared with that
    of draws, which accounts at once for gaps, autocorrelation and cross-correlation.
    """
    problem, M = fit.problem, fit.problem.M
    if problem.D == 1 or not has_room(fit):
        return NOTHING
    unit = qmc.Halton(problem.D, seed=problem.seed).random(1500)
    unit[:, 1:] = 2.0 * unit[:, 1:] - 1.0
    frequencies = unit * np.abs(unit) * np.pi / problem.spacing
    alpha = fit.objective_as(Likelihood).weighted_residuals(fit.model, draws=max(24, 3 * M))
    scored_rows = (rows[alpha[1, rows] != 0.0] for rows in problem.by_channel)
    transforms = [
        np.exp(1j * frequencies @ problem.x[scored].T) @ alpha[:, scored].T
        for scored in scored_rows
    ]
    observed, draws = np.split(np.stack(transforms, axis=1), [1], axis=2)
    null_covariance = draws @ draws.conj().swapaxes(1, 2) / draws.shape[2]
    null_covariance += np.eye(M) * (
        1e-6 * np.einsum("fii->fi", null_covariance).real[:, None] + 1e-12
    )
    # Solving gives the amplitudes of the sinusoid that would explain what is seen.
    amplitude = np.linalg.solve(null_covariance, observed)
    excess = ((observed.conj() * amplitude).real.sum((1, 2)) - M) / np.sqrt(M)
    best = int(excess.argmax())
    frequency = frequencies[best]
    new = fit.candidate.copy()
    if excess[best] < STRONG_EVIDENCE or not problem.in_band(np.linalg.norm(frequency, axis=0)):
        return NOTHING
    values = {
        "frequency": frequency * problem.spacing / np.pi,
        "log_variance": 2.0 * np.log(2.0 + 0.05 * np.abs(frequency)),
        "log_size": 0.5 * np.log(np.clip(2.0 * np.mean(np.abs(amplitude[best]) ** 2), 1e-8, 1.0)),
    }
    add_broad(problem, new, new.flat_window(), MATERN32, problem.step**0.5, **values)
    return Proposal("plane wave", [new], fit.worthwhile, again=True)
