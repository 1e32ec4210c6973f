"""Choosing a kernel's structure under whichever objective the trials use."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._terms import GAUSSIAN, MATERN12
from . import moves
from .candidate import Candidate
from .lbfgs import Effort
from .optimise import Objective
from .problem import Problem
from .realise import Realised
from .trials import Trials

# Components with more information on their size than this are plainly needed.
_PLAINLY_NEEDED = 30.0
_RANKING_EVALUATIONS = 8
_WELL_SEEN = (
    0.08  # the longest that a component may be to gain a frequency, as a share of the range
)
_MOST_WINDOWS = 4  # that are tried when only Q is given


class Request(NamedTuple):
    """The counts of windows and of components in each, or None where the search may choose."""

    P: int | None
    Q: int | list[int] | None

    @property
    def counted(self) -> bool:
        return self.P is not None or self.Q is not None


def reshape(trials: Trials, effort: Effort) -> None:
    """Try other envelopes, and frequencies for the broad components."""
    problem = trials.problem
    for waves, kinds in ((False, (GAUSSIAN, MATERN12)), (True, (GAUSSIAN,))):
        best = trials.best
        # The fastest rung is all but white, whatever its envelope.
        components = np.flatnonzero((best.oscillates == waves) & (best.rung >= 1.0))
        trials.attempt("envelopes", moves.change_envelopes(best, components, kinds), effort)
    if problem.band != Problem.band:  # the user has said where the periods are
        return
    best = trials.best
    # A slow wave that the data barely show would be carried on recklessly.
    seen = (best.rung >= 1.0) & (best.lengths(problem) * problem.spacing[0] < _WELL_SEEN)
    trials.attempt(
        "frequencies",
        moves.free_frequencies(problem, best, np.flatnonzero(seen & ~best.oscillates)),
        effort,
    )


def prune(trials: Trials, effort: Effort, keep_windows: bool = False, refusals: int = 2) -> None:
    """Drop the components that the evidence does not ask for, from the least missed up."""
    best, problem = trials.best, trials.problem
    # A season's harmonics were found together, and few would pay their way alone.
    doubtful = (best.support < _PLAINLY_NEEDED) | (best.lengths(problem) < 1.0)
    doubtful &= ~best.seasonal | (best.support < 1.0)
    if len(best) == 1 or not doubtful.any():
        return
    left = list(range(len(best)))
    for number in sorted(np.flatnonzero(doubtful).tolist(), key=partial(_loss_without, trials)):
        best, k = trials.best, left.index(number)
        if not refusals or len(best) == 1:
            break
        if keep_windows and np.sum(best.window == best.window[k]) == 1:
            continue
        if trials.attempt("pruning", [moves.without(problem, best, k)], effort, margin=0.0):
            left.remove(number)
        else:
            refusals -= 1


def _loss_without(trials: Trials, k: int) -> float:
    try:
        rest = moves.without(trials.problem, trials.best, k)
        return trials.objective(Realised(trials.problem, rest))[0]
    except np.linalg.LinAlgError:
        return np.inf


def _resize(trials: Trials, counts: list[int], effort: Effort) -> None:
    """Drop or add components until each window has its count."""
    while (excess := np.bincount(trials.best.window) - counts).max() > 0:
        best, dropped = trials.best, []
        spare = np.flatnonzero(excess[best.window] > 0)
        brief = effort._replace(evaluations=_RANKING_EVALUATIONS)
        rests = trials.run(
            "choosing", [moves.without(trials.problem, best, k) for k in spare.tolist()], brief
        )
        ranked = spare[np.argsort([rest.cost for rest in rests])]
        for window, count in enumerate(excess):
            # Only some at a time, since two that stand in for each other both look spare.
            dropped += ranked[best.window[ranked] == window][: (max(count, 0) + 2) // 3].tolist()
        trials.adopt("choosing", [moves.without(trials.problem, best, np.array(dropped))], effort)
    for window in np.repeat(np.arange(len(counts)), -excess).tolist():
        trials.adopt("adding", moves.add_scales(trials.problem, trials.best, window), effort)


def localise(trials: Trials, effort: Effort, margin: float = 1.0, splits: int = 1) -> None:
    """Give windows to the components that vary, and split the best supported while that helps."""
    problem = trials.problem
    trials.attempt(
        "windows", moves.open_windows(problem, trials.best, trials.objective), effort, margin
    )
    for _ in range(min(splits, problem.most_components - len(trials.best))):
        best = trials.best
        halves = [
            moves.split(best, k, d)
            for k in np.argsort(-best.support)[: 2 // problem.D or 1].tolist()
            for d in range(problem.D)
        ]
        if not trials.attempt("splitting", halves, effort, margin):
            break


def _into_windows(trials: Trials, P: int, Q: list[int] | None, effort: Effort) -> None:
    """Spread the components over P windows, and keep in each those that it needs, or its count."""
    problem = trials.problem
    dimensions = range(problem.D if P > 1 else 1)
    trials.adopt("windows", [moves.tile(problem, trials.best, P, d) for d in dimensions], effort)
    if Q is None:
        prune(trials, effort, keep_windows=True)
    else:
        _resize(trials, Q, effort)


def as_requested(
    trials: Trials, request: Request, windowed: Objective | None, effort: Effort
) -> list[Candidate]:
    """From the stationary incumbent, candidates with the user's counts, the best last.

    `windowed` is the objective for windows, or None if there are to be none.
    """
    steady, stationary = trials.best, trials.objective
    found: list[Candidate] = []
    for P in [request.P] if request.P else range(1, 1 + (_MOST_WINDOWS if windowed else 1)):
        counts = [request.Q] * P if isinstance(request.Q, int) else request.Q
        trials.use(stationary)
        trials.best = steady
        if counts is not None and (len(steady) > sum(counts) or not windowed):
            _resize(trials, [sum(counts)], effort)
            if windowed is not stationary:  # trials are cheap
                reshape(trials, effort)
        if windowed:
            trials.use(windowed)
            _into_windows(trials, P, counts, effort)
        if found and trials.best.cost >= found[-1].cost:
            break
        found.append(trials.best)
    trials.use(trials.objective)  # the pool holds other counts
    return found[-2:]
