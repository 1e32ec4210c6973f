"""A season is one component for a periodic pattern of any shape, which may drift."""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..problem import Problem
from ..proposal import Fit, Proposal
from .bands import values_for_covariance
from .shapes import with_envelopes


def with_seasons(problem: Problem, new: Candidate, grid: Grid) -> Candidate:
    """Add a component to `new` for each of the grid's seasons, and return `new`.

    Its amplitudes, cross-correlations and detail start from those of the season's mean cycle.
    """
    for period, pattern in zip(grid.periods, grid.patterns(), strict=True):
        covariance = pattern.T @ pattern / len(pattern)
        roughness = np.square(np.diff(pattern, axis=0)).sum() / (np.square(pattern).sum() + 1e-300)
        log_detail = np.log(roughness / 3.0 + period**-2)
        values = values_for_covariance(problem, new, covariance, 0.9)
        # The prior expects a season to last the whole range, but is as wide as that of a wave.
        new.add_component(
            new.flat_window(), MATERN32, 1.0, cycle=2.0 / period, log_detail=log_detail, **values
        )
        new.expect_oscillation(-1)
        new.expect("log_detail", -1, mean=log_detail)
    return new


def change_season_envelopes(fit: Fit) -> Proposal:
    """Return a proposal to give the seasons a rougher or a smoother envelope."""
    seasons = np.flatnonzero(fit.candidate.seasonal)
    starts = with_envelopes(fit.candidate, seasons, (MATERN12, GAUSSIAN))
    return Proposal("seasons' envelopes", starts)
