"""Waves at the true inputs: steady ones at uneven times, and plane waves in several dimensions.

Uneven times show periods far shorter than their gaps. The periodogram is that of Lomb (1976) and
Scargle (1982), pooled over the channels.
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
from ..proposal import NOTHING, STRONG, Fit, Proposal
from .scales import add_broad

_RESOLUTION = 1.5  # radians over the range: about four frequencies to a peak
_FURTHEST = 60.0  # Nyquist frequencies, unless the user names a range: under an hour in daily data
_WORK = 1.2e7  # frequencies times points in a scan; a range of the user's may take 30 times that
_MOST_POINTS = 400  # in a scan: their span sets the step between frequencies


class Wave(NamedTuple):
    frequency: float
    gain: float  # expected, in nats above what chance gives


def _quick_part(problem: Problem) -> Array:
    """y without its slow changes, which a nightly rhythm of observing would make look fast."""
    rest = problem.y.copy()
    for own in problem.by_channel:
        rows = own[np.argsort(problem.x[own, 0], kind="stable")]
        rest[rows] -= uniform_filter1d(rest[rows], 9, mode="nearest")
    return rest


def _stretch(problem: Problem, values: Array) -> Array:
    """Rows that are together in time, and not too many."""
    order = np.argsort(problem.x[:, 0], kind="stable")
    order = order[~np.isnan(values[order])]
    if len(order) <= _MOST_POINTS:
        return order
    spans = problem.x[order[_MOST_POINTS - 1 :], 0] - problem.x[order[: 1 - _MOST_POINTS], 0]
    first = int(np.argsort(spans)[len(spans) // 2])
    return order[first : first + _MOST_POINTS]


def _nats(problem: Problem, values: Array, rows: Array, frequencies: Array) -> Array:
    """What a sinusoid gains at each frequency, with its own size and phase in each channel.

    Noise gives a sum of one exponential variable for each channel.
    """
    total = np.zeros(len(frequencies))
    for j in range(problem.M):
        own = rows[(problem.channel[rows] == j) & ~np.isnan(values[rows])]
        if len(own) >= 5 and np.ptp(values[own]) > 0:
            x, y = problem.x[own, 0], values[own] - values[own].mean()
            parts = np.array_split(frequencies, int(len(frequencies) * len(own) / 2e5) + 1)
            share = np.hstack([lombscargle(x, y, part, normalize=True) for part in parts])
            total -= 0.5 * (len(own) - 3) * np.log1p(-np.clip(np.nan_to_num(share), 0.0, 0.9999))
    return total


def _chance(problem: Problem, places: float) -> float:
    """About the highest of so many sums of M exponential variables."""
    tail = np.log(max(places, 2.0))
    return float(tail + (problem.M - 1) * (1.0 + 0.5 * np.log1p(tail)) + 1.0)


def _frequencies(problem: Problem, rows: Array) -> Array:
    x, (low, high) = problem.x[rows, 0], problem.band
    step, nyquist = _RESOLUTION / max(np.ptp(x), 1e-9), np.pi / problem.step
    work = _WORK if np.isinf(high) else 30 * _WORK
    high = max(_FURTHEST * nyquist, 2.0 * low) if np.isinf(high) else high
    high = min(high, problem.fastest)
    low = max(low, 2 * np.pi * 3)  # slower ones are the broad components' business
    return low + step * np.arange(np.clip((high - low) / step + 1, 0, work / len(rows)))


def _refined(problem: Problem, values: Array, frequency: float, step: float) -> tuple[float, float]:
    """The top of a peak in all the points, and its nats."""
    rows, nats = np.arange(len(values)), 0.0
    # More points make the peak narrower than the scan's step.
    for count in (int(min(8 + 2 * step, _WORK / 8 / len(rows) + 8)), 8):
        near = frequency + step * np.linspace(-1.0, 1.0, 2 * count + 1)
        gains = _nats(problem, values, rows, near)
        frequency, nats, step = near[gains.argmax()], gains.max(), step / count
    return frequency, nats


def _waves(problem: Problem, values: Array, most: int) -> list[Wave]:
    """The notable peaks of the channels' pooled Lomb–Scargle periodogram, the highest first."""
    rows = _stretch(problem, values)
    frequencies = _frequencies(problem, rows)
    if len(frequencies) < 1:
        return []
    nats = _nats(problem, values, rows, frequencies)
    chance = _chance(problem, len(frequencies) / 2)
    gain = nats - chance
    peaks = find_peaks(np.pad(gain, 1, constant_values=-np.inf), height=-2.0)[0] - 1
    step = _RESOLUTION / max(np.ptp(problem.x[rows]), 1e-9)
    tops = [
        _refined(problem, values, frequencies[peak], step)
        for peak in peaks[np.argsort(-gain[peaks])][: 2 * most]
    ]
    found = [Wave(at, top - chance) for at, top in tops]
    found.sort(key=lambda wave: -wave.gain)
    least = max(0.0, 0.5 * found[0].gain) if found else 0.0
    return [wave for wave in found[:most] if wave.gain > least]


