"""Steady waves under uneven sampling, which shows periods far shorter than the gaps."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks, lombscargle

from .._terms import MATERN32
from .._types import Array
from .candidate import Candidate
from .problem import Problem
from .realise import association_of

_RESOLUTION = 1.5  # radians over the range: about four frequencies to a peak
_FURTHEST = 60.0  # Nyquist frequencies of the usual spacing, unless the user names a range
# Frequencies times points: in all, in all for a range of the user's, and at a time.
_WORK, _WORK_ASKED_FOR, _CHUNK = 1.2e7, 4e8, 2e5
_MOST_POINTS, _FEWEST_PER_CHANNEL = 400, 5
_HARMONICS = 8
_SMOOTHED = 9  # points
_NOTABLE = 1.0  # nats above the best that noise gives among so many frequencies
_STEADY = 0.5  # the first bandwidth, in radians over the range


class Wave(NamedTuple):
    frequency: float
    promise: float  # nats above what chance gives


def quick_part(problem: Problem) -> Array:
    """y without its slow changes, which a nightly rhythm of observing would make look fast."""
    rest = problem.y.copy()
    for own in problem.channel == np.arange(problem.M)[:, None]:
        rows = np.flatnonzero(own)[np.argsort(problem.x[own, 0], kind="stable")]
        rest[rows] -= uniform_filter1d(rest[rows], _SMOOTHED, mode="nearest")
    return rest


def _stretch(problem: Problem, values: Array) -> Array:
    """Rows that are together in time, and not too many: their span sets the frequencies' step."""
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
        if len(own) >= _FEWEST_PER_CHANNEL and np.ptp(values[own]) > 0:
            x, y = problem.x[own, 0], values[own] - values[own].mean()
            parts = np.array_split(frequencies, int(len(frequencies) * len(own) / _CHUNK) + 1)
            share = np.hstack([lombscargle(x, y, part, normalize=True) for part in parts])
            total -= 0.5 * (len(own) - 3) * np.log1p(-np.clip(np.nan_to_num(share), 0.0, 0.9999))
    return total


def _chance(problem: Problem, places: float) -> float:
    """About the highest of so many sums of M exponential variables."""
    tail = np.log(max(places, 2.0))
    return float(tail + (problem.M - 1) * (1.0 + 0.5 * np.log1p(tail)) + _NOTABLE)


def _frequencies(problem: Problem, rows: Array) -> Array:
    x, (low, high) = problem.x[rows, 0], problem.band
    step, nyquist = _RESOLUTION / max(np.ptp(x), 1e-9), np.pi / problem.spacing[0]
    work = _WORK if np.isinf(high) else _WORK_ASKED_FOR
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


def waves(problem: Problem, values: Array, most: int) -> list[Wave]:
    """The notable peaks of the channels' pooled Lomb–Scargle periodogram, the highest first."""
    rows = _stretch(problem, values)
    frequencies = _frequencies(problem, rows)
    if len(frequencies) < 1:
        return []
    nats = _nats(problem, values, rows, frequencies)
    chance = _chance(problem, len(frequencies) / 2)
    promise = nats - chance
    peaks = find_peaks(np.pad(promise, 1, constant_values=-np.inf), height=-2.0)[0] - 1
    step = _RESOLUTION / max(np.ptp(problem.x[rows]), 1e-9)
    tops = [
        _refined(problem, values, frequencies[peak], step)
        for peak in peaks[np.argsort(-promise[peaks])][: 2 * most]
    ]
    found = [Wave(at, gain - chance) for at, gain in tops]
    found.sort(key=lambda wave: -wave.promise)
    least = max(0.0, 0.5 * found[0].promise) if found else 0.0
    return [wave for wave in found[:most] if wave.promise > least]


def harmonics(problem: Problem, values: Array, candidate: Candidate) -> list[Wave]:
    """The best multiple of the strongest wave's frequency, or half of it, if it is notable."""
    if not candidate.periodic.any():
        return []
    known = np.abs(candidate["frequency"][candidate.periodic, 0]) * np.pi / problem.spacing[0]
    main = known[candidate["log_size"][candidate.periodic].argmax()]
    halved = np.isclose(known[:, None] / main, [0.5, 1.5, 2.5], atol=1e-3).any()
    multiples = np.arange(1, 2 * _HARMONICS + 1) / 2
    frequencies = main * multiples[halved | (multiples % 1 == 0) | (multiples < 2)]
    new = np.abs(frequencies[:, None] - known).min(1) > np.pi
    if not len(frequencies := frequencies[new & (frequencies <= problem.fastest)]):
        return []
    promise = _nats(problem, values, np.arange(len(values)), frequencies)
    promise -= _chance(problem, len(frequencies))
    return [Wave(frequencies[promise.argmax()], promise.max())] if promise.max() > 0 else []


def with_wave(problem: Problem, old: Candidate, wave: Wave, values: Array) -> Candidate:
    """With the size and phase that the wave has in each channel's `values`."""
    new, x = old.copy(), problem.x[:, 0]
    phasors, explained = np.zeros(problem.M, complex), []
    for j in range(problem.M):
        if not (own := (problem.channel == j) & ~np.isnan(values)).any():
            continue
        angle = wave.frequency * (x[own] + old["delay"][j, 0] * problem.spacing[0])
        basis = np.column_stack([np.cos(angle), -np.sin(angle), np.ones_like(angle)])
        weights = np.linalg.lstsq(basis, values[own], rcond=0.1)[0]
        phasors[j] = complex(*weights[:2])
        explained.append(np.var(basis @ weights) / (np.var(values[own]) + 1e-300))
    size = np.log(np.maximum(np.abs(phasors), 0.05 * np.abs(phasors).max() + 1e-6) / 2**0.5)
    # Half turns are left to the sign of ρ.
    turn = phasors * phasors[np.abs(phasors).argmax()].conj()
    sign = np.where(turn.real < 0, -1.0, 1.0)
    together = association_of(0.5 * np.outer(sign, sign) + 0.5 * np.eye(problem.M))
    # What stood in for the wave gives way.
    left = 0.5 * np.log(max(1.0 - float(np.mean(explained)), 0.01))
    new["log_size"][~old.periodic & (old.lengths(problem) < 3.0)] += left
    new.values["log_noise"] = new["log_noise"] + left
    flat, signed = np.flatnonzero(new.flat), problem.family.rank_one and problem.M > 1
    new.add_component(
        int(flat[0]) if len(flat) else new.add_window(),
        MATERN32,
        rung=1.0 / problem.spacing[0],
        frequency=wave.frequency * problem.spacing[0] / np.pi,
        log_variance=2.0 * np.log(_STEADY),
        log_size=size.mean(),
        log_size_dev=(size - size.mean()) * (not signed),
        loading=sign * np.exp(size - size.mean()),
        phase=np.angle(turn * sign) * (not problem.family.tied),
        association_dev=0.3 * (together - new["association"]),
    )
    new.periodic[-1] = True
    return new
