"""The search from end to end, and whether its channels belong together."""

from dataclasses import replace

import numpy as np

from .._types import Array
from . import by_likelihood
from .by_frequency import FrequencySearch
from .grid import MOST_ROWS, Grid
from .likelihood import Likelihood
from .periodogram import quick_part, waves
from .problem import Problem
from .realise import Realised
from .spectrum import Spectrum
from .structure import Request
from .trials import Trials

_FEWEST_ROWS = 12  # that have a spectrum to speak of
# A channel with fewer of its cells filled learns too slowly from the grid.
_LEAST_FILLED = 0.2
# So does one with an outage of this share of the rows: what fills it confirms the model that did.
_LONGEST_OUTAGE = 0.2
_UNSEEN_NOISE = 0.25  # as a share of the noise that was fitted
_CLEAR = 3.0  # nats
# Blocks hold too little of a slower wave. Settling then tunes it to the next few steps, which
# worsens the fills of long gaps and narrows their bands.
_SLOWEST_SETTLED = 32  # steps in a period


def search(trials: Trials, request: Request) -> None:
    """Leaves the winner in `trials.best`."""
    problem = trials.problem
    if problem.D == 1 and not _has_fast_wave(problem):
        grid = Grid.of(
            problem.channel, problem.x[:, 0], problem.y, problem.known_variance, problem.spacing[0]
        )
        if len(grid.x) >= _FEWEST_ROWS:
            rivals = FrequencySearch(trials, grid).run(request)
            doubtful = _is_doubtful(Realised(problem, rivals[-1]), grid)
            by_likelihood.from_rivals(trials, request, rivals, doubtful)
            return
    by_likelihood.from_nothing(trials, request)


def _has_fast_wave(problem: Problem) -> bool:
    """Whether the data hold a wave that a grid of their usual spacing would take for noise."""
    if not problem.sees_fast_waves:
        return False
    slowest, values = max(problem.band[0], 0.4 * np.pi / problem.spacing[0]), quick_part(problem)
    fast = waves(replace(problem, band=(slowest, problem.band[1])), values, 1)
    if not fast or fast[0].promise <= _CLEAR:
        return False
    if problem.clock_step is None or fast[0].frequency <= (nyquist := np.pi / problem.clock_step):
        return True
    # On a clock with jitter, every wave that the grid does see has weaker aliases beyond it.
    alias = abs((fast[0].frequency + nyquist) % (2 * nyquist) - nyquist)
    at_alias = waves(replace(problem, band=(0.98 * alias, 1.02 * alias)), values, 1)
    return not (at_alias and at_alias[0].promise > fast[0].promise)


def _longest_outage(filled: Array) -> float:
    """Of any channel, as a share of the rows in which some channel has a value."""
    rows = filled[filled.any(1)]
    runs = (np.diff(np.flatnonzero(np.pad(own, 1, constant_values=True))) - 1 for own in rows.T)
    return max(own.max() for own in runs) / len(rows)


def _is_doubtful(model: Realised, grid: Grid) -> bool:
    """Whether the grid may have misled the search. If not, the true likelihood adds little."""
    problem = model.problem
    if problem.clock_step != grid.step or len(grid.x) == MOST_ROWS:
        return True
    filled = ~np.isnan(grid.table[: len(grid.x)])
    if filled.mean(0).min() < _LEAST_FILLED or _longest_outage(filled) > _LONGEST_OUTAGE:
        return True
    power = np.einsum("fii->if", Spectrum(model, grid, grid.omega).matrix).real
    # The grid takes a clock's jitter for noise, and all of a channel's error bars for the same.
    slope = np.mean(power * grid.omega**2, axis=1)
    unseen = grid.jitter * slope[problem.channel] + np.abs(
        problem.known_variance - grid.known_variance[problem.channel]
    )
    floor = np.quantile(power, 0.25, axis=1)
    if (
        np.bincount(problem.channel, unseen) / np.bincount(problem.channel) > _UNSEEN_NOISE * floor
    ).any():
        return True
    # Waves as pure as the tides blur when the grid's end is joined to its beginning.
    return model.is_pure(slowest=2 * np.pi / (_SLOWEST_SETTLED * grid.step))


def barely_coupled(trials: Trials) -> bool:
    """Whether the channels could be independent, for all that the winner makes of them."""
    problem, best, M = trials.problem, trials.best, trials.problem.M
    if not problem.may_lag or problem.family.rank_one:
        return False
    if best.scanned:
        return False
    model = Realised(problem, best)
    # A steady oscillation gains little from coupling, yet channels that share it are related.
    if ((model.shares > 0.3)[best.oscillates].sum(1) > 1).any():
        return False
    if not isinstance(trials.objective, Likelihood):
        return False  # the data are plenty, and outweigh the priors that tie the channels
    return trials.objective.value(model.uncoupled()) - trials.objective.value(model) < M * M / 2
