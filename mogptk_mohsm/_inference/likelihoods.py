"""From the latent function to observations: noise, bands, draws and densities."""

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
_POSITIVE = (
    gpr.ExponentialLikelihood,
    gpr.GammaLikelihood,
    gpr.PoissonLikelihood,
    gpr.WeibullLikelihood,
    gpr.LogLogisticLikelihood,
    gpr.LogGaussianLikelihood,
    gpr.ChiSquaredLikelihood,
)
_SHARES = (gpr.BernoulliLikelihood, gpr.BetaLikelihood)


class Level(WholeState, gpr.Mean):
    """A constant for each channel: the mean function when the user gives none."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.level = Parameter(torch.zeros(channels))

    def mean(self, X: Tensor) -> Tensor:
        return self.level()[X[:, :1].long()]


def noise_gain(likelihood: gpr.Likelihood, X: Tensor) -> Tensor:
    """(N,) how many times its usual size the noise has at each row."""
    log_gain = X.new_zeros(len(X))
    if hasattr(likelihood, "swell"):
        log_gain += volatility_at(likelihood.swell, likelihood.knots, X)
    if hasattr(likelihood, "stretches"):  # a row of knots, and then a curve for each channel
        log_gain += volatility_at(likelihood.stretches[1:], likelihood.stretches[0], X)
    return log_gain.exp()


def noise_scale(likelihood: gpr.GaussianLikelihood, X: Tensor) -> Tensor:
    """The standard deviation of Gaussian noise at each row, as (N, 1)."""
    scale = likelihood.scale().reshape(-1)
    scale = scale[X[:, :1].long()] if len(scale) > 1 else scale.expand(len(X), 1)
    return scale * noise_gain(likelihood, X)[:, None]


class Noise(WholeState, gpr.GaussianLikelihood):
    """Gaussian noise, for all channels or for each, whose bands include the GP's own variance."""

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
    if isinstance(likelihood, gpr.MultiOutputLikelihood):
        for j, own in enumerate(likelihood.likelihoods):
            if (rows := X[:, 0] == j).any():
                yield own, rows
    else:
        yield likelihood, slice(None)


def latent_guess(likelihood: gpr.Likelihood, X: Tensor, y: Tensor) -> Tensor:
    """Roughly the latent values that the observations suggest, for finding start values."""
    guess = y.clone()
    for own, rows in _by_likelihood(likelihood, X):
        if isinstance(own, _POSITIVE) and getattr(own, "link", gpr.exp) is gpr.exp:
            guess[rows] = (y[rows] + 0.5 * bool((y[rows] <= 0).any())).log()
        elif isinstance(own, _SHARES):
            guess[rows] = torch.special.ndtri(y[rows].clamp(0.1, 0.9))
    return guess


def observe(likelihood: gpr.Likelihood, X: Tensor, f: Tensor) -> Tensor:
    """An observation for each latent value in f, which is (N, draws)."""
    y = torch.empty_like(f)
    for own, rows in _by_likelihood(likelihood, X):
        if isinstance(own, gpr.GaussianLikelihood):
            y[rows] = f[rows] + noise_scale(own, X[rows]) * torch.randn_like(f[rows])
        elif isinstance(own, gpr.BernoulliLikelihood):
            y[rows] = torch.bernoulli(own.link(f[rows]))
        elif isinstance(own, gpr.LogLogisticLikelihood):
            y[rows] = own.link(f[rows]) * (torch.rand_like(f[rows]).logit() / own.shape()).exp()
        else:
            drawn = own.conditional_sample(X[rows], f[rows])
            if isinstance(own, _POSITIVE):
                drawn = (
                    drawn.exp().round() if isinstance(own, gpr.PoissonLikelihood) else drawn.exp()
                )
            y[rows] = torch.special.ndtr(drawn) if isinstance(own, gpr.BetaLikelihood) else drawn
    return y


def _quadrature(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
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
    """Rows of mean, sd and two quantiles of y under a non-Gaussian likelihood, as (4, N)."""
    f, weights = _quadrature(mean, variance)
    parts = [(likelihood.conditional_mean(X, f) @ weights)[None]]
    spread = []
    # Its own seed makes the band repeatable, and leaves the user's random state alone.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for rows in chunks(torch.arange(len(X)), draws):
            white = torch.randn(len(rows), draws, dtype=X.dtype, device=X.device)
            y = observe(likelihood, X[rows], mean[rows, None] + variance[rows, None].sqrt() * white)
            places = [min(int(level * draws), draws - 1) for level in levels]
            spread.append(torch.cat([y.std(1)[None], y.sort(1).values[:, places].T]))
    return torch.cat([*parts, torch.cat(spread, 1)])


def log_density(
    likelihood: gpr.Likelihood, X: Tensor, y: Tensor, mean: Tensor, variance: Tensor
) -> Tensor:
    """log p(y) under a non-Gaussian likelihood, with the latent value integrated out."""
    f, weights = _quadrature(mean, variance)
    return torch.logsumexp(likelihood.log_prob(X, y[:, None], f) + weights.log(), dim=1)