def has_fast_wave(problem: Problem) -> bool:
    """Whether the data hold a wave that a grid of their usual spacing would take for noise."""
    if not problem.sees_fast_waves:
        return False
    slowest, values = max(problem.band[0], 0.4 * np.pi / problem.step), _quick_part(problem)
    fast = _waves(replace(problem, band=(slowest, problem.band[1])), values, 1)
    if not fast or fast[0].gain <= STRONG:
        return False
    if problem.clock_step is None or fast[0].frequency <= (nyquist := np.pi / problem.clock_step):
        return True
    # On a clock with jitter, every wave that the grid does see has weaker aliases beyond it.
    alias = abs((fast[0].frequency + nyquist) % (2 * nyquist) - nyquist)
    at_alias = _waves(replace(problem, band=(0.98 * alias, 1.02 * alias)), values, 1)
    return not (at_alias and at_alias[0].gain > fast[0].gain)


def _harmonic(problem: Problem, values: Array, old: Candidate) -> list[Wave]:
    """The best multiple of the strongest wave's frequency, or half of it, if it is notable."""
    known = np.abs(old["frequency"][old.oscillates, 0]) * np.pi / problem.step
    main = known[old["log_size"][old.oscillates].argmax()]
    halved = np.isclose(known[:, None] / main, [0.5, 1.5, 2.5], atol=1e-3).any()
    multiples = np.arange(1, 17) / 2
    frequencies = main * multiples[halved | (multiples % 1 == 0) | (multiples < 2)]
    new = np.abs(frequencies[:, None] - known).min(1) > np.pi
    if not len(frequencies := frequencies[new & (frequencies <= problem.fastest)]):
        return []
    gain = _nats(problem, values, np.arange(len(values)), frequencies)
    gain -= _chance(problem, len(frequencies))
    return [Wave(frequencies[gain.argmax()], gain.max())] if gain.max() > 0 else []


def phasors(problem: Problem, old: Candidate, omega: float, values: Array) -> tuple[Array, float]:
    """Each channel's complex amplitude at this frequency once its delay is taken out, and the mean
    share of the values' variance that this explains."""
    amplitudes, explained = np.zeros(problem.M, complex), []
    for j, rows in enumerate(problem.by_channel):
        if len(own := rows[~np.isnan(values[rows])]):
            angle = omega * (problem.x[own, 0] + old["delay"][j, 0] * problem.step)
            basis = np.column_stack([np.cos(angle), -np.sin(angle), np.ones_like(angle)])
            weights = np.linalg.lstsq(basis, values[own], rcond=0.1)[0]
            amplitudes[j] = complex(*weights[:2])
            explained.append(np.var(basis @ weights) / (np.var(values[own]) + 1e-300))
    return amplitudes, float(np.mean(explained))


