"""Broad components, which have a length and no frequency: the first ones, more, and a trend."""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..objectives.grid import Grid
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal
from .bands import covariance_in, values_for
from .pruning import without
from .seasons import with_seasons

_RATIO = 4.0  # between neighbouring lengths: closer ones could not be told apart
# The data say little about components near the range's length, which then extrapolate recklessly.
# So the prior expects none to be longer than this share of it.
_LONGEST_EXPECTED = 0.03
_TREND = 7.0  # ranges: within the data a slope, which slowly fades beyond them


def add_broad(
    problem: Problem, new: Candidate, window: int, kind: int, length: float, **values: Array | float
) -> Candidate:
    # Zero loadings would have no gradient, and equal ones would repeat another component's.
    rng = np.random.default_rng([problem.seed, len(new)])
    loading = rng.normal(size=problem.M) if len(new) else rng.normal(1.0, 0.3, problem.M)
    new.add_component(window, kind, length, loading=loading, **values)
    return new


def first_guesses(problem: Problem, grid: Grid | None) -> list[Candidate]:
    """All lengths at once where a spectrum shows their sizes, else one for each envelope."""
    if grid is not None:
        return [with_seasons(problem, _all_lengths(problem, grid), grid)]
    guesses = []
    for kind, steps in ((MATERN12, 5.0), (MATERN32, 3.0), (GAUSSIAN, 2.0)):
        new, length = Candidate.empty(problem), min(steps * problem.step, 0.5)
        guesses.append(add_broad(problem, new, new.add_window(), kind, length, log_size=0.0))
    return guesses


def _all_lengths(problem: Problem, grid: Grid) -> Candidate:
    """From half a step, for noise that the channels share, to half the range."""
    new, omega, transform = Candidate.empty(problem), grid.omega, grid.interpolated(seasons=False)
    window, longest = new.add_window(), len(grid.x) / 2
    slower = 1.5 * max(_RATIO, (longest / 1.5) ** (1 / 7)) ** np.arange(7)
    for number, steps in enumerate([0.5, *slower[slower < longest]]):
        band = (omega > 0.5 / max(steps, 1.0)) & (omega < 2.0 / steps)
        band[1] |= not band.any()
        # The two shortest and the noise share their bands.
        covariance = covariance_in(transform[band], len(grid.table)).real / (3 if number < 2 else 1)
        new.add_component(
            window,
            MATERN32 if number else MATERN12,
            length=min(steps, max(_LONGEST_EXPECTED * len(grid.x), slower[0])) * grid.step,
            log_variance=-2.0 * np.log(steps * grid.step),
            **values_for(problem, new, covariance, 0.95),
        )
    # The short ones have the most data, so the shared association starts from theirs.
    new["association"][:] = new["association_dev"][:3].mean(0)
    new["association_dev"][:] = 0.3 * (new["association_dev"] - new["association"])
    new["log_noise"][...], new["log_noise_dev"][:] = new["log_size"][0], new["log_size_dev"][0]
    return new


def further_scales(problem: Problem, old: Candidate, window: int) -> list[Candidate]:
    """With one more component in this window: longer than those there are, or shorter."""
    lengths = old.lengths[old.broad] if old.broad.any() else [3 * problem.step]
    longer, shorter = min(_RATIO * max(lengths), 0.5), min(lengths) / _RATIO
    sizes = {longer: -1.0, shorter: max(float(old["log_noise"]), -2.5)}
    return [
        add_broad(problem, old.copy(), window, MATERN32, length, log_size=size)
        for length, size in sizes.items()
    ]


def add_scale(fit: Fit) -> Proposal:
    """On a clock, the first guess has had every length."""
    problem, old = fit.problem, fit.candidate
    on_clock = problem.clock_step is not None and not problem.sees_fast_waves
    if on_clock or len(old) >= problem.most_components or not old.flat.all():
        return NOTHING
    return Proposal("another scale", further_scales(problem, old, 0), fit.worthwhile, again=True)


def add_trend(fit: Fit) -> Proposal:
    """A component some ranges long. One start's is all but straight; the other's bends, and
    replaces the longest there is."""
    problem, old = fit.problem, fit.candidate
    has_one = (old.mean["log_variance"][old.broad] < 0).any()
    if has_one or not problem.may_trend(bool(old.seasonal.any())):
        return NOTHING
    # With x even over a unit range, a correlation of r is a slope of √12 r.
    size = np.log(np.maximum(np.sqrt(12) * problem.slopes, 0.3) * _TREND / 1.5)
    values = {"log_size": size.mean(), "log_size_dev": (size - size.mean()) * (not problem.signed)}
    lengths = old.lengths * old.broad
    longest, starts = int(lengths.argmax()), []
    for kind in (GAUSSIAN, MATERN32):
        new = old.copy()
        add_broad(problem, new, new.flat_window(), kind, _TREND, **values)
        # It shows only its slope, so its size is expected to grow with its length.
        new.expect("log_size", -1, mean=np.log(0.6 * _TREND))
        if lengths[longest] > 0.1:  # that one has been standing in for the trend
            new["log_size"][longest] -= 1.5
            new["log_variance"][longest] += 2.0
            new = new if kind == GAUSSIAN else without(problem, new, longest)
        starts.append(new)
    return Proposal("trend", starts)
