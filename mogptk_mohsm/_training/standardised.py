"""This module standardises a solver's training data, and initialises its levels and noise."""

from dataclasses import dataclass

import numpy as np
import torch
from mogptk import gpr

from .._base.types import Array
from .._base.units import Units
from .._inference.likelihoods import Level, latent_guess
from .._inference.solver import as_solver
from .._inference.sparse import Hensman
from .._kernels.mixtures import IndependentKernel
from .._kernels.parameter import Parameter, set_buffer, set_volatility, trainable

_ADDITIVE_NOISE = (gpr.GaussianLikelihood, gpr.StudentTLikelihood, gpr.LaplaceLikelihood)


@dataclass(frozen=True)
class Standardised:
    """These are channels numbered from zero, with x in a unit box and y of unit scale."""

    channel: Array
    x: Array
    y: Array
    known_variance: Array
    level: Array  # (M,) the means subtracted from y, which are zero under a user's mean function
    units: Units

    def take(self, rows: Array) -> "Standardised":
        """Return the data at these rows, in the same units."""
        columns = self.channel[rows], self.x[rows], self.y[rows], self.known_variance[rows]
        return Standardised(*columns, self.level, self.units)

    def channels(self) -> list["Standardised"]:
        """Return each channel as a data set by itself."""
        parts = []
        for j in range(len(self.level)):
            rows = self.channel == j
            units = self.units._replace(spread=self.units.spread[[j]])
            columns = self.x[rows], self.y[rows], self.known_variance[rows]
            parts.append(Standardised(0 * self.channel[rows], *columns, self.level[[j]], units))
        return parts


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def standardise(solver: gpr.Model, added: Array | float = 0.0) -> list[Standardised]:
    """Return the data for each of the kernel's mixtures: all channels together, or each alone."""
    data = all_channels(solver, added)
    return data.channels() if isinstance(solver.kernel, IndependentKernel) else [data]


@torch.no_grad()
def standardise_for_training(solver: gpr.Model) -> list[Standardised]:
    """Return what `standardise` does, in units that stay the same while a mean function trains."""
    if solver.mean is None or isinstance(solver.mean, Level):
        return standardise(solver)
    channel = _array(solver.X[:, 0]).astype(np.int64)
    y = _array(latent_guess(solver.likelihood, solver.X, solver.y))[:, 0]
    channel_means = np.bincount(channel, y) / np.bincount(channel)
    # This cancels the mean function, so each channel's scale is its standard deviation.
    return standardise(solver, _array(solver.mean(solver.X)).ravel() - channel_means[channel])


@torch.no_grad()
def all_channels(solver: gpr.Model, added: Array | float = 0.0) -> Standardised:
    """Return all the solver's data in standard units, after adding `added` to its targets."""
    channel = _array(solver.X[:, 0]).astype(np.int64)
    x = _array(solver.X[:, 1:])
    y = _array(latent_guess(solver.likelihood, solver.X, solver.y))[:, 0] + added
    level = np.zeros(channel.max() + 1)
    if isinstance(solver.mean, Level):
        level = _array(solver.mean.level())
        if solver.mean.level.train:
            level = np.array([y[channel == j].mean() for j in range(len(level))])
    residual = y - level[channel]
    if solver.mean is not None and not isinstance(solver.mean, Level):
        residual = y - _array(solver.mean(solver.X)).ravel()
    units = Units.of(channel, x, y, residual)
    spread = units.spread[channel]
    known = _array(as_solver(solver).known_variance) / spread**2
    return Standardised(channel, units.standardise(x), residual / spread, known, level, units)


def _start_noise_scale(parameter: gpr.Parameter, values: Array) -> None:
    """Initialise a noise scale unless it is frozen. A scalar takes the values' geometric mean."""
    value = values if parameter.ndim else np.exp(np.mean(np.log(values)))
    if isinstance(parameter, Parameter):
        parameter.start_at(value)
    elif parameter.train and parameter.requires_grad:
        parameter.assign(value)


def start_observations(solver: gpr.Model, level: Array, spread: Array, noise: Array | None) -> None:
    """Set each channel's level and the standard deviation of its noise, unless frozen."""
    if isinstance(solver.mean, Level):
        solver.mean.level.start_at(level, 0.1 * spread)
    set_volatility(solver.likelihood)
    set_buffer(solver.likelihood, "stretches", None)
    if noise is None:
        return
    channel_likelihoods = getattr(solver.likelihood, "likelihoods", None)
    if channel_likelihoods:
        scales = list(zip(channel_likelihoods, noise[:, None], strict=True))
    else:
        scales = [(solver.likelihood, noise)]
    for likelihood, scale in scales:
        if isinstance(likelihood, _ADDITIVE_NOISE):
            _start_noise_scale(likelihood.scale, scale)


def update_variational(solver: gpr.Model) -> list[gpr.Parameter]:
    """Bring variational parameters up to date, and return the parameters left to optimise."""
    if not isinstance(solver, Hensman):
        return trainable(solver)
    solver.settle()
    return [p for p in trainable(solver) if p is not solver.q_mu and p is not solver.q_sqrt]
