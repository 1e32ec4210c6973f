"""These proposers find initial delays and phases, which gradients do not reach from zero.

When the channels are independent, the likelihood's derivative with respect to coupling two of them
at some delay is a whitened cross-correlation (Knapp and Carter 1976, "The generalized correlation
method for estimation of time delay"). Its peaks are scanned for every pair.
"""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ..._base.types import Array
from ..._native.correlation import association_of
from ..candidate.candidate import Candidate
from ..candidate.parameters import KernelParameters
from ..objectives.grid import Grid
from ..objectives.spectrum import Spectrum
from ..objectives.whittle import Whittle
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal
from .periodogram import phasors

# A scan tries this many lags per sampling step, and the gradient finds the rest.
LAGS_PER_STEP = 4
# A scan reaches this many steps either way, or a quarter of the record if that is less.
MAX_SCANNED_STEPS = 400
# A pair's squared z-score must exceed this for a channel's delay to be moved.
_MIN_SQUARED_SCORE = 5.0
# A scan has at most this many entries, which bounds its memory.
_MAX_SCAN_ENTRIES = 2**23
# A wave with up to this bandwidth, in radians over the range, stays coherent throughout the data.
_MAX_COHERENT_BANDWIDTH = 4.0


def _cross_correlations(model: KernelParameters, grid: Grid, transform: Array) -> Array:
    """Return the whitened cross-correlations as complex z-scores, of shape (M, M, lags).

    The last axis holds θⱼ − θᵢ, centred on zero, with `LAGS_PER_STEP` lags to a step.
    """
    spectrum = Spectrum(model, grid, grid.omega)
    M = model.problem.M
    T = len(grid.table)
    power = np.einsum("fii->fi", spectrum.matrix).real
    signal = np.sqrt(np.maximum(1.0 - (model.noise + grid.known_variance) / power, 0.0))
    signal[0] = 0.0
    weighted = transform[:, :, 0] * signal / np.sqrt(power)
    # A spectral line raises the null variance above that of a flat spectrum, so it is measured.
    null_sd = np.sqrt(np.square(np.abs(weighted)).T @ np.square(np.abs(weighted)) / 2 + 1e-300)
    steps = min(
        len(grid.x) // 4, MAX_SCANNED_STEPS, _MAX_SCAN_ENTRIES // (2 * LAGS_PER_STEP * M * M)
    )
    lags = np.arange(-steps * LAGS_PER_STEP, steps * LAGS_PER_STEP + 1)
    cross_spectra = (column * weighted.T.conj() for column in weighted.T)
    correlations = [
        fft.ifft(cross, LAGS_PER_STEP * T, norm="forward")[:, lags] for cross in cross_spectra
    ]
    return np.array(correlations) * ((1.0 - np.eye(M)) / null_sd)[:, :, None]


def _at_delays(table: Array, scan_delay: Array) -> Array:
    """Return each pair's entry (M, M) for these delays of the channels, or zero beyond the scan."""
    max_lag = table.shape[2] // 2
    i, j = np.indices(table.shape[:2])
    lag = scan_delay[j] - scan_delay[i]
    return table[i, j, np.clip(lag, -max_lag, max_lag) + max_lag] * (np.abs(lag) <= max_lag)


def _best_delays(strength: Array) -> Array:
    """Return the channels' delays, in lags of the scan, that best align all the pairs.

    The first guess follows a spanning tree of the strongest pairs, since the first channel may be
    unrelated to the others.
    """
    M = len(strength)
    max_lag = strength.shape[2] // 2
    offsets = np.arange(-max_lag, max_lag + 1)
    # A delay must be clearly better than none, and a long one than a short one.
    score = strength - 1.5 * np.log1p(np.abs(offsets))
    weakness = np.triu(1.0 / (1.0 + np.maximum(score.max(2), 0.0)), 1)
    order, parents = breadth_first_order(minimum_spanning_tree(weakness), 0, directed=False)
    scan_delay = np.zeros(M, int)
    for child in order[1:]:
        pair_score = score[parents[child], child]
        scan_delay[child] = scan_delay[parents[child]]
        if pair_score.max() > _MIN_SQUARED_SCORE:
            scan_delay[child] += offsets[pair_score.argmax()]
    # A pair's lag may be half a period out, so each channel then moves to suit all the others.
    for j in np.tile(order[::-1], 2):
        others = np.delete(np.arange(M), j)
        tried = int(np.median(scan_delay[others])) + offsets
        lag_index = np.clip(tried - scan_delay[others, None], -max_lag, max_lag) + max_lag
        total = np.maximum(score[others[:, None], j, lag_index], 0.0).sum(0)
        if total.max() > _MIN_SQUARED_SCORE + M:
            scan_delay[j] = tried[total.argmax()]
    return scan_delay


