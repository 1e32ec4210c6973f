"""This module proposes broadband components, which have a lengthscale and no frequency.

They make up the search's initial candidates, its further lengthscales and its trend.
"""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..problem import Problem
from ..proposal import NOTHING, REQUIRED_MARGIN, Fit, Proposal
from .bands import covariance_in, values_for_covariance
from .seasons import with_seasons

# Neighbouring lengthscales differ by this ratio, since closer ones could not be told apart.
_LENGTHSCALE_RATIO = 4.0
# The data say little about lengthscales near the range, and such components extrapolate recklessly.
# So the prior expects no lengthscale but the level's to be longer than this share of the range.
_MAX_PRIOR_LENGTHSCALE = 0.03
# The prior expects a moving level with this share of the range as its lengthscale, and with this
# log amplitude. It is smooth, since the volatility could not scale a long component's roughness.
_LEVEL_LENGTHSCALE = 0.2
_LEVEL_LOG_SIZE = -0.7
# A trend's lengthscale is this many ranges: it is a slope within the data, and fades beyond them.
_TREND_LENGTHSCALE = 7.0


def add_broad(
    problem: Problem,
    new: Candidate,
    window: int,
    envelope: int,
    length: float,
    **values: Array | float,
) -> Candidate:
    """Add a broadband component with this lengthscale to `new`, and return `new`."""
    # Zero loadings would have no gradient, and equal ones would repeat another component's.
    rng = np.random.default_rng([problem.seed, len(new)])
    loading = rng.normal(size=problem.M) if len(new) else rng.normal(1.0, 0.3, problem.M)
    new.add_component(window, envelope, length, loading=loading, **values)
    return new


def first_guesses(problem: Problem, grid: Grid | None) -> list[Candidate]:
    """Return the candidates that the search starts from.

    On a grid there is one, with all lengthscales at once and their amplitudes from the spectrum.
    Otherwise there is one for each envelope, with a single component.
    """
    if grid is not None:
        return [with_seasons(problem, _with_all_lengthscales(problem, grid), grid)]
    guesses = []
    for envelope, steps in ((MATERN12, 5.0), (MATERN32, 3.0), (GAUSSIAN, 2.0)):
        new = Candidate.empty(problem)
        length = min(steps * problem.step, 0.5)
        add_broad(problem, new, new.add_window(), envelope, length, log_size=0.0)
        guesses.append(with_seasons(problem, new, None))
    return guesses


def _with_all_lengthscales(problem: Problem, grid: Grid) -> Candidate:
    """Return a candidate with lengthscales from half a step to half the range.

    The shortest component stands for noise that the channels share. Unless the user has given the
    counts, the longest is a moving level, which keeps a forecast near the latest readings.
    """
    new = Candidate.empty(problem)
    window = new.add_window()
    omega = grid.omega
    transform = grid.interpolated(seasons=False)
    longest = len(grid.x) / 2
    ratio = max(_LENGTHSCALE_RATIO, (longest / 1.5) ** (1 / 7))
    lengthscales = 1.5 * ratio ** np.arange(7)
    for number, steps in enumerate([0.5, *lengthscales[lengthscales < longest]]):
        band = (omega > 0.5 / max(steps, 1.0)) & (omega < 2.0 / steps)
        if not band.any():
            band[1] = True
        # The two shortest components and the noise share the power in their bands.
        covariance = covariance_in(transform[band], len(grid.table)).real / (3 if number < 2 else 1)
        new.add_component(
            window,
            MATERN32 if number else MATERN12,
            length=min(steps, max(_MAX_PRIOR_LENGTHSCALE * len(grid.x), lengthscales[0]))
            * grid.step,
            log_variance=-2.0 * np.log(steps * grid.step),
            **values_for_covariance(problem, new, covariance, 0.95),
        )
    if not problem.family.counted:
        new.lasting[-1] = True
        new.expect("log_variance", -1, mean=-2.0 * np.log(_LEVEL_LENGTHSCALE))
        new.expect("log_size", -1, mean=_LEVEL_LOG_SIZE)
    # The short components are the best determined, so the shared association starts from them.
    new["association"][:] = new["association_dev"][:3].mean(0)
    new["association_dev"][:] = 0.3 * (new["association_dev"] - new["association"])
    new["log_noise"][...] = new["log_size"][0]
    new["log_noise_dev"][:] = new["log_size_dev"][0]
    return new


def further_scales(problem: Problem, old: Candidate, window: int) -> list[Candidate]:
    """Return two candidates with one more component in this window: a longer and a shorter one."""
    lengths = old.lengths[old.broad] if old.broad.any() else [3 * problem.step]
    longer = min(_LENGTHSCALE_RATIO * max(lengths), 0.5)
    shorter = min(lengths) / _LENGTHSCALE_RATIO
    log_sizes = {longer: -1.0, shorter: max(float(old["log_noise"]), -2.5)}
    return [
        add_broad(problem, old.copy(), window, MATERN32, length, log_size=log_size)
        for length, log_size in log_sizes.items()
    ]


def add_scale(fit: Fit) -> Proposal:
    """Return a proposal to add a lengthscale.

    Regularly sampled data need none, since their initial candidate has every lengthscale.
    """
    problem, old = fit.problem, fit.candidate
    regularly_sampled = problem.clock_step is not None and not problem.sees_fast_waves
    if regularly_sampled or len(old) >= problem.most_components or not old.flat.all():
        return NOTHING
    return Proposal("another scale", further_scales(problem, old, 0), fit.worthwhile, again=True)


def add_trend(fit: Fit) -> Proposal:
    """Return a proposal to add a component whose lengthscale is several times the range.

    The trend is kept however weak it is, so a forecast carries on as much of a slope as the data
    support. Its Matérn-3/2 envelope lets that slope change slowly.
    """
    problem, old = fit.problem, fit.candidate
    has_trend = (old.mean["log_variance"][old.broad] < 0).any()
    if has_trend or not problem.may_trend(bool(old.seasonal.any())):
        return NOTHING
    # With x even over a unit range, a correlation of r is a slope of √12 r.
    log_size = np.log(np.maximum(np.sqrt(12) * problem.slopes, 0.3) * _TREND_LENGTHSCALE / 1.5)
    values = {
        "log_size": log_size.mean(),
        "log_size_dev": (log_size - log_size.mean()) * (not problem.signed),
    }
    new = old.copy()
    add_broad(problem, new, new.flat_window(), MATERN32, _TREND_LENGTHSCALE, **values)
    # The data show only the trend's slope, so the prior amplitude grows with the lengthscale.
    new.expect("log_size", -1, mean=np.log(0.6 * _TREND_LENGTHSCALE))
    new.lasting[-1] = True
    return Proposal("trend", [new], REQUIRED_MARGIN)
