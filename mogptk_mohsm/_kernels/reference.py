"""This is the valid covariance in plain torch.

It is the reference for the compiled loops, and serves the devices and dtypes that they do not.
"""

import math

import torch
from torch import Tensor

from .._base.terms import GAUSSIAN, MATERN12, Terms, interpolate_knots, regime_weights


def envelope(kind: int, r2: Tensor) -> Tensor:
    """Return the envelope of this kind at the squared distance r2."""
    if kind == GAUSSIAN:
        return torch.exp(-0.5 * r2)
    # The floor keeps the root's gradient finite at distance zero.
    r = r2.clamp_min(torch.finfo(r2.dtype).tiny).sqrt()
    if kind == MATERN12:
        return torch.exp(-r)
    return (1.0 + math.sqrt(3.0) * r) * torch.exp(-math.sqrt(3.0) * r)


def cross_spectrum(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return μᵢⱼ and Sᵢⱼ as (M, M, D), and exp(−Σ (μᵢ − μⱼ)² / (4 (Sᵢ + Sⱼ))) as (M, M)."""
    variance_sum = variance[:, None] + variance[None]
    share = variance[:, None] / variance_sum
    gap = mean[None] - mean[:, None]
    closeness = torch.exp(-0.25 * (gap.square() / variance_sum).sum(-1))
    return mean[:, None] + share * gap, 2.0 * share * variance[None], closeness


def volatility_at(volatility: Tensor, knots: Tensor, X: Tensor) -> Tensor:
    """Return the log amplitude g at the rows of X, without a gradient.

    `volatility` (..., M, G) holds each channel's values at the knots.
    """
    curves, knot_x, rows = (tensor.numpy(force=True) for tensor in (volatility, knots, X))
    return X.new_tensor(interpolate_knots(curves, knot_x, rows[:, 0].astype(int), rows[:, 1]))


def windowed_amplitudes(terms: Terms[Tensor], X: Tensor) -> Tensor:
    """Return aᵢ(x + θᵢ) as (K, N), for rows of X that hold a channel and then x."""
    channel = X[:, 0].long()
    clipped = X[:, 1:].clamp(terms.hold[:, :1], terms.hold[:, 1:])
    offset = (clipped - terms.center[:, None]) + terms.delay[:, channel]
    exponent = -0.25 * (terms.sharpness[:, channel] * offset).square().sum(-1)
    if terms.knots.numel():
        exponent = exponent + volatility_at(terms.volatility, terms.knots[0], X)
    amplitudes = terms.amplitude[:, channel] * torch.exp(exponent)
    if terms.span.any():
        span, x = (tensor.numpy(force=True) for tensor in (terms.span, X[:, 1]))
        return amplitudes * X.new_tensor(regime_weights(span, x))
    return amplitudes


def covariance(terms: Terms[Tensor], X1: Tensor, X2: Tensor) -> Tensor:
    """Return the formula of `Terms` as (N1, N2), between rows that hold a channel and then x."""
    i, j = X1[:, 0].long()[:, None], X2[:, 0].long()[None]
    lag = X1[:, None, 1:] - X2[None, :, 1:]
    left, right = windowed_amplitudes(terms, X1), windowed_amplitudes(terms, X2)
    total = X1.new_zeros(len(X1), len(X2))
    for k, kind in enumerate(terms.envelope.tolist()):
        frequency, variance, closeness = cross_spectrum(terms.frequency[k], terms.variance[k])
        bandwidth = terms.variance[k].sqrt()
        overlap = closeness * (variance / (bandwidth[:, None] * bandwidth[None])).prod(-1).sqrt()
        t = lag + (terms.delay[k][i] - terms.delay[k][j])
        wave = torch.cos((frequency[i, j] * t).sum(-1) + terms.phase[k][i] - terms.phase[k][j])
        windows = torch.outer(left[k], right[k])
        r2 = (variance[i, j] * t.square()).sum(-1)
        if len(terms.season) and terms.season[k, 0]:
            season_frequency, detail = terms.season[k]
            r2 = r2 + 4.0 * detail * torch.sin(0.5 * season_frequency * t[..., 0]).square()
        decay = envelope(kind, r2)
        total = total + (terms.coupling[k] * overlap)[i, j] * windows * decay * wave
    return total


def diagonal(terms: Terms[Tensor], X: Tensor) -> Tensor:
    """Return the prior variance at each row of X."""
    self_coupling = terms.coupling.diagonal(dim1=1, dim2=2)[:, X[:, 0].long()]
    return (self_coupling * windowed_amplitudes(terms, X).square()).sum(0)
