"""This module computes the predictive distribution of any solver."""

import math
from numbers import Real

import torch
from mogptk import gpr
from scipy.stats import norm
from torch import Tensor

from .._base.types import Interval
from . import likelihoods
from .solver import Solver


def band_levels(ci: Interval | None, sigma: float | None) -> tuple[float, float]:
    """Return a band's two ends in standard deviations from the mean. `ci` overrides `sigma`."""
    if ci is None:
        sigma = 2.0 if sigma is None else sigma
        if not (isinstance(sigma, Real) and 0 <= sigma < math.inf):
            raise ValueError(f"sigma must be a number of standard deviations, not {sigma!r}")
        return -float(sigma), float(sigma)
    if isinstance(ci, Real | float):
        levels = [(1 - float(ci)) / 2, (1 + float(ci)) / 2]
    else:
        levels = list(ci)
    if len(levels) != 2 or not 0 < levels[0] < levels[1] < 1:
        raise ValueError(
            f"ci must be a share such as 0.95, or two rising quantiles in (0, 1), not {ci!r}"
        )
    return float(norm.ppf(levels[0])), float(norm.ppf(levels[1]))


def is_gaussian(model: Solver) -> bool:
    return isinstance(model.likelihood, gpr.GaussianLikelihood)


def latent_marginals(model: Solver, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the latent mean and the non-negative latent variance at each row, both as (N,)."""
    mean, variance = model.predict_f(X)
    return mean.reshape(-1), variance.reshape(-1).clamp_min(0.0)


@torch.no_grad()
def predict(
    model: Solver, X: Tensor, band: tuple[float, float], draws: int = 10000, latent: bool = False
) -> Tensor:
    """Return the mean, the sd and the band's lower and upper ends at each row, as (4, N)."""
    mean, variance = latent_marginals(model, X)
    if not (latent or is_gaussian(model)):
        levels = float(norm.cdf(band[0])), float(norm.cdf(band[1]))
        return likelihoods.summarise(model.likelihood, X, mean, variance, levels, draws)
    sd = (variance if latent else variance + model.predictive_noise(X)).sqrt()
    return torch.stack([mean, sd, mean + band[0] * sd, mean + band[1] * sd])


@torch.no_grad()
def observe(model: Solver, X: Tensor, f: Tensor) -> Tensor:
    """Return a random observation for each latent value in f, which is (N, draws)."""
    if is_gaussian(model):
        return f + model.predictive_noise(X).sqrt()[:, None] * torch.randn_like(f)
    return likelihoods.observe(model.likelihood, X, f)
