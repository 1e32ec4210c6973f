"""These proposers drop the components that do not raise the evidence."""

import numpy as np

from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..problem import Problem
from ..proposal import NOTHING, STRONG_EVIDENCE, Fit, Proposal

# A component with this much Fisher information on its log amplitude is plainly needed, since the
# amplitude is then known to a fifth.
_SUFFICIENT_INFORMATION = 30.0
# The data must have pushed a lasting component's amplitude down against so many nats of its prior.
_MIN_PRIOR_COST = 1.0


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


def prune_ruled_out(fit: Fit) -> Proposal:
    """Return a proposal to drop a level, trend or season that the data speak strongly against.

    A prior on the log amplitude cannot shrink a component to nothing. What remained of a level
    would pull a long gap away from what the other channels show.
    """
    problem, old = fit.problem, fit.candidate
    shortfall = np.maximum(old.mean["log_size"] - old["log_size"], 0.0)
    prior_cost = 0.5 * np.square(shortfall / np.maximum(old.sd["log_size"], 1e-9))
    is_stated = old.seasonal & bool(problem.seasons)
    doubtful = old.lasting & ~is_stated & (prior_cost > _MIN_PRIOR_COST)
    if len(old) == 1 or not doubtful.any():
        return NOTHING
    start = without_components(problem, old, int(np.argmax(prior_cost * doubtful)))
    return Proposal("ruled out", [start], STRONG_EVIDENCE, again=True)
