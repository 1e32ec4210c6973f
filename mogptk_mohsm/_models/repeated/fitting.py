"""Fitting one kernel to repeated trials.

The search proposes a stationary kernel. That is then trained on the sum of the trials' likelihoods,
and compared with kernels whose spectrum changes over the time within a trial.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from mogptk import gpr

from ..._base.errors import warn
from ..._inference.exact import Exact
from ..._inference.likelihoods import Level
from ..._inference.neighbours import block_seconds
from ..._inference.repeated import SummedTrials, TrialPoints, short_blocks
from ..._kernels.parameter import trainable
from ..._search.kernel_search import KernelSearch
from ..._stages.changing_spectrum.trigger import least_change
from ..._training.lbfgs import Stopping
from ..._training.refine import refine, start_mean
from ..._training.start import start
from ..._windows.solver import remove_bank, set_bank
from . import bank
from .lines import kernel_with_line
from .stationary import search_stationary
from .windows import windowed_kernels

# A kernel is trained for about so many nominal seconds, within these numbers of calls.
_TRAINING_SECONDS = 2.0
_MIN_CALLS, _MAX_CALLS = 15, 150
# Training stops once a few steps gain less than so many nats.
_MIN_PROGRESS = 0.3
# At most so many lines are added to the search's kernel.
_MAX_LINES = 4


class _Candidate(NamedTuple):
    solver: Exact
    score: float  # the summed log likelihood, less Akaike's penalty


def _affordable_calls(search: KernelSearch, together: SummedTrials) -> float:
    sizes = np.array([len(block.rows) for block in together.blocks()])
    seconds = block_seconds(sizes, len(together.kernel.terms().envelope))
    return search.effort * _TRAINING_SECONDS / seconds


def _trained(
    search: KernelSearch, kernel: gpr.Kernel, trials: list[TrialPoints], stride: int = 1
) -> _Candidate:
    """Return a copy of the solver with this kernel, trained on every `stride`th of the trials.

    It is scored on all of them.
    """
    solver = copy.deepcopy(search.solver)
    solver.kernel = copy.deepcopy(kernel)
    together = SummedTrials(solver, trials, short_blocks)
    sample = together if stride == 1 else SummedTrials(solver, trials[::stride], short_blocks)
    calls = np.clip(_affordable_calls(search, sample), _MIN_CALLS, _MAX_CALLS)
    refine(sample, False, search.bar.update, Stopping(int(calls), _MIN_PROGRESS))
    penalty = sum(parameter.num_parameters for parameter in trainable(kernel))
    return _Candidate(solver, together.log_likelihoods().sum() - penalty)


def _adopt(solver: Exact, other: Exact) -> None:
    """Give the solver the other's kernel, noise and mean functions."""
    for name, module in list(other.named_children()):
        solver.add_module(name, module)
    solver._cache.clear()


def _best_with_gaussian_windows(search: KernelSearch, trials: list[TrialPoints]) -> _Candidate:
    times = np.concatenate([trial.X[:, 1] for trial in trials])
    kernels = windowed_kernels(search, np.array([times.min(), times.max()]))
    trained = (_trained(search, kernel, trials) for kernel in kernels)
    return max(trained, key=lambda candidate: candidate.score)


def _improve_stationary(search: KernelSearch, trials: list[TrialPoints], stride: int) -> _Candidate:
    """Train the search's kernel and add lines, where that raises the score of all trials."""
    solver = search.solver
    # The search has tied the channels' hyperparameters by priors, so it pays no penalty for them.
    best = _Candidate(solver, SummedTrials(solver, trials, short_blocks).log_likelihoods().sum())
    for line_count in range(_MAX_LINES + 1):
        kernel = kernel_with_line(search, trials) if line_count else solver.kernel
        if kernel is None:
            break
        candidate = _trained(search, kernel, trials, stride)
        if candidate.score > best.score:
            best = candidate
            _adopt(solver, best.solver)
        elif line_count:
            break
    return best


def _refine(search: KernelSearch, trials: list[TrialPoints]) -> None:
    """Improve the solver's stationary kernel, and give it windows if the trials call for them."""
    solver, family = search.solver, search.family
    search.show("refining")
    together = SummedTrials(solver, trials, short_blocks)
    stride = math.ceil(_MIN_CALLS / _affordable_calls(search, together))
    stationary = _improve_stationary(search, trials, stride)
    if not family.windows:
        return
    search.show("windows")
    is_free = not (family.counted or family.rank_one)
    estimator = bank.estimator_for(search, trials) if is_free else None
    point_count = len(together.X)
    window_bank, gain_of_bank = None, -np.inf
    if estimator is not None:
        window_bank, gain_of_bank = bank.best_bank(search, estimator, trials)
    # Gaussian windows have few hyperparameters, and so can beat a bank where the data are few.
    windowed, gain_of_windows = stationary, -np.inf
    if estimator is None or (stride == 1 and gain_of_bank > 0):
        windowed = _best_with_gaussian_windows(search, trials)
        gain_of_windows = (windowed.score - stationary.score) / point_count
    least_gain = -np.inf if family.P not in (None, 1) else least_change(point_count)
    if window_bank is not None and gain_of_bank > max(gain_of_windows, least_gain):
        set_bank(solver, window_bank)
    elif gain_of_windows > least_gain:
        _adopt(solver, windowed.solver)


def _warn_unless_aligned(trials: list[TrialPoints]) -> None:
    starts, ends = np.array(sorted((each.X[:, 1].min(), each.X[:, 1].max()) for each in trials)).T
    if len(trials) > 1 and (starts[1:] >= ends[:-1]).all():
        warn(
            "no two trials overlap in time, so they cannot show what changes within a trial. "
            "Count each trial's times from its own start or stimulus, or pass windows=False"
        )


def fit_trials(search: KernelSearch, trials: list[TrialPoints]) -> int:
    """Give the search's solver the trials' kernel, and return how many proposals went untried."""
    solver, untried = search.solver, 0
    remove_bank(solver)
    if search.family.windows:
        _warn_unless_aligned(trials)
    if not isinstance(solver.mean, Level):
        start_mean(SummedTrials(solver, trials, short_blocks))
    if search.constrained:
        # Priors, bounds and frozen values belong to this very kernel, so it is only trained.
        start(solver, "LS", 0, noise=not search.noise_is_given)
        together = SummedTrials(solver, trials, short_blocks)
        search.attempt(lambda: refine(together, False, search.bar.update))
        return untried
    finished = search_stationary(search, trials)
    search.interrupted = finished.interrupted
    if finished.outcome is not None:
        untried = finished.outcome.untried
        search.attempt(lambda: _refine(search, trials))
    return untried
