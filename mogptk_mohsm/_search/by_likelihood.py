"""The search under the true likelihood: all of it off a grid, and its last steps on one."""

from dataclasses import replace

import numpy as np

from .._terms import GAUSSIAN
from . import moves, structure
from .candidate import Candidate
from .lbfgs import Effort
from .likelihood import Likelihood, SlowLikelihood
from .peaks import strongest_peak
from .problem import Problem
from .realise import Realised
from .structure import Request
from .trials import Trials
from .uneven import add_waves, follow_echoes

# The most points that trials see, and that the winner is settled on.
_TRIAL_POINTS, _FINAL_POINTS = 2600, 12_000
# Up to these sizes, a start from the frequency domain is always settled, and searched on from.
_ALWAYS_SETTLED, _SEARCHED_ON = 1500, 720
# Nominal seconds of one core that settling a rival may take, and the evaluations worth starting.
_BUDGET, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 4.0, 6, 60
_FEW_EVALUATIONS, _TRIAL_EVALUATIONS, _MORE_EVALUATIONS = 14, 25, 40
# Nats per point: the progress that is worth more steps, and the gain that is worth a component.
_WORTH_STEPS, _WORTH_A_COMPONENT = 1e-3, 4e-3
# A channel's correlation with x that is worth a trial of a trend, in short data and in long.
_LEAST_SLOPES = 0.45, 0.7
_MOST_TRENDING_CHANNELS = 40  # more leave each too few of the thinned points
_MOST_RESTARTS = 4
_UNDECIDED = 30.0  # nats that converging can still make up
_PRICE_OF_A_PHASE = 3.0  # nats of evidence
_NOTABLE_PEAK = 3.0  # noise alone reaches this


def _effort(likelihood: Likelihood, evaluations: int = _TRIAL_EVALUATIONS) -> Effort:
    return Effort(evaluations, 0.2 + _WORTH_STEPS * len(likelihood.scored))


def from_nothing(trials: Trials, request: Request) -> None:
    """Grow a kernel from one broad component, keeping each change that the evidence favours."""
    problem = trials.problem
    trials.use(likelihood := Likelihood.of(problem, _TRIAL_POINTS))
    effort = _effort(likelihood)
    trials.adopt("starting", moves.first_components(problem), effort)
    add_waves(trials, likelihood, _effort(likelihood, _MORE_EVALUATIONS))
    _grow(trials, likelihood)
    if trials.best.periodic.any():
        structure.prune(trials, effort)
    likelihood = follow_echoes(trials, likelihood, _effort(likelihood, _MORE_EVALUATIONS))
    if request.counted:
        windowed = likelihood if problem.family.windows else None
        trials.best = structure.as_requested(trials, request, windowed, effort)[-1]
    elif problem.family.windows:
        structure.localise(trials, effort)
    if len(likelihood.scored) < len(problem.y):
        _settle(trials, [trials.best], _TRIAL_EVALUATIONS)
    else:
        trials.adopt("converging", [trials.best], effort._replace(tolerance=0.2))


def from_rivals(trials: Trials, request: Request, rivals: list[Candidate], doubtful: bool) -> None:
    """Go on from what the frequency domain found, if that is `doubtful` or the steps are cheap."""
    problem, N = trials.problem, len(trials.problem.y)
    trials.best, uneven = rivals[-1], problem.clock_step is None
    limit = _TRIAL_POINTS if uneven else _ALWAYS_SETTLED if request.counted else _SEARCHED_ON
    thorough = limit >= N
    trending = problem.family.trend and not request.counted and _slopes(problem)
    needed = doubtful or request.counted or len(rivals) > 1 or N <= _ALWAYS_SETTLED
    if request.counted:
        rivals = rivals if thorough else rivals[-2:]
    else:
        rivals = [moves.close_idle_windows(own) for own in (rivals if thorough else rivals[-1:])]
        if trending and N <= _SEARCHED_ON:
            rivals += moves.add_trend(problem, rivals[-1])
    steps = _TRIAL_EVALUATIONS if doubtful or request.counted else _FEW_EVALUATIONS
    likelihood = (
        _settle(trials, rivals, _MOST_EVALUATIONS if thorough else steps) if needed else None
    )
    if likelihood is not None and thorough:
        _search_on(trials, request, likelihood)
    elif likelihood is not None and uneven:
        follow_echoes(trials, likelihood, _effort(likelihood))
    if trending and N > _SEARCHED_ON:
        _try_trend(trials)


def _try_trend(trials: Trials) -> None:
    """In long data, where neither the grid nor the blocks see the whole range at once."""
    problem, before, objective = trials.problem, trials.best, trials.objective
    if problem.M > _MOST_TRENDING_CHANNELS:
        return
    pool = trials.pool
    trials.use(likelihood := SlowLikelihood(problem))
    effort = _effort(likelihood, _FEW_EVALUATIONS)
    trials.adopt("trend", [before.copy()], effort)
    if trials.attempt("trend", moves.add_trend(problem, before), effort):
        # Its cost is on other points than the pool's, so it takes over that of its former self.
        before = replace(trials.best, loss=before.loss, cost=before.cost, learned=before.learned)
        pool = [before]
    trials.objective, trials.pool, trials.best = objective, pool, before


