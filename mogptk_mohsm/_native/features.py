"""The parts of the covariance that cost O(N): pair tables, point features and their gradients.

Between channels i and j an entry is Bᵢⱼ · envelope(tᵀ Sᵢⱼ t) · (pₙ pₘ + qₙ qₘ), where
p + iq = window · exp(i (μᵢⱼ u + φ)) belongs to one point and one partner channel.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from .._base.terms import Terms
from .._base.types import Array
from .simd import LANES


def compiled(function: Callable[..., Any]) -> Any:
    """Numba's, kept on disk if it finds a folder that it may write to."""
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # a read-only install without a home: each process compiles anew
        return njit(nogil=True, error_model="numpy")(function)


# A window below exp(−40) changes no entry in double precision, so the loops skip it.
_NEGLIGIBLE = -40.0


class Points(NamedTuple):
    """Inputs as runs of one channel each, padded so that vector loads stay in bounds."""

    x: Array  # (D, size + LANES)
    runs: Array  # (R, 3): start, stop, channel
    size: int

    @classmethod
    def of(cls, channel: Array, x: Array) -> "Points":
        edges = np.concatenate([[0], np.flatnonzero(np.diff(channel)) + 1, [len(channel)]])
        runs = np.stack([edges[:-1], edges[1:], channel[edges[:-1]]], axis=1).astype(np.int64)
        padded = np.empty((x.shape[1], len(x) + LANES))
        padded[:, : len(x)] = x.T
        padded[:, len(x) :] = x[-1][:, None]
        return cls(padded, runs, len(x))


class Pairs(NamedTuple):
    """What a component shares between two channels, or the gradient with respect to it."""

    scale: Array  # B = Aᵢ Aⱼ ρᵢⱼ mᵢⱼ (K, M, M)
    variance: Array  # Sᵢⱼ (K, M, M, D)
    frequency: Array  # μᵢⱼ (K, M, M, D)
    shift: Array  # θᵢ − θⱼ (K, M, M, D)


@compiled
def _overlap(terms: Terms[Array], k: int, i: int, j: int) -> float:
    """mᵢⱼ: how much the two channels' spectra overlap."""
    overlap = 1.0
    for d in range(terms.variance.shape[2]):
        si, sj = terms.variance[k, i, d], terms.variance[k, j, d]
        gap = terms.frequency[k, i, d] - terms.frequency[k, j, d]
        overlap *= math.sqrt(2.0 * math.sqrt(si) * math.sqrt(sj) / (si + sj))
        overlap *= math.exp(-0.25 * gap * gap / (si + sj))
    return overlap


@compiled
def zero_pairs(terms: Terms[Array]) -> Pairs:
    K, M, D = terms.variance.shape
    shape = (K, M, M, D)
    return Pairs(np.zeros((K, M, M)), np.zeros(shape), np.zeros(shape), np.zeros(shape))


@compiled
def pair_table(terms: Terms[Array]) -> Pairs:
    pairs = zero_pairs(terms)
    for k, i, j in np.ndindex(pairs.scale.shape):
        amplitudes = terms.amplitude[k, i] * terms.amplitude[k, j]
        pairs.scale[k, i, j] = amplitudes * terms.coupling[k, i, j] * _overlap(terms, k, i, j)
        for d in range(terms.variance.shape[2]):
            si, sj = terms.variance[k, i, d], terms.variance[k, j, d]
            mi, mj = terms.frequency[k, i, d], terms.frequency[k, j, d]
            pairs.variance[k, i, j, d] = 2.0 * si * (sj / (si + sj))
            pairs.frequency[k, i, j, d] = mi + (mj - mi) * (si / (si + sj))
            pairs.shift[k, i, j, d] = terms.delay[k, i, d] - terms.delay[k, j, d]
    return pairs


@compiled
def pair_table_backward(
    terms: Terms[Array], pairs: Pairs, d_pairs: Pairs, grad: Terms[Array]
) -> None:
    """Add to `grad` what `d_pairs` implies for the channels' own values."""
    for k, i, j in np.ndindex(pairs.scale.shape):
        ai, aj = terms.amplitude[k, i], terms.amplitude[k, j]
        d_product = d_pairs.scale[k, i, j] * _overlap(terms, k, i, j)
        grad.coupling[k, i, j] += d_product * ai * aj
        grad.amplitude[k, i] += d_product * aj * terms.coupling[k, i, j]
        grad.amplitude[k, j] += d_product * ai * terms.coupling[k, i, j]
        d_log_overlap = d_pairs.scale[k, i, j] * pairs.scale[k, i, j]
        for d in range(terms.variance.shape[2]):
            d_frequency = d_pairs.frequency[k, i, j, d]
            for own, other, sign in ((i, j, 1.0), (j, i, -1.0)):
                s = terms.variance[k, own, d]
                both = s + terms.variance[k, other, d]
                share = terms.variance[k, other, d] / both
                slope = (terms.frequency[k, own, d] - terms.frequency[k, other, d]) / both
                grad.variance[k, own, d] += (
                    d_pairs.variance[k, i, j, d] * 2.0 * share * share
                    - d_frequency * slope * share
                    + d_log_overlap * (0.25 / s - 0.5 / both + 0.25 * slope * slope)
                )
                grad.frequency[k, own, d] += d_frequency * share - 0.5 * d_log_overlap * slope
                grad.delay[k, own, d] += sign * d_pairs.shift[k, i, j, d]


