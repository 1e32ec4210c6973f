"""This module builds the kernels under which the second of two channels is a copy of the first.

In the plain copy all components are shifted alike and are partly correlated. Two variants suit
signals that it describes badly: steady waves, and bands whose phase is turned as well as delayed.
"""

import numpy as np

from .._base.terms import MATERN12
from .._base.types import Array
from .._search.candidate.candidate import Candidate
from .._search.candidate.parameters import KernelParameters
from .._search.problem import Problem
from .._search.proposers.lagged_copies import Lag, as_copy, lag_between

# An oscillation is a spectral line if its phase drifts by fewer radians over the record.
MAX_PHASE_DRIFT = 8.0
# This Fisher's z is a correlation of one to eight digits.
_COHERENT_ASSOCIATION = 10.0
# In a band with a higher ratio of frequency to bandwidth, a phase cannot be told from a delay.
_MAX_QUALITY_FACTOR = 20.0
# A component has many bends if the record is this many of its lengthscales long.
_MIN_BENDS = 12
# A phase that is uniform over the half turn that the correlation's sign leaves has about this sd.
_PHASE_SD = 1.0
# A phase of exactly zero is fixed, so a free one starts here.
_INITIAL_PHASE = 1e-3


def is_steady(model: KernelParameters, span: float) -> Array:
    """Return whether each component keeps its phase throughout this span of x, as (K,)."""
    return np.asarray(np.sqrt(model.terms.variance[:, :, 0]).max(1) * span < MAX_PHASE_DRIFT)


def _is_coherent(candidate: Candidate) -> Array:
    """Return whether each component's correlation has been fixed at ±1, as (K,)."""
    return np.asarray(candidate["association_dev"][:, 0] != 0.0)


def _covariances(model: KernelParameters) -> Array:
    """Return the covariance that each component gives the aligned channels, as (K,)."""
    return np.asarray(model.terms.amplitude.prod(1) * model.terms.coupling[:, 0, 1])


def with_coherent_lines(problem: Problem, old: Candidate, span: float) -> Candidate | None:
    """Return a copy whose spectral lines are fully correlated, or None if it has no line.

    A line is a single draw, so the data cannot show that its correlation is less than one. Any less
    lets the channels' phases differ at random, which blurs the lag however small the noise is.
    """
    model = KernelParameters(problem, old)
    lines = ~old.broad & is_steady(model, span)
    if not lines.any():
        return None
    new = old.copy()
    sign = _covariances(model)[lines].sum()
    new["association_dev"][lines] = np.copysign(_COHERENT_ASSOCIATION, sign)
    new["log_variance_dev"][lines] = 0.0
    new.expect("log_variance_dev", lines, sd=0.0)
    return new


def with_only_lines_shared(old: Candidate) -> Candidate:
    """Return a copy of a kernel with coherent lines, in which all else is uncorrelated."""
    new = old.copy()
    new["association"][:] = 0.0
    new.expect("association", mean=0.0, sd=0.0)
    return new


def shares_only_lines(candidate: Candidate) -> bool:
    """Return whether coherent lines are all that the channels have in common."""
    return not candidate.sd["association"].any()


def half_period(problem: Problem, candidate: Candidate) -> float:
    """Return half the period of the line that gives the channels most covariance."""
    model = KernelParameters(problem, candidate)
    k = np.abs(_covariances(model)).argmax()
    return float(np.pi / abs(model.terms.frequency[k, 0, 0] + model.terms.season[k, 0]))


def aliases(problem: Problem, old: Candidate, low: float, high: float) -> list[Lag]:
    """Return the lags in this range at which the strongest line fits alike, the shortest first.

    They are half a period apart, and the correlation's sign alternates.
    """
    lag, spacing = lag_between(problem, old, 0, 1), half_period(problem, old)
    sign = np.sign(old["association_dev"].sum())
    turns = np.arange(np.ceil((low - lag) / spacing), (high - lag) / spacing)
    found = [Lag(lag + turn * spacing, sign * (-1) ** turn) for turn in turns]
    return sorted(found, key=lambda alias: abs(alias.lag))


