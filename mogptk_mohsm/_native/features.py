"""This module computes the O(N) parts of the covariance: pair tables and point features.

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
    """Return the function compiled by Numba, cached on disk if there is a writable folder."""
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # A read-only install without a home folder compiles in each process.
        return njit(nogil=True, error_model="numpy")(function)


# A window below exp(−40) changes no entry in double precision, so the loops skip it.
MIN_LOG_WINDOW = -40.0


class Points(NamedTuple):
    """The inputs are held in runs of one channel each, padded to keep vector loads in bounds."""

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
    """These are each component's cross-spectral parameters by channel pair, or their gradient."""

    scale: Array  # B = Aᵢ Aⱼ ρᵢⱼ mᵢⱼ (K, M, M)
    variance: Array  # Sᵢⱼ (K, M, M, D)
    frequency: Array  # μᵢⱼ (K, M, M, D)
    shift: Array  # θᵢ − θⱼ (K, M, M, D)


@compiled
def _overlap(terms: Terms[Array], k: int, i: int, j: int) -> float:
    """Return mᵢⱼ, the overlap of the spectra of channels i and j in component k."""
    overlap = 1.0
    for d in range(terms.variance.shape[2]):
        si, sj = terms.variance[k, i, d], terms.variance[k, j, d]
        gap = terms.frequency[k, i, d] - terms.frequency[k, j, d]
        overlap *= math.sqrt(2.0 * math.sqrt(si) * math.sqrt(sj) / (si + sj))
        overlap *= math.exp(-0.25 * gap * gap / (si + sj))
    return overlap


@compiled
def zero_pairs(terms: Terms[Array]) -> Pairs:
    """Return a pair table of zeros in the shape that `terms` needs."""
    K, M, D = terms.variance.shape
    shape = (K, M, M, D)
    return Pairs(np.zeros((K, M, M)), np.zeros(shape), np.zeros(shape), np.zeros(shape))


@compiled
def pair_table(terms: Terms[Array]) -> Pairs:
    """Return the cross-spectral parameters of every component and pair of channels."""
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
    """Propagate `d_pairs` back to each channel's hyperparameters, and add the result to `grad`."""
    for k, i, j in np.ndindex(pairs.scale.shape):
        ai, aj = terms.amplitude[k, i], terms.amplitude[k, j]
        d_product = d_pairs.scale[k, i, j] * _overlap(terms, k, i, j)
        grad.coupling[k, i, j] += d_product * ai * aj
        grad.amplitude[k, i] += d_product * aj * terms.coupling[k, i, j]
        grad.amplitude[k, j] += d_product * ai * terms.coupling[k, i, j]
        d_log_overlap = d_pairs.scale[k, i, j] * pairs.scale[k, i, j]
        for d in range(terms.variance.shape[2]):
            d_frequency = d_pairs.frequency[k, i, j, d]
            for channel, partner, sign in ((i, j, 1.0), (j, i, -1.0)):
                s = terms.variance[k, channel, d]
                variance_sum = s + terms.variance[k, partner, d]
                share = terms.variance[k, partner, d] / variance_sum
                slope = (
                    terms.frequency[k, channel, d] - terms.frequency[k, partner, d]
                ) / variance_sum
                grad.variance[k, channel, d] += (
                    d_pairs.variance[k, i, j, d] * 2.0 * share * share
                    - d_frequency * slope * share
                    + d_log_overlap * (0.25 / s - 0.5 / variance_sum + 0.25 * slope * slope)
                )
                grad.frequency[k, channel, d] += d_frequency * share - 0.5 * d_log_overlap * slope
                grad.delay[k, channel, d] += sign * d_pairs.shift[k, i, j, d]


@njit(inline="always")
def _from_center(terms: Terms[Array], k: int, i: int, d: int, x: float) -> float:
    """Return the offset of x from the window's centre, after clipping x and adding the delay."""
    clipped = min(max(x, terms.hold[k, 0, d]), terms.hold[k, 1, d])
    return (clipped - terms.center[k, d]) + terms.delay[k, i, d]


@compiled
def point_features(terms: Terms[Array], pairs: Pairs, points: Points, origin: Array) -> Array:
    """Return p and q, as (K, partner channel, 2, padded size). Angles count from `origin`."""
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
                window[n] = 0.0 if exponent < MIN_LOG_WINDOW else math.exp(exponent)
            previous = -1
            for j in range(M):
                if terms.amplitude[k, j] == 0.0:
                    continue
                same_frequency = previous >= 0
                for d in range(D):
                    same_frequency &= (
                        pairs.frequency[k, i, j, d] == pairs.frequency[k, i, previous, d]
                    )
                for n in range(start, stop):
                    if same_frequency:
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


def season_coordinates(terms: Terms[Array], points: Points, origin: Array) -> Array:
    """Return each point's coordinates on each season's circle of radius √κ.

    The shape is (K, 2, padded size), or (0, 2, 0) if no component is seasonal.
    """
    if not terms.season.any():
        return np.zeros((0, 2, 0))
    start, stop, channel = points.runs.T
    out = np.zeros((len(terms.season), 2, points.x.shape[1]))
    for k in np.flatnonzero(terms.seasonal):
        u = points.x[0, : points.size] - origin[0] + terms.delay[k, channel, 0].repeat(stop - start)
        frequency, detail = terms.season[k]
        angle = frequency * u
        out[k, :, : points.size] = np.sqrt(detail) * np.array([np.cos(angle), np.sin(angle)])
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
    """Propagate `d_features` back, adding to `d_pairs`, `grad` and the inputs' gradient `d_x`."""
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
                    frequency = pairs.frequency[k, i, j, d]
                    d_frequency = 0.0
                    for n in range(start, stop):
                        d_frequency += d_angle[n] * (points.x[d, n] - origin[d])
                        d_x[d, n] += d_angle[n] * frequency
                    d_pairs.frequency[k, i, j, d] += d_frequency + d_phase * terms.delay[k, i, d]
                    grad.delay[k, i, d] += d_phase * frequency
            for d in range(D):
                sharpness = terms.sharpness[k, i, d]
                for n in range(start, stop):
                    offset = _from_center(terms, k, i, d, points.x[d, n])
                    d_scaled_offset = -0.5 * d_log_window[n] * sharpness * offset
                    grad.sharpness[k, i, d] += d_scaled_offset * offset
                    grad.delay[k, i, d] += d_scaled_offset * sharpness
                    grad.center[k, d] -= d_scaled_offset * sharpness
                    if terms.hold[k, 0, d] <= points.x[d, n] <= terms.hold[k, 1, d]:
                        d_x[d, n] += d_scaled_offset * sharpness
