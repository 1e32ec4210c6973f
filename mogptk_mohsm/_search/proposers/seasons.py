"""A season is a periodic pattern of any shape, which may drift."""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid, mean_cycle
from ..periods import possible_calendar_periods
from ..problem import Problem
from ..proposal import NOTHING, REQUIRED_MARGIN, Fit, Proposal
from .bands import values_for_covariance
from .shapes import with_envelopes

# The prior expects a season's pattern to last for so many ranges, and to have this log amplitude.
# The standard deviation is that of the log of the inverse squared lengthscale.
_LASTING_LENGTHSCALE = 4.0
_LASTING_LOG_SIZE = -1.0
_LENGTHSCALE_PRIOR_SD = 2.0
# A departure from the pattern is expected to last for so many cycles.
_PASSING_CYCLES = 2.0
# With fewer cycles than these, such departures cannot be told from the pattern.
_MIN_CYCLES_FOR_DEPARTURES = 3.5


def with_seasons(problem: Problem, new: Candidate, grid: Grid | None) -> Candidate:
    """Add the grid's seasons to `new`, or the stated ones if there is no grid, and return `new`.

    Each season is a lasting pattern, and a second component for departures from it that pass within
    a few cycles. A single component would serve the latter, and so forget the pattern too soon.
    Amplitudes, cross-correlations and detail start from those of the season's mean cycle.
    """
    if grid is None:
        periods = tuple(period / problem.step for period in problem.seasons)
        patterns = [_binned_cycle(problem, period) for period in problem.seasons]
    else:
        periods, patterns = grid.periods, list(grid.patterns())
    if not periods:
        return new
    window = new.add_window() if problem.family.counted else new.flat_window()
    for period, pattern in zip(periods, patterns, strict=True):
        covariance = pattern.T @ pattern / len(pattern)
        roughness = np.square(np.diff(pattern, axis=0)).sum() / (np.square(pattern).sum() + 1e-300)
        log_detail = np.log(roughness / 3.0 + period**-2)
        _add_season(problem, new, window, period, log_detail, _LASTING_LENGTHSCALE, covariance)
        new.expect("log_size", -1, mean=_LASTING_LOG_SIZE)
        new.lasting[-1] = True
        cycle_length = period * problem.step
        if _MIN_CYCLES_FOR_DEPARTURES * cycle_length < 1.0:
            length = _PASSING_CYCLES * cycle_length
            _add_season(problem, new, window, period, log_detail, length, covariance / 16)
    return new


def _add_season(
    problem: Problem,
    new: Candidate,
    window: int,
    period: float,
    log_detail: float,
    length: float,
    covariance: Array,
) -> None:
    """Add a component with this period in steps, and this lengthscale as a share of the range."""
    values = values_for_covariance(problem, new, covariance, 0.9)
    new.add_component(window, MATERN32, length, cycle=2.0 / period, log_detail=log_detail, **values)
    new.expect_oscillation(-1)
    new.expect("log_variance", -1, sd=_LENGTHSCALE_PRIOR_SD)
    new.expect("log_detail", -1, mean=log_detail)


def _binned_cycle(problem: Problem, period: float) -> Array:
    """Return the mean cycle (phases, M) of points at any times, with a phase for each step."""
    phase_count = max(round(period / problem.step), 2)
    phase = (problem.x[:, 0] / period % 1.0 * phase_count).astype(int) % phase_count
    table = np.full((len(phase), problem.M), np.nan)
    table[np.arange(len(phase)), problem.channel] = problem.y
    return mean_cycle(table, phase)


def add_calendar_seasons(fit: Fit) -> Proposal:
    """Return a proposal to add the calendar's seasons that the scan has missed in short data.

    They come last, so that they take only what the rest of the kernel leaves, and their priors
    shrink them. From the start they would pass chance events for a pattern, and so mislead the
    scans for delays.
    """
    periods = possible_calendar_periods(fit.problem, fit.candidate.periods)
    grid = Grid.of(fit.problem, periods) if periods else None
    if grid is None or not grid.periods:
        return NOTHING
    start = with_seasons(fit.problem, fit.candidate.copy(), grid)
    return Proposal("the calendar's seasons", [start], REQUIRED_MARGIN)


def change_season_envelopes(fit: Fit) -> Proposal:
    """Return a proposal to give the seasons a rougher or a smoother envelope."""
    seasons = np.flatnonzero(fit.candidate.seasonal)
    starts = with_envelopes(fit.candidate, seasons, (MATERN12, GAUSSIAN))
    return Proposal("seasons' envelopes", starts)
