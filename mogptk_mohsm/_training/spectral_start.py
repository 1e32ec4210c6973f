"""Start values as in the paper: even windows, and in each the peaks of an estimated spectrum."""

import math
from typing import NamedTuple

import mogptk
import numpy as np
import torch

from .._base.errors import ignoring_warnings
from .._base.terms import Terms
from .._base.types import Array
from .._base.units import spacing, window_layout

METHODS = ("BNSE", "LS", "SM")
# Points per channel and window that an estimator sees: BNSE and SM cost their cube.
_MOST_POINTS = {"BNSE": 300, "SM": 300, "LS": 2000}
_WIDENING = 4.0


class _Line(NamedTuple):
    channel: int
    share: float  # of the channel's variance
    frequency: float  # radians
    variance: float


def _estimate(method: str, steps: Array, y: Array, count: int, iters: int) -> list[Array]:
    """Power, frequency and variance of one channel's peaks, in cycles per step."""
    data = mogptk.Data(steps, y)
    # MOGPTK's estimators draw from torch's global generator, and warn about their own tracing.
    with torch.random.fork_rng(devices=[]), ignoring_warnings():
        if method == "SM":
            found = data.get_sm_estimation(count, "LS", iters=iters, params={"lr": 0.1})
        elif method == "BNSE":
            found = data.get_bnse_estimation(count, iters=iters)
        else:
            found = data.get_ls_estimation(count, n=4 * min(int(np.ptp(steps)), 2500) + 8)
    size, frequency, variance = (values[:, 0] for values in found)
    return [size if method == "SM" else size**2, frequency, variance]


def _lines(
    method: str, iters: int, j: int, x: Array, y: Array, taper: Array, step: float, count: int
) -> list[_Line]:
    near = np.argsort(-np.round(taper, 9), kind="stable")[: _MOST_POINTS[method]]
    near = near[taper[near] > 0.2]
    if len(near) < 4:
        return []
    # On whole steps the estimators see the same numbers in any units, and a sane Nyquist rate.
    position = np.round(np.round((x[near] - x[near].min()) / step, 6) + 1e-7)
    steps, slot = np.unique(position, return_inverse=True)
    centred = (y[near] - np.average(y[near], weights=taper[near])) * taper[near]
    values = np.bincount(slot, centred) / np.bincount(slot)
    if len(steps) < 4 or values.std() < 1e-9:
        return []
    power, frequency, variance = _estimate(method, steps, values / values.std(), count, iters)
    return [
        _Line(j, p / power.sum(), math.tau * f / step, math.tau**2 * v / step**2)
        for p, f, v in zip(power, frequency, variance, strict=True)
        if p > 0 and v > 0
    ]


def _pool(lines: list[_Line], count: int, M: int) -> list[tuple[float, float, Array]]:
    """The bands with most power over all channels: frequency, variance, each channel's share."""
    channel, share, frequency, variance = np.array(lines).reshape(-1, 4).T
    together = (frequency[:, None] - frequency) ** 2 < variance[:, None] + variance
    bands: list[tuple[float, float, Array]] = []
    while len(bands) < count and share.any():
        taken = share * together[np.argmax(together @ share)]
        middle = np.average(frequency, weights=taken)
        width = np.average(variance + (frequency - middle) ** 2, weights=taken)
        bands.append((middle, width, np.bincount(channel.astype(int), taken, M)))
        share = share - taken
    return bands


def spectral_start(
    channel: Array,
    x: Array,
    y: Array,
    Q: list[int],
    windows: list[bool],
    method: str | None,
    iters: int,
) -> Terms[Array]:
    """Terms for standardised data. Without a method or peaks, bandwidths form a ladder."""
    M, D, K = channel.max() + 1, x.shape[1], sum(Q)
    step = spacing(channel, x)
    centers, sharpness = window_layout(len(Q), D)
    # Maximum likelihood has no prior to hold the windows apart, so they start with less overlap.
    sharpness *= 2.0 if len(Q) > 1 else 1.0
    window = np.repeat(np.arange(len(Q)), Q)
    sharpness_of = (sharpness * np.array(windows))[window]
    frequency, variance, share = np.zeros((K, D)), np.zeros((K, D)), np.full((K, M), 0.1)
    # Without windows, all components describe one and the same spectrum.
    groups = (
        [np.flatnonzero(window == p) for p in range(len(Q))] if any(windows) else [np.arange(K)]
    )
    for group in groups:
        taper = np.exp(
            -0.25 * sharpness_of[group[0]] ** 2 * np.square(x - centers[window[group[0]]]).sum(1)
        )
        place = (np.arange(len(group))[:, None] + 1.0) / (len(group) + 1)
        variance[group] = (3.0 ** (1 - place) / step**place) ** 2
        frequency[group] = 0.5 * np.sqrt(variance[group])
        for d in range(D if method else 0):
            lines = [
                line
                for j in range(M)
                for own in [channel == j]
                for line in _lines(
                    str(method), iters, j, x[own, d], y[own], taper[own], step[d], len(group) + 1
                )
            ]
            for k, (middle, width, shares) in zip(group, _pool(lines, len(group), M), strict=False):
                # An estimated peak is as narrow as the window allows, and training widens one only
                # slowly. So each starts wider, and weaker ones more so, to take up the background.
                wider = min(width * _WIDENING ** (1 + k - group[0]), step[d] ** -2)
                frequency[k, d], variance[k, d] = middle, max(wider, width)
                share[k] += shares / D
        share[group] /= share[group].sum(0)

    def per_channel(values: Array) -> Array:
        return np.repeat(values[:, None], M, axis=1)

    return Terms(
        amplitude=np.sqrt(share),
        frequency=per_channel(frequency),
        variance=per_channel(variance),
        delay=np.zeros((K, M, D)),
        phase=np.zeros((K, M)),
        sharpness=per_channel(np.outer(sharpness_of, np.ones(D))),
        center=centers[window],
        coupling=np.tile(np.eye(M) if method else 0.5 + 0.5 * np.eye(M), (K, 1, 1)),
        envelope=np.zeros(K, np.int64),
        hold=np.tile([[-np.inf], [np.inf]], (K, 1, D)),
    )
