"""Seasons: a pattern of any shape that repeats and may drift, as one component."""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..problem import Problem
from ..proposal import Fit, Proposal
from .bands import values_for
from .shapes import with_envelopes


def with_seasons(problem: Problem, new: Candidate, grid: Grid) -> Candidate:
    """Each of the grid's seasons, with the sizes, correlations and detail of its mean cycle."""
    for period, pattern in zip(grid.periods, grid.patterns(), strict=True):
        covariance = pattern.T @ pattern / len(pattern)
        roughness = np.square(np.diff(pattern, axis=0)).sum() / (np.square(pattern).sum() + 1e-300)
        log_detail = np.log(roughness / 3.0 + period**-2)
        values = values_for(problem, new, covariance, 0.9)
        # It is expected to last for the whole range, and like a wave may last for any time.
        new.add_component(
            new.flat_window(), MATERN32, 1.0, cycle=2.0 / period, log_detail=log_detail, **values
        )
        new.expect_oscillation(-1)
        new.expect("log_detail", -1, mean=log_detail)
    return new


def change_season_envelopes(fit: Fit) -> Proposal:
    seasons = np.flatnonzero(fit.candidate.seasonal)
    starts = with_envelopes(fit.candidate, seasons, (MATERN12, GAUSSIAN))
    return Proposal("seasons' envelopes", starts)
