"""This proposer drops the components that do not raise the evidence."""

import numpy as np

from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal

# A component with this much Fisher information on its log amplitude is plainly needed, since the
# amplitude is then known to a fifth.
_SUFFICIENT_INFORMATION = 30.0


def without_components(problem: Problem, old: Candidate, components: Array | int) -> Candidate:
    """Return a copy without these components. The noise takes the variance of nearly white ones."""
    new = old.select(np.delete(np.arange(len(old)), components))
    white = np.isin(np.arange(len(old)), components) & (old.lengths < problem.step)
    if white.any():
        model = KernelParameters(problem, old)
        log_noise = 0.5 * np.log(model.noise + np.square(model.terms.amplitude[white]).sum(0))
        new["log_noise"][...] = log_noise.mean()
        new["log_noise_dev"][:] = log_noise - log_noise.mean()
    return new


def least_needed_first(fit: Fit, components: Array) -> Array:
    """Return these components, sorted by the loss of the model without each."""

    def loss(k: int) -> float:
        reduced = KernelParameters(fit.problem, without_components(fit.problem, fit.candidate, k))
        return fit.objective.value(reduced)

    return components[np.argsort([loss(k) for k in components.tolist()])]


def prune(fit: Fit) -> Proposal:
    """Return a proposal to drop one of the two least needed among the doubtful components."""
    problem, old = fit.problem, fit.candidate
    support = fit.estimate.support
    # The noise can stand in for a short component, however well that is known.
    doubtful = (support < _SUFFICIENT_INFORMATION) | (old.lengths < problem.step)
    # Harmonics at fixed frequencies were found together, and few would raise the evidence alone.
    doubtful &= old.sd["frequency"].any(1) | (support < 1.0)
    doubtful &= ~old.lasting
    if problem.family.counted:
        doubtful &= old.seasonal | (old.counts[old.window] > 1)
    if old.counted:
        doubtful &= old.seasonal | (problem.family.Q is None)
    if len(old) == 1 or not doubtful.any():
        return NOTHING
    ranked = least_needed_first(fit, np.flatnonzero(doubtful))
    starts = [without_components(problem, old, k) for k in ranked[:2]]
    return Proposal("pruning", starts, margin=0.0, again=True)