def coherent_share(problem: Problem, candidate: Candidate) -> float:
    """Return the share of the channels' covariance that is in fully correlated lines."""
    covariances = np.abs(_covariances(KernelParameters(problem, candidate)))
    return float(covariances[_is_coherent(candidate)].sum() / covariances.sum())


def with_free_phases(problem: Problem, old: Candidate, span: float) -> Candidate | None:
    """Return a copy in which each band's phase is trained, or None if it has no band.

    A derivative, for example, is a quarter turn ahead at every frequency, and is not delayed. Only
    an oscillation has a phase, so broadband components with many bends are given a frequency.
    """
    new = old.copy()
    bends = old.broad & (problem.step < old.lengths) & (old.lengths < span / _MIN_BENDS)
    new["frequency"][bends, 0] = 0.6 * problem.step / (np.pi * old.lengths[bends])
    new.expect_oscillation(bends)
    frequency = np.pi * np.abs(new["frequency"][:, 0]) / problem.step
    is_wide = (frequency * new.lengths < _MAX_QUALITY_FACTOR) & (new.lengths < span / 2)
    bands = new.oscillates & is_wide
    if not bands.any():
        return None
    new["phase"][bands, 1] = _INITIAL_PHASE
    new.expect("phase", bands, sd=_PHASE_SD)
    return new


def in_quadrature(problem: Problem, old: Candidate, lag: float, turn: float) -> Candidate:
    """Return a copy at this lag, with every oscillation a quarter turn ahead, or behind if −1.

    Once the bands show a phase, there is no reason to think that the narrow lines have none.
    """
    new = at_lag(problem, old, lag)
    new["phase"][:, 1] = turn * np.pi / 2 * np.sign(old["frequency"][:, 0])
    new.expect("phase", old.oscillates, sd=_PHASE_SD)
    return new


def without_phases(problem: Problem, old: Candidate, lag: float) -> Candidate:
    """Return a copy that is a plain shift by this lag."""
    new = at_lag(problem, old, lag)
    new["phase"][:] = 0.0
    return new


def is_rough(problem: Problem, candidate: Candidate) -> bool:
    """Return whether much of the channels' covariance has a cusp at the lag."""
    covariances = np.abs(_covariances(KernelParameters(problem, candidate)))
    return bool(covariances[candidate.envelope == MATERN12].sum() > 0.1 * covariances.sum())


def main_phase(problem: Problem, candidate: Candidate) -> float:
    """Return the second channel's phase, as the components' mean by their covariance."""
    model = KernelParameters(problem, candidate)
    phases = candidate["phase"][:, 1] * np.sign(candidate["frequency"][:, 0])
    return float(np.angle(np.abs(_covariances(model)) @ np.exp(1j * phases)))


def at_lag(problem: Problem, old: Candidate, lag: float) -> Candidate:
    """Return a copy at this lag. Free phases turn so that their bands' crests stay in place."""
    new = old.copy()
    new["delay"][:, 0] = 0.0, -lag / problem.step
    steps = (lag - lag_between(problem, old, 0, 1)) / problem.step
    new["phase"][:] += np.pi * steps * old["frequency"] * (old["phase"] != 0.0)
    return new


def at_mode(problem: Problem, old: Candidate, guess: Lag) -> Candidate:
    """Return the same variant of a copy, as a start for the mode at another lag and sign."""
    if shares_only_lines(old):
        new = at_lag(problem, old, guess.lag)
    else:
        new = as_copy(problem, old, 0, 1, guess)
    new["association_dev"][_is_coherent(old)] = np.copysign(_COHERENT_ASSOCIATION, guess.score)
    new["phase"][old["phase"] != 0.0] = _INITIAL_PHASE
    return new
