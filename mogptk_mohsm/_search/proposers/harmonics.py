"""This proposer models a lopsided wave with few cycles as a series of harmonics.

Over a few cycles the harmonics' peaks nearly touch, so one band can cover them all. Its frequency
lies between theirs, and no gradient splits it. The series is therefore found by least squares.
"""

import numpy as np

from ..._base.types import Array
from ..candidate.parameters import KernelParameters
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal
from .periodogram import Wave, with_wave
from .slow_wave import dominant_frequency

# A series has at most this many harmonics, the fundamental included.
_MAX_HARMONICS = 5
# A harmonic must explain this share of the variance that the others leave.
_MIN_EXPLAINED_SHARE = 0.1
# A series that leaves more of the data's variance is not what they mainly show.
_MAX_UNEXPLAINED_SHARE = 0.25
# With more cycles the peaks are far enough apart to be found as spectral lines.
_MAX_CYCLES = 10


def _residuals(problem: Problem, frequencies: Array) -> Array:
    """Return what a level and sinusoids at these frequencies leave of each channel."""
    residuals = np.zeros(len(problem.y))
    for rows in problem.by_channel:
        angles = problem.x[rows] * frequencies
        basis = np.column_stack([np.ones(len(rows)), np.cos(angles), np.sin(angles)])
        residuals[rows] = problem.y[rows] - basis @ np.linalg.lstsq(basis, problem.y[rows])[0]
    return residuals


def _series(problem: Problem, peak: float) -> Array:
    """Return the frequencies of the harmonics that matter, for a fundamental near `peak`."""

    def unexplained(frequencies: Array) -> float:
        return float(np.var(_residuals(problem, frequencies)))

    orders = np.arange(1, _MAX_HARMONICS + 1)
    orders = orders[(orders == 1) | (orders * peak < problem.fastest)]
    # The harmonics' leakage moves the peak by a fraction of a cycle over the range.
    near = peak + np.linspace(-1.0, 1.0, 21)
    series = orders * min(near, key=lambda fundamental: unexplained(orders * fundamental))
    without = np.array([unexplained(np.delete(series, k)) for k in range(len(series))])
    matters = (1.0 - _MIN_EXPLAINED_SHARE) * without > unexplained(series)
    return np.asarray(series[matters | (orders == 1)])


def missing_harmonics(model: KernelParameters) -> Array | None:
    """Return the frequencies of a series with few cycles, if the kernel lacks its fundamental."""
    problem, old = model.problem, model.candidate
    if problem.D > 1 or problem.family.counted or old.seasonal.any():
        return None
    peak = dominant_frequency(problem, old)
    if peak is None or peak > 2 * np.pi * _MAX_CYCLES:
        return None
    series = _series(problem, peak)
    known = np.abs(model.terms.frequency[old.oscillates, 0, 0])
    is_known = np.isclose(known, series[0], rtol=0.02).any()
    has_room = old.broad.sum() + len(series) <= problem.most_components
    is_steady = np.var(_residuals(problem, series)) < _MAX_UNEXPLAINED_SHARE
    return series if len(series) > 1 and is_steady and has_room and not is_known else None


def split_into_harmonics(fit: Fit) -> Proposal:
    """Return a proposal to replace the waves by a series of harmonics."""
    problem, old = fit.problem, fit.candidate
    series = missing_harmonics(fit.model)
    if series is None:
        return NOTHING
    new = old.select(np.flatnonzero(old.broad))
    # The broadband components may have stood in for the series, and now have only what it leaves.
    new["log_size"][:] = new["log_size"].clip(max=np.log(_residuals(problem, series).std() + 1e-6))
    for k, frequency in enumerate(series):
        others_removed = _residuals(problem, np.delete(series, k))
        new = with_wave(problem, new, Wave(frequency, 0.0), others_removed)
    # The noise had not absorbed the harmonics, and only the fundamental was searched for.
    new["log_noise"][...] = old["log_noise"]
    new.searched[1 - len(series) :] = 0.0
    return Proposal("harmonic series", [new])
