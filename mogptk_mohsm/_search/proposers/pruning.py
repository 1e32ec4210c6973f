"""Dropping the components that do not earn their place."""

import numpy as np

from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal

_PLAINLY_NEEDED = 30.0  # information on a component's log size, which then is known to a fifth


def without(problem: Problem, old: Candidate, components: Array | int) -> Candidate:
    """The noise takes over from those that are all but white."""
    new = old.select(np.delete(np.arange(len(old)), components))
    if (white := np.isin(np.arange(len(old)), components) & (old.lengths < problem.step)).any():
        model = KernelParameters(problem, old)
        log_noise = 0.5 * np.log(model.noise + np.square(model.terms.amplitude[white]).sum(0))
        new["log_noise"][...] = log_noise.mean()
        new["log_noise_dev"][:] = log_noise - log_noise.mean()
    return new


def least_missed(fit: Fit, components: Array) -> Array:
    """These components, by how little the loss rises without each."""

    def loss(k: int) -> float:
        rest = KernelParameters(fit.problem, without(fit.problem, fit.candidate, k))
        return fit.objective.value(rest)

    return components[np.argsort([loss(k) for k in components.tolist()])]


def prune(fit: Fit) -> Proposal:
    problem, old, support = fit.problem, fit.candidate, fit.estimate.support
    # The noise can stand in for a short component, however well that is known.
    doubtful = (support < _PLAINLY_NEEDED) | (old.lengths < problem.step)
    # A season's harmonics were found together, and few would pay their way alone.
    doubtful &= old.sd["frequency"].any(1) | (support < 1.0)
    if old.counted:
        doubtful &= (np.bincount(old.window)[old.window] > 1) & (problem.family.Q is None)
    if len(old) == 1 or not doubtful.any():
        return NOTHING
    starts = [without(problem, old, k) for k in least_missed(fit, np.flatnonzero(doubtful))[:2]]
    return Proposal("pruning", starts, margin=0.0, again=True)