def _with_delays(problem: Problem, old: Candidate, delay: Array) -> Candidate:
    """Return a copy with these delays (M,), in steps, and phases that keep each wave's lags."""
    new = old.copy()
    new.lagged = True
    new["delay"][:, 0] = delay - np.median(delay)
    phase = new["phase"] - np.pi * new["frequency"] * (new["delay"] - old["delay"]).T
    new["phase"][:] = np.angle(np.exp(1j * phase))
    return new


def scan_delays(fit: Fit) -> Proposal:
    """Return a proposal to restart the delays and correlations, if a scan finds better delays."""
    problem, old = fit.problem, fit.candidate
    objective = fit.objective_as(Whittle)
    if not problem.may_lag:
        return NOTHING
    scores = _cross_correlations(fit.model, objective.grid, objective.transform)
    steps_per_lag = objective.grid.step / problem.step / LAGS_PER_STEP
    starts = []
    tried = [old["delay"][:, 0]]
    # The real part suits channels that are in phase or opposed, and the modulus suits any phases.
    for strength in (scores.real**2, np.abs(scores) ** 2):
        scan_delay = _best_delays(strength)
        # Lags within a step of the current ones are left to the gradient.
        best_nearby = maximum_filter1d(strength, 2 * LAGS_PER_STEP - 1)
        current = np.round(tried[0] / steps_per_lag).astype(int)
        improvement = _at_delays(strength, scan_delay) - _at_delays(best_nearby, current)
        distance = min(np.ptp(scan_delay * steps_per_lag - other) for other in tried)
        if (
            improvement.sum(1).max() < _MIN_SQUARED_SCORE + problem.M
            or distance < 1.0 - 1.0 / LAGS_PER_STEP
        ):
            continue
        score = _at_delays(scores, scan_delay)
        correlation = 0.8 * score.real / np.maximum(np.abs(score), np.abs(score).max() / 2)
        correlation += np.eye(problem.M)
        new = _with_delays(problem, old, scan_delay * steps_per_lag)
        new["association"][:] = association_of(correlation)
        new["association_dev"][:] = 0.0
        new["coherence"][:] = 1.0
        new["phase"][:] = 0.0
        new["loading"][:] = np.copysign(new["loading"], correlation[0])
        # The further a scan looks, the likelier it is to line up two large events by chance.
        new.searched_delays = 2.0 * float(np.log1p(np.ptp(new["delay"])))
        starts.append(new)
        tried.append(scan_delay * steps_per_lag)
    return Proposal("scanned delays", starts, fit.worthwhile)


def free_delays(fit: Fit) -> Proposal:
    """Return a proposal to train the delays, if they are still fixed."""
    if not fit.problem.may_lag or fit.candidate.lagged:
        return NOTHING
    return Proposal("delays", [replace(fit.candidate.copy(), lagged=True)], fit.worthwhile)


def delay_main_wave(fit: Fit) -> Proposal:
    """Return a proposal to turn the phases of a dominant oscillation into delays.

    The likelihood cannot tell a phase from a delay in a narrow band, and users look for a delay. So
    the change need not fit better, only not much worse for the hyperparameters that it adds.
    """
    problem, old = fit.problem, fit.candidate
    terms = fit.model.terms
    power = np.mean(terms.amplitude**2, axis=1)
    k = int(power.argmax())
    frequency = terms.frequency[k, 0, 0]
    bandwidth = np.sqrt(terms.variance[k, 0, 0])
    is_dominant = power[k] > 0.5 * power.sum() and abs(frequency) > 3.0 * bandwidth
    if not (problem.may_lag and problem.D == 1 and is_dominant and old.sd["delay"].any()):
        return NOTHING
    delay = old["delay"][:, 0]
    radians_per_step = frequency * problem.step
    if bandwidth > _MAX_COHERENT_BANDWIDTH:
        new = _with_delays(problem, old, delay + old["phase"][k] / radians_per_step)
    else:
        # A coherent wave is a single draw per channel, so its likelihood hardly depends on the lag.
        # The data show the lag plainly, so it is read off them and fixed.
        amplitudes = phasors(problem, old, frequency, problem.y)[0]
        relative_phase = np.angle(amplitudes * amplitudes[np.abs(amplitudes).argmax()].conj())
        new = _with_delays(problem, old, delay + relative_phase / radians_per_step)
        new.expect("delay", sd=0.0)
        new["phase"][k] = 0.0
        new["loading"][k] = np.abs(old["loading"][k])
        association = association_of(0.5 * np.abs(terms.coupling[k]) + 0.5)
        new["association_dev"][k] = association - new["coherence"][k] * new["association"]
    return Proposal("the main wave's delay", [new], -3.0 * problem.M)
