"""This module evaluates the search's priors on a model's own parameters, for `train`.

The search holds a hyperparameter as a shared value plus deviations, whereas a kernel holds only
their sums. So the shared value is taken to be the likeliest one under Gaussian priors. A
hyperparameter that is frozen or pegged, or that has a prior of the user's, gets none from here.
"""

import math

import numpy as np
import torch
from mogptk import gpr
from torch import Tensor

from ..._base.terms import GAUSSIAN, Terms
from ..._inference.likelihoods import Level
from ..._kernels.mixtures import Mixture, mixtures_in
from ..._training.matrix_logarithm import matrix_logarithm
from ..._training.standardised import Standardised, standardise_for_training
from ..problem import Family, Problem
from .candidate import PRIORS, Candidate

# This is added to squares, in standard units, so that their logarithms stay finite.
_TINY = 1e-24
# The shared association and each component's multiple of it are solved for in so many turns.
_ASSOCIATION_TURNS = 2


def _takes_prior(parameter: gpr.Parameter | None) -> bool:
    """Return whether a parameter is trained, and has no prior of the user's."""
    if parameter is None:
        return False
    return bool(parameter.train) and not parameter.pegged and parameter.prior is None


class _Penalties:
    """These are the negative log priors of an oscillation's hyperparameters, up to a constant."""

    def __init__(self, problem: Problem) -> None:
        # No periodogram has proposed a lengthscale, so its wide prior is centred between the
        # sampling step and the range.
        template = Candidate.empty(problem)
        template.add_component(template.add_window(), GAUSSIAN, problem.step**0.5, frequency=0.0)
        self.mean, self.sd = (
            {name: float(values.flat[0]) for name, values in table.items() if values.size}
            for table in (template.mean, template.sd)
        )

    def of(self, name: str, values: Tensor) -> Tensor:
        """Return the penalty of values that each have the prior `name`."""
        tail = PRIORS[name].tail
        z = (values - self.mean[name]) / self.sd[name]
        return 0.5 * (tail + 1) * torch.log1p(z.square() / tail).sum()

    def pooled(self, name: str, values: Tensor, axis: int) -> Tensor:
        """Return the penalty of values that deviate along an axis from one that they share."""
        count = values.shape[axis]
        if count <= 1:
            return self.of(name, values)
        prior_weight = (self.sd[f"{name}_dev"] / self.sd[name]) ** 2
        total = values.sum(axis, keepdim=True) + prior_weight * self.mean[name]
        shared = total / (count + prior_weight)
        return self.of(name, shared) + self.of(f"{name}_dev", values - shared)