def with_wave(problem: Problem, old: Candidate, wave: Wave, values: Array) -> Candidate:
    """With the size and phase that the wave has in each channel's `values`."""
    new, (amplitudes, explained) = old.copy(), phasors(problem, old, wave.frequency, values)
    size = np.abs(amplitudes)
    size = np.log(np.maximum(size, 0.05 * size.max() + 1e-6) / 2**0.5)
    # Half turns are left to the sign of ρ.
    turn = amplitudes * amplitudes[size.argmax()].conj()
    sign = np.where(turn.real < 0, -1.0, 1.0)
    together = association_of(0.5 * np.outer(sign, sign) + 0.5 * np.eye(problem.M))
    # What stood in for the wave gives way.
    left = 0.5 * np.log(max(1.0 - explained, 0.01))
    new["log_size"][~old.oscillates & (old.lengths < 3.0 * problem.step)] += left
    new["log_noise"][...] += left
    new.add_component(
        new.flat_window(),
        MATERN32,
        length=1.0,  # such a wave is as a rule steady
        frequency=(frequency := wave.frequency * problem.step / np.pi),
        log_variance=-1.4,
        log_size=size.mean(),
        log_size_dev=(size - size.mean()) * (not problem.signed),
        loading=sign * np.exp(size - size.mean()),
        phase=np.angle(turn * sign) * (not problem.family.tied),
        association_dev=0.3 * (together - new["association"]),
    )
    new.expect("frequency", -1, mean=frequency)
    new.expect("phase", -1, sd=1.0)
    new.searched[-1] = np.log1p(frequency)
    return new


def has_room(fit: Fit) -> bool:
    return len(fit.candidate) < fit.problem.most_components and not fit.candidate.counted


def add_harmonic(fit: Fit) -> Proposal:
    """Few frequencies are tried, so it finds waves that are too weak for a scan of all."""
    problem, old = fit.problem, fit.candidate
    if problem.D > 1 or not old.oscillates.any() or not has_room(fit):
        return NOTHING
    left = fit.seen_by(Likelihood).loo_residuals(fit.model)
    starts = [with_wave(problem, old, wave, left) for wave in _harmonic(problem, left, old)]
    return Proposal("harmonic", starts, again=True)


def add_fast_wave(fit: Fit) -> Proposal:
    """Steady waves one at a time, each from what the others leave, and their harmonics first."""
    problem, old = fit.problem, fit.candidate
    if not problem.sees_fast_waves or not has_room(fit):
        return NOTHING
    if (harmonic := add_harmonic(fit)).starts:
        return harmonic
    left = fit.seen_by(Likelihood).loo_residuals(fit.model)
    # A first wave may have been soaked up by a short component, and so be missing from that.
    sources = [left] if old.oscillates.any() else [_quick_part(problem), left]
    starts = [with_wave(problem, old, wave, y) for y in sources for wave in _waves(problem, y, 2)]
    return Proposal("wave", starts, STRONG, again=True)


def add_plane_wave(fit: Fit) -> Proposal:
    """α = K⁻¹y has covariance K⁻¹ if the model is right. Its Fourier transform is held against that
    of draws, which accounts for gaps, colour and the correlation between channels at once."""
    problem, M = fit.problem, fit.problem.M
    if problem.D == 1 or not has_room(fit):
        return NOTHING
    unit = qmc.Halton(problem.D, seed=problem.seed).random(1500)
    unit[:, 1:] = 2.0 * unit[:, 1:] - 1.0
    frequencies = unit * np.abs(unit) * np.pi / problem.spacing
    alpha = fit.seen_by(Likelihood).weighted_residuals(fit.model, draws=max(24, 3 * M))
    seen = (rows[alpha[1, rows] != 0.0] for rows in problem.by_channel)
    parts = [np.exp(1j * frequencies @ problem.x[own].T) @ alpha[:, own].T for own in seen]
    real, draws = np.split(np.stack(parts, axis=1), [1], axis=2)
    expected = draws @ draws.conj().swapaxes(1, 2) / draws.shape[2]
    expected += np.eye(M) * (1e-6 * np.einsum("fii->fi", expected).real[:, None] + 1e-12)
    # Solving gives the amplitudes of the sinusoid that would explain what is seen.
    amplitude = np.linalg.solve(expected, real)
    excess = ((real.conj() * amplitude).real.sum((1, 2)) - M) / np.sqrt(M)
    frequency, new = frequencies[best := int(excess.argmax())], fit.candidate.copy()
    if excess[best] < STRONG or not problem.in_band(np.linalg.norm(frequency, axis=0)):
        return NOTHING
    values = {
        "frequency": frequency * problem.spacing / np.pi,
        "log_variance": 2.0 * np.log(2.0 + 0.05 * np.abs(frequency)),
        "log_size": 0.5 * np.log(np.clip(2.0 * np.mean(np.abs(amplitude[best]) ** 2), 1e-8, 1.0)),
    }
    add_broad(problem, new, new.flat_window(), MATERN32, problem.step**0.5, **values)
    return Proposal("plane wave", [new], fit.worthwhile, again=True)
