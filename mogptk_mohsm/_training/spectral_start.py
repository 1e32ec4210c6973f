"""This module initialises a kernel as the paper does, from the spectral peaks in even windows."""

import math
from typing import NamedTuple

import mogptk
import numpy as np
import torch

from .._base.errors import ignoring_warnings
from .._base.sampling import spacing
from .._base.terms import Terms
from .._base.types import Array
from .._base.units import window_layout

METHODS = ("BNSE", "LS", "SM")
# An estimator sees at most so many points per channel and window, as BNSE and SM cost their cube.
MAX_POINTS = {"BNSE": 300, "SM": 300, "LS": 2000}
# Each further component starts with its peak's spectral variance widened by this factor again.
VARIANCE_WIDENING = 4.0


class _SpectralLine(NamedTuple):
    """A spectral line is one peak in one channel's spectrum."""

    channel: int
    share: float  # the share of the channel's variance
    frequency: float  # in radians per unit of x
    variance: float


def _estimate_peaks(method: str, steps: Array, y: Array, count: int, iters: int) -> list[Array]:
    """Return the power, frequency and variance of one channel's peaks, in cycles per step."""
    data = mogptk.Data(steps, y)
    # MOGPTK's estimators draw from torch's global generator, and warn about their own tracing.
    with torch.random.fork_rng(devices=[]), ignoring_warnings():
        if method == "SM":
            peaks = data.get_sm_estimation(count, "LS", iters=iters, params={"lr": 0.1})
        elif method == "BNSE":
            peaks = data.get_bnse_estimation(count, iters=iters)
        else:
            peaks = data.get_ls_estimation(count, n=4 * min(int(np.ptp(steps)), 2500) + 8)
    size, frequency, variance = (values[:, 0] for values in peaks)
    return [size if method == "SM" else size**2, frequency, variance]


def _spectral_lines(
    method: str, iters: int, j: int, x: Array, y: Array, taper: Array, step: float, count: int
) -> list[_SpectralLine]:
    """Return up to `count` spectral lines of channel j, from its points under the taper."""
    near = np.argsort(-np.round(taper, 9), kind="stable")[: MAX_POINTS[method]]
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
    power, frequency, variance = _estimate_peaks(method, steps, values / values.std(), count, iters)
    return [
        _SpectralLine(j, p / power.sum(), math.tau * f / step, math.tau**2 * v / step**2)
        for p, f, v in zip(power, frequency, variance, strict=True)
        if p > 0 and v > 0
    ]


def _pool_lines(lines: list[_SpectralLine], count: int, M: int) -> list[tuple[float, float, Array]]:
    """Return up to `count` frequency bands, with the most power over all channels first.

    Each band is its frequency, its variance, and the share of each channel's power in it.
    """
    channel, share, frequency, variance = np.array(lines).reshape(-1, 4).T
    overlapping = (frequency[:, None] - frequency) ** 2 < variance[:, None] + variance
    bands: list[tuple[float, float, Array]] = []
    while len(bands) < count and share.any():
        taken = share * overlapping[np.argmax(overlapping @ share)]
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
    """Return initial terms for standardised data.

    Without a method, or where there are no peaks, the bandwidths form a geometric series.
    """
    M = channel.max() + 1
    D = x.shape[1]
    K = sum(Q)
    step = spacing(channel, x)
    centers, sharpness = window_layout(len(Q), D)
    # Maximum likelihood has no prior to hold the windows apart, so they start with less overlap.
    if len(Q) > 1:
        sharpness *= 2.0
    window = np.repeat(np.arange(len(Q)), Q)
    sharpness_of = (sharpness * np.array(windows))[window]
    frequency = np.zeros((K, D))
    variance = np.zeros((K, D))
    share = np.full((K, M), 0.1)
    if any(windows):
        groups = [np.flatnonzero(window == p) for p in range(len(Q))]
    else:
        # Without windows, all components describe one and the same spectrum.
        groups = [np.arange(K)]
    for group in groups:
        squared_distance = np.square(x - centers[window[group[0]]]).sum(1)
        taper = np.exp(-0.25 * sharpness_of[group[0]] ** 2 * squared_distance)
        place = (np.arange(len(group))[:, None] + 1.0) / (len(group) + 1)
        variance[group] = (3.0 ** (1 - place) / step**place) ** 2
        frequency[group] = 0.5 * np.sqrt(variance[group])
        for d in range(D if method else 0):
            lines = []
            for j in range(M):
                rows = channel == j
                lines += _spectral_lines(
                    str(method), iters, j, x[rows, d], y[rows], taper[rows], step[d], len(group) + 1
                )
            bands = _pool_lines(lines, len(group), M)
            for k, (middle, width, shares) in zip(group, bands, strict=False):
                # An estimated peak is as narrow as the window allows, and training widens one only
                # slowly. So each starts wider, and weaker ones more so, to take up the background.
                wider = min(width * VARIANCE_WIDENING ** (1 + k - group[0]), step[d] ** -2)
                frequency[k, d] = middle
                variance[k, d] = max(wider, width)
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