def _search_on(trials: Trials, request: Request, likelihood: Likelihood) -> None:
    """The moves that filled gaps and tiles judge poorly, where the true likelihood is cheap."""
    if request.counted:
        close = [own for own in trials.pool if 0 < own.cost - trials.best.cost < _UNDECIDED]
        _try_lags_and_envelopes(trials, likelihood)
        _refine_given(trials, close)
        return
    add_waves(trials, likelihood, _effort(likelihood, _MORE_EVALUATIONS))
    likelihood = _try_lags_and_envelopes(trials, likelihood)
    if trials.problem.clock_step is None and trials.best.flat.all():
        _grow(trials, likelihood)
    structure.prune(trials, _effort(likelihood), refusals=1)
    if trials.problem.family.windows:
        structure.localise(trials, _effort(likelihood), splits=0)


def _try_lags_and_envelopes(trials: Trials, likelihood: Likelihood) -> Likelihood:
    likelihood = follow_echoes(trials, likelihood, _effort(likelihood, _MORE_EVALUATIONS))
    starts = moves.change_envelopes(
        trials.best, np.flatnonzero(trials.best.rung >= 1.0), (GAUSSIAN,)
    )
    trials.attempt("envelopes", starts, _effort(likelihood))
    return likelihood


def _refine_given(trials: Trials, close: list[Candidate]) -> None:
    """Whoever states the structure wants its values, and those converge long after the fit."""
    problem = trials.problem
    trials.use(likelihood := Likelihood.of(problem, _TRIAL_POINTS, thorough=True, near=trials.best))
    shape = np.bincount(trials.best.window).tolist()
    alike = [own for own in close if np.bincount(own.window).tolist() == shape]
    # A lag that its posterior chose is not to be outbid by a rival without it.
    rivals = [] if trials.best.holds_delays else alike
    starts = [own.copy() for own in (trials.best, *rivals)]
    trials.adopt("converging", starts, _converging(likelihood, trials.best))
    if rivals:
        # All have the counts that were asked for, so they pay half for what they make of them.
        trials.best = min(trials.pool, key=lambda own: own.cost + own.loss)
    # Rivals to a converged incumbent need as many steps as it had.
    effort = _effort(likelihood, _MORE_EVALUATIONS)
    if problem.band == Problem.band:
        # The counts are given, so it need not pay for the phases that it frees.
        starts = moves.frequencies_for_windows(problem, trials.best)
        trials.attempt("frequencies", starts, effort, -_PRICE_OF_A_PHASE * problem.M)
    trials.attempt("windows", moves.reset_windows(problem, trials.best), effort)
    # The curvature changes much on the way, so each run begins with new scales.
    allowed = _converging(likelihood, trials.best)
    for _ in range(_MOST_RESTARTS):
        before = trials.best.loss
        trials.adopt("converging", [trials.best.copy()], allowed)
        if abs(before - trials.best.loss) < 1.0:
            break


def _converging(likelihood: Likelihood, near: Candidate) -> Effort:
    return Effort(min(int(_BUDGET / 2 / likelihood.seconds(near)), _MOST_EVALUATIONS), 0.02)


def _slopes(problem: Problem) -> bool:
    """Whether a straight line explains enough of any channel for a trend to be worth a trial."""
    least = _LEAST_SLOPES[len(problem.y) > _SEARCHED_ON]
    channels = (problem.channel == j for j in range(problem.M))
    return any(
        abs(np.cov(problem.x[own, 0], problem.y[own], bias=True)[0, 1])
        > least * problem.x[own, 0].std()
        for own in channels
    )


def _grow(trials: Trials, likelihood: Likelihood) -> None:
    problem, effort = trials.problem, _effort(likelihood)
    margin = 1.0 + _WORTH_A_COMPONENT * len(likelihood.scored)
    while len(best := trials.best) < problem.most_components:
        peak = strongest_peak(problem, Realised(problem, best), likelihood)
        notable = peak.strength > _NOTABLE_PEAK and problem.in_band(np.linalg.norm(peak.frequency))
        waves = [moves.add_peak(problem, best, peak)] if notable else []
        if not trials.attempt(
            "components", waves + moves.add_scales(problem, best), effort, margin
        ):
            break
    if problem.may_lag:
        trials.attempt("delays", moves.free_delays(trials.best), effort)


def _settle(trials: Trials, rivals: list[Candidate], most: int) -> Likelihood | None:
    """Optimise the rivals on the data, or on much of it. None if even a few steps cost too much."""
    for points in (_FINAL_POINTS, _FINAL_POINTS // 2, _TRIAL_POINTS):
        likelihood = Likelihood.of(trials.problem, points, near=rivals[-1])
        if (evaluations := int(_BUDGET / likelihood.seconds(rivals[-1]))) >= _FEWEST_EVALUATIONS:
            break
    else:
        return None
    effort = _effort(likelihood, min(evaluations, most))
    starts = [rival.copy() for rival in rivals]
    if trials.backend is not None and len(likelihood.scored) > _TRIAL_POINTS:
        trials.use(Likelihood(trials.problem, likelihood.blocks, trials.backend))
        trials.adopt("settling", starts, effort, here=True)
    else:
        trials.use(likelihood)
        trials.adopt("settling", starts, effort)
    return likelihood
