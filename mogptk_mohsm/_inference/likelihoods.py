"""This module leads from the latent function to observations: noise, bands, draws and densities."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from .._base.types import Values
from .._kernels.parameter import Parameter
from .._kernels.reference import volatility_at
from .._kernels.state_dict import WholeState
from .posteriors import chunks

# MOGPTK draws log y from these, and not y.
_POSITIVE_LIKELIHOODS = (
    gpr.ExponentialLikelihood,
    gpr.GammaLikelihood,
    gpr.PoissonLikelihood,
    gpr.WeibullLikelihood,
    gpr.LogLogisticLikelihood,
    gpr.LogGaussianLikelihood,
    gpr.ChiSquaredLikelihood,
)
# The observations of these likelihoods lie between zero and one.
_UNIT_INTERVAL_LIKELIHOODS = (gpr.BernoulliLikelihood, gpr.BetaLikelihood)


class Level(WholeState, gpr.Mean):
    """This mean function is a constant for each channel. It is used when the user gives none."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.level = Parameter(torch.zeros(channels))

    def mean(self, X: Tensor) -> Tensor:
        return self.level()[X[:, :1].long()]


def noise_gain(likelihood: gpr.Likelihood, X: Tensor) -> Tensor:
    """Return the heteroscedastic factor on the noise's standard deviation at each row, as (N,)."""
    log_gain = X.new_zeros(len(X))
    if hasattr(likelihood, "swell"):
        log_gain += volatility_at(likelihood.swell, likelihood.knots, X)
    if hasattr(likelihood, "stretches"):
        # The first row holds the knots, and each other row holds a channel's curve.
        log_gain += volatility_at(likelihood.stretches[1:], likelihood.stretches[0], X)
    return log_gain.exp()


def noise_scale(likelihood: gpr.GaussianLikelihood, X: Tensor) -> Tensor:
    """Return the standard deviation of Gaussian noise at each row, as (N, 1)."""
    scale = likelihood.scale().reshape(-1)
    scale = scale[X[:, :1].long()] if len(scale) > 1 else scale.expand(len(X), 1)
    return scale * noise_gain(likelihood, X)[:, None]


class Noise(WholeState, gpr.GaussianLikelihood):
    """This Gaussian noise is shared or per channel. Its bands include the GP's latent variance."""

    def __init__(self, scale: Values) -> None:
        gpr.Likelihood.__init__(self)
        self.scale = Parameter(scale, lower=0.0)
        self.output_dims = len(self.scale) if self.scale.ndim else None

    def log_prob(self, X: Tensor, y: Tensor, f: Tensor) -> Tensor:
        scale = noise_scale(self, X)
        return -0.5 * (((y - f) / scale).square() + math.log(math.tau)) - scale.log()

    def variational_expectation(self, X: Tensor, y: Tensor, mu: Tensor, var: Tensor) -> Tensor:
        return (self.log_prob(X, y, mu) - 0.5 * var / noise_scale(self, X).square()).sum()

    def conditional_sample(self, X: Tensor, f: Tensor) -> Tensor:
        return f + noise_scale(self, X)[:, 0] * torch.randn_like(f)


def _by_likelihood(
    likelihood: gpr.Likelihood, X: Tensor
) -> Iterator[tuple[gpr.Likelihood, Tensor | slice]]:
    """Yield each likelihood that applies to X, with the rows that it applies to."""
    if isinstance(likelihood, gpr.MultiOutputLikelihood):
        for j, channel_likelihood in enumerate(likelihood.likelihoods):
            rows = X[:, 0] == j
            if rows.any():
                yield channel_likelihood, rows
    else:
        yield likelihood, slice(None)


def latent_guess(likelihood: gpr.Likelihood, X: Tensor, y: Tensor) -> Tensor:
    """Return rough latent values that the observations suggest, for initialising the kernel."""
    guess = y.clone()
    for channel_likelihood, rows in _by_likelihood(likelihood, X):
        if (
            isinstance(channel_likelihood, _POSITIVE_LIKELIHOODS)
            and getattr(channel_likelihood, "link", gpr.exp) is gpr.exp
        ):
            offset = 0.5 if (y[rows] <= 0).any() else 0.0
            guess[rows] = (y[rows] + offset).log()
        elif isinstance(channel_likelihood, _UNIT_INTERVAL_LIKELIHOODS):
            guess[rows] = torch.special.ndtri(y[rows].clamp(0.1, 0.9))
    return guess


def observe(likelihood: gpr.Likelihood, X: Tensor, f: Tensor) -> Tensor:
    """Return a random observation for each latent value in f, which is (N, draws)."""
    y = torch.empty_like(f)
    for channel_likelihood, rows in _by_likelihood(likelihood, X):
        if isinstance(channel_likelihood, gpr.GaussianLikelihood):
            y[rows] = f[rows] + noise_scale(channel_likelihood, X[rows]) * torch.randn_like(f[rows])
        elif isinstance(channel_likelihood, gpr.BernoulliLikelihood):
            y[rows] = torch.bernoulli(channel_likelihood.link(f[rows]))
        elif isinstance(channel_likelihood, gpr.LogLogisticLikelihood):
            log_noise = torch.rand_like(f[rows]).logit() / channel_likelihood.shape()
            y[rows] = channel_likelihood.link(f[rows]) * log_noise.exp()
        else:
            drawn = channel_likelihood.conditional_sample(X[rows], f[rows])
            if isinstance(channel_likelihood, gpr.PoissonLikelihood):
                drawn = drawn.exp().round()
            elif isinstance(channel_likelihood, _POSITIVE_LIKELIHOODS):
                drawn = drawn.exp()
            elif isinstance(channel_likelihood, gpr.BetaLikelihood):
                drawn = torch.special.ndtr(drawn)
            y[rows] = drawn
    return y


def _quadrature(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Gauss–Hermite nodes (N, 60) of these Gaussians, and their weights."""
    nodes, weights = (mean.new_tensor(a) for a in np.polynomial.hermite_e.hermegauss(60))
    return mean[:, None] + variance.sqrt()[:, None] * nodes, weights / weights.sum()


def summarise(
    likelihood: gpr.Likelihood,
    X: Tensor,
    mean: Tensor,
    variance: Tensor,
    levels: tuple[float, float],
    draws: int,
) -> Tensor:
    """Return the mean, sd and two quantiles of y under a non-Gaussian likelihood, as (4, N)."""
    f, weights = _quadrature(mean, variance)
    y_mean = (likelihood.conditional_mean(X, f) @ weights)[None]
    sd_and_quantiles = []
    # A fixed seed in a forked generator makes the band repeatable and spares the user's state.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for rows in chunks(torch.arange(len(X)), draws):
            white = torch.randn(len(rows), draws, dtype=X.dtype, device=X.device)
            y = observe(likelihood, X[rows], mean[rows, None] + variance[rows, None].sqrt() * white)
            ranks = [min(int(level * draws), draws - 1) for level in levels]
            sd_and_quantiles.append(torch.cat([y.std(1)[None], y.sort(1).values[:, ranks].T]))
    return torch.cat([y_mean, torch.cat(sd_and_quantiles, 1)])


def log_density(
    likelihood: gpr.Likelihood, X: Tensor, y: Tensor, mean: Tensor, variance: Tensor
) -> Tensor:
    """Return log p(y) under a non-Gaussian likelihood, with the latent value integrated out."""
    f, weights = _quadrature(mean, variance)
    return torch.logsumexp(likelihood.log_prob(X, y[:, None], f) + weights.log(), dim=1)
