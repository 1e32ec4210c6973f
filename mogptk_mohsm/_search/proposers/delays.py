"""Start values for delays and phases, which gradients do not find from zero.

With the channels independent, the likelihood's slope towards coupling two of them at some delay
is a whitened cross-correlation (Knapp and Carter 1976, "The generalized correlation method for
estimation of time delay"). Its peaks are scanned for every pair.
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

PLACES_PER_STEP = 4  # of a scan: the gradient finds the rest
_NOTABLE = 5.0  # a link's squared score, in units of chance, from which it moves a channel
_MOST_ENTRIES = 2**23  # of a scan, which bounds its memory
STEADY = 4.0  # the bandwidth, in radians over the range, up to which a wave stays coherent


def _slopes(model: KernelParameters, grid: Grid, transform: Array) -> Array:
    """(M, M, places): for θⱼ − θᵢ at each place around zero, in units of what chance gives."""
    spectrum, M, T = Spectrum(model, grid, grid.omega), model.problem.M, len(grid.table)
    power = np.einsum("fii->fi", spectrum.matrix).real
    signal = np.sqrt(np.maximum(1.0 - (model.noise + grid.known_variance) / power, 0.0))
    signal[0] = 0.0
    weighted = transform[:, :, 0] * signal / np.sqrt(power)
    # Chance would give a line more weight than a flat spectrum does, so it is measured.
    chance = np.sqrt(np.square(np.abs(weighted)).T @ np.square(np.abs(weighted)) / 2 + 1e-300)
    steps = min(len(grid.x) // 4, 400, _MOST_ENTRIES // (2 * PLACES_PER_STEP * M * M))
    places = np.arange(-steps * PLACES_PER_STEP, steps * PLACES_PER_STEP + 1)
    crosses = (own * weighted.T.conj() for own in weighted.T)
    slopes = [fft.ifft(cross, PLACES_PER_STEP * T, norm="forward")[:, places] for cross in crosses]
    return np.array(slopes) * ((1.0 - np.eye(M)) / chance)[:, :, None]


def _at(table: Array, place: Array) -> Array:
    """Each pair's entry (M, M) when the channels are at these places. Zero beyond the scan."""
    reach, (i, j) = table.shape[2] // 2, np.indices(table.shape[:2])
    apart = place[j] - place[i]
    return table[i, j, np.clip(apart, -reach, reach) + reach] * (np.abs(apart) <= reach)


def _best_places(strength: Array) -> Array:
    """Along the strongest links at first, as the first channel may be unrelated to the others."""
    M, reach = len(strength), strength.shape[2] // 2
    offsets = np.arange(-reach, reach + 1)
    # A delay must be clearly better than none, and a long one than a short one.
    score = strength - 1.5 * np.log1p(np.abs(offsets))
    weakness = np.triu(1.0 / (1.0 + np.maximum(score.max(2), 0.0)), 1)
    order, parents = breadth_first_order(minimum_spanning_tree(weakness), 0, directed=False)
    place = np.zeros(M, int)
    for child in order[1:]:
        link = score[parents[child], child]
        place[child] = place[parents[child]] + offsets[link.argmax()] * (link.max() > _NOTABLE)
    # A link may be half a period out, so each channel then moves to where all the others want it.
    for j in np.tile(order[::-1], 2):
        others = np.delete(np.arange(M), j)
        tried = int(np.median(place[others])) + offsets
        apart = np.clip(tried - place[others, None], -reach, reach) + reach
        total = np.maximum(score[others[:, None], j, apart], 0.0).sum(0)
        if total.max() > _NOTABLE + M:
            place[j] = tried[total.argmax()]
    return place


def _delayed(problem: Problem, old: Candidate, delay: Array) -> Candidate:
    """With these delays (M,) in steps of the problem, and every oscillation's lags as they were."""
    new = old.copy()
    new.lagged, new["delay"][:, 0] = True, delay - np.median(delay)
    turned = new["phase"] - np.pi * new["frequency"] * (new["delay"] - old["delay"]).T
    new["phase"][:] = np.angle(np.exp(1j * turned))
    return new