class _MixturePrior:
    """This is the prior of one mixture, in the standard units of its channels' data."""

    def __init__(self, mixture: Mixture, data: Standardised) -> None:
        problem = Problem(data.channel, data.x, data.y, data.known_variance, Family(), seed=0)
        self.mixture = mixture
        self.penalties = _Penalties(problem)
        with torch.no_grad():
            terms = mixture.terms()
        self.middle, self.extent, self.spread = map(terms.amplitude.new_tensor, data.units)
        self.spacing = terms.amplitude.new_tensor(problem.spacing)
        # Seasons, events and regimes from `fit` follow other priors, so they are left alone.
        arrays = terms.numpy()
        self.is_ordinary = ~(arrays.seasonal | arrays.bursts | arrays.confined)
        first = mixture[0]
        # With a fixed ρ, the channels' signs and sizes are all that relates them.
        self.is_signed = problem.M > 1 and not first.correlation.train
        # In a model of coregionalisation, the channels share one spectrum and one window.
        self.channels = slice(None) if first.lengthscale.ndim else slice(1)

    def _components(self, parameter_name: str) -> list[int]:
        """Return the components in which this parameter takes a prior. A shared one counts once."""
        first_with: dict[int, int] = {}
        for k in np.flatnonzero(self.is_ordinary).tolist():
            parameter = getattr(self.mixture[k], parameter_name, None)
            if _takes_prior(parameter):
                first_with.setdefault(id(parameter), k)
        return list(first_with.values())

    def penalty(self) -> Tensor:
        terms = self.mixture.terms()
        parts = (self._sizes, self._spectra, self._windows, self._shifts, self._correlations)
        return torch.stack([part(terms) for part in parts]).sum()

    def _sizes(self, terms: Terms[Tensor]) -> Tensor:
        power = (terms.amplitude[self._components("weight")] / self.spread).square() + _TINY
        if self.is_signed:
            return self.penalties.of("log_size", 0.5 * power.mean(1).log())
        return self.penalties.pooled("log_size", 0.5 * power.log(), axis=1)

    def _spectra(self, terms: Terms[Tensor]) -> Tensor:
        log_variance = (terms.variance[:, self.channels] * self.extent**2).log()
        widths = self.penalties.pooled(
            "log_variance", log_variance[self._components("variance")], 1
        )
        components = self._components("mean")
        frequency = terms.frequency[components] * self.extent
        shared = frequency.mean(1, keepdim=True)
        bandwidth = (0.5 * log_variance[components].mean(1, keepdim=True)).exp()
        centres = self.penalties.of("frequency", shared * self.spacing / math.pi)
        deviations = self.penalties.of("frequency_dev", (frequency - shared) / bandwidth)
        return widths + centres + deviations

    def _windows(self, terms: Terms[Tensor]) -> Tensor:
        centers = (terms.center[self._components("center")] - self.middle) / self.extent
        sharpness = terms.sharpness[self._components("lengthscale"), :, 0] * self.extent[0]
        log_sharpness = 0.5 * (sharpness.square() + _TINY).log()
        shared = log_sharpness.mean(1, keepdim=True)
        return (
            self.penalties.of("center", centers)
            + self.penalties.of("sharpness", shared.exp())
            + self.penalties.of("log_sharpness_dev", log_sharpness - shared)
        )

    def _shifts(self, terms: Terms[Tensor]) -> Tensor:
        steps = terms.delay[self._components("delay")] / (self.extent * self.spacing)
        # Half a turn is a change of sign, which costs nothing where ρ cannot express it.
        turn = math.pi if self.is_signed else math.tau
        phase = terms.phase[self._components("phase")]
        wrapped = phase - turn * torch.round(phase / turn)
        return self.penalties.pooled("delay", steps, axis=0) + self.penalties.of("phase", wrapped)

    def _correlations(self, terms: Terms[Tensor]) -> Tensor:
        components = self._components("correlation")
        if not components:
            return terms.coupling.new_zeros(())
        i, j = torch.triu_indices(len(self.spread), len(self.spread), 1)
        association = matrix_logarithm(terms.coupling[components])[:, i, j]
        if len(components) == 1:
            return self.penalties.of("association", association)
        mean, sd = self.penalties.mean, self.penalties.sd
        shared_weight = (sd["association_dev"] / sd["association"]) ** 2
        coherence_weight = (sd["association_dev"] / sd["coherence"]) ** 2
        coherence = association.new_full((len(components), 1), mean["coherence"])
        for _ in range(_ASSOCIATION_TURNS):
            shared = (coherence * association).sum(0) / (coherence.square().sum() + shared_weight)
            overlap = (association * shared).sum(1, keepdim=True)
            coherence = (overlap + coherence_weight * mean["coherence"]) / (
                shared.square().sum() + coherence_weight
            )
        return (
            self.penalties.of("association", shared)
            + self.penalties.of("coherence", coherence)
            + self.penalties.of("association_dev", association - coherence * shared)
        )


class KernelPrior:
    """Calling this returns the negative log prior of a solver's hyperparameters."""

    def __init__(self, solver: gpr.Model) -> None:
        parts = standardise_for_training(solver)
        self.solver = solver
        self.mixtures = [
            _MixturePrior(mixture, data)
            for mixture, data in zip(mixtures_in(solver.kernel), parts, strict=True)
        ]
        self.spread = torch.cat([mixture.spread for mixture in self.mixtures])
        self.level = self.spread.new_tensor(np.concatenate([data.level for data in parts]))

    def __call__(self) -> Tensor:
        penalties = self.mixtures[0].penalties
        likelihood, mean = self.solver.likelihood, self.solver.mean
        total = torch.stack([mixture.penalty() for mixture in self.mixtures]).sum()
        if isinstance(likelihood, gpr.GaussianLikelihood) and _takes_prior(likelihood.scale):
            # Each mixture pools the noise of its own channels.
            log_noise = (likelihood.scale() / self.spread).log().reshape(len(self.mixtures), -1)
            total = total + penalties.pooled("log_noise", log_noise, axis=1)
        if isinstance(mean, Level) and _takes_prior(mean.level):
            total = total + penalties.of("level", (mean.level() - self.level) / self.spread)
        return total
