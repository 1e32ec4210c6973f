"""The search's steps for what a grid hides: short periods, and echoes at the true times."""

from dataclasses import replace

import numpy as np

from .._types import Array
from . import echoes, lags, periodogram
from .lbfgs import Effort
from .likelihood import Likelihood
from .pairs import Pair
from .realise import Realised
from .trials import Trials

_QUICK = 0.02  # nominal seconds of an evaluation, up to which several peaks get a trial
_MOST_CHANNELS = 8  # that are scanned for echoes
# Nats that a new period must gain, a harmonic, and a lag: in all and per point.
_WAVE_MARGIN, _HARMONIC_MARGIN, _LAG_MARGIN, _LAG_MARGIN_PER_POINT = 4.0, 1.0, 3.0, 4e-3
_CLEARLY_LIKELIER, _PRIORS_CHARGE, _COUPLING_PAYS = 2.5, 15.0, 40.0  # nats


def _tries(trials: Trials, likelihood: Likelihood) -> int:
    return 3 if likelihood.seconds(trials.best) < _QUICK else 1


def add_waves(trials: Trials, likelihood: Likelihood, effort: Effort) -> None:
    """Steady waves and their harmonics, one at a time, each from what the others leave."""
    problem = trials.problem

    def attempt(waves: list[periodogram.Wave], residual: Array, margin: float) -> bool:
        starts = [periodogram.with_wave(problem, trials.best, wave, residual) for wave in waves]
        return trials.venture("periods", starts, effort, margin)

    while problem.sees_fast_waves and len(trials.best) < problem.most_components:
        residual = likelihood.surprises(Realised(problem, trials.best))
        if attempt(
            periodogram.harmonics(problem, residual, trials.best), residual, _HARMONIC_MARGIN
        ):
            continue
        # A first wave may have been soaked up by a short component, and so be missing from that.
        sources = (
            [residual]
            if trials.best.periodic.any()
            else [periodogram.quick_part(problem), residual]
        )
        most = _tries(trials, likelihood)
        if not any(attempt(periodogram.waves(problem, y, most), y, _WAVE_MARGIN) for y in sources):
            break


def follow_echoes(trials: Trials, likelihood: Likelihood, effort: Effort) -> Likelihood:
    """Returns the likelihood that the trials then use: long lags need other blocks."""
    problem = trials.problem
    if not problem.may_lag or problem.D > 1 or problem.M > _MOST_CHANNELS:
        return likelihood
    if trials.best.periodic.any() and (starts := lags.lag_of_main_wave(problem, trials.best)):
        trials.attempt("delays", starts, effort, -_LAG_MARGIN * problem.M)
        return likelihood
    scan = echoes.Scan(problem, trials.best, likelihood)
    if len(likelihood.blocks) > 1:
        return _follow_plain_echoes(trials, likelihood, scan, effort)
    margin = _LAG_MARGIN + _LAG_MARGIN_PER_POINT * len(likelihood.scored)
    for j in range(1, problem.M):
        i, found = scan.news(trials.best, j)
        starts = [echoes.with_echo(problem, trials.best, i, j, echo) for echo in found[:3]]
        starts = starts[: _tries(trials, likelihood)]
        price = min((lags.price_of_reach(trials.best, start) for start in starts), default=0.0)
        trials.venture("delays", starts, effort, margin + price)
    if problem.M == 2 or problem.sees_fast_waves or problem.known_variance.any():
        _follow_slow_echoes(trials, likelihood, effort)
    return likelihood


def _follow_plain_echoes(
    trials: Trials, likelihood: Likelihood, scan: echoes.Scan, effort: Effort
) -> Likelihood:
    """Blocks that were cut for other lags cannot judge one, so the scan must leave no doubt."""
    problem, start = trials.problem, trials.best
    for j in range(1, problem.M):
        i, found = scan.news(start, j)
        now = scan.near(i, j, echoes.lag_between(problem, start, i, j))
        if found and abs(found[0].score) > max(echoes.PLAIN, 1.5 * now):
            start = echoes.with_echo(problem, start, i, j, found[0])
    if start is trials.best:
        return likelihood
    old, pool = trials.best, trials.pool
    trials.use(aligned := Likelihood.of(problem, len(likelihood.scored), near=start))
    if len(aligned.scored) < len(problem.y):  # other points, so the old cost says nothing
        trials.adopt("delays", [old.copy()], effort)
    if trials.attempt("delays", [start], effort, _LAG_MARGIN):
        return aligned
    trials.objective, trials.best, trials.pool = likelihood, old, pool
    return likelihood


def _follow_slow_echoes(trials: Trials, likelihood: Likelihood, effort: Effort) -> None:
    """Curves with a few bends each, such as quasars', gain only a few nats from any coupling.

    That never pays for a lag under priors that expect little correlation, and the slope at no
    correlation does not point to it. So the posterior for an echo decides, and the lag is held.
    """
    problem, start = trials.problem, trials.best
    model = Realised(problem, start)
    if problem.M == 2 and (
        likelihood.value(model.uncoupled()) - likelihood.value(model) > _COUPLING_PAYS
    ):
        return
    for j in range(1, problem.M):
        pair = Pair(problem, model.terms, model.noise, 0, j)
        if not pair.is_slow() or pair.is_plainly_related():
            continue
        trials.bar.update()
        try:
            posterior = pair.posterior()
        except np.linalg.LinAlgError:
            continue
        if posterior.has_delay and posterior.odds_against(pair.own_lag) > _CLEARLY_LIKELIER:
            start = echoes.with_echo(problem, start, 0, j, echoes.Echo(*posterior.peak))
            start = replace(start, holds_delays=True)
    # It may cost what those priors charge, but must not undo what windows have gained.
    if start is not trials.best and trials.venture("delays", [start], effort, -_PRIORS_CHARGE):
        trials.pool = [trials.best]