@njit(inline="always")
def _from_center(terms: Terms[Array], k: int, i: int, d: int, x: float) -> float:
    held = min(max(x, terms.hold[k, 0, d]), terms.hold[k, 1, d])
    return (held - terms.center[k, d]) + terms.delay[k, i, d]


@compiled
def point_features(terms: Terms[Array], pairs: Pairs, points: Points, origin: Array) -> Array:
    """p and q, as (K, partner channel, 2, padded size). Angles count from `origin`."""
    K, M, D = terms.variance.shape
    out = np.zeros((K, M, 2, points.x.shape[1]))
    window = np.empty(points.size)
    for k in range(K):
        for start, stop, i in points.runs:
            if terms.amplitude[k, i] == 0.0:
                continue
            for n in range(start, stop):
                exponent = 0.0
                for d in range(D):
                    offset = _from_center(terms, k, i, d, points.x[d, n])
                    exponent -= 0.25 * (terms.sharpness[k, i, d] * offset) ** 2
                window[n] = 0.0 if exponent < _NEGLIGIBLE else math.exp(exponent)
            previous = -1
            for j in range(M):
                if terms.amplitude[k, j] == 0.0:
                    continue
                repeats = previous >= 0
                for d in range(D):
                    repeats &= pairs.frequency[k, i, j, d] == pairs.frequency[k, i, previous, d]
                for n in range(start, stop):
                    if repeats:
                        out[k, j, 0, n] = out[k, previous, 0, n]
                        out[k, j, 1, n] = out[k, previous, 1, n]
                    elif window[n] != 0.0:
                        angle = terms.phase[k, i]
                        for d in range(D):
                            u = (points.x[d, n] - origin[d]) + terms.delay[k, i, d]
                            angle += pairs.frequency[k, i, j, d] * u
                        out[k, j, 0, n] = window[n] * math.cos(angle)
                        out[k, j, 1, n] = window[n] * math.sin(angle)
                previous = j
    return out


def season_turns(terms: Terms[Array], points: Points, origin: Array) -> Array:
    """Each point's place on each season's circle of radius √κ, as (K or 0, 2, padded size)."""
    if not terms.season.any():
        return np.zeros((0, 2, 0))
    (start, stop, channel), out = points.runs.T, np.zeros((len(terms.season), 2, points.x.shape[1]))
    for k in np.flatnonzero(terms.seasonal):
        u = points.x[0, : points.size] - origin[0] + terms.delay[k, channel, 0].repeat(stop - start)
        cycle, detail = terms.season[k]
        out[k, :, : points.size] = np.sqrt(detail) * np.array(
            [np.cos(cycle * u), np.sin(cycle * u)]
        )
    return out


@compiled
def point_features_backward(
    terms: Terms[Array],
    pairs: Pairs,
    points: Points,
    origin: Array,
    features: Array,
    d_features: Array,
    d_pairs: Pairs,
    grad: Terms[Array],
    d_x: Array,
) -> None:
    """Add what `d_features` implies to `d_pairs`, `grad` and the inputs' gradient `d_x`."""
    K, M, D = terms.variance.shape
    d_angle, d_log_window = np.empty(points.size), np.empty(points.size)
    for k in range(K):
        for start, stop, i in points.runs:
            if terms.amplitude[k, i] == 0.0:
                continue
            d_log_window[start:stop] = 0.0
            for j in range(M):
                d_phase = 0.0
                for n in range(start, stop):
                    p, q = features[k, j, 0, n], features[k, j, 1, n]
                    d_p, d_q = d_features[k, j, 0, n], d_features[k, j, 1, n]
                    d_log_window[n] += p * d_p + q * d_q
                    d_angle[n] = p * d_q - q * d_p
                    d_phase += d_angle[n]
                grad.phase[k, i] += d_phase
                for d in range(D):
                    frequency, d_frequency = pairs.frequency[k, i, j, d], 0.0
                    for n in range(start, stop):
                        d_frequency += d_angle[n] * (points.x[d, n] - origin[d])
                        d_x[d, n] += d_angle[n] * frequency
                    d_pairs.frequency[k, i, j, d] += d_frequency + d_phase * terms.delay[k, i, d]
                    grad.delay[k, i, d] += d_phase * frequency
            for d in range(D):
                sharpness = terms.sharpness[k, i, d]
                for n in range(start, stop):
                    offset = _from_center(terms, k, i, d, points.x[d, n])
                    pull = -0.5 * d_log_window[n] * sharpness * offset
                    grad.sharpness[k, i, d] += pull * offset
                    grad.delay[k, i, d] += pull * sharpness
                    grad.center[k, d] -= pull * sharpness
                    if terms.hold[k, 0, d] <= points.x[d, n] <= terms.hold[k, 1, d]:
                        d_x[d, n] += pull * sharpness