def scan_delays(fit: Fit) -> Proposal:
    """The delays and correlations started afresh, where a scan finds better."""
    problem, old, objective = fit.problem, fit.candidate, fit.seen_by(Whittle)
    if not problem.may_lag:
        return NOTHING
    slopes = _slopes(fit.model, objective.grid, objective.transform)
    per_place = objective.grid.step / problem.step / PLACES_PER_STEP
    starts, tried = [], [old["delay"][:, 0]]
    # If the channels are in phase or opposed, and if they may have any phases.
    for strength in (slopes.real**2, np.abs(slopes) ** 2):
        place = _best_places(strength)
        # Lags within a step of the candidate's own are left to the gradient.
        near = maximum_filter1d(strength, 2 * PLACES_PER_STEP - 1)
        lead = _at(strength, place) - _at(near, np.round(tried[0] / per_place).astype(int))
        distance = min(np.ptp(place * per_place - other) for other in tried)
        if lead.sum(1).max() < _NOTABLE + problem.M or distance < 1.0 - 1.0 / PLACES_PER_STEP:
            continue
        slope = _at(slopes, place)
        correlation = 0.8 * slope.real / np.maximum(np.abs(slope), np.abs(slope).max() / 2)
        correlation += np.eye(problem.M)
        new = _delayed(problem, old, place * per_place)
        new["association"][:], new["association_dev"][:] = association_of(correlation), 0.0
        new["coherence"][:], new["phase"][:] = 1.0, 0.0
        new["loading"][:] = np.copysign(new["loading"], correlation[0])
        # The further a scan looks, the likelier it is to line up two large events by chance.
        new.searched_delays = 2.0 * float(np.log1p(np.ptp(new["delay"])))
        starts.append(new)
        tried.append(place * per_place)
    return Proposal("scanned delays", starts, fit.worthwhile)


def free_delays(fit: Fit) -> Proposal:
    if not fit.problem.may_lag or fit.candidate.lagged:
        return NOTHING
    return Proposal("delays", [replace(fit.candidate.copy(), lagged=True)], fit.worthwhile)


def delay_main_wave(fit: Fit) -> Proposal:
    """Where one oscillation holds most of the variance, its phases as delays.

    The likelihood cannot tell the two apart in a narrow band, and a delay is what people look for.
    So it need not fit better, only not much worse for the parameters that it adds.
    """
    problem, old, terms = fit.problem, fit.candidate, fit.model.terms
    k = int((power := np.mean(terms.amplitude**2, axis=1)).argmax())
    frequency, bandwidth = terms.frequency[k, 0, 0], np.sqrt(terms.variance[k, 0, 0])
    main = power[k] > 0.5 * power.sum() and abs(frequency) > 3.0 * bandwidth
    if not (problem.may_lag and problem.D == 1 and main and old.sd["delay"].any()):
        return NOTHING
    delay, per_step = old["delay"][:, 0], frequency * problem.step
    if bandwidth > STEADY:
        new = _delayed(problem, old, delay + old["phase"][k] / per_step)
    else:
        # A steady wave is one draw per channel, so its likelihood hardly cares for the lag. The
        # data show it plainly, so it is read off them and held.
        rest = phasors(problem, old, frequency, problem.y)[0]
        turn = np.angle(rest * rest[np.abs(rest).argmax()].conj())
        new = _delayed(problem, old, delay + turn / per_step)
        new.expect("delay", sd=0.0)
        new["phase"][k], new["loading"][k] = 0.0, np.abs(old["loading"][k])
        together = association_of(0.5 * np.abs(terms.coupling[k]) + 0.5)
        new["association_dev"][k] = together - new["coherence"][k] * new["association"]
    return Proposal("the main wave's delay", [new], -3.0 * problem.M)
